"""Sorting by regular sampling: sort runs, pick splitters from their samples, merge buckets.

Keys are whole coordinates and a run has no duplicates. So no bucket grows past its size by
more than one stride per run, however the nonzeros crowd into one row or one cell.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import InMemory, Piece, SortPiece, Spilled, spill
from dask_cpapr.utils import nonzeros
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import Nonzeros, RowIndex
from dask_cpapr.utils.settings import setting

Key = tuple[int, ...]
#: Runs of this many nonzeros sort fastest.
QUICK_RUN = 2**20
# Every bucket holds a part of every run.
_BYTES_PER_PART = 160


class TaskRunner(Protocol):
    """What the store needs of a `runtime.Executor`, which describes these members."""

    in_process: bool
    driver_room: int

    @property
    def task_bytes(self) -> int: ...

    def map(self, name: str, function: Callable[[Any], Any], items: Any) -> Iterator[Any]: ...

    def require_readable(self, file: Location) -> None: ...


class SortedRun(NamedTuple):
    kept: SortPiece
    samples: np.ndarray  # the coordinates of every `stride`-th nonzero


class Bucket(NamedTuple):
    """The parts of the runs that hold the keys from `low` up to `high`, and a few more."""

    parts: list[SortPiece]
    low: Key | None
    high: Key | None


class Merged(NamedTuple):
    kept: SortPiece
    rows: RowIndex
    fingerprint: int


@dataclass(frozen=True)
class Sort:
    """The sort for one mode's copy. For modes after 0, the pieces are mode 0's result."""

    mode: int
    shape: tuple[int, ...]
    folder: Location | None  # None keeps everything in memory
    size: int  # nonzeros in a run, and in a bucket

    def __call__(self, pieces: Sequence[Piece], executor: TaskRunner) -> list[Merged]:
        groups = list(_group(pieces, self.size))
        stride = max(1, self.size // (8 * max(1, len(groups))))
        samples = sum(piece.nnz for piece in pieces) // stride
        require(
            samples * (48 + 16 * len(self.shape)) + len(groups) ** 2 * _BYTES_PER_PART,
            executor.driver_room,
            f"Merging {len(groups):,} sorted runs",
            "Give each task more room, with fewer threads per worker",
        )
        sort_run = partial(self._sort_run, stride=stride)
        runs = list(executor.map("sort-runs", sort_run, list(enumerate(groups))))
        filled = [run for run in runs if run.kept.nnz]
        buckets = list(enumerate(self._buckets(filled, stride))) if filled else []
        merged = list(executor.map("merge-runs", self._merge, buckets))
        for run in runs:
            if isinstance(run.kept, Spilled):
                run.kept.file.discard()
        return merged

    def _keep(self, name: str, batch: Nonzeros) -> SortPiece:
        return InMemory(batch) if self.folder is None else spill(self.folder / name, batch)

    def _sort_run(self, job: tuple[int, list[Piece]], stride: int) -> SortedRun:
        number, pieces = job
        batch = nonzeros.concatenate([nonzeros.checked(p.read(), self.shape) for p in pieces])
        batch = nonzeros.sort_for(batch, self.mode)
        kept = self._keep(f"run-{self.mode}-{number}", batch)
        return SortedRun(kept, batch.coords[:, ::stride].copy())

    def _buckets(self, runs: Sequence[SortedRun], stride: int) -> Iterator[Bucket]:
        by = nonzeros.key_order(self.mode, len(self.shape))
        samples = np.concatenate([run.samples for run in runs], axis=1)
        order = nonzeros.sort_order(samples, by)
        ordered = samples.take(order, axis=1)
        # Equal keys get one place, so that places can stand in for keys.
        firsts = nonzeros.group_starts(ordered)
        places = np.empty_like(order)
        places[order] = np.repeat(firsts, np.diff(firsts, append=len(order)))
        splitters = np.unique(places[order[:: max(1, self.size // stride)]])
        keys = [None, *(tuple(ordered[by, place].tolist()) for place in splitters[1:]), None]

        ends = np.cumsum([run.samples.shape[1] for run in runs])
        run_places = np.split(places, ends[:-1])
        lows = [(own.searchsorted(splitters, "right") - 1).clip(0) for own in run_places]
        highs = [np.append(own.searchsorted(splitters[1:]), len(own)) for own in run_places]
        for number in range(len(splitters)):
            parts = [
                run.kept.between(int(low[number]) * stride, int(high[number]) * stride)
                for run, low, high in zip(runs, lows, highs, strict=True)
                if low[number] < high[number]
            ]
            yield Bucket(parts, keys[number], keys[number + 1])

    def _merge(self, job: tuple[int, Bucket]) -> Merged:
        number, bucket = job
        batch = nonzeros.concatenate([self._trim(part.read(), bucket) for part in bucket.parts])
        if len(bucket.parts) > 1:
            batch = nonzeros.sort_for(batch, self.mode)
        batch = Nonzeros(batch.coords, nonzeros.narrow_counts(batch.counts))
        return Merged(
            self._keep(f"sorted-{self.mode}-{number}", batch),
            nonzeros.row_index(batch, self.mode),
            nonzeros.fingerprint(batch) if self.mode == 0 else 0,
        )

    def _trim(self, batch: Nonzeros, bucket: Bucket) -> Nonzeros:
        by = nonzeros.key_order(self.mode, len(self.shape))

        def position(key: Key) -> int:
            return bisect_left(
                range(batch.nnz), key, key=lambda at: tuple(batch.coords[by, at].tolist())
            )

        start = 0 if bucket.low is None else position(bucket.low)
        return batch.between(start, batch.nnz if bucket.high is None else position(bucket.high))


def _group(pieces: Sequence[Piece], size: int) -> Iterator[list[Piece]]:
    group: list[Piece] = []
    held = 0
    for piece in pieces:
        if group and held + piece.nnz > size:
            yield group
            group, held = [], 0
        group.append(piece)
        held += piece.nnz
    if group:
        yield group


def batch_size(executor: TaskRunner, ndim: int) -> int:
    """How many nonzeros a task may hold, with room for the copies that NumPy makes of them."""
    by_memory = executor.task_bytes // (80 + 24 * ndim)
    return setting("block-size") or max(2**12, by_memory)


def piece_size(executor: TaskRunner, ndim: int) -> int:
    """The most nonzeros that one piece should hold."""
    return min(batch_size(executor, ndim), QUICK_RUN)
