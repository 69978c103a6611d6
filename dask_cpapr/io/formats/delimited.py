"""CSV, TSV and their kin."""

import codecs
import re
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import IO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from dask_cpapr.io.context import Guess, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.options import ReadOptions
from dask_cpapr.io.tables.columns import (
    MOST_COLUMNS,
    check_width,
    given_specs,
    is_among,
    position_in,
)
from dask_cpapr.io.tables.delimited_cells import DelimitedReader
from dask_cpapr.io.tables.footers import WithoutFooter
from dask_cpapr.io.tables.records import COMMENT_MARKS, DOUBLE_COLON, Quoting, rows_in
from dask_cpapr.io.tables.table import (
    SAMPLE_ROWS,
    Table,
    TextRow,
    find_header,
    named_row,
    usual_width,
)
from dask_cpapr.io.text import TextFile
from dask_cpapr.io.writing import model_tables, tensor_tables, write_rows
from dask_cpapr.model import KruskalModel, given_names
from dask_cpapr.runtime import Executor
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.labels import Labelled

# In order of preference: a comma or a blank is the likeliest to be part of a cell.
_DELIMITERS = ("\t", ";", "|", ",", DOUBLE_COLON, " ")
_SAMPLE_BYTES = 2**20
_EXCEL_HINT = re.compile(r'"?sep=(.)"?', re.IGNORECASE)

# What a spreadsheet takes for the start of a formula, in the full-width forms too.
_FORMULA = r"^(\s*[=+\-@＝＋－＠]|[\t\r\n])"
_NUMBER = r"^-[0-9]+(\.[0-9]+)?$"


class Sample(NamedTuple):
    """The first rows of a file, and how its cells are separated."""

    text: TextFile
    quoting: Quoting
    rows: list[TextRow]


def read(file: SourceFile, context: ReadContext) -> Table:
    text, quoting, rows = sample_of(file, context)
    table_header = find_header(rows, file, context, delimiter=quoting.delimiter)
    selection, reader = table_header.selection, DelimitedReader(quoting.delimiter, table_header)
    splitter = WithoutFooter(quoting, selection, str(file), context.summary)
    parts = (
        partial(reader.read, block) for block in text.blocks(table_header.first_line, splitter)
    )
    return Table(
        str(file),
        selection,
        parts,
        is_typed_in=True,
        delimiter=quoting.delimiter,
        doubtful_row=table_header.doubtful_row,
    )


def sample_of(file: SourceFile, context: ReadContext) -> Sample:
    text, lines, room = TextFile(file, context, has_labels=True), [], _SAMPLE_BYTES
    for number, line in islice(text.lines(), 2 * SAMPLE_ROWS):
        if len(line) >= MOST_COLUMNS:  # before the cells take their memory
            check_width(max(map(line.count, "\t;|,")) + 1, f"{file}, line {number}")
        lines.append(line)
        if (room := room - len(line)) < 0 and len(lines) > 3:
            break
    delimiter = DOUBLE_COLON if context.options.delimiter == "::" else context.options.delimiter
    if lines and (hint := _EXCEL_HINT.fullmatch(lines[0])) and hint[1].isascii():
        delimiter, lines[0] = delimiter or hint[1], ""
    sample = "".join(f"{line}\n" for line in lines).encode()
    quoting = _quoting(sample, delimiter or _find_delimiter(sample, file, context))
    rows = _sample_rows(sample, quoting, context.options)
    if not rows and sample.strip():  # an open quote, which reading will report with its line
        next(text.blocks(1, quoting), None)
    return Sample(text, quoting, rows)


def _quoting(sample: bytes, delimiter: str) -> Quoting:
    if delimiter != "\t":
        return Quoting(delimiter)
    rows = list(rows_in(Quoting(delimiter)(sample)[0], 1, delimiter))
    width = usual_width(rows)[0]
    return Quoting(delimiter, width - 1 if rows else sample.partition(b"\n")[0].count(b"\t"))


class _DelimiterScore(NamedTuple):
    """How well a delimiter splits a file's first rows; what counts most comes first."""

    has_names: bool
    has_positions: bool
    is_regular: bool
    is_regular_and_visible: bool
    agreeing_rows: int
    most_names: int


def _find_delimiter(sample: bytes, file: SourceFile, context: ReadContext) -> str:
    present = [delimiter for delimiter in _DELIMITERS if _shown(delimiter).encode() in sample]
    present = present or [","]
    scores = {delimiter: _score(sample, delimiter, context.options) for delimiter in present}
    best, *equals = (name for name, score in scores.items() if score == max(scores.values()))
    earlier = next((name for name in scores if _shown(name) == context.guessed("delimiter")), None)
    if earlier is not None and scores[earlier][:3] == scores[best][:3]:
        return earlier
    is_doubtful = bool(equals) and scores[best].is_regular
    doubt = f", though {_shown(equals[0])!r} fits too" if is_doubtful else ""
    guess = Guess(
        _shown(best), f"{file}: cells were split at {_shown(best)!r}{doubt}.", "delimiter"
    )
    context.guess("delimiter", guess, "note" if is_doubtful else None)
    return best


def _shown(delimiter: str) -> str:
    return "::" if delimiter == DOUBLE_COLON else delimiter


def _score(sample: bytes, delimiter: str, options: ReadOptions) -> _DelimiterScore:
    rows, specs = _sample_rows(sample, _quoting(sample, delimiter), options), given_specs(options)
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


def _sample_rows(sample: bytes, quoting: Quoting, options: ReadOptions) -> list[TextRow]:
    (records, _), delimiter = quoting(sample), quoting.delimiter
    rows = []
    for row in islice(rows_in(records, 1, delimiter), SAMPLE_ROWS):
        if delimiter == " " and row.cells[0] in COMMENT_MARKS:
            row = row._replace(cells=row.cells[1:])
            if not row.cells or named_row([row], options) is None:  # else a header in a comment
                continue
        rows.append(row)
    return rows


def write_tensor(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    write_tables(file, tensor_tables(tensor, executor), texts_of(tensor))


def write_model(file: IO[bytes], model: KruskalModel) -> None:
    write_tables(file, model_tables(model), [*texts_of(model), *filter(None, given_names(model))])


def as_plain_text(values: pa.Array) -> pa.Array:
    """`values` with an apostrophe before any text that a spreadsheet would evaluate."""
    if not pa.types.is_string(values.type):
        return values
    marked = pc.replace_substring_regex(values, _FORMULA, r"'\1")
    return pc.if_else(pc.match_substring_regex(values, _NUMBER), values, marked)


def write_tables(file: IO[bytes], tables: Iterable[pa.Table], texts: Iterable[str]) -> None:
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
