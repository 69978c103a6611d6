"""Logs that name their columns in a comment: Zeek's #fields, and the #Fields of IIS and others."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.tables.columns import select
from dask_cpapr.io.tables.delimited_cells import DelimitedReader
from dask_cpapr.io.tables.records import Quoting, in_quotes
from dask_cpapr.io.tables.table import SAMPLE_ROWS, Cells, Table, TableHeader
from dask_cpapr.io.text import TextBlock, TextFile, line_error


def read(file: SourceFile, context: ReadContext) -> Table:
    text = TextFile(file, context, has_labels=True)
    lines = [line.rstrip(" ") for _, line in islice(text.lines(), SAMPLE_ROWS) if line.strip()]
    fields = next((line for line in lines if line.lower().startswith("#fields")), "")
    if is_zeek := lines[0].startswith("#separator"):
        delimiter = re.sub(r"\\x(\w\w)", lambda x: chr(int(x[1], 16)), lines[0].partition(" ")[2])
        if len(delimiter) != 1 or not fields.startswith(f"#fields{delimiter}"):
            raise line_error(file, 1, "a Zeek log needs a #separator and #fields. Restore them.")
        names = fields.split(delimiter)[1:]
    else:  # CloudFront puts tabs between the cells, and blanks between their names
        first = next((line for line in lines if not line.startswith("#")), "")
        delimiter = next((mark for mark in "\t," if first.count(mark) > first.count(" ")), " ")
        names = re.split(r"[\s,]+", fields.removeprefix("#Fields:").strip())
    selection = select(names, context.options, file)
    reader = DelimitedReader(delimiter, TableHeader(selection, 1, None), no_values=("-", "(empty)"))
    parts = (partial(_read, reader, fields.encode(), is_zeek, block) for block in text.blocks(1))
    return Table(str(file), selection, parts, delimiter=delimiter)


def _read(
    reader: DelimitedReader, fields: bytes, is_zeek: bool, block: TextBlock
) -> Iterator[Cells]:
    """Logs that were joined, or whose server was restarted, have more # lines between events."""
    data = b"\n" + block.read()
    for found in re.finditer(rb"\n(#[fF]ields.*)", data):
        if found[1].rstrip(b" ") != fields:
            line = block.first_line + data.count(b"\n", 0, found.start())
            raise line_error(block.file, line, "other #fields begin. Give each log as a source.")
    data = re.sub(rb"\n#.*", b"\n", data)[1:]
    if b'"' in data:  # Zeek quotes nothing, and the others nothing that spans lines
        standard, rest = (b"", data) if is_zeek else Quoting(reader.delimiter)(data)
        cell = b"[^\n%s]*" % re.escape(reader.delimiter.encode())
        data = standard + re.sub(cell, lambda x: in_quotes(x[0]) if b'"' in x[0] else x[0], rest)
    return reader.read(replace(block, content=data))
