"""AnnData's matrices of observations by variables, in memory or in an .h5ad file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError, import_extra
from dask_cpapr.io.arrays import explained_damage, read_array_in_blocks, require_room
from dask_cpapr.io.context import Guess, ParsedTensor, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.labelled_arrays import in_label_order
from dask_cpapr.io.text import above_limit
from dask_cpapr.utils.checks import check_shape
from dask_cpapr.utils.display import shape_text

_BYTES_PER_ENTRY = 16
_RAW = "raw/X"
# Past this many entries, the most for each byte of the file. gzip packs at most 1,032.
_ANY_ENTRIES_UP_TO, _MOST_PER_BYTE = 2**28, 10_000


def read(file: SourceFile, context: ReadContext) -> ParsedTensor:
    h5py = import_extra("h5py", "hdf5")
    with file.open() as stream, explained_damage(file), h5py.File(stream) as root:
        if not {"obs", "var"} <= set(root):
            raise InputError(
                f"{file} is an HDF5 file, but not AnnData's. Load it and pass the array, or save "
                "it as .npz."
            )
        io = import_extra("anndata.io", "hdf5")
        # AnnData before 0.7 wrote "raw.X", and its tables as arrays of records.
        raw = "raw." if "raw.X" in root else "raw/"
        matrices = dict(root.get("layers", {}))
        matrices |= {
            name: root[own] for name, own in (("X", "X"), (_RAW, f"{raw}X")) if own in root
        }
        matrix = matrices[name := _chosen(list(matrices), file, context)]
        is_dense = isinstance(matrix, h5py.Dataset)
        shape = check_shape(
            matrix.shape
            if is_dense
            else matrix.attrs.get("shape", matrix.attrs.get("h5sparse_shape"))
        )
        tables = root["obs"], root[f"{raw}var" if name == _RAW else "var"]
        indexes = [
            own if isinstance(own, h5py.Dataset) else own[own.attrs["_index"]] for own in tables
        ]
        # HDF5 may declare an array of any size without storing it.
        loaded = [*indexes, *([] if is_dense else [matrix["indptr"]])]
        parts = (p for own in loaded for p in (own.values() if isinstance(own, Mapping) else [own]))
        require_room(file, sum(_BYTES_PER_ENTRY * part.size for part in parts), context)
        entries = (matrix if is_dense else matrix["data"]).size
        if entries > max(_ANY_ENTRIES_UP_TO, _MOST_PER_BYTE * root.id.get_filesize()):
            excess = f"it declares {entries:,} entries, over {_MOST_PER_BYTE:,} times its bytes"
            raise above_limit(file, excess, "Save it again with a sparse matrix.")
        labels = [_labels(index, io) for index in indexes]
        if shape != tuple(map(len, labels)):
            raise ValueError(f"its matrix of {shape_text(shape)} does not match its labels")
        if not is_dense:
            longest = int(np.diff(matrix["indptr"][:]).max(initial=0))
            require_room(file, _BYTES_PER_ENTRY * longest, context)
        return _read(matrix if is_dense else io.sparse_dataset(matrix), labels, file, context)


def _labels(index: Any, io: Any) -> Any:
    if "encoding-type" in index.attrs:
        return io.read_elem(index)
    values = index[index.dtype.names[0]] if index.dtype.names else index[:]
    return [own.decode() if isinstance(own, bytes) else own for own in values.tolist()]


def read_anndata(data: Any, context: ReadContext) -> ParsedTensor:
    owners = {name: data for name in data.layers if name is not None}
    owners |= {
        name: own
        for name, own in (("X", data), (_RAW, data.raw))
        if own is not None and own.X is not None
    }
    owner = owners[name := _chosen(list(owners), "The AnnData", context)]
    matrix = owner.X if name in ("X", _RAW) else data.layers[name]
    return _read(matrix, [data.obs_names, owner.var_names], "The AnnData", context)


def _chosen(names: list[str], source: object, context: ReadContext) -> str:
    if "X" not in names or context.options.variable is not None:
        return str(context.options.chosen_variable(names, source))
    if others := ", ".join(repr(name) for name in names if name != "X"):
        evidence = f"{source}: read X, which is often normalised. The counts may be in {others}."
        context.guess("variable", Guess("X", evidence, "variable"), "note")
    return "X"


def _read(matrix: Any, names: list[Any], source: object, context: ReadContext) -> ParsedTensor:
    labels = [np.asarray(own, dtype=object) for own in names]
    parsed = read_array_in_blocks(matrix, context)._replace(
        mode_names=["obs", "var"], labels=labels
    )
    return in_label_order(parsed, source, context)
