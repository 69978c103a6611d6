"""Finding the past incidents of a series, so that nothing is learned from them."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# A change is the new level once it fills most of this many days.
_LEVEL_DAYS = 13
_CUT = 4.0  # robust standard deviations
_LEAST_VARIANCE = 0.05  # as a share of a Poisson count's
_MEDIAN_OF_SQUARE = 0.455  # of a standard normal number


class Cleaned(NamedTuple):
    counts: np.ndarray  # with the usual count in place of each outlier
    limits: np.ndarray  # the squared `root_distance` from which on a count is an outlier


def cleaned(counts: np.ndarray, week: int, burst: float) -> Cleaned:
    usual, lagging = _usual_counts(counts, week, burst)
    # On a trend, the level lags at the end of the history. Limits from a lagging level allow that.
    limits = outlier_limits(counts, lagging, burst)
    return Cleaned(
        np.where(root_distance(counts, usual, burst) ** 2 > limits, usual, counts), limits
    )


def root_distance(counts: np.ndarray, means: np.ndarray, burst: float) -> np.ndarray:
    """For Poisson counts this has a variance of about 1, whatever the mean."""
    return np.asarray(2 * (np.sqrt(counts + burst / 2) - np.sqrt(means + burst / 2)))


def at_root_distance(means: np.ndarray, distance: np.ndarray, burst: float) -> np.ndarray:
    counts = (np.sqrt(means + burst / 2) + distance / 2).clip(0) ** 2 - burst / 2
    return np.where(distance == 0, means, counts.clip(0))


def outlier_limits(counts: np.ndarray, means: np.ndarray, burst: float) -> np.ndarray:
    squares = np.where(means >= 1, root_distance(counts, means, burst) ** 2, np.nan)
    own = np.nan_to_num(median(squares.reshape(len(counts), -1), 1)) / _MEDIAN_OF_SQUARE
    # A median says nothing about periods that are mostly empty, where one burst is no surprise.
    return np.asarray(_CUT**2 * (own[:, None, None] + burst**2 / (burst + means) + _LEAST_VARIANCE))


def median(values: np.ndarray, axis: int) -> np.ndarray:
    """`np.nanmedian`, which is many times slower and warns of slices without a number."""
    ordered = np.sort(values, axis)
    known = (~np.isnan(values)).sum(axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, n // 2, axis) for n in ((known - 1).clip(0), known))
    return np.asarray((low + high).squeeze(axis) / 2)


def _usual_counts(counts: np.ndarray, week: int, burst: float) -> tuple[np.ndarray, np.ndarray]:
    """A weekly shape times a level, all from medians: of the days around, and of those before."""
    series, days, day = counts.shape
    offset = burst / day  # so that ratios of empty periods are 1
    raised = counts + offset
    weeks = raised.reshape(series, -1, week, day)
    weeks = weeks / median(_daily_mean(weeks), 2)[:, :, None, None]
    # Of two weeks, either could hold the incident. The other days of the week then decide.
    any_day = median(weeks.reshape(counts.shape), 1)[:, None, None]
    votes = np.where((~np.isnan(weeks)).sum(1, keepdims=True) == 2, any_day, np.nan)
    shape = np.tile(median(np.concatenate([weeks, votes], 1), 1), (1, days // week, 1))
    levels = _daily_mean(raised) / _daily_mean(np.where(np.isnan(raised), np.nan, shape))
    width = min(_LEVEL_DAYS, days)
    running = median(sliding_window_view(levels, width, axis=1), 2)
    around, before = (
        (running[:, (np.arange(days) - back).clip(0, days - width), None] * shape - offset).clip(0)
        for back in (width // 2, width)
    )
    return around, before


def _daily_mean(values: np.ndarray) -> np.ndarray:
    known = (~np.isnan(values)).sum(-1)
    return np.asarray(np.nansum(values, -1) / np.where(known, known, np.nan))
