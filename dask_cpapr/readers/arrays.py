"""NumPy, `sparse`, SciPy, pyttb and Dask arrays."""

import sys
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr import nonzeros
from dask_cpapr.checks import brief, check_shape
from dask_cpapr.display import shape_text
from dask_cpapr.errors import InputError
from dask_cpapr.nonzeros import Nonzeros
from dask_cpapr.readers.account import ZERO_COUNT
from dask_cpapr.readers.job import Job, Parsed, Shelf
from dask_cpapr.readers.options import option
from dask_cpapr.sorting.spill import Piece


class Listed(NamedTuple):
    """A sparse array as plain NumPy: a row of indices from 0 per mode, and the values."""

    indices: Sequence[np.ndarray] | np.ndarray
    values: np.ndarray
    shape: tuple[int, ...]


def is_instance(value: Any, module: str, *names: str) -> bool:
    """`isinstance` that imports nothing: a library that is not loaded has no instances."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, n) for n in names))


def is_dask_array(source: Any) -> bool:
    return is_instance(source, "dask.array", "Array")


def plain_array(source: Any) -> np.ndarray | Listed:
    """Any array in memory, in one of two forms."""
    if is_instance(source, "sparse", "SparseArray"):
        if source.fill_value != 0:
            raise InputError(
                f"The sparse array has the fill value {source.fill_value}, so its empty cells "
                "are not counts of 0. Make it with fill_value=0, or pass array.todense()."
            )
        coo = source.asformat("coo")
        return Listed(coo.coords, coo.data, coo.shape)
    if is_instance(source, "scipy.sparse", "sparray", "spmatrix"):
        coo = source.tocoo()
        return Listed(coo.coords, coo.data, coo.shape)
    if is_instance(source, "pyttb", "sptensor"):
        subs = np.reshape(source.subs, (-1, len(source.shape)))
        return Listed(subs.T, np.ravel(source.vals), source.shape)
    if is_instance(source, "pyttb", "tensor"):
        return np.asarray(source.data)
    if is_instance(source, "pyttb", "ktensor", "ttensor"):
        raise InputError("This is a model, not data. Pass it as init, or pass its .full().")
    if is_instance(source, "numpy.ma", "MaskedArray") and np.ma.is_masked(source):
        raise InputError(
            "The array has masked cells, but CP-APR takes every cell as observed. "
            "If they are zeros, pass array.filled(0)."
        )
    try:
        array = np.asarray(source)
    except (ValueError, TypeError, RuntimeError):
        array = np.empty(())
    if not array.ndim:
        raise InputError(f"Expected a path, a table or an array of counts, not {brief(source)}.")
    return array


def most_nonzeros(array: np.ndarray | Listed) -> int:
    return len(array.values) if isinstance(array, Listed) else int(np.count_nonzero(array))


def read_array(array: np.ndarray | Listed, job: Job) -> Parsed:
    shape = _shape_for(array.shape, job)
    pieces, entries = _shelve(array, (0,) * len(shape), shape, job.shelf(len(shape)))
    _count(pieces, entries, job)
    return Parsed(pieces, shape)


def read_dask_array(array: Any, job: Job) -> Parsed:
    from dask import delayed

    if np.isnan(array.shape).any():
        raise InputError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    shape = _shape_for(array.shape, job)
    shelf = job.shelf(len(shape))
    corners = product(*(np.cumsum([0, *sizes[:-1]]).tolist() for sizes in array.chunks))
    shelve = delayed(_shelve_chunk, pure=False)
    tasks = [
        shelve(chunk, corner, shape, delayed(shelf, traverse=False))
        for chunk, corner in zip(array.to_delayed().flat, corners, strict=True)
    ]
    results = job.executor.compute(tasks)
    pieces = [piece for found, _ in results for piece in found]
    _count(pieces, sum(entries for _, entries in results), job)
    return Parsed(pieces, shape)


def _shape_for(own: Sequence[int], job: Job) -> tuple[int, ...]:
    own = check_shape(own)
    shape = tuple(job.options.shape or own)
    if len(shape) != len(own):
        raise InputError(f"{option('shape')} does not suit an array of {shape_text(own)}.")
    return shape


def _count(pieces: Sequence[Piece], entries: int, job: Job) -> None:
    job.account.rows += entries
    job.account.left_out[ZERO_COUNT] += entries - sum(piece.nnz for piece in pieces)


def _shelve_chunk(
    chunk: Any, corner: Sequence[int], shape: Sequence[int], shelf: Shelf
) -> tuple[list[Piece], int]:
    return _shelve(plain_array(chunk), corner, shape, shelf)


def _shelve(
    array: np.ndarray | Listed, corner: Sequence[int], shape: Sequence[int], shelf: Shelf
) -> tuple[list[Piece], int]:
    """The pieces of an array that starts at `corner`, and how many entries it listed."""
    dtype = (array.values if isinstance(array, Listed) else array).dtype
    if dtype.kind not in "buif":
        raise InputError(
            f"Counts must be real numbers, not {dtype}. Convert the array or, if its rows are "
            "events, pass them to ingest as a DataFrame."
        )
    pieces, entries = [], 0
    for coords, counts in _batches(array, shelf.piece_size):
        coords += np.array(corner)[:, np.newaxis]
        pieces += shelf.put(nonzeros.checked(Nonzeros(coords, counts), shape))
        entries += len(counts)
    return pieces, entries


def _batches(array: np.ndarray | Listed, size: int) -> Iterator[Nonzeros]:
    if isinstance(array, Listed):
        for start in range(0, len(array.values), size):
            coords = np.array([row[start : start + size] for row in array.indices], np.int64)
            yield Nonzeros(coords, array.values[start : start + size].copy())
        return
    is_fortran = array.flags.f_contiguous
    ordered = array.T if is_fortran else array
    flat = ordered.reshape(-1) if ordered.flags.c_contiguous else ordered.flat
    for start in range(0, array.size, size):
        values = flat[start : start + size]
        if len(positions := np.flatnonzero(values)):
            coords = np.array(np.unravel_index(positions + start, ordered.shape))
            yield Nonzeros(coords[::-1] if is_fortran else coords, values[positions])
