"""Which of a model's modes and rows those of another tensor stand for."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from dask_cpapr.checks import brief
from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel
from dask_cpapr.tensor import CountTensor

UNKNOWN = -1


def model_modes(tensor: CountTensor, model: KruskalModel) -> list[int]:
    """For each mode of the tensor, the model's: by name if the names agree, else by position."""
    ours, theirs = tensor.mode_names, model.mode_names
    if len(ours) != len(theirs):
        raise InputError(
            f"The tensor has {len(ours)} modes, but the model has {len(theirs)}. "
            f"Give a tensor with the model's modes: {', '.join(map(repr, theirs))}."
        )
    if set(ours) == set(theirs):
        return [theirs.index(name) for name in ours]
    if any(name in theirs and theirs[mode] != name for mode, name in enumerate(ours)):
        raise InputError(
            f"The tensor's modes are {list(ours)}, but the model's are {list(theirs)}. "
            "Give the tensor's modes the model's names or the model's order."
        )
    return list(range(len(ours)))


def model_rows(
    tensor: CountTensor, mode: int, model: KruskalModel, model_mode: int
) -> np.ndarray | None:
    """For each row of a mode, the model's row or UNKNOWN. None if they are the same rows."""
    ours, theirs = tensor.labels[mode], model.labels[model_mode]
    name, size = tensor.mode_names[mode], model.shape[model_mode]
    if ours is None or theirs is None:
        if tensor.shape[mode] != size:
            raise InputError(
                f"Mode {name!r} has {tensor.shape[mode]:,} rows in the tensor but {size:,} in the "
                "model, and without labels in both, rows match by position. Give the tensor the "
                "model's shape, for a coordinate file with shape= (--shape)."
            )
        return None
    if (ours.dtype == object) != (theirs.dtype == object):
        # One label such as "n/a" makes a whole column text, in one file and not in the next.
        ours, theirs = _as_text(ours), _as_text(theirs)
    if np.array_equal(ours, theirs):
        return None
    index = pd.Index(theirs, dtype=theirs.dtype)
    if not index.is_unique:
        twice = index[index.duplicated()].tolist()[0]
        raise InputError(
            f"The model has the label {brief(twice)} twice in mode {name!r}, so rows cannot be "
            "matched by label. Give each row a label of its own."
        )
    rows = index.get_indexer(pd.Index(ours, dtype=ours.dtype))
    if (rows == UNKNOWN).all():
        raise InputError(
            f"The model knows none of the tensor's labels in mode {name!r}: it has "
            f"{brief(theirs.item(0))}, say, where the tensor has {brief(ours.item(0))}. Check the "
            "order of the modes. If these are new rows, such as a later month, fit them with "
            f"fold_in(tensor, model, {model.mode_names[model_mode]!r})."
        )
    return rows


def unknown_labels(tensor: CountTensor, rows: Collection[np.ndarray | None]) -> str:
    """The labels that the model lacks, for a message; empty if there are none."""
    parts = []
    for name, labels, found in zip(tensor.mode_names, tensor.labels, rows, strict=True):
        if labels is not None and found is not None and len(new := labels[found == UNKNOWN]):
            parts.append(f"{len(new):,} in {name!r}, such as {brief(new.item(0))}")
    return "; ".join(parts)


def _as_text(labels: np.ndarray) -> np.ndarray:
    if labels.dtype == object:
        return labels
    return np.array([str(number).removesuffix(".0") for number in labels.tolist()], dtype=object)
