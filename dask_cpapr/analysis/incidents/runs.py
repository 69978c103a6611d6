"""Turning the unlikely periods of one series into runs, each of which is one deviation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cpapr.analysis.series.recent import Grouping

RISE, DROP = 1, -1
_LEAST_VOTE = 0.1  # so that a run does not end with periods in which next to nothing was expected


@dataclass(frozen=True, eq=False)
class Deviation:
    """A run of new periods in which one series was too high or too low."""

    grouping: Grouping
    series: int
    sign: int
    start: int
    counts: np.ndarray  # for each period of the run
    means: np.ndarray
    log_p: float  # of its least likely period or day
    by_chance: (
        float  # how many deviations as unlikely as this all the tests give, if nothing is wrong
    )
    is_newcomer: bool = False  # whether it was tested against what new labels do

    @property
    def periods(self) -> range:
        return range(self.start, self.start + len(self.counts))

    @property
    def excess(self) -> float:
        return float(self.counts.sum() - self.means.sum())

    @property
    def ratio(self) -> float:
        return float((self.counts.sum() + 0.5) / (self.means.sum() + 0.5))


class SeriesTests(NamedTuple):
    """One series' tests on one side. Each row repeats a test for all the periods that it sums."""

    grouping: Grouping
    series: int
    sign: int
    counts: np.ndarray
    means: np.ndarray
    widths: tuple[int, ...]
    log_p: np.ndarray  # shaped (widths, periods)
    by_chance: np.ndarray
    is_newcomer: bool = False

    def deviations(self, limit: float, day: int) -> Iterator[Deviation]:
        """Grow each test within `limit`, the least likely first, over the periods like it."""
        counts, means = self.counts, self.means
        is_free, is_found = np.ones(len(counts), bool), self.by_chance <= limit
        patience = max(0.9, day / 8)  # in ordinary periods
        rows, periods = np.nonzero(is_found)
        for at in np.argsort(self.by_chance[is_found], kind="stable"):
            width = self.widths[rows[at]]
            run = tested = slice(first := periods[at] // width * width, first + width)
            if not is_free[tested].all():
                continue
            for _ in range(2):  # the ratio over a whole day understates that of a few hours
                votes = np.where(is_found[0], 1, _votes(counts, means, run))
                sums = np.append(0, votes[tested].cumsum())
                stop = int((sums - np.minimum.accumulate(sums))[1:].argmax()) + 1
                run = slice(first + stop - 1 - int(sums[:stop][::-1].argmin()), first + stop)
            is_contrary = self.sign * (means - counts) > abs(np.mean(counts[run] - means[run]))
            votes[~is_free | is_contrary] = -np.inf
            before, after = votes[: run.start][::-1], votes[run.stop :]
            run = slice(run.start - _reach(before, patience), run.stop + _reach(after, patience))
            is_free[run] = False
            yield Deviation(
                *(self.grouping, self.series, self.sign),
                *(int(run.start), counts[run], means[run]),
                float(self.log_p[rows[at], periods[at]]),
                float(self.by_chance[rows[at], periods[at]]),
                self.is_newcomer,
            )


def _votes(counts: np.ndarray, means: np.ndarray, run: slice) -> np.ndarray:
    """From -1 to 1: whether each count is likelier at the ratio that `run` has than as forecast."""
    means = means + 0.5 / len(means[run])  # so that a period with nothing in it ends a rise
    ratio = (counts[run].sum() + 0.5) / means[run].sum()
    return np.asarray(counts * np.log(ratio) - (ratio - 1) * means).clip(-1, 1)


def _reach(votes: np.ndarray, patience: float) -> int:
    sums = np.append(0, (votes - _LEAST_VOTE).cumsum())
    has_ended = np.maximum.accumulate(np.maximum.accumulate(sums) - sums) > patience
    return int(sums[~has_ended].argmax())
