"""All events over time, and the periods that depart most from what is expected of them.

A fit has a free entry for each period, so its total follows the counts even on a day when half of
the events are missing. Only the periods around that day show that it is unusual.
"""

import warnings
from typing import NamedTuple

import numpy as np

from dask_cpapr.report.views import ModeView
from dask_cpapr.utils.order import top_rows

# In periods: none, a week of days, a year of months, a day of hours and a week of hours.
_CYCLES = 1, 7, 12, 24, 168
_NEIGHBOURS = 3  # cycles on each side
_LEAST_PERIODS = 8
_LEAST_SCORE, _LISTED = 3.0, 8  # in each direction


class TotalsOverTime(NamedTuple):
    """Each array has the events of every row of the mode, or NaN where they are not known."""

    mode: ModeView
    model: np.ndarray
    observed: np.ndarray | None  # None without the tensor
    usual: np.ndarray | None  # None where the periods are too few, or are those of a cycle
    cycle: int

    @property
    def counts(self) -> np.ndarray:
        return self.model if self.observed is None else self.observed

    @property
    def expected(self) -> np.ndarray:
        return self.model if self.usual is None else self.usual

    @property
    def series(self) -> dict[str, np.ndarray]:
        named = {"observed": self.observed, "model": self.model, "usual": self.usual}
        return {name: own for name, own in named.items() if own is not None}

    @property
    def scores(self) -> np.ndarray:
        """The departures, in units of the usual departure, or of a Poisson count's if larger."""
        gaps = np.sqrt(self.counts) - np.sqrt(self.expected)
        known = np.abs(gaps[~np.isnan(gaps)])
        return np.nan_to_num(gaps / max(1.4826 * np.median(known) if len(known) else 0, 0.5))

    def departures(self, sign: int) -> list[int]:
        """The rows of the largest rises, or with a `sign` of -1 of the largest drops."""
        scores = sign * self.scores
        return [row for row in top_rows(scores, _LISTED).tolist() if scores[row] >= _LEAST_SCORE]


def timeline_of(mode: ModeView, model: np.ndarray, observed: np.ndarray | None) -> TotalsOverTime:
    assert mode.places is not None
    if mode.is_cycle or mode.size < _LEAST_PERIODS:
        return TotalsOverTime(mode, model, observed, None, 1)
    counts, best = model if observed is None else observed, None
    for cycle in (cycle for cycle in _CYCLES if mode.size >= 2 * _NEIGHBOURS * cycle):
        usual = _median_of_neighbours(mode.places, counts, cycle)
        errors = np.abs(np.sqrt(counts) - np.sqrt(usual))
        error = errors[~np.isnan(errors)].mean() if np.isfinite(errors).any() else np.inf
        if best is None or error < 0.9 * best[0]:
            best = error, TotalsOverTime(mode, model, observed, usual, cycle)
    assert best is not None
    return best[1]


def _median_of_neighbours(places: np.ndarray, counts: np.ndarray, cycle: int) -> np.ndarray:
    """Of as many on each side, so that a trend is no departure. The two ends have none."""
    steps = cycle * np.arange(1, _NEIGHBOURS + 1)[:, np.newaxis]
    wanted = np.stack([places - steps, places + steps])
    rows = places.searchsorted(wanted).clip(max=len(places) - 1)
    found = np.where(places[rows] == wanted, counts[rows], np.nan)
    if cycle == 1:
        found[:, np.isnan(found).any(axis=0)] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of periods without a neighbour
        usual = np.nanmedian(found, axis=(0, 1))
    usual[[0, -1]] = np.nan  # a log seldom covers its first and last periods whole
    return np.asarray(usual)
