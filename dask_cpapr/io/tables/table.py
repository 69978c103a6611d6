"""What the reader of a table format hands on, and how it finds the table's header."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError, NoEventsError
from dask_cpapr.io.context import Guess, ReadContext
from dask_cpapr.io.options import ReadOptions
from dask_cpapr.io.tables.columns import Selection, given_specs, is_among, position_in, select
from dask_cpapr.io.tables.non_events import is_rule
from dask_cpapr.io.tables.notations import Cell, is_text
from dask_cpapr.io.text import quoted

if TYPE_CHECKING:
    import pandas as pd

SAMPLE_ROWS = 200
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/' TZeE]*")


class Cells(NamedTuple):
    """Some rows of the wanted columns, which are keyed by their position."""

    columns: dict[int, pa.Array | pa.ChunkedArray]
    place: str  # such as "events.csv, line"
    numbers: np.ndarray  # the line or row number of each row
    warnings: tuple[str, ...] = ()
    repeated_headers: int = 0
    unmatched: int = 0  # lines that a pattern does not match
    first_unmatched: tuple[Cell, ...] = ()


#: Reads some of a table's rows in a task.
Part = Callable[[], Iterator[Cells]]


@dataclass(frozen=True)
class Table:
    name: str
    selection: Selection
    parts: Iterable[Part] = ()
    delayed_parts: tuple[Any, ...] = ()  # Dask's delayed objects, each of which gives a Part
    is_typed_in: bool = False  # by hand, perhaps: spaces around a cell mean nothing
    delimiter: str | None = None
    doubtful_row: tuple[str, ...] = ()  # the first, if it was taken as data but may be a header
    has_types: bool = False  # whether the file gives each column one type


@dataclass(frozen=True)
class LoadedPart:
    """A part that the driver has read."""

    cells: Cells

    def __call__(self) -> Iterator[Cells]:
        yield self.cells


def as_frame(table: Table) -> "pd.DataFrame":
    """The wanted columns of a small table."""
    import pandas as pd

    def series(column: pa.Array) -> "pd.Series":
        column = (
            column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
        )
        if is_text(column):
            column = pc.utf8_trim_whitespace(column) if table.is_typed_in else column
            column = pc.if_else(pc.equal(column, ""), None, column)
        return column.to_pandas()

    selection = table.selection
    blocks = (cells.columns for part in table.parts for cells in part())
    frames = [pd.DataFrame({at: series(own[at]) for at in selection.wanted}) for own in blocks]
    frame = pd.concat(frames or [pd.DataFrame(columns=selection.wanted)], ignore_index=True)
    names = ["" if at in selection.nameless else selection.names[at] for at in selection.wanted]
    return frame.set_axis(names, axis=1)


def text_cells(rows: list[list[str | None]], wanted: list[int]) -> dict[int, pa.Array]:
    """Columns from rows that hold the wanted cells only."""
    columns = list(zip(*rows, strict=True)) or [()] * len(wanted)
    return {at: pa.array(cells, pa.string()) for at, cells in zip(wanted, columns, strict=True)}


class TextRow(NamedTuple):
    line: int
    cells: list[str]
    next_line: int
    starts_with_quote: bool = False

    @property
    def filled(self) -> int:
        return sum(1 for cell in self.cells if cell.strip())


class TableHeader(NamedTuple):
    selection: Selection
    first_line: int  # of the data
    header: tuple[str, ...] | None
    rule: tuple[str, ...] | None = None  # under the header
    doubtful_row: tuple[str, ...] = ()

    def is_repeated(self, cells: Sequence[str], place: str) -> bool:
        """Whether `cells` are the header or its rule again, as where files were joined."""
        if self.header is None or len(cells) < len(self.header):
            return False
        bare = tuple(cell.strip() for cell in cells[: len(self.header)])
        if bare[0] in self.header and bare != self.header and sorted(bare) == sorted(self.header):
            raise InputError(
                f"{place} repeats the header with the columns in another order. Give the joined "
                "files as separate sources."
            )
        return bare in (self.header, self.rule)


def named_row(rows: Sequence[TextRow], options: ReadOptions) -> int | None:
    """The first row that holds all the names that the user gave."""
    names = [spec for spec in given_specs(options) if not position_in(spec)]
    if not names or options.header is False:
        return None
    is_header = (all(is_among(name, _names(row)) for name in names) for row in rows)
    return next((at for at, found in enumerate(is_header) if found), None)


def usual_width(rows: Sequence[TextRow]) -> tuple[int, int]:
    """The most common number of cells above 1, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(widths.items(), key=lambda item: item[::-1], default=(1, 0))


def find_header(
    rows: Sequence[TextRow],
    source: object,
    context: ReadContext,
    unit: str = "line",
    delimiter: str | None = None,
) -> TableHeader:
    """`rows` are the first of the file, without the blank ones."""
    if not rows:
        raise NoEventsError(f"{source} is empty, so the tensor has no nonzeros.")
    options = context.options
    start = named_row(rows, options)
    has_header = options.header
    if start is not None:
        has_header = True
    else:
        start = _below_title(rows, options)
        specs = given_specs(options)
        if has_header is None and (
            _rule_below(rows, start) or has_row_names(rows[start:], delimiter)
        ):
            has_header = True
        elif has_header is None and specs and all(map(position_in, specs)):
            has_header = _guess_header(rows[start:], f"{source}, {unit}", context)
        elif has_header is None:
            has_header = _evident_header(rows[start:]) is not False
    row = rows[start]
    width = len(row.cells) if has_header else max(len(row.cells), usual_width(rows)[0])
    names = _names(row) if has_header else [""] * width
    if has_header and has_row_names(rows[start:], delimiter):
        names, row = ["", *names], row._replace(cells=["", *row.cells])
        context.summary.notes.append(
            f"{source}: the first column has no name, so it names the rows."
        )
    selection = select(names, options, source, has_names=bool(has_header))
    if start:
        title = quoted(next(cell for cell in rows[0].cells if cell.strip()))
        context.summary.notes.append(f"{source}: skipped what is above {unit} {row.line}: {title}.")
    if not has_header:
        is_doubtful = options.header is None and _evident_header(rows[start:]) is None
        return TableHeader(selection, row.line, None, None, tuple(row.cells) * is_doubtful)
    rule = _rule_below(rows, start)
    header, dashes = (tuple(cell.strip() for cell in own.cells) for own in (row, rule or row))
    return TableHeader(selection, (rule or row).next_line, header, dashes if rule else None)


def _rule_below(rows: Sequence[TextRow], header: int) -> TextRow | None:
    return next((row for row in rows[header + 1 : header + 2] if is_rule(row.cells)), None)


def has_row_names(rows: Sequence[TextRow], delimiter: str | None) -> bool:
    """Whether the header lacks a name for a first column that names the rows, as R writes it."""
    header, *below = rows
    if delimiter is None or {len(row.cells) for row in below} != {len(header.cells) + 1}:
        return False
    names = [row.cells[0] for row in below]
    if len(set(names)) < len(names) or all(is_blank(row.cells[-1:]) for row in below):
        return False
    # Otherwise a label with a blank or a comma in it could be the cause.
    is_numbered = all(name.isascii() and name.isdigit() for name in names)
    is_named = all(row.starts_with_quote for row in rows) or delimiter == "\t"
    return (is_numbered or is_named) and not any(map(_NUMBER_OR_DATE.fullmatch, header.cells[:1]))


def _names(row: TextRow) -> list[str]:
    """A header may be a comment, as numpy.savetxt writes it."""
    first, *rest = row.cells
    return [first.removeprefix("# "), *rest]


def _below_title(rows: Sequence[TextRow], options: ReadOptions) -> int:
    width, _ = usual_width(rows)
    start = 0
    for at, row in enumerate(rows[:-1] if width > 1 else ()):
        is_narrow = len(row.cells) != width and (row.filled == 1 or row.cells[0].startswith("#"))
        if is_narrow:
            start = at + 1
        elif row.filled > 1:
            # A title padded with delimiters is a row with empty cells, unless a header follows.
            is_header = options.header or _evident_header(rows[at:])
            return at if is_header and options.header is not False else start
    return start


def _evident_header(rows: Sequence[TextRow]) -> bool | None:
    first, verdict = rows[0], None
    for at, cell in enumerate(cell.strip() for cell in first.cells):
        below = [row.cells[at].strip() for row in rows[1:] if at < len(row.cells)]
        below = [value for value in below if value]
        if not cell or cell == "NA":
            continue
        if _NUMBER_OR_DATE.fullmatch(cell) or cell in below:
            verdict = False
        elif below and all(map(_NUMBER_OR_DATE.fullmatch, below)):
            return True
    return verdict


def _guess_header(rows: Sequence[TextRow], place: str, context: ReadContext) -> bool:
    """The guess is the header's names, or False. A later file's header must have those names."""
    names, earlier = [cell.strip() for cell in rows[0].cells], context.guessed("header")
    is_header, is_doubtful = _evident_header(rows), False
    if earlier and sorted(names) == sorted(earlier):
        is_header = True
    elif is_header is None and earlier is not None:
        is_header, is_doubtful = False, bool(earlier)
    elif is_doubtful := is_header is None:
        # No cell of the first row recurs. Where labels mostly do, that marks it as a header.
        columns = zip(*(row.cells for row in rows[1:]), strict=False)
        is_header = any(len(set(column)) <= len(column) / 2 for column in columns)
    doubt = "may be a header or data, and " * is_doubtful
    verdict = "a header (--no-header makes it data)" if is_header else "data"
    evidence = f"{place} {rows[0].line}: {quoted(', '.join(names))} {doubt}was taken as {verdict}."
    guess = Guess(names if is_header else False, evidence, "header")
    context.guess("header", guess, "warning" if is_doubtful else None)
    return bool(is_header)


def is_blank(cells: Sequence[str | None]) -> bool:
    return not any(cell and not cell.isspace() for cell in cells)
