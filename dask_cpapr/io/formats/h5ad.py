"""AnnData's matrices of observations by variables, in memory or in an .h5ad file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError, import_extra
from dask_cpapr.io.arrays import explained_damage, read_array_in_blocks, require_room
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.labelled_arrays import in_label_order
from dask_cpapr.io.text import above_limit
from dask_cpapr.utils.checks import check_shape
from dask_cpapr.utils.display import shape_text

_BYTES_PER_ENTRY = 16
# Past this many entries, the most for each byte of the file. gzip packs at most 1,032.
_ANY_ENTRIES_UP_TO, _MOST_PER_BYTE = 2**28, 10_000


def read_h5ad(file: SourceFile, context: ReadContext) -> ParsedTensor:
    h5py = import_extra("h5py", "hdf5")
    with file.open() as stream, explained_damage(file), h5py.File(stream) as root:
        if not {"obs", "var"} <= set(root):
            raise InputError(
                f"{file} is an HDF5 file, but not AnnData's. Load it and pass the array, or save "
                "it as .npz."
            )
        io = import_extra("anndata.io", "hdf5")
        matrices = dict(root.get("layers", {})) | ({"X": root["X"]} if "X" in root else {})
        matrix = _chosen(matrices, file, context)
        is_dense = isinstance(matrix, h5py.Dataset)
        shape = check_shape(matrix.shape if is_dense else matrix.attrs["shape"])
        indexes = [root[name][root[name].attrs["_index"]] for name in ("obs", "var")]
        # HDF5 may declare an array of any size without storing it.
        loaded = [*indexes, *([] if is_dense else [matrix["indptr"]])]
        parts = (p for own in loaded for p in (own.values() if isinstance(own, Mapping) else [own]))
        require_room(file, sum(_BYTES_PER_ENTRY * part.size for part in parts), context)
        entries = (matrix if is_dense else matrix["data"]).size
        if entries > max(_ANY_ENTRIES_UP_TO, _MOST_PER_BYTE * root.id.get_filesize()):
            excess = f"it declares {entries:,} entries, over {_MOST_PER_BYTE:,} times its bytes"
            raise above_limit(file, excess, "Save it again with a sparse matrix.")
        labels = list(map(io.read_elem, indexes))
        if shape != tuple(map(len, labels)):
            raise ValueError(f"its matrix of {shape_text(shape)} does not match its labels")
        if not is_dense:
            longest = int(np.diff(matrix["indptr"][:]).max(initial=0))
            require_room(file, _BYTES_PER_ENTRY * longest, context)
        return _read(matrix if is_dense else io.sparse_dataset(matrix), labels, file, context)


def read_anndata(data: Any, context: ReadContext) -> ParsedTensor:
    matrices = {name: layer for name, layer in data.layers.items() if name is not None}
    matrix = _chosen(matrices | ({} if data.X is None else {"X": data.X}), "The AnnData", context)
    return _read(matrix, [data.obs_names, data.var_names], "The AnnData", context)


def _chosen(matrices: dict[str, Any], source: object, context: ReadContext) -> Any:
    if "X" in matrices and context.options.variable is None:
        if len(matrices) > 1:
            layers = ", ".join(repr(name) for name in matrices if name != "X")
            context.summary.notes.append(
                f"{source}: read X. If the raw counts are in a layer ({layers}), name it with "
                "variable (--variable)."
            )
        return matrices["X"]
    return matrices[context.options.chosen_variable(list(matrices), source)]


def _read(matrix: Any, names: list[Any], source: object, context: ReadContext) -> ParsedTensor:
    labels = [np.asarray(own, dtype=object) for own in names]
    parsed = read_array_in_blocks(matrix, context)._replace(
        mode_names=["obs", "var"], labels=labels
    )
    return in_label_order(parsed, source, context)
