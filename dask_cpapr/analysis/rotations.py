"""The other factorizations of a matrix that fit as well, which a sampler seldom reaches.

Adding t times column s to column r of one factor, and taking t times column r from column s of the
other, changes no rate. So t may be anything, of either sign, that leaves no entry below 0.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from dask_cpapr.model import KruskalModel, given_names, with_values
from dask_cpapr.result import FitResult, Intervals, fitted_charges, known_tables
from dask_cpapr.solvers.unmixing import standard_errors

# Taking out more than this share of a column would leave mostly noise.
_MOST_TAKEN = 0.9


@dataclass(frozen=True)
class FixedEntries:
    """What a fit did not estimate: its known columns, and the zeros of its sparse modes."""

    known: Mapping[int, Sequence[int]] = field(default_factory=dict)
    sparse_modes: Collection[int] = ()

    @classmethod
    def of(cls, result: FitResult | None) -> "FixedEntries":
        if result is None:
            return cls()
        names, modes = given_names(result.model), result.model.mode_names
        known = {
            modes.index(mode): [r for r, name in enumerate(names) if name in table]
            for mode, table in known_tables(result).items()
        }
        return cls(known, tuple(fitted_charges(result)))

    def in_modes(self, modes: Sequence[int], components: Sequence[int]) -> "FixedEntries":
        """The same for a model that has these of the modes and components, in this order."""
        known = {
            modes.index(mode): [at for at, r in enumerate(components) if r in own]
            for mode, own in self.known.items()
        }
        return FixedEntries(known, [modes.index(mode) for mode in self.sparse_modes])

    def may_mix(self, A: np.ndarray, mode: int) -> np.ndarray:
        """At [r, s], whether column s may be added to column r or taken from it."""
        allowed = np.ones((A.shape[1],) * 2, bool)
        if mode in self.sparse_modes:
            allowed = ~((A == 0).T @ (A > 0))
        allowed[list(self.known.get(mode, ()))] = False
        return allowed


def with_rotations(found: Intervals, theta: float, fixed: FixedEntries) -> Intervals:
    """`found`, widened by these changes. Three or more modes allow none."""
    mean = found.mean
    modes = [mode for mode, size in enumerate(mean.shape) if size > 1]
    if len(modes) != 2 or mean.rank == 1:
        return found
    lower, upper = list(found.lower.factors), list(found.upper.factors)
    z = ndtri((1 + found.level) / 2) * np.sqrt(1 + theta)
    removable = [
        _removable(mean.factors[n], upper[n] + z * _noise(mean, n, other))
        * (fixed.may_mix(mean.factors[n], n) & fixed.may_mix(mean.factors[other], other).T)
        for n, other in (modes, modes[::-1])
    ]
    ratios = mean.weights / mean.weights[:, np.newaxis]  # of column s to column r, at [r, s]
    events = np.zeros((2, mean.rank))
    for mode, taken, other in zip(modes, removable, removable[::-1], strict=True):
        A, down, up = mean.factors[mode], *np.zeros((2, *lower[mode].shape))
        added = other.T * ratios
        for r in range(mean.rank):
            away = A[:, [r]] - A
            steps = away * (taken[r] / (1 - taken[r])), -away * (added[r] / (1 + added[r]))
            down[:, r] = np.square(np.minimum(*steps).clip(max=0)).sum(axis=1)
            up[:, r] = np.square(np.maximum(*steps).clip(min=0)).sum(axis=1)
        lower[mode], upper[mode] = _widened(A, lower[mode], upper[mode], down, up)
        upper[mode] = upper[mode].clip(max=1)
        moved = np.square(taken * mean.weights[:, np.newaxis])  # the events that go from r to s
        events += moved.sum(axis=1), moved.sum(axis=0)
    weights = _widened(mean.weights, found.lower.weights, found.upper.weights, *events)
    low, high = with_values(mean, weights[0], lower), with_values(mean, weights[1], upper)
    return replace(found, lower=low, upper=high)


def _noise(model: KruskalModel, mode: int, other: int) -> np.ndarray:
    """The standard errors of a factor under weighted least squares, with the other factor known.

    A small component under a large one is far less sure than a slowly moving sampler shows.
    """
    return standard_errors(model.factors[mode], model.factors[other], model.weights) / model.weights


def _removable(A: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """At [r, s], the share of column r that may be column s, with no entry of r above `upper`."""
    shares = np.array(
        [
            (upper[:, [r]].clip(min=1e-100) / A.clip(min=1e-200)).min(axis=0)
            for r in range(A.shape[1])
        ]
    )
    np.fill_diagonal(shares, 0)
    return np.asarray(shares.clip(max=_MOST_TAKEN))


def _widened(
    mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, down: np.ndarray, up: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The changes seldom all go to their limits at once, so they add in squares."""
    below, above = np.sqrt((mean - lower) ** 2 + down), np.sqrt((upper - mean) ** 2 + up)
    return (mean - below).clip(min=0), mean + above
