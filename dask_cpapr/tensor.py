"""CountTensor, the handle on a tensor of counts."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cpapr import nonzeros
from dask_cpapr.checks import check_shape
from dask_cpapr.copies import MemoryCopy, SortedCopy, Span, open_copy
from dask_cpapr.display import count_text, counted, html_table, shape_text
from dask_cpapr.errors import InputError
from dask_cpapr.labels import Labels, check_labels, check_mode_names
from dask_cpapr.nonzeros import Nonzeros
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.runtime.memory import require
from dask_cpapr.settings import setting
from dask_cpapr.store.arrays import TEXT, damaged
from dask_cpapr.store.container import Container, is_store, open_container
from dask_cpapr.store.labels import read_labels
from dask_cpapr.store.location import Location, PathLike, StorageOptions

if TYPE_CHECKING:
    import sparse

NO_NONZEROS = "The tensor has no nonzeros, so there is nothing to factorize. Check the input."
_BYTES_PER_TEXT = 96  # a Python string of 40 letters, and the pointer to it


class CountTensor:
    """A sparse tensor of counts. Get one from `ingest`, `open_tensor` or `generate`.

    Attributes
    ----------
    shape, ndim, nnz : Python numbers
    total : the sum of the counts, an int if they are all whole
    mode_names : one string per mode
    labels : per mode, an array with the label of each row, or None
    """

    def __init__(self, header: dict[str, Any], container: Container | None) -> None:
        self.shape: tuple[int, ...] = tuple(header["shape"])
        self.ndim = len(self.shape)
        self.nnz: int = header["nnz"]
        self.total: int | float = header["total"]
        self.mode_names: tuple[str, ...] = tuple(header["mode_names"])
        self._header = header
        self._container = container
        self._copies: dict[int, SortedCopy] = {}

    @cached_property
    def labels(self) -> Labels:
        assert self._container is not None  # a tensor in memory is given its labels
        return read_labels(self._container)

    def to_coo(
        self,
        *,
        client: Any = None,
        memory_limit: int | str | None = None,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> "sparse.COO":
        """The whole tensor in memory, with int64 or float64 counts."""
        import sparse

        tensor = reopened(self, storage_options)
        executor = executor_for(client, memory_limit, progress)
        needed = self.nnz * 16 * (self.ndim + 1)
        require(needed, executor.driver_room, "to_coo()", "Export the tensor to a file instead")
        batches = executor.map("read-nonzeros", Span.read, spans_for(tensor, executor))
        coords, counts = nonzeros.concatenate(list(batches))
        counts = counts.astype(np.int64 if has_whole_counts(self) else np.float64)
        try:
            return sparse.COO(
                coords.astype(np.int64), counts, self.shape, has_duplicates=False, sorted=True
            )
        except ValueError as error:
            raise InputError(
                f"sparse.COO cannot hold the shape {shape_text(self.shape)}: {error}. "
                "Export the tensor to a file instead."
            ) from error

    def verify(
        self,
        *,
        client: Any = None,
        memory_limit: int | str | None = None,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> None:
        """Read everything, and raise `StoreError` naming the first damage found."""
        if self._container is None:
            return
        container = container_of(reopened(self, storage_options))
        assert container is not None
        if open_container(container.location).data != container.data:
            raise damaged(container.location, "was replaced after this tensor was opened")
        container.verify_metadata()
        read_labels(container)
        executor = executor_for(client, memory_limit, progress)
        afresh = CountTensor(self._header, container)
        for mode in range(self.ndim):
            found = executor.map("verify", _fingerprint, spans_for(afresh, executor, mode))
            if f"{sum(found) % 2**64:016x}" != self._header["fingerprint"]:
                raise damaged(container.data / f"others-{mode}", "holds other nonzeros")

    def __repr__(self) -> str:
        return f"<CountTensor {self._summary()}; modes {', '.join(map(repr, self.mode_names))}>"

    def _repr_html_(self) -> str:
        rows = [
            (name, f"{size:,}", "" if labels is None else f"{labels[0]} … {labels[-1]}")
            for name, size, labels in zip(self.mode_names, self.shape, self.labels, strict=True)
        ]
        return html_table(f"CountTensor {self._summary()}", ("mode", "size", "labels"), rows)

    def _summary(self) -> str:
        held = counted(self.nnz, "nonzero")
        return f"{shape_text(self.shape)}, {held}, total {count_text(self.total)}"


def open_tensor(
    store: PathLike,
    *,
    storage_options: StorageOptions = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    progress: bool | None = None,
) -> CountTensor:
    """Open the store that `ingest` wrote at a path or fsspec URL.

    Only the metadata is read, so `client`, `memory_limit` and `progress` change nothing.
    """
    return tensor_in(open_container(Location.parse(store, storage_options), "tensor"))


# The functions below serve the package; as methods they would be promised to users for good.


def names_a_store(source: Any, storage_options: StorageOptions) -> bool:
    """Whether `source` is the path of a store, or of one that should be there."""
    if not isinstance(source, str | os.PathLike):
        return False
    location = Location.parse(source, storage_options)
    if location.is_http:  # no folders to look into
        return location.name.endswith(".zarr")
    return is_store(location) or (location.name.endswith(".zarr") and not location.is_file())


def tensor_in(container: Container) -> CountTensor:
    return CountTensor(container.attributes, container)


def tensor_in_memory(
    batch: Nonzeros,
    shape: Sequence[int],
    mode_names: Sequence[str] | None = None,
    labels: Sequence[Any] | None = None,
) -> CountTensor:
    """A tensor without a store, from nonzeros in any order and with duplicates."""
    shape = check_shape(shape)
    batch = nonzeros.checked(batch, shape)
    if not batch.nnz:
        raise InputError(NO_NONZEROS)
    batch = nonzeros.sort_for(batch, 0)
    total = float(batch.counts.sum(dtype=np.float64))
    names = check_mode_names(mode_names, len(shape))
    header = make_header(
        shape, names, batch.nnz, total, batch.counts.dtype, nonzeros.fingerprint(batch)
    )
    tensor = CountTensor(header, None)
    tensor.labels = check_labels(labels, shape)
    for mode in range(len(shape)):
        ordered = nonzeros.sort_for(batch, mode) if mode else batch
        tensor._copies[mode] = SortedCopy(*MemoryCopy.of(ordered, mode, shape))
    return tensor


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


def reopened(tensor: CountTensor, storage_options: StorageOptions) -> CountTensor:
    """`tensor`, reached with other storage options if any are given."""
    container = tensor._container
    if container is None or container.location.is_local or not storage_options:
        return tensor
    location = Location.parse(container.location.url, storage_options)
    return tensor_in(Container(location, container.attributes))


def container_of(tensor: CountTensor) -> Container | None:
    return tensor._container


def count_type(tensor: CountTensor) -> np.dtype:
    return np.dtype(tensor._header["count_type"])


def has_whole_counts(tensor: CountTensor) -> bool:
    return count_type(tensor).kind != "f"


def identity(tensor: CountTensor) -> dict[str, Any]:
    """What is equal for equal tensors, wherever and however they are stored."""
    return {name: tensor._header[name] for name in ("shape", "nnz", "fingerprint")}


def sorted_copy(tensor: CountTensor, mode: int) -> SortedCopy:
    if mode not in tensor._copies:
        assert tensor._container is not None
        tensor._copies[mode] = open_copy(tensor._container, mode)
    return tensor._copies[mode]


def margin(tensor: CountTensor, mode: int) -> np.ndarray:
    """The sum of the counts in each row of `mode`."""
    index = sorted_copy(tensor, mode).index
    totals = np.zeros(tensor.shape[mode])
    totals[index.rows] = index.totals
    return totals


def thin_rows(tensor: CountTensor, mode: int, rank: int) -> tuple[int, int]:
    """How many rows of `mode` are empty, and how many more hold fewer than `rank` nonzeros."""
    index = sorted_copy(tensor, mode).index
    return tensor.shape[mode] - len(index.rows), int((index.nnz < rank).sum())


def label_bytes(tensor: CountTensor) -> int:
    """About how much memory the labels will take that have not been read yet."""
    container = tensor._container
    if container is None or "labels" in vars(tensor):
        return 0
    arrays = [container.array(n) for n in container.attributes["arrays"] if n.startswith("labels-")]
    return sum(array.shape[0] * (_BYTES_PER_TEXT if array.dtype == TEXT else 8) for array in arrays)


def density(tensor: CountTensor) -> float:
    return tensor.nnz / math.prod(tensor.shape)


def require_reachable(tensor: CountTensor, executor: Executor) -> None:
    if tensor._container is not None:
        if not is_store(tensor._container.data):
            open_container(tensor._container.location)  # has the better message if it is gone
            raise damaged(tensor._container.location, "was replaced after this tensor was opened")
        executor.require_readable(tensor._container.data / "zarr.json")


def batch_size(executor: Executor, ndim: int) -> int:
    """How many nonzeros a task may hold, with room for the copies that NumPy makes of them."""
    by_memory = executor.task_bytes // (80 + 24 * ndim)
    return setting("block-size") or max(2**12, by_memory)


def spans_for(tensor: CountTensor, executor: Executor, mode: int = 0) -> list[Span]:
    """The whole tensor in order of `mode`, in spans that the executor's tasks can read."""
    require_reachable(tensor, executor)
    return sorted_copy(tensor, mode).spans(min(batch_size(executor, tensor.ndim), 2**20))


def _fingerprint(span: Span) -> int:
    return nonzeros.fingerprint(span.read())
