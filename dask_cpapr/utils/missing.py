"""The cells of a tensor that were not observed."""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dask_cpapr.utils.display import counted
from dask_cpapr.utils.labels import Labels

#: For each set of modes, ascending, coordinates shaped (rows, modes). A row stands for all cells
#: that match it.
Tables = dict[tuple[int, ...], np.ndarray]
#: Two undirected modes, ascending.
Pair = tuple[int, int]


class MissingCells:
    """The cells that `missing=` names in one tensor.

    `FitResult.options` holds this, and every call that takes `missing=` accepts it.
    """

    def __init__(
        self, shape: Sequence[int], mode_names: Sequence[str], labels: Labels, tables: Tables
    ) -> None:
        self.shape, self.mode_names, self.labels = tuple(shape), tuple(mode_names), labels
        self.tables = tables

    @property
    def rows(self) -> int:
        return sum(map(len, self.tables.values()))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MissingCells)
            and (self.shape, self.tables.keys()) == (other.shape, other.tables.keys())
            and all(np.array_equal(table, other.tables[k]) for k, table in self.tables.items())
        )

    __hash__ = None  # type: ignore[assignment]

    @property
    def description(self) -> str:
        return "; ".join(
            f"{counted(len(table), 'row')} of {', '.join(repr(self.mode_names[n]) for n in modes)}"
            for modes, table in self.tables.items()
        )

    def __repr__(self) -> str:
        return f"<missing cells: {self.description}>"


class HeldOutCells(NamedTuple):
    """One cell in `parts`, spread over all rows, with no list of them.

    Each row has a random number, and these are the cells whose numbers sum to 0 modulo `parts`.
    Modes of one size have the same numbers, so (i, j) and (j, i) are held out together.
    """

    parts: int
    seed: int
    shape: tuple[int, ...]

    def numbers(self, mode: int) -> np.ndarray:
        return _row_numbers(self.parts, self.seed, self.shape[mode])

    def contains(self, coords: Iterable[np.ndarray]) -> np.ndarray:
        sums = sum(self.numbers(mode)[rows] for mode, rows in enumerate(coords))
        return np.asarray(sums % self.parts == 0)


@lru_cache(maxsize=16)
def _row_numbers(parts: int, seed: int, size: int) -> np.ndarray:
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(6, size)))
    return ((random.permutation(size) + random.integers(parts)) % parts).astype(np.int32)


class CellSet:
    """A test of whether cells match a row of some tables, or are the second order of a `pair`."""

    def __init__(self, tables: Tables, pair: Pair | None = None) -> None:
        self._tables, self._pair = tables, pair

    @cached_property
    def _keys(self) -> dict[tuple[int, ...], list[np.ndarray]]:
        """For each table, the sorted keys of its first column, of its first two, and so on."""
        keys: dict[tuple[int, ...], list[np.ndarray]] = {}
        for modes, table in self._tables.items():
            places, keys[modes] = np.zeros(len(table), np.int64), []
            for column in table.T:
                distinct, places = np.unique(_key(places, column), return_inverse=True)
                keys[modes].append(distinct)
        return keys

    def contains(self, coords: np.ndarray | dict[int, np.ndarray]) -> np.ndarray:
        """For each cell of `coords`, which has an array for each mode that the tables name."""
        found = coords[self._pair[0]] > coords[self._pair[1]] if self._pair else np.array(False)
        for modes, levels in self._keys.items():
            places, matches = np.array(0, np.int64), np.array(True)
            for mode, distinct in zip(modes, levels, strict=True):
                keys = _key(places, coords[mode])
                places = distinct.searchsorted(keys).clip(max=len(distinct) - 1)
                matches = matches & (distinct[places] == keys)
            found = found | matches
        return np.asarray(found)


def cell_set(tables: Tables, pair: Pair | None) -> CellSet | None:
    return CellSet(tables, pair) if tables or pair else None


def cells_at(coords: np.ndarray) -> CellSet:
    """The set of one or more cells, whose `coords` are shaped (modes, cells)."""
    return CellSet({tuple(range(len(coords))): coords.T})


def diagonal(shape: Sequence[int], modes: Sequence[int]) -> tuple[list[int], np.ndarray]:
    """The table of the cells in which `modes` all have the same index."""
    return list(modes), np.arange(shape[modes[0]]).repeat(len(modes)).reshape(-1, len(modes))


def in_both_orders(cells: MissingCells, pair: Pair) -> MissingCells:
    other = {pair[0]: pair[1], pair[1]: pair[0]}
    swapped = [([other.get(n, n) for n in modes], table) for modes, table in cells.tables.items()]
    tables = simplest_tables([*cells.tables.items(), *swapped])
    return MissingCells(cells.shape, cells.mode_names, cells.labels, tables)


def _key(places: np.ndarray, column: np.ndarray) -> np.ndarray:
    # All of a cell's indices may not fit in 64 bits, but the rank of its prefix and one index do.
    return np.asarray((places << 32) + column.astype(np.int64))


def simplest_tables(given: Iterable[tuple[Sequence[int], np.ndarray]]) -> Tables:
    """One sorted table for each set of modes, without the rows that another row covers."""
    parts: dict[tuple[int, ...], list[np.ndarray]] = {}
    for modes, table in given:
        parts.setdefault(tuple(sorted(modes)), []).append(table[:, np.argsort(modes)])
    tables: Tables = {}
    for own in sorted(parts, key=lambda modes: (len(modes), modes)):
        table = np.concatenate(parts[own], dtype=np.int64)
        table = table[np.lexsort(table.T[::-1])]
        is_kept = np.ones(len(table), bool)
        is_kept[1:] = (table[1:] != table[:-1]).any(axis=1)
        if wider := {modes: rows for modes, rows in tables.items() if set(modes) < set(own)}:
            is_kept &= ~CellSet(wider).contains(dict(zip(own, table.T, strict=True)))
        if is_kept.any():
            tables[own] = table[is_kept]
    return tables
