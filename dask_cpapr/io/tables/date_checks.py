"""Warnings about dates that could be read, but whose result is unlikely to be what was meant."""

from collections.abc import Iterator

import numpy as np

from dask_cpapr.io.options import option
from dask_cpapr.io.tables.date_patterns import WITHOUT_DAY, YEAR_FIRST
from dask_cpapr.io.tables.dates import EARLY, OTHER_EPOCHS, UNIX_UNITS, lacks_year
from dask_cpapr.io.tables.notations import UNITS, NotationChecks, TimesSeen
from dask_cpapr.utils.bins import DAY

# The coarsest unit that each bin can tell apart from a finer one.
_NEEDED_UNIT = {
    **{"quarter": "M", "month": "M", "month-of-year": "M", "week": "D", "day": "D"},
    **{"day-of-week": "D", "hour": "h", "hour-of-day": "h", "minute": "m"},
}
_UNIT_NAMES = {"Y": "years", "M": "months", "D": "weeks", "h": "hours"}


def doubts(
    notation: str, checks: NotationChecks, bin: str | None, *, is_given: bool
) -> Iterator[str]:
    """Each completes a sentence that begins with the column's name."""
    if (seen := checks.seen.get(notation)) is None or notation in ("period-number", "time-of-day"):
        return
    if lacks_year(notation) and bin not in ("hour-of-day", "month-of-year"):
        yield f"has dates without a year, which were put in 1900. Give {option('year')}."
    elif not is_given and (doubt := _other_notation(notation, seen, checks)):
        yield doubt
    elif not is_given and (_year(seen.last) < 1000 or _year(seen.first) > 2200):
        yield f"has only dates {_years(seen)}. If that is wrong, give {option('date_format')}."
    elif bin in _NEEDED_UNIT:
        is_period = notation in ("yyyy", "yyyymm") or (
            WITHOUT_DAY not in checks.failed and not is_given
        )
        are_weeks = is_period and seen.unit == "D" and bin in ("day", "day-of-week")
        if are_weeks or UNITS.index(seen.unit) < UNITS.index(_NEEDED_UNIT[bin]):
            yield from _too_coarse(notation, seen, str(bin), is_period)


def _other_notation(notation: str, seen: TimesSeen, checks: NotationChecks) -> str | None:
    if notation == "unix" and EARLY not in checks.failed:
        return (
            "was read as Unix times, which all fall before 1974. If its numbers are something "
            f"else, leave out the date bin or give {option('date_format')}, such as yyyyww."
        )
    if notation in UNIX_UNITS and not 1995 <= _year(seen.first) <= 2100:
        ticks = seen.first * UNIX_UNITS[notation]
        for name, (per_second, start) in OTHER_EPOCHS.items():
            if 2000 <= (year := _year(start + ticks // per_second)) <= 2100:
                return (
                    f"was read as Unix times, which are {_years(seen)}. Counted from "
                    f"{_year(start)}, they begin in {year}: for that, give {option('date_format')} "
                    f"as {name}."
                )
    other = checks.seen.get(YEAR_FIRST)
    if other and YEAR_FIRST not in checks.failed and 4 * other.length < seen.length - 30 * DAY:
        first, last = np.array([other.first, other.last], "M8[s]").astype("M8[D]")
        return (
            f"was read as {notation}, with dates {_years(seen)}. The year may come first, which "
            f"gives {first} to {last}: for that, give {option('date_format')} as year-first."
        )
    return None


def _too_coarse(notation: str, seen: TimesSeen, bin: str, is_period: bool) -> Iterator[str]:
    if _NEEDED_UNIT[bin] in "hm" and seen.unit in "YMD":
        yield (
            f"has no times of day, so the bin {bin} puts every event at midnight. If the times are "
            f"in another column, join the two in {option('modes')}, as in Date+Time:{bin}."
        )
    # Dates may all be the first of a month, and a few times may all be whole hours by chance.
    elif seen.distinct > (1 if is_period else 3 if seen.unit == "h" else np.inf):
        weeks = f" If these are numbers of weeks, give {option('date_format')} as yyyyww."
        yield (
            f"was read as whole {_UNIT_NAMES[seen.unit]}, which are longer than the bin {bin}. "
            f"Take a coarser bin.{weeks * (notation == 'yyyymm')}"
        )


def _year(second: int) -> int:
    return int(np.datetime64(second, "s").astype("M8[Y]").astype(np.int64)) + 1970


def _years(seen: TimesSeen) -> str:
    first, last = _year(seen.first), _year(seen.last)
    return f"in {first}" if first == last else f"from {first} to {last}"
