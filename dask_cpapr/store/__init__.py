"""The Zarr container in which tensors, models, results and checkpoints are kept."""
