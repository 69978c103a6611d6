"""Whether a file of bare numbers can be trusted to hold coordinates and counts.

A dense matrix, a list of timed edges and a matrix that has lost its banner all parse as such.
"""

from collections.abc import Sequence

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.number_lines import HeaderLines, is_number
from dask_cpapr.io.options import option

SAMPLE_LINES = 200
# The years 1989 to 2039 in Unix time, in each unit, and 1900 to 2100 as yyyymmdd.
_TIMES = [(6e8 * unit, 2.2e9 * unit) for unit in (1, 1e3, 1e6, 1e9)]
_DAYS, _YEARS = (19_000_101, 21_001_231), (1900, 2100)
_IF_COORDINATES = f"If each line holds indices and a count, give {option('layout')} as coordinates."


def check_coordinates(header: HeaderLines) -> str | None:
    """Refuse a file whose first lines look like something else, or give a warning."""
    width = len(header.cells())
    lines = (header.cells(skip) for skip in range(SAMPLE_LINES))
    rows = [cells for cells in lines if len(cells) == width and all(map(is_number, cells))]
    table = np.array(rows, float).reshape(-1, width)
    if len(table) < 2 or not np.isfinite(table).all():
        return None
    for at, column in enumerate(table.T):
        if _are_times(column, is_count=at == width - 1):
            # Years seldom lie in the future, and a list of events seldom has each cell once.
            if at == width - 1 and 2040 < column.max() <= _YEARS[1] and _lists_cells(table):
                return f"{header.file}: column {width} looks like years, but was read as counts."
            raise InputError(
                f"{header.file}: column {at + 1} looks like times, such as {rows[0][at]}, not like "
                f"{'counts' if at == width - 1 else 'indices'}. To bin them, name the columns with "
                f"{option('modes')}: -m 1 -m 2 -m {at + 1}:day. {_IF_COORDINATES}"
            )
    if _is_dense(table):
        raise InputError(
            f"{header.file} could be a dense matrix with {width} columns, or coordinates. If each "
            f"number is a count, give {option('layout')} as matrix. {_IF_COORDINATES}"
        )
    return None


def could_be_misread(table: np.ndarray, shape: Sequence[int]) -> bool:
    """Whether a tensor's first lines would meet a check."""
    has_times = any(_are_times(own, is_count=at == len(shape)) for at, own in enumerate(table.T))
    return has_times or _is_dense(table)


def _lists_cells(table: np.ndarray) -> bool:
    cells = [tuple(row) for row in table[:, :-1].tolist()]
    return cells == sorted(set(cells))


def _are_times(column: np.ndarray, *, is_count: bool) -> bool:
    def within(low: float, high: float) -> bool:
        return bool(low <= column.min() and column.max() <= high)

    if any(within(*span) for span in _TIMES):
        return True
    month, day = column // 100 % 100, column % 100
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return is_count and (
        (within(*_DAYS) and is_date.all()) or (within(*_YEARS) and len(column) > 2)
    )


def _is_dense(table: np.ndarray) -> bool:
    indices, counts = table[:, :-1], table[:, -1]
    # A list of nonzeros rarely has counts of 0, but a dense matrix has zeros in every column.
    if (indices == 0).any() and (counts == 0).mean() >= 0.05:
        return True
    # Without zeros: no column starts at 1, and the last one is like the others.
    typical = np.median(indices, axis=0)
    is_alike = typical.min() / 2 <= np.median(counts) <= 2 * typical.max()
    is_sorted = any((np.diff(column) >= 0).all() for column in indices.T)
    return bool(len(table) >= 10 and table.min() > 2 and is_alike and not is_sorted)


def check_first_line(
    file: object, first: Sequence[float], entries: int, highest: Sequence[int]
) -> None:
    """Refuse a matrix whose first line gives its rows, its columns and the number of the others."""
    if list(first) == [*highest, entries - 1]:
        raise InputError(
            f"{file}: the first line may give the size of a Matrix Market file, or be a nonzero. "
            "If it is the size, put this line above it: %%MatrixMarket matrix coordinate real "
            f"general. {_IF_COORDINATES}"
        )
