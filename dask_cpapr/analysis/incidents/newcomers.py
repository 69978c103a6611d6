"""Testing labels with next to no history against what such labels did before."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from dask_cpapr.analysis.incidents.candidates import LEAST_EVENTS
from dask_cpapr.analysis.incidents.deviations import DeviationTest
from dask_cpapr.analysis.incidents.runs import RISE, SeriesTests
from dask_cpapr.analysis.series.recent import Grouping
from dask_cpapr.analysis.series.spread import RECURRENCES, log_tail

_LEAST_SCALE, _PRIOR_SCALE = 0.5, 1.0  # of the logarithm of a count
_PRIOR_LABELS, _MOST_FREEDOM = 4, 30


def newcomers(test: DeviationTest, grouping: Grouping) -> Iterator[SeriesTests]:
    """`grouping` has a series for each label of one mode.

    A label is a newcomer until it has had events on a few days. So an attacker's second visit is
    not judged by the first.
    """
    recent, sums = test.forecaster.recent, grouping.matrix()
    day, periods = recent.timeline.day, recent.new.periods
    series, days, past = _by_day(sums @ recent.past.counts, day)
    rows = np.flatnonzero(np.bincount(series, minlength=grouping.size) < RECURRENCES)
    # At the start of the history every label is a newcomer.
    length = recent.past.periods / day
    settled = max(RECURRENCES, int(min(recent.timeline.enough / day, length) // 2))
    earlier_days = np.where(
        days < settled, RECURRENCES, np.arange(len(days)) - series.searchsorted(series)
    )
    firsts, first_days = past[: len(test.widths), earlier_days == 0], days[earlier_days == 0]
    # A scan brings thousands of labels in one day. That day counts only as much as a usual one.
    crowds = np.bincount(first_days)[first_days]
    weights = (
        np.minimum(1, np.median(np.unique(first_days, return_counts=True)[1]) / crowds)
        if firsts.size
        else crowds
    )
    # A large first day is not usual until it has recurred, so small ones make up the rest.
    small = firsts.min(axis=1, keepdims=True, initial=recent.burst).repeat(RECURRENCES - 1, axis=1)
    middle, scale = _log_normal(
        np.hstack([firsts, small]), np.append(weights, np.ones(RECURRENCES - 1))
    )
    freedom = min(_MOST_FREEDOM, _PRIOR_LABELS + weights.sum())
    # The tests that would be made if nothing were wrong. An attack may bring far more labels.
    arrivals = (
        (np.sum(earlier_days < RECURRENCES) + 0.5) / max(1, length - settled) * -(-periods // day)
    )
    tests = test.groupings * len(test.widths) * arrivals

    def log_p(counts: np.ndarray) -> np.ndarray:
        tails = log_tail((np.log(counts.clip(1)) - middle) / scale, freedom)
        return np.where(counts < LEAST_EVENTS, np.inf, tails)

    counts = sums[rows] @ recent.new.counts
    for at in np.flatnonzero((np.exp(log_p(counts.sum(axis=1))) * tests <= test.limit).any(0)):
        own = counts[[at]].toarray()[0]
        summed = [
            np.add.reduceat(own, np.arange(0, periods, w)).repeat(w)[:periods] for w in test.widths
        ]
        chances, means = (
            log_p(np.array(summed)),
            np.full(periods, np.exp(middle.item(-1)) / test.widths[-1]),
        )
        by_chance = np.exp(chances) * tests
        yield SeriesTests(
            grouping, rows[at], RISE, own, means, test.widths, chances, by_chance, True
        )


def _log_normal(counts: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the scale of each row's logarithms. Its largest counts may be incidents."""
    order, size = counts.argsort(axis=1), weights.sum()
    below, logs = weights[order].cumsum(1) - weights[order], np.log(np.sort(counts, axis=1))
    middle, high = (
        np.max(logs * (below <= share * (size - 1) + 1e-9), axis=1, keepdims=True)
        for share in (0.5, 0.9)
    )
    own = (high - middle) / special.ndtri(0.9)
    variance = (size * own**2 + _PRIOR_LABELS * _PRIOR_SCALE**2) / (size + _PRIOR_LABELS)
    return middle, np.sqrt(variance).clip(_LEAST_SCALE)


def _by_day(counts: sparse.csr_array, day: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The series and days that have events, in order, with their highest count and their sum."""
    entries = counts.sorted_indices().tocoo()
    series, days = entries.row, entries.col // day
    starts = np.flatnonzero(np.diff(series, prepend=-1) | np.diff(days, prepend=-1))
    sizes = [how.reduceat(entries.data, starts) for how in (np.maximum, np.add)]
    return series[starts], days[starts], np.array(sizes)
