"""Deciding what a column's dates or numbers mean, from the whole file.

A task cannot know whether 03/04/2024 is in March, or whether 1,234 is above 2. So it reads
its block in every way that the block allows. Once all blocks are in, the driver picks the
notation that failed in none of them or, if bad rows may be left out, in the fewest rows.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dask_cpapr.io.options import option
from dask_cpapr.io.tables.zones import as_text

LEAVE_OUT = f"To leave out such rows, give {option('on_bad_rows')} as warn."
#: How many of the rows that are left out a warning names.
BAD_ROWS_SHOWN = 3
# To win over another reading of the same cells, a reading must suit this many times as many rows.
_CLEAR_MAJORITY = 10
#: How R, SQL and spreadsheets write an empty number or date. As labels these are kept.
NO_VALUE = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "NaT", "\\N", "NaN", "nan")
#: NumPy's units of time, the longest first.
UNITS = "YMDhms"


class ParsedValues(NamedTuple):
    """What each of a column's distinct values means, if it means anything."""

    values: np.ndarray
    is_valid: np.ndarray


class Cell(NamedTuple):
    number: int
    place: str
    text: str

    def __str__(self) -> str:
        return f"{self.place} {self.number}"


class TimesSeen(NamedTuple):
    """The times that a notation gives, in seconds."""

    first: int
    last: int
    unit: str  # the longest of `UNITS` whose starts they all are
    distinct: int  # the most in one block

    @classmethod
    def of(cls, seconds: np.ndarray) -> "TimesSeen":
        def are_starts(times: np.ndarray, unit: str) -> bool:
            return bool((times.astype(f"M8[{unit}]") == times).all())

        times = seconds.astype("M8[s]")
        units = (unit for unit in UNITS if are_starts(times[:16], unit))
        unit = next(unit for unit in units if unit == "s" or are_starts(times, unit))
        return cls(int(seconds.min()), int(seconds.max()), unit, len(seconds))

    @property
    def length(self) -> int:
        return self.last - self.first

    def joined(self, other: "TimesSeen") -> "TimesSeen":
        ends = min(self.first, other.first), max(self.last, other.last)
        unit = max(self.unit, other.unit, key=UNITS.index)
        return TimesSeen(*ends, unit, max(self.distinct, other.distinct))


@dataclass
class NotationChecks:
    failed: dict[str, Cell] = field(default_factory=dict)
    differ: dict[frozenset[str], Cell] = field(default_factory=dict)
    # Only if bad rows may be left out: how many rows fail in one notation or in both of
    # two, and the first cells that do.
    failures: Counter[str | frozenset[str]] = field(default_factory=Counter)
    bad_cells: dict[str, list[Cell]] = field(default_factory=dict)
    seen: dict[str, TimesSeen] = field(default_factory=dict)

    def add(self, later: "NotationChecks") -> None:
        self.failed = later.failed | self.failed
        self.differ = later.differ | self.differ
        self.failures.update(later.failures)
        for name, seen in later.seen.items():
            self.seen[name] = seen.joined(self.seen.get(name, seen))
        for name, cells in later.bad_cells.items():
            self.bad_cells[name] = (self.bad_cells.get(name, []) + cells)[:BAD_ROWS_SHOWN]

    def without_bad_rows(self, names: Sequence[str]) -> "NotationChecks":
        """These checks, with those of `names` that fail in the fewest rows counted as possible.

        Where many rows support another reading of the same cells, both stay possible. The
        column is then refused as ambiguous.
        """
        fewest = min(self.failures[name] for name in names)
        best = [name for name in names if self.failures[name] == fewest]
        for name in names:
            if (pair := frozenset([best[0], name])) in self.differ:
                both = self.failures[pair]
                if _CLEAR_MAJORITY * (fewest - both) > self.failures[name] - both:
                    best.append(name)
        return replace(self, failed={n: c for n, c in self.failed.items() if n not in best})

    def possible(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self.failed]

    def disagreement(self, possible: Sequence[str]) -> tuple[str, Cell] | None:
        """An alternative to `possible[0]`, and the first cell that the two read differently."""
        for alternative in possible[1:]:
            if cell := self.differ.get(frozenset([possible[0], alternative])):
                return alternative, cell
        return None


def check_notations(
    notations: dict[str, ParsedValues],
    alternatives: Sequence[Sequence[str]],
    values: pa.Array,
    codes: np.ndarray,
    place: str,
    numbers: np.ndarray,
    *,
    counts_failures: bool,
) -> NotationChecks:
    """The checks on rows that hold `values[codes]`."""

    def cell_at(row: int) -> Cell:
        text = as_text(values.slice(int(codes[row]), 1))[0].as_py()
        return Cell(int(numbers[row]), place, text)

    def first(is_marked: np.ndarray) -> Cell | None:
        if not len(codes) or not is_marked.any():
            return None
        row = 0 if is_marked[codes[0]] else int(is_marked[codes].argmax())
        return cell_at(row) if is_marked[codes[row]] else None

    checks = NotationChecks()
    rows_per_value = np.bincount(codes, minlength=len(values)) if counts_failures else None
    for name, notation in notations.items():
        if cell := first(~notation.is_valid):
            checks.failed[name] = cell
            if rows_per_value is not None:
                checks.failures[name] = int(rows_per_value[~notation.is_valid].sum())
                rows = np.flatnonzero(~notation.is_valid[codes])[:BAD_ROWS_SHOWN]
                checks.bad_cells[name] = [cell_at(row) for row in rows.tolist()]
    for group in alternatives:
        names = [name for name in group if name in notations]
        for pair in combinations(names if counts_failures else checks.possible(names), 2):
            one, other = (notations[name] for name in pair)
            if cell := first((one.values != other.values) & one.is_valid & other.is_valid):
                checks.differ[frozenset(pair)] = cell
            if rows_per_value is not None:
                both = rows_per_value[~(one.is_valid | other.is_valid)].sum()
                checks.failures[frozenset(pair)] = int(both)
    return checks


def as_numpy(array: pa.Array, fill: object) -> np.ndarray:
    return array.fill_null(fill).to_numpy(zero_copy_only=False)


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))
