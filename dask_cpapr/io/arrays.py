"""NumPy, `sparse`, SciPy, pyttb and Dask arrays, in memory or from a file. None is unpickled."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.errors import CPAPRError, InputError
from dask_cpapr.io.context import ZERO_COUNT, ParsedTensor, PieceWriter, ReadContext
from dask_cpapr.io.coordinates import given_bases
from dask_cpapr.io.files import SourceFile, unreadable
from dask_cpapr.io.options import option
from dask_cpapr.store.scratch import Piece
from dask_cpapr.utils import nonzeros
from dask_cpapr.utils.checks import MAX_MODE_SIZE, brief, check_shape
from dask_cpapr.utils.display import shape_text
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import NO_NONZEROS, Nonzeros, unobserved_error

_PAIRS = {("train_coords", "train_count"): 0, ("subs", "vals"): 1}  # with their index base


class CooArray(NamedTuple):
    """A sparse array as plain NumPy: a row of indices from 0 per mode, and the values."""

    indices: Sequence[np.ndarray] | np.ndarray
    values: np.ndarray
    shape: tuple[int, ...]


class _Written(NamedTuple):
    pieces: list[Piece]
    entries: int  # that the array listed
    nan_cells: list[np.ndarray]


def is_instance(value: Any, module: str, *names: str) -> bool:
    """`isinstance` that imports nothing: a library that is not loaded has no instances."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, n) for n in names))


def is_dask_array(source: Any) -> bool:
    return is_instance(source, "dask.array", "Array")


def plain_array(source: Any) -> np.ndarray | CooArray:
    """Any array in memory, in one of two forms."""
    if is_instance(source, "sparse", "SparseArray"):
        if source.fill_value != 0:
            raise InputError(
                f"The sparse array has the fill value {source.fill_value}, so its empty cells "
                "are not counts of 0. Make it with fill_value=0, or pass array.todense()."
            )
        coo = source.asformat("coo")
        return CooArray(coo.coords, coo.data, coo.shape)
    if is_instance(source, "scipy.sparse", "sparray", "spmatrix"):
        coo = source.tocoo()
        return CooArray(coo.coords, coo.data, coo.shape)
    if is_instance(source, "pyttb", "sptensor"):
        subs = np.reshape(source.subs, (-1, len(source.shape)))
        return CooArray(subs.T, np.ravel(source.vals), source.shape)
    if is_instance(source, "pyttb", "tensor"):
        return np.asarray(source.data)
    if is_instance(source, "pyttb", "ktensor", "ttensor"):
        raise InputError("This is a model, not data. Pass it as init, or pass its .full().")
    if is_instance(source, "numpy.ma", "MaskedArray") and np.ma.is_masked(source):
        return np.asarray(source.astype(np.float64).filled(np.nan))
    try:
        array = np.asarray(source)
    except (ValueError, TypeError, RuntimeError):
        array = np.empty(())
    if not array.ndim:
        raise InputError(f"Expected a path, a table or an array of counts, not {brief(source)}.")
    return array


def most_nonzeros(array: np.ndarray | CooArray) -> int:
    return len(array.values) if isinstance(array, CooArray) else int(np.count_nonzero(array))


def read_array(array: np.ndarray | CooArray, context: ReadContext) -> ParsedTensor:
    shape = shape_for(array.shape, context)
    written = _write_pieces(array, (0,) * len(shape), shape, context.piece_writer(len(shape)))
    return ParsedTensor(_counted(written, context), shape)


def read_array_in_blocks(matrix: Any, context: ReadContext) -> ParsedTensor:
    """A matrix that may lie on a disk, and can be sliced along the axis by which it is stored."""
    if is_dask_array(matrix):
        return read_dask_array(matrix, context)
    if not is_instance(matrix, "h5py", "Dataset") and not hasattr(matrix, "group"):
        return read_array(plain_array(matrix), context)
    shape, piece_writer = shape_for(matrix.shape, context), context.piece_writer(2)
    axis = int(getattr(matrix, "format", None) == "csc")
    is_sparse, size = hasattr(matrix, "group"), piece_writer.piece_size
    ends = matrix.group["indptr"][:] if is_sparse else np.arange(shape[0] + 1) * shape[1]
    cuts = np.unique([0, *ends.searchsorted(np.arange(size, ends[-1], size)), shape[axis]])
    pieces: list[Piece] = []
    for start, stop in pairwise(cuts.tolist()):
        block = matrix[:, start:stop] if axis else matrix[start:stop]
        if is_sparse:
            block.check_format(full_check=True)
        corner = (0, start) if axis else (start, 0)
        pieces += _counted(_write_chunk(block, corner, shape, piece_writer), context)
    return ParsedTensor(pieces, shape)


def read_dask_array(array: Any, context: ReadContext) -> ParsedTensor:
    from dask import delayed

    if np.isnan(array.shape).any():
        raise InputError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    shape = shape_for(array.shape, context)
    piece_writer = context.piece_writer(len(shape))
    corners = product(*(np.cumsum([0, *sizes[:-1]]).tolist() for sizes in array.chunks))
    write = delayed(_write_chunk, pure=False)
    tasks = [
        write(chunk, corner, shape, delayed(piece_writer, traverse=False))
        for chunk, corner in zip(array.to_delayed().flat, corners, strict=True)
    ]
    results = context.executor.compute(tasks)
    return ParsedTensor([piece for own in results for piece in _counted(own, context)], shape)


def shape_for(own: Sequence[int], context: ReadContext) -> tuple[int, ...]:
    own = check_shape(own)
    shape = tuple(context.options.shape or own)
    if len(shape) != len(own):
        raise InputError(f"{option('shape')} does not suit an array of {shape_text(own)}.")
    return shape


def _counted(written: _Written, context: ReadContext) -> list[Piece]:
    if written.nan_cells and not context.allows_nan:
        raise unobserved_error(written.nan_cells[0][:, 0])
    context.summary.nan_cells += written.nan_cells
    context.summary.rows += written.entries
    context.summary.left_out[ZERO_COUNT] += written.entries - sum(p.nnz for p in written.pieces)
    return written.pieces


def _write_chunk(
    chunk: Any, corner: Sequence[int], shape: Sequence[int], piece_writer: PieceWriter
) -> _Written:
    return _write_pieces(plain_array(chunk), corner, shape, piece_writer)


def _write_pieces(
    array: np.ndarray | CooArray,
    corner: Sequence[int],
    shape: Sequence[int],
    piece_writer: PieceWriter,
) -> _Written:
    """The pieces of an array that starts at `corner`."""
    dtype = (array.values if isinstance(array, CooArray) else array).dtype
    if dtype.kind not in "buif":
        raise InputError(
            f"Counts must be real numbers, not {dtype}. Convert the array or, if its rows are "
            "events, pass them to ingest as a DataFrame."
        )
    pieces, entries, nan_cells = [], 0, []
    for coords, counts in _batches(array, piece_writer.piece_size):
        coords += np.array(corner)[:, np.newaxis]
        if dtype.kind == "f" and (is_nan := np.isnan(counts)).any():
            nan_cells.append(coords[:, is_nan])
            coords, counts = coords[:, ~is_nan], counts[~is_nan]
        pieces += piece_writer.put(nonzeros.checked(Nonzeros(coords, counts), shape))
        entries += len(counts)
    return _Written(pieces, entries, nan_cells)


def _batches(array: np.ndarray | CooArray, size: int) -> Iterator[Nonzeros]:
    if isinstance(array, CooArray):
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


def read_array_file(
    file: SourceFile,
    context: ReadContext,
    load: Callable[[SourceFile, ReadContext], np.ndarray | CooArray],
) -> ParsedTensor:
    with explained_damage(file):
        array = load(file, context)
    try:
        return read_array(array, context)
    except InputError as error:
        raise type(error)(f"{file}: {error}") from None


@contextmanager
def explained_damage(file: SourceFile) -> Iterator[None]:
    """NumPy and SciPy raise almost anything on a damaged file."""
    try:
        yield
    except CPAPRError:
        raise
    except Exception as error:
        if "allow_pickle" in str(error) or "Python objects" in str(error):
            raise InputError(
                f"{file} holds pickled objects, which could run code and are never loaded. "
                "Save its arrays with a numeric dtype."
            ) from None
        raise unreadable(file, f".{file.kind}", error) from error


def require_room(file: SourceFile, size: int, context: ReadContext) -> None:
    remedy = "Convert it to .tns or Parquet, which are read in blocks"
    require(2 * size, context.executor.driver_room, f"Loading {file}", remedy)


def from_variables(
    variables: Mapping[str, Any], file: SourceFile, context: ReadContext
) -> np.ndarray | CooArray:
    """The counts among a file's variables. A struct's fields have names such as X.subs."""
    wanted, pairs = context.options.variable, {}
    for name, ((subs, vals), base) in product(variables, _PAIRS.items()):
        prefix = name.removesuffix(subs)
        if name.rpartition(".")[2] == subs and prefix + vals in variables:
            pairs[prefix.rstrip(".") or subs] = prefix, name, prefix + vals, base
    arrays = [n for n, v in variables.items() if v.dtype.kind in "buif" and len(v.shape) > 1]
    # Numbers and vectors beside an array are its parameters or labels.
    arrays = [n for n in arrays if sorted(variables[n].shape)[-2] > 1] or arrays
    names = [*pairs, *arrays] if wanted else list(pairs) or arrays
    if not names and len(variables) != 1:
        raise InputError(
            f"{file} holds {', '.join(variables) or 'nothing'}. Expected an array, a saved sparse "
            f"array, or {' or '.join(' with '.join(pair) for pair in _PAIRS)}."
        )
    name = context.options.chosen_variable(names or list(variables), file)
    if name in pairs:
        prefix, subs, vals, base = pairs[name]
        sizes = [variables[prefix + n] for n in ("size", "shape", "siz") if prefix + n in variables]
        return _from_subscripts(variables[subs], variables[vals], sizes, base, file, context)
    if len(variables) > 1:
        context.summary.notes.append(f"{file}: read the array {name!r}.")
    context.options.refuse(["index_base"], f"{file} holds an array")
    only = variables[name]
    if hasattr(only, "check_format"):
        only.check_format(full_check=True)
    return plain_array(only)


def _from_subscripts(
    subs: np.ndarray,
    vals: np.ndarray,
    sizes: list[Any],
    base: int,
    file: SourceFile,
    context: ReadContext,
) -> CooArray:
    values = np.ravel(vals)
    if not len(values):
        raise InputError(f"{file}: {NO_NONZEROS}")
    if subs.ndim != 2 or len(subs) != len(values) or subs.dtype.kind not in "iuf":
        raise InputError(
            f"{file} has {len(values):,} counts but indices of shape {subs.shape} and type "
            f"{subs.dtype}. Save a row of numbers per nonzero, with a column per mode."
        )
    bases = given_bases(context.options.index_base, subs.shape[1], file) or (base,) * subs.shape[1]
    indices = []
    for mode, (column, first) in enumerate(zip(subs.T, bases, strict=True)):
        wide = column.astype(np.float64)
        is_index = (wide >= first) & (wide <= MAX_MODE_SIZE) & (wide == np.floor(wide))
        if not is_index[row := int(is_index.argmin())]:
            raise InputError(
                f"{file}, nonzero {row + 1}: the index {column[row]} in mode {mode} is not a "
                f"whole number from {first} to {MAX_MODE_SIZE:,}. Correct it, or give "
                f"{option('index_base')}."
            )
        indices.append((wide - first).astype(np.uint32))
    shape = [int(row.max()) + 1 for row in indices]
    if sizes and np.size(sizes[0]) == len(shape):
        shape = [int(size) for size in np.ravel(sizes[0])]
    return CooArray(indices, values, tuple(shape))
