"""Building a tensor's store from pieces of nonzeros."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.store.container import Container, ContainerWriter, put_labels
from dask_cpapr.store.copies import StoredCopy, make_header, put_row_index
from dask_cpapr.store.location import Location, explained
from dask_cpapr.store.scratch import MARKER, Piece, SortPiece, Spilled, read_all, scratch_folder
from dask_cpapr.store.sort import QUICK_RUN, Merged, Sort, TaskRunner, batch_size
from dask_cpapr.utils.checks import check_shape, whole_number
from dask_cpapr.utils.labels import check_labels, check_mode_names
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import NO_NONZEROS, join_row_indexes
from dask_cpapr.utils.settings import setting

DEFAULT_CHUNK_SIZE = 2**18
# Every bucket reads from every run, so a large input gets longer runs, not more of them.
_FEW_RUNS = 128
_BYTES_PER_INDEXED_ROW = 64


class SortPlan(NamedTuple):
    size: int  # nonzeros in a run
    chunk: int
    folder: Location | None  # None if the sort needs no files


@dataclass(frozen=True)
class TensorBuilder:
    """A store that is being written, and the scratch folder that every worker can reach."""

    executor: TaskRunner
    scratch: Location
    writer: ContainerWriter
    chunk_size: int | None
    attributes: dict[str, Any] = field(default_factory=dict)  # to store beside the header

    def build(
        self,
        pieces: Sequence[Piece],
        shape: Sequence[int],
        mode_names: Sequence[str] | None = None,
        labels: Sequence[Any] | None = None,
    ) -> Container:
        """Sort, sum and store `pieces`, which may hold duplicates and zeros, and commit."""
        shape = check_shape(shape)
        mode_names = check_mode_names(mode_names, len(shape))
        labels = check_labels(labels, shape)
        size, chunk, folder = self.plan(shape, sum(piece.nnz for piece in pieces))
        canonical = Sort(0, shape, folder, size)(pieces, self.executor)
        if not canonical:
            raise InputError(NO_NONZEROS)
        self.clear_scratch(canonical)
        kept = [part.kept for part in canonical]
        header = make_header(
            shape,
            mode_names,
            nnz=sum(part.nnz for part in kept),
            total=math.fsum(part.rows.totals.sum() for part in canonical),
            count_type=np.result_type(*{part.count_type for part in kept}),
            fingerprint=sum(part.fingerprint for part in canonical),
        )
        for mode in range(len(shape)):
            sort = Sort(mode, shape, folder, size)
            merged = sort(kept, self.executor) if mode else canonical
            copy = StoredCopy.create(
                self.writer, mode, shape, header["nnz"], header["count_type"], chunk
            )
            ranges = list(_chunk_ranges(merged, chunk * max(1, size // chunk)))
            for written in self.executor.map("write-chunks", partial(_write, copy), ranges):
                self.writer.start_flush((copy.others, copy.counts), *written)
            put_row_index(self.writer, mode, join_row_indexes([part.rows for part in merged]))
            self.clear_scratch(canonical)
        put_labels(self.writer, labels)
        return self.commit(header)

    def plan(self, shape: tuple[int, ...], most: int, stored: int = 0) -> SortPlan:
        """How to sort up to `most` nonzeros, for a store that has `stored` others."""
        size = min(batch_size(self.executor, len(shape)), max(QUICK_RUN, most // _FEW_RUNS))
        chunk = self.chunk_size or min(DEFAULT_CHUNK_SIZE, size)
        self._check_memory(shape, most + stored, chunk)
        # A merge holds the new nonzeros once more, with their places.
        fits = self._fits_in_memory(len(shape), 2 * most if stored else most, size)
        return SortPlan(size, chunk, None if fits else self.scratch)

    def commit(self, header: dict[str, Any]) -> Container:
        return self.writer.commit(header | {"chunk_size": self.chunk_size} | self.attributes)

    def _fits_in_memory(self, ndim: int, most: int, size: int) -> bool:
        """Whether the sort can avoid temporary files, which take a third of its time."""
        if not self.executor.in_process or setting("block-size"):
            return False
        # Mode 0's result, the last mode's, and the runs and the result of this one.
        copies = 4 * most * (4 * ndim + 8)
        working_share = min(size, most) / batch_size(self.executor, ndim)
        return copies <= self.executor.driver_room * (1 - working_share) / 2

    def _check_memory(self, shape: tuple[int, ...], most: int, chunk: int) -> None:
        needed = min(max(shape), most) * _BYTES_PER_INDEXED_ROW
        what = "The index of the longest mode's rows"
        require(needed, self.executor.driver_room, what, "Leave out rare labels with min_count")
        needed, what = min(chunk, most) * 16 * (len(shape) + 1), f"A chunk of {chunk:,} nonzeros"
        require(needed, self.executor.task_bytes, what, "Lower chunk_size", where="a task")

    def clear_scratch(self, keep: Sequence[Merged], also: Location | None = None) -> None:
        files = [part.kept.file for part in keep if isinstance(part.kept, Spilled)]
        kept = {MARKER, *(file.name for file in [*files, also] if file is not None)}
        with explained("clear", self.scratch):
            for name in set(self.scratch.entries()) - kept:
                (self.scratch / name).discard()


@contextmanager
def building(
    store: Location,
    executor: TaskRunner,
    *,
    overwrite: bool = False,
    scratch: Location | None = None,
    chunk_size: int | None = None,
) -> Iterator[TensorBuilder]:
    """Claim `store` and a scratch folder. Unless `build` succeeds, nothing is changed."""
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size)
    with (
        ContainerWriter(store, "tensor", overwrite=overwrite) as writer,
        scratch_folder(store, scratch, writer.id, writer.has_ended) as folder,
    ):
        executor.require_readable(folder / MARKER)
        if scratch is not None:
            executor.require_readable(store / "zarr.json")
        yield TensorBuilder(executor, folder, writer, chunk_size)


def _chunk_ranges(merged: Sequence[Merged], size: int) -> Iterator[tuple[int, list[SortPiece]]]:
    """The sorted nonzeros cut every `size`: each stretch's start, and its parts."""
    start, room = 0, size
    parts: list[SortPiece] = []
    for rest, *_ in merged:
        while rest.nnz:
            parts.append(rest.between(0, room))
            rest, room = rest.between(parts[-1].nnz, rest.nnz), room - parts[-1].nnz
            if not room:
                yield start, parts
                start, room, parts = start + size, size, []
    if parts:
        yield start, parts


def _write(copy: StoredCopy, chunk_range: tuple[int, list[SortPiece]]) -> tuple[int, int]:
    start, parts = chunk_range
    copy.write(start, batch := read_all(parts))
    return start, start + batch.nnz
