"""How factors and nonzeros lie in memory for the kernels: padded, aligned and in tiles."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dask_cpapr.kernels.jit import block_types, inlined, kernel, reads, writes

CACHE_LINE = 64
#: Rows up to this width are one vector. Wider ones are walked a panel at a time, in float64.
WIDEST_VECTOR = 128
PANEL = 32

# Half of a usual second-level cache: B, Phi and the nonzeros stream through it too.
_TILE_BYTES = 2**19
# A segment costs as much as several nonzeros, so tiles grow until segments are this long.
SHORTEST_MEAN_SEGMENT = 32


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


def aligned_zeros(rows: int, columns: int, dtype: np.dtype | type = np.float64) -> np.ndarray:
    size = rows * columns * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(rows, columns)


def padded_factor(factor: np.ndarray, dtype: np.dtype, *, rescale: bool = False) -> np.ndarray:
    """`factor` with aligned rows that are whole vectors.

    Phi does not change when a row of another mode's factor is scaled. With `rescale` each
    row peaks at 1, so that products of rows do not underflow in float32.
    """
    rows, rank = factor.shape
    padded = aligned_zeros(rows, padded_rank(rank, dtype), dtype)
    if rescale:
        peaks = factor.max(axis=1, keepdims=True, initial=np.finfo(np.float64).tiny)
        np.divide(factor, peaks, out=padded[:, :rank], casting="same_kind")
    else:
        padded[:, :rank] = factor
    return padded


def tiled(block: Block, sizes: Sequence[int], row_bytes: int) -> Block:
    """`block` by tiles of the other modes, whose sizes are given, and by rows within a tile."""
    nnz, shift = len(block.counts), 0

    def tiles_per_mode() -> list[int]:
        return [((size - 1) >> shift) + 1 for size in sizes]

    def is_too_fine() -> bool:
        return math.prod(tiles_per_mode()) * len(block.rows) * SHORTEST_MEAN_SEGMENT > nnz

    def fits_when_doubled() -> bool:
        return sum(min(size, 2 << shift) for size in sizes) * row_bytes <= _TILE_BYTES

    while max(tiles_per_mode()) > 1 and (is_too_fine() or fits_when_doubled()):
        shift += 1
    tiles = math.prod(tiles_per_mode())
    if tiles == 1:
        return block
    count, place = _kernels(*block.dtypes)
    grid = np.array(tiles_per_mode(), np.intp), shift
    cursors = np.zeros((2, tiles + 1), np.intp)
    count(block.others, block.starts, *grid, cursors, np.full(tiles, -1, np.intp))
    cursors = cursors.cumsum(axis=1)
    segments = int(cursors[1, -1])
    result = Block(
        np.empty_like(block.others),
        np.empty_like(block.counts),
        np.empty(segments, np.uint32),
        np.full(segments + 1, nnz, np.uint32),
    )
    place(*block, *grid, cursors, np.full(tiles, -1, np.intp), *result)
    return result


@inlined
def _tile_of(others: Any, p: int, grid: Any, shift: int) -> int:
    tile = 0
    for mode in range(len(grid)):
        tile = tile * grid[mode] + (np.intp(others[p, mode]) >> shift)
    return tile


@cache
def _kernels(index: np.dtype, count: np.dtype) -> tuple[Any, Any]:
    def count_tiles(
        others: Any, starts: Any, grid: Any, shift: int, sizes: Any, latest: Any
    ) -> None:
        for segment in range(len(starts) - 1):
            for p in range(starts[segment], starts[segment + 1]):
                tile = _tile_of(others, p, grid, shift)
                sizes[0, tile + 1] += 1
                sizes[1, tile + 1] += latest[tile] != segment
                latest[tile] = segment

    def place_in_tiles(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        grid: Any,
        shift: int,
        cursors: Any,
        latest: Any,
        new_others: Any,
        new_counts: Any,
        new_rows: Any,
        new_starts: Any,
    ) -> None:
        for segment in range(len(rows)):
            for p in range(starts[segment], starts[segment + 1]):
                tile = _tile_of(others, p, grid, shift)
                at = cursors[0, tile]
                if latest[tile] != segment:
                    new_rows[cursors[1, tile]], new_starts[cursors[1, tile]] = rows[segment], at
                    cursors[1, tile] += 1
                    latest[tile] = segment
                for mode in range(len(grid)):
                    new_others[at, mode] = others[p, mode]
                new_counts[at] = counts[p]
                cursors[0, tile] += 1

    old, new = block_types(reads, index, count), block_types(writes, index, count)
    state = reads(np.intp, 1), types.intp, writes(np.intp, 2), writes(np.intp, 1)
    return kernel(count_tiles, old[0], old[3], *state), kernel(place_in_tiles, *old, *state, *new)
