"""Poisson tensor factorization (CP-APR) for sparse count data of any size.

The names below are the whole public interface; the submodules may change in any release.
They load on first use, so that the command line starts without Dask or Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dask_cpapr._version import __version__

if TYPE_CHECKING:
    from dask_cpapr.analysis.anomaly import anomalies
    from dask_cpapr.analysis.folding import fold_in
    from dask_cpapr.analysis.generator import generate
    from dask_cpapr.analysis.likelihood import log_likelihood
    from dask_cpapr.analysis.matching import factor_match_score
    from dask_cpapr.analysis.rank import select_rank
    from dask_cpapr.errors import (
        ConvergenceWarning,
        CPAPRError,
        InputError,
        MemoryLimitError,
        StoreError,
    )
    from dask_cpapr.interchange.api import export
    from dask_cpapr.interchange.load import load_model
    from dask_cpapr.model import KruskalModel
    from dask_cpapr.readers.api import ingest
    from dask_cpapr.report.page import write_report
    from dask_cpapr.report.plots import plot_components, plot_convergence
    from dask_cpapr.result import FitResult, load_result
    from dask_cpapr.solvers.api import cp_apr
    from dask_cpapr.tensor import CountTensor, open_tensor

_HOMES = {
    "CPAPRError": "errors",
    "ConvergenceWarning": "errors",
    "CountTensor": "tensor",
    "FitResult": "result",
    "InputError": "errors",
    "KruskalModel": "model",
    "MemoryLimitError": "errors",
    "StoreError": "errors",
    "anomalies": "analysis.anomaly",
    "cp_apr": "solvers.api",
    "export": "interchange.api",
    "factor_match_score": "analysis.matching",
    "fold_in": "analysis.folding",
    "generate": "analysis.generator",
    "ingest": "readers.api",
    "load_model": "interchange.load",
    "load_result": "result",
    "log_likelihood": "analysis.likelihood",
    "open_tensor": "tensor",
    "plot_components": "report.plots",
    "plot_convergence": "report.plots",
    "select_rank": "analysis.rank",
    "write_report": "report.page",
}

__all__ = [
    "CPAPRError",
    "ConvergenceWarning",
    "CountTensor",
    "FitResult",
    "InputError",
    "KruskalModel",
    "MemoryLimitError",
    "StoreError",
    "__version__",
    "anomalies",
    "cp_apr",
    "export",
    "factor_match_score",
    "fold_in",
    "generate",
    "ingest",
    "load_model",
    "load_result",
    "log_likelihood",
    "open_tensor",
    "plot_components",
    "plot_convergence",
    "select_rank",
    "write_report",
]

if not TYPE_CHECKING:  # a visible __getattr__ would let type checkers accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'dask_cpapr' has no attribute {name!r}")
        return getattr(import_module(f"dask_cpapr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
