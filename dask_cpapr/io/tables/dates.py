"""A column of dates or times, in every notation that its text allows.

Each gives seconds since 1970 on the clock by which events are binned: UTC or the zone asked for
where a time has an offset, and the time as written where it has none.
"""

import re
import sys
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ReadSummary
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.tables.date_patterns import ORDERS, from_patterns, midnight, times_of_day
from dask_cpapr.io.tables.notations import (
    LEAVE_OUT,
    ParsedValues,
    NotationChecks,
    as_numpy,
    is_text,
)
from dask_cpapr.io.tables.zones import TICKS_PER_SECOND, local_seconds, time_zone
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import DAY, EARLIEST, LATEST

_DIGITS = (
    *("yyyy", "yyyymm", "yyyymmdd", "yyyymmddhh", "yyyymmddhhmm", "yyyymmddhhmmss"),
    "yyyymmddhhmmssfff",
)
TIME_OF_DAY = "time-of-day"
_PER_SECOND = {"unix": 1, "unix-ms": 10**3, "unix-us": 10**6, "unix-ns": 10**9}
# In order of preference: 20240203 is a valid Unix time too, but is rarely meant as one.
DATE_FORMATS = (*ORDERS, *_DIGITS, *_PER_SECOND, "excel", TIME_OF_DAY)
CONFUSABLE = (ORDERS, ("unix", "excel"))

# A mark, not a notation: numbers that are too small to be likely Unix times.
_EARLY = "early"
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


def read_dates(
    values: pa.Array, wanted: str | None, zone: str | None, *, needs_day: bool = True
) -> dict[str, ParsedValues] | None:
    """All notations of `values`, or the one `wanted`; None if they cannot be dates."""
    if pa.types.is_time(values.type) and not needs_day:
        values = values.cast(pa.string())
    kind = values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        found = dict.fromkeys([wanted] if wanted else ORDERS, _from_timestamps(values, zone))
    elif not (is_text(values) or pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return None
    elif wanted and wanted not in DATE_FORMATS:
        found = {wanted: _by_format(values.cast(pa.string()), wanted, zone)}
    elif is_text(values):
        found = _from_text(values, wanted, zone)
        if not needs_day and not found[ORDERS[0]].is_valid.all():
            found[TIME_OF_DAY] = times_of_day(values)
    else:
        found = _from_numbers(values, wanted, zone)
    notations = {}
    nothing = ParsedValues(np.zeros(len(values), np.int64), np.zeros(len(values), bool))
    for name in [wanted] if wanted else (*DATE_FORMATS, _EARLY, _DATED):
        seconds, is_valid = found.get(name, nothing)
        if is_valid.any():
            is_valid = is_valid & (seconds >= EARLIEST) & (seconds <= LATEST)
            seconds = np.where(is_valid, seconds, 0)
        notations[name] = ParsedValues(seconds, is_valid)
    return notations


def rule_out_unix_times(checks: NotationChecks) -> None:
    """Keep one bad date in a column such as 2024010113 from making it be read as Unix times."""
    failed = [name for name in _DIGITS[3:] if name in checks.failed]
    if _DATED not in checks.failed and failed:
        for name in _PER_SECOND:
            checks.failed[name] = min(checks.failed[digits] for digits in failed)
            checks.failures[name] = sys.maxsize


def choose_notation(checks: NotationChecks, wanted: str | None) -> list[str]:
    """The notations that a file allows: one, unless it is truly ambiguous."""
    possible = checks.possible([wanted] if wanted else DATE_FORMATS)
    if possible:
        return possible if checks.disagreement(possible) else possible[:1]
    cell = max(checks.failed.values())
    alone = read_dates(pa.array([cell.text]), None, None, needs_day=False) or {}
    unlikely = _PER_SECOND if _DATED not in checks.failed else ()
    others = [name for name in DATE_FORMATS if name not in unlikely]
    if wanted:
        problem = (
            f"is not a date in the {option('date_format')} {quoted(wanted)}. "
            "Correct the cell or the format."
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


def add_notes(
    notation: str, checks: NotationChecks, column: str, summary: ReadSummary
) -> None:
    """Say which notation was detected, unless the dates can be read in one way only."""
    if notation == "unix" and _EARLY not in checks.failed:
        summary.warnings.append(
            f"{column} was read as Unix times, which all fall before 1974. If its numbers are "
            f"something else, leave out the date bin or give {option('date_format')}."
        )
    elif notation not in ORDERS or {"day-first", "month-first"} & set(checks.failed):
        summary.notes.append(f"{column} was read as {notation}.")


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


def _by_format(text: pa.Array, pattern: str, zone: str | None) -> ParsedValues:
    import pandas as pd  # Arrow's strptime lacks %f and takes February 30

    times = pd.to_datetime(text.to_pandas(), format=pattern, errors="coerce", utc=True)
    has_offset = "%z" in pattern.lower()
    return _from_timestamps(pa.array(times), zone if has_offset else None)


def _from_text(text: pa.Array, wanted: str | None, zone: str | None) -> dict[str, ParsedValues]:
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
            found = _from_numbers(numbers.cast(pa.int64()), wanted, zone)
        except pa.ArrowInvalid:
            found = _from_numbers(numbers.cast(pa.float64()), wanted, zone)
    return found | from_patterns(pc.if_else(is_number, None, text), wanted, zone)


def _from_numbers(
    values: pa.Array, wanted: str | None, zone: str | None
) -> dict[str, ParsedValues]:
    wide = as_numpy(values.cast(pa.float64(), safe=False), np.nan)
    is_valid = np.abs(wide) < 9e18
    wide = np.where(is_valid, wide, 0)
    exact = as_numpy(values, 0) if pa.types.is_integer(values.type) else np.floor(wide)
    whole = np.where(is_valid, exact, 0).astype(np.int64)
    found = {}
    for name, per_second in _PER_SECOND.items():
        # Each unit has its own magnitudes, those of the years 1973 to 5138.
        least = 0 if per_second == 1 else 1e8 * per_second
        fits = is_valid & (np.abs(wide) >= least) & (np.abs(wide) < 1e11 * per_second)
        if wanted == name or fits.any():
            found[name] = ParsedValues(
                local_seconds(whole // per_second, zone), is_valid if wanted else fits
            )
    if "unix" in found:
        found[_EARLY] = ParsedValues(found["unix"].values, is_valid & (np.abs(wide) < 1e8))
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
