"""The Zarr format of a tensor: one copy of the nonzeros per mode, sorted by that mode."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cpapr.store.arrays import StoredArray
from dask_cpapr.store.container import (
    Container,
    ContainerWriter,
    is_store,
    open_container,
    read_labels,
)
from dask_cpapr.store.location import damaged
from dask_cpapr.store.root import METADATA, require_current
from dask_cpapr.store.sort import TaskRunner, piece_size
from dask_cpapr.utils import nonzeros
from dask_cpapr.utils.nonzeros import Nonzeros, RowIndex, index_type, row_index


@dataclass(frozen=True)
class Span:
    """Consecutive nonzeros of one copy: small to send, and read where it is needed."""

    source: "StoredCopy | MemoryCopy"
    start: int
    rows: np.ndarray
    starts: np.ndarray  # where each row begins within the span, and then where the last ends

    @property
    def nnz(self) -> int:
        return int(self.starts[-1])

    def read_compressed(self) -> tuple[np.ndarray, np.ndarray]:
        """The other modes' indices, shaped (nnz, modes - 1), and the counts."""
        return self.source.read(self.start, self.start + self.nnz)

    def read(self) -> Nonzeros:
        return self.expanded(*self.read_compressed())

    def expanded(self, others: np.ndarray, counts: np.ndarray) -> Nonzeros:
        mode = self.source.mode
        coords = np.empty((others.shape[1] + 1, self.nnz), np.result_type(others, self.rows))
        coords[:mode] = others.T[:mode]
        coords[mode] = np.repeat(self.rows, np.diff(self.starts))
        coords[mode + 1 :] = others.T[mode:]
        return Nonzeros(coords, counts)


def other_sizes(shape: tuple[int, ...], mode: int) -> tuple[int, ...]:
    return shape[:mode] + shape[mode + 1 :]


def other_indices(batch: Nonzeros, mode: int, dtype: Any) -> np.ndarray:
    others = np.empty((batch.nnz, len(batch.coords) - 1), dtype)
    for column, indices in enumerate([*batch.coords[:mode], *batch.coords[mode + 1 :]]):
        others[:, column] = indices
    return others


@dataclass(frozen=True)
class StoredCopy:
    mode: int
    shape: tuple[int, ...]
    others: StoredArray
    counts: StoredArray

    @classmethod
    def create(
        cls,
        writer: ContainerWriter,
        mode: int,
        shape: tuple[int, ...],
        nnz: int,
        count_type: str,
        chunk: int,
    ) -> "StoredCopy":
        indices = index_type(other_sizes(shape, mode)).name
        return cls(
            mode,
            shape,
            writer.create(f"others-{mode}", (nnz, len(shape) - 1), indices, chunk),
            writer.create(f"counts-{mode}", (nnz,), count_type, chunk),
        )

    @classmethod
    def open(cls, container: Container, mode: int) -> "StoredCopy":
        others, counts = container.array(f"others-{mode}"), container.array(f"counts-{mode}")
        return cls(mode, tuple(container.attributes["shape"]), others, counts)

    def write(self, start: int, batch: Nonzeros) -> None:
        self.others.write(start, other_indices(batch, self.mode, self.others.dtype))
        self.counts.write(start, batch.counts.astype(self.counts.dtype, copy=False))

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        others, counts = self.others.read(start, stop), self.counts.read(start, stop)
        # The kernels check no bounds, and a checksum does not prove that we wrote the chunk.
        if not _all_below(others, other_sizes(self.shape, self.mode)):
            raise damaged(self.others.location, f"has an index out of range after row {start}")
        if not 0 < counts.min() <= counts.max() < np.inf:
            raise damaged(self.counts.location, f"has an impossible count after row {start}")
        return others, counts

    def narrowed(self, start: int, stop: int) -> tuple["StoredCopy", int]:
        """What a task needs to read `start` to `stop`, and where they begin in it."""
        return self, start


def _all_below(indices: np.ndarray, sizes: tuple[int, ...]) -> bool:
    # NumPy is slow down a narrow array, so fold many rows into one first.
    fold = 256
    whole = len(indices) // fold * fold
    folded = indices[:whole].reshape(-1, fold * len(sizes)).max(axis=0, initial=0)
    rest = np.concatenate([folded.reshape(fold, len(sizes)), indices[whole:]])
    return bool((rest.max(axis=0) < sizes).all())


@dataclass(frozen=True)
class MemoryCopy:
    mode: int
    others: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls, batch: Nonzeros, mode: int, shape: tuple[int, ...]
    ) -> tuple["MemoryCopy", RowIndex]:
        others = other_indices(batch, mode, index_type(other_sizes(shape, mode)))
        return cls(mode, others, batch.counts), row_index(batch, mode)

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        return self.others[start:stop], self.counts[start:stop]

    def narrowed(self, start: int, stop: int) -> tuple["MemoryCopy", int]:
        return MemoryCopy(self.mode, *self.read(start, stop)), 0


class SortedCopy:
    """One copy with its row index, from which the driver cuts spans."""

    def __init__(self, source: StoredCopy | MemoryCopy, index: RowIndex) -> None:
        self.source = source
        self.index = index
        self.offsets = np.concatenate([[0], np.cumsum(index.nnz, dtype=np.int64)])

    def rows_of(self, start: int, stop: int) -> tuple[int, int]:
        """The range of entries in the row index that nonzeros `start` to `stop` touch."""
        first = int(self.offsets.searchsorted(start, "right")) - 1
        return first, int(self.offsets.searchsorted(stop, "left"))

    def span(self, start: int, stop: int) -> Span:
        first, last = self.rows_of(start, stop)
        starts = self.offsets[first : last + 1].clip(start, stop) - start
        source, offset = self.source.narrowed(start, stop)
        return Span(source, offset, self.index.rows[first:last], starts.astype(np.uint32))

    def spans(self, size: int) -> list[Span]:
        """The whole copy, `size` nonzeros at a time."""
        nnz = int(self.offsets[-1])
        return [self.span(start, min(start + size, nnz)) for start in range(0, nnz, size)]


def put_row_index(writer: ContainerWriter, mode: int, index: RowIndex) -> None:
    writer.put(f"rows-{mode}", index.rows)
    writer.put(f"row-nnz-{mode}", index.nnz.astype(np.min_scalar_type(index.nnz.max())))
    writer.put(f"row-totals-{mode}", index.totals)


def open_copy(container: Container, mode: int) -> SortedCopy:
    rows, nnz, totals = (container.read(f"{n}-{mode}") for n in ("rows", "row-nnz", "row-totals"))
    is_sound = (
        len(rows) == len(nnz) == len(totals)
        and rows[-1] < container.attributes["shape"][mode]
        and (rows[1:] > rows[:-1]).all()
        and nnz.min() > 0
        and nnz.sum() == container.attributes["nnz"]
    )
    if not is_sound:
        raise damaged(container.data / f"rows-{mode}", "does not agree with the nonzeros")
    return SortedCopy(
        StoredCopy.open(container, mode), RowIndex(rows, nnz.astype(np.int64), totals)
    )


def make_header(
    shape: Sequence[int],
    mode_names: Sequence[str],
    nnz: int,
    total: float,
    count_type: np.dtype,
    fingerprint: int,
) -> dict[str, Any]:
    return {
        "shape": list(shape),
        "mode_names": list(mode_names),
        "nnz": nnz,
        "total": total if count_type.kind == "f" else int(total),
        "count_type": count_type.name,
        "fingerprint": f"{fingerprint % 2**64:016x}",
    }


def require_present(container: Container, executor: TaskRunner) -> None:
    """Fail if the version that was opened has been removed, or if a worker cannot reach it."""
    if not is_store(container.data):
        require_current(container.data)
        raise damaged(container.data / METADATA, "is missing")
    executor.require_readable(container.data / METADATA)


def verify_tensor(container: Container, executor: TaskRunner) -> None:
    require_present(container, executor)
    open_container(container.location)  # which checks the root
    container.verify_metadata()
    read_labels(container)
    ndim = len(container.attributes["shape"])
    for mode in range(ndim):
        spans = open_copy(container, mode).spans(piece_size(executor, ndim))
        found = sum(executor.map("verify", _fingerprint, spans))
        if f"{found % 2**64:016x}" != container.attributes["fingerprint"]:
            raise damaged(container.data / f"others-{mode}", "holds other nonzeros")


def _fingerprint(span: Span) -> int:
    return nonzeros.fingerprint(span.read())
