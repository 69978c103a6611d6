"""How far a series' counts stray from its forecasts, and how unlikely that makes a count.

A count is negative binomial, with a variance of `ratio` times its mean. Below a ratio of 1, as in
a timetable, it is a Poisson number of parts of that size. The ratio is only an estimate, so normal
scores are read as Student's t.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dask_cpapr.analysis.series.outliers import outlier_limits, root_distance

_PRIOR_PERIODS = 2.0
# A rise is part of the spread once it has come this often, and on one day in ten.
RECURRENCES, _RECURRING_SHARE = 3, 0.1
_LEAST_THETA = 1e-3
_SMALLEST_TAIL = 1e-250


class Spread(NamedTuple):
    """For each series, the ratio of variance to mean on either side of the mean."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, means: np.ndarray, burst: float) -> "Spread":
        is_outlier = root_distance(counts, means, burst) ** 2 > outlier_limits(counts, means, burst)
        is_kept, squares = ~is_outlier & ~np.isnan(counts), (counts - means) ** 2
        sizes = np.sum((means + counts) / 2, (1, 2), where=is_kept)
        own = np.sum(squares, (1, 2), where=is_kept) / sizes.clip(1e-9)
        periods = np.sum((means / burst).clip(max=1), (1, 2), where=is_kept)
        ratio = (periods * own + _PRIOR_PERIODS * burst) / (periods + _PRIOR_PERIODS)

        heights = np.where(is_outlier & (counts > means), squares / counts.clip(1), 0).max(2)
        return cls(
            ratio[:, None], np.maximum(ratio[:, None], _recurring(heights, _RECURRING_SHARE))
        )


def recurring_errors(
    counts: np.ndarray, means: np.ndarray, burst: float, share: float
) -> list[np.ndarray]:
    """For each side, the `root_distance` that a series' outliers reached in `share` of periods."""
    distances = root_distance(counts, means, burst)
    outliers = np.where(distances**2 > outlier_limits(counts, means, burst), distances, 0)
    return [
        _recurring((sign * outliers).clip(0).reshape(len(counts), -1), share) for sign in (-1, 1)
    ]


def _recurring(heights: np.ndarray, share: float) -> np.ndarray:
    heights[:, 1:] *= heights[:, :-1] == 0  # several in a row are one event
    times = max(RECURRENCES, round(share * heights.shape[1]))
    return np.sort(np.pad(heights, ((0, 0), (times, 0))))[:, [-times]]


def normal_scores(
    counts: np.ndarray, means: np.ndarray, ratio: np.ndarray, sign: int
) -> np.ndarray:
    """How far counts lie above their means, or below for a `sign` of -1. Close ones get 0."""
    scores, ratio = np.zeros(counts.shape), np.broadcast_to(ratio, counts.shape)
    far = np.nonzero((sign * (counts - means) > np.sqrt(ratio * means)) & (means > 0))
    part, theta = ratio[far].clip(max=1), (ratio[far] - 1).clip(_LEAST_THETA)
    # Half an event towards the mean, which for parts of size 1 gives the exact tail.
    x, size = (counts[far] - sign / 2) / part + 0.5, means[far] / part / theta
    if sign > 0:
        tails = special.betainc(x, size, theta / (1 + theta))
    else:
        tails = special.betainc(size, x, 1 / (1 + theta))
    total, mean = x + size, size * theta
    deviance = 2 * (x * np.log(x / mean) - total * np.log(total / (mean + size)))
    is_exact = tails > _SMALLEST_TAIL
    scores[far] = np.where(is_exact, -special.ndtri(tails), np.sqrt(deviance.clip(0))).clip(0)
    return scores


def log_tail(scores: np.ndarray, freedom: ArrayLike) -> np.ndarray:
    return np.asarray(np.log(special.stdtr(freedom, -scores).clip(1e-300)))


def bounds(means: np.ndarray, ratio: np.ndarray, freedom: float, chance: float) -> np.ndarray:
    """The whole count below which counts fall with this `chance`."""
    from scipy.stats import nbinom

    chance = special.ndtr(np.clip(special.stdtrit(freedom, chance), -7, 7))
    part, theta = ratio.clip(max=1), (ratio - 1).clip(_LEAST_THETA)
    return np.asarray(
        part * nbinom.ppf(chance, means.clip(1e-12) / part / theta, 1 / (1 + theta))
    ).round()
