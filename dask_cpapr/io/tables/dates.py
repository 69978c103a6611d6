"""A column of dates or times, in every notation that its text allows.

Each gives seconds since 1970 on the clock by which events are binned: UTC or the zone asked for
where a time has an offset, and the time as written where it has none.
"""

import re
import sys
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import Guess, ReadContext
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.tables.date_patterns import (
    ORDERS,
    WITHOUT_DAY,
    YEAR_FIRST,
    from_patterns,
    midnight,
    times_of_day,
    week_starts,
    without_years,
    zone_names,
)
from dask_cpapr.io.tables.notations import (
    LEAVE_OUT,
    NotationChecks,
    ParsedValues,
    as_numpy,
    is_text,
)
from dask_cpapr.io.tables.zones import TICKS_PER_SECOND, local_seconds, offsets_called, time_zone
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import BINS, DAY, EARLIEST, LATEST

_DIGITS = (
    *("yyyy", "yyyymm", "yyyymmdd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss"),
    "yyyymmddhhmmssfff",
)
TIME_OF_DAY, NO_YEAR, _CYCLE = "time-of-day", "no-year", "period-number"
#: Ticks in a second.
UNIX_UNITS = {"unix": 1, "unix-ms": 10**3, "unix-us": 10**6, "unix-ns": 10**9}
#: The same, and the Unix time from which they count. These are never detected.
OTHER_EPOCHS = {
    "webkit": (10**6, -11_644_473_600),
    "filetime": (10**7, -11_644_473_600),
    "dotnet": (10**7, EARLIEST),
}
# In order of preference: 20240203 is a valid Unix time too, but is rarely meant as one.
_DETECTED = (*ORDERS, *_DIGITS, _CYCLE, *UNIX_UNITS, "excel", TIME_OF_DAY, NO_YEAR)
DATE_FORMATS = (*ORDERS, *_DIGITS, "yyyyww", *UNIX_UNITS, *OTHER_EPOCHS, "excel", TIME_OF_DAY)
CONFUSABLE = (ORDERS, ("unix", "excel"))

#: A mark, not a notation: numbers that are too small to be likely Unix times.
EARLY = "early"
# Another mark: numbers that begin with a recent year and a month, so are unlikely Unix times.
_DATED = "dated"
_EXCEL_1970 = 25_569
_NUMBER = r"^-?\d+(\.\d*)?([eE]\+?\d\d?)?$"


def check_date_options(options: ReadOptions) -> None:
    if options.timezone is not None:
        time_zone(options.timezone)
    if options.date_format is None or options.date_format in DATE_FORMATS:
        return
    with suppress(ValueError, re.error):
        if "%" in options.date_format:
            _by_format(pa.array(["0"]), options.date_format, None)
            return
    raise InputError(
        f"{option('date_format')} must be a pattern such as %d/%m/%Y or one of "
        f"{', '.join(DATE_FORMATS)}, not {quoted(options.date_format)}."
    )


def lacks_year(pattern: str) -> bool:
    return bool(re.search("%[bBmdej]", pattern)) and not re.search("%[YyGcxFDs]", pattern)


def candidates(wanted: str | None, year: int | None) -> Sequence[str]:
    """The notations that the options allow."""
    if wanted and year and lacks_year(wanted):
        return [NO_YEAR]
    return _DETECTED if wanted is None else [wanted, *[NO_YEAR] * (wanted in ORDERS)]


def read_dates(
    values: pa.Array, options: ReadOptions, bin: str | None
) -> dict[str, ParsedValues] | None:
    """`values` in all their `candidates`, and the marks; None if they cannot be dates."""
    wanted, zone, names = (
        options.date_format,
        options.timezone,
        candidates(options.date_format, options.year),
    )
    if pa.types.is_time(values.type) and bin == "hour-of-day":
        values = values.cast(pa.string())
    kind = values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        found = dict.fromkeys(names[:1] if wanted else ORDERS, _from_timestamps(values, zone))
    elif not (is_text(values) or pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return None
    elif wanted and wanted not in DATE_FORMATS:
        found = {
            names[0]: _by_format(
                values.cast(pa.string()), wanted, zone, in_2000=names[0] == NO_YEAR
            )
        }
    elif is_text(values):
        found = _from_text(values, wanted, zone, bin)
        if not any(own.is_valid.sum() + values.null_count == len(values) for own in found.values()):
            found[NO_YEAR] = without_years(values, wanted, zone)
            found |= {TIME_OF_DAY: times_of_day(values)} if bin == "hour-of-day" else {}
    else:
        found = _from_numbers(values, wanted, zone, bin)
    notations, checked = {}, {}
    nothing = ParsedValues(np.zeros(len(values), np.int64), np.zeros(len(values), bool))
    for name in names if wanted else (*names, EARLY, _DATED, YEAR_FIRST, WITHOUT_DAY):
        seconds, is_valid = own = found.get(name, nothing)
        if id(own) not in checked:  # most notations are one object, which is then parsed once
            is_valid = is_valid & (seconds >= EARLIEST) & (seconds <= LATEST)
            checked[id(own)] = ParsedValues(np.where(is_valid, seconds, 0), is_valid)
        notations[name] = checked[id(own)]
    return notations


def rule_out_unix_times(checks: NotationChecks) -> None:
    """Keep one bad date in a column such as 2024010113 from making it be read as Unix times."""
    failed = [name for name in _DIGITS[3:] if name in checks.failed]
    if _DATED not in checks.failed and failed:
        for name in UNIX_UNITS:
            checks.failed[name] = min(checks.failed[digits] for digits in failed)
            checks.failures[name] = sys.maxsize


def choose_notation(
    checks: NotationChecks, wanted: str | None, year: int | None, bin: str | None
) -> list[str]:
    """The notations that a file allows: one, unless it is truly ambiguous."""
    possible = checks.possible(candidates(wanted, year))
    if possible[:1] == [NO_YEAR] and year is None and bin not in ("hour-of-day", "month-of-year"):
        cell = checks.failed[wanted or ORDERS[0]]
        raise InputError(
            f"{cell}: {quoted(cell.text)} has no year. Give that of the first date as "
            f"{option('year')}."
        )
    if possible:
        return possible if checks.disagreement(possible) else possible[:1]
    cell = max(checks.failed.values())
    alone = read_dates(pa.array([cell.text]), ReadOptions(), "hour-of-day") or {}
    unlikely = UNIX_UNITS if _DATED not in checks.failed else ()
    others = [name for name in _DETECTED if name not in unlikely]
    zones = [
        name for name in zone_names(pa.array([cell.text])) if len(offsets_called(name, None)) > 1
    ]
    if wanted:
        problem = (
            f"is not a date in the {option('date_format')} {quoted(wanted)}. "
            "Correct the cell or the format."
        )
    elif zones and not alone[ORDERS[0]].is_valid[0]:
        problem = (
            f"is not a date in one zone, since several are called {zones[0].upper()}. Give the one "
            f"that is meant as {option('timezone')}."
        )
    elif alone[TIME_OF_DAY].is_valid[0] and checks.failed[TIME_OF_DAY] == cell:
        problem = "is a time without a date. Only the bin hour-of-day can take it."
    elif clashes := [checks.failed[name] for name in others if alone[name].is_valid[0]]:
        problem = (
            f"is not written like {quoted(max(clashes).text)} at {max(clashes)}. Write the dates "
            f"in one way, or give {option('date_format')}."
        )
    else:
        problem = f"is not a date. Correct it, or give {option('date_format')}, such as %d/%m/%Y."
    raise InputError(f"{cell}: {quoted(cell.text)} {problem} {LEAVE_OUT}")


def record_notation(
    notation: str, checks: NotationChecks, column: str, context: ReadContext
) -> None:
    """Record which notation was detected, unless the dates can be read in one way only."""
    if notation not in ORDERS or {"day-first", "month-first"} & set(checks.failed):
        guess = Guess(notation, f"{column} was read as {notation}.", "date_format")
        context.guess(f"date_format of {column.rpartition(', column ')[2]}", guess, "note")


def ambiguous_dates(checks: NotationChecks, possible: list[str]) -> InputError:
    disagreement = checks.disagreement(possible)
    assert disagreement is not None
    alternative, cell = disagreement
    question = f"{possible[0]} or {alternative}".replace("-", " ")
    if alternative == "excel":
        question = "a Unix time or a spreadsheet's day number"
    return InputError(
        f"{cell}: is {quoted(cell.text)} {question}? No other date settles it. Give "
        f"{option('date_format')} as {possible[0]}, {alternative} or a pattern such as %d/%m/%Y."
    )


def _from_timestamps(values: pa.Array, zone: str | None) -> ParsedValues:
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    seconds = as_numpy(values.cast(pa.int64()), 0) // TICKS_PER_SECOND[values.type.unit]
    return ParsedValues(
        local_seconds(seconds, values.type.tz and zone), as_numpy(values.is_valid(), False)
    )


def _by_format(
    text: pa.Array, pattern: str, zone: str | None, *, in_2000: bool = False
) -> ParsedValues:
    import pandas as pd  # Arrow's strptime lacks %f and takes February 30

    # A final Z or UTC says what %z would.
    has_offset = "%z" in pattern.lower() or pattern.endswith(("Z", "UTC", "GMT"))
    texts = pc.if_else(pc.is_in(text, pa.array(["now", "today"])), None, text).to_pandas()
    if re.search("%[VWU]", pattern) and not re.search("%[uwaA]", pattern):  # pandas wants a day
        texts, pattern = texts + " 1", f"{pattern} %u"
    if in_2000:
        texts, pattern = "2000 " + texts, f"%Y {pattern}"
    times = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
    return _from_timestamps(pa.array(times), zone if has_offset else None)


def _from_text(
    text: pa.Array, wanted: str | None, zone: str | None, bin: str | None
) -> dict[str, ParsedValues]:
    for offset in (None, "UTC"):  # nearly all dates are ISO 8601, which Arrow reads fastest
        with suppress(pa.ArrowInvalid):
            text[:8].cast(pa.timestamp("us", offset))  # a cast is slow to fail
            times = text.cast(pa.timestamp("us", offset))
            return dict.fromkeys(ORDERS, _from_timestamps(times, zone))
    is_number = pc.match_substring_regex(text, _NUMBER)
    found = {}
    if pc.any(is_number).as_py():
        numbers = pc.if_else(is_number, text, None)
        try:
            found = _from_numbers(numbers.cast(pa.int64()), wanted, zone, bin)
        except pa.ArrowInvalid:
            found = _from_numbers(numbers.cast(pa.float64()), wanted, zone, bin)
    return found | from_patterns(pc.if_else(is_number, None, text), wanted, zone)


def _from_numbers(
    values: pa.Array, wanted: str | None, zone: str | None, bin: str | None
) -> dict[str, ParsedValues]:
    wide = as_numpy(values.cast(pa.float64(), safe=False), np.nan)
    is_valid = np.abs(wide) < 9e18
    wide = np.where(is_valid, wide, 0)
    exact = as_numpy(values, 0) if pa.types.is_integer(values.type) else np.floor(wide)
    whole = np.where(is_valid, exact, 0).astype(np.int64)
    found = {}
    for name, per_second in UNIX_UNITS.items():
        # Each unit has its own magnitudes, those of the years 1973 to 5138.
        least = 0 if per_second == 1 else 1e8 * per_second
        fits = is_valid & (np.abs(wide) >= least) & (np.abs(wide) < 1e11 * per_second)
        if wanted == name or fits.any():
            found[name] = ParsedValues(
                local_seconds(whole // per_second, zone), is_valid if wanted else fits
            )
    if wanted in OTHER_EPOCHS:
        per_second, start = OTHER_EPOCHS[wanted]
        found[wanted] = ParsedValues(local_seconds(whole // per_second + start, zone), is_valid)
    if wanted == "yyyyww":
        starts, is_week = week_starts((whole // 100).clip(1, 9999), whole % 100)
        found[wanted] = ParsedValues(
            starts, is_week & is_valid & (whole // 10**5 > 0) & (whole < 10**6)
        )
    if cycle := bin in BINS and BINS[bin].cycle:  # the labels of such a bin, as they are exported
        hours = np.arange(365 * 24) * 3600
        firsts = hours[np.unique(BINS[str(bin)].period(hours), return_index=True)[1]]
        fits = is_valid & (wide == whole) & (whole >= cycle.start) & (whole < cycle.stop)
        found[_CYCLE] = ParsedValues(firsts[np.where(fits, whole - cycle.start, 0)], fits)
    if "unix" in found:
        found[EARLY] = ParsedValues(found["unix"].values, is_valid & (np.abs(wide) < 1e8))
    fits = is_valid & (wide >= (61 if wanted else 10_000)) & (wide < (3e6 if wanted else 80_000))
    days = np.where(fits, wide - _EXCEL_1970, 0)
    found["excel"] = ParsedValues(np.round(days * DAY).astype(np.int64), fits)
    is_dated = np.zeros(len(whole), bool)
    for name in _DIGITS:
        digits = len(name)
        year, month = (
            np.divmod(whole // 10 ** max(0, digits - 6), 100) if digits > 4 else (whole, 1)
        )
        # With ten digits, the years up to 1899 would be the Unix times of 2001 to 2030.
        first = 1900 if digits in (10, 17) and not wanted else 1000
        is_whole = np.floor(wide) == wide
        fits = is_valid & is_whole & (year >= first) & (year < (10_000 if wanted else 2200))
        if fits.any():
            is_dated |= fits & (digits >= 10) & (year >= 1970) & (month >= 1) & (month <= 12)
            found[name] = _from_digits(np.where(fits, whole, 0), digits, fits)
    found[_DATED] = ParsedValues(np.zeros(len(whole), np.int64), is_dated)
    return found


def _from_digits(numbers: np.ndarray, digits: int, fits: np.ndarray) -> ParsedValues:
    full = numbers * 10 ** max(0, 14 - digits) // 10 ** max(0, digits - 14)
    full += 101_000_000 % 10 ** max(0, 14 - digits)  # January and the 1st, where not written
    month, day, hour, minute, second = (full // 10**at % 100 for at in (8, 6, 4, 2, 0))
    seconds, is_day = midnight(np.where(fits, full // 10**10, 1970), month, day)
    time = hour * 3600 + minute * 60 + second
    return ParsedValues(
        seconds + time, fits & is_day & (time <= DAY) & (minute < 60) & (second < 60)
    )
