"""Numbers and tables as text. Arrow prints the fewest digits that read back exactly."""

import codecs
from collections.abc import Iterable
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

# What a spreadsheet takes for the start of a formula, in the full-width forms too.
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"
_NUMBER = r"^-[0-9]+(\.[0-9]+)?$"


def write_lines(file: IO[bytes], *lines: Iterable[object]) -> None:
    file.write("".join(f"{' '.join(map(str, line))}\n" for line in lines).encode())


def write_columns(file: IO[bytes], columns: Iterable[np.ndarray]) -> None:
    """Write a line per row, with spaces between the columns."""
    table = pa.table({str(place): column for place, column in enumerate(columns)})
    _write_rows(file, table, include_header=False, delimiter=" ")


def as_plain_text(values: pa.Array) -> pa.Array:
    """`values` with an apostrophe before any text that a spreadsheet would evaluate."""
    if not pa.types.is_string(values.type):
        return values
    marked = pc.replace_substring_regex(values, _FORMULA, r"'\1")
    return pc.if_else(pc.match_substring_regex(values, _NUMBER), values, marked)


def write_csv(file: IO[bytes], tables: Iterable[pa.Table], texts: Iterable[str]) -> None:
    """Write `tables` under one header. `texts` are all the names and labels that they hold."""
    if not all(text.isascii() for text in texts):
        file.write(codecs.BOM_UTF8)  # without it Excel assumes the system's code page
    for number, table in enumerate(tables):
        names = as_plain_text(pa.array(table.column_names)).to_pylist()
        safe = pa.table([as_plain_text(column) for column in table.columns], names=names)
        _write_rows(file, safe, include_header=number == 0)


def write_parquet(file: IO[bytes], tables: Iterable[pa.Table]) -> None:
    """Write a row group for each of `tables`."""
    remaining = iter(tables)
    first = next(remaining)
    with pyarrow.parquet.ParquetWriter(file, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for table in remaining:
            writer.write_table(table)


def _write_rows(file: IO[bytes], table: pa.Table, **options: object) -> None:
    text = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, text, pyarrow.csv.WriteOptions(**options))
    file.write(text.getvalue())
