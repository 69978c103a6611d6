"""Numba functions on plain arrays. They check no bounds, and know neither Dask nor Zarr."""
