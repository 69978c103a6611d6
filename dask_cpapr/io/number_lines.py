"""Text that consists of numbers: the header that gives its layout, and the lines after it."""

import io
import re
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.text import TextBlock, TextFile, line_error, quoted
from dask_cpapr.utils.checks import check_shape

# Below this many bytes, NumPy's parser is done before Arrow is imported.
_WORTH_ARROW = 2**18
_LINE_START = 2**12  # characters of a line that are enough to detect the format
_COMMENT = re.compile(rb"(?:#|//)[^\n]*|^[ \t]*%[^\n]*", re.MULTILINE)
_NUMBER = re.compile(r"[-+]?((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.I | re.ASCII)
# Before exactly three digits, a comma may as well separate thousands.
_SURE_DECIMAL_COMMA = re.compile(rb",(?!\d{3}(?![\deE]))")
_BLANKS = bytes.maketrans(b"\t\v\f\x1c\x1d\x1e\x1f", b" " * 7)


@dataclass(frozen=True)
class NumberFormat:
    """How the numbers of a line are written."""

    separator: str | None = None  # None: any run of blanks
    decimal: str | None = None

    @classmethod
    def of(cls, line: str, delimiter: str | None, decimal: str | None) -> "NumberFormat":
        """The number format of a file in which `line` holds several numbers."""
        if delimiter is not None:
            return cls(None if delimiter.isspace() else delimiter, decimal)
        for separator in ";|,":
            cells = cls(separator).cells(line)
            if len(cells) > 1 and not any(" " in cell for cell in cells):
                return cls(separator, decimal)
        return cls(None, decimal)

    def plain(self, data: bytes) -> bytes:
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
        return self.split(self.plain(line.encode()).decode())

    def split(self, plain_line: str) -> list[str]:
        if self.separator is None or not plain_line:
            return [cell for cell in plain_line.split(" ") if cell]
        return [cell.strip(" ") for cell in plain_line.split(self.separator)]


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


class NumberLines:
    """The numbers in one block."""

    def __init__(self, block: TextBlock, number_format: NumberFormat) -> None:
        self._block = block
        self._number_format = number_format
        self._data = block.read()
        self._is_row_per_line = False

    def columns(self, indices: int, width: int) -> list[np.ndarray]:
        """An array per column. The first `indices` are integers if all are written so."""
        columns = self._by_arrow(indices, width) if len(self._data) > _WORTH_ARROW else None
        if columns is None:
            table = self._by_numpy(self._plain, width)
            columns = list(np.ascontiguousarray(table.T))
        self._is_row_per_line = len(columns[0]) == self._block.lines
        return columns

    def values(self) -> np.ndarray:
        """Every number in order, however many a line holds."""
        column = self._plain.replace((self._number_format.separator or " ").encode(), b"\n")
        return self._by_numpy(column, None)[:, 0]

    def line_of_row(self, row: int) -> int:
        return self._block.first_line + (row if self._is_row_per_line else self._filled_lines[row])

    def line_of_value(self, position: int) -> int:
        for line, cells in self._rows():
            position -= len(cells)
            if position < 0:
                return line
        raise AssertionError(position)

    def line_error(self, line: int, problem: str) -> InputError:
        return line_error(self._block.file, line, problem)

    @cached_property
    def _plain(self) -> bytes:
        return self._number_format.plain(self._data)

    @cached_property
    def _filled_lines(self) -> list[int]:
        return [at for at, line in enumerate(self._plain.split(b"\n")) if line.strip(b" ")]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        for line, text in enumerate(self._plain.decode().split("\n"), self._block.first_line):
            if cells := self._number_format.split(text):
                yield line, cells

    def _by_arrow(self, indices: int, width: int) -> list[np.ndarray] | None:
        """The columns of a block that is written plainly, else None."""
        import pyarrow as pa
        from pyarrow import csv

        data = self._data
        # Arrow would take hexadecimal integers.
        if self._number_format.decimal == "," or b"x" in data or b"X" in data:
            return None
        names = [str(column) for column in range(width)]
        delimiter = self._number_format.separator or ("\t" if b"\t" in data[:200] else " ")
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

    def _by_numpy(self, plain: bytes, width: int | None) -> np.ndarray:
        if not plain.strip(b" \n"):
            return np.empty((0, width or 1))
        try:
            if plain.isascii():
                delimiter = self._number_format.separator if width else None
                table = np.loadtxt(io.BytesIO(plain), delimiter=delimiter, comments=None, ndmin=2)
                if table.shape[1] == (width or 1):
                    return table
        except ValueError:
            pass
        raise self._first_error(width)

    def _first_error(self, width: int | None) -> InputError:
        for line, cells in self._rows():
            for cell in cells:
                if re.fullmatch(r"[\d.]+(,\d{3})+(\.\d*)?", cell):
                    return self.line_error(
                        line,
                        f"the comma in {quoted(cell)} may mark decimals or thousands. Say "
                        f"which is the decimal mark with {option('decimal')}.",
                    )
                if not is_number(cell):
                    return self.line_error(
                        line,
                        f"{quoted(cell)} is not a number. Correct the line or, if this is a "
                        f"table with labels, name its columns with {option('modes')}.",
                    )
            if width is not None and len(cells) != width:
                return self.line_error(
                    line,
                    f"{len(cells)} numbers where a nonzero has {width}. Correct or remove the "
                    "line; if it is the last, the file may have been cut short.",
                )
        return self.line_error(
            self._block.first_line, "the text from here on is not lines of numbers."
        )


@dataclass(frozen=True)
class TextLayout:
    first_line: int
    ndim: int
    number_format: NumberFormat
    shape: tuple[int, ...] | None = None
    entries: int | None = None  # as declared
    base: int | None = None  # as declared
    may_be_genten: bool = False
    has_counts: bool = True
    is_symmetric: bool = False
    is_square: bool = False
    first_numbers: tuple[float, ...] | None = None  # if they may be a header, not a nonzero
    dense_order: str | None = None  # "F" or "C" if every value is listed, without indices
    mode_names: tuple[str, ...] | None = None
    doubt: str | None = None  # a warning about this reading


class NumberText(NamedTuple):
    text: TextFile
    layout: TextLayout

    @classmethod
    def of(
        cls,
        file: SourceFile,
        context: ReadContext,
        layout_in: Callable[["HeaderLines"], TextLayout],
    ) -> "NumberText":
        text = TextFile(file, context, has_labels=False)
        with closing(HeaderLines(text, context.options)) as header:
            return cls(text, layout_in(header))


class HeaderLines:
    """The lines at the top of a file that are neither blank nor comments."""

    def __init__(self, text: TextFile, options: ReadOptions) -> None:
        self.file = text.file
        self.options = options
        self.line = 0  # the last that was taken
        self._text = text
        self._lines = self._filled(text)
        self._ahead: list[tuple[int, str]] = []

    @cached_property
    def banner(self) -> tuple[int, str]:
        """The first line that is not blank, even if it is a comment, with its number."""
        lines = self._text.lines(skips_blanks=True)
        return next(((n, line) for n, line in lines if line.strip()), (0, ""))

    @cached_property
    def comments(self) -> list[str]:
        """The comments at the top."""
        lines = (line for _, line in self._text.lines(skips_blanks=True) if line.strip())
        return list(
            islice(takewhile(lambda line: line.lstrip(' "').startswith(("#", "%")), lines), 100)
        )

    def begin_with_keyword(self, keywords: tuple[str, ...]) -> bool:
        """Whether a keyword comes first, and then one number or the end of the file."""
        if not (cells := self.first_cells()) or cells[0].lower() not in keywords:
            return False
        return len(self.cells(1)) <= 1 and all(map(is_number, self.cells(1)))

    def peek(self, skip: int = 0) -> str:
        """A line that is yet to be taken; empty past the end."""
        while len(self._ahead) <= skip:
            if (found := next(self._lines, None)) is None:
                return ""
            self._ahead.append(found)
        return self._ahead[skip][1]

    def cells(self, skip: int = 0) -> list[str]:
        return self.number_format(skip).cells(self.peek(skip))

    def line_start(self, skip: int = 0) -> str:
        """The start of a line, which is enough to detect the format."""
        return self.peek(skip)[:_LINE_START]

    def first_cells(self, skip: int = 0) -> list[str]:
        start = self.line_start(skip)
        return NumberFormat.of(start, self.options.delimiter, self.options.decimal).cells(start)

    def number_format(self, skip: int = 0) -> NumberFormat:
        return NumberFormat.of(self.peek(skip), self.options.delimiter, self.options.decimal)

    def take(self, what: str) -> list[str]:
        if not self.peek():
            raise InputError(f"{self.file} ends before {what}. It may have been cut short.")
        cells = self.cells()
        self.line, _ = self._ahead.pop(0)
        return cells

    def integers(self, how_many: int, what: str) -> list[int]:
        cells = self.take(what)
        if len(cells) != how_many or not all(map(_is_whole, cells)):
            raise self.line_error(
                f"expected {what}, not {quoted(' '.join(cells))}. Correct the header."
            )
        return [int(float(cell)) for cell in cells]

    def shape(self, ndim: int) -> tuple[int, ...]:
        return self.checked(self.integers(ndim, f"the sizes of {ndim} modes"))

    def checked(self, shape: list[int]) -> tuple[int, ...]:
        try:
            return check_shape(shape)
        except InputError as error:
            raise type(error)(*self.line_error(str(error)).args) from None

    def line_error(self, problem: str) -> InputError:
        return line_error(self.file, self.line, problem)

    def close(self) -> None:
        self._lines.close()

    @staticmethod
    def _filled(text: TextFile) -> Generator[tuple[int, str], None, None]:
        for number, line in text.lines(skips_blanks=True):
            if NumberFormat().plain(line.lstrip(' \t,;"')[:_LINE_START].encode()).strip(b" ,;"):
                yield number, line.rstrip(" \t,;")


def _is_whole(cell: str) -> bool:
    return is_number(cell) and float(cell).is_integer() and float(cell) >= 0
