"""MATLAB's .mat files, with the variables of Tensor Toolbox."""

import io
import struct
import zlib
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import scipy.io

from dask_cpapr.errors import InputError
from dask_cpapr.io.arrays import CooArray, from_variables, read_array_file, require_room
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.formats.matlab_hdf5 import load as load_hdf5
from dask_cpapr.io.writing import all_nonzeros
from dask_cpapr.model import KruskalModel, given_names
from dask_cpapr.runtime import Executor
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.checks import MAX_MODES, check_shape
from dask_cpapr.utils.labels import Labelled

_MAT_VARIABLE_BYTES = 2**31  # the most that MATLAB loads from a file of version 5
_INT32, _COMPRESSED = 5, 15  # types of element


def read(file: SourceFile, context: ReadContext) -> ParsedTensor:
    return read_array_file(file, context, _load)


def _load(file: SourceFile, context: ReadContext) -> np.ndarray | CooArray:
    if file.head(10) == b"MATLAB 7.3":
        return load_hdf5(file, context)
    with file.open() as stream:
        stored = _checked_size(stream)
        stream.seek(0)
        listed = scipy.io.whosmat(stream)
        sizes = [np.prod(shape, dtype=float) for _, shape, kind in listed if kind != "sparse"]
        require_room(file, max(8 * int(sum(sizes)), stored), context)
        stream.seek(0)
        loaded = scipy.io.loadmat(stream)
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    for name, value in list(variables.items()):
        if value.dtype.names and value.size == 1:  # a struct, or a saved sptensor
            variables |= {f"{name}.{field}": value[field].item() for field in value.dtype.names}
    variables = {name: value for name, value in variables.items() if hasattr(value, "dtype")}
    return from_variables(variables, file, context)


def _checked_size(stream: IO[bytes]) -> int:
    """The bytes of all variables. `whosmat` does not look into structs, cells or sparse arrays."""
    stream.seek(126)
    tag, total = struct.Struct("<II" if stream.read(2) == b"IM" else ">II"), 0
    while len(start := stream.read(4096)) >= tag.size:
        kind, size = tag.unpack_from(start)
        stream.seek(tag.size + size - len(start), io.SEEK_CUR)
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(start[tag.size :], 4 * tag.size)
        if len(start) < 4 * tag.size:  # SciPy says what is wrong
            break
        total += tag.unpack_from(start)[1]
        # The sizes follow the flags. SciPy takes more than 32 of them for damage.
        kind, size = tag.unpack_from(start, 3 * tag.size)
        if kind == _INT32 and 4 * MAX_MODES < size < 2**12:
            check_shape([1] * (size // 4))
    return total


def write_tensor(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    check_fits_mat(tensor.nnz * tensor.ndim, "sptensor")
    coords, counts = all_nonzeros(tensor, executor, "mat")
    # Not "size", which would hide MATLAB's function of that name once it is loaded.
    shape = np.array([tensor.shape], float)
    _write_mat(file, tensor, {"subs": coords.T + 1.0, "vals": counts * 1.0, "shape": shape})


def write_model(file: IO[bytes], model: KruskalModel) -> None:
    check_fits_mat(sum(model.shape) * model.rank, "ktensor")
    names = {"names": cell_array(model.names)} if any(given_names(model)) else {}
    _write_mat(file, model, {"lambda": model.weights, "U": cell_array(model.factors), **names})


def check_fits_mat(numbers: int, other_format: str) -> None:
    if 8 * numbers >= _MAT_VARIABLE_BYTES:
        raise InputError(
            f"A variable in a .mat file holds at most 2 GiB, and this needs {numbers:,} numbers "
            f"in one. Export as {other_format}, which Tensor Toolbox reads with import_data."
        )


def _write_mat(file: IO[bytes], source: Labelled, variables: dict[str, Any]) -> None:
    labels = [np.empty((0, 0)) if given is None else given for given in source.labels]
    names = {"mode_names": cell_array(source.mode_names), "labels": cell_array(labels)}
    buffer = io.BytesIO()  # SciPy seeks, which a remote file cannot
    scipy.io.savemat(buffer, variables | names, oned_as="column", do_compression=True)
    file.write(buffer.getbuffer())


def cell_array(items: Sequence[Any]) -> np.ndarray:
    """What SciPy writes as a cell array, even where the items are arrays of one shape."""
    return np.fromiter(items, dtype=object, count=len(items))
