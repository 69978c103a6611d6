"""Checking the periods whose events have changed, a day at a time.

So what is found does not depend on how often the command runs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from dask_cpapr.analysis.incidents.new_periods import NewPeriods
from dask_cpapr.model import KruskalModel
from dask_cpapr.problem import Problem
from dask_cpapr.watch.course import Course
from dask_cpapr.watch.folder import WatchState
from dask_cpapr.watch.periods import WatchedPeriods
from dask_cpapr.watch.tracking import Finding, record_check


@dataclass(frozen=True)
class Checker:
    problem: Problem
    periods: WatchedPeriods
    model: KruskalModel
    ignored: list[Any]
    fdr: float  # for each day

    def new_periods(self, rows: range) -> NewPeriods:
        return NewPeriods(
            self.problem,
            self.periods.mode,
            self.model,
            self.problem,
            self.ignored,
            rows,
            is_last=rows.stop == len(self.periods.totals),
        )

    def check(self, rows: range, state: WatchState) -> None:
        new, first = self.new_periods(rows), self.periods.first + rows.start
        search, fdr = new.search, self.fdr * min(1, len(rows) / new.timeline.day)
        found = [
            (
                Finding(first + own.start, incident),
                Course.of(search.forecaster, own.grouping, own.series, self.periods.first, own),
            )
            for incident, own in search.run(fdr, new.labels, new.lengths())
        ]
        record_check(state.incidents, range(first, first + len(rows)), found)


def changed_rows(periods: WatchedPeriods, state: WatchState) -> np.ndarray:
    """The periods that are new or have gained late events, as far back as a forecast looks."""
    known, totals = np.full(len(periods.totals), -1.0), periods.totals
    start = state.first - periods.first
    known[start : start + len(state.totals)] = state.totals[: len(totals) - start]
    rows = np.flatnonzero(known != totals)
    return rows[rows >= max(start, state.stop - periods.first - periods.timeline.window)]


def days_of(rows: np.ndarray, periods: WatchedPeriods) -> Iterator[range]:
    """The rows of the days that hold `rows`. Days in a row without any event come as one."""
    day, totals = periods.timeline.day, periods.totals
    starts = np.unique((rows + periods.first) // day * day - periods.first).tolist()
    # The first period has nothing to be compared with, and nor has the rest of its day.
    days = [range(start, min(start + day, len(totals))) for start in starts if start > 0]
    for is_empty, alike in groupby(days, lambda own: not totals[own.start : own.stop].any()):
        group = list(alike)
        if is_empty:
            yield range(
                group[0].start, min(group[-1].stop, group[0].start + periods.timeline.window)
            )
        else:
            yield from group
