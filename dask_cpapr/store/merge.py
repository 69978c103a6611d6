"""A store with more nonzeros, made in one pass over each of the old store's sorted copies.

Only the new nonzeros are sorted. Their places in a copy are found first, so that the tasks
which then write it know which old and new nonzeros fall in their chunks.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_cpapr.store.builder import TensorBuilder
from dask_cpapr.store.container import Container, put_labels
from dask_cpapr.store.copies import (
    SortedCopy,
    Span,
    StoredCopy,
    make_header,
    open_copy,
    put_row_index,
)
from dask_cpapr.store.locate import Located, Locator, stretches
from dask_cpapr.store.renumbering import Renumbered, RowMaps, mapped
from dask_cpapr.store.scratch import Piece, SortPiece
from dask_cpapr.store.sort import Merged, Sort, piece_size
from dask_cpapr.utils import nonzeros
from dask_cpapr.utils.labels import Labels
from dask_cpapr.utils.nonzeros import RowIndex


class _ChunkRun(NamedTuple):
    """Whole chunks of the new copy, and the located nonzeros that may fall in them."""

    span: Span
    inserted_before: int  # by the stretches that come before `parts`
    parts: list[tuple[SortPiece, int]]  # each with the insertions before it


def merge_into(
    builder: TensorBuilder,
    old: Container,
    old_rows: Sequence[np.ndarray | None],
    pieces: Sequence[Piece],
    shape: tuple[int, ...],
    labels: Labels,
) -> Container:
    """Store the sum of `old` and `pieces`, and commit. `old_rows` renumbers the old rows."""
    executor, names = builder.executor, old.attributes["mode_names"]
    plan = builder.plan(shape, sum(piece.nnz for piece in pieces), old.attributes["nnz"])
    maps = RowMaps(old_rows, None if executor.in_process else builder.scratch)
    size = piece_size(executor, len(shape))

    def sort_everything(new: Sequence[Piece]) -> Container:
        spans = [Renumbered(span, maps) for span in open_copy(old, 0).spans(size)]
        return builder.build([*spans, *new], shape, names, labels)

    # The first text among labels that were numbers changes their order.
    if any(rows is not None and (rows[1:] < rows[:-1]).any() for rows in old_rows):
        return sort_everything(pieces)
    is_renumbered = any(rows is not None for rows in old_rows)
    canonical = Sort(0, shape, plan.folder, plan.size)(pieces, executor)
    kept = [part.kept for part in canonical]
    for mode in range(len(shape)):
        new = Sort(mode, shape, plan.folder, plan.size)(kept, executor) if mode else canonical
        stored = open_copy(old, mode)
        index = stored.index._replace(rows=mapped(old_rows[mode], stored.index.rows))
        work = list(stretches(stored, index.rows, new, size))
        located = list(executor.map("locate-nonzeros", Locator(mode, maps, plan.folder), work))
        index = _summed([index, *(part.rows for part in located)], shape)
        if mode == 0:
            sums_type = np.result_type(np.uint8, *{part.kept.count_type for part in located})
            if sums_type.kind != "f" and any(part.makes_whole for part in located):
                return sort_everything(kept)  # which finds out if any fraction is left
            count_type = np.result_type(old.attributes["count_type"], sums_type)
            nnz, total = int(index.nnz.sum()), _total(old, canonical)
        copy = StoredCopy.create(builder.writer, mode, shape, nnz, count_type.name, plan.chunk)
        length = plan.chunk * max(1, size // plan.chunk)
        runs = list(_chunk_runs(SortedCopy(copy, index), located, length))
        merger = _Merger(StoredCopy.open(old, mode), copy, maps, mode == 0 and is_renumbered)
        found, arrays = 0, (copy.others, copy.counts)
        for (span, *_), own in zip(runs, executor.map("merge-chunks", merger, runs), strict=True):
            builder.writer.start_flush(arrays, span.start, span.start + span.nnz)
            found += own
        if mode == 0:
            if not is_renumbered:  # hashing the old nonzeros again takes a tenth of the time
                found = int(old.attributes["fingerprint"], 16)
                found += sum(part.fingerprint for part in located)
            header = make_header(shape, names, nnz, total, count_type, found)
        put_row_index(builder.writer, mode, index)
        builder.clear_scratch(canonical, maps.file)
    put_labels(builder.writer, labels)
    return builder.commit(header)


def _total(old: Container, new: Sequence[Merged]) -> float:
    return math.fsum([old.attributes["total"], *(part.rows.totals.sum() for part in new)])


def _summed(parts: Sequence[RowIndex], shape: Sequence[int]) -> RowIndex:
    rows, nnz, totals = (np.concatenate(column) for column in zip(*parts, strict=True))
    order = rows.argsort(kind="stable")
    rows = rows[order].astype(nonzeros.index_type(shape))
    return nonzeros.join_row_indexes([RowIndex(rows, nnz[order], totals[order])])


def _chunk_runs(copy: SortedCopy, located: Sequence[Located], size: int) -> Iterator[_ChunkRun]:
    before = np.cumsum([0, *(part.rows.nnz.sum() for part in located)])
    firsts, lasts = before[:-1] + np.reshape([(p.first, p.last) for p in located], (-1, 2)).T
    for span in copy.spans(size):
        low, high = lasts.searchsorted(span.start), firsts.searchsorted(span.start + span.nnz)
        parts = [(located[at].kept, int(before[at])) for at in range(low, high)]
        yield _ChunkRun(span, int(before[low]), parts)


@dataclass(frozen=True)
class _Merger:
    old: StoredCopy
    new: StoredCopy
    maps: RowMaps
    is_hashed: bool

    def __call__(self, run: _ChunkRun) -> int:
        """Write one run of chunks. If it `is_hashed`, return their fingerprint."""
        span, old_start = run.span, run.span.start - run.inserted_before
        is_old, changes = np.ones(span.nnz, bool), []
        for piece, before in run.parts:
            batch = piece.read()
            low, high = batch.coords[0].searchsorted(span.start - before + np.array([0, span.nnz]))
            old_start -= int(batch.coords[1, :low].sum())
            coords, sums = batch.between(low, high)
            places = coords[0] + (before - span.start)
            is_old[places] = coords[1] == 0
            changes.append((places, coords[2:].T, sums))
        others = np.empty((span.nnz, len(self.new.shape) - 1), self.new.others.dtype)
        counts = np.empty(span.nnz, self.new.counts.dtype)
        if held := int(np.count_nonzero(is_old)):
            old_others, counts[is_old] = self.old.read(old_start, old_start + held)
            _as_records(others)[is_old] = _as_records(self._renumbered(old_others))
        for places, indices, sums in changes:
            others[places], counts[places] = indices, sums
        self.new.others.write(span.start, others)
        self.new.counts.write(span.start, counts)
        return nonzeros.fingerprint(span.expanded(others, counts)) if self.is_hashed else 0

    def _renumbered(self, others: np.ndarray) -> np.ndarray:
        others, maps = others.astype(self.new.others.dtype, copy=False), self.maps.read()
        maps = maps[: self.new.mode] + maps[self.new.mode + 1 :]
        for indices, rows in zip(others.T, maps, strict=True):
            if rows is not None:
                indices[:] = rows.take(indices)
        return others


def _as_records(rows: np.ndarray) -> np.ndarray:
    """A matrix as a vector of its rows, which a mask copies many times faster."""
    return rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
