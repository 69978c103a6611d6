"""A column of dates or times, in every interpretation that its text allows.

Each gives seconds since 1970 on the clock by which events are binned: UTC or the zone asked for
where a time has an offset, and the time as written where it has none.
"""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ReadSummary
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.tables.interpretations import (
    LEAVE_OUT,
    Interpretation,
    InterpretationChecks,
    as_numpy,
    is_text,
)
from dask_cpapr.io.tables.zones import on_clock
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import DAY, EARLIEST, LATEST

ORDERS = ("day-first", "month-first", "year-first")

_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_MONTH_NAMES = [*_MONTHS, *(month[:3] for month in _MONTHS)]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_TIME = (
    r"(?:(?:t|[-,:_]? *| at )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"|t(?P<basic>\d\d(?:\d\d){0,2})(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_ORDINAL = r"(?:st|nd|rd|th|\.)?"
_DATES = (
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)\.?",
    r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{4}|\d\d)",
    rf"(?P<d>\d\d?){_ORDINAL}[-/ ]?(?P<name>[a-z]{{3,9}})\.?[-/, ]*(?P<y>\d{{4}}|\d\d)",
    rf"(?P<name>[a-z]{{3,9}})\.?[-/ ]+(?P<d>\d\d?){_ORDINAL}[-/, ]+(?P<y>\d{{4}})",
    r"(?P<y>\d{4})[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<d>\d\d?)",
    r"(?P<y>\d{4})年(?P<m>\d\d?)月(?P<d>\d\d?)日",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
)
_MONTHS_ALONE = (
    r"(?P<y>\d{4})[-/](?P<m>\d\d?)",
    r"(?P<m>\d\d?)/(?P<y>\d{4})",
    r"(?P<name>[a-z]{3,9})\.?[-/, ]+(?P<y>\d{4})",
)
_PATTERNS = [
    *(f"^{_WEEKDAY}{pattern}{_TIME}$" for pattern in _DATES),
    *(f"^{pattern}$" for pattern in _MONTHS_ALONE),
]

_DIGITS = ("yyyy", "yyyymm", "yyyymmdd", "yyyymmddhhmm", "yyyymmddhhmmss")
_PER_SECOND = {"unix": 1, "unix-ms": 10**3, "unix-us": 10**6, "unix-ns": 10**9}
# In order of preference: 20240203 is a Unix time too, but hardly meant as one.
INTERPRETATIONS = (*ORDERS, *_DIGITS, *_PER_SECOND, "excel")
CONFUSABLE = (ORDERS, ("unix", "excel"))

# Not an interpretation but a suspicion: numbers so small that they are hardly Unix times.
_EARLY = "early"
_EXCEL_1970 = 25_569
_NUMBER = r"^-?\d+(\.\d*)?([eE]\+?\d\d?)?$"


def from_patterns(
    text: pa.Array, wanted: str | None, zone: str | None
) -> dict[str, Interpretation]:
    """An interpretation per order. They agree but for dates such as 03/04/2024."""
    found = {
        order: Interpretation(np.zeros(len(text), np.int64), np.zeros(len(text), bool))
        for order in ORDERS
    }
    rows = np.flatnonzero(as_numpy(text.is_valid(), False))
    rest = pc.utf8_lower(pc.utf8_normalize(text.take(rows), "NFKC"))
    for pattern in _PATTERNS:
        matches = pc.extract_regex(rest, pattern)
        is_match = as_numpy(matches.is_valid(), False)
        if is_match.any():
            for order, interpretation in (
                _Fields(matches.filter(is_match)).interpretations(wanted, zone).items()
            ):
                found[order].values[rows[is_match]] = interpretation.values
                found[order].is_valid[rows[is_match]] = interpretation.is_valid
            rows, rest = rows[~is_match], rest.filter(~is_match)
    return found


class _Fields:
    """The groups that one of the patterns found."""

    def __init__(self, matches: pa.StructArray) -> None:
        self._size = len(matches)
        self._groups = dict(zip((f.name for f in matches.type), matches.flatten(), strict=True))

    def interpretations(self, wanted: str | None, zone: str | None) -> dict[str, Interpretation]:
        year, is_short = self._number("y", 0), self._length("y") == 2
        if "a" in self._groups:
            a, b = self._number("a", 0), self._number("b", 0)
            is_told = wanted is not None
            # Nobody writes month.day.year, and few write year/month/day in six digits.
            orders = {
                "day-first": (year, b, a, True),
                "month-first": (year, a, b, is_told | ~self._is("mark", ".")),
                "year-first": (a, b, year, is_short & (is_told | self._is("mark", "-"))),
            }
        else:
            orders = dict.fromkeys(ORDERS, (year, self._month(), self._number("d", 1), True))
        time, is_time, has_offset = self._time()
        interpretations = {}
        for order, (years, months, days, is_usual) in orders.items():
            years = np.where(is_short, years + np.where(years < 69, 2000, 1900), years)
            seconds, is_day = midnight(years, months, days)
            seconds += time
            seconds[has_offset] = on_clock(seconds[has_offset], zone)
            interpretations[order] = Interpretation(seconds, is_day & is_time & is_usual)
        return interpretations

    def _month(self) -> np.ndarray:
        if "name" not in self._groups:
            return self._number("m", 0)
        names = pc.replace_substring_regex(self._groups["name"], "^sept$", "sep")
        at = as_numpy(pc.index_in(names, pa.array(_MONTH_NAMES, names.type)), -1)
        return np.where(at < 0, 0, at % 12 + 1)

    def _time(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Seconds past midnight in UTC or as written, whether valid, and whether in UTC."""
        basic = self._number("basic", 0) * 10 ** (6 - self._length("basic"))
        hour = self._number("hour", 0) + basic // 10_000
        minute = self._number("minute", 0) + basic // 100 % 100
        second = self._number("second", 0) + basic % 100
        has_half = self._length("half") > 0
        is_valid = (hour * 3600 + minute * 60 + second <= DAY) & (minute < 60) & (second <= 60)
        is_valid &= ~has_half | ((hour >= 1) & (hour <= 12))
        hour = np.where(has_half, hour % 12 + 12 * self._is("half", "p"), hour)
        hours, minutes = self._number("hours", 0), self._number("minutes", 0)
        offset = (hours * 3600 + minutes * 60) * np.where(self._is("sign", "-"), -1, 1)
        has_offset = self._length("utc") + self._length("sign") > 0
        has_time = self._length("hour") + self._length("basic") > 0
        is_valid &= (hours < 24) & (minutes < 60) & (has_time | ~has_offset)
        leapless = np.minimum(second, 59)
        return hour * 3600 + minute * 60 + leapless - offset, is_valid, has_offset

    def _length(self, name: str) -> np.ndarray:
        if name not in self._groups:
            return np.zeros(self._size, np.int64)
        return as_numpy(pc.binary_length(self._groups[name]), 0).astype(np.int64)

    def _number(self, name: str, default: int) -> np.ndarray:
        is_there = self._length(name) > 0
        if not is_there.any():
            return np.full(self._size, default)
        return as_numpy(pc.if_else(is_there, self._groups[name], None).cast(pa.int64()), default)

    def _is(self, name: str, text: str) -> np.ndarray:
        if name not in self._groups:
            return np.zeros(self._size, bool)
        return as_numpy(pc.equal(self._groups[name], text), False)


def midnight(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> Interpretation:
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    is_valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return Interpretation(days.astype(np.int64) * DAY, is_valid)


def check_date_options(options: ReadOptions) -> None:
    if options.timezone is not None:
        try:
            on_clock(np.zeros(1, np.int64), options.timezone)
        except pa.ArrowException:
            raise InputError(
                f"There is no time zone {quoted(options.timezone)}. Give {option('timezone')} a "
                "name such as Europe/Paris, or an offset such as +05:30."
            ) from None
    if options.date_format is None or options.date_format in INTERPRETATIONS:
        return
    with suppress(ValueError, re.error):
        if "%" in options.date_format:
            _by_format(pa.array(["0"]), options.date_format, None)
            return
    raise InputError(
        f"{option('date_format')} must be a pattern such as %d/%m/%Y or one of "
        f"{', '.join(INTERPRETATIONS)}, not {quoted(options.date_format)}."
    )


def read_dates(
    values: pa.Array, wanted: str | None, zone: str | None
) -> dict[str, Interpretation] | None:
    """All interpretations of `values`, or the one `wanted`; None if they cannot be dates."""
    kind = values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        found = dict.fromkeys([wanted] if wanted else ORDERS, _from_timestamps(values, zone))
    elif not (is_text(values) or pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return None
    elif wanted and wanted not in INTERPRETATIONS:
        found = {wanted: _by_format(values.cast(pa.string()), wanted, zone)}
    elif is_text(values):
        found = _from_text(values, wanted, zone)
    else:
        found = _from_numbers(values, wanted, zone)
    interpretations = {}
    nothing = Interpretation(np.zeros(len(values), np.int64), np.zeros(len(values), bool))
    for name in [wanted] if wanted else (*INTERPRETATIONS, _EARLY):
        seconds, is_valid = found.get(name, nothing)
        if is_valid.any():
            is_valid = is_valid & (seconds >= EARLIEST) & (seconds <= LATEST)
            seconds = np.where(is_valid, seconds, 0)
        interpretations[name] = Interpretation(seconds, is_valid)
    return interpretations


def choose_interpretation(checks: InterpretationChecks, wanted: str | None) -> list[str]:
    """The interpretations that a file allows: one, unless it is truly ambiguous."""
    possible = checks.possible([wanted] if wanted else INTERPRETATIONS)
    if possible:
        return possible if checks.disagreement(possible) else possible[:1]
    cell = max(checks.failed.values())
    alone = read_dates(pa.array([cell.text]), None, None) or {}
    if wanted:
        problem = f"is not a date in the {option('date_format')} {quoted(wanted)}. Correct either."
    elif clashes := [checks.failed[name] for name in INTERPRETATIONS if alone[name].is_valid[0]]:
        problem = (
            f"is not written like {quoted(max(clashes).text)} at {max(clashes)}. Write the dates "
            f"in one way, or give {option('date_format')}."
        )
    else:
        problem = f"is not a date. Correct it, or give {option('date_format')}, such as %d/%m/%Y."
    raise InputError(f"{cell}: {quoted(cell.text)} {problem} {LEAVE_OUT}")


def add_notes(
    interpretation: str, checks: InterpretationChecks, column: str, summary: ReadSummary
) -> None:
    """Say which interpretation was detected, unless the dates can be read in one way only."""
    if interpretation == "unix" and _EARLY not in checks.failed:
        summary.warnings.append(
            f"{column} was read as Unix times, which all fall before 1974. If its numbers are "
            f"something else, leave out the date bin or give {option('date_format')}."
        )
    elif interpretation not in ORDERS or {"day-first", "month-first"} & set(checks.failed):
        summary.notes.append(f"{column} was read as {interpretation}.")


def ambiguous_dates(checks: InterpretationChecks, possible: list[str]) -> InputError:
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


def _from_timestamps(values: pa.Array, zone: str | None) -> Interpretation:
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[values.type.unit]
    seconds = as_numpy(values.cast(pa.int64()), 0) // per_second
    return Interpretation(
        on_clock(seconds, values.type.tz and zone), as_numpy(values.is_valid(), False)
    )


def _by_format(text: pa.Array, pattern: str, zone: str | None) -> Interpretation:
    import pandas as pd  # Arrow's strptime lacks %f and takes February 30

    times = pd.to_datetime(text.to_pandas(), format=pattern, errors="coerce", utc=True)
    has_offset = "%z" in pattern.lower()
    return _from_timestamps(pa.array(times), zone if has_offset else None)


def _from_text(text: pa.Array, wanted: str | None, zone: str | None) -> dict[str, Interpretation]:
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
) -> dict[str, Interpretation]:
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
            found[name] = Interpretation(
                on_clock(whole // per_second, zone), is_valid if wanted else fits
            )
    if "unix" in found:
        found[_EARLY] = Interpretation(found["unix"].values, is_valid & (np.abs(wide) < 1e8))
    fits = is_valid & (wide >= (61 if wanted else 10_000)) & (wide < (3e6 if wanted else 80_000))
    days = np.where(fits, wide - _EXCEL_1970, 0)
    found["excel"] = Interpretation(np.round(days * DAY).astype(np.int64), fits)
    for name in _DIGITS:
        digits = len(name)
        year = whole // 10 ** (digits - 4)
        fits = is_valid & (whole == wide) & (year >= 1000) & (year < (10_000 if wanted else 2200))
        if fits.any():
            full = np.where(fits, whole, 0) * 10 ** (14 - digits)
            full += 101_000_000 % 10 ** (14 - digits)  # January and the 1st, where not written
            month, day, hour, minute, second = (full // 10**at % 100 for at in (8, 6, 4, 2, 0))
            seconds, is_day = midnight(np.where(fits, year, 1970), month, day)
            is_time = (hour < 24) & (minute < 60) & (second < 60)
            found[name] = Interpretation(
                seconds + hour * 3600 + minute * 60 + second, fits & is_day & is_time
            )
    return found
