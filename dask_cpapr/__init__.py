"""Poisson tensor factorization (CP-APR) for sparse count data of any size.

The names in `__init__.pyi` and `sklearn.PoissonNMF` are the whole public interface; the other
submodules may change in any release. Names load on first use, so that the command line starts
without Dask or Numba.
"""

from importlib import import_module
from typing import Any

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    # Not in the stub, or `from dask_cpapr import *` would need scikit-learn.
    return import_module(f"{__name__}.sklearn") if name == "sklearn" else _load(name)
