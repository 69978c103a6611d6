"""The nonzeros of text files in any `TextLayout`, and the choice of their index base."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from dask_cpapr.errors import AbsurdSizeError, InputError, NoEventsError
from dask_cpapr.io.context import ZERO_COUNT, Guess, ParsedTensor, PieceWriter, ReadContext
from dask_cpapr.io.coordinate_checks import check_first_line
from dask_cpapr.io.digests import cannot_grow
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.number_lines import NumberLines, NumberText, TextLayout
from dask_cpapr.io.options import option
from dask_cpapr.io.text import TextBlock, TextFile, line_error
from dask_cpapr.store.scratch import Piece
from dask_cpapr.utils.checks import MAX_MODE_SIZE
from dask_cpapr.utils.display import shape_text
from dask_cpapr.utils.nonzeros import (
    COUNT_RULE,
    NO_NONZEROS,
    Nonzeros,
    concatenate,
    first_bad_count,
    narrow_counts,
)


class OutOfRangeIndex(NamedTuple):
    """The first index in a block and mode that is out of range if indices start at `base`."""

    line: int
    mode: int
    written: int
    base: int


class CoordinateBlock(NamedTuple):
    """A parsed block, with its indices still as written."""

    file: SourceFile
    pieces: list[Piece]
    entries: int
    zeros: int
    mirrored: int = 0
    highest: tuple[int, ...] = ()
    out_of_range: tuple[OutOfRangeIndex, ...] = ()


@dataclass(frozen=True)
class Shifted:
    piece: Piece
    bases: tuple[int, ...]

    @property
    def nnz(self) -> int:
        return self.piece.nnz

    def read(self) -> Nonzeros:
        coords, counts = self.piece.read()
        return Nonzeros(coords - np.array(self.bases, coords.dtype)[:, np.newaxis], counts)


@dataclass(frozen=True)
class Unravelled:
    """Values of a dense file, whose one coordinate is their position in their block."""

    piece: Piece
    start: int
    layout: TextLayout
    mirrors: bool

    @property
    def nnz(self) -> int:
        return self.piece.nnz * (2 if self.mirrors else 1)

    def read(self) -> Nonzeros:
        (positions,), counts = self.piece.read()
        positions, shape = positions.astype(np.int64) + self.start, self.layout.shape
        assert shape is not None
        if not self.layout.is_symmetric:
            order: Literal["F", "C"] = "F" if self.layout.dense_order == "F" else "C"
            return Nonzeros(np.array(np.unravel_index(positions, shape, order)), counts)
        # The lower triangle, column by column.
        starts = np.concatenate([[0], np.arange(shape[0], 1, -1).cumsum()])
        columns = starts.searchsorted(positions, "right") - 1
        rows = positions - starts[columns] + columns
        triangle = Nonzeros(np.array([rows, columns]), counts)
        return _mirrored(triangle) if self.mirrors else triangle


def read_text_tensors(texts: Sequence[NumberText], context: ReadContext) -> ParsedTensor:
    """The sum of the tensors in `texts`."""
    first, layout = texts[0]
    for text, other in texts:
        if (other.ndim, other.shape, other.base) != (layout.ndim, layout.shape, layout.base):
            raise InputError(
                f"{text.file} and {first.file} differ in their modes, their shape or their "
                "index base, so they are not parts of one tensor. Ingest them one by one."
            )
    shape = context.options.shape or layout.shape
    if shape is not None and len(shape) != layout.ndim:
        raise InputError(
            f"{option('shape')} has {len(shape)} sizes, but {first.file} has {layout.ndim} modes."
        )
    bases = given_bases(context.options.index_base, layout.ndim, first.file)
    if layout.base is not None and "index_base" in context.options.inherited:
        bases = None
    if layout.base is not None and bases not in (None, (layout.base,) * layout.ndim):
        raise InputError(
            f"{first.file} declares that its indices start at {layout.base}. "
            f"Leave out {option('index_base')}, or correct the file."
        )
    dense: list[Piece] = []
    blocks: list[CoordinateBlock] = []
    for text, own in texts:
        if own.doubt:
            context.guess("layout", Guess("coordinates", own.doubt, "modes"), "warning")
        is_continued = text.file.lines.start > 1
        if is_continued and own.entries is not None:
            raise cannot_grow(text.file)
        # With `undirected`, the other order of every source is added later.
        mirrors = own.is_symmetric and context.options.undirected is None
        parsed = _read_blocks(text, replace(own, is_symmetric=mirrors), shape, context)
        if own.first_numbers and not is_continued and any(block.entries for block in parsed):
            ends = np.max([block.highest for block in parsed if block.entries], axis=0).tolist()
            check_first_line(text.file, own.first_numbers, sum(b.entries for b in parsed), ends)
        if own.dense_order:
            context.options.refuse(["index_base"], f"{text.file} lists values without indices")
            dense.extend(_unravelled(parsed, own, mirrors))
        else:
            blocks.extend(block for block in parsed if block.entries)
    if not blocks and not dense:
        raise NoEventsError(f"{first.file}: {NO_NONZEROS}")
    if blocks:
        bases = bases or _choose_bases(blocks, layout, context)
        if layout.base is None and context.findings.index_base is None:
            context.findings.index_base = list(bases)
        _check_range(blocks, bases, shape)
        highest = np.max([block.highest for block in blocks], axis=0)
        highest[:] = highest.max() if layout.is_square else highest
        context.summary.has_open_shape = shape is None
        shape = shape or (highest + 1 - bases).tolist()
        dense.extend(Shifted(piece, bases) for block in blocks for piece in block.pieces)
    assert shape is not None
    return ParsedTensor(dense, shape, layout.mode_names)


def given_bases(
    base: int | Sequence[int] | None, ndim: int, source: object
) -> tuple[int, ...] | None:
    if base is None or isinstance(base, int):
        return None if base is None else (base,) * ndim
    if len(base) != ndim:
        raise InputError(
            f"{option('index_base')} has {len(base)} values, but {source} has {ndim} modes."
        )
    return tuple(base)


def _read_blocks(
    text: TextFile, layout: TextLayout, shape: Sequence[int] | None, context: ReadContext
) -> list[CoordinateBlock]:
    parse = _parse_values if layout.dense_order else partial(_parse_nonzeros, shape=shape)
    task = partial(parse, layout=layout, piece_writer=context.piece_writer(layout.ndim))
    blocks = list(context.map("parse-text", task, text.blocks(layout.first_line)))
    found = sum(block.entries for block in blocks)
    if layout.entries not in (None, found):
        what = "values" if layout.dense_order else "nonzeros"
        cause = "was cut short" if found < (layout.entries or 0) else "has too many lines"
        raise InputError(
            f"{text.file}: {layout.entries:,} {what} declared, {found:,} found. The file "
            f"{cause}, or its header is wrong."
        )
    context.summary.rows += found
    context.summary.added += sum(block.mirrored for block in blocks)
    context.summary.left_out[ZERO_COUNT] += sum(block.zeros for block in blocks)
    return blocks


def _parse_nonzeros(
    block: TextBlock, layout: TextLayout, piece_writer: PieceWriter, shape: Sequence[int] | None
) -> CoordinateBlock:
    numbers = NumberLines(block, layout.number_format)
    columns = numbers.columns(layout.ndim, layout.ndim + layout.has_counts)
    counts = columns.pop() if layout.has_counts else np.ones(len(columns[0]), np.uint8)
    if not len(counts):
        return CoordinateBlock(block.file, [], 0, 0)
    _check_numbers(numbers, columns, counts)
    highest = tuple(int(indices.max()) for indices in columns)
    out_of_range = []
    for mode, indices in enumerate(columns):
        size = shape[mode] if shape else MAX_MODE_SIZE
        if indices.min() == 0 or highest[mode] >= size:
            for base, is_out in enumerate([indices >= size, (indices == 0) | (indices > size)]):
                if is_out[row := int(is_out.argmax())]:
                    line = numbers.line_of_row(row)
                    out_of_range.append(OutOfRangeIndex(line, mode, int(indices[row]), base))
    coords = np.array(columns, np.min_scalar_type(max(highest)))
    batch = Nonzeros(coords, narrow_counts(counts))
    if zeros := batch.nnz - int(np.count_nonzero(batch.counts)):
        batch = batch.take(np.flatnonzero(counts))
    whole = _mirrored(batch) if layout.is_symmetric else batch
    pieces, mirrored = piece_writer.put(whole), whole.nnz - batch.nnz
    return CoordinateBlock(
        block.file, pieces, len(counts), zeros, mirrored, highest, tuple(out_of_range)
    )


def _check_numbers(numbers: NumberLines, columns: list[np.ndarray], counts: np.ndarray) -> None:
    faults: list[tuple[int, str, type[InputError]]] = []
    for indices in columns:
        if indices.dtype.kind == "f":
            is_whole = (indices >= 0) & (indices == np.floor(indices))
            if not is_whole[row := int(is_whole.argmin())]:
                problem = f"the index {indices[row]:g} is negative or not whole. Correct it or"
                faults.append((row, problem, InputError))
            if indices[row := int((indices > MAX_MODE_SIZE).argmax())] > MAX_MODE_SIZE:
                problem = f"the index {indices[row]:.0f} is above the limit of {MAX_MODE_SIZE:,}."
                faults.append((row, f"{problem} Correct it or", AbsurdSizeError))
    faults = [
        (row, f"{problem}, if the columns hold labels, name them with {option('modes')}.", kind)
        for row, problem, kind in faults
    ]
    if (bad := first_bad_count(counts)) is not None:
        faults.append((bad, f"the count is {counts[bad]:g}. {COUNT_RULE}", InputError))
    if faults:
        row, problem, kind = min(faults, key=lambda found: found[0])
        raise kind(*numbers.line_error(numbers.line_of_row(row), problem).args)


def _parse_values(
    block: TextBlock, layout: TextLayout, piece_writer: PieceWriter
) -> CoordinateBlock:
    numbers = NumberLines(block, layout.number_format)
    values = numbers.values()
    if (bad := first_bad_count(values)) is not None:
        problem = f"the count is {values[bad]:g}. {COUNT_RULE}"
        raise numbers.line_error(numbers.line_of_value(bad), problem)
    positions = np.flatnonzero(values)
    batch = Nonzeros(positions[np.newaxis].astype(np.uint32), narrow_counts(values[positions]))
    return CoordinateBlock(
        block.file, piece_writer.put(batch), len(values), len(values) - batch.nnz
    )


def _unravelled(
    blocks: Sequence[CoordinateBlock], layout: TextLayout, mirrors: bool
) -> Iterator[Piece]:
    start = 0
    for block in blocks:
        yield from (Unravelled(piece, start, layout, mirrors) for piece in block.pieces)
        start += block.entries


def _mirrored(batch: Nonzeros) -> Nonzeros:
    coords, counts = batch.take(np.flatnonzero(batch.coords[0] != batch.coords[1]))
    return concatenate([batch, Nonzeros(coords[::-1], counts)])


def _choose_bases(
    blocks: Sequence[CoordinateBlock], layout: TextLayout, context: ReadContext
) -> tuple[int, ...]:
    if layout.base is not None:
        return (layout.base,) * layout.ndim
    if len(earlier := context.findings.index_base or ()) == layout.ndim:
        return tuple(earlier)
    zeros = [
        (block.file, seen) for block in blocks for seen in block.out_of_range if not seen.written
    ]
    if not zeros:
        highest = np.max([block.highest for block in blocks], axis=0)
        evidence, is_doubtful = f"{blocks[0].file} has no index 0", False
        if layout.may_be_genten and (is_doubtful := bool((highest < layout.shape).all())):
            evidence += (
                " and none that reaches its mode's size, so it could count from 0 as GenTen does"
            )
        guess = Guess(1, f"{evidence}. It was read as counting from 1.", "index_base")
        context.guess("index_base", guess, "warning" if is_doubtful else None)
        return (1,) * layout.ndim
    file = zeros[0][0]
    line = min(seen.line for other, seen in zeros if other == file)
    evidence = f"{file} has an index 0 at line {line}, so every mode was read as counting from 0."
    with_zero = {seen.mode for _, seen in zeros}
    if without := [f"mode {mode}" for mode in range(layout.ndim) if mode not in with_zero]:
        each = ",".join("0" if mode in with_zero else "1" for mode in range(layout.ndim))
        evidence += (
            f" No 0 was seen in {', '.join(without)} (the first column is mode 0), so the bases "
            f"could also be {each}."
        )
    context.guess("index_base", Guess(0, evidence, "index_base"), "warning")
    return (0,) * layout.ndim


def _check_range(
    blocks: Sequence[CoordinateBlock], bases: tuple[int, ...], shape: Sequence[int] | None
) -> None:
    for block in blocks:
        if faults := [seen for seen in block.out_of_range if seen.base == bases[seen.mode]]:
            line, mode, index, base = min(faults)
            within = f" within the shape {shape_text(shape)}" if shape else ""
            raise line_error(
                block.file,
                line,
                f"index {index} is out of range for mode {mode}, which counts from {base}{within}. "
                f"Correct the line, or give {option('shape')} or {option('index_base')}.",
            )
