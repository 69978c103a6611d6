"""Algorithm 3, the row methods, and what surrounds their sweeps: starts, stopping, checkpoints."""
