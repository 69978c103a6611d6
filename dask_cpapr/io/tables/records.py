"""Cutting delimited text into records and cells, with its quotes made standard."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dask_cpapr.io.tables.table import TextRow, is_blank
from dask_cpapr.io.text import NEWLINE, QUOTE, record_ends

COMMENT_MARKS = ("#", "%", "//")
#: The one character that takes the place of "::", since parsers want one.
DOUBLE_COLON = "\x1f"
_FILLED_LINE = re.compile(rb"[^\n]+")
_LONGEST_DOUBT = 2**12  # the most bytes of whole rows that a quoted cell could hold by chance
_CLOSED_IN_LINE = re.compile(rb'"[^"\n]*(?:""[^"\n]*)*"(?!")')


@dataclass(frozen=True)
class Quoting:
    """Finds where records end, given that quoted cells may hold line ends.

    A cell is quoted if it starts with a quote and ends with the matching one. Other quotes, as in
    "Tony" Windsor or 5" disk, are part of the label. Parsers disagree about those, so such cells
    are rewritten in the standard way. After that, a line end is within a cell exactly if an odd
    number of quotes comes before it.

    Most programs write tab-separated files without quoting. So in such a file, a quote does not
    reach past its cell if the lines have the right number of tabs as they are.
    """

    delimiter: str
    tabs: int = 0  # in a row

    def __call__(self, data: bytes, is_last: bool = True) -> tuple[bytes, bytes]:
        """The complete records in `data`, and the text after them."""
        if self.delimiter == DOUBLE_COLON:
            data = data.replace(b"::", DOUBLE_COLON.encode())
        if b'"' not in data:
            return data, b""
        text = np.frombuffer(data, np.uint8)
        quotes = np.flatnonzero(text == QUOTE)
        is_edge = np.zeros(256, bool)
        is_edge[[NEWLINE, QUOTE, ord(self.delimiter)]] = True
        # The text ends with a line end, so index -1 stands for its start too.
        if not (is_edge[text[quotes[::2] - 1]].all() and is_edge[text[quotes[1::2] + 1]].all()):
            return self._standardised(data, is_last)
        if self.tabs:
            edges = np.flatnonzero((text == NEWLINE) | (text == ord("\t")))
            if (quotes.searchsorted(edges) % 2).any():
                return self._standardised(data, is_last)
        end = int(record_ends(data).max(initial=-1)) + 1 if len(quotes) % 2 else len(data)
        return data[:end], data[end:]

    def _standardised(self, data: bytes, is_last: bool) -> tuple[bytes, bytes]:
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
            match = quoted_cell.match(data, quote) if opens else None
            if opens and self.tabs and (not match or cell_end.search(match[1])):
                is_text = self._is_unquoted(data, record, quote, match and match.end(), is_last)
                opens, match = (opens, match) if is_text is False else (is_text is None, None)
            if match:
                done += match[1]
            elif opens and not _CLOSED_IN_LINE.match(data, quote):
                return bytes(done[:done_before_record]), data[record:]
            else:
                match = cell_end.search(data, quote)
                assert match is not None
                done += in_quotes(data[start : match.start()])
                position = match.start()
                continue
            position = match.end()
        return bytes(done + data[position:]), b""

    def _is_unquoted(
        self, data: bytes, record: int, quote: int, closed_at: int | None, is_last: bool
    ) -> bool | None:
        """Whether the quote is mere text, judged by the lines that it spans; None if unknown."""
        end = data.index(b"\n", record)
        if quote > end or data.count(b"\t", record, end) != self.tabs:
            return False
        if _CLOSED_IN_LINE.match(data, quote):
            return True
        for line in _FILLED_LINE.finditer(data, end):
            if line[0].count(b"\t") != self.tabs:
                return False
            if closed_at is not None and closed_at <= line.end():
                # Both readings give whole rows. A run of tabs suggests that it is a quoted cell.
                return not data[quote:end].endswith(b"\t" * max(2, self.tabs))
            if line.end() - quote > _LONGEST_DOUBT or (
                closed_at is None and b'"' in line[0].replace(b'""', b"")
            ):
                return True
        return True if is_last else None


def in_quotes(cell: bytes) -> bytes:
    return b'"%s"' % cell.replace(b'"', b'""')


def rows_in(data: bytes, line: int, delimiter: str) -> Iterator[TextRow]:
    """The records that are not blank. Unlike the csv module, this has no limit on a cell."""
    escaped = re.escape(delimiter)
    cell = re.compile(f'{escaped}(?:"([^"]*(?:""[^"]*)*)"|([^{escaped}]*))')
    start = 0
    for end in () if data.isspace() else record_ends(data).tolist():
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
            yield TextRow(line, cells, next_line, record.startswith('"'))
        start, line = end + 1, next_line
