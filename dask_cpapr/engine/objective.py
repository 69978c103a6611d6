"""What a fit maximises, and what that leaves each row to minimise.

A fit maximises the log-likelihood of the observed cells plus alpha times the sum of log A. With
the other modes fixed, a row b of B minimises

    exposure . b - sum of x log(b . Pi) - alpha sum of log b

The exposure is the sum of Pi over the row's observed cells, plus alpha x rows / weights. That
second term is the tangent of the prior's term in log(weights), which is concave. So whatever lowers
a row's function raises the objective. Without either option the exposure is 1.

With a dispersion theta, a count is negative binomial: a Poisson number of bursts, with a mean of
c = log(1 + theta) / theta times the rate, each of logarithmic size (Gouvert, Oberlin and Fevotte,
2019). An EM step then minimises the same function, with the expected bursts over c in place of x,
and alpha over c in place of alpha.

A known column stays as it is. A sparse mode costs its charge for each nonzero entry of B. Its zeros
stay 0 in a sweep, and `engine.supports` chooses them between sweeps. Neither is smoothed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.engine.partitions import as_index
from dask_cpapr.kernels.phi import kkt_violation
from dask_cpapr.kernels.rowmu import LEAST_ENTRY, NO_EXPOSURE, NONE_FIXED

# An observed share is a difference of sums near 1, so a smaller one is mostly rounding error.
_LEAST_SHARE = 1e-12
_LEAST_WEIGHT = 1e-100


def bursts_per_event(theta: float) -> float:
    """c, which is 1 over the mean size of a burst."""
    return math.log1p(theta) / theta if theta else 1.0


class RowObjective(NamedTuple):
    smoothing: float = 0.0
    exposure: np.ndarray = NO_EXPOSURE  # a row for each of B's, one for all, or none if it is 1
    #: For each column, the entries up to this value stay as they are: infinity keeps all, and 0
    #: the zeros. It is empty if no entry is kept.
    fixed_up_to: np.ndarray = NONE_FIXED

    @property
    def is_plain(self) -> bool:
        return not len(self.exposure)

    def of_rows(self, rows: np.ndarray) -> "RowObjective":
        if len(self.exposure) <= 1:
            return self
        return self._replace(exposure=self.exposure[as_index(rows)])

    def is_fixed(self, B: np.ndarray) -> np.ndarray:
        return self.fixed_up_to >= B if len(self.fixed_up_to) else np.zeros(B.shape, bool)

    def keep_fixed_columns(
        self, A: np.ndarray, weights: np.ndarray, old: np.ndarray, old_weights: np.ndarray
    ) -> None:
        """Restore them in a new factor, which lacks their empty rows and those of weight 0."""
        if len(columns := np.flatnonzero(self.fixed_up_to == np.inf)):
            A[:, columns], weights[columns] = old[:, columns], old_weights[columns]

    def multiplier(self, B: np.ndarray, Phi: np.ndarray) -> np.ndarray:
        """What takes the place of Phi in a multiplicative update. It is 1 where B is optimal."""
        if self.is_plain:
            return Phi
        with np.errstate(over="ignore"):
            ratios = (Phi + self.smoothing / np.maximum(B, LEAST_ENTRY)) / self.exposure
        if len(self.fixed_up_to):
            ratios[self.is_fixed(B)] = 1
        return np.asarray(ratios)

    def violation(self, B: np.ndarray, Phi: np.ndarray, c: float) -> float:
        """The largest abs(min(B, gradient)). The objective's gradient is `c` times the row's."""
        if self.is_plain:
            return c * kkt_violation(B if c == 1 else B / c, Phi)
        relative = 1 - self.multiplier(B, Phi)
        relative[np.abs(relative) < 1e-14] = 0  # rounding, which a dying component would magnify
        return float(np.abs(np.minimum(B, c * relative * self.exposure)).max())


PLAIN = RowObjective()


@dataclass(frozen=True)
class Objective:
    """What a fit maximises. The solvers and the engine learn of its terms only from here."""

    smoothing: float = 0.0
    observed: ObservedCells | None = None  # None: all cells
    dispersion: float = 0.0
    known: Mapping[int, Sequence[int]] = field(default_factory=dict)  # by mode, the components
    charges: Mapping[int, float] = field(default_factory=dict)  # of the sparse modes

    @property
    def c(self) -> float:
        return bursts_per_event(self.dispersion)

    @property
    def is_plain(self) -> bool:
        """Whether every row's exposure is 1, and all its entries are free."""
        return self.observed is None and not (self.smoothing or self.known or self.charges)

    @property
    def forbids_zeros(self) -> bool:
        """Whether a factor entry of 0 makes the objective minus infinity."""
        return self.smoothing > 0

    def of_mode(
        self, mode: int, factors: Sequence[np.ndarray], weights: np.ndarray
    ) -> RowObjective:
        fixed_up_to = self._fixed_up_to(mode, weights)
        if self.observed is None and not (self.smoothing or len(fixed_up_to)):
            return PLAIN
        exposure = np.ones((1, len(weights)))
        if self.observed is not None:
            exposure = np.maximum(self.observed.shares(mode, factors), _LEAST_SHARE)
        alpha = 0.0 if mode in self.charges else self.smoothing / self.c
        exposure += alpha * len(factors[mode]) / np.maximum(weights, _LEAST_WEIGHT)
        return RowObjective(alpha, exposure, fixed_up_to)

    def _fixed_up_to(self, mode: int, weights: np.ndarray) -> np.ndarray:
        limits = np.full(len(weights), 0.0 if mode in self.charges else -1.0)
        limits[list(self.known.get(mode, ()))] = np.inf
        # A component without events must not come back with a column whose entries earned nothing.
        if set(self.charges) - {mode} or (
            self.known and self.smoothing and mode not in self.charges
        ):
            limits[weights == 0] = np.inf
        return limits if limits.max() >= 0 else NONE_FIXED

    def largest_exposure(self, rows: int, weights: np.ndarray) -> float:
        """A bound on the ratio between a gradient and 1 less its `multiplier`."""
        least = float(weights[weights > 0].min() if self.known or self.charges else weights.min())
        return 1 + self.smoothing / self.c * rows / max(least, _LEAST_WEIGHT)

    def expected_events(self, weights: np.ndarray, factors: Sequence[np.ndarray]) -> float:
        """The sum over the observed cells of a model whose columns sum to 1."""
        if self.observed is None:
            return float(weights.sum())
        return self.observed.events(weights, factors)

    def burst_terms(self, events: float, expected: float) -> float:
        """What dispersion adds to the log-likelihood, beside the kernel's sum over the nonzeros."""
        return (1 - self.c) * expected - events * math.log1p(self.dispersion)

    def factor_terms(self, rows: Mapping[int, np.ndarray], weights: np.ndarray) -> float:
        """What the prior and the charges add for these rows of the fitted factors."""
        logs, charges = [], []
        for mode, part in rows.items() if self.smoothing or self.charges else ():
            if mode in self.known:
                part = np.delete(part, self.known[mode], axis=1)
            if mode in self.charges:
                has_events = np.delete(weights, list(self.known.get(mode, ()))) > 0
                charges.append(self.charges[mode] * np.count_nonzero(part[:, has_events]))
            elif self.smoothing:
                logs.append(np.log(part).sum())
        return self.smoothing * math.fsum(logs) - math.fsum(charges)
