"""The wanted cells in a block of delimited text."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dask_cpapr.io.options import option
from dask_cpapr.io.tables.non_events import is_row_count, is_rule
from dask_cpapr.io.tables.notations import as_numpy
from dask_cpapr.io.tables.records import COMMENT_MARKS, rows_in
from dask_cpapr.io.tables.table import Cells, TableHeader, is_blank, text_cells
from dask_cpapr.io.text import NEWLINE, TextBlock, line_error, record_ends
from dask_cpapr.utils.display import counted

_ODD_AMONG_BLANKS = (b"\t", b"  ", b" \n", b"\n ", b'""', b"\n#", b"\n%", b"\n//")


@dataclass(frozen=True)
class DelimitedReader:
    delimiter: str
    table_header: TableHeader
    no_values: tuple[str, ...] = ()  # how this format writes an empty cell

    def read(self, block: TextBlock) -> Iterator[Cells]:
        data = block.read()
        cells = self._by_arrow(block, data) or self._row_by_row(block, data)
        if len(cells.numbers) < block.lines and b'"' in data:
            cells = cells._replace(warnings=(*self._swallowed_rows(block, data), *cells.warnings))
        for at, column in cells.columns.items() if self.no_values else ():
            cells.columns[at] = pc.if_else(pc.is_in(column, pa.array(self.no_values)), "", column)
        yield cells

    def _swallowed_rows(self, block: TextBlock, data: bytes) -> Iterator[str]:
        """Two stray quotes make one cell of all between them, and the file stays well-formed."""
        text = np.frombuffer(data, np.uint8)
        newlines = np.flatnonzero(text == NEWLINE)
        marks = np.flatnonzero(text == ord(self.delimiter)).searchsorted(newlines)
        is_like_a_row = np.diff(marks, prepend=0) == len(self.table_header.selection.names) - 1
        lasts = newlines.searchsorted(record_ends(data))
        firsts = np.concatenate([[0], lasts[:-1] + 1])
        is_suspect = (firsts < lasts) & np.logical_and.reduceat(is_like_a_row, firsts)
        for first, last in zip(firsts[is_suspect][:1], lasts[is_suspect], strict=False):
            yield (
                f"{block.file}, lines {block.first_line + first} to {block.first_line + last} "
                "each look like a row, but quotes join them into one. If the quotes are part of "
                'labels, write each such cell in quotes with its own doubled: "5"" disk".'
            )

    def _by_arrow(self, block: TextBlock, data: bytes) -> Cells | None:
        """The cells of a block in which no row is odd, else None."""
        selection, header = self.table_header.selection, self.table_header.header
        if not data.strip():
            return None
        if self.delimiter == " " and any(odd in b"\n" + data for odd in _ODD_AMONG_BLANKS):
            return None
        wanted = [str(at) for at in selection.wanted]
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(
                    use_threads=False,
                    block_size=len(data) + 1,
                    column_names=[str(at) for at in range(len(selection.names))],
                ),
                csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()),
                    include_columns=wanted,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = {int(name): table[name] for name in wanted}
        # A blank row or a repeated header shows only in all of its cells.
        for texts in filter(None, [[""], header, self.table_header.rule]):
            is_odd = np.ones(table.num_rows, bool)
            for column in columns.values():
                if is_odd.any():
                    bare = pc.utf8_trim_whitespace(column)
                    is_odd &= as_numpy(pc.is_in(bare, pa.array(texts, bare.type)), False)
            if is_odd.any():
                return None
        numbers = np.arange(table.num_rows) if table.num_rows == block.lines else _starts(data)
        return Cells(columns, f"{block.file}, line", block.first_line + numbers)

    def _row_by_row(self, block: TextBlock, data: bytes) -> Cells:
        selection, header = self.table_header.selection, self.table_header.header
        width, wanted, last_used = len(selection.names), selection.wanted, selection.used[-1]
        rows: list[list[str | None]] = []
        numbers, warnings, repeated = [], [], 0
        for line, cells, *_ in rows_in(data, block.first_line, self.delimiter):
            if self.delimiter == " " and cells[0] in COMMENT_MARKS:
                continue
            if self.table_header.is_repeated(cells, f"{block.file}, line {line}"):
                repeated += 1
                if not selection.measured and not is_rule(cells):
                    warnings.append(
                        f"{block.file}, line {line} repeats the header. It was left out."
                    )
                continue
            if len(cells) != width:
                if len(cells) == 1 and (
                    cells[0].startswith("#") or is_rule(cells) or is_row_count(cells)
                ):
                    continue
                if len(cells) <= last_used or not is_blank(cells[width:]):
                    raise line_error(
                        block.file,
                        line,
                        f"{counted(len(cells), 'cell')} where the table has {width}. Put cells "
                        f"that hold {self.delimiter!r} in quotes, remove a line that is not data, "
                        f"or give {option('delimiter')}.",
                    )
                if header and not is_blank(header[len(cells) :]):
                    warnings.append(
                        f"{block.file}, line {line}: {len(cells)} cells where the table has "
                        f"{width}. In this and any such row, the last were taken to be empty."
                    )
                cells = [*cells, *[""] * (width - len(cells))]
            rows.append([cells[at] for at in wanted])
            numbers.append(line)
        columns = text_cells(rows, wanted)
        return Cells(
            columns, f"{block.file}, line", np.array(numbers), tuple(warnings[:1]), repeated
        )


def _starts(data: bytes) -> np.ndarray:
    """How many lines come before each record that is not an empty line."""
    ends = record_ends(data)
    starts = np.concatenate([[0], ends[:-1] + 1])
    newlines = np.flatnonzero(np.frombuffer(data, np.uint8) == NEWLINE)
    return newlines.searchsorted(starts[starts < ends])
