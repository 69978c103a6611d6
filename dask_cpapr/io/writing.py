"""What the writers share: tensors and models in blocks, and numbers as text.

Arrow prints the fewest digits that read back exactly. It is imported only when it is used, since
the modules that read a small text file also hold its writer.
"""

import json
from collections.abc import Iterable, Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from dask_cpapr.model import KruskalModel, given_names
from dask_cpapr.runtime import Executor
from dask_cpapr.store.copies import Span
from dask_cpapr.tensor import CountTensor, has_whole_counts, spans_for
from dask_cpapr.utils import nonzeros
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import Nonzeros

if TYPE_CHECKING:
    import pyarrow as pa

_ROWS_PER_BLOCK = 2**17
_SPANS_AT_ONCE = 2  # the one writer is the slowest part, so more would only wait in memory

_NUMBERS_PER_BLOCK = 2**18


def tensor_blocks(tensor: CountTensor, executor: Executor) -> Iterator[Nonzeros]:
    """The nonzeros in order, in types wide enough for any sum that a user takes of them."""
    wide = np.int64 if has_whole_counts(tensor) else np.float64
    spans = spans_for(tensor, executor)
    for batch in executor.map("export-nonzeros", Span.read, spans, window=_SPANS_AT_ONCE):
        for start in range(0, batch.nnz, _ROWS_PER_BLOCK):
            coords, counts = batch.between(start, start + _ROWS_PER_BLOCK)
            yield Nonzeros(coords.astype(np.int64), counts.astype(wide))


def write_nonzeros(file: IO[bytes], tensor: CountTensor, executor: Executor) -> tuple[int, ...]:
    """Write a line per nonzero with indices from 1, and return the largest of each mode."""
    reached = np.zeros(tensor.ndim, np.int64)
    for coords, counts in tensor_blocks(tensor, executor):
        write_columns(file, [*(coords + 1), counts])
        reached = np.maximum(reached, coords.max(axis=1) + 1)
    return tuple(reached.tolist())


def tensor_tables(tensor: CountTensor, executor: Executor) -> Iterator["pa.Table"]:
    import pyarrow as pa

    count = "count"
    while count in tensor.mode_names:
        count += "_"
    metadata = {"shape": json.dumps(tensor.shape)}
    for coords, counts in tensor_blocks(tensor, executor):
        columns = [
            indices if labels is None else labels[indices]
            for indices, labels in zip(coords, tensor.labels, strict=True)
        ]
        yield pa.table([*columns, counts], names=[*tensor.mode_names, count], metadata=metadata)


def all_nonzeros(tensor: CountTensor, executor: Executor, format: str) -> Nonzeros:
    require(
        tensor.nnz * 32 * (tensor.ndim + 1),
        executor.driver_room,
        f"Writing this tensor as {format}",
        "Export it as tns, sptensor or parquet, which are written in blocks",
    )
    return nonzeros.concatenate(list(tensor_blocks(tensor, executor)))


def row_blocks(factor: np.ndarray) -> Iterator[np.ndarray]:
    step = max(1, _NUMBERS_PER_BLOCK // factor.shape[1])
    for start in range(0, len(factor), step):
        yield np.arange(start, min(start + step, len(factor)))


def model_tables(model: KruskalModel) -> Iterator["pa.Table"]:
    """A row for each entry of each factor."""
    import pyarrow as pa

    named = pa.array(model.names) if any(given_names(model)) else None
    for name, factor, labels in zip(model.mode_names, model.factors, model.labels, strict=True):
        for rows in row_blocks(factor):
            names = pa.array(rows if labels is None else labels[rows]).cast(pa.string())
            row, component = np.indices((len(rows), model.rank)).reshape(2, -1)
            yield pa.table(
                {
                    "component": component,
                    "weight": model.weights[component],
                    "mode": pa.repeat(name, len(row)),
                    "index": rows[row],
                    "label": names.take(row),
                    "value": factor[rows].ravel(),
                    **({} if named is None else {"name": named.take(component)}),
                }
            )


def write_lines(file: IO[bytes], *lines: Iterable[object]) -> None:
    file.write("".join(f"{' '.join(map(str, line))}\n" for line in lines).encode())


def write_columns(file: IO[bytes], columns: Iterable[np.ndarray]) -> None:
    """Write a line per row, with spaces between the columns."""
    import pyarrow as pa

    table = pa.table({str(place): column for place, column in enumerate(columns)})
    write_rows(file, table, include_header=False, delimiter=" ")


def write_rows(file: IO[bytes], table: "pa.Table", **options: object) -> None:
    import pyarrow.csv

    text = pyarrow.BufferOutputStream()
    pyarrow.csv.write_csv(table, text, pyarrow.csv.WriteOptions(**options))
    file.write(text.getvalue())
