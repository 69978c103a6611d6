"""A column of dates or times, in every reading that its spelling allows.

A reading gives seconds since 1970 on the clock by which events are binned: UTC or the zone
asked for where a time has an offset, and the time as written where it has none.
"""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.readers.options import Options, option
from dask_cpapr.readers.tables.bins import DAY
from dask_cpapr.readers.tables.readings import Evidence, Reading, as_numpy, is_text
from dask_cpapr.readers.text import quoted

ORDERS = ("day-first", "month-first", "year-first")
_DIGITS = {"yyyy": 4, "yyyymm": 6, "yyyymmdd": 8, "yyyymmddhhmmss": 14}
_PER_SECOND = {"unix": 1, "unix-ms": 10**3, "unix-us": 10**6, "unix-ns": 10**9}
# In order of preference: 20240203 is a Unix time too, but hardly meant as one.
READINGS = (*ORDERS, *_DIGITS, *_PER_SECOND, "excel")
RIVALS = (ORDERS, ("unix", "excel"))

_EARLIEST, _LATEST = -62_135_596_800, 253_402_300_799  # the years 1 to 9999
_EXCEL_1970 = 25_569
_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_MONTH_NAMES = [*_MONTHS, *(month[:3] for month in _MONTHS)]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_TIME = (
    r"(?:(?:t|[,:_]? *| at )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"|t(?P<basic>\d\d(?:\d\d){0,2})(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_ORDINAL = r"(?:st|nd|rd|th|\.)?"
_SPELLINGS = (
    r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)\.?",
    r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{4}|\d\d)",
    rf"(?P<d>\d\d?){_ORDINAL}[-/ ]?(?P<name>[a-z]{{3,9}})\.?[-/, ]*(?P<y>\d{{4}}|\d\d)",
    rf"(?P<name>[a-z]{{3,9}})\.?[-/ ]+(?P<d>\d\d?){_ORDINAL}[-/, ]+(?P<y>\d{{4}})",
    r"(?P<y>\d{4})[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<d>\d\d?)",
    r"(?P<y>\d{4})年(?P<m>\d\d?)月(?P<d>\d\d?)日",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
)
_MONTH_SPELLINGS = (
    r"(?P<y>\d{4})[-/](?P<m>\d\d?)",
    r"(?P<m>\d\d?)/(?P<y>\d{4})",
    r"(?P<name>[a-z]{3,9})\.?[-/, ]+(?P<y>\d{4})",
)
_PATTERNS = [
    *(f"^{_WEEKDAY}{spelling}{_TIME}$" for spelling in _SPELLINGS),
    *(f"^{spelling}$" for spelling in _MONTH_SPELLINGS),
]
_NUMBER = r"^-?\d+(\.\d*)?([eE]\+?\d\d?)?$"


def check_date_options(options: Options) -> None:
    if options.timezone is not None:
        try:
            _on_clock(np.zeros(1, np.int64), options.timezone)
        except pa.ArrowException:
            raise InputError(
                f"There is no time zone {quoted(options.timezone)}. Give {option('timezone')} a "
                "name such as Europe/Paris, or an offset such as +05:30."
            ) from None
    if options.date_format is None or options.date_format in READINGS:
        return
    with suppress(ValueError, re.error):
        if "%" in options.date_format:
            _by_format(pa.array(["0"]), options.date_format, None)
            return
    raise InputError(
        f"{option('date_format')} must be a pattern such as %d/%m/%Y or one of "
        f"{', '.join(READINGS)}, not {quoted(options.date_format)}."
    )


def read_dates(values: pa.Array, wanted: str | None, zone: str | None) -> dict[str, Reading] | None:
    """The readings of `values`, or only the one `wanted`; None if their type is not for dates."""
    kind = values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        found = dict.fromkeys([wanted] if wanted else ORDERS, _from_timestamps(values, zone))
    elif not (is_text(values) or pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return None
    elif wanted and wanted not in READINGS:
        found = {wanted: _by_format(values.cast(pa.string()), wanted, zone)}
    elif is_text(values):
        found = _from_text(values, wanted, zone)
    else:
        found = _from_numbers(values, wanted, zone)
    readings = {}
    nothing = Reading(np.zeros(len(values), np.int64), np.zeros(len(values), bool))
    for name in [wanted] if wanted else READINGS:
        seconds, is_valid = found.get(name, nothing)
        if is_valid.any():
            is_valid = is_valid & (seconds >= _EARLIEST) & (seconds <= _LATEST)
            seconds = np.where(is_valid, seconds, 0)
        readings[name] = Reading(seconds, is_valid)
    return readings


def choose_reading(evidence: Evidence, wanted: str | None) -> list[str]:
    """The readings that a file allows: one, unless it is truly ambiguous."""
    survivors = evidence.survivors([wanted] if wanted else READINGS)
    if survivors:
        return survivors if evidence.dispute(survivors) else survivors[:1]
    cell = max(evidence.refuted.values())
    alone = read_dates(pa.array([cell.text]), None, None) or {}
    if wanted:
        problem = f"is not a date in the {option('date_format')} {quoted(wanted)}. Correct either."
    elif clashes := [evidence.refuted[name] for name in alone if alone[name].is_valid[0]]:
        problem = (
            f"is not written like {quoted(max(clashes).text)} at {max(clashes)}. Write the dates "
            f"in one way, or give {option('date_format')}."
        )
    else:
        problem = f"is not a date. Correct it, or give {option('date_format')}, such as %d/%m/%Y."
    raise InputError(f"{cell}: {quoted(cell.text)} {problem}")


def ambiguous_reading(evidence: Evidence, survivors: list[str]) -> InputError:
    dispute = evidence.dispute(survivors)
    assert dispute is not None
    rival, cell = dispute
    question = f"{survivors[0]} or {rival}".replace("-", " ")
    if rival == "excel":
        question = "a Unix time or a spreadsheet's day number"
    return InputError(
        f"{cell}: is {quoted(cell.text)} {question}? No other date settles it. Give "
        f"{option('date_format')} as {survivors[0]}, {rival} or a pattern such as %d/%m/%Y."
    )


def _on_clock(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    if zone is None:
        return seconds
    instants = pa.array(seconds.clip(_EARLIEST - DAY, _LATEST + DAY), pa.timestamp("s", zone))
    return as_numpy(pc.local_timestamp(instants).cast(pa.int64()), 0)


def _from_timestamps(values: pa.Array, zone: str | None) -> Reading:
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[values.type.unit]
    seconds = as_numpy(values.cast(pa.int64()), 0) // per_second
    return Reading(_on_clock(seconds, values.type.tz and zone), as_numpy(values.is_valid(), False))


def _by_format(text: pa.Array, pattern: str, zone: str | None) -> Reading:
    import pandas as pd  # Arrow's strptime lacks %f and takes February 30

    times = pd.to_datetime(text.to_pandas(), format=pattern, errors="coerce", utc=True)
    has_offset = "%z" in pattern.lower()
    return _from_timestamps(pa.array(times), zone if has_offset else None)


def _from_text(text: pa.Array, wanted: str | None, zone: str | None) -> dict[str, Reading]:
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
    return found | _from_spellings(pc.if_else(is_number, None, text), wanted, zone)


def _from_numbers(values: pa.Array, wanted: str | None, zone: str | None) -> dict[str, Reading]:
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
            found[name] = Reading(
                _on_clock(whole // per_second, zone), is_valid if wanted else fits
            )
    fits = is_valid & (wide >= (61 if wanted else 10_000)) & (wide < (3e6 if wanted else 80_000))
    days = np.where(fits, wide - _EXCEL_1970, 0)
    found["excel"] = Reading(np.round(days * DAY).astype(np.int64), fits)
    for name, digits in _DIGITS.items():
        year = whole // 10 ** (digits - 4)
        fits = is_valid & (whole == wide) & (year >= 1000) & (year < (10_000 if wanted else 2200))
        if fits.any():
            full = np.where(fits, whole, 0) * 10 ** (14 - digits)
            full += 101_000_000 % 10 ** (14 - digits)  # January and the 1st, where not written
            month, day, hour, minute, second = (full // 10**at % 100 for at in (8, 6, 4, 2, 0))
            seconds, is_day = _midnight(np.where(fits, year, 1970), month, day)
            is_time = (hour < 24) & (minute < 60) & (second < 60)
            found[name] = Reading(
                seconds + hour * 3600 + minute * 60 + second, fits & is_day & is_time
            )
    return found


def _from_spellings(text: pa.Array, wanted: str | None, zone: str | None) -> dict[str, Reading]:
    found = {
        order: Reading(np.zeros(len(text), np.int64), np.zeros(len(text), bool)) for order in ORDERS
    }
    rows = np.flatnonzero(as_numpy(text.is_valid(), False))
    rest = pc.utf8_lower(pc.utf8_normalize(text.take(rows), "NFKC"))
    for pattern in _PATTERNS:
        matches = pc.extract_regex(rest, pattern)
        is_match = as_numpy(matches.is_valid(), False)
        if is_match.any():
            for order, reading in _Fields(matches.filter(is_match)).readings(wanted, zone).items():
                found[order].values[rows[is_match]] = reading.values
                found[order].is_valid[rows[is_match]] = reading.is_valid
            rows, rest = rows[~is_match], rest.filter(~is_match)
    return found


class _Fields:
    """The groups that one of the patterns found."""

    def __init__(self, matches: pa.StructArray) -> None:
        self._size = len(matches)
        self._groups = dict(zip((f.name for f in matches.type), matches.flatten(), strict=True))

    def readings(self, wanted: str | None, zone: str | None) -> dict[str, Reading]:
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
        readings = {}
        for order, (years, months, days, is_usual) in orders.items():
            years = np.where(is_short, years + np.where(years < 69, 2000, 1900), years)
            seconds, is_day = _midnight(years, months, days)
            seconds += time
            seconds[has_offset] = _on_clock(seconds[has_offset], zone)
            readings[order] = Reading(seconds, is_day & is_time & is_usual)
        return readings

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


def _midnight(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> Reading:
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    is_valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return Reading(days.astype(np.int64) * DAY, is_valid)
