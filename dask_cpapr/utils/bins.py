"""Date bins: from seconds since 1970 to numbered periods, and from those to labels and back."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

DAY = 86_400
EARLIEST, LATEST = -62_135_596_800, 253_402_300_799  # the years 1 to 9999
_THURSDAY = 3  # 1970-01-01, counted from Monday


class Bin(NamedTuple):
    period: Callable[[np.ndarray], np.ndarray]
    labels: Callable[[np.ndarray], np.ndarray]
    cycle: range | None = None  # all the periods of a bin that wraps around


def _calendar(unit: str) -> Bin:
    return Bin(
        lambda seconds: seconds.astype("M8[s]").astype(f"M8[{unit}]").astype(np.int64),
        lambda periods: np.datetime_as_string(periods.astype(f"M8[{unit}]")).astype(object),
    )


def _each(label: Callable[[int], str]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda periods: np.array([label(period) for period in periods.tolist()], dtype=object)


def _week_label(week: int) -> str:
    year, number, _ = (date(1970, 1, 1) + timedelta(weeks=week)).isocalendar()
    return f"{year:04}-W{number:02}"


_MONTH = _calendar("M")
BINS = {
    "year": _calendar("Y"),
    "quarter": Bin(
        lambda seconds: _MONTH.period(seconds) // 3,
        _each(lambda quarter: f"{1970 + quarter // 4:04}-Q{quarter % 4 + 1}"),
    ),
    "month": _MONTH,
    "week": Bin(lambda seconds: (seconds // DAY + _THURSDAY) // 7, _each(_week_label)),
    "day": _calendar("D"),
    "hour": _calendar("h"),
    "minute": _calendar("m"),
    "month-of-year": Bin(lambda seconds: _MONTH.period(seconds) % 12 + 1, np.asarray, range(1, 13)),
    "day-of-week": Bin(
        lambda seconds: (seconds // DAY + _THURSDAY) % 7 + 1, np.asarray, range(1, 8)
    ),
    "hour-of-day": Bin(lambda seconds: seconds // 3600 % 24, np.asarray, range(24)),
}

_LABELS = {
    "year": r"\d{4}",
    "quarter": r"\d{4}-Q[1-4]",
    "month": r"\d{4}-\d\d",
    "week": r"\d{4}-W\d\d",
    "day": r"\d{4}-\d\d-\d\d",
    "hour": r"\d{4}-\d\d-\d\dT\d\d",
    "minute": r"\d{4}-\d\d-\d\dT\d\d:\d\d",
}
_STEPS = {"quarter": 3, "week": 7}


def period_starts(labels: np.ndarray, bin: str) -> np.ndarray:
    """When each period begins, as datetime64."""
    if bin == "quarter":
        return np.array([f"{text[:4]}-{3 * int(text[-1]) - 2:02}" for text in labels], "M8[M]")
    if bin == "week":
        mondays = (date.fromisocalendar(int(text[:4]), int(text[-2:]), 1) for text in labels)
        return np.array(list(mondays), "M8[D]")
    return np.array(labels.tolist(), "M8")


def bin_of(labels: np.ndarray | None) -> str | None:
    """The bin of which `labels` are consecutive periods, if there is one."""
    if labels is None or labels.dtype != object or not len(labels):
        return None
    for bin, pattern in _LABELS.items():
        if all(re.fullmatch(pattern, text, re.ASCII) for text in labels):
            with suppress(ValueError):  # as for month 13
                steps = np.diff(period_starts(labels, bin).astype(np.int64))
                return bin if (steps == _STEPS.get(bin, 1)).all() else None
    return None
