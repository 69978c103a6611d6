"""What a fit maximises, and what that leaves each row to minimise.

A fit maximises the log-likelihood of the observed cells plus alpha times the sum of log A. With
the other modes fixed, a row b of B minimises

    exposure . b - sum of x log(b . Pi) - alpha sum of log b

The exposure is the sum of Pi over the row's observed cells, plus alpha x rows / weights. That
second term is the tangent of the prior's term in log(weights), which is concave. So whatever lowers
a row's function raises the objective. Without either option the exposure is 1.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.engine.partitions import as_index
from dask_cpapr.kernels.phi import kkt_violation
from dask_cpapr.kernels.rowmu import LEAST_ENTRY, NO_EXPOSURE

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


@dataclass(frozen=True)
class Objective:
    """What a fit maximises. The solvers and the engine learn of its terms only from here."""

    smoothing: float = 0.0
    observed: ObservedCells | None = None  # None: all cells

    @property
    def is_plain(self) -> bool:
        return self.observed is None and not self.smoothing

    @property
    def forbids_zeros(self) -> bool:
        """Whether a factor entry of 0 makes the objective minus infinity."""
        return self.smoothing > 0

    def of_mode(
        self, mode: int, factors: Sequence[np.ndarray], weights: np.ndarray
    ) -> RowObjective:
        if self.is_plain:
            return PLAIN
        exposure = np.ones((1, len(weights)))
        if self.observed is not None:
            exposure = np.maximum(self.observed.shares(mode, factors), _LEAST_SHARE)
        exposure += self.smoothing * len(factors[mode]) / np.maximum(weights, _LEAST_WEIGHT)
        return RowObjective(self.smoothing, exposure)

    def largest_exposure(self, rows: int, weights: np.ndarray) -> float:
        """A bound on the ratio between a gradient and 1 less its `multiplier`."""
        return 1 + self.smoothing * rows / max(float(weights.min()), _LEAST_WEIGHT)

    def expected_events(self, weights: np.ndarray, factors: Sequence[np.ndarray]) -> float:
        """The sum over the observed cells of a model whose columns sum to 1."""
        if self.observed is None:
            return float(weights.sum())
        return self.observed.events(weights, factors)

    def log_prior(self, rows: Iterable[np.ndarray]) -> float:
        """What these parts of the fitted factors add to the objective."""
        if not self.smoothing:
            return 0.0
        return self.smoothing * math.fsum(np.log(part).sum() for part in rows)
