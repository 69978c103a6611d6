"""Date bins: from seconds since 1970 to numbered periods, and from those to labels."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

DAY = 86_400
EARLIEST, LATEST = -62_135_596_800, 253_402_300_799  # the years 1 to 9999
_THURSDAY = 3  # 1970-01-01, counted from Monday


class Bin(NamedTuple):
    period: Callable[[np.ndarray], np.ndarray]
    labels: Callable[[np.ndarray], np.ndarray]
    cycle: range | None = None  # all the periods of a bin that wraps around


def on_clock(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    """Instants as the clocks in `zone` show them."""
    if zone is None:
        return seconds
    instants = pa.array(seconds.clip(EARLIEST - DAY, LATEST + DAY), pa.timestamp("s", zone))
    return pc.local_timestamp(instants).cast(pa.int64()).to_numpy()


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
