"""Noticing events that are offered twice, as by two exports of one table that overlap.

Each table gets a checksum of its rows for each day, or for each hour if it is binned that finely.
A store keeps their sums. Only the earliest and the latest are kept, since exports overlap there.
"""

from collections.abc import Sequence

import numpy as np

from dask_cpapr.io.options import option
from dask_cpapr.utils.bins import DAY
from dask_cpapr.utils.display import counted

_ENDS = 2048
# Fewer rows may be equal by chance.
_LEAST_ROWS = 5
_MIXER = np.uint64(0x9E3779B97F4A7C15)
#: A row for each day or hour: its first second, the number of rows, and their checksum.
NO_CHECKSUMS = np.zeros((0, 3), np.int64)


def mixed(hashes: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Hashes of 64 bits that depend on `more` too."""
    hashes = (hashes ^ more) * _MIXER
    return np.asarray(hashes ^ (hashes >> np.uint64(29)))


def checksums_of(
    seconds: np.ndarray, codes: np.ndarray, hashes: np.ndarray, step: int
) -> np.ndarray:
    """Of the rows whose times are `seconds[codes]`."""
    own = mixed(hashes, seconds.view(np.uint64)[codes]) >> np.uint64(40)
    sums = (np.bincount(codes, weights, len(seconds)) for weights in (None, own))
    return summed([np.column_stack([seconds // step * step, *sums]).astype(np.int64)])


def summed(parts: Sequence[np.ndarray]) -> np.ndarray:
    whole = np.concatenate([NO_CHECKSUMS, *parts])
    whole = whole[whole[:, 1] > 0]
    starts, places = np.unique(whole[:, 0], return_inverse=True)
    sums = (np.bincount(places, column, len(starts)) for column in whole.T[1:])
    found = np.column_stack([starts, *sums]).astype(np.int64)
    return np.delete(found, slice(_ENDS, max(_ENDS, len(found) - _ENDS)), axis=0)


def repeats(name: str, new: np.ndarray, earlier: np.ndarray) -> str | None:
    """A warning, if whole days or hours of the table `name` have been read before."""
    _, ours, theirs = np.intersect1d(new[:, 0], earlier[:, 0], True, return_indices=True)
    same = new[ours][(new[ours] == earlier[theirs]).all(axis=1)]
    if (rows := int(same[:, 1].sum())) < _LEAST_ROWS:
        return None
    unit = "h" if (same[:, 0] % DAY).any() else "D"
    first, last = same[[0, -1], 0].astype("M8[s]").astype(f"M8[{unit}]")
    return (
        f"{name} repeats events that were read before: {counted(rows, 'row')} from {first} to "
        f"{last} are the same. They now count twice. To leave them out, read it with "
        f"{option('between')}."
    )
