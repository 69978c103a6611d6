"""Dates and times that are written with words or punctuation, such as 3 Feb 2024 14:05."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.io.tables.notations import ParsedValues, as_numpy
from dask_cpapr.io.tables.zones import local_seconds, offsets_called
from dask_cpapr.utils.bins import DAY

ORDERS = ("day-first", "month-first", "year-first")
#: Marks dates such as 24/03/09, read with the year first although that is unusual with slashes.
YEAR_FIRST = "unusual-year-first"
#: Marks months, quarters and weeks.
WITHOUT_DAY = "without-day"

_MONTHS = [
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
]
_MONTH_NAMES = [*_MONTHS, *(month[:3] for month in _MONTHS)]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_TIME = (
    r"(?:(?:t|[-,:_]? *| at | @ )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"|t(?P<basic>\d\d(?:\d\d){0,2})(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?"
)
_ORDINAL = r"(?:st|nd|rd|th|\.)?"
_DATES = (
    r"(?P<y>\d{4})[-/. ](?P<m>\d\d?)[-/. ](?P<d>\d\d?)\.?",
    r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{4}|\d\d)",
    rf"(?P<d>\d\d?){_ORDINAL}[-/ ]?(?P<name>[a-z]{{3,9}})\.?[-/, ]*(?P<y>\d{{4}}|\d\d)",
    rf"(?P<name>[a-z]{{3,9}})\.?[-/ ]+(?P<d>\d\d?){_ORDINAL}[-/, ]+(?P<y>\d{{4}})",
    r"(?P<y>\d{4})[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<d>\d\d?)",
    r"(?P<y>\d{4})年(?P<m>\d\d?)月(?P<d>\d\d?)日",
    r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
)
_PERIODS = (
    r"(?P<y>\d{4})[-/](?P<m>\d\d?)",
    r"(?P<m>\d\d?)/(?P<y>\d{4})",
    r"(?P<name>[a-z]{3,9})\.?[-/, ]+(?P<y>\d{4})",
    r"(?P<y>\d{4})[- ]?w(?P<week>\d\d?)(?:-?(?P<d>[1-7]))?",
    r"(?P<y>\d{4})[- ]?q(?P<quarter>[1-4])",
    r"q(?P<quarter>[1-4])[-/ ]?(?P<y>\d{4})",
)
_PATTERNS = [
    *(f"^{_WEEKDAY}{pattern}{_TIME}$" for pattern in _DATES),
    *(f"^{pattern}$" for pattern in _PERIODS),
]

_MAIL_ZONES = {"edt": 4, "est|cdt": 5, "cst|mdt": 6, "mst|pdt": 7, "pst": 8}  # RFC 5322's
# For text that matches no pattern as it stands.
_REWRITES = [
    (r"^\[(.*)\]$", r"\1"),  # web servers
    (r" *\([^()]*\)$", ""),  # mail, with the zone's name after its offset
    # ctime, date and git, with the year after the time
    (
        r"^((?:[a-z]{3} +)?[a-z]{3} +\d\d?) +(\d\d?:[\d:.]+(?: \S+)?) +(\d{4})( \S+)?$",
        r"\1 \3 \2\4",
    ),
    *(
        (rf"( [a-z]{{3}} \d+ \S+) (?:{names})$", rf"\1 -0{hours}00")
        for names, hours in _MAIL_ZONES.items()
    ),
    (r" ut$", " z"),
    # Joined columns: a date with an hour, an hour and a minute, or a time without colons.
    (r"^(\d{4} \d\d? \d\d? \d\d?) (\d\d?)$", r"\1:0\2"),
    (r"^(\d{4} \d\d? \d\d?|\S{6,10}) (\d\d?)$", r"\1 \2:00"),
    (r"^(\d{4} \d\d? \d\d?|\S{6,10}) (\d\d?)(\d\d)(?:(\d\d))?$", r"\1 \2:\3:0\4"),
    (r":0(\d\d)\b", r":\1"),
    (r":0$", ":00"),
]
_ZONE_NAME = r"\d(?: ?[ap]m)? (?P<name>[a-z]{3,5})(?: \d{4})?$"
# These put a date without a year in 2000.
_WITH_YEAR = [
    (
        rf"^({_WEEKDAY}(?:[a-z]{{3,9}}\.? +\d\d?|\d\d?\.? [a-z]{{3,9}}))(?:,? +(\d\d?:.*))?$",
        r"\1 2000 \2",
    ),
    (r"^(\d\d?)([-/.])(\d\d?)\.?(?:[ t](\d\d?:.*))?$", r"\1\2\3\2 2000 \4"),
    (r" +", " "),
    (r" $", ""),
]

_TIME_ALONE = (
    r"^(?:(?P<d>\d+) days?,? )?(?P<hour>\d{1,3}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?$"
)


def from_patterns(text: pa.Array, wanted: str | None, zone: str | None) -> dict[str, ParsedValues]:
    """A notation per order. They agree but for dates such as 03/04/2024."""
    found = {
        order: ParsedValues(np.zeros(len(text), np.int64), np.zeros(len(text), bool))
        for order in (*ORDERS, YEAR_FIRST, WITHOUT_DAY)
    }
    rows = np.flatnonzero(as_numpy(text.is_valid(), False))
    rest = pc.utf8_lower(pc.utf8_normalize(text.take(rows), "NFKC"))
    for number, pattern in enumerate(2 * _PATTERNS):
        if not len(rows):
            break
        if number == len(_PATTERNS):
            for name in zone_names(rest):
                if len(offsets := offsets_called(name, zone)) == 1:
                    rest = pc.replace_substring_regex(rest, rf" {name}\b", f" {min(offsets)}")
            for old, new in _REWRITES:
                rest = pc.replace_substring_regex(rest, old, new)
        matches = pc.extract_regex(rest, pattern)
        is_match = as_numpy(matches.is_valid(), False)
        if is_match.any():
            for order, notation in (
                _Fields(matches.filter(is_match)).notations(wanted, zone).items()
            ):
                found[order].values[rows[is_match]] = notation.values
                found[order].is_valid[rows[is_match]] = notation.is_valid
            rows, rest = rows[~is_match], rest.filter(~is_match)
    return found


def zone_names(text: pa.Array) -> list[str]:
    names = pc.struct_field(pc.extract_regex(pc.utf8_lower(text), _ZONE_NAME), 0).drop_null()
    return [name for name in names.unique()[:50].to_pylist() if name not in ("utc", "gmt")]


def without_years(text: pa.Array, wanted: str | None, zone: str | None) -> ParsedValues:
    """Dates such as Dec 30 22:10:01, in the year 2000. With numbers, the month is usually first."""
    dated = lower = pc.utf8_lower(text)
    for old, new in _WITH_YEAR[:2]:
        dated = pc.replace_substring_regex(dated, old, new)
    dated = pc.if_else(pc.equal(dated, lower), None, dated)
    for old, new in _WITH_YEAR[2:]:
        dated = pc.replace_substring_regex(dated, old, new)
    found = from_patterns(dated, None, zone)
    month_first, day_first = found["month-first"], found["day-first"]
    has_points = as_numpy(pc.match_substring_regex(lower, r"^\d+\."), False).any()
    return day_first if wanted == "day-first" or has_points else month_first


def week_starts(year: np.ndarray, week: np.ndarray) -> ParsedValues:
    """The Mondays of ISO weeks. Week 1 holds 4 January, and a week has its Thursday's year."""
    fourth = midnight(year, np.ones_like(year), np.full_like(year, 4)).values // DAY
    days = fourth - (fourth + 3) % 7 + 7 * (week - 1)
    is_valid = (days + 3).astype("M8[D]").astype("M8[Y]").astype(np.int64) + 1970 == year
    return ParsedValues(days * DAY, is_valid & (week >= 1))


class _Fields:
    """The groups that one of the patterns found."""

    def __init__(self, matches: pa.StructArray) -> None:
        self._size = len(matches)
        self._groups = dict(zip((f.name for f in matches.type), matches.flatten(), strict=True))

    def notations(self, wanted: str | None, zone: str | None) -> dict[str, ParsedValues]:
        year, is_short = self._number("y", 0), self._length("y") == 2
        if "a" in self._groups:
            a, b = self._number("a", 0), self._number("b", 0)
            is_told = wanted is not None
            # Nobody writes month.day.year, and few write year/month/day in six digits.
            orders = {
                "day-first": (year, b, a, True),
                "month-first": (year, a, b, is_told | ~self._is("mark", ".")),
                "year-first": (a, b, year, is_short & (is_told | self._is("mark", "-"))),
                YEAR_FIRST: (a, b, year, is_short),
            }
        else:
            orders = dict.fromkeys(ORDERS, (year, self._month(), self._number("d", 1), True))
            orders[WITHOUT_DAY] = (
                year,
                self._month(),
                self._number("d", 1),
                self._length("d") == 0,
            )
        time, is_time, has_offset = self._time()
        notations = {}
        for order, (years, months, days, is_usual) in orders.items():
            years = np.where(is_short, years + np.where(years < 69, 2000, 1900), years)
            seconds, is_day = midnight(years, months, days)
            if "week" in self._groups:
                seconds, is_day = week_starts(years, self._number("week", 0))
                seconds += DAY * (days - 1)
            seconds += time
            seconds[has_offset] = local_seconds(seconds[has_offset], zone)
            notations[order] = ParsedValues(seconds, is_day & is_time & is_usual)
        return notations

    def time_of_day(self) -> ParsedValues:
        """Timetables count on past 24:00 for trips that run into the next day."""
        time, is_valid, _ = self._time(latest=7 * DAY)
        return ParsedValues(time + DAY * self._number("d", 0), is_valid)

    def _month(self) -> np.ndarray:
        if "name" not in self._groups:
            return self._number("m", 0) + (3 * self._number("quarter", 0) - 2).clip(min=0)
        names = pc.replace_substring_regex(self._groups["name"], "^sept$", "sep")
        at = as_numpy(pc.index_in(names, pa.array(_MONTH_NAMES, names.type)), -1)
        return np.where(at < 0, 0, at % 12 + 1)

    def _time(self, latest: int = DAY) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Seconds past midnight in UTC or as written, whether valid, and whether in UTC."""
        basic = self._number("basic", 0) * 10 ** (6 - self._length("basic"))
        hour = self._number("hour", 0) + basic // 10_000
        minute = self._number("minute", 0) + basic // 100 % 100
        second = self._number("second", 0) + basic % 100
        has_half = self._length("half") > 0
        is_valid = (hour * 3600 + minute * 60 + second <= latest) & (minute < 60) & (second <= 60)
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


def midnight(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> ParsedValues:
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    is_valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return ParsedValues(days.astype(np.int64) * DAY, is_valid)


def times_of_day(text: pa.Array) -> ParsedValues:
    found = ParsedValues(np.zeros(len(text), np.int64), np.zeros(len(text), bool))
    matches = pc.extract_regex(pc.utf8_lower(pc.utf8_normalize(text, "NFKC")), _TIME_ALONE)
    is_match = as_numpy(matches.is_valid(), False)
    found.values[is_match], found.is_valid[is_match] = _Fields(
        matches.filter(is_match)
    ).time_of_day()
    return found
