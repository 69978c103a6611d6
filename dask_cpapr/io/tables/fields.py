"""The dates and numbers of one block, kept in each notation until the driver has chosen one."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_cpapr.io import overlaps
from dask_cpapr.io.options import ReadOptions
from dask_cpapr.io.period_times import PeriodTimes
from dask_cpapr.io.tables import counts, dates, years
from dask_cpapr.io.tables.columns import COUNT, Field, Selection
from dask_cpapr.io.tables.notations import NotationChecks, ParsedValues, TimesSeen, check_notations
from dask_cpapr.io.tables.years import YearlessSpan
from dask_cpapr.utils.bins import DAY


class DatedRows(NamedTuple):
    checksums: np.ndarray
    times: PeriodTimes | None  # in `years.unwrapped` seconds, if the dates have no year


class ParsedFields:
    """A block's dates and numbers, in each notation that the block allows."""

    def __init__(self, arrays: dict[str, pa.Array], options: ReadOptions) -> None:
        self._arrays, self._options = arrays, options
        self._values: dict[tuple[str, str], ParsedValues] = {}
        self.columns: dict[tuple[str, str], str] = {}
        self.checks: dict[str, NotationChecks] = {}
        self.yearless: dict[str, YearlessSpan] = {}

    def add(
        self,
        field: Field,
        notations: dict[str, ParsedValues],
        values: pa.Array,
        codes: np.ndarray,
        place: str,
        numbers: np.ndarray,
    ) -> None:
        # Notations differ only if their periods do.
        made = {
            id(own): own._replace(values=field.periods(own.values))
            if own.is_valid.any() or not field.is_date
            else own
            for own in notations.values()
        }
        periods = {name: made[id(own)] for name, own in notations.items()}
        alternatives = dates.CONFUSABLE if field.is_date else [counts.MARKS]
        is_tolerant = self._options.on_bad_rows == "warn"
        checks = self.checks[field.name] = check_notations(
            periods, alternatives, values, codes, place, numbers, counts_failures=is_tolerant
        )
        possible = list(notations) if is_tolerant else checks.possible(list(notations))
        seen: dict[int, TimesSeen] = {}
        for name in possible:
            own, (raw, is_valid) = periods[name], notations[name]
            if field.is_date and is_valid.any():
                seen[id(own)] = checks.seen[name] = seen.get(id(own)) or TimesSeen.of(raw[is_valid])
            self._values[field.name, name] = notations[name]
            needs_years = name == dates.NO_YEAR and self._options.year is not None
            same = name if needs_years else next(n for n in possible if _are_equal(periods[n], own))
            self.columns[field.name, name] = f"{field.name} {same}"
            if same != name:
                continue
            rows = own.values[codes] if is_valid.any() else field.periods(raw[codes])
            if needs_years:
                rows, span = years.unwrapped(raw[codes], is_valid[codes])
                self.yearless |= {field.name: span} if span else {}
            is_bad = ~is_valid[codes] if name in checks.failed else None
            self._arrays[f"{field.name} {name}"] = pa.array(rows, mask=is_bad)

    def dated_rows(
        self, selection: Selection, codes: dict[int, np.ndarray], hashes: np.ndarray
    ) -> dict[str, DatedRows]:
        """For each notation of the first mode of dates, a summary of the rows that will be kept."""
        if (dated := selection.dated) is None:
            return {}

        def rows_of(field: Field, name: str) -> np.ndarray:
            names = [own for key, own in self._values if key == field.name] or [name]
            found = self._values.get((field.name, name)) or self._values.get((field.name, names[0]))
            return found.values[codes[field.column]] if found else np.zeros(len(hashes))

        if COUNT in selection.fields:
            hashes = overlaps.mixed(hashes, rows_of(selection.fields[COUNT], ".").view(np.uint64))
        is_fine = any(mode.bin in ("hour", "minute") for mode in selection.modes)
        made: dict[int, DatedRows] = {}
        found, bin = {}, str(dated.bin)
        for name in self.checks[dated.name].seen.keys() - {dates.NO_YEAR, dates.TIME_OF_DAY}:
            parsed, rows = self._values[dated.name, name], codes[dated.column]
            if id(parsed) not in made:
                is_kept = parsed.is_valid[rows]
                for field in (own for own in selection.fields.values() if own.between):
                    is_kept &= field.periods(rows_of(field, name))
                step, seconds, rows = 3600 if is_fine else DAY, parsed.values, rows[is_kept]
                made[id(parsed)] = DatedRows(
                    overlaps.checksums_of(seconds, rows, hashes[is_kept], step),
                    PeriodTimes.of(seconds, np.bincount(rows, minlength=len(seconds)), bin),
                )
            found[name] = made[id(parsed)]
        if dated.name in self.yearless and bin != "week":  # whose days depend on the year
            seconds, is_valid = (
                own[codes[dated.column]] for own in self._values[dated.name, dates.NO_YEAR]
            )
            times = PeriodTimes.of(years.unwrapped(seconds, is_valid)[0], is_valid, bin)
            found[dates.NO_YEAR] = DatedRows(overlaps.NO_CHECKSUMS, times)
        return found


def _are_equal(one: ParsedValues, other: ParsedValues) -> bool:
    return one is other or all(map(np.array_equal, one, other))


def label_hashes(labels: pa.Array) -> np.ndarray:
    """Of a few bytes of each, which is enough for the checksums of many rows."""
    _, offsets, data = labels.buffers()
    ends = np.frombuffer(offsets, np.int64)[labels.offset :][: len(labels) + 1]
    text = np.frombuffer(data or b"", np.uint8) if ends[-1] else np.zeros(1, np.uint8)
    hashes, sizes = np.diff(ends).view(np.uint64), np.diff(ends)
    for places in (*(ends[1:] - n for n in range(1, 7)), ends[:-1], ends[:-1] + sizes // 2):
        is_inside = (places >= ends[:-1]) & (sizes > 0)
        hashes = hashes * np.uint64(257) + text.take(places, mode="clip") * is_inside
    return hashes
