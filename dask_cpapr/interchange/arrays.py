"""Named arrays in NumPy's and MATLAB's containers, beside the mode names and labels."""

import io
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import scipy.io

from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel
from dask_cpapr.tensor import CountTensor

Labelled = CountTensor | KruskalModel

_MAT_VARIABLE_BYTES = 2**31  # the most that MATLAB loads from a file of version 5


def texts_of(source: Labelled) -> Iterator[str]:
    """The mode names, and the labels that are not numbers."""
    yield from source.mode_names
    for labels in source.labels:
        if labels is not None and labels.dtype == object:
            yield from labels


def write_npz(file: IO[bytes], source: Labelled, variables: dict[str, Any]) -> None:
    names: dict[str, Any] = {
        f"labels_{mode}": labels.astype(str) if labels.dtype == object else labels  # no pickle
        for mode, labels in enumerate(source.labels)
        if labels is not None
    }
    np.savez_compressed(file, mode_names=source.mode_names, **variables, **names)


def check_fits_mat(numbers: int, other_format: str) -> None:
    if 8 * numbers >= _MAT_VARIABLE_BYTES:
        raise InputError(
            f"A variable in a .mat file holds at most 2 GiB, and this needs {numbers:,} numbers "
            f"in one. Export as {other_format}, which Tensor Toolbox reads with import_data."
        )


def write_mat(file: IO[bytes], source: Labelled, variables: dict[str, Any]) -> None:
    labels = [np.empty((0, 0)) if given is None else given for given in source.labels]
    names = {"mode_names": cell_array(source.mode_names), "labels": cell_array(labels)}
    buffer = io.BytesIO()  # SciPy seeks, which a remote file cannot
    scipy.io.savemat(buffer, variables | names, oned_as="column", do_compression=True)
    file.write(buffer.getbuffer())


def cell_array(items: Sequence[Any]) -> np.ndarray:
    """What SciPy writes as a cell array, even where the items are arrays of one shape."""
    return np.fromiter(items, dtype=object, count=len(items))
