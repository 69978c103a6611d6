"""Cutting one mode's sorted nonzeros into partitions and blocks, and loading those."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dask_cpapr.kernels.layout import Block, kernel_count_type, kernel_index_type
from dask_cpapr.runtime.executor import read_ahead
from dask_cpapr.store.copies import SortedCopy, Span

# A kernel spends about as long on starting a row as on this many nonzeros.
_ROW_COST = 4


@dataclass(frozen=True)
class Partition:
    """The nonzeros that one thread takes at a time. They lie in `rows` of their mode."""

    first: int  # the place of the first of those rows in its group
    rows: np.ndarray
    spans: list[list[Span]]  # for each block; their rows are places in `rows`
    kept: tuple[Block, ...] = ()  # the first blocks, once a worker has read them
    #: Given `rows` and the blocks, gives them with other counts.
    convert: Callable[[np.ndarray, Iterator[Block]], Iterator[Block]] | None = None

    @property
    def cost(self) -> int:
        return sum(span.nnz for block in self.spans for span in block) + _ROW_COST * len(self.rows)

    def keeping(self, blocks: int) -> "Partition":
        """This partition with its first `blocks` in memory, and no others."""
        more = map(read_block, self.spans[len(self.kept) : blocks])
        return replace(self, kept=(*self.kept[:blocks], *more))

    def in_memory(self) -> "Partition":
        """This partition with all its blocks read and converted."""
        return replace(self, kept=tuple(self), convert=None)

    def __iter__(self) -> Iterator[Block]:
        return self._stored() if self.convert is None else self.convert(self.rows, self._stored())

    def _stored(self) -> Iterator[Block]:
        yield from self.kept
        if streamed := self.spans[len(self.kept) :]:
            yield from read_ahead(map(read_block, streamed))


def as_index(rows: np.ndarray) -> np.ndarray | slice:
    """Ascending `rows` as a slice if they have no gaps, which NumPy serves without a copy."""
    first, last = int(rows[0]), int(rows[-1])
    return slice(first, last + 1) if last - first + 1 == len(rows) else rows


def empty_rows(size: int, *groups: np.ndarray | None) -> np.ndarray:
    """The rows of a mode that are in none of its `groups`, and so have no nonzeros."""
    is_empty = np.ones(size, bool)
    for rows in groups:
        if rows is not None:
            is_empty[rows] = False
    return np.flatnonzero(is_empty)


class RowGroup:
    """The rows of one mode that are each solved whole by one thread, or those that are split."""

    def __init__(self, copy: SortedCopy, members: np.ndarray, *, is_split: bool) -> None:
        self._copy = copy
        self._is_split = is_split
        self._members = members
        self.rows = copy.index.rows[members]
        self.nnz = int(copy.index.nnz[members].sum())

    def partitions(self, count: int, block_size: int) -> list[Partition]:
        """At most `count` partitions of equal work, in blocks of about `block_size` nonzeros."""
        sources = self._copy.offsets[:-1][self._members]
        offsets = np.concatenate([[0], np.cumsum(self._copy.index.nnz[self._members])])
        costs = offsets + _ROW_COST * np.arange(len(offsets))
        # Where the group's nonzeros jump over rows that are not its own.
        jumps = offsets[1:-1][np.diff(sources) != np.diff(offsets[:-1])]

        def cuts(ideal: np.ndarray) -> list[int]:
            places = np.rint(ideal).astype(np.int64)
            if not self._is_split:
                places = offsets[offsets.searchsorted(places)]
            return sorted(set(places.tolist()))

        def entry(position: int) -> int:
            return int(offsets.searchsorted(position, "right")) - 1

        def span(start: int, stop: int, first: int) -> Span:
            source = int(sources[entry(start)] + start - offsets[entry(start)])
            found = self._copy.span(source, source + stop - start)
            places = np.arange(len(found.rows), dtype=np.uint32) + (entry(start) - first)
            return replace(found, rows=places)

        def block(start: int, stop: int, first: int) -> list[Span]:
            inside = jumps[jumps.searchsorted(start, "right") : jumps.searchsorted(stop)]
            return [span(*ends, first) for ends in pairwise([start, *inside.tolist(), stop])]

        partitions = []
        shares = np.interp(np.linspace(0, costs[-1], count + 1), costs, offsets)
        for start, stop in pairwise(cuts(shares)):
            edges = cuts(np.linspace(start, stop, -(-(stop - start) // block_size) + 1))
            blocks = [block(*ends, entry(start)) for ends in pairwise(edges)]
            rows = self.rows[entry(start) : entry(stop - 1) + 1]
            partitions.append(Partition(entry(start), rows, blocks))
        return partitions


def row_groups(copy: SortedCopy, longest_whole: int) -> dict[str, RowGroup]:
    """The "whole" rows, and the "split" ones with more nonzeros; a group is never empty."""
    is_split = copy.index.nnz > longest_whole
    groups = {
        "whole": RowGroup(copy, ~is_split, is_split=False),
        "split": RowGroup(copy, is_split, is_split=True),
    }
    return {name: group for name, group in groups.items() if group.nnz}


def read_block(spans: Sequence[Span]) -> Block:
    others, counts = zip(*(span.read_compressed() for span in spans), strict=True)
    ends = np.cumsum([0, *(span.nnz for span in spans)], dtype=np.uint32)
    starts = [span.starts[:-1] + start for span, start in zip(spans, ends, strict=False)]
    return Block(
        _joined(others, kernel_index_type(others[0].dtype)),
        _joined(counts, kernel_count_type(counts[0].dtype)),
        np.concatenate([span.rows for span in spans]),
        np.concatenate([*starts, ends[-1:]]),
    )


def _joined(parts: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
    if len(parts) == 1:
        return np.ascontiguousarray(parts[0], dtype)
    return np.concatenate(parts, dtype=dtype, casting="unsafe")
