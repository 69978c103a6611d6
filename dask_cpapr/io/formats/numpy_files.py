"""NumPy's .npy and .npz files, the latter also as `sparse` and SciPy save them."""

import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.arrays import (
    CooArray,
    from_variables,
    plain_array,
    read_array_file,
    require_room,
)
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.writing import all_nonzeros
from dask_cpapr.model import KruskalModel, given_names
from dask_cpapr.runtime import Executor
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.checks import check_shape
from dask_cpapr.utils.labels import Labelled


def read(file: SourceFile, context: ReadContext) -> ParsedTensor:
    return read_array_file(file, context, _load_npy if file.kind == "npy" else _load_npz)


def _load_npy(file: SourceFile, context: ReadContext) -> np.ndarray:
    if file.location.is_local:
        return np.load(file.location.url, mmap_mode="r", allow_pickle=False)
    fs, path = file.location.filesystem()
    require_room(file, fs.size(path), context)
    with file.open() as stream:
        return np.load(stream, allow_pickle=False)


def _readable(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of a file, without pickled ones such as labels, if there are others."""
    found = {}
    for name in arrays:
        try:
            found[name] = arrays[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
    return found or dict(arrays)


def _load_npz(file: SourceFile, context: ReadContext) -> np.ndarray | CooArray:
    with file.open() as stream:
        with zipfile.ZipFile(stream) as archive:
            require_room(file, sum(entry.file_size for entry in archive.infolist()), context)
        stream.seek(0)
        with np.load(stream, allow_pickle=False) as arrays:
            if not {"data", "shape"} <= set(arrays):
                return from_variables(_readable(arrays), file, context)
            context.options.refuse(["index_base"], f"{file} counts from 0")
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
            return CooArray(coords, values, shape)


def _uncompressed(arrays: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The coordinates of a `sparse.GCXS`: a CSR matrix whose rows run over some of the modes."""
    first = arrays["compressed_axes"].tolist()
    rest = [mode for mode in range(len(shape)) if mode not in first]
    lengths = np.diff(arrays["indptr"]).astype(np.int64)
    if lengths.sum(dtype=float) != len(arrays["indices"]):
        raise ValueError("its rows do not match its indices")
    rows = np.repeat(np.arange(len(lengths)), lengths)
    coords = np.empty((len(shape), len(rows)), np.int64)
    coords[first] = np.unravel_index(rows, [shape[mode] for mode in first])
    coords[rest] = np.unravel_index(arrays["indices"], [shape[mode] for mode in rest])
    return coords


def write_tensor(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    coords, counts = all_nonzeros(tensor, executor, "npz")
    layout = {"coords": coords, "data": counts, "fill_value": counts.dtype.type(0)}
    _write_npz(file, tensor, layout | {"shape": tensor.shape, "format": "coo"})


def write_model(file: IO[bytes], model: KruskalModel) -> None:
    factors = {f"factor_{mode}": factor for mode, factor in enumerate(model.factors)}
    names = {"names": model.names} if any(given_names(model)) else {}
    _write_npz(file, model, {"weights": model.weights, **factors, **names})


def _write_npz(file: IO[bytes], source: Labelled, variables: dict[str, Any]) -> None:
    names: dict[str, Any] = {
        f"labels_{mode}": labels.astype(str) if labels.dtype == object else labels  # no pickle
        for mode, labels in enumerate(source.labels)
        if labels is not None
    }
    np.savez_compressed(file, mode_names=source.mode_names, **variables, **names)
