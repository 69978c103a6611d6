"""Deciding what a column's dates or numbers mean, from the whole file.

A task cannot know whether 03/04/2024 is in March, or whether 1,234 is above 2. So it reads
its block in every way that the block allows. Once all blocks are in, the driver picks the
interpretation that failed in none of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa


class Interpretation(NamedTuple):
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
class InterpretationChecks:
    failed: dict[str, Cell] = field(default_factory=dict)
    differ: dict[frozenset[str], Cell] = field(default_factory=dict)

    def add(self, later: "InterpretationChecks") -> None:
        self.failed = later.failed | self.failed
        self.differ = later.differ | self.differ

    def possible(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self.failed]

    def disagreement(self, possible: Sequence[str]) -> tuple[str, Cell] | None:
        """An alternative to `possible[0]`, and the first cell that the two read differently."""
        for alternative in possible[1:]:
            if cell := self.differ.get(frozenset([possible[0], alternative])):
                return alternative, cell
        return None


def check_interpretations(
    interpretations: dict[str, Interpretation],
    alternatives: Sequence[Sequence[str]],
    values: pa.Array,
    codes: np.ndarray,
    place: str,
    numbers: np.ndarray,
) -> InterpretationChecks:
    """The checks on rows that hold `values[codes]`."""

    def first(is_marked: np.ndarray) -> Cell | None:
        if not len(codes) or not is_marked.any():
            return None
        row = 0 if is_marked[codes[0]] else int(is_marked[codes].argmax())
        if not is_marked[codes[row]]:
            return None
        text = values.slice(int(codes[row]), 1).cast(pa.string())[0].as_py()
        return Cell(int(numbers[row]), place, text)

    checks = InterpretationChecks()
    for name, interpretation in interpretations.items():
        if cell := first(~interpretation.is_valid):
            checks.failed[name] = cell
    for group in alternatives:
        for one, other in combinations(
            checks.possible([n for n in group if n in interpretations]), 2
        ):
            if cell := first(interpretations[one].values != interpretations[other].values):
                checks.differ[frozenset([one, other])] = cell
    return checks


def as_numpy(array: pa.Array, fill: object) -> np.ndarray:
    return array.fill_null(fill).to_numpy(zero_copy_only=False)


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))
