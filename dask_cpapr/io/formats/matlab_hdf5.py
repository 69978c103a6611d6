"""MATLAB's files of version 7.3, which are HDF5."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from dask_cpapr.errors import import_extra
from dask_cpapr.io.arrays import CooArray, explained_damage, from_variables, require_room
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile

_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


def load(file: SourceFile, context: ReadContext) -> np.ndarray | CooArray:
    h5py = import_extra("h5py", "hdf5")
    with file.open() as stream, explained_damage(file), h5py.File(stream) as root:
        found = dict(_arrays(root))
        parts = (p for own in found.values() for p in (own.values() if _is_sparse(own) else [own]))
        require_room(file, sum(8 * part.size for part in parts), context)
        return from_variables({name: _loaded(own) for name, own in found.items()}, file, context)


def _arrays(group: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, member in group.items():
        kind = np.bytes_(member.attrs.get("MATLAB_class", b""))
        if kind.startswith(_NUMBERS) and not member.attrs.get("MATLAB_empty"):
            yield name, member
        elif isinstance(member, Mapping) and not name.startswith("#"):  # a struct, or an sptensor
            yield from ((f"{name}.{field}", own) for field, own in _arrays(member))


def _is_sparse(member: Any) -> bool:
    return "MATLAB_sparse" in member.attrs


def _loaded(member: Any) -> Any:
    if not _is_sparse(member):
        return member[()].T  # MATLAB's first index moves fastest
    starts = member["jc"][()].astype(np.int64)
    values, rows = (member[n][()] if n in member else np.zeros(0) for n in ("data", "ir"))
    shape = int(member.attrs["MATLAB_sparse"]), len(starts) - 1
    return scipy.sparse.csc_array((values, rows.astype(np.int64), starts), shape)
