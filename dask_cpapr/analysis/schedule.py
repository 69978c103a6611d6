"""How `explore` shares its time and its progress bar among its stages."""

import time
from typing import Any

#: The length of the bar.
BAR_STEPS = 1000
# Each stage, and the share of `max_time` and of the bar at which it ends.
_STAGES = {
    "rank": 0.25,
    "stable rank": 0.55,
    "absent": 0.58,
    "smoothing": 0.6,
    "optimum": 0.73,
    "stability": 0.85,
    "intervals": 1.0,
}


class Schedule:
    """The stage that is under way, its deadline, and its part of the progress bar."""

    def __init__(self, bar: Any, began: float, max_time: float | None) -> None:
        self._bar, self._began, self._max_time = bar, began, max_time
        self._end = self._place = 0.0
        self.has_run_late = False

    def begin(self, stage: str) -> None:
        self._place, self._end, self.has_run_late = self._end, _STAGES[stage], False
        self.say(stage)

    def say(self, text: str) -> None:
        self._bar.set_description_str(text, refresh=False)

    def is_late(self) -> bool:
        if self._max_time is not None:
            self.has_run_late |= time.monotonic() >= self._began + self._end * self._max_time
        return self.has_run_late

    def step(self, *_: Any) -> bool:
        """Count a sweep or a draw, and say whether to stop.

        The number of steps is not known, so each moves the bar a fraction of the way that is left.
        """
        self._place += (self._end - self._place) / 120
        self._bar.update(int(BAR_STEPS * self._place) - self._bar.n)
        return self.is_late()
