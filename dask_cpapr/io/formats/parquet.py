"""Parquet files, a task per run of row groups."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pyarrow.parquet as pq

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile, unreadable, workers_can_read
from dask_cpapr.io.tables.columns import select
from dask_cpapr.io.tables.table import Cells, LoadedPart, Part, Table
from dask_cpapr.io.writing import model_tables, tensor_tables
from dask_cpapr.model import KruskalModel
from dask_cpapr.runtime import Executor
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.memory import require

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_FOOTER_GROWTH = 24


def read(file: SourceFile, context: ReadContext) -> Table:
    _require_room_for_footer(file, context)
    with _opened(file) as parquet:
        stored = parquet.schema_arrow.names
        # Spark's and Impala's old type of times holds instants, but does not say so.
        instants = {column.path for column in parquet.schema if column.physical_type == "INT96"}
        texts = {c.path: n for n, c in enumerate(parquet.schema) if c.logical_type.type == "STRING"}
        groups = [parquet.metadata.row_group(n) for n in range(parquet.num_row_groups)]
    # Spark, Hive and pandas keep the columns by which they partition in the folders' names.
    constants = {
        unquote(key): None if value == _HIVE_NULL else unquote(value)
        for key, value in re.findall(r"(?<=/)([^/=]+)=([^/]*)(?=/)", file.name)
        if unquote(key) not in stored
    }
    names = [*stored, *constants]
    selection = select(names, context.options, file)
    wanted = {at: names[at] for at in selection.wanted}
    columns = [texts[name] for name in wanted.values() if name in texts]
    instants &= {names[at] for at in selection.measured}
    size = context.piece_writer(len(selection.modes) or len(names)).piece_size // 4
    row_bytes = max((g.total_byte_size // max(1, g.num_rows) for g in groups), default=0)
    size = max(1, min(size, 4 * context.block_bytes // (row_bytes + 1)))

    def parts() -> Iterator[Part]:
        is_shared = workers_can_read(file, context.executor)
        run: list[int] = []
        start = rows = 0
        for number, group in enumerate(groups):
            run, rows = [*run, number], rows + group.num_rows
            if rows >= size or number == len(groups) - 1:
                coded = _coded_columns([groups[n] for n in run], columns, 4 * context.block_bytes)
                part = partial(_read, file, run, start, wanted, constants, instants, coded, size)
                yield from [part] if is_shared else map(LoadedPart, part())
                run, start, rows = [], start + rows, 0

    return Table(str(file), selection, parts(), has_types=True)


def _require_room_for_footer(file: SourceFile, context: ReadContext) -> None:
    """Arrow loads the description of every column of every row group at once."""
    with file.open() as stream:
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - 8))
        end = stream.read(8)
    if end.endswith(b"PAR1"):  # else Arrow says what is wrong
        needed = _FOOTER_GROWTH * int.from_bytes(end[:4], "little")
        remedy = "Write it with fewer columns or row groups"
        require(needed, context.executor.driver_room, f"The metadata of {file}", remedy)


def _coded_columns(groups: list[Any], columns: list[int], most_bytes: int) -> list[str]:
    """The columns of text to read as dictionaries, since a long value may be repeated often."""

    def is_coded(chunk: Any) -> bool:
        # Arrow cannot make a dictionary from the delta encodings.
        is_plain = not any(name.startswith("DELTA") for name in chunk.encodings)
        return is_plain and chunk.has_dictionary_page and chunk.total_uncompressed_size < most_bytes

    return [
        groups[0].column(at).path_in_schema
        for at in columns
        if all(is_coded(group.column(at)) for group in groups)
    ]


@contextmanager
def _opened(file: SourceFile, coded: list[str] | None = None) -> Iterator[pq.ParquetFile]:
    with file.open() as stream:
        try:
            # With a buffer, a row group that is larger than memory streams.
            options = {
                "buffer_size": 2**20,
                "pre_buffer": False,
                "read_dictionary": coded,
                "page_checksum_verification": True,
            }
            # In nanoseconds, the year 9999 would overflow.
            opened = partial(pq.ParquetFile, stream, coerce_int96_timestamp_unit="us", **options)
            parquet = opened()
            if any(
                b"pandas." in b"".join((f.metadata or {}).values()) for f in parquet.schema_arrow
            ):
                import pandas as pd

                pa.array(pd.array([], "period[D]"))  # this registers the types of pandas with Arrow
                parquet = opened()
            yield parquet
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise unreadable(file, "Parquet", error) from error


def _read(
    file: SourceFile,
    groups: list[int],
    start: int,
    wanted: dict[int, str],
    constants: dict[str, str | None],
    instants: set[str],
    coded: list[str],
    size: int,
) -> Iterator[Cells]:
    stored = [name for name in wanted.values() if name not in constants]
    with _opened(file, coded) as parquet:
        for batch in parquet.iter_batches(size, groups, stored, use_threads=False):
            batch.validate(full=True)
            columns = {
                at: pa.repeat(pa.scalar(constants[name], pa.string()), len(batch))
                if name in constants
                else batch[name]
                for at, name in wanted.items()
            }
            for at in (at for at, name in wanted.items() if name in instants):
                columns[at] = columns[at].cast(pa.timestamp("us", "UTC"))
            yield Cells(columns, f"{file}, row", np.arange(len(batch)) + start + 1)
            start += len(batch)


def write_tensor(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    write_tables(file, tensor_tables(tensor, executor))


def write_model(file: IO[bytes], model: KruskalModel) -> None:
    write_tables(file, model_tables(model))


def write_tables(file: IO[bytes], tables: Iterable[pa.Table]) -> None:
    """Write a row group for each of `tables`."""
    remaining = iter(tables)
    first = next(remaining)
    with pyarrow.parquet.ParquetWriter(file, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for table in remaining:
            writer.write_table(table)
