"""Helpers that every layer uses: checks, labels, batches of nonzeros, memory and settings."""
