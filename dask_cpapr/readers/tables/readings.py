"""One decision per file, from all of it.

A task cannot know whether 03/04/2024 is in March, or whether 1,234 is above 2. So it reads
its block in every way that the block allows. Once all blocks are in, the driver picks the
reading that none of them refuted.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa


class Reading(NamedTuple):
    """What each of a column's distinct values means, if it means anything."""

    values: np.ndarray
    is_valid: np.ndarray


class Cell(NamedTuple):
    number: int
    place: str
    text: str

    def __str__(self) -> str:
        return f"{self.place} {self.number}"


@dataclass
class Evidence:
    refuted: dict[str, Cell] = field(default_factory=dict)
    differ: dict[frozenset[str], Cell] = field(default_factory=dict)

    def add(self, later: "Evidence") -> None:
        self.refuted = later.refuted | self.refuted
        self.differ = later.differ | self.differ

    def survivors(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self.refuted]

    def dispute(self, survivors: Sequence[str]) -> tuple[str, Cell] | None:
        """A rival of the first survivor, and the first cell that the two read differently."""
        for rival in survivors[1:]:
            if cell := self.differ.get(frozenset([survivors[0], rival])):
                return rival, cell
        return None


def weigh(
    readings: dict[str, Reading],
    rivals: Sequence[Sequence[str]],
    values: pa.Array,
    codes: np.ndarray,
    place: str,
    numbers: np.ndarray,
) -> Evidence:
    """The evidence in rows that hold `values[codes]`."""

    def first(is_marked: np.ndarray) -> Cell | None:
        if not len(codes) or not is_marked.any():
            return None
        row = 0 if is_marked[codes[0]] else int(is_marked[codes].argmax())
        if not is_marked[codes[row]]:
            return None
        text = values.slice(int(codes[row]), 1).cast(pa.string())[0].as_py()
        return Cell(int(numbers[row]), place, text)

    evidence = Evidence()
    for name, reading in readings.items():
        if cell := first(~reading.is_valid):
            evidence.refuted[name] = cell
    for group in rivals:
        for one, other in combinations(evidence.survivors([n for n in group if n in readings]), 2):
            if cell := first(readings[one].values != readings[other].values):
                evidence.differ[frozenset([one, other])] = cell
    return evidence


def as_numpy(array: pa.Array, fill: object) -> np.ndarray:
    return array.fill_null(fill).to_numpy(zero_copy_only=False)


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))
