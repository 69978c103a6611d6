"""Bins: from numbers or seconds since 1970 to periods, and from those to labels and back."""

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
    width: float | None = None  # if it bins numbers

    def periods_of(self, labels: np.ndarray) -> np.ndarray:
        """The periods that have these labels."""
        if self.width or self.cycle:
            return np.rint(labels / (self.width or 1)).astype(np.int64)
        name = next(name for name, own in BINS.items() if own is self)
        return self.period(period_starts(labels, name).astype("M8[s]").astype(np.int64))

    def has_periods(self, labels: np.ndarray) -> bool:
        """Whether `labels` are those of consecutive periods."""
        if self.cycle:
            return bool(labels.tolist() == list(self.cycle))
        if not self.width:
            return BINS.get(str(bin_of(labels))) is self
        first = self.periods_of(labels[:1]) if labels.dtype != object else None
        return first is not None and np.array_equal(
            labels, self.labels(first + np.arange(len(labels)))
        )


class Binning(NamedTuple):
    """How the dates and numbers of a table became labels."""

    bins: list[str | None]  # for each mode
    timezone: str | None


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


def is_bin(name: str) -> bool:
    return name in BINS or bool(re.fullmatch(r"\d{0,15}\.?\d{1,9}", name, re.ASCII) and float(name))


def bin_named(name: str) -> Bin:
    """One of `BINS`, or the bin of numbers whose width is `name`. A label is a bin's lower end."""
    if name in BINS:
        return BINS[name]
    width, digits = float(name), len(name.partition(".")[2].rstrip("0"))
    return Bin(
        # 0.3 / 0.1 is a little under 3.
        lambda values: np.floor(np.round(values / width, 9).clip(-9e15, 9e15)).astype(np.int64),
        lambda periods: (periods * width).round(digits) if digits else periods * int(width),
        width=width,
    )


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


def typed_coordinates(labels: np.ndarray) -> np.ndarray:
    """Labels as the dates or durations that they stand for, if they all do."""
    if labels.dtype != object:
        return labels.copy()

    def all_match(pattern: str) -> bool:
        return all(re.fullmatch(pattern, text, re.ASCII) for text in labels)

    with suppress(ValueError):
        if (bin := bin_of(labels)) and not labels[0].startswith("0"):  # 0001 is an id
            return period_starts(labels, bin).astype("M8[s]")
        if all_match(r"\d{4}-\d\d-\d\d(T[\d:.]+)?"):
            dates = np.array(labels.tolist(), "M8")
            return dates if "." in labels[0] else dates.astype("M8[s]")
        if all_match(r"-?\d+ days \+?\d\d:[\d:.]+"):
            import pandas as pd

            return np.asarray(pd.to_timedelta(labels))
    return labels.copy()
