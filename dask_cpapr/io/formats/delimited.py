"""CSV, TSV and their kin."""

import codecs
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
from pyarrow import csv

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.tables.columns import given_specs, is_among, position_in
from dask_cpapr.io.tables.interpretations import as_numpy
from dask_cpapr.io.tables.table import (
    SAMPLE_ROWS,
    Cells,
    Table,
    TableHeader,
    TextRow,
    find_header,
    is_blank,
    named_row,
    text_cells,
    usual_width,
)
from dask_cpapr.io.text import NEWLINE, TextBlock, TextFile, line_error
from dask_cpapr.io.writing import model_tables, tensor_tables, write_rows
from dask_cpapr.model import KruskalModel
from dask_cpapr.runtime import Executor
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.display import counted
from dask_cpapr.utils.labels import Labelled

# In order of preference: a comma or a blank is the likeliest to be part of a cell.
_DELIMITERS = "\t;|, "
_COMMENT_MARKS = ("#", "%", "//")
_ODD_AMONG_BLANKS = (b"\t", b"  ", b" \n", b"\n ", b'""', b"\n#", b"\n%", b"\n//")
_EXCEL_HINT = re.compile(r'"?sep=(.)"?', re.IGNORECASE)

_QUOTE = ord('"')
_CLOSED_IN_LINE = re.compile(rb'"[^"\n]*(?:""[^"\n]*)*"(?!")')

# What a spreadsheet takes for the start of a formula, in the full-width forms too.
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"
_NUMBER = r"^-[0-9]+(\.[0-9]+)?$"


def open_delimited(file: SourceFile, context: ReadContext) -> Table:
    text = TextFile(file, context, has_labels=True)
    lines = [line for _, line in islice(text.lines(), 2 * SAMPLE_ROWS)]
    delimiter = context.options.delimiter
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])) and hint[1].isascii():
        delimiter, lines[0] = delimiter or hint[1], ""
    sample = "".join(f"{line}\n" for line in lines).encode()
    delimiter = delimiter or _find_delimiter(sample, text.file, context)
    rows = _sample_rows(sample, delimiter, context.options)
    if not rows and sample.strip():  # an open quote, which reading will report with its line
        next(text.blocks(1, Quoting(delimiter)), None)
    table_header = find_header(rows, text.file, context)
    reader = _DelimitedReader(delimiter, table_header)
    blocks = text.blocks(table_header.first_line, Quoting(delimiter))
    parts = (partial(reader.read, block) for block in blocks)
    return Table(
        str(text.file), table_header.selection, parts, is_typed_in=True, delimiter=delimiter
    )


class _DelimiterScore(NamedTuple):
    """How well a delimiter splits a file's first rows; what counts most comes first."""

    has_names: bool
    has_positions: bool
    is_regular: bool
    is_regular_and_visible: bool
    agreeing_rows: int
    most_names: int


def _find_delimiter(sample: bytes, file: SourceFile, context: ReadContext) -> str:
    present = [delimiter for delimiter in _DELIMITERS if delimiter.encode() in sample] or [","]
    scores = {delimiter: _score(sample, delimiter, context.options) for delimiter in present}
    best, *equals = (name for name, score in scores.items() if score == max(scores.values()))
    if equals and scores[best].is_regular:
        context.summary.notes.append(
            f"{file}: cells were split at {best!r}, though {equals[0]!r} fits too. If that is "
            f"wrong, give {option('delimiter')}."
        )
    return best


def _score(sample: bytes, delimiter: str, options: ReadOptions) -> _DelimiterScore:
    rows, specs = _sample_rows(sample, delimiter, options), given_specs(options)
    width, agreeing = usual_width(rows)
    names = [spec for spec in specs if not position_in(spec)]
    named = [sum(is_among(name, row.cells) for name in names) for row in rows[:20] if width > 1]
    is_regular = agreeing > len(rows) / 2
    return _DelimiterScore(
        named_row(rows, options) is not None,
        all((position_in(spec) or 0) <= width for spec in specs),
        is_regular,
        is_regular and delimiter != " ",
        agreeing,
        max(named, default=0),
    )


def _sample_rows(sample: bytes, delimiter: str, options: ReadOptions) -> list[TextRow]:
    records, _ = Quoting(delimiter)(sample)
    rows = []
    for row in islice(_rows(records, 1, delimiter), SAMPLE_ROWS):
        if delimiter == " " and row.cells[0] in _COMMENT_MARKS:
            row = row._replace(cells=row.cells[1:])
            if not row.cells or named_row([row], options) is None:  # else a header in a comment
                continue
        rows.append(row)
    return rows


def _rows(data: bytes, line: int, delimiter: str) -> Iterator[TextRow]:
    """The records that are not blank. Unlike the csv module, this has no limit on a cell."""
    escaped = re.escape(delimiter)
    cell = re.compile(f'{escaped}(?:"([^"]*(?:""[^"]*)*)"|([^{escaped}]*))')
    start = 0
    for end in record_ends(data).tolist():
        record = data[start:end].decode()
        if '"' in record:
            found = cell.findall(delimiter + record)
            cells = [inner.replace('""', '"') or bare for inner, bare in found]
            if delimiter == " ":
                cells = [text for text in cells if text]
        elif delimiter == " ":
            cells = [text for text in record.replace("\t", " ").split(" ") if text]
        else:
            cells = record.split(delimiter)
        next_line = line + 1 + record.count("\n")
        if not is_blank(cells):
            yield TextRow(line, cells, next_line)
        start, line = end + 1, next_line


@dataclass(frozen=True)
class _DelimitedReader:
    delimiter: str
    table_header: TableHeader

    def read(self, block: TextBlock) -> Iterator[Cells]:
        data = block.read()
        cells = self._by_arrow(block, data) or self._row_by_row(block, data)
        if len(cells.numbers) < block.lines and b'"' in data:
            cells = cells._replace(warnings=(*self._swallowed_rows(block, data), *cells.warnings))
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
        for texts in filter(None, [[""] * len(selection.names), header]):
            is_odd = np.ones(table.num_rows, bool)
            for at, column in columns.items():
                if is_odd.any():
                    is_odd &= as_numpy(pc.equal(pc.utf8_trim_whitespace(column), texts[at]), False)
            if is_odd.any():
                return None
        numbers = np.arange(table.num_rows) if table.num_rows == block.lines else _starts(data)
        return Cells(columns, f"{block.file}, line", block.first_line + numbers)

    def _row_by_row(self, block: TextBlock, data: bytes) -> Cells:
        selection, header = self.table_header.selection, self.table_header.header
        width, wanted = len(selection.names), selection.wanted
        rows: list[list[str | None]] = []
        numbers, warnings, repeated = [], [], 0
        for line, cells, _ in _rows(data, block.first_line, self.delimiter):
            if self.delimiter == " " and cells[0] in _COMMENT_MARKS:
                continue
            if len(cells) != width:
                if cells[0].startswith("#") and len(cells) == 1:
                    continue
                if len(cells) <= wanted[-1] or not is_blank(cells[width:]):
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
            if header and tuple(cell.strip() for cell in cells[:width]) == header:
                if selection.measured:
                    repeated += 1
                    continue
                warnings.append(
                    f"{block.file}, line {line} repeats the header, and was counted as an "
                    "event. If files were joined, ingest them as several sources instead."
                )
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


@dataclass(frozen=True)
class Quoting:
    """Finds where records end, given that quoted cells may hold line ends.

    A cell is quoted if it starts with a quote and ends with the matching one. Other quotes, as in
    "Tony" Windsor or 5" disk, are part of the label. Parsers disagree about those, so such cells
    are rewritten in the standard way. After that, a line end is within a cell exactly if an odd
    number of quotes comes before it.
    """

    delimiter: str

    def __call__(self, data: bytes) -> tuple[bytes, bytes]:
        """The complete records in `data`, and the text after them."""
        if b'"' not in data:
            return data, b""
        text = np.frombuffer(data, np.uint8)
        quotes = np.flatnonzero(text == _QUOTE)
        is_edge = np.zeros(256, bool)
        is_edge[[NEWLINE, _QUOTE, ord(self.delimiter)]] = True
        # The text ends with a line end, so index -1 stands for its start too.
        if not (is_edge[text[quotes[::2] - 1]].all() and is_edge[text[quotes[1::2] + 1]].all()):
            return self._standardised(data)
        end = int(record_ends(data).max(initial=-1)) + 1 if len(quotes) % 2 else len(data)
        return data[:end], data[end:]

    def _standardised(self, data: bytes) -> tuple[bytes, bytes]:
        delimiter = self.delimiter.encode()
        edge = b"[\n%s]" % re.escape(delimiter)
        padding = b"" if delimiter == b" " else b" *"
        quoted_cell = re.compile(b'("[^"]*(?:""[^"]*)*")%s(?=%s)' % (padding, edge))
        cell_end = re.compile(edge)
        done = bytearray()
        position = record = done_before_record = 0
        while (quote := data.find(b'"', position)) >= 0:
            if (newline := data.rfind(b"\n", position, quote)) >= 0:
                record = newline + 1
                done_before_record = len(done) + record - position
            start = max(newline, data.rfind(delimiter, position, quote)) + 1
            done += data[position:start]
            opens = not data[start:quote].strip(b" ")
            if opens and (match := quoted_cell.match(data, quote)):
                done += match[1]
            elif opens and not _CLOSED_IN_LINE.match(data, quote):
                return bytes(done[:done_before_record]), data[record:]
            else:
                match = cell_end.search(data, quote)
                assert match is not None
                done += b'"%s"' % data[start : match.start()].replace(b'"', b'""')
                position = match.start()
                continue
            position = match.end()
        return bytes(done + data[position:]), b""


def record_ends(data: bytes) -> np.ndarray:
    """The line ends outside quotes, in text whose quotes are standard."""
    text = np.frombuffer(data, np.uint8)
    newlines = np.flatnonzero(text == NEWLINE)
    return newlines[np.flatnonzero(text == _QUOTE).searchsorted(newlines) % 2 == 0]


def write_tensor(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    _write_csv(file, tensor_tables(tensor, executor), texts_of(tensor))


def write_model(file: IO[bytes], model: KruskalModel) -> None:
    _write_csv(file, model_tables(model), texts_of(model))


def as_plain_text(values: pa.Array) -> pa.Array:
    """`values` with an apostrophe before any text that a spreadsheet would evaluate."""
    if not pa.types.is_string(values.type):
        return values
    marked = pc.replace_substring_regex(values, _FORMULA, r"'\1")
    return pc.if_else(pc.match_substring_regex(values, _NUMBER), values, marked)


def _write_csv(file: IO[bytes], tables: Iterable[pa.Table], texts: Iterable[str]) -> None:
    """Write `tables` under one header. `texts` are all the names and labels that they hold."""
    if not all(text.isascii() for text in texts):
        file.write(codecs.BOM_UTF8)  # without it Excel assumes the system's code page
    for number, table in enumerate(tables):
        names = as_plain_text(pa.array(table.column_names)).to_pylist()
        safe = pa.table([as_plain_text(column) for column in table.columns], names=names)
        write_rows(file, safe, include_header=number == 0)


def texts_of(source: Labelled) -> Iterator[str]:
    """The mode names, and the labels that are not numbers."""
    yield from source.mode_names
    for labels in source.labels:
        if labels is not None and labels.dtype == object:
            yield from labels
