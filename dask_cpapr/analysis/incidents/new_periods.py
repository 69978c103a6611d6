"""New periods: their place after the history, and how much of each has been seen."""

from functools import cached_property
from typing import Any

import numpy as np

from dask_cpapr.analysis.incidents.deviations import Lengths
from dask_cpapr.analysis.incidents.search import IncidentSearch
from dask_cpapr.analysis.series.recent import PeriodRange, Recent
from dask_cpapr.analysis.series.timeline import Timeline
from dask_cpapr.analysis.series.unseen import (
    IgnoringProblem,
    changed_hours,
    days_of_changed_length,
    part_mode,
    unseen_parts,
    unseen_share,
)
from dask_cpapr.model import KruskalModel
from dask_cpapr.problem import Problem
from dask_cpapr.utils.labels import Matcher

_HOUR_SHARE = 0.15  # the most of a day's events that a change of clocks is taken to move
_SHAPE_SHARE = 0.2  # how much more of one period's events than usual may come in its unseen part


class NewPeriods:
    """All periods of a problem, or some `rows` of a growing log that is its own history."""

    def __init__(
        self,
        problem: Problem,
        mode: int,
        model: KruskalModel,
        history: Problem | None,
        ignored: list[Any],
        rows: range | None = None,
        *,
        is_last: bool = True,
    ) -> None:
        tensor = problem.tensor
        self.timeline = Timeline.of(tensor.labels[mode], tensor.shape[mode])
        self.rows = range(self.timeline.size) if rows is None else rows
        self._mode, self._model, self._history, self._ignored = mode, model, history, ignored
        self._first, earlier = self.rows.start, None
        if history is not None:
            self.history_mode = Matcher(tensor, history.tensor, model_name="the history").modes()[
                mode
            ]
            earlier = Timeline.of(
                history.tensor.labels[self.history_mode], history.tensor.shape[self.history_mode]
            )
            self._first += 0 if history is problem else earlier.row_of(self.timeline)
        # If the history ends before them, the new periods have all of their first one's events.
        self._may_begin_late = self.rows.start == 0 and (
            earlier is None or self._first < earlier.size
        )
        self._may_end_early, self._is_growing = is_last, rows is not None
        unseen = changed_hours(tensor, mode, self.rows)
        ends = [(self.rows[-1], False)] * self._may_end_early + [(0, True)] * self._may_begin_late
        for row, at_start in ends:
            unseen += unseen_parts(problem, model, mode, row, at_start=at_start)
        self._has_unseen_cells = bool(unseen)
        #: The problem without the cells that say nothing.
        self.seen = IgnoringProblem.of(problem, ignored + unseen)

    @property
    def has_past(self) -> bool:
        return self._history is not None and self._first > 0

    @property
    def ends_early(self) -> bool:
        return self._has_unseen_cells or not self.lengths().shortest[-1]

    @property
    def labels(self) -> np.ndarray:
        return self.timeline.labels_of(np.array(self.rows))

    @cached_property
    def search(self) -> IncidentSearch:
        assert self._history is not None
        history = IgnoringProblem.of(self._history, self._ignored)
        recent = Recent.read(history, self.history_mode, PeriodRange(self.seen, self.rows))
        return IncidentSearch(recent, self._model)

    def lengths(self) -> Lengths:
        assert self._history is not None
        tensor, mode, size = self.seen.tensor, self._mode, len(self.rows)
        unseen, has_parts = np.zeros(size), part_mode(tensor, mode) is not None
        if self._may_end_early:
            # Without its times, a log of hours is taken to end within one.
            is_likely = self._is_growing or (self.timeline.day > 1 and size > 1)
            share = unseen_share(tensor, mode, self._history.tensor)
            unseen[-1] += is_likely if share is None else share
        if self._may_begin_late:
            share = unseen_share(tensor, mode, self._history.tensor, at_start=True)
            unseen[0] += size > 1 if share is None else share
        is_whole, change = (
            unseen == 0,
            _HOUR_SHARE * days_of_changed_length(tensor, mode, self.rows),
        )
        seen = np.ones(size) if has_parts else 1 - unseen  # parts that were not seen are left out
        shortest = (seen - _SHAPE_SHARE * ~is_whole).clip(0) * (1 - change)
        return Lengths(np.where(seen > 0, seen, 1), 1 + change, shortest * is_whole, shortest)
