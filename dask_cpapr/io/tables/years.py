"""Giving years to dates that have none, as those of syslog.

Such a date is first read as one of the year 2000, which has 29 February. The order of the rows then
shows where a year ends, and `year` or the store's last date says which years these are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_cpapr.io.tables.notations import ParsedValues
from dask_cpapr.utils.bins import DAY

YEAR = 366 * DAY
_START_OF_2000 = 10_957 * DAY
_MARCH = 60 * DAY
# The next date lies up to this long before the last one, and otherwise after it.
_MOST_BACK, _MOST_AHEAD = 183 * DAY, 330 * DAY
# A later file may begin this long before the last date that was read.
_MOST_LATE = 120 * DAY


class YearlessSpan(NamedTuple):
    """A block's first and last date, in `unwrapped` seconds."""

    first: int
    last: int


def _years_between(before: np.ndarray | int, after: np.ndarray | int) -> np.ndarray:
    step = np.subtract(after, before)
    return np.asarray((step < -_MOST_BACK).astype(np.int64) - (step > _MOST_AHEAD))


def unwrapped(seconds: np.ndarray, is_valid: np.ndarray) -> tuple[np.ndarray, YearlessSpan | None]:
    """The rows' seconds since the New Year before the first, as if every year were a leap year."""
    own, found = seconds[is_valid] - _START_OF_2000, np.zeros(len(seconds), np.int64)
    if not len(own):
        return found, None
    found[is_valid] = own = own + YEAR * _years_between(np.append(own[0], own[:-1]), own).cumsum()
    return found, YearlessSpan(int(own[0]), int(own[-1]))


def first_years(
    tables: Sequence[Sequence[YearlessSpan]], year: int, after: int | None
) -> list[list[int]]:
    """For each block of each table, the year of its first date.

    The tables follow the `unwrapped` time `after`, counted from the year 0. Without that, the one
    after the longest gap begins in `year`, since rotated logs come in any order.
    """
    offsets = []
    for spans in tables:
        years, last = [], spans[0].first if spans else 0
        for span in spans:
            years.append(last // YEAR + int(_years_between(last % YEAR, span.first)))
            last = span.last + YEAR * years[-1]
        offsets.append(years)
    starts = [spans[0].first for spans in tables if spans]
    if after is None:
        ordered = np.sort(starts)
        gaps = np.diff(ordered, prepend=ordered[-1] - YEAR)
        after = year * YEAR + int(ordered[gaps.argmax()])
    else:
        after -= _MOST_LATE
    bases = (-((spans[0].first - after) // YEAR) if spans else 0 for spans in tables)
    return [[base + own for own in years] for base, years in zip(bases, offsets, strict=True)]


def in_years(seconds: np.ndarray, first_year: int) -> ParsedValues:
    """Seconds since 1970 from `unwrapped` ones. Most years have no 29 February."""
    years, within = np.divmod(seconds, YEAR)
    starts = (years + first_year - 1970).astype("M8[Y]")
    days = [(starts + step).astype("M8[D]").astype(np.int64) for step in (0, 1)]
    is_late = (days[1] - days[0] == 365) & (within >= _MARCH - DAY)
    return ParsedValues(days[0] * DAY + within - DAY * is_late, ~(is_late & (within < _MARCH)))
