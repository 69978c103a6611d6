"""The names of modes and the labels of their rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError

Labels = tuple[np.ndarray | None, ...]


def check_mode_names(mode_names: Sequence[str] | None, ndim: int) -> tuple[str, ...]:
    if mode_names is None:
        return tuple(f"mode{mode}" for mode in range(ndim))
    names = (mode_names,) if isinstance(mode_names, str) else tuple(map(str, mode_names))
    if len(names) != ndim or len(set(names)) != ndim:
        raise InputError(f"mode_names must hold {ndim} different names, not {list(names)}.")
    return names


def check_labels(labels: Sequence[Any] | None, shape: Sequence[int]) -> Labels:
    """Per mode None, or an array of int64, of float64 or of Python strings."""
    if labels is None:
        return (None,) * len(shape)
    if len(labels) != len(shape):
        raise InputError(f"labels must hold {len(shape)} entries, an array or None per mode.")
    checked = tuple(None if given is None else _label_array(given) for given in labels)
    for mode, (array, size) in enumerate(zip(checked, shape, strict=True)):
        if array is not None and array.shape != (size,):
            raise InputError(f"Mode {mode} has {size} rows but {array.size} labels.")
    return checked


def _label_array(given: Any) -> np.ndarray:
    array = np.asarray(given)
    if array.dtype.kind == "f":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind in "iu" and array.max(initial=0) < 2**63:
        return array.astype(np.int64, copy=False)
    if array.dtype == object and all(type(label) is str for label in array.flat):
        return array
    source = array if array.dtype.kind == "M" else np.asarray(given, dtype=object)
    return np.array([str(label) for label in source.flat], dtype=object).reshape(array.shape)
