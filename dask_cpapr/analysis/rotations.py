"""The other factorizations of a matrix that fit as well, which a sampler seldom reaches.

Adding t times column s to column r of one factor, and taking t times column r from column s of the
other, changes no rate. So t may be anything, of either sign, that leaves no entry below 0.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from dask_cpapr.model import KruskalModel, with_values
from dask_cpapr.result import Intervals

# Taking out more than this share of a column would leave mostly noise.
_MOST_TAKEN = 0.9


def with_rotations(found: Intervals, theta: float) -> Intervals:
    """`found`, widened by these changes. Three or more modes allow none."""
    mean = found.mean
    modes = [mode for mode, size in enumerate(mean.shape) if size > 1]
    if len(modes) != 2 or mean.rank == 1:
        return found
    lower, upper = list(found.lower.factors), list(found.upper.factors)
    z = ndtri((1 + found.level) / 2) * np.sqrt(1 + theta)
    removable = [
        _removable(mean.factors[n], upper[n] + z * _noise(mean, n, other))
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
    A, B, weights = model.factors[mode], model.factors[other], model.weights
    weighted = B / (B @ weights)[:, np.newaxis]
    estimator = weighted @ np.linalg.pinv(B.T @ weighted, hermitian=True)
    return np.asarray(np.sqrt((A * weights) @ (B.T @ estimator**2)) / weights)


def _removable(A: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """At [r, s], the share of column r that may be column s, with no entry of r above `upper`."""
    shares = np.array([(upper[:, [r]] / A).min(axis=0) for r in range(A.shape[1])])
    np.fill_diagonal(shares, 0)
    return np.asarray(shares.clip(max=_MOST_TAKEN))


def _widened(
    mean: np.ndarray, lower: np.ndarray, upper: np.ndarray, down: np.ndarray, up: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The changes seldom all go to their limits at once, so they add in squares."""
    below, above = np.sqrt((mean - lower) ** 2 + down), np.sqrt((upper - mean) ** 2 + up)
    return (mean - below).clip(min=0), mean + above
