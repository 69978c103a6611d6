"""Time zones.

This uses `zoneinfo`, because Arrow knows no clock changes after 2037, and on Windows it may have
no database of zones at all.
"""

import re
from bisect import bisect_left
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.options import option
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import DAY, EARLIEST, LATEST

TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_OFFSET = re.compile(r"([-+])([01]\d|2[0-3]):?([0-5]\d)", re.ASCII)


def time_zone(name: str) -> tzinfo:
    if found := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(found[2]), minutes=int(found[3]))
        return timezone(offset if found[1] == "+" else -offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"There is no time zone {quoted(name)}. Give {option('timezone')} a name such as "
            "Europe/Paris, or an offset such as +05:30."
        ) from None


def offsets_called(abbreviation: str, zone: str | None) -> set[str]:
    """What an abbreviation such as cest may mean, as +0200. Its meaning in `zone` comes first."""
    own = _abbreviations(time_zone(zone)) if zone else {}
    found = own.get(abbreviation)
    return {found} if found else _all_abbreviations().get(abbreviation, set())


def _abbreviations(rules: tzinfo) -> dict[str, str]:
    times = (
        datetime(year, month, 1, tzinfo=rules) for year in (2005, 2015, 2025) for month in (1, 7)
    )
    return {str(time.tzname()).lower(): f"{time:%z}" for time in times}


@cache
def _all_abbreviations() -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for name in available_timezones():
        for abbreviation, offset in _abbreviations(ZoneInfo(name)).items():
            found.setdefault(abbreviation, set()).add(offset)
    return found


def local_seconds(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    """Seconds since 1970 in UTC, as the clocks in `zone` show them."""
    if zone is None:
        return seconds
    rules = time_zone(zone)

    def offset(second: int) -> int:
        local = (_EPOCH + timedelta(seconds=second)).astimezone(rules)
        return int((local.utcoffset() or timedelta()).total_seconds())

    def first_change(start: int) -> int:
        day = range(start, start + DAY)
        return day[bisect_left(day, True, key=lambda second: offset(second) != offset(start))]

    # Python is slow, so it is asked about each day's two ends, and not about each time.
    instants = seconds.clip(EARLIEST + DAY, LATEST - DAY)
    days, day_of = np.unique(instants // DAY, return_inverse=True)
    before, after = (
        np.array([offset(second) for second in (DAY * days + shift).tolist()], np.int64)
        for shift in (0, DAY - 1)
    )
    changes = DAY * days
    for at in np.flatnonzero(before != after):
        changes[at] = first_change(int(changes[at]))
    return seconds + np.where(instants < changes[day_of], before[day_of], after[day_of])


def as_text(values: pa.Array) -> pa.Array:
    """`values` as Arrow casts them to text, but with no need for its database of zones."""
    if not pa.types.is_timestamp(values.type) or values.type.tz is None:
        return values.cast(pa.large_string())
    unit, zone = values.type.unit, values.type.tz
    ticks = values.cast(pa.int64())
    seconds = ticks.fill_null(0).to_numpy() // TICKS_PER_SECOND[unit]
    offsets = local_seconds(seconds, zone) - seconds
    local = pc.add(ticks, offsets * TICKS_PER_SECOND[unit]).cast(pa.timestamp(unit))
    distinct, places = np.unique(offsets, return_inverse=True)
    suffixes = ["Z" if zone == "UTC" else _offset_text(offset) for offset in distinct.tolist()]
    parts = local.cast(pa.string()), pa.array(suffixes, pa.string()).take(places)
    return pc.binary_join_element_wise(*parts, "").cast(pa.large_string())


def _offset_text(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}{minutes:02}"
