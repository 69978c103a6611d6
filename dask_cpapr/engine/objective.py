"""What a row minimises under smoothing and with missing cells.

A fit maximises the log-likelihood of the observed cells plus alpha times the sum of log A. With
the other modes fixed, a row b of B minimises

    exposure . b - sum of x log(b . Pi) - alpha sum of log b

The exposure is the sum of Pi over the row's observed cells, plus alpha x rows / weights. That
second term is the tangent of the prior's term in log(weights), which is concave. So whatever lowers
a row's function raises the objective. Without either option the exposure is 1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.engine.partitions import as_index
from dask_cpapr.engine.placement import Engine
from dask_cpapr.kernels.phi import kkt_violation
from dask_cpapr.kernels.rowmu import LEAST_ENTRY, NO_EXPOSURE
from dask_cpapr.runtime.worker_state import WorkerState

# An observed share is a difference of sums near 1, so a smaller one is mostly rounding error.
_LEAST_SHARE = 1e-12
_LEAST_WEIGHT = 1e-100


class RowObjective(NamedTuple):
    smoothing: float = 0.0
    exposure: np.ndarray = NO_EXPOSURE  # a row for each of B's, one for all, or none if it is 1

    @property
    def is_plain(self) -> bool:
        return not len(self.exposure)

    def of_rows(self, rows: np.ndarray) -> "RowObjective":
        if len(self.exposure) <= 1:
            return self
        return self._replace(exposure=self.exposure[as_index(rows)])

    def multiplier(self, B: np.ndarray, Phi: np.ndarray) -> np.ndarray:
        """What takes the place of Phi in a multiplicative update. It is 1 where B is optimal."""
        if self.is_plain:
            return Phi
        with np.errstate(over="ignore"):
            return np.asarray((Phi + self.smoothing / np.maximum(B, LEAST_ENTRY)) / self.exposure)

    def violation(self, B: np.ndarray, Phi: np.ndarray) -> float:
        """The largest abs(min(B, gradient))."""
        if self.is_plain:
            return kkt_violation(B, Phi)
        relative = 1 - self.multiplier(B, Phi)
        relative[np.abs(relative) < 1e-14] = 0  # rounding, which a dying component would magnify
        return float(np.abs(np.minimum(B, relative * self.exposure)).max())


PLAIN = RowObjective()


def row_objective(
    _: WorkerState | None,
    observed: ObservedCells | None,
    smoothing: float,
    mode: int,
    factors: Sequence[np.ndarray],
    weights: np.ndarray,
) -> RowObjective:
    if observed is None and not smoothing:
        return PLAIN
    exposure = np.ones((1, len(weights)))
    if observed is not None:
        exposure = np.maximum(observed.shares(mode, factors), _LEAST_SHARE)
    exposure += smoothing * len(factors[mode]) / np.maximum(weights, _LEAST_WEIGHT)
    return RowObjective(smoothing, exposure)


def objective_on_workers(engine: Engine, mode: int, factors: list[Any], weights: Any) -> Any:
    """The `RowObjective` of one mode, as an argument of steps. Each worker works it out."""
    if engine.job.missing is None and not engine.smoothing:
        return PLAIN
    arguments = engine.observed, engine.smoothing, mode, factors, weights
    return engine.graph.keep(row_objective, *arguments, is_own=True)[0]


def largest_exposure(engine: Engine, weights: np.ndarray) -> float:
    """A bound on the ratio between a gradient and 1 less its `multiplier`."""
    rows = max(engine.job.tensor.shape[mode] for mode in engine.job.modes)
    return 1 + engine.smoothing * rows / max(float(weights.min()), _LEAST_WEIGHT)
