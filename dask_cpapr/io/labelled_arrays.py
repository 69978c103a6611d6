"""Arrays that bring labels of their own: xarray's, AnnData's, and frames that are matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.arrays import (
    is_dask_array,
    is_instance,
    plain_array,
    read_array,
    read_dask_array,
)
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.options import option
from dask_cpapr.utils.checks import brief
from dask_cpapr.utils.labels import joined_labels, label_array, typed_labels


def is_labelled_array(source: Any) -> bool:
    return is_instance(source, "xarray", "DataArray", "Dataset") or is_instance(
        source, "anndata", "AnnData"
    )


def read_labelled_array(source: Any, context: ReadContext) -> ParsedTensor:
    if is_instance(source, "pandas", "DataFrame"):
        source = _without_other_columns(source, context)
        array, indexes = source.to_numpy(), source.axes
        names = [index.name or name for index, name in zip(indexes, ("row", "column"), strict=True)]
    else:
        source = _data_array(source, context)
        array, names = source.data, list(source.dims)
        indexes = [source.indexes.get(name) for name in names]
    parsed = (
        read_dask_array(array, context)
        if is_dask_array(array)
        else read_array(plain_array(array), context)
    )
    labels = [None if index is None else _labels_of(index) for index in indexes]
    return in_label_order(parsed._replace(mode_names=names, labels=labels), "The array", context)


def _without_other_columns(frame: Any, context: ReadContext) -> Any:
    """A frame with its `label_columns` as the index, and without its `skip_columns`."""
    named, skipped = (
        list(own or ()) for own in (context.options.label_columns, context.options.skip_columns)
    )
    if odd := [name for name in named + skipped if name not in frame.columns]:
        raise InputError(
            f"The frame has no column {odd[0]!r}. Correct label_columns or skip_columns."
        )
    counts = frame.drop(columns=named + skipped)
    if named:
        counts.index = joined_labels([frame[name] for name in named])
        counts.index.name = "+".join(map(str, named))
    if texts := [name for name, kind in counts.dtypes.items() if kind.kind not in "buif"]:
        raise InputError(
            f"Column {texts[0]!r} of the frame does not hold numbers. Name it in "
            f"{option('label_columns')} or {option('skip_columns')}."
        )
    return counts


def _data_array(source: Any, context: ReadContext) -> Any:
    if not is_instance(source, "xarray", "Dataset"):
        context.options.refuse(["variable"], "the source is one array")
        return source
    return source[context.options.chosen_variable(list(source.data_vars), "The dataset")]


def _labels_of(index: Any) -> np.ndarray:
    if index.hasnans if index.nlevels == 1 else False:
        raise InputError(f"The array has an empty label in {index.name!r}. Give each row one.")
    if index.dtype.kind != "M":
        return label_array(index)
    times = index.tz_convert(None).to_numpy() if index.tz else index.to_numpy()
    unit = next(u for u in ("D", "h", "m", "s", "ns") if (times.astype(f"M8[{u}]") == times).all())
    return label_array(times.astype(f"M8[{unit}]"))


def in_label_order(parsed: ParsedTensor, source: object, context: ReadContext) -> ParsedTensor:
    """`parsed` with each mode's rows sorted by their labels, as a table's are."""
    all_labels: Sequence[Any] = parsed.labels or ()
    labels = list(all_labels)
    maps: list[np.ndarray | None] = []
    for mode, own in enumerate(all_labels):
        if own is None:
            maps.append(None)
            continue
        own = typed_labels(own.tolist()) if own.dtype == object else own
        labels[mode], rows, repeats = np.unique(own, return_inverse=True, return_counts=True)
        if repeats.max() > 1:
            label = brief(labels[mode].item(repeats.argmax()))
            raise InputError(
                f"{source} has the label {label} more than once "
                f"in {(parsed.mode_names or ())[mode]!r}. Give each row a label of its own, as "
                "AnnData's var_names_make_unique does. If its rows are events, name the columns "
                "with modes (-m)."
            )
        maps.append(rows)
    return parsed._replace(pieces=context.renumbered(parsed.pieces, maps), labels=labels)
