"""Finding a table's header, and where its rows begin, in the first rows of a file."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dask_cpapr.errors import InputError
from dask_cpapr.readers.job import Job
from dask_cpapr.readers.options import Options
from dask_cpapr.readers.tables.columns import Selection, given_specs, is_among, position_in, select
from dask_cpapr.readers.text import quoted

SAMPLE_ROWS = 200
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[-+\d.,:/' TZeE]*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    next_line: int

    @property
    def filled(self) -> int:
        return sum(1 for cell in self.cells if cell.strip())


class Heading(NamedTuple):
    selection: Selection
    first_line: int  # of the data
    header: tuple[str, ...] | None


def named_row(rows: Sequence[Row], options: Options) -> int | None:
    """The first row that holds all the names that the user gave."""
    names = [spec for spec in given_specs(options) if not position_in(spec)]
    if not names or options.header is False:
        return None
    is_header = (all(is_among(name, _names(row)) for name in names) for row in rows)
    return next((at for at, found in enumerate(is_header) if found), None)


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """The most common number of cells above 1, and how many rows have it."""
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(widths.items(), key=lambda item: item[::-1], default=(1, 0))


def find_heading(rows: Sequence[Row], source: object, job: Job, unit: str = "line") -> Heading:
    """`rows` are the first of the file, without the blank ones."""
    if not rows:
        raise InputError(f"{source} is empty, so the tensor has no nonzeros.")
    options = job.options
    start = named_row(rows, options)
    has_header = options.header
    if start is not None:
        has_header = True
    else:
        start = _below_title(rows, options)
        specs = given_specs(options)
        if has_header is None and specs and all(map(position_in, specs)):
            has_header = _guess_header(rows[start:], f"{source}, {unit}", job)
        elif has_header is None:
            has_header = _evident_header(rows[start:]) is not False
    row = rows[start]
    width = len(row.cells) if has_header else max(len(row.cells), usual_width(rows)[0])
    names = _names(row) if has_header else [""] * width
    selection = select(names, options, source, has_names=bool(has_header))
    if start:
        title = quoted(next(cell for cell in rows[0].cells if cell.strip()))
        job.account.notes.append(f"{source}: skipped what is above {unit} {row.line}: {title}.")
    if has_header:
        return Heading(selection, row.next_line, tuple(cell.strip() for cell in row.cells))
    return Heading(selection, row.line, None)


def _names(row: Row) -> list[str]:
    """A header may be a comment, as numpy.savetxt writes it."""
    first, *rest = row.cells
    return [first.removeprefix("# "), *rest]


def _below_title(rows: Sequence[Row], options: Options) -> int:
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


def _evident_header(rows: Sequence[Row]) -> bool | None:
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


def _guess_header(rows: Sequence[Row], place: str, job: Job) -> bool:
    evident = _evident_header(rows)
    if evident is not None:
        return evident
    # No cell of the first row recurs. Where labels mostly do, that marks it as a header.
    columns = zip(*(row.cells for row in rows[1:]), strict=False)
    is_header = any(len(set(column)) <= len(column) / 2 for column in columns)
    verdict, remedy = (
        ("a header", "False (--no-header)") if is_header else ("data", "True (--header)")
    )
    job.account.warnings.append(
        f"{place} {rows[0].line}: {quoted(', '.join(rows[0].cells))} may be a header or data, and "
        f"was taken as {verdict}. If that is wrong, give header={remedy}."
    )
    return is_header


def is_blank(cells: Sequence[str | None]) -> bool:
    return not any(cell and not cell.isspace() for cell in cells)
