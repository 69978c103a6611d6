"""A batch of nonzeros in memory: sorting it, summing its duplicates, narrowing its types."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import InputError

_LARGEST_EXACT_COUNT = 2**53
_LARGEST_COUNT = 1e100
_IN_CACHE = 2**15  # nonzeros
COUNT_RULE = (
    f"Counts must be finite, not negative and at most {_LARGEST_COUNT:g}: "
    "correct it or leave it out."
)

NO_NONZEROS = "The tensor has no nonzeros, so there is nothing to factorize. Check the input."


class Nonzeros(NamedTuple):
    """Coordinates shaped (modes, n), counted from 0, and n counts."""

    coords: np.ndarray
    counts: np.ndarray

    @property
    def nnz(self) -> int:
        return len(self.counts)

    def take(self, positions: np.ndarray) -> "Nonzeros":
        return Nonzeros(self.coords.take(positions, axis=1), self.counts.take(positions))

    def between(self, start: int, stop: int) -> "Nonzeros":
        return Nonzeros(self.coords[:, start:stop], self.counts[start:stop])


class RowIndex(NamedTuple):
    """The rows of one mode that hold nonzeros, with each one's number and sum of them."""

    rows: np.ndarray
    nnz: np.ndarray
    totals: np.ndarray


def concatenate(batches: Sequence[Nonzeros]) -> Nonzeros:
    if len(batches) == 1:
        return batches[0]
    return Nonzeros(
        np.concatenate([batch.coords for batch in batches], axis=1),
        np.concatenate([batch.counts for batch in batches]),
    )


def other_order(batch: Nonzeros, pair: Sequence[int]) -> Nonzeros:
    """The entries whose indices differ in two modes, with those indices exchanged."""
    modes = list(pair)
    batch = batch.take(np.flatnonzero(np.not_equal(*batch.coords[modes])))
    batch.coords[modes] = batch.coords[modes[::-1]]
    return batch


def index_type(sizes: Sequence[int]) -> np.dtype:
    return np.min_scalar_type(max(sizes) - 1)


def narrow_counts(counts: np.ndarray) -> np.ndarray:
    """Whole counts in the narrowest unsigned type; any others as float64."""
    largest = counts.max(initial=0)
    is_whole = counts.dtype.kind != "f" or bool((counts == np.floor(counts)).all())
    if is_whole and float(largest) <= _LARGEST_EXACT_COUNT:
        return counts.astype(np.min_scalar_type(int(largest)), copy=False)
    return counts.astype(np.float64, copy=False)


def is_count(values: np.ndarray) -> np.ndarray:
    wide = values.astype(np.float64, copy=False)
    return (wide >= 0) & (wide <= _LARGEST_COUNT)


def first_bad_count(counts: np.ndarray) -> int | None:
    if not len(counts) or 0 <= float(counts.min()) <= float(counts.max()) <= _LARGEST_COUNT:
        return None
    return int(is_count(counts).argmin())


def checked(batch: Nonzeros, shape: Sequence[int]) -> Nonzeros:
    """`batch` in narrow types and without zeros, once it is known to be counts within `shape`."""
    coords, counts = batch
    if counts.dtype.kind not in "buif":
        raise InputError(f"Counts must be real numbers, not {counts.dtype}.")
    if (at := first_bad_count(counts)) is not None:
        raise InputError(
            f"The count at {tuple(coords[:, at].tolist())} is {counts[at]}. {COUNT_RULE}"
        )
    for mode, (indices, size) in enumerate(zip(coords, shape, strict=True)):
        if batch.nnz and (indices.min() < 0 or indices.max() >= size):
            index = indices.min() if indices.min() < 0 else indices.max()
            raise InputError(
                f"Index {index} is out of range for mode {mode}, whose size is {size}. "
                "Correct the index or the shape."
            )
    narrow = Nonzeros(coords.astype(index_type(shape), copy=False), narrow_counts(counts))
    return narrow if counts.all() else narrow.take(np.flatnonzero(counts))


def key_order(mode: int, ndim: int) -> list[int]:
    """The modes in the order by which the copy for `mode` is sorted."""
    return [mode, *(other for other in range(ndim) if other != mode)]


def sort_order(coords: np.ndarray, by: Sequence[int]) -> np.ndarray:
    """The stable order of `coords` by the modes `by`, the first most significant.

    NumPy's `sort` of plain integers is many times faster than its `argsort`. So each pass packs
    as many indices as fit above the position in one integer, and sorts those.
    """
    if len(by) == 1 and coords[by[0]].max(initial=0) < 2**16:  # NumPy's radix sort is quicker yet
        return coords[by[0]].astype(np.uint16, copy=False).argsort(kind="stable")
    size = coords.shape[1]
    position_bits = size.bit_length()
    order = None
    for digit in _digits(coords, by, 64 - position_bits):
        keys, shift = np.arange(size, dtype=np.uint64), position_bits
        for mode, bits in digit:
            indices = coords[mode] if order is None else coords[mode].take(order)
            keys |= np.left_shift(indices, np.uint64(shift), dtype=np.uint64, casting="unsafe")
            shift += bits
        keys.sort()
        keys &= np.uint64((1 << position_bits) - 1)
        order = keys.view(np.int64) if order is None else order.take(keys.view(np.int64))
    assert order is not None
    return order


def _digits(coords: np.ndarray, by: Sequence[int], room: int) -> Iterator[list[tuple[int, int]]]:
    """Groups of (mode, bits) that fit in `room` bits, the least significant first."""
    digit: list[tuple[int, int]] = []
    for mode in reversed(by):
        bits = int(coords[mode].max(initial=1)).bit_length()
        if bits + sum(used for _, used in digit) > room:
            yield digit
            digit = []
        digit.append((mode, bits))
    yield digit


def group_starts(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal columns begins in `keys`, which is shaped (modes, n)."""
    is_new = np.zeros(keys.shape[1], dtype=bool)
    is_new[:1] = True
    for indices in keys:
        is_new[1:] |= indices[1:] != indices[:-1]
    return np.flatnonzero(is_new)


def sort_for(batch: Nonzeros, mode: int) -> Nonzeros:
    """`batch` in the order of the copy for `mode`.

    Mode 0 takes any batch and sums its duplicates. The other modes take what mode 0 gave,
    so that one stable sort by their own index completes the order.
    """
    if mode > 0:
        return batch.take(sort_order(batch.coords, [mode]))
    ordered = batch.take(sort_order(batch.coords, range(len(batch.coords))))
    starts = group_starts(ordered.coords)
    if len(starts) == ordered.nnz:
        return ordered
    sums = np.add.reduceat(ordered.counts, starts, dtype=np.float64)
    return Nonzeros(ordered.coords.take(starts, axis=1), narrow_counts(sums))


def row_index(batch: Nonzeros, mode: int) -> RowIndex:
    """The row index of a batch that is sorted by `mode`."""
    starts = group_starts(batch.coords[mode : mode + 1])
    totals = np.add.reduceat(batch.counts, starts, dtype=np.float64)
    return RowIndex(batch.coords[mode, starts], np.diff(starts, append=batch.nnz), totals)


def join_row_indexes(parts: Sequence[RowIndex]) -> RowIndex:
    """The row index of consecutive batches, which may share a row where they meet."""
    rows, nnz, totals = (np.concatenate(column) for column in zip(*parts, strict=True))
    starts = group_starts(rows[np.newaxis])
    return RowIndex(rows[starts], np.add.reduceat(nnz, starts), np.add.reduceat(totals, starts))


def fingerprint(batch: Nonzeros) -> int:
    """A 64-bit hash that adds over batches, so it does not depend on their order or sizes."""
    starts = range(0, batch.nnz, _IN_CACHE)
    return sum(_fingerprint(batch.between(start, start + _IN_CACHE)) for start in starts) % 2**64


def _fingerprint(batch: Nonzeros) -> int:
    # Only about six digits count, since a sum of fractions depends on how the batches were cut.
    mixed = (batch.counts.astype(np.float64).view(np.uint64) + np.uint64(2**27)) >> np.uint64(28)
    for indices in batch.coords:
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
        mixed += indices.astype(np.uint64)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    mixed ^= mixed >> np.uint64(32)
    return int(mixed.sum(dtype=np.uint64))


def unobserved_error(cell: np.ndarray) -> InputError:
    return InputError(
        f"The count at {tuple(cell.tolist())} is nan or masked. If that cell was not observed, "
        "give the array itself to the fit, and name the cell in missing (--missing). If it had no "
        "events, write 0."
    )
