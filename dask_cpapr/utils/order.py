"""Ordering fitted values, so that rounding errors do not decide between equal ones.

Equal counts are common. Their fitted shares differ in the last digits, by seed and by machine.
"""

import numpy as np
from numpy.typing import ArrayLike

# This leaves 30 bits of a mantissa, or 9 digits.
_DROPPED_BITS = 22


def rounded(values: ArrayLike) -> np.ndarray:
    """To about 9 significant digits, at any magnitude."""
    bits = np.asarray(values, np.float64).view(np.int64) + (1 << (_DROPPED_BITS - 1))
    bits &= -(1 << _DROPPED_BITS)
    return bits.view(np.float64)


def falling_order(values: ArrayLike) -> np.ndarray:
    """The positions of the values, largest first and the earlier of equals."""
    return np.argsort(-rounded(values), kind="stable")


def top_rows(column: np.ndarray, k: int) -> np.ndarray:
    """The first `k` of `falling_order`, without sorting the rest."""
    column = rounded(column)
    threshold = np.partition(column, -k)[-k] if k < len(column) else -np.inf
    above = np.flatnonzero(column > threshold)
    rows = np.concatenate([above, np.flatnonzero(column == threshold)[: k - len(above)]])
    return np.asarray(rows[falling_order(column[rows])])
