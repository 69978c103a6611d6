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
from dask_cpapr.readers.account import Account
from dask_cpapr.readers.options import Options, option
from dask_cpapr.readers.tables.bins import DAY, EARLIEST, LATEST, on_clock
from dask_cpapr.readers.tables.date_spellings import ORDERS, from_spellings, midnight
from dask_cpapr.readers.tables.readings import Evidence, Reading, as_numpy, is_text
from dask_cpapr.readers.text import quoted

_DIGITS = ("yyyy", "yyyymm", "yyyymmdd", "yyyymmddhhmm", "yyyymmddhhmmss")
_PER_SECOND = {"unix": 1, "unix-ms": 10**3, "unix-us": 10**6, "unix-ns": 10**9}
# In order of preference: 20240203 is a Unix time too, but hardly meant as one.
READINGS = (*ORDERS, *_DIGITS, *_PER_SECOND, "excel")
RIVALS = (ORDERS, ("unix", "excel"))

# Not a reading but a suspicion: numbers so small that they are hardly Unix times.
_EARLY = "early"
_EXCEL_1970 = 25_569
_NUMBER = r"^-?\d+(\.\d*)?([eE]\+?\d\d?)?$"


def check_date_options(options: Options) -> None:
    if options.timezone is not None:
        try:
            on_clock(np.zeros(1, np.int64), options.timezone)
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
    for name in [wanted] if wanted else (*READINGS, _EARLY):
        seconds, is_valid = found.get(name, nothing)
        if is_valid.any():
            is_valid = is_valid & (seconds >= EARLIEST) & (seconds <= LATEST)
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
    elif clashes := [evidence.refuted[name] for name in READINGS if alone[name].is_valid[0]]:
        problem = (
            f"is not written like {quoted(max(clashes).text)} at {max(clashes)}. Write the dates "
            f"in one way, or give {option('date_format')}."
        )
    else:
        problem = f"is not a date. Correct it, or give {option('date_format')}, such as %d/%m/%Y."
    raise InputError(f"{cell}: {quoted(cell.text)} {problem}")


def account_for(reading: str, evidence: Evidence, column: str, account: Account) -> None:
    """Say which reading was detected, unless the dates can be read in one way only."""
    if reading == "unix" and _EARLY not in evidence.refuted:
        account.warnings.append(
            f"{column} was read as Unix times, which all fall before 1974. If its numbers are "
            f"something else, leave out the date bin or give {option('date_format')}."
        )
    elif reading not in ORDERS or {"day-first", "month-first"} & set(evidence.refuted):
        account.notes.append(f"{column} was read as {reading}.")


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


def _from_timestamps(values: pa.Array, zone: str | None) -> Reading:
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[values.type.unit]
    seconds = as_numpy(values.cast(pa.int64()), 0) // per_second
    return Reading(on_clock(seconds, values.type.tz and zone), as_numpy(values.is_valid(), False))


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
    return found | from_spellings(pc.if_else(is_number, None, text), wanted, zone)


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
            found[name] = Reading(on_clock(whole // per_second, zone), is_valid if wanted else fits)
    if "unix" in found:
        found[_EARLY] = Reading(found["unix"].values, is_valid & (np.abs(wide) < 1e8))
    fits = is_valid & (wide >= (61 if wanted else 10_000)) & (wide < (3e6 if wanted else 80_000))
    days = np.where(fits, wide - _EXCEL_1970, 0)
    found["excel"] = Reading(np.round(days * DAY).astype(np.int64), fits)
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
            found[name] = Reading(
                seconds + hour * 3600 + minute * 60 + second, fits & is_day & is_time
            )
    return found
