"""pandas, Dask and Arrow frames, and any other that offers Arrow's stream interface."""

from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from dask_cpapr.errors import InputError
from dask_cpapr.io.arrays import is_instance
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.tables.columns import Selection, select
from dask_cpapr.io.tables.counts import without_mark
from dask_cpapr.io.tables.parsing import plain_digits, without_views
from dask_cpapr.io.tables.table import Cells, LoadedPart, Part, Table


def open_frame(frame: Any, context: ReadContext, name: str = "The frame") -> Table:
    size = max(1, context.block_bytes // 16)
    if is_instance(frame, "dask.dataframe", "DataFrame", "Series"):
        from dask import delayed

        selection = select(column_names(frame._meta), context.options, name)
        bind = delayed(_partition, pure=False)
        parts = tuple(
            bind(partition, selection, f"{name}, partition {number}, position", size)
            for number, partition in enumerate(frame.to_delayed())
        )
        return Table(name, selection, delayed_parts=parts)
    place = f"{name}, position"
    if is_instance(frame, "pandas", "DataFrame", "Series"):
        selection = select(column_names(frame), context.options, name)
        return Table(name, selection, map(LoadedPart, _from_pandas(frame, selection, place, size)))
    try:
        reader = pa.RecordBatchReader.from_stream(frame)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"A {type(frame).__name__} is not a table of events: {error}") from error
    selection = select(reader.schema.names, context.options, name)
    return Table(name, selection, map(LoadedPart, _from_arrow(reader, selection, place, size)))


def _flat(frame: Any) -> Any:
    """`frame` with the named levels of its index as columns, as groupby leaves them."""
    if frame.ndim == 1:
        frame = frame.to_frame("count" if frame.name is None else frame.name)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def column_names(frame: Any) -> list[str]:
    return [str(name) for name in _flat(frame.iloc[:0]).columns]


def _partition(frame: Any, selection: Selection, place: str, size: int) -> Part:
    return partial(_from_pandas, frame, selection, place, size)


def _from_pandas(frame: Any, selection: Selection, place: str, size: int) -> Iterator[Cells]:
    for start in range(0, len(frame), size):
        rows = _flat(frame.iloc[start : start + size])
        columns = {at: _column(rows.iloc[:, at], at == selection.count) for at in selection.wanted}
        yield Cells(columns, place, np.arange(start, start + len(rows)))


def _column(series: Any, is_count: bool) -> pa.Array:
    # Arrow would give a column of mixed objects the type of whichever come first.
    if series.dtype != object:
        try:
            return _own_copy(pa.array(series, from_pandas=True))
        except pa.ArrowException:
            series = series.astype(object)
    from pandas.api.types import infer_dtype

    if infer_dtype(series) != "string":
        series = series.map(_count if is_count else _text, na_action="ignore").astype(object)
    try:
        return pa.array(series, pa.large_string(), from_pandas=True)
    except (pa.ArrowException, UnicodeError) as error:
        raise InputError(f"Column {series.name!r} is not valid text: {error}") from error


def _count(value: Any) -> str | bytes:
    return without_mark(str(value)) if isinstance(value, Real | Decimal) else _text(value)


def _text(value: Any) -> str | bytes:
    if isinstance(value, list | set | dict | np.ndarray):
        raise InputError(
            f"A cell holds a {type(value).__name__}. Give each event a row of its own, as "
            "DataFrame.explode does."
        )
    if isinstance(value, bool | np.bool_):
        return str(value).lower()  # as Arrow spells it
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return str(int(value))
    if isinstance(value, Decimal):
        return plain_digits(value)
    return value if isinstance(value, bytes) else str(value)


def _from_arrow(
    reader: pa.RecordBatchReader, selection: Selection, place: str, size: int
) -> Iterator[Cells]:
    position = 0
    for batch in reader:
        for start in range(0, len(batch), size):
            rows = batch.slice(start, size)
            columns = {at: _own_copy(rows.column(at)) for at in selection.wanted}
            yield Cells(columns, place, np.arange(position, position + len(rows)))
            position += len(rows)


def _own_copy(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A slice would be pickled with all of the array that it was cut from."""
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    return pa.concat_arrays(list(map(without_views, chunks)))
