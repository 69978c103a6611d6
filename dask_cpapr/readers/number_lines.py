"""Parsing lines of numbers: the body of every coordinate and dense text format."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.readers.options import option
from dask_cpapr.readers.text import TextBlock, fault, quoted

# Below this many bytes, NumPy's parser is done before Arrow is imported.
_WORTH_ARROW = 2**18
_COMMENT = re.compile(rb"(?:#|//)[^\n]*|^[ \t]*%[^\n]*", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)
# Before exactly three digits, a comma may as well separate thousands.
_SURE_DECIMAL_COMMA = re.compile(rb",(?!\d{3}(?![\deE]))")
_BLANKS = bytes.maketrans(b"\t\v\f\x1c\x1d\x1e\x1f", b" " * 7)


@dataclass(frozen=True)
class Spelling:
    """How the numbers of a line are written."""

    separator: str | None = None  # None: any run of blanks
    decimal: str | None = None

    @classmethod
    def of(cls, line: str, delimiter: str | None, decimal: str | None) -> "Spelling":
        """The spelling of a file in which `line` holds several numbers."""
        if delimiter is not None:
            return cls(None if delimiter.isspace() else delimiter, decimal)
        for separator in ";|,":
            cells = cls(separator).cells(line)
            if len(cells) > 1 and not any(" " in cell for cell in cells):
                return cls(separator, decimal)
        return cls(None, decimal)

    def tidy(self, data: bytes) -> bytes:
        """`data` without comments and in plain notation, line for line."""
        if b"#" in data or b"/" in data or b"%" in data:
            data = _COMMENT.sub(b"", data)
        data = data.replace("\N{NO-BREAK SPACE}".encode(), b" ").translate(_BLANKS, b'"')
        if self.separator != "," and b"," in data:
            if self.decimal is None:
                data = _SURE_DECIMAL_COMMA.sub(b".", data)
            elif self.decimal == ".":
                data = data.replace(b",", b"")
        if self.decimal == "," and self.separator != ",":
            data = data.replace(b".", b"").replace(b",", b".")
        if self.separator is not None:  # spreadsheets pad lines with separators
            data = re.sub(
                b"(?m)(?<![ %s])[ %s]+$" % (2 * (re.escape(self.separator.encode()),)), b"", data
            )
        return data

    def cells(self, line: str) -> list[str]:
        return self.split(self.tidy(line.encode()).decode())

    def split(self, tidy_line: str) -> list[str]:
        if self.separator is None or not tidy_line:
            return [cell for cell in tidy_line.split(" ") if cell]
        return [cell.strip(" ") for cell in tidy_line.split(self.separator)]


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


class NumberLines:
    """The numbers in one block."""

    def __init__(self, block: TextBlock, spelling: Spelling) -> None:
        self._block = block
        self._spelling = spelling
        self._data = block.read()
        self._is_row_per_line = False

    def columns(self, indices: int, width: int) -> list[np.ndarray]:
        """An array per column. The first `indices` are integers if all are written so."""
        columns = self._by_arrow(indices, width) if len(self._data) > _WORTH_ARROW else None
        if columns is None:
            table = self._by_numpy(self._tidy, width)
            columns = list(np.ascontiguousarray(table.T))
        self._is_row_per_line = len(columns[0]) == self._block.lines
        return columns

    def values(self) -> np.ndarray:
        """Every number in order, however many a line holds."""
        column = self._tidy.replace((self._spelling.separator or " ").encode(), b"\n")
        return self._by_numpy(column, None)[:, 0]

    def line_of_row(self, row: int) -> int:
        return self._block.first_line + (row if self._is_row_per_line else self._filled_lines[row])

    def line_of_value(self, position: int) -> int:
        for line, cells in self._rows():
            position -= len(cells)
            if position < 0:
                return line
        raise AssertionError(position)

    def fault(self, line: int, problem: str) -> InputError:
        return fault(self._block.file, line, problem)

    @cached_property
    def _tidy(self) -> bytes:
        return self._spelling.tidy(self._data)

    @cached_property
    def _filled_lines(self) -> list[int]:
        return [at for at, line in enumerate(self._tidy.split(b"\n")) if line.strip(b" ")]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        for line, text in enumerate(self._tidy.decode().split("\n"), self._block.first_line):
            if cells := self._spelling.split(text):
                yield line, cells

    def _by_arrow(self, indices: int, width: int) -> list[np.ndarray] | None:
        """The columns of a block that is written plainly, else None."""
        import pyarrow as pa
        from pyarrow import csv

        data = self._data
        # Arrow would take hexadecimal integers.
        if self._spelling.decimal == "," or b"x" in data or b"X" in data:
            return None
        names = [str(column) for column in range(width)]
        delimiter = self._spelling.separator or ("\t" if b"\t" in data[:200] else " ")
        for index_type in (pa.uint32(), pa.float64()):
            types = [index_type] * indices + [pa.float64()] * (width - indices)
            try:
                table = csv.read_csv(
                    pa.BufferReader(data),
                    csv.ReadOptions(use_threads=False, column_names=names),
                    csv.ParseOptions(delimiter=delimiter, quote_char=False),
                    csv.ConvertOptions(
                        column_types=dict(zip(names, types, strict=True)), null_values=[]
                    ),
                    memory_pool=pa.system_memory_pool(),
                )
            except pa.ArrowInvalid:
                continue
            # Unlike `to_numpy`, this does not import pandas.
            columns = [[np.from_dlpack(chunk) for chunk in col.chunks] for col in table.columns]
            return [np.concatenate(chunks) for chunks in columns] if table.num_rows else None
        return None

    def _by_numpy(self, tidy: bytes, width: int | None) -> np.ndarray:
        if not tidy.strip(b" \n"):
            return np.empty((0, width or 1))
        try:
            if tidy.isascii():
                delimiter = self._spelling.separator if width else None
                table = np.loadtxt(io.BytesIO(tidy), delimiter=delimiter, comments=None, ndmin=2)
                if table.shape[1] == (width or 1):
                    return table
        except ValueError:
            pass
        raise self._first_fault(width)

    def _first_fault(self, width: int | None) -> InputError:
        for line, cells in self._rows():
            for cell in cells:
                if re.fullmatch(r"[\d.]+(,\d{3})+(\.\d*)?", cell):
                    return self.fault(
                        line,
                        f"the comma in {quoted(cell)} may mark decimals or thousands. Say "
                        f"which is the decimal mark with {option('decimal')}.",
                    )
                if not is_number(cell):
                    return self.fault(
                        line,
                        f"{quoted(cell)} is not a number. Correct the line or, if this is a "
                        f"table with labels, name its columns with {option('modes')}.",
                    )
            if width is not None and len(cells) != width:
                return self.fault(
                    line,
                    f"{len(cells)} numbers where a nonzero has {width}. Correct or remove the "
                    "line; if it is the last, the file may have been cut short.",
                )
        return self.fault(self._block.first_line, "the text from here on is not lines of numbers.")
