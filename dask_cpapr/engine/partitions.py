"""Cutting one mode's sorted nonzeros into partitions, and partitions into blocks."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dask_cpapr.store.copies import SortedCopy, Span

# Visiting a row costs a kernel about as much as this many nonzeros do.
_ROW_COST = 4


@dataclass(frozen=True)
class Partition:
    """The nonzeros of one task, which lie in the rows `first` to `stop` of its group."""

    first: int
    stop: int
    blocks: list[list[Span]]  # their rows count from `first`


class RowGroup:
    """Rows of one mode that take part in the same rounds, and how those rounds number them."""

    def __init__(
        self, copy: SortedCopy, size: int, members: np.ndarray | slice, *, whole_rows: bool
    ) -> None:
        self._copy = copy
        self._whole_rows = whole_rows
        self._members = members
        self.rows = copy.index.rows[members]
        self.nnz = int(copy.index.nnz[members].sum())
        # Where most rows belong, they keep their own numbers and B is sent without a copy.
        self.is_packed = not isinstance(members, slice) and not whole_rows
        self.is_packed |= 2 * len(self.rows) < size

    def take(self, matrix: np.ndarray) -> np.ndarray:
        """A matrix with a row per index of the mode, in the group's numbering."""
        return matrix.take(self.rows, axis=0) if self.is_packed else matrix

    def put(self, first: int, values: np.ndarray, matrix: np.ndarray) -> None:
        """The reverse of `take`, for the rows from `first` on."""
        where = slice(first, first + len(values))
        matrix[self.rows[where] if self.is_packed else where] = values

    def partitions(self, count: int, block_size: int) -> list[Partition]:
        """At most `count` partitions of equal work, in blocks of about `block_size` nonzeros."""
        index = self._copy.index
        sources = self._copy.offsets[:-1][self._members]
        offsets = np.concatenate([[0], np.cumsum(index.nnz[self._members])])
        costs = offsets + _ROW_COST * np.arange(len(offsets))
        # Where the group's nonzeros jump over rows that are not its own.
        jumps = offsets[1:-1][np.diff(sources) != np.diff(offsets[:-1])]

        def cuts(ideal: np.ndarray) -> list[int]:
            places = np.rint(ideal).astype(np.int64)
            if self._whole_rows:
                places = offsets[offsets.searchsorted(places)]
            return list(np.unique(places).tolist())

        def entry(position: int) -> int:
            return int(offsets.searchsorted(position, "right")) - 1

        def number(position: int) -> int:
            return entry(position) if self.is_packed else int(self.rows[entry(position)])

        def span(start: int, stop: int, first: int) -> Span:
            source = int(sources[entry(start)] + start - offsets[entry(start)])
            found = self._copy.span(source, source + stop - start)
            rows = number(start) + np.arange(len(found.rows)) if self.is_packed else found.rows
            return replace(found, rows=(rows.astype(np.int64) - first).astype(np.uint32))

        def block(start: int, stop: int, first: int) -> list[Span]:
            inside = jumps[jumps.searchsorted(start, "right") : jumps.searchsorted(stop)]
            return [span(*ends, first) for ends in pairwise([start, *inside.tolist(), stop])]

        partitions = []
        shares = np.interp(np.linspace(0, costs[-1], count + 1), costs, offsets)
        for start, stop in pairwise(cuts(shares)):
            edges = cuts(np.linspace(start, stop, -(-(stop - start) // block_size) + 1))
            blocks = [block(*ends, number(start)) for ends in pairwise(edges)]
            partitions.append(Partition(number(start), number(stop - 1) + 1, blocks))
        return partitions


def row_groups(copy: SortedCopy, size: int, heavy_row: int | None) -> dict[str, RowGroup]:
    """One group of "all" rows; or, for row methods, the "light" ones and then the "heavy"."""
    if heavy_row is None:
        return {"all": RowGroup(copy, size, slice(None), whole_rows=False)}
    is_heavy = copy.index.nnz > heavy_row
    groups = {
        "light": RowGroup(copy, size, ~is_heavy, whole_rows=True),
        "heavy": RowGroup(copy, size, is_heavy, whole_rows=False),
    }
    return {name: group for name, group in groups.items() if group.nnz}
