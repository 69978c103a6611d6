"""When within its period each row came. That tells whether the last period was seen to its end."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dask_cpapr.store.container import Container, ContainerWriter
from dask_cpapr.utils.bins import DAY

_ARRAY = "period-times"
_SLOTS = 48
_SECONDS = {"minute": 60, "hour": 3600, "day": DAY, "week": 7 * DAY}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MONDAY = 4 * DAY  # the first one since 1970


class PeriodTimes(NamedTuple):
    """Of the first mode that has periods of dates. Times are seconds since 1970."""

    first: int
    last: int
    rows: np.ndarray  # in each of the equal slots of a period

    @classmethod
    def of(cls, seconds: np.ndarray, rows: np.ndarray, bin: str) -> "PeriodTimes | None":
        """Given the number of `rows` at each time."""
        if not len(seconds := seconds[rows > 0]) or not (bin in _SECONDS or bin in _MONTHS):
            return None
        slots = np.bincount(_slots(seconds, bin), rows[rows > 0], _SLOTS).astype(np.int64)
        return cls(int(seconds.min()), int(seconds.max()), slots)

    @classmethod
    def joined(cls, parts: Iterable["PeriodTimes | None"]) -> "PeriodTimes | None":
        if not (known := [part for part in parts if part]):
            return None
        firsts, lasts, rows = zip(*known, strict=True)
        return cls(min(firsts), max(lasts), np.sum(rows, axis=0))

    @classmethod
    def read(cls, container: Container | None) -> "PeriodTimes | None":
        if container is None or _ARRAY not in container:
            return None
        numbers = container.read(_ARRAY)
        return cls(int(numbers[0]), int(numbers[1]), numbers[2:])

    def put(self, writer: ContainerWriter) -> None:
        writer.put(_ARRAY, np.append([self.first, self.last], self.rows).astype(np.int64))

    def share_before(self, second: int, bin: str) -> float:
        """The share of a period's rows that usually come clearly earlier in it than `second`."""
        return float(self.rows[: _slots(np.array([second]), bin)[0]].sum() / self.rows.sum())

    def share_after(self, second: int, bin: str) -> float:
        return float(self.rows[_slots(np.array([second]), bin)[0] + 1 :].sum() / self.rows.sum())


def _slots(seconds: np.ndarray, bin: str) -> np.ndarray:
    if bin in _SECONDS:
        return np.asarray((seconds - _MONDAY) % _SECONDS[bin] * _SLOTS // _SECONDS[bin])
    months = seconds.astype("M8[s]").astype("M8[M]").astype(np.int64)
    first = months // _MONTHS[bin] * _MONTHS[bin]
    start, stop = (
        (first + n).astype("M8[M]").astype("M8[s]").astype(np.int64) for n in (0, _MONTHS[bin])
    )
    return np.asarray((seconds - start) * _SLOTS // (stop - start))
