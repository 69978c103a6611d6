"""Tensors and models in the text formats of Tensor Toolbox, pyttb, SparTen and GenTen."""

import math
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import NeedsScratch, ReadContext
from dask_cpapr.io.files import SourceFile, is_stream
from dask_cpapr.io.identify import identify
from dask_cpapr.io.number_lines import HeaderLines, NumberText, TextLayout
from dask_cpapr.io.options import ReadOptions
from dask_cpapr.io.text import TextFile, line_error, quoted
from dask_cpapr.io.writing import row_blocks, write_columns, write_lines, write_nonzeros
from dask_cpapr.model import KruskalModel
from dask_cpapr.runtime import Executor
from dask_cpapr.runtime.executor import ThreadExecutor
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.checks import check_rank, check_shape
from dask_cpapr.utils.display import counted

_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}

_COMMENT = re.compile(r"//|#|%")


def read(file: SourceFile, context: ReadContext) -> NumberText:
    return NumberText.of(file, context, _layout)


def _layout(header: HeaderLines) -> TextLayout:
    keyword, *marks = (word.lower() for word in header.take("its first line"))
    if keyword == "ktensor":
        raise header.line_error(
            "a ktensor is a model, not data. Open it with load_model, or start a fit from it."
        )
    if len(marks) > 1 or (marks and marks[0] not in _BASES):
        raise header.line_error(
            f"expected {' or '.join(_BASES)} after {keyword}, not {quoted(' '.join(marks))}."
        )
    (ndim,) = header.integers(1, "the number of modes")
    shape = header.shape(ndim)
    if keyword != "sptensor":
        order = "F" if keyword == "tensor" else "C"
        entries = math.prod(shape)
        return TextLayout(
            header.line + 1, ndim, header.number_format(), shape, entries, dense_order=order
        )
    (entries,) = header.integers(1, "the number of nonzeros")
    base = _BASES[marks[0]] if marks else None
    return TextLayout(
        header.line + 1, ndim, header.number_format(), shape, entries, base, may_be_genten=not marks
    )


def write_tensor(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    write_lines(file, ["sptensor"], [tensor.ndim], tensor.shape, [tensor.nnz])
    write_nonzeros(file, tensor, executor)


def is_ktensor(location: Location) -> bool:
    """Whether `location` is a file that begins as a ktensor does. A pipe is left unread."""
    try:
        return not is_stream(location) and _Lines(location).begin_as_ktensor()
    except InputError:  # whoever reads it as something else will say what is wrong
        return False


def read_ktensor(location: Location) -> KruskalModel:
    lines = _Lines(location)
    if not lines.begin_as_ktensor():
        raise InputError(
            f"{location} is not a model: it does not begin with the word 'ktensor'. "
            "Give a ktensor text file, or the folder of a saved model or result."
        )
    (order,) = lines.sizes(1, "the number of modes")
    if order < 2:
        raise lines.error("a model needs at least 2 modes")
    shape = lines.sizes(order, "the size of each mode")
    check_shape([1] * order)
    (rank,) = lines.sizes(1, "the rank")
    check_rank(rank)
    weights = lines.numbers(rank, "the weights")
    factors = [_read_factor(lines, mode, size, rank) for mode, size in enumerate(shape)]
    if lines.next_words():
        raise lines.error("there is more after the last factor")
    return KruskalModel(weights, factors)


def _read_factor(lines: "_Lines", mode: int, size: int, rank: int) -> np.ndarray:
    name = f"factor {mode}"
    word = lines.words(1, f"the word 'matrix' that begins {name}")[0]
    if word.lower() not in ("matrix", "facmatrix"):
        raise lines.error(
            f"expected the word 'matrix' that begins {name}, but found {quoted(word)}"
        )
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

    def __init__(self, location: Location) -> None:
        self._lines = _numbered_lines(location)
        self._location = location
        self._number = 0

    def error(self, problem: str) -> InputError:
        remedy = "Correct the file, or export the model again."
        return line_error(self._location, self._number, f"{problem}. {remedy}")

    def next_words(self) -> list[str]:
        """The words of the next line; none at the end of the file."""
        for number, line in self._lines:
            self._number = number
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
            wanted = counted(count, "value")
            raise self.error(f"expected {wanted} for {what}, but found {len(words)}")
        return words

    def numbers(self, count: int, what: str) -> list[float]:
        numbers = []
        for word in self.words(count, what):
            try:
                number = float(word)
            except ValueError:
                raise self.error(f"{quoted(word)} in {what} is not a number such as 0.5") from None
            if not 0 <= number < np.inf:
                raise self.error(
                    f"{quoted(word)} is in {what}, but a Poisson model is finite and not negative"
                )
            numbers.append(number)
        return numbers

    def sizes(self, count: int, what: str) -> list[int]:
        numbers = self.numbers(count, what)
        if not all(number >= 1 and number.is_integer() for number in numbers):
            raise self.error(f"{what} must be whole and at least 1")
        return [int(number) for number in numbers]


def _numbered_lines(location: Location) -> Iterator[tuple[int, str]]:
    context = ReadContext(ThreadExecutor(None, False), None, ReadOptions())
    try:
        file, *others = identify(location, context, {})
    except NeedsScratch:  # a download, which can be read as it is if it is plain text
        file, others = SourceFile(str(location), location), []
    if file.kind == "text" and not others:
        yield from TextFile(file, context, has_labels=False).lines()


def write_model(file: IO[bytes], model: KruskalModel) -> None:
    order = len(model.shape)
    write_lines(file, ["ktensor"], [order], model.shape, [model.rank], model.weights.tolist())
    for factor in model.factors:
        write_lines(file, ["matrix"], [2], factor.shape)
        for rows in row_blocks(factor):
            write_columns(file, factor[rows].T)
