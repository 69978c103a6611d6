"""The last weeks of a tensor in memory, as a matrix of cells by periods, and its sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_cpapr.analysis.series.bursts import burst_size
from dask_cpapr.analysis.series.timeline import Timeline
from dask_cpapr.problem import Problem
from dask_cpapr.problem.observed import observed_in
from dask_cpapr.store.copies import Span
from dask_cpapr.store.sort import piece_size
from dask_cpapr.tensor import CountTensor, margin, require_reachable, sorted_copy
from dask_cpapr.utils.labels import UNKNOWN, Labels, Matcher, comparable
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.missing import CellSet, Pair, Tables
from dask_cpapr.utils.nonzeros import Nonzeros, concatenate, group_starts, sort_order

_BYTES_PER_INDEX, _BYTES_PER_NONZERO = 32, 100


class Axes(NamedTuple):
    shape: tuple[int, ...]
    mode_names: tuple[str, ...]
    labels: Labels


@dataclass(frozen=True, eq=False)
class Grouping:
    """A way to sum cells into series."""

    modes: tuple[int, ...]  # those that are kept
    keys: np.ndarray  # each series' rows in those modes, shaped (modes, series)
    of_cell: np.ndarray  # each cell's series, or -1

    @property
    def size(self) -> int:
        return int(self.keys.shape[1])

    def matrix(self) -> sparse.csr_array:
        """Series by cells."""
        cells = np.flatnonzero(self.of_cell >= 0)
        entries = np.ones(len(cells)), (self.of_cell[cells], cells)
        return sparse.csr_array(entries, shape=(self.size, len(self.of_cell)))


@dataclass(frozen=True)
class PeriodCounts:
    """The counts of consecutive periods."""

    counts: sparse.csr_array  # cells by periods, without the counts in unobserved cells
    unobserved: Tables  # whose periods count from `first`
    first: int  # as a row of the history, or past its end

    @property
    def periods(self) -> int:
        return int(self.counts.shape[1])


class PeriodRange(NamedTuple):
    """Some periods of a tensor. Rows past its end are empty."""

    problem: Problem
    rows: range


@dataclass(frozen=True)
class Recent:
    """The cells that had events lately. Modes are in the history's order."""

    axes: Axes  # with the labels of both tensors
    mode: int
    timeline: Timeline
    pair: Pair | None
    cells: np.ndarray  # shaped (modes, cells), with 0 in `mode`
    past: PeriodCounts
    new: PeriodCounts
    earlier_events: list[np.ndarray]  # for each label, before the new periods

    @classmethod
    def read(cls, history: Problem, mode: int, new: PeriodRange | None = None) -> "Recent":
        """The last periods of `history` that come before those of `new`, and those."""
        tensor = history.tensor
        timeline = Timeline.of(tensor.labels[mode], tensor.shape[mode])
        new = new or PeriodRange(history, range(timeline.size, timeline.size))
        later = new.problem.tensor
        order = np.argsort(Matcher(later, tensor, "the tensor", "the history").modes())
        own = Timeline.of(later.labels[order[mode]], later.shape[order[mode]])
        first = new.rows.start + (0 if later is tensor else timeline.row_of(own))
        stop = max(0, min(first, timeline.size))
        rows = range(max(0, stop - timeline.window), stop)

        old = read_periods(history, mode, range(rows.start, timeline.size))
        fresh = read_periods(new.problem, order[mode], new.rows)
        axes, coords = _joined_rows(tensor, later, order, mode, fresh.coords[order])
        is_past = old.coords[mode] < len(rows)
        earlier = []
        for other, size in enumerate(axes.shape):
            events = np.pad(margin(tensor, other), (0, size - tensor.shape[other]))
            earlier.append(events - np.bincount(old.coords[other], old.counts * ~is_past, size))
        tables = (
            _unobserved(history, axes, mode, timeline, rows),
            _unobserved(new.problem, axes, mode, own, new.rows),
        )
        batches = old.take(np.flatnonzero(is_past)), Nonzeros(coords, fresh.counts)
        both = [
            observed_in(b, CellSet(t) if t else None) for b, t in zip(batches, tables, strict=True)
        ]
        cells, matrices = _by_cell(both, mode, (len(rows), len(new.rows)))
        past, present = map(PeriodCounts, matrices, tables, (rows.start, first))
        return cls(axes, mode, timeline, history.pair_in(tensor), cells, past, present, earlier)

    @property
    def other_modes(self) -> tuple[int, ...]:
        return tuple(mode for mode in range(len(self.cells)) if mode != self.mode)

    @property
    def steps(self) -> np.ndarray:
        """How far each new period lies after the past ones. The one that follows them is step 0."""
        return self.new.first - self.past.first - self.past.periods + np.arange(self.new.periods)

    def grouping(self, modes: Sequence[int]) -> Grouping:
        """The series that have events, with all modes but `modes` summed over."""
        counted = np.flatnonzero(self.is_counted(modes))
        keys, places = distinct(self.cells[list(modes)][:, counted])
        of_cell = np.full(self.cells.shape[1], -1)
        of_cell[counted] = places
        return Grouping(tuple(modes), keys, of_cell)

    def is_counted(self, modes: Sequence[int]) -> np.ndarray:
        """An undirected event is stored twice. Only the sums for one of its ends take both."""
        if self.pair is None or len(set(self.pair) & set(modes)) == 1:
            return np.ones(self.cells.shape[1], bool)
        return np.asarray(self.cells[self.pair[0]] <= self.cells[self.pair[1]])

    @cached_property
    def usual(self) -> np.ndarray:
        """Each cell's past events, without its busiest period unless that is nearly all of them."""
        counts = self.past.counts
        return np.asarray(counts.sum(axis=1) - 0.99 * counts.max(axis=1).toarray().ravel())

    def observed_shares(
        self, stretch: PeriodCounts, sums: sparse.csr_array
    ) -> dict[int, np.ndarray]:
        """For each period with unobserved cells, the share of each series that was observed."""
        timed = {modes: t for modes, t in stretch.unobserved.items() if self.mode in modes}
        periods = {int(p) for modes, t in timed.items() for p in t[:, modes.index(self.mode)]}
        weights, unobserved = self.usual + 1e-9, CellSet(timed)
        whole, shares = (sums @ weights).clip(1e-9), {}
        for period in periods:
            coords = dict(enumerate(self.cells)) | {self.mode: np.array([period])}
            shares[period] = 1 - sums @ (weights * unobserved.contains(coords)) / whole
        return shares

    @cached_property
    def burst(self) -> float:
        return burst_size(self.past.counts, self.timeline)


def distinct(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns in order, and the place of each column among them."""
    places = np.zeros(coords.shape[1], np.int64)
    if not len(coords):
        return np.zeros((0, 1), np.int64), places
    order = sort_order(coords, range(len(coords)))
    starts = group_starts(coords[:, order])
    places[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(order)))
    return coords[:, order[starts]], places


def read_periods(problem: Problem, mode: int, rows: range) -> Nonzeros:
    """The nonzeros in `rows` of `mode`, which are numbered from 0."""
    tensor, executor = problem.tensor, problem.executor
    copy = sorted_copy(tensor, mode)
    start, stop = copy.offsets[
        copy.index.rows.astype(np.int64).searchsorted([rows.start, rows.stop])
    ]
    needed = int(stop - start) * (_BYTES_PER_INDEX * tensor.ndim + _BYTES_PER_NONZERO)
    require(
        needed, executor.driver_room, "Reading the latest periods", "Use fewer or coarser modes"
    )
    require_reachable(tensor, executor)
    size = piece_size(executor, tensor.ndim)
    spans = [copy.span(at, min(at + size, stop)) for at in range(start, stop, size)]
    nothing = Nonzeros(np.zeros((tensor.ndim, 0), np.int64), np.zeros(0))
    batch = concatenate([nothing, *executor.map("read-periods", Span.read, spans)])
    batch.coords[mode] -= rows.start
    return batch


def _joined_rows(
    history: CountTensor, later: CountTensor, order: np.ndarray, mode: int, coords: np.ndarray
) -> tuple[Axes, np.ndarray]:
    """The history's rows followed by those that only `later` has, and `coords` in them."""
    shape, labels = list(history.shape), list(history.labels)
    matcher = Matcher(later, history, "the tensor", "the history")
    for ours, theirs in enumerate(order):
        if (
            ours != mode
            and later is not history
            and (rows := matcher.rows(theirs, ours)) is not None
        ):
            known, own, is_new = labels[ours], later.labels[theirs], rows == UNKNOWN
            assert known is not None
            assert own is not None
            rows[is_new] = shape[ours] + np.arange(is_new.sum())
            if is_new.any():
                known, own = comparable(known, own)
                labels[ours] = np.concatenate([known, own[is_new]])
            shape[ours], coords[ours] = shape[ours] + int(is_new.sum()), rows[coords[ours]]
    return Axes(tuple(shape), history.mode_names, tuple(labels)), coords


def _unobserved(problem: Problem, axes: Axes, mode: int, timeline: Timeline, rows: range) -> Tables:
    """The problem's missing cells in `rows` of its periods."""
    shape, labels = list(axes.shape), list(axes.labels)
    shape[mode] = max(rows.stop, timeline.size)
    labels[mode] = None if timeline.labels is None else timeline.labels_of(np.arange(shape[mode]))
    cells = problem.missing_in(Axes(tuple(shape), axes.mode_names, tuple(labels)), is_quiet=True)
    tables = {}
    for modes, table in cells.tables.items() if cells else ():
        is_period = np.equal(modes, mode)
        table = table - rows.start * is_period
        if len(table := table[((table >= 0) & (table < len(rows)) | ~is_period).all(axis=1)]):
            tables[modes] = table
    return tables


def _by_cell(
    batches: Sequence[Nonzeros], mode: int, periods: Sequence[int]
) -> tuple[np.ndarray, list[sparse.csr_array]]:
    coords = np.concatenate([batch.coords for batch in batches], axis=1)
    coords[mode] = 0
    cells, places = distinct(coords)
    parts = zip(batches, np.split(places, [batches[0].nnz]), periods, strict=True)
    return cells, [
        sparse.csr_array((batch.counts, (rows, batch.coords[mode])), shape=(cells.shape[1], size))
        for batch, rows, size in parts
    ]
