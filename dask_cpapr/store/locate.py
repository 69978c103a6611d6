"""Finding where sorted new nonzeros belong in a stored copy."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dask_cpapr.store.copies import SortedCopy, Span
from dask_cpapr.store.location import Location
from dask_cpapr.store.renumbering import RowMaps, mapped
from dask_cpapr.store.scratch import InMemory, SortPiece, spill
from dask_cpapr.store.sort import Key, Merged
from dask_cpapr.utils import nonzeros
from dask_cpapr.utils.nonzeros import Nonzeros, RowIndex

_SPANS = 4


class Stretch(NamedTuple):
    """Consecutive new nonzeros, and the old ones in the same range of rows."""

    number: int
    new: SortPiece
    spans: list[Span]
    stop: int  # where the last span ends in the old copy


class Located(NamedTuple):
    """New nonzeros with their places, which do not count the insertions of earlier stretches."""

    #: Its `coords` are the place, 1 for an insertion or 0 for an old cell, and the other indices.
    #: In an old cell, the count is the sum of the old and the new.
    kept: SortPiece
    first: int
    last: int
    rows: RowIndex  # what each row gains
    makes_whole: bool  # whether a fraction became a whole count
    fingerprint: int  # in mode 0, what they add to the store's


def stretches(
    old: SortedCopy, old_rows: np.ndarray, new: Sequence[Merged], size: int
) -> Iterator[Stretch]:
    """`new` in stretches that meet a few spans of `size` old nonzeros each, or one longer row.

    `old_rows` are the rows of the old copy's index, in the new numbering.
    """
    cut_rows = old_rows[
        old.offsets.searchsorted(np.arange(0, old.offsets[-1], _SPANS * size), "right") - 1
    ]
    number = 0
    for piece, index, _ in new:
        starts = np.concatenate([[0], index.nnz.cumsum()])
        cuts = np.unique([0, *index.rows.searchsorted(cut_rows), len(index.rows)]).tolist()
        for low, high in pairwise(cuts):
            start = int(old.offsets[old_rows.searchsorted(index.rows[low])])
            stop = int(old.offsets[old_rows.searchsorted(index.rows[high - 1], "right")])
            # At multiples of the size, so that no chunk is decoded for two spans.
            edges = sorted({start, *range(-(-start // size) * size, stop, size), stop})
            spans = [old.span(*ends) for ends in pairwise(edges)]
            yield Stretch(number, piece.between(int(starts[low]), int(starts[high])), spans, stop)
            number += 1


@dataclass(frozen=True)
class Locator:
    mode: int
    maps: RowMaps  # of the old rows. They keep their order.
    folder: Location | None  # None keeps the result in memory

    def __call__(self, stretch: Stretch) -> Located:
        batch, maps = stretch.new.read(), self.maps.read()
        by = nonzeros.key_order(self.mode, len(maps))
        keys, maps = batch.coords[by], [maps[mode] for mode in by]
        before, old_counts = np.full(batch.nnz, stretch.stop), np.zeros(batch.nnz)

        def key_at(position: int) -> Key:
            return tuple(keys[:, position].tolist())

        def last_key(span: Span, others: np.ndarray | None = None) -> Key:
            end = span.start + span.nnz
            others = span.source.read(end - 1, end)[0] if others is None else others
            return tuple(map(int, map(mapped, maps, [span.rows[-1], *others[-1]])))

        # Within a long row, earlier stretches have dealt with the first spans.
        spans, done = stretch.spans, 0
        in_first_row = sum(mapped(maps[0], span.rows[-1]) == keys[0, 0] for span in spans)
        for span in spans[bisect_left(spans, key_at(0), 0, in_first_row, key=last_key) :]:
            others, counts = span.read_compressed()
            stop = bisect_right(range(batch.nnz), last_key(span, others), done, key=key_at)
            places, is_old = _search(keys[:, done:stop], span, others, maps)
            before[done:stop], old_counts[done:stop] = span.start + places, counts[places] * is_old
            if (done := stop) == batch.nnz:
                break

        is_inserted = old_counts == 0
        places = before + is_inserted.cumsum() - is_inserted
        sums = nonzeros.narrow_counts(old_counts + batch.counts)
        found = Nonzeros(np.vstack([places, is_inserted, keys[1:]], dtype=np.int64), sums)
        name = f"located-{self.mode}-{stretch.number}"
        index = nonzeros.row_index(batch, self.mode)
        insertions = np.add.reduceat(is_inserted, index.nnz.cumsum() - index.nnz, dtype=np.int64)
        change = 0
        if self.mode == 0:
            replaced = Nonzeros(keys, old_counts).take(np.flatnonzero(~is_inserted))
            change = nonzeros.fingerprint(Nonzeros(keys, sums)) - nonzeros.fingerprint(replaced)
        return Located(
            InMemory(found) if self.folder is None else spill(self.folder / name, found),
            int(places[0]),
            int(places[-1]),
            index._replace(nnz=insertions),
            bool((old_counts % 1 > 0)[sums % 1 == 0].any()),
            change,
        )


def _search(
    keys: np.ndarray, span: Span, others: np.ndarray, maps: Sequence[np.ndarray | None]
) -> tuple[np.ndarray, np.ndarray]:
    """For keys up to the span's last, how many of its nonzeros come first, and if one is equal."""
    rows, starts = mapped(maps[0], span.rows), span.starts.astype(np.int64)
    low, ends = starts[rows.searchsorted(keys[0])], starts[rows.searchsorted(keys[0], "right")]

    def compare(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether the nonzero at each place is less than its key, and whether it is equal."""
        is_less, is_equal = np.zeros(len(places), bool), places < ends
        found = others.take(places, axis=0, mode="clip")
        for rows, indices, wanted in zip(maps[1:], found.T, keys[1:], strict=True):
            indices = mapped(rows, indices)
            is_less |= is_equal & (indices < wanted)
            is_equal &= indices == wanted
        return is_less, is_equal

    # A binary search within each key's row, for all keys at once.
    for power in reversed(range(int((ends - low).max(initial=0)).bit_length())):
        low += compare(low + (2**power - 1))[0] * 2**power
    return low, compare(low)[1]
