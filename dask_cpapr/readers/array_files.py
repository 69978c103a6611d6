"""Arrays in .npz, .npy and .mat files. Nothing is ever unpickled."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from dask_cpapr.checks import MAX_MODE_SIZE, check_shape
from dask_cpapr.errors import CPAPRError, InputError
from dask_cpapr.readers.arrays import Listed, plain_array, read_array
from dask_cpapr.readers.coordinates import given_bases
from dask_cpapr.readers.files import SourceFile, unreadable
from dask_cpapr.readers.job import Job, Parsed
from dask_cpapr.readers.options import option
from dask_cpapr.runtime.memory import require
from dask_cpapr.tensor import NO_NONZEROS

_PAIRS = {("train_coords", "train_count"): 0, ("subs", "vals"): 1}  # with their index base


def read_array_file(file: SourceFile, job: Job) -> Parsed:
    load = {"npz": _load_npz, "npy": _load_npy, "mat": _load_mat}[file.kind]
    with _explained(file):
        array = load(file, job)
    try:
        return read_array(array, job)
    except InputError as error:
        raise type(error)(f"{file}: {error}") from None


@contextmanager
def _explained(file: SourceFile) -> Iterator[None]:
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


def _require_room(file: SourceFile, size: int, job: Job) -> None:
    remedy = "Convert it to .tns or Parquet, which are read in blocks"
    require(2 * size, job.executor.driver_room, f"Loading {file}", remedy)


def _load_npy(file: SourceFile, job: Job) -> np.ndarray:
    job.options.refuse(["index_base"], f"{file} is a dense array")
    if file.location.is_local:
        return np.load(file.location.url, mmap_mode="r", allow_pickle=False)
    fs, path = file.location.filesystem()
    _require_room(file, fs.size(path), job)
    with file.open() as stream:
        return np.load(stream, allow_pickle=False)


def _load_npz(file: SourceFile, job: Job) -> np.ndarray | Listed:
    with file.open() as stream:
        with zipfile.ZipFile(stream) as archive:
            _require_room(file, sum(entry.file_size for entry in archive.infolist()), job)
        stream.seek(0)
        with np.load(stream, allow_pickle=False) as arrays:
            if not {"data", "shape"} <= set(arrays):
                return _from_variables(arrays, file, job)
            job.options.refuse(["index_base"], f"{file} counts from 0")
            if "format" in arrays and "fill_value" not in arrays:  # sparse writes both
                import scipy.sparse

                stream.seek(0)
                matrix = scipy.sparse.load_npz(stream)
                if hasattr(matrix, "check_format"):  # SciPy's conversions check no bounds
                    matrix.check_format(full_check=True)
                return plain_array(matrix)
            if "fill_value" in arrays and arrays["fill_value"] != 0:
                raise InputError(
                    f"{file} has the fill value {arrays['fill_value']}, so its empty cells are "
                    "not counts of 0. Save it with fill_value=0."
                )
            # Not by sparse.load_npz, which refuses huge shapes and trusts the indices.
            shape, values = check_shape(arrays["shape"].tolist()), arrays["data"]
            coords = arrays["coords"] if "coords" in arrays else _uncompressed(arrays, shape)
            if coords.shape != (len(shape), len(values)) or coords.dtype.kind not in "iu":
                raise ValueError("its coordinates do not match its values")
            return Listed(coords, values, shape)


def _uncompressed(arrays: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The coordinates of a `sparse.GCXS`: a CSR matrix whose rows run over some of the modes."""
    first = arrays["compressed_axes"].tolist()
    rest = [mode for mode in range(len(shape)) if mode not in first]
    lengths = np.diff(arrays["indptr"]).astype(np.int64)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    coords = np.empty((len(shape), len(rows)), np.int64)
    coords[first] = np.unravel_index(rows, [shape[mode] for mode in first])
    coords[rest] = np.unravel_index(arrays["indices"], [shape[mode] for mode in rest])
    return coords


def _load_mat(file: SourceFile, job: Job) -> np.ndarray | Listed:
    import scipy.io

    if file.head(10) == b"MATLAB 7.3":
        raise InputError(f"{file} is in MATLAB's HDF5 format. Save it again with -v7.")
    with file.open() as stream:
        listed = scipy.io.whosmat(stream)
        sizes = [np.prod(shape, dtype=float) for _, shape, kind in listed if kind != "sparse"]
        _require_room(file, max(8 * int(sum(sizes)), stream.seek(0, 2)), job)
        stream.seek(0)
        loaded = scipy.io.loadmat(stream)
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    if len(variables) == 1:
        (only,) = variables.values()
        if only.dtype.names and only.size == 1:  # a struct, or a saved sptensor
            variables = {name: only[name].item() for name in only.dtype.names}
    return _from_variables(variables, file, job)


def _from_variables(
    variables: Mapping[str, Any], file: SourceFile, job: Job
) -> np.ndarray | Listed:
    for (subs, vals), base in _PAIRS.items():
        if subs in variables and vals in variables:
            sizes = [variables[name] for name in ("size", "shape", "siz") if name in variables]
            return _from_subscripts(variables[subs], variables[vals], sizes, base, file, job)
    if len(variables) != 1:
        raise InputError(
            f"{file} holds {', '.join(variables) or 'nothing'}. Expected one array, a saved "
            f"sparse array, or {' or '.join(' with '.join(pair) for pair in _PAIRS)}."
        )
    job.options.refuse(["index_base"], f"{file} holds an array")
    (only,) = variables.values()
    if hasattr(only, "check_format"):
        only.check_format(full_check=True)
    return plain_array(only)


def _from_subscripts(
    subs: np.ndarray, vals: np.ndarray, sizes: list[Any], base: int, file: SourceFile, job: Job
) -> Listed:
    values = np.ravel(vals)
    if not len(values):
        raise InputError(f"{file}: {NO_NONZEROS}")
    if subs.ndim != 2 or len(subs) != len(values) or subs.dtype.kind not in "iuf":
        raise InputError(
            f"{file} has {len(values):,} counts but indices of shape {subs.shape} and type "
            f"{subs.dtype}. Save a row of numbers per nonzero, with a column per mode."
        )
    bases = given_bases(job.options.index_base, subs.shape[1], file) or (base,) * subs.shape[1]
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
    return Listed(indices, values, tuple(shape))
