"""What the header of a tensor in text says about the lines after it."""

from collections.abc import Generator
from dataclasses import dataclass

from dask_cpapr.checks import check_shape
from dask_cpapr.errors import InputError
from dask_cpapr.readers.number_lines import Spelling, is_number
from dask_cpapr.readers.options import Options
from dask_cpapr.readers.text import TextFile, fault, quoted


@dataclass(frozen=True)
class Layout:
    first_line: int
    ndim: int
    spelling: Spelling
    shape: tuple[int, ...] | None = None
    entries: int | None = None  # as declared
    base: int | None = None  # as declared
    may_be_genten: bool = False
    has_counts: bool = True
    is_symmetric: bool = False
    dense_order: str | None = None  # "F" or "C" if every value is listed, without indices
    mode_names: tuple[str, ...] | None = None


class Header:
    """The lines at the top of a file that are neither blank nor comments."""

    def __init__(self, text: TextFile, options: Options) -> None:
        self.file = text.file
        self.options = options
        self.line = 0  # the last that was taken
        self._lines = self._filled(text)
        self._ahead: list[tuple[int, str]] = []

    def peek(self, skip: int = 0) -> str:
        """A line that is yet to be taken; empty past the end."""
        while len(self._ahead) <= skip:
            if (found := next(self._lines, None)) is None:
                return ""
            self._ahead.append(found)
        return self._ahead[skip][1]

    def cells(self, skip: int = 0) -> list[str]:
        return self.spelling(skip).cells(self.peek(skip))

    def spelling(self, skip: int = 0) -> Spelling:
        return Spelling.of(self.peek(skip), self.options.delimiter, self.options.decimal)

    def take(self, what: str) -> list[str]:
        if not self.peek():
            raise InputError(f"{self.file} ends before {what}. It may have been cut short.")
        cells = self.cells()
        self.line, _ = self._ahead.pop(0)
        return cells

    def integers(self, how_many: int, what: str) -> list[int]:
        cells = self.take(what)
        if len(cells) != how_many or not all(map(_is_whole, cells)):
            raise self.fault(f"expected {what}, not {quoted(' '.join(cells))}. Correct the header.")
        return [int(float(cell)) for cell in cells]

    def shape(self, ndim: int) -> tuple[int, ...]:
        return self.checked(self.integers(ndim, f"the sizes of {ndim} modes"))

    def checked(self, shape: list[int]) -> tuple[int, ...]:
        try:
            return check_shape(shape)
        except InputError as error:
            raise type(error)(*self.fault(str(error)).args) from None

    def fault(self, problem: str) -> InputError:
        return fault(self.file, self.line, problem)

    def close(self) -> None:
        self._lines.close()

    @staticmethod
    def _filled(text: TextFile) -> Generator[tuple[int, str], None, None]:
        for number, line in text.lines():
            if Spelling().tidy(line.encode()).strip(b" ,;"):
                yield number, line.rstrip(" \t,;")


def _is_whole(cell: str) -> bool:
    return is_number(cell) and float(cell).is_integer() and float(cell) >= 0
