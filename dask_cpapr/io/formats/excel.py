"""Workbooks in xlsx. A sheet is one stream of XML, so the driver reads it, row by row."""

import datetime
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

import numpy as np

from dask_cpapr.errors import CPAPRError, InputError, import_extra
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile, unreadable
from dask_cpapr.io.options import option
from dask_cpapr.io.tables.counts import without_mark
from dask_cpapr.io.tables.table import (
    SAMPLE_ROWS,
    Cells,
    LoadedPart,
    Part,
    Table,
    TableHeader,
    TextRow,
    find_header,
    is_blank,
    named_row,
    text_cells,
)
from dask_cpapr.io.text import above_limit, quoted

_BYTES_PER_ROW = 64
_MOST_EMPTY_ROWS = 2**20  # all the rows that Excel has


def read(file: SourceFile, context: ReadContext) -> Table:
    with _opened(file) as book:
        samples = {
            sheet.title: list(islice(_rows(file, sheet), SAMPLE_ROWS)) for sheet in book.worksheets
        }
    title = _choose_sheet(samples, file, context)
    name = f"{file}, sheet {quoted(title)}"
    table_header = find_header(samples[title], name, context, "row")
    size = max(1, context.block_bytes // _BYTES_PER_ROW)
    parts = _parts(file, title, table_header, f"{name}, row", size)
    return Table(
        name,
        table_header.selection,
        parts,
        is_typed_in=True,
        doubtful_row=table_header.doubtful_row,
    )


def _choose_sheet(samples: dict[str, list[TextRow]], file: SourceFile, context: ReadContext) -> str:
    listed = ", ".join(map(quoted, samples))
    if (wanted := context.options.sheet) is not None:
        if wanted not in samples:
            raise InputError(f"{file} has no sheet {quoted(wanted)}. Its sheets are {listed}.")
        return wanted
    filled = [title for title, rows in samples.items() if rows]
    fitting = [title for title in filled if named_row(samples[title], context.options) is not None]
    if not filled:
        raise InputError(f"{file} is empty, so the tensor has no nonzeros.")
    if len(fitting or filled) > 1:
        raise InputError(f"{file} has the sheets {listed}. Choose one with {option('sheet')}.")
    if len(filled) > 1:
        context.summary.notes.append(f"{file}: only sheet {quoted(fitting[0])} has these columns.")
    return (fitting or filled)[0]


@contextmanager
def _opened(file: SourceFile) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "xlsx")
    with file.open() as stream:
        try:
            with warnings.catch_warnings():  # about styles and extensions, which are not read
                warnings.filterwarnings("ignore", module="openpyxl")
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            with closing(book):
                yield book
        except CPAPRError:
            raise
        except Exception as error:  # of many kinds, from the XML parser up
            raise unreadable(file, "xlsx", error) from error


def _rows(
    file: SourceFile, sheet: Any, count: int | None = None, width: int | None = None
) -> Iterator[TextRow]:
    sheet.reset_dimensions()  # some programs declare too few rows
    empty = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if not values:  # openpyxl yields one for each row number that the file skips
            if (empty := empty + 1) > _MOST_EMPTY_ROWS:
                excess = f"sheet {quoted(sheet.title)} has over {_MOST_EMPTY_ROWS:,} empty rows"
                raise above_limit(file, excess, "Save it again, or export it as CSV.")
            continue
        if width is not None and len(values) > width:  # one far cell brings thousands of empty ones
            values = (*values[:width], *filter(None, values[width:]))
        cells = [_text(value) for value in values]
        if count is not None and count < len(values) and isinstance(values[count], float):
            cells[count] = without_mark(cells[count])
        if not is_blank(cells):
            yield TextRow(number, cells, number + 1)


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return str(int(value))
    if isinstance(value, bool):
        return str(value).upper()
    return "" if value is None else str(value)


def _parts(
    file: SourceFile, title: str, table_header: TableHeader, place: str, size: int
) -> Iterator[Part]:
    wanted, count = table_header.selection.wanted, table_header.selection.count
    width = len(table_header.selection.names)
    with _opened(file) as book:
        rows = (
            row
            for row in _rows(file, book[title], count, width)
            if row.line >= table_header.first_line
        )
        while batch := list(islice(rows, size)):
            read = len(batch)
            batch = [r for r in batch if not table_header.is_repeated(r.cells, f"{place} {r.line}")]
            cells = [
                [row.cells[at] if at < len(row.cells) else None for at in wanted] for row in batch
            ]
            numbers = np.array([row.line for row in batch])
            yield LoadedPart(
                Cells(text_cells(cells, wanted), place, numbers, (), read - len(batch))
            )
