"""Zeek's logs, whose columns are named in the line that starts with #fields."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import takewhile

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.tables.columns import select
from dask_cpapr.io.tables.delimited_cells import DelimitedReader
from dask_cpapr.io.tables.records import in_quotes
from dask_cpapr.io.tables.table import Cells, Table, TableHeader
from dask_cpapr.io.text import TextBlock, TextFile, line_error


def open_log(file: SourceFile, context: ReadContext) -> Table:
    context.options.refuse(["header", "delimiter"], f"{file} is a Zeek log")
    text = TextFile(file, context, has_labels=True)
    first, *rest = (
        line.rstrip(" ") for _, line in takewhile(lambda n: n[1].startswith("#"), text.lines())
    )
    delimiter = re.sub(r"\\x(\w\w)", lambda code: chr(int(code[1], 16)), first.partition(" ")[2])
    fields = next((line for line in rest if line.startswith(f"#fields{delimiter}")), None)
    if fields is None or len(delimiter) != 1:
        raise line_error(file, 1, "a Zeek log needs a #separator and #fields. Restore its header.")
    selection = select(fields.split(delimiter)[1:], context.options, file)
    reader = DelimitedReader(delimiter, TableHeader(selection, 1, None), no_value="-")
    parts = (partial(_read, reader, fields.encode(), block) for block in text.blocks(1))
    return Table(str(file), selection, parts, delimiter=delimiter)


def _read(reader: DelimitedReader, fields: bytes, block: TextBlock) -> Iterator[Cells]:
    """Logs that were joined have more # lines between their events."""
    data = b"\n" + block.read()
    for found in re.finditer(rb"\n(#fields.*)", data):
        if found[1].rstrip(b" ") != fields:
            line = block.first_line + data.count(b"\n", 0, found.start())
            raise line_error(block.file, line, "other #fields begin. Give each log as a source.")
    data = re.sub(rb"\n#.*", b"\n", data)[1:]
    if b'"' in data:  # Zeek quotes nothing
        cell = b"[^\n%s]*" % re.escape(reader.delimiter.encode())
        data = re.sub(cell, lambda text: in_quotes(text[0]) if b'"' in text[0] else text[0], data)
    return reader.read(replace(block, content=data))
