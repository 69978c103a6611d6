"""Testing every cell's count against its mean, and keeping the most surprising."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_cpapr.analysis.comparison import Comparison
from dask_cpapr.analysis.large_means import cells_with_mean_from
from dask_cpapr.analysis.tails import log_lower_tail, log_upper_tail, zero_exponent
from dask_cpapr.engine.passes import scan
from dask_cpapr.model import KruskalModel, component_totals
from dask_cpapr.problem.observed import observed_in
from dask_cpapr.runtime import Executor
from dask_cpapr.store.copies import Span
from dask_cpapr.tensor import sorted_copy, spans_for
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.missing import CellSet, cells_at
from dask_cpapr.utils.nonzeros import Nonzeros

_SMALLEST_EXACT_MEAN = 1e-290
# Cells that expect less than one event are searched only while it takes about this many steps.
_CHEAP_SEARCH = 2**24


class ScoredCells(NamedTuple):
    """Scored cells, one along the last axis of each array."""

    coords: np.ndarray
    counts: np.ndarray
    expected: np.ndarray
    log_p: np.ndarray

    def take(self, positions: np.ndarray) -> "ScoredCells":
        return ScoredCells(*(array.take(positions, axis=-1) for array in self))


class Surprises(NamedTuple):
    cells: ScoredCells  # the most surprising first
    q: np.ndarray | None  # for every discovery, also those past `cells`

    def table(self, model: KruskalModel, ndim: int) -> pd.DataFrame:
        """Indexed by the labels of the model's first `ndim` modes."""
        cells = self.cells
        levels = [
            indices.astype(np.int64) if labels is None else labels[indices]
            for indices, labels in zip(cells.coords[:ndim], model.labels, strict=False)
        ]
        columns = {"count": cells.counts, "expected": cells.expected, "log_p": cells.log_p}
        if self.q is not None:
            columns["q"] = self.q[: len(cells.log_p)]
        index = pd.MultiIndex.from_arrays(levels, names=model.mode_names[:ndim])
        return pd.DataFrame(columns, index if ndim > 1 else index.get_level_values(0))


@dataclass(frozen=True)
class CountTest:
    theta: float = 0.0
    is_low: bool = False
    k: int | None = None  # the most cells to keep
    fdr: float | None = None
    skip_unrated: bool = False
    #: For tests of high counts, a function that may replace the model's means.
    means_of: Callable[[KruskalModel, Nonzeros], np.ndarray] | None = None


class _Candidates(NamedTuple):
    cells: ScoredCells
    log_p: list[np.ndarray]  # of all cells that could be discoveries


@dataclass(frozen=True)
class _CellRange:
    """A span, and the empty cells from the nonzero before it up to its own last one."""

    span: Span
    before: Span | None
    is_last: bool

    @property
    def nnz(self) -> int:
        return self.span.nnz

    def read(self) -> Nonzeros:
        return self.span.read()


def find_surprises(comparison: Comparison, test: CountTest, executor: Executor) -> Surprises:
    """The least likely cells; with `test.fdr`, the discoveries of Benjamini and Hochberg."""
    tensor, model = comparison.tensor, comparison.unlabelled_model()
    spans, copy = spans_for(tensor, executor), sorted_copy(tensor, 0)
    starts = np.cumsum([0, *(span.nnz for span in spans)]).tolist()
    ranges = [
        _CellRange(span, copy.span(start - 1, start) if start else None, stop == tensor.nnz)
        for span, (start, stop) in zip(spans, pairwise(starts), strict=True)
    ]
    cells = comparison.cells if test.fdr else math.inf
    limit = 0.0 if test.fdr is None else _log_limit(comparison, test, test.fdr / cells)
    room = min(executor.driver_room // (4 + 2 * executor.slots), executor.task_bytes // 4)
    search = _Search(test, limit, comparison.missing_set, room)
    found = search.merged(scan("score-cells", search, model, ranges, executor))
    if test.fdr is None:
        return Surprises(found.cells, None)
    log_p = np.sort(np.concatenate(found.log_p))
    bounds = log_p + math.log(cells) - np.log(np.arange(1, len(log_p) + 1))
    q = np.exp(np.minimum.accumulate(bounds[::-1])[::-1].clip(max=0))
    q = q[: q.searchsorted(test.fdr, "right")]
    return Surprises(found.cells.take(np.arange(min(len(q), len(found.cells.log_p)))), q)


def _log_limit(comparison: Comparison, test: CountTest, step: float) -> float:
    """A log_p that no discovery exceeds. The limit for the nth smallest p is n times `step`."""
    assert test.fdr is not None
    most: float = comparison.tensor.nnz
    if test.is_low:  # a count is that unlikely only where the mean is large
        least_mean = -math.log(test.fdr) / zero_exponent(test.theta)
        most = component_totals(comparison.model).sum() / least_mean
    return math.log(min(test.fdr, step * max(1, most)))


@dataclass(frozen=True)
class _Search:
    test: CountTest
    limit: float  # of log_p
    missing: CellSet | None
    room: int

    def __call__(self, model: KruskalModel, ranges: Sequence[_CellRange]) -> _Candidates:
        return self.merged(map(partial(self._in_range, model), ranges))

    def merged(self, parts: Iterable[_Candidates]) -> _Candidates:
        def join(first: _Candidates, second: _Candidates) -> _Candidates:
            pairs = zip(first.cells, second.cells, strict=True)
            cells = ScoredCells(*(np.concatenate(pair, axis=-1) for pair in pairs))
            found = _Candidates(_least_likely(cells, self.test.k), first.log_p + second.log_p)
            needed = sum(array.nbytes for array in (*found.cells, *found.log_p))
            require(needed, self.room, "The list of surprising cells", "Lower k or fdr")
            return found

        return reduce(join, parts)

    def _in_range(self, model: KruskalModel, cell_range: _CellRange) -> _Candidates:
        batch = cell_range.read()
        found = self._candidates(self._scored(model, observed_in(batch, self.missing)))
        if not self.test.is_low:
            return found
        empty = _EmptyCells(model, batch, cell_range, self.missing)
        exponent, k = zero_exponent(self.test.theta), self.test.k
        floor = -self.limit / exponent if self.test.fdr else empty.cheap_mean()
        # Lower the least mean step by step, until no other cell could be among the first k.
        least, above = (floor if self.test.fdr else empty.highest_mean()), math.inf
        while above > floor:
            least = least / 2 if least > max(2 * floor, 1) else floor
            for coords, means in empty.with_mean_between(least, above):
                cells = ScoredCells(
                    coords, np.zeros(len(means), np.int64), means, -exponent * means
                )
                found = self.merged([found, self._candidates(cells)])
            if len(found.cells.log_p) == k and found.cells.log_p[-1] <= -exponent * least:
                break
            above = least
        return found

    def _scored(self, model: KruskalModel, batch: Nonzeros) -> ScoredCells:
        test = self.test
        means = test.means_of(model, batch) if test.means_of else model.predict(batch.coords)
        if test.is_low:
            log_p = log_lower_tail(batch.counts, means, test.theta)
        else:
            log_means = _log_means(model, batch.coords, means)
            log_p = log_upper_tail(batch.counts, means, log_means, test.theta)
        cells = ScoredCells(batch.coords, batch.counts.astype(np.int64), means, log_p)
        is_rated = means > 0 if test.is_low else log_p > -np.inf
        return cells.take(np.flatnonzero(is_rated)) if test.skip_unrated else cells

    def _candidates(self, cells: ScoredCells) -> _Candidates:
        if self.test.fdr is None:
            return _Candidates(_least_likely(cells, self.test.k), [])
        cells = cells.take(np.flatnonzero(cells.log_p <= self.limit))
        return _Candidates(_least_likely(cells, self.test.k), [cells.log_p])


class _EmptyCells:
    """The observed cells of a range that hold no event."""

    def __init__(
        self, model: KruskalModel, batch: Nonzeros, cell_range: _CellRange, missing: CellSet | None
    ) -> None:
        self._model, self._missing = model, missing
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
            return _SMALLEST_EXACT_MEAN
        events = np.prod([f.sum(axis=0) for f in self._factors], axis=0) @ self._model.weights
        return float(np.clip(events * rank / _CHEAP_SEARCH, _SMALLEST_EXACT_MEAN, 1))

    def with_mean_between(
        self, least: float, above: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for coords, means in cells_with_mean_from(self._model, self._rows, least):
            is_kept = (means < above) & ~self._filled.contains(coords)
            if self._after is not None:
                is_kept &= _come_after(coords, self._after)
            if self._up_to is not None:
                is_kept &= ~_come_after(coords, self._up_to)
            if self._missing is not None:
                is_kept &= ~self._missing.contains(coords)
            yield coords[:, is_kept], means[is_kept]


def _come_after(coords: np.ndarray, key: np.ndarray) -> np.ndarray:
    is_later = np.zeros(coords.shape[1], bool)
    for indices, index in zip(coords[::-1], key[::-1].tolist(), strict=True):
        is_later = (indices > index) | ((indices == index) & is_later)
    return is_later


def _log_means(model: KruskalModel, coords: np.ndarray, means: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        log_means = np.log(means)
        # A product of small entries can underflow, and yet the cell has a rate.
        if len(tiny := np.flatnonzero(means < _SMALLEST_EXACT_MEAN)):
            coords, sums = coords[:, tiny], np.full(len(tiny), -np.inf)
            for component, weight in enumerate(model.weights):
                entries = (
                    f[rows, component] for f, rows in zip(model.factors, coords, strict=True)
                )
                sums = np.logaddexp(sums, np.log(weight) + sum(map(np.log, entries)))
            log_means[tiny] = sums
    return log_means


def _least_likely(cells: ScoredCells, k: int | None) -> ScoredCells:
    """The first `k` by log_p and then by falling count. Ties keep their order."""
    if k is not None and len(cells.log_p) > k:
        cells = cells.take(np.flatnonzero(cells.log_p <= np.partition(cells.log_p, k - 1)[k - 1]))
    return cells.take(np.lexsort((-cells.counts, cells.log_p))[:k])
