"""Time zones.

This uses `zoneinfo`, because Arrow knows no clock changes after 2037, and on Windows it may have
no database of zones at all.
"""

import re
from bisect import bisect_left
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.options import option
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import DAY, EARLIEST, LATEST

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
