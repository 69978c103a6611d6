"""The Zarr formats of tensors, models, results and checkpoints, and the sort into a store."""
