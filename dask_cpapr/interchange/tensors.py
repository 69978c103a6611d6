"""Writers of tensors. All but the last two hold only a few blocks at a time."""

import json
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from dask_cpapr import nonzeros
from dask_cpapr.copies import Span
from dask_cpapr.interchange import arrays, text
from dask_cpapr.nonzeros import Nonzeros
from dask_cpapr.runtime import Executor
from dask_cpapr.runtime.memory import require
from dask_cpapr.tensor import CountTensor, has_whole_counts, spans_for

_ROWS_PER_BLOCK = 2**17
_SPANS_AT_ONCE = 2  # the one writer is the slowest part, so more would only wait in memory


def write_tns(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    reached = _write_nonzeros(file, tensor, executor)
    # Plain FROSTT takes its shape from the largest indices. A zero in the last cell keeps
    # empty rows at the end, and unlike a header it upsets no reader.
    if reached != tensor.shape:
        text.write_lines(file, [*tensor.shape, 0])


def write_sptensor(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    text.write_lines(file, ["sptensor"], [tensor.ndim], tensor.shape, [tensor.nnz])
    _write_nonzeros(file, tensor, executor)


def write_csv(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    text.write_csv(file, _tables(tensor, executor), arrays.texts_of(tensor))


def write_parquet(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    text.write_parquet(file, _tables(tensor, executor))


def write_npz(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    coords, counts = _gathered(tensor, executor, "npz")
    layout = {"coords": coords, "data": counts, "fill_value": counts.dtype.type(0)}
    arrays.write_npz(file, tensor, layout | {"shape": tensor.shape, "format": "coo"})


def write_mat(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    arrays.check_fits_mat(tensor.nnz * tensor.ndim, "sptensor")
    coords, counts = _gathered(tensor, executor, "mat")
    # Not "size", which would hide MATLAB's function of that name once it is loaded.
    shape = np.array([tensor.shape], float)
    arrays.write_mat(file, tensor, {"subs": coords.T + 1.0, "vals": counts * 1.0, "shape": shape})


WRITERS: dict[str, Callable[[IO[bytes], CountTensor, Executor], None]] = {
    "tns": write_tns,
    "sptensor": write_sptensor,
    "csv": write_csv,
    "parquet": write_parquet,
    "npz": write_npz,
    "mat": write_mat,
}


def _blocks(tensor: CountTensor, executor: Executor) -> Iterator[Nonzeros]:
    """The nonzeros in order, in types wide enough for any sum that a user takes of them."""
    wide = np.int64 if has_whole_counts(tensor) else np.float64
    spans = spans_for(tensor, executor)
    for batch in executor.map("export-nonzeros", Span.read, spans, window=_SPANS_AT_ONCE):
        for start in range(0, batch.nnz, _ROWS_PER_BLOCK):
            coords, counts = batch.between(start, start + _ROWS_PER_BLOCK)
            yield Nonzeros(coords.astype(np.int64), counts.astype(wide))


def _write_nonzeros(file: IO[bytes], tensor: CountTensor, executor: Executor) -> tuple[int, ...]:
    """Write a line per nonzero with indices from 1, and return the largest of each mode."""
    reached = np.zeros(tensor.ndim, np.int64)
    for coords, counts in _blocks(tensor, executor):
        text.write_columns(file, [*(coords + 1), counts])
        reached = np.maximum(reached, coords.max(axis=1) + 1)
    return tuple(reached.tolist())


def _tables(tensor: CountTensor, executor: Executor) -> Iterator[pa.Table]:
    count = "count"
    while count in tensor.mode_names:
        count += "_"
    metadata = {"shape": json.dumps(tensor.shape)}
    for coords, counts in _blocks(tensor, executor):
        columns = [
            indices if labels is None else labels[indices]
            for indices, labels in zip(coords, tensor.labels, strict=True)
        ]
        yield pa.table([*columns, counts], names=[*tensor.mode_names, count], metadata=metadata)


def _gathered(tensor: CountTensor, executor: Executor, format: str) -> Nonzeros:
    require(
        tensor.nnz * 32 * (tensor.ndim + 1),
        executor.driver_room,
        f"Writing this tensor as {format}",
        "Export it as tns, sptensor or parquet, which are written in blocks",
    )
    return nonzeros.concatenate(list(_blocks(tensor, executor)))
