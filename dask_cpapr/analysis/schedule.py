"""How `explore` shares its time among its stages, and how long it expects them to take."""

import time
from typing import Any

from tqdm import tqdm

from dask_cpapr.errors import logger
from dask_cpapr.solvers.fit import Fit

#: The length of the bar.
BAR_STEPS = 1000
# Each stage, and the share of `max_time` at which it ends.
_DEADLINES = {
    "rank": 0.25,
    "stable rank": 0.55,
    "absent": 0.58,
    "smoothing": 0.6,
    "optimum": 0.73,
    "stability": 0.85,
    "intervals": 1.0,
}
# The sweeps that a stage usually takes where it searches, and on all events after a part. Those
# are counted low, since a nonzero costs less in a large tensor.
_SEARCH_SWEEPS = {
    "rank": 180,
    "stable rank": 250,
    "smoothing": 20,
    "optimum": 130,
    "stability": 150,
}
_LATER_SWEEPS = {"optimum": 20, "stability": 10, "intervals": 15}
_DRAWS_AS_SWEEPS = 250
_LEAST_LEFT = 0.25  # of a stage's work, however much of it has been done
_FIRST_ESTIMATE = 30  # sweeps, since the first ones wait for the compiler


class Schedule:
    """The stage that is under way, its deadline, and the progress bar."""

    def __init__(self, bar: Any, began: float, max_time: float | None) -> None:
        self._bar, self._began, self._max_time = bar, began, max_time
        self._stage, self.has_run_late = "rank", False
        #: What was left out or cut short to keep to `max_time`.
        self.skipped: list[str] = []
        # Work is counted in nonzeros that are swept.
        self._planned: dict[str, float] = {}
        self._whole, self._sweeps, self._done, self._done_in_stage = 0, 0, 0.0, 0.0
        self._timed_from = began, 0.0

    def plan(self, searched: int, whole: int) -> None:
        """Given the nonzeros on which the search runs, and those of the whole tensor."""
        later = _LATER_SWEEPS if searched < whole else {"intervals": _DRAWS_AS_SWEEPS}
        self._whole = whole
        self._planned = {
            stage: _SEARCH_SWEEPS.get(stage, 0) * searched + later.get(stage, 0) * whole
            for stage in _DEADLINES
        }

    def begin(self, stage: str) -> None:
        self._stage, self._done_in_stage, self.has_run_late = stage, 0.0, False
        logger.debug("Stage %r begins after %.1f s.", stage, time.monotonic() - self._began)
        self.say(stage)

    def say(self, text: str) -> None:
        self._bar.set_description_str(text, refresh=False)

    def seconds_left(self, stage: str | None = None) -> float | None:
        """Until the deadline of a stage, by default this one."""
        if self._max_time is None:
            return None
        end = self._began + _DEADLINES[stage or self._stage] * self._max_time
        return max(0.0, end - time.monotonic())

    def is_late(self) -> bool:
        self.has_run_late |= self.seconds_left() == 0
        return self.has_run_late

    def has_time_to_repeat(self, times: float) -> bool:
        """Whether the rank can be chosen again, if that takes so many `times` the time so far."""
        left = self.seconds_left("rank")
        return left is None or left > times * (time.monotonic() - self._began)

    def step(self, fit: Fit | None = None) -> bool:
        """Count a sweep of `fit`, or else a draw, and say whether to stop."""
        self.count(1, fit.engine.job.tensor.nnz if fit else self._whole * _DRAWS_AS_SWEEPS // 350)
        return self.is_late()

    def count(self, sweeps: int, nnz: int) -> None:
        self._done, self._done_in_stage = (
            self._done + sweeps * nnz,
            self._done_in_stage + sweeps * nnz,
        )
        if self._sweeps < _FIRST_ESTIMATE // 2:
            self._timed_from = time.monotonic(), self._done
        self._sweeps += sweeps
        stages, own = list(self._planned), self._planned[self._stage]
        left = sum(self._planned[stage] for stage in stages[stages.index(self._stage) + 1 :])
        least = _LEAST_LEFT if left else _LEAST_LEFT / 10  # the draws of the last stage are known
        left += max(own - self._done_in_stage, least * own**2 / max(own, self._done_in_stage, 1))
        since, before = self._timed_from
        if self._sweeps >= _FIRST_ESTIMATE and self._done > before:
            seconds = left * (time.monotonic() - since) / (self._done - before)
            if (allowed := self.seconds_left("intervals")) is not None:
                seconds = min(seconds, allowed)
            self._bar.set_postfix_str(f"about {tqdm.format_interval(seconds)} left", refresh=False)
        self._bar.update(max(0, int(BAR_STEPS * self._done / (self._done + left)) - self._bar.n))
