"""A matrix in delimited text, with a count in every cell and often labels at its edges."""

import re
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError, NoEventsError
from dask_cpapr.io.context import Guess, ParsedTensor, PieceWriter, ReadContext
from dask_cpapr.io.coordinates import Shifted
from dask_cpapr.io.files import ALL_LINES, SourceFile
from dask_cpapr.io.first_lines import MATRIX_CORNER, is_matrix_header
from dask_cpapr.io.formats.delimited import sample_of
from dask_cpapr.io.labelled_arrays import in_label_order
from dask_cpapr.io.number_lines import is_number
from dask_cpapr.io.options import Spec, option
from dask_cpapr.io.tables import totals
from dask_cpapr.io.tables.columns import check_width, find_column
from dask_cpapr.io.tables.counts import MARKS, read_counts
from dask_cpapr.io.tables.notations import NO_VALUE, as_numpy
from dask_cpapr.io.tables.records import rows_in
from dask_cpapr.io.tables.table import TextRow, is_blank, usual_width
from dask_cpapr.io.text import TextBlock, line_error, quoted
from dask_cpapr.store.scratch import Piece
from dask_cpapr.utils.display import counted
from dask_cpapr.utils.labels import UNKNOWN, joined_labels
from dask_cpapr.utils.nonzeros import COUNT_RULE, NO_NONZEROS, Nonzeros

# What HTSeq and STAR count beside the genes.
_NOT_A_GENE = re.compile(r"__[a-zQ_]+|N_(unmapped|multimapping|noFeature|ambiguous)")
_TOTAL = re.compile(totals.PATTERN)


# Columns that describe a row. Those of featureCounts and of BED files are numbers.
_ANNOTATION = re.compile(
    r"(?i)((gene|transcript|effective|eff)[ _.]?)?(length|len|width|size)|(chrom)?(start|end|stop)"
    r"|pos(ition)?|gc([ _.]?content)?|entrez[ _.]?(gene[ _.]?)?id"
)
# A column is unlike the others if its typical count is this many times that of any other.
_MANY_TIMES = 20


class _Edges(NamedTuple):
    first_line: int  # of the counts
    corner: str | None  # None if the rows have no labels
    columns: list[str] | None  # the names of those with counts
    width: int  # cells in a row
    labels: list[int]  # the cells that name a row
    counts: list[int]


def is_evident(file: SourceFile, context: ReadContext) -> bool:
    """Whether a table can only be a matrix, and not events whose modes were left unnamed."""
    rows = sample_of(file, context).rows
    edges = _edges(rows, file, context) if len(rows) > 1 and len(rows[1].cells) > 1 else None
    if edges is None or edges.corner is None or edges.columns is None or len(edges.columns) < 2:
        return False
    below = [row.cells for row in rows if row.line >= edges.first_line]
    is_numbered = all(cells[0].strip().isdigit() for cells in below)  # as a saved frame's index is
    has_corner = is_matrix_header([edges.corner, *edges.columns]) or not (
        edges.corner or is_numbered
    )
    cells = (cell.strip() for own in below for cell in own[1 : edges.counts[-1] + 1])
    if is_wide := bool(has_corner and below) and all(map(_may_be_count, cells)):
        evidence = (
            f"{file} has labels at its top and left, and numbers elsewhere, so it is a matrix."
        )
        context.guess("layout", Guess("matrix", evidence, "modes"))
    return is_wide


def _may_be_count(cell: str) -> bool:
    return cell in NO_VALUE or is_number(cell.replace(",", "."))


def _edges(rows: list[TextRow], file: SourceFile, context: ReadContext) -> _Edges:
    width = usual_width(rows[1:] or rows)[0]
    start = 0  # after any title or comment
    while start + 1 < len(rows) and (
        (rows[start].filled == 1 and width > 2)
        or all(row.cells[0].startswith("#") for row in rows[start : start + 2])
    ):
        start += 1
    first, *below = (row.cells for row in rows[start:])
    names = [""] * (width - len(first) == 1) + [cell.strip() for cell in first]
    has_labels = not all(_may_be_count(cells[0].strip()) for cells in below)
    has_header = context.options.header
    named, skipped = context.options.label_columns or (), context.options.skip_columns or ()
    if has_header is None:
        is_corner = not names[0] or (not has_labels and not is_number(names[0]))
        has_header = is_corner or not all(map(_may_be_count, names[1:]))
        has_header = has_header or bool(re.fullmatch(MATRIX_CORNER, names[0]))
        has_header = has_header or any(not str(spec).isdigit() for spec in (*named, *skipped))
    if has_header:
        has_labels = has_labels or bool(
            re.fullmatch(rf"|{MATRIX_CORNER}|(?i:(.*[ _.])?id)", names[0])
        )
        while len(names) > 1 and not names[-1]:  # after a delimiter at the end of each line
            names.pop()
        names[0] = names[0].lstrip("# ")
    else:
        names = [""] * width

    def place(spec: Spec) -> int:
        if (at := find_column(spec, names, file)) is None:
            raise InputError(
                f"{file} has no column {spec!r}. Its first are {', '.join(map(quoted, names[:8]))}"
                f". Correct {option('label_columns')} or {option('skip_columns')}."
            )
        return at

    gone = set(map(place, skipped))
    gone |= {len(names) - 1} if names[-1].lower() in ("taxonomy", "consensus lineage") else set()
    labels = list(map(place, named))
    if not named and 0 in gone:  # the labels may then be in the next column
        first_kept = min(set(range(len(names) + 1)) - gone)
        labels = [first_kept] * any(
            not _may_be_count("".join(own[first_kept:][:1]).strip()) for own in below
        )
    elif not named:
        labels = [0] * has_labels
    if not (counts := [at for at in range(len(names)) if at not in gone and at not in labels]):
        raise InputError(f"{file} has no column left for counts. Check {option('delimiter')}.")
    corner = "+".join(filter(None, (names[at] for at in labels))) if labels else None
    line = rows[start].next_line if has_header else rows[start].line
    columns = [names[at] for at in counts] if has_header else None
    return _Edges(line, corner, columns, len(names), labels, counts)


class _MatrixRows(NamedTuple):
    pieces: list[Piece]
    labels: list[str]
    column_sums: np.ndarray  # of the rows that are surely no totals
    suspects: dict[int, np.ndarray]  # the rows that may be totals
    is_sum: np.ndarray  # per column, whether it is the sum of the others in every row
    empty_cells: int
    log_sums: np.ndarray  # per column, of 1 + its counts
    has_fractions: np.ndarray


def read(file: SourceFile, context: ReadContext) -> ParsedTensor:
    # Every line is parsed, since the places of rows and the check for totals depend on them all.
    text, quoting, rows = sample_of(replace(file, lines=ALL_LINES), context)
    if not rows:
        raise NoEventsError(f"{file}: {NO_NONZEROS}")
    edges = _edges(rows, file, context)
    check_width(edges.width, file)
    parser = _RowParser(
        edges, quoting.delimiter, context.options.decimal, context.piece_writer(2), file.lines
    )
    blocks = list(context.map("parse-text", parser, text.blocks(edges.first_line, quoting)))
    if not (labels := [label for block in blocks for label in block.labels]):
        raise NoEventsError(f"{file}: {NO_NONZEROS}")
    starts = np.cumsum([0, *(len(block.labels) for block in blocks)]).tolist()
    kept = [np.ones(len(labels), bool), np.ones(len(blocks[0].column_sums), bool)]
    if not context.options.keep_totals:
        kept[0][_total_rows(blocks, starts, labels)] = False
        is_sum = np.logical_and.reduce([block.is_sum for block in blocks])
        kept[1] = ~(is_sum & [bool(_TOTAL.match(name)) for name in edges.columns or [""]])
        for keep, names, stored in zip(
            kept, (labels, edges.columns), context.stored_labels, strict=False
        ):
            if names is not None and stored is not None:  # a label of the store is no total
                keep[[at for at in np.flatnonzero(~keep) if names[at] in stored.tolist()]] = True
    _warn_of_odd_column(blocks, edges, kept[1], len(labels), file, context)
    sides = [None if edges.corner is None else labels, edges.columns]
    arrays = [None if own is None else np.array(own, dtype=object) for own in sides]
    pairs = [(own, keep) for own, keep in zip(arrays, kept, strict=True) if own is not None]
    if gone := [label for own, keep in pairs for label in own[~keep]]:
        evidence = f"{file}: left out the totals {', '.join(map(quoted, gone[:5]))}."
        context.guess("totals", Guess(gone[:100], evidence, "keep_totals"), "warning")
    if empty := sum(block.empty_cells for block in blocks):
        context.summary.warnings.append(f"{file}: {counted(empty, 'empty cell')} counted as 0.")
    shifted = (
        Shifted(piece, (-start, 0))
        for block, start in zip(blocks, starts, strict=False)
        for piece in block.pieces
    )
    pieces = context.renumbered(shifted, [np.where(k, k.cumsum() - 1, UNKNOWN) for k in kept])
    context.summary.rows += sum(piece.nnz for piece in pieces)
    context.summary.notes.append(f"{file} was read as a matrix, with a count in every cell.")
    names = [edges.corner if edges.corner not in (None, "", "column") else "row", "column"]
    own = [None if array is None else array[keep] for array, keep in zip(arrays, kept, strict=True)]
    parsed = ParsedTensor(pieces, [int(keep.sum()) for keep in kept], list(map(str, names)), own)
    return in_label_order(parsed, file, context)


def _warn_of_odd_column(
    blocks: list[_MatrixRows],
    edges: _Edges,
    is_kept: np.ndarray,
    rows: int,
    file: SourceFile,
    context: ReadContext,
) -> None:
    """A column that describes the rows, as the genes' lengths do, is easily taken for a sample."""
    names = [name for name, keep in zip(edges.columns or (), is_kept, strict=False) if keep]
    if len(names) < 3 or context.stored_labels:
        return
    levels = np.expm1(sum(block.log_sums for block in blocks) / rows)[is_kept]
    has_fractions = np.logical_or.reduce([block.has_fractions for block in blocks])[is_kept]
    is_odd = np.array([bool(_ANNOTATION.fullmatch(name)) for name in names])
    is_odd &= not is_odd.all()
    for at in (0, -1):  # where such columns are put
        is_odd[at] |= rows > 2 and levels[at] > _MANY_TIMES * np.delete(levels, at).max()
        is_odd[at] |= rows > 9 and has_fractions[at] and has_fractions.sum() == 1
    if is_odd.any():
        context.summary.warnings.append(
            f"{file}: the column {quoted(names[is_odd.argmax()])} does not look like the other "
            f"columns, but was counted. If it describes the rows, name it in "
            f"{option('skip_columns')}."
        )


def _total_rows(blocks: list[_MatrixRows], starts: list[int], labels: list[str]) -> list[int]:
    suspects = {
        start + row: counts
        for block, start in zip(blocks, starts, strict=False)
        for row, counts in block.suspects.items()
    }
    summaries = [row for row in suspects if _NOT_A_GENE.fullmatch(labels[row])]
    sums = sum([*(block.column_sums for block in blocks), *suspects.values()])
    return [
        row
        for row, counts in suspects.items()
        if row in summaries or (len(labels) > 2 and np.allclose(2 * counts, sums, 1e-9, 0))
    ]


@dataclass(frozen=True)
class _RowParser:
    edges: _Edges
    delimiter: str
    decimal: str | None
    piece_writer: PieceWriter
    wanted: range  # of lines

    def __call__(self, block: TextBlock) -> _MatrixRows:
        edges, width = self.edges, len(self.edges.counts)
        found = rows_in(block.read(), block.first_line, self.delimiter)
        rows = [r for r in found if len(r.cells) == edges.width or not r.cells[0].startswith("#")]
        for row in rows:
            if len(row.cells) < edges.width or not is_blank(row.cells[edges.width :]):
                problem = f"{counted(len(row.cells), 'cell')} where the matrix has {edges.width}."
                raise line_error(block.file, row.line, f"{problem} Correct or remove the line.")
        cells = pa.array(
            list(chain.from_iterable(map(row.cells.__getitem__, edges.counts) for row in rows)),
            "string",
        )
        coded = pc.utf8_trim_whitespace(cells).dictionary_encode()
        values, is_valid, is_empty = self._counts(coded.dictionary)
        codes = coded.indices.to_numpy()
        if not is_valid[codes].all():
            at = int(is_valid[codes].argmin())
            raise line_error(
                block.file,
                rows[at // width].line,
                f"{quoted(cells[at].as_py())} is not a count, or its decimal mark needs "
                f"{option('decimal')}. {COUNT_RULE} Name a column that holds no counts in "
                f"{option('label_columns')} or {option('skip_columns')}.",
            )
        matrix = values[codes].reshape(-1, width)
        parts = [[row.cells[at].strip() for row in rows] for at in edges.labels or [0]]
        labels = joined_labels(parts).tolist()
        is_suspect = np.array(
            [bool(_TOTAL.match(n) or _NOT_A_GENE.fullmatch(n)) for n in labels], bool
        )
        is_wanted = np.array([row.next_line - 1 in self.wanted for row in rows], bool)
        is_kept = (matrix > 0) & is_wanted[:, np.newaxis]
        return _MatrixRows(
            self.piece_writer.put(Nonzeros(np.array(is_kept.nonzero()), matrix[is_kept])),
            labels,
            matrix[~is_suspect].sum(axis=0),
            {int(row): matrix[row].copy() for row in np.flatnonzero(is_suspect)},
            np.isclose(2 * matrix, matrix.sum(axis=1, keepdims=True), 1e-9, 0).all(axis=0)
            & (width > 2),
            int(is_empty[codes].sum()),
            np.log1p(values)[codes].reshape(-1, width).sum(axis=0),
            (values % 1 > 0)[codes].reshape(-1, width).any(axis=0),
        )

    def _counts(self, texts: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each text's value, whether it can be read, and whether it is empty."""
        found = read_counts(texts, self.decimal) or {}
        point, comma = (found[self.decimal or mark] for mark in MARKS)
        is_empty = as_numpy(pc.is_in(texts, pa.array(NO_VALUE)), False)
        has_comma = as_numpy(pc.match_substring(texts, ","), False) & (self.delimiter != ",")
        is_unclear = point.is_valid & comma.is_valid & (point.values != comma.values)
        is_unclear &= has_comma | (self.delimiter == ";")
        is_valid = (point.is_valid | comma.is_valid) & ~is_unclear
        return np.where(point.is_valid, point.values, comma.values), is_valid | is_empty, is_empty
