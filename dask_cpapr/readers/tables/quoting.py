"""Where the records of delimited text end, given that quoted cells may hold line ends.

A cell is quoted if it starts with a quote and ends with the matching one. Other quotes, as in
"Tony" Windsor or 5" disk, are part of the label. Parsers disagree about those, so such cells
are rewritten in the standard way. After that, a line end is within a cell exactly if an odd
number of quotes comes before it.
"""

import re
from dataclasses import dataclass

import numpy as np

from dask_cpapr.readers.text import NEWLINE

_QUOTE = ord('"')
_CLOSED_IN_LINE = re.compile(rb'"[^"\n]*(?:""[^"\n]*)*"(?!")')


@dataclass(frozen=True)
class Quoting:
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
