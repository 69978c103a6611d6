"""Testing every cell's count against its mean, and keeping the least likely."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_cpapr.analysis.scoring.capped_means import CappedMeans
from dask_cpapr.analysis.scoring.empty_cells import (
    SMALLEST_EXACT_MEAN,
    CellRange,
    EmptyCells,
    cell_ranges,
)
from dask_cpapr.analysis.scoring.expected import ExpectedCounts
from dask_cpapr.analysis.scoring.tails import log_lower_tail, log_upper_tail, zero_exponent
from dask_cpapr.engine.passes import scan
from dask_cpapr.model import KruskalModel, component_totals
from dask_cpapr.problem.observed import observed_in
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.missing import CellSet
from dask_cpapr.utils.nonzeros import Nonzeros


class ScoredCells(NamedTuple):
    """Scored cells, one along the last axis of each array."""

    coords: np.ndarray
    counts: np.ndarray
    expected: np.ndarray
    log_p: np.ndarray

    def take(self, positions: np.ndarray) -> "ScoredCells":
        return ScoredCells(*(array.take(positions, axis=-1) for array in self))


class UnlikelyCells(NamedTuple):
    cells: ScoredCells  # the least likely first
    q: np.ndarray | None  # for every discovery, also those past `cells`

    @classmethod
    def none(cls, ndim: int) -> "UnlikelyCells":
        nothing, coords = np.zeros(0), np.zeros((ndim, 0), np.int64)
        return cls(ScoredCells(coords, nothing.astype(np.int64), nothing, nothing), nothing)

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
    capped_means: CappedMeans | None = None  # in place of the model's own, for high counts


class _Candidates(NamedTuple):
    cells: ScoredCells
    log_p: list[np.ndarray]  # of all cells that could be discoveries


def unlikely_cells(expected: ExpectedCounts, test: CountTest) -> UnlikelyCells:
    """The least likely cells; with `test.fdr`, the discoveries of Benjamini and Hochberg."""
    executor, model = expected.problem.executor, expected.unlabelled_model()
    ranges = cell_ranges(expected.problem.tensor, executor)
    cells = expected.cells if test.fdr else math.inf
    limit = 0.0 if test.fdr is None else _log_limit(expected, test, test.fdr / cells)
    room = min(executor.driver_room // (4 + 2 * executor.slots), executor.task_bytes // 4)
    search = _Search(test, limit, expected.untested, room)
    found = search.merged(scan("score-cells", search, model, ranges, executor))
    if test.fdr is None:
        return UnlikelyCells(found.cells, None)
    log_p = np.sort(np.concatenate(found.log_p))
    bounds = log_p + math.log(cells) - np.log(np.arange(1, len(log_p) + 1))
    q = np.exp(np.minimum.accumulate(bounds[::-1])[::-1].clip(max=0))
    q = q[: q.searchsorted(test.fdr, "right")]
    return UnlikelyCells(found.cells.take(np.arange(min(len(q), len(found.cells.log_p)))), q)


def _log_limit(expected: ExpectedCounts, test: CountTest, step: float) -> float:
    """A log_p that no discovery exceeds. The limit for the nth smallest p is n times `step`."""
    assert test.fdr is not None
    most: float = expected.problem.tensor.nnz
    if test.is_low:  # a count is that unlikely only where the mean is large
        least_mean = -math.log(test.fdr) / zero_exponent(test.theta)
        most = component_totals(expected.model).sum() / least_mean
    return math.log(min(test.fdr, step * max(1, most)))


@dataclass(frozen=True)
class _Search:
    test: CountTest
    limit: float  # of log_p
    untested: CellSet | None
    room: int

    def __call__(self, model: KruskalModel, ranges: Sequence[CellRange]) -> _Candidates:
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

    def _in_range(self, model: KruskalModel, cell_range: CellRange) -> _Candidates:
        batch = cell_range.read()
        found = self._candidates(self._scored(model, observed_in(batch, self.untested)))
        if not self.test.is_low:
            return found
        empty = EmptyCells(model, batch, cell_range, self.untested)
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
        test, capped = self.test, self.test.capped_means
        means = capped.at(model, batch) if capped else model.predict(batch.coords)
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


def _log_means(model: KruskalModel, coords: np.ndarray, means: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        log_means = np.log(means)
        # A product of small entries can underflow, and yet the cell has a rate.
        if len(tiny := np.flatnonzero(means < SMALLEST_EXACT_MEAN)):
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
