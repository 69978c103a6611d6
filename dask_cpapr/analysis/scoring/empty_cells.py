"""Listing the empty cells that have a large mean, without visiting the others.

A mean of at least t has a component that gives at least t / rank. Within one component the
rows can be sorted, so the cells above such a bound are found directly.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dask_cpapr.model import KruskalModel, component_means
from dask_cpapr.runtime import Executor
from dask_cpapr.store.copies import Span
from dask_cpapr.tensor import CountTensor, sorted_copy, spans_for
from dask_cpapr.utils.missing import CellSet, cells_at
from dask_cpapr.utils.nonzeros import Nonzeros

SMALLEST_EXACT_MEAN = 1e-290
# Cells that expect less than one event are searched only while it takes about this many steps.
_CHEAP_SEARCH = 2**24
_NUMBERS_PER_BATCH = 2**20


@dataclass(frozen=True)
class CellRange:
    """A span, and the empty cells from the nonzero before it up to its own last one."""

    span: Span
    before: Span | None
    is_last: bool

    @property
    def nnz(self) -> int:
        return self.span.nnz

    def read(self) -> Nonzeros:
        return self.span.read()


def cell_ranges(tensor: CountTensor, executor: Executor) -> list[CellRange]:
    """Ranges that hold every cell of the tensor once."""
    spans, copy = spans_for(tensor, executor), sorted_copy(tensor, 0)
    starts = np.cumsum([0, *(span.nnz for span in spans)]).tolist()
    return [
        CellRange(span, copy.span(start - 1, start) if start else None, stop == tensor.nnz)
        for span, (start, stop) in zip(spans, pairwise(starts), strict=True)
    ]


class EmptyCells:
    """The tested cells of a range that hold no event."""

    def __init__(
        self, model: KruskalModel, batch: Nonzeros, cell_range: CellRange, untested: CellSet | None
    ) -> None:
        self._model, self._untested = model, untested
        self._filled = cells_at(batch.coords)
        before = cell_range.before
        self._after = None if before is None else before.read().coords[:, 0]
        self._up_to = None if cell_range.is_last else batch.coords[:, -1]
        self._rows = range(
            0 if self._after is None else int(self._after[0]),
            model.shape[0] if self._up_to is None else int(self._up_to[0]) + 1,
        )
        self._factors = [model.factors[0][self._rows.start : self._rows.stop], *model.factors[1:]]

    def highest_mean(self) -> float:
        return float(np.prod([f.max(axis=0) for f in self._factors], axis=0) @ self._model.weights)

    def cheap_mean(self) -> float:
        """A mean of at most 1, down to which the cells can be listed quickly."""
        rank = self._model.rank
        if math.prod(map(len, self._factors)) * rank <= _CHEAP_SEARCH:
            return SMALLEST_EXACT_MEAN
        events = np.prod([f.sum(axis=0) for f in self._factors], axis=0) @ self._model.weights
        return float(np.clip(events * rank / _CHEAP_SEARCH, SMALLEST_EXACT_MEAN, 1))

    def with_mean_between(
        self, least: float, above: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for coords, means in _cells_with_mean_from(self._model, self._rows, least):
            is_kept = (means < above) & ~self._filled.contains(coords)
            if self._after is not None:
                is_kept &= _come_after(coords, self._after)
            if self._up_to is not None:
                is_kept &= ~_come_after(coords, self._up_to)
            if self._untested is not None:
                is_kept &= ~self._untested.contains(coords)
            yield coords[:, is_kept], means[is_kept]


def _come_after(coords: np.ndarray, key: np.ndarray) -> np.ndarray:
    is_later = np.zeros(coords.shape[1], bool)
    for indices, index in zip(coords[::-1], key[::-1].tolist(), strict=True):
        is_later = (indices > index) | ((indices == index) & is_later)
    return is_later


def _cells_with_mean_from(
    model: KruskalModel, rows: range, least: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In batches, the coordinates and means of the cells in `rows` of mode 0 that reach `least`."""
    size = max(1, _NUMBERS_PER_BATCH // model.rank)
    first = model.factors[0][rows.start : rows.stop]
    for component, weight in enumerate(model.weights):
        columns = [weight * first[:, component], *(f[:, component] for f in model.factors[1:])]
        for coords in _products_from(columns, 0.999 * least / model.rank, size):
            coords[0] += rows.start
            terms = component_means(model, coords)
            means = terms.sum(axis=1)
            # Each cell is listed under its largest component only.
            own = np.flatnonzero((terms.argmax(axis=1) == component) & (means >= least))
            yield coords[:, own], means[own]


def _products_from(columns: Sequence[np.ndarray], least: float, size: int) -> Iterator[np.ndarray]:
    """The ways to take one entry from each column, so that their product is at least `least`."""
    largest = np.array([column.max() for column in columns])
    if not largest.prod() >= least:
        return
    orders = []
    for column, top in zip(columns, largest, strict=True):
        usable = np.flatnonzero(column >= top * (least / largest.prod()))
        orders.append(usable[np.argsort(-column[usable])])
    # In each column, what an entry costs against taking the largest.
    costs = [
        np.log(top / column[order])
        for column, top, order in zip(columns, largest, orders, strict=True)
    ]

    def extend(coords: np.ndarray, slack: np.ndarray) -> Iterator[np.ndarray]:
        if (mode := len(coords)) == len(columns):
            yield coords
            return
        choices = costs[mode].searchsorted(slack, "right")
        ends = choices.cumsum()
        for start in range(0, int(ends[-1]), size):
            positions = np.arange(start, min(start + size, ends[-1]))
            prefixes = ends.searchsorted(positions, "right")
            picks = positions - (ends - choices)[prefixes]
            longer = np.vstack([coords[:, prefixes], orders[mode][picks]])
            yield from extend(longer, slack[prefixes] - costs[mode][picks])

    yield from extend(np.empty((0, 1), np.int64), np.log([largest.prod()]) - np.log(least))
