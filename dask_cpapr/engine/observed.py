"""Sums of Pi over the observed cells, at a cost that follows the list of the missing ones.

The sum over the observed cells is that over all cells, less those of each table, plus those of
each two tables, and so on. Each such term is summed over one mode at a time. A mode that no table
of the term names gives its factor's column sums.

Held-out cells are taken out by a discrete Fourier transform. Their numbers sum to 0 modulo K just
where the mean over t < K of exp(2 pi i t sum / K) is 1, and that is a product over the modes.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.utils.missing import HeldOutCells, Tables

_MOST_TABLES = 8
_MOST_JOINED_ROWS = 2**26
ENTRIES_AT_ONCE = 2**22


class _Relation(NamedTuple):
    modes: tuple[int, ...]
    coords: np.ndarray
    step: int | None  # the step whose sums belong to these coordinates; None if all are 1


class _ModeSum(NamedTuple):
    """Sums over one mode: of its factor's `rows` times earlier sums, in runs between `edges`."""

    mode: int
    rows: np.ndarray
    earlier: list[tuple[int, np.ndarray]]
    edges: np.ndarray


class _Term(NamedTuple):
    sign: int
    open_modes: list[int]
    steps: list[_ModeSum]
    last: list[_Relation]  # of the wanted mode or of none


class ObservedCells:
    def __init__(
        self, shape: Sequence[int], tables: Tables, held_out: HeldOutCells | None = None
    ) -> None:
        self._shape, self._held_out = shape, held_out
        # Whole slices are taken out of the factors, where nothing can cancel.
        self._slices = {modes[0]: table[:, 0] for modes, table in tables.items() if len(modes) == 1}
        self._tables = [_Relation(m, table, None) for m, table in tables.items() if len(m) > 1]
        self._terms: dict[int, list[_Term]] = {}
        if len(self._tables) > _MOST_TABLES:
            raise InputError(
                f"missing has tables for {len(self._tables)} different sets of two or more modes, "
                f"and the limit is {_MOST_TABLES}. Write some of them as rows of one table."
            )

    def shares(self, mode: int, factors: Sequence[np.ndarray]) -> np.ndarray:
        """For each row of `mode` and each component, the sum of Pi over its observed cells."""
        if (held_out := self._held_out) is None:
            shares = self._outside_tables(mode, factors)
        elif self._tables or self._slices:
            shares = self._outside_tables(mode, factors) - self._held(held_out, mode, factors)
        else:
            shares = _outside(held_out, mode, factors)
        return np.maximum(shares, 0, out=shares)

    def _held(self, held_out: HeldOutCells, mode: int, factors: Sequence[np.ndarray]) -> np.ndarray:
        """The sums over the held-out cells that are not missing."""
        parts, sums = held_out.parts, np.zeros(factors[mode].shape)
        for t in range(parts // 2 + 1):  # the other terms are the conjugates of these
            wave = np.exp(2j * np.pi * t / parts * np.arange(parts))[:, np.newaxis]
            waves = [wave[held_out.numbers(n)] for n in range(len(factors))]
            term = self._outside_tables(mode, list(map(np.multiply, factors, waves))) * waves[mode]
            sums += term.real * (2 if 0 < 2 * t < parts else 1)
        return sums / parts

    def _outside_tables(self, mode: int, factors: Sequence[np.ndarray]) -> np.ndarray:
        if mode not in self._terms:
            self._terms[mode] = list(self._plan(mode))
        terms, rank = self._terms[mode], factors[0].shape[1]
        longest = max((len(step.rows) for term in terms for step in term.steps), default=1)
        width = max(1, ENTRIES_AT_ONCE // longest)
        shares = np.zeros((self._shape[mode], rank), factors[0].dtype)
        for start in range(0, rank, width):
            batch = slice(start, start + width)
            parts = [factor[:, batch] for factor in factors]
            for other, rows in self._slices.items():
                if other != mode:
                    parts[other] = parts[other].copy()
                    parts[other][rows] = 0
            totals = [np.einsum("ir->r", part) for part in parts]
            for term in terms:
                _add_term(term, parts, totals, shares[:, batch])
        if mode in self._slices:
            shares[self._slices[mode]] = 0
        return shares

    def events(self, weights: np.ndarray, factors: Sequence[np.ndarray]) -> float:
        """The sum of a model's rates over the observed cells."""
        mode = int(np.argmin(self._shape))
        return float(np.einsum("ir,ir->r", factors[mode], self.shares(mode, factors)) @ weights)

    def unobserved_rows(self, mode: int) -> np.ndarray:
        """The rows of `mode` all of whose cells are missing."""
        cells = self.shares(mode, [np.ones((size, 1)) for size in self._shape])[:, 0]
        rounding = 1e-14 * (math.prod(self._shape) // self._shape[mode])
        return np.flatnonzero(cells < max(0.5, rounding))

    def _plan(self, mode: int) -> Iterator[_Term]:
        for size in range(len(self._tables) + 1):
            for chosen in combinations(self._tables, size):
                # No row is covered by a row of fewer modes, so such tables have no cell in common.
                is_empty = any(set(a.modes) < set(b.modes) for a in chosen for b in chosen)
                if not is_empty and (term := _term(list(chosen), mode, len(self._shape))):
                    yield term


def _outside(held_out: HeldOutCells, mode: int, factors: Sequence[np.ndarray]) -> np.ndarray:
    """The shares where no cell is missing. The convolution is direct, so that nothing cancels."""
    parts, rank = held_out.parts, factors[0].shape[1]
    numbers, sums = np.arange(parts), None
    for other in set(range(len(factors))) - {mode}:
        places = held_out.numbers(other)[:, np.newaxis] * np.int64(rank) + np.arange(rank)
        own = np.bincount(places.ravel(), factors[other].ravel(), parts * rank).reshape(-1, rank)
        if sums is not None:
            own = np.einsum("abr,br->ar", sums[numbers[:, np.newaxis] - numbers], own)
        sums = own
    is_kept = (numbers[:, np.newaxis] + numbers) % parts != 0
    return np.asarray((is_kept @ sums)[held_out.numbers(mode)])


def _term(relations: list[_Relation], wanted: int, ndim: int) -> _Term | None:
    """The steps for the cells that lie in all `relations`; None if there are none."""
    sign, named = (-1) ** len(relations), {n for relation in relations for n in relation.modes}
    steps: list[_ModeSum] = []

    def width(mode: int) -> tuple[int, int]:
        having = [relation for relation in relations if mode in relation.modes]
        joined = {n for relation in having for n in relation.modes}
        return len(joined) - max(len(relation.modes) for relation in having), len(joined)

    while left := {n for relation in relations for n in relation.modes} - {wanted}:
        mode = min(sorted(left), key=width)
        step, summed = _sum_over(mode, [r for r in relations if mode in r.modes], len(steps))
        if not len(step.rows):
            return None
        steps.append(step)
        relations = [*(r for r in relations if mode not in r.modes), summed]
    return _Term(sign, sorted(set(range(ndim)) - named - {wanted}), steps, relations)


def _sum_over(mode: int, relations: list[_Relation], number: int) -> tuple[_ModeSum, _Relation]:
    import pandas as pd

    def frame(relation: _Relation) -> pd.DataFrame:
        columns = dict(zip(map(str, relation.modes), relation.coords.T, strict=True))
        if relation.step is not None:
            columns[f"step {relation.step}"] = np.arange(len(relation.coords))
        return pd.DataFrame(columns)

    def join(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
        shared = [name for name in left if name in right]
        rows = left.value_counts(shared).mul(right.value_counts(shared)).sum()
        if rows > max(_MOST_JOINED_ROWS, len(left), len(right)):
            raise InputError(
                f"The tables of missing overlap in {rows:,.0f} ways, which is too many to count "
                "each cell once. Name whole slices where you can, or use fewer tables."
            )
        return left.merge(right, on=shared)

    joined = reduce(join, map(frame, sorted(relations, key=lambda r: -len(r.modes))))
    kept = tuple(sorted({n for relation in relations for n in relation.modes} - {mode}))
    joined = joined.sort_values([*map(str, kept), str(mode)])
    coords = joined[list(map(str, kept))].to_numpy(np.int64)
    is_first = np.ones(len(coords), bool)
    is_first[1:] = (coords[1:] != coords[:-1]).any(axis=1)
    earlier = [
        (r.step, joined[f"step {r.step}"].to_numpy()) for r in relations if r.step is not None
    ]
    edges = np.append(np.flatnonzero(is_first), len(coords))
    step = _ModeSum(mode, joined[str(mode)].to_numpy(), earlier, edges)
    return step, _Relation(kept, coords[is_first], number)


def _add_term(
    term: _Term, factors: list[np.ndarray], totals: list[np.ndarray], shares: np.ndarray
) -> None:
    from scipy.sparse import csr_array

    sums: list[np.ndarray] = []
    for mode, rows, earlier, edges in term.steps:
        values = factors[mode].take(rows, axis=0)
        for step, places in earlier:
            values *= sums[step].take(places, axis=0)
        sums.append(csr_array((np.ones(len(rows)), np.arange(len(rows)), edges)) @ values)
    product = math.prod((totals[mode] for mode in term.open_modes), start=np.float64(term.sign))
    for relation in term.last:
        assert relation.step is not None
        values = sums[relation.step]
        if relation.modes:
            values = np.zeros_like(shares)
            values[relation.coords[:, 0]] = sums[relation.step]
        product = product * values
    shares += product
