"""CountTensor, the handle on a tensor of counts."""

import math
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.result import undirected_in
from dask_cpapr.store import copies
from dask_cpapr.store.arrays import TEXT
from dask_cpapr.store.container import Container, open_container, read_labels
from dask_cpapr.store.copies import (
    MemoryCopy,
    SortedCopy,
    Span,
    make_header,
    open_copy,
    require_present,
    verify_tensor,
)
from dask_cpapr.store.location import Location
from dask_cpapr.store.sort import TaskRunner, piece_size
from dask_cpapr.utils import nonzeros
from dask_cpapr.utils.checks import PathLike, StorageOptions, check_shape
from dask_cpapr.utils.display import count_text, counted, html_table, shape_text
from dask_cpapr.utils.labels import Labels, check_labels, check_mode_names
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import NO_NONZEROS, Nonzeros

if TYPE_CHECKING:
    import sparse

_BYTES_PER_TEXT = 96  # a Python string of 40 letters, and the pointer to it


class CountTensor:
    """A sparse tensor of counts. Get one from `ingest`, `open_tensor` or `generate`.

    Attributes
    ----------
    shape : tuple of int
        The number of rows in each mode.
    ndim : int
        The number of modes.
    nnz : int
        The number of cells whose count is not 0.
    total : int or float
        The sum of the counts. It is an int if they are all whole.
    mode_names : tuple of str
        The name of each mode.
    labels : tuple
        For each mode, an array with the label of each row, or None.

    Examples
    --------
    >>> events = pd.DataFrame({"user": ["ann", "bo", "ann"], "page": ["home", "cart", "home"]})
    >>> tensor = dask_cpapr.ingest(events, "visits.zarr", modes=["user", "page"])
    >>> tensor.shape, tensor.total, tensor.labels[0].tolist()
    ((2, 2), 3, ['ann', 'bo'])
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
        """Load the whole tensor into memory.

        Parameters
        ----------
        client, memory_limit, storage_options, progress : optional
            Where the work runs, how much memory it may use, how URLs are reached, and whether to
            show a progress bar. See `cp_apr`.

        Returns
        -------
        sparse.COO
            The counts, as int64 if they are all whole and otherwise as float64.

        Examples
        --------
        >>> tensor = dask_cpapr.ingest(np.array([[4, 0], [0, 1]]), "counts.zarr")
        >>> tensor.to_coo().todense().tolist()
        [[4, 0], [0, 1]]
        """
        import sparse

        from dask_cpapr.runtime import executor_for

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
        """Read the whole store and check it for damage.

        Parameters
        ----------
        client, memory_limit, storage_options, progress : optional
            Where the work runs, how much memory it may use, how URLs are reached, and whether to
            show a progress bar. See `cp_apr`.

        Raises
        ------
        StoreError
            Naming the first damaged file.

        Examples
        --------
        >>> dask_cpapr.ingest(np.array([[4, 0], [0, 1]]), "counts.zarr").verify()
        """
        from dask_cpapr.runtime import executor_for

        if (container := container_of(reopened(self, storage_options))) is not None:
            verify_tensor(container, executor_for(client, memory_limit, progress))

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
    """Open a store that `ingest` or `generate` wrote. Only its metadata is read.

    The tensor stays as it was opened when the store is appended to or replaced.

    Parameters
    ----------
    store : path or URL
        The store.
    storage_options : dict, optional
        Options for the file system behind a URL, such as credentials.
    client, memory_limit, progress : optional
        These have no effect here. They are accepted so that one set of keywords suits every call.

    Returns
    -------
    CountTensor

    Examples
    --------
    >>> _ = dask_cpapr.ingest(np.array([[4, 0], [0, 1]]), "counts.zarr")
    >>> dask_cpapr.open_tensor("counts.zarr").nnz
    2
    """
    return tensor_in(open_container(Location.parse(store, storage_options), "tensor"))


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


def bytes_to_build(shape: Sequence[int], nnz: int) -> int:
    """The most memory that `tensor_in_memory` takes."""
    # A copy per mode, the unsorted nonzeros twice, and the sort's keys and sums.
    return nnz * (len(shape) * (len(shape) + 3) * nonzeros.index_type(shape).itemsize + 40)


# These are functions, because methods of CountTensor would be public in every later release.


def reopened(tensor: CountTensor, storage_options: StorageOptions) -> CountTensor:
    """`tensor`, reached with other storage options if any are given."""
    container = tensor._container
    if container is None or container.location.is_local or not storage_options:
        return tensor
    location = Location.parse(container.location.url, storage_options)
    return tensor_in(Container(location, container.attributes))


def container_of(tensor: CountTensor) -> Container | None:
    return tensor._container


def reading_of(tensor: CountTensor) -> dict[str, Any] | None:
    """How the tensor's source was read, if that is known."""
    return tensor._header.get("reading")


def undirected_modes(tensor: CountTensor) -> tuple[int, int] | None:
    return undirected_in(reading_of(tensor))


def nan_cells_of(tensor: CountTensor) -> list[np.ndarray]:
    """The coordinates of the cells that were NaN in the array from which `tensor` was made."""
    return list(tensor._header.get("nan_cells", ()))


def set_nan_cells(tensor: CountTensor, cells: list[np.ndarray]) -> None:
    tensor._header = tensor._header | {"nan_cells": cells} if cells else tensor._header


def set_reading(tensor: CountTensor, reading: dict[str, Any] | None) -> None:
    tensor._header = tensor._header | {"reading": reading}


def count_type(tensor: CountTensor) -> np.dtype:
    return np.dtype(tensor._header["count_type"])


def has_whole_counts(tensor: CountTensor) -> bool:
    return count_type(tensor).kind != "f"


def require_whole_counts(tensor: CountTensor, caller: str) -> None:
    if not has_whole_counts(tensor):
        raise InputError(
            f"{caller} needs whole counts of at most 2**53, since it treats them as numbers of "
            "events, but this tensor holds fractions or larger values. Give it the raw counts."
        )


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


def require_reachable(tensor: CountTensor, executor: TaskRunner) -> None:
    if tensor._container is not None:
        require_present(tensor._container, executor)


def spans_for(tensor: CountTensor, executor: TaskRunner, mode: int = 0) -> list[Span]:
    """The whole tensor in order of `mode`, in spans that the executor's tasks can read."""
    require_reachable(tensor, executor)
    return sorted_copy(tensor, mode).spans(piece_size(executor, tensor.ndim))


# Pickles of a CountTensor made by release 0.1 name these modules, which have since moved.
sys.modules["dask_cpapr.copies"] = copies
sys.modules["dask_cpapr.nonzeros"] = nonzeros
