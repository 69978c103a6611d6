"""Choosing the rank: among ranks that are given, or by a search for `explore`."""

# Pickles made by release 0.1 look for the class here.
from dask_cpapr.result import RankSelection

__all__ = ["RankSelection"]
