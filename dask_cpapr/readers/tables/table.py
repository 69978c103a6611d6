"""What the reader of a table format hands on."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dask_cpapr.readers.tables.columns import Selection


class Cells(NamedTuple):
    """Some rows of the wanted columns, which are keyed by their position."""

    columns: dict[int, pa.Array | pa.ChunkedArray]
    place: str  # such as "events.csv, line"
    numbers: np.ndarray  # the line or row number of each row
    warnings: tuple[str, ...] = ()
    repeated_headers: int = 0


#: Reads some of a table's rows in a task.
Part = Callable[[], Iterator[Cells]]


@dataclass(frozen=True)
class Table:
    name: str
    selection: Selection
    parts: Iterable[Part] = ()
    delayed_parts: tuple[Any, ...] = ()  # Dask's delayed objects, each of which gives a Part
    is_typed_in: bool = False  # by hand, perhaps: blanks round a cell mean nothing
    delimiter: str | None = None


@dataclass(frozen=True)
class Ready:
    """A part that the driver has read."""

    cells: Cells

    def __call__(self) -> Iterator[Cells]:
        yield self.cells


def text_cells(rows: list[list[str | None]], wanted: list[int]) -> dict[int, pa.Array]:
    """Columns from rows that hold the wanted cells only."""
    columns = list(zip(*rows, strict=True)) or [()] * len(wanted)
    return {at: pa.array(cells, pa.string()) for at, cells in zip(wanted, columns, strict=True)}
