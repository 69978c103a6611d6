"""How factors and nonzeros lie in memory for the kernels: padded and aligned."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CACHE_LINE = 64
#: Rows up to this width are one vector. Wider ones are walked a panel at a time, in float64.
WIDEST_VECTOR = 128
PANEL = 32
#: Every padded rank in float64 is a multiple of this.
NARROW_PANEL = 4
# Kernels take any address. For arrays smaller than this, aligning costs more than it saves.
_LEAST_ALIGNED = 2**14


class Block(NamedTuple):
    """Nonzeros in segments, each of which lies in one row of B."""

    others: np.ndarray  # (nnz, modes - 1) indices of the other modes
    counts: np.ndarray
    rows: np.ndarray  # per segment, uint32
    starts: np.ndarray  # where each segment begins, and then where the last ends; uint32

    @property
    def dtypes(self) -> tuple[np.dtype, np.dtype]:
        return self.others.dtype, self.counts.dtype


def kernel_index_type(stored: np.dtype) -> np.dtype:
    """Kernels take two types of index and two of count, since each pair is a compilation."""
    return np.dtype(np.uint16 if stored.itemsize <= 2 else np.uint32)


def kernel_count_type(stored: np.dtype) -> np.dtype:
    return np.dtype(np.uint8 if stored == np.uint8 else np.float64)


def padded_rank(rank: int, dtype: np.dtype) -> int:
    step = PANEL if rank > WIDEST_VECTOR else 32 // dtype.itemsize
    return -(-rank // step) * step


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype | type = np.float64) -> np.ndarray:
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype | type = np.float64) -> np.ndarray:
    return _aligned(np.empty, shape, dtype)


def _aligned(
    allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: np.dtype | type
) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _LEAST_ALIGNED:
        return allocate(shape, dtype)
    memory = allocate(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def is_padded(factor: np.ndarray, dtype: np.dtype) -> bool:
    """Whether kernels can take `factor` as it is."""
    is_shaped = factor.dtype == dtype and factor.shape[1] == padded_rank(factor.shape[1], dtype)
    if not (is_shaped and factor.flags.c_contiguous and factor.flags.aligned):
        return False
    return factor.nbytes < _LEAST_ALIGNED or factor.ctypes.data % CACHE_LINE == 0


def padded_factor(factor: np.ndarray, dtype: np.dtype, *, rescale: bool = False) -> np.ndarray:
    """`factor` with aligned rows that are whole vectors.

    Phi does not change when a row of another mode's factor is scaled. With `rescale` each
    row peaks at 1, so that products of rows do not underflow in float32.
    """
    rows, rank = factor.shape
    padded = aligned_zeros((rows, padded_rank(rank, dtype)), dtype)
    if rescale:
        peaks = factor.max(axis=1, keepdims=True, initial=np.finfo(np.float64).tiny)
        np.divide(factor, peaks, out=padded[:, :rank], casting="same_kind")
    else:
        padded[:, :rank] = factor
    return padded
