"""The reader of `ktensor` text, as Tensor Toolbox, pyttb, SparTen and GenTen write it."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from dask_cpapr.checks import brief
from dask_cpapr.errors import CPAPRError, InputError
from dask_cpapr.model import KruskalModel
from dask_cpapr.store.location import Location, explained

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zX": lzma.open}
_COMMENT = re.compile(r"//|#|%|\x1a")  # Ctrl-Z ends a file that DOS tools have copied
_LONGEST_LINE = 2**20


def is_ktensor(location: Location) -> bool:
    """Whether `location` is a file that begins as a ktensor does."""
    try:
        with _opened(location) as lines:
            return lines.begin_as_ktensor()
    except CPAPRError:  # whoever reads it as something else will say what is wrong
        return False


def read_ktensor(location: Location) -> KruskalModel:
    with _opened(location) as lines:
        if not lines.begin_as_ktensor():
            raise InputError(
                f"{location} is not a model: it does not begin with the word 'ktensor'. "
                "Give a ktensor text file, or the folder of a saved model or result."
            )
        (order,) = lines.sizes(1, "the number of modes")
        if order < 2:
            raise lines.error("a model needs at least 2 modes")
        shape = lines.sizes(order, "the size of each mode")
        (rank,) = lines.sizes(1, "the rank")
        weights = lines.numbers(rank, "the weights")
        factors = [_read_factor(lines, mode, size, rank) for mode, size in enumerate(shape)]
        if lines.next_words():
            raise lines.error("there is more after the last factor")
    return KruskalModel(weights, factors)


def _read_factor(lines: "_Lines", mode: int, size: int, rank: int) -> np.ndarray:
    name = f"factor {mode}"
    word = lines.words(1, f"the word 'matrix' that begins {name}")[0]
    if word.lower() not in ("matrix", "facmatrix"):
        raise lines.error(f"expected the word 'matrix' that begins {name}, but found {brief(word)}")
    if lines.sizes(1, f"the 2 before the size of {name}") != [2]:
        raise lines.error(f"expected the 2 before the size of {name}")
    rows, columns = lines.sizes(2, f"the rows and columns of {name}")
    if (rows, columns) != (size, rank):
        raise lines.error(f"{name} is {rows} x {columns}, but the header says {size} x {rank}")
    # Grown as the rows arrive, since a damaged header may declare more than memory holds.
    found = (lines.numbers(rank, f"row {row + 1} of {size} in {name}") for row in range(size))
    return np.fromiter(found, np.dtype((np.float64, (rank,))))


class _Lines:
    """The lines that hold more than a comment, with errors that say where they are."""

    def __init__(self, text: io.TextIOWrapper, location: Location) -> None:
        self._text = text
        self._location = location
        self._number = 0

    def error(self, problem: str) -> InputError:
        return InputError(
            f"{self._location}, line {self._number}: {problem}. "
            "Correct the file, or export the model again."
        )

    def next_words(self) -> list[str]:
        """The words of the next line; none at the end of the file."""
        while line := self._text.readline(_LONGEST_LINE):
            self._number += 1
            if len(line) == _LONGEST_LINE:
                raise self.error("the line is too long to be part of a ktensor")
            if words := _COMMENT.split(line, maxsplit=1)[0].split():
                return words
        return []

    def begin_as_ktensor(self) -> bool:
        words = self.next_words()
        # GenTen may say from where indices count, which means nothing to a model.
        kind = [word.lower() for word in words if not word.startswith("indices-start-at-")]
        return kind == ["ktensor"]

    def words(self, count: int, what: str) -> list[str]:
        words = self.next_words()
        if not words:
            raise self.error(f"the file is cut short before {what}")
        if len(words) != count:
            wanted = f"{count} value{'s' * (count != 1)}"
            raise self.error(f"expected {wanted} for {what}, but found {len(words)}")
        return words

    def numbers(self, count: int, what: str) -> list[float]:
        numbers = []
        for word in self.words(count, what):
            try:
                number = float(word)
            except ValueError:
                raise self.error(f"{brief(word)} in {what} is not a number such as 0.5") from None
            if not 0 <= number < np.inf:
                raise self.error(
                    f"{brief(word)} is in {what}, but a Poisson model is finite and not negative"
                )
            numbers.append(number)
        return numbers

    def sizes(self, count: int, what: str) -> list[int]:
        numbers = self.numbers(count, what)
        if not all(number >= 1 and number.is_integer() for number in numbers):
            raise self.error(f"{what} must be whole and at least 1")
        return [int(number) for number in numbers]


@contextmanager
def _opened(location: Location) -> Iterator[_Lines]:
    with explained("read", location), ExitStack() as stack:
        fs, path = location.filesystem()
        file = stack.enter_context(fs.open(path, "rb"))
        try:
            start = _first_bytes(file)
            for magic, decompress in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    file = stack.enter_context(decompress(file))
            # Only comments hold more than ASCII, so the code page does not matter.
            text = io.TextIOWrapper(file, _encoding(_first_bytes(file)), errors="replace")
            yield _Lines(stack.enter_context(text), location)
        except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zlib.error) as error:
            raise InputError(
                f"{location} is cut short or damaged: {error}. Copy or export it again."
            ) from error


def _first_bytes(file: Any) -> bytes:
    start = file.read(4)
    file.seek(0)
    return start


def _encoding(start: bytes) -> str:
    if start.startswith((b"\xff\xfe", b"\xfe\xff")):
        return "utf-16"
    if 0 in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"
