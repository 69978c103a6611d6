"""The periods of a mode: their order, their cycles, and the labels of later ones."""

from dataclasses import dataclass

import numpy as np

from dask_cpapr.utils.bins import BINS, bin_of, period_starts
from dask_cpapr.utils.display import counted

# For each bin: the periods in a day, the days in a cycle, and the days that a forecast looks back.
_CYCLES = {
    "minute": (1440, 7, 21),
    "hour": (24, 7, 42),
    "day": (1, 7, 70),
    "month": (1, 12, 72),
    "quarter": (1, 4, 40),
}
_NO_CYCLE = (1, 1, 70)
_LEAST_DAYS = 8


@dataclass(frozen=True)
class Timeline:
    labels: np.ndarray | None
    size: int
    bin: str | None
    day: int  # in periods
    week: int  # in days
    window: int  # in periods

    @classmethod
    def of(cls, labels: np.ndarray | None, size: int) -> "Timeline":
        bin = bin_of(labels)
        day, week, days = _CYCLES.get(bin or "", _NO_CYCLE)
        return cls(labels, size, bin, day, week, days * day)

    @property
    def enough(self) -> int:
        """The periods that it takes to learn the cycle and to try a forecast on it."""
        return self.day * max(2 * self.week, _LEAST_DAYS)

    def shortage(self, periods: int) -> str | None:
        """What to tell the user if a history of so many periods is too short."""
        if periods >= self.enough:
            return None
        unit = self.bin or "period"
        return (
            f"The history has only {counted(periods, unit)}, which is too little to learn what "
            "is usual. So intervals are wide, and only large changes count as incidents. It takes "
            f"{counted(self.enough, unit)}."
        )

    def row_of(self, later: "Timeline") -> int:
        """The row, here or past the end, at which `later` begins. By default it follows on."""
        if self.labels is None or later.labels is None:
            return self.size
        if self.bin and later.bin == self.bin:
            return later.first_number - self.first_number
        same = np.flatnonzero(self.labels[1:] == later.labels[0])
        return int(same[0]) + 1 if len(same) else self.size

    def labels_of(self, rows: np.ndarray) -> np.ndarray:
        """The labels of `rows`, which may lie past the end."""
        if self.labels is None:
            return rows
        if self.bin:
            return BINS[self.bin].labels(self.first_number + rows)
        own, beyond = self.labels[rows.clip(max=self.size - 1)], (rows - self.size + 1).clip(0)
        if self.labels.dtype == object:
            return np.where(beyond, own + np.char.mod("+%d", beyond).astype(object), own)
        steps = np.sort(np.diff(self.labels))
        return np.asarray(own + beyond * (steps[(len(steps) - 1) // 2] if len(steps) else 1))

    def starts(self, rows: np.ndarray) -> np.ndarray:
        """When each of `rows` begins, in seconds since 1970 on the local clock."""
        assert self.bin is not None
        return period_starts(self.labels_of(rows), self.bin).astype("M8[s]").astype(np.int64)

    def row_at(self, seconds: np.ndarray) -> np.ndarray:
        assert self.bin is not None
        return BINS[self.bin].period(seconds) - self.first_number

    @property
    def first_number(self) -> int:
        assert self.bin is not None
        assert self.labels is not None
        start = period_starts(self.labels[:1], self.bin).astype("M8[s]").astype(np.int64)
        return int(BINS[self.bin].period(start)[0])
