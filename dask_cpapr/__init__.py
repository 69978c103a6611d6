"""Poisson tensor factorization (CP-APR) for sparse count data of any size.

The names in `__init__.pyi` are the whole public interface; the submodules may change in any
release. They load on first use, so that the command line starts without Dask or Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
