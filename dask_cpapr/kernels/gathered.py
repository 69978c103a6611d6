"""Phi of one row from a copy of its Pi that is laid out for many multiplicative steps.

The copy is a series of chunks, each of rank x `CHUNK` nonzeros. Vectors run along the nonzeros, so
a rate needs no sum across lanes, and a chunk is still in the nearest cache for its second use.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.kernels.jit import inlined
from dask_cpapr.kernels.layout import aligned_empty
from dask_cpapr.kernels.machine import Pointer, pointer, prefetch
from dask_cpapr.kernels.phi import FETCH_AHEAD, LEAST_SINGLE_RATE, pi_at
from dask_cpapr.kernels.vectors import (
    Vector,
    convert,
    folded,
    four_totals,
    is_single,
    load,
    maximum,
    store,
    transposed,
    zeros,
)

CHUNK = 16
_LANES = 8  # of the vectors with which the last chunk is read
_AHEAD = FETCH_AHEAD // 2  # gathering a nonzero takes longer than adding its terms


class GatheredRow(NamedTuple):
    size: int  # nonzeros, padded to whole vectors with counts of 0
    stride: int  # the padded rank
    chunks: Pointer  # each has a line for every component, and then one of counts


def room_for(nonzeros: int, stride: int, dtype: np.dtype) -> np.ndarray:
    return aligned_empty((-(-nonzeros // CHUNK), (stride + 1) * CHUNK), dtype)


@inlined
def gather_row(
    room: Any, factors: Any, stride: int, others: Pointer, counts: Pointer, span: Any
) -> GatheredRow:
    """`span` has the row's start, its stop and the `fetch_limit`."""
    (start, stop, limit), like = span, zeros(room, 4)
    size, last = -(-(stop - start) // _LANES) * _LANES, stop - 1
    for offset in range(0, size, 4):
        p, at = start + offset, pointer(room, (offset >> 4) * room.shape[1] + (offset & 15))
        for q in range(4):
            at[stride * CHUNK + q] = counts[p + q] if p + q < stop else 0
        for r in range(0, stride, 4):
            if p < limit and r & 7 == 0:  # all lines of wide rows at once would stall the CPU
                for q in range(p + _AHEAD, p + _AHEAD + 4):
                    for mode in range(len(factors)):
                        row = others[q * len(factors) + mode]
                        prefetch(pointer(factors[mode], row * stride + r))
            lines = transposed(
                pi_at(like, factors, stride, others, min(p, last), r),
                pi_at(like, factors, stride, others, min(p + 1, last), r),
                pi_at(like, factors, stride, others, min(p + 2, last), r),
                pi_at(like, factors, stride, others, min(p + 3, last), r),
            )
            for line in range(4):
                store(lines[line], pointer(at, (r + line) * CHUNK))
    return GatheredRow(size, stride, pointer(room, 0))


@inlined
def _add_terms(Pi: Pointer, ratios: Vector, sums: Pointer, r: int) -> None:
    four = zeros(sums, 4)
    terms = convert(four, folded(load(ratios, pointer(Pi, r * CHUNK)) * ratios))
    store(load(four, pointer(sums, 4 * r)) + terms, pointer(sums, 4 * r))


@inlined
def _ratios(like: Vector, Pi: Pointer, x: Pointer, b: Pointer, rank: int, eps: float) -> Vector:
    even, odd = like, like
    for r in range(0, rank, 2):  # two sums, so that neither waits for its last term
        even = even + load(like, pointer(Pi, r * CHUNK)) * b[r]
        odd = odd + load(like, pointer(Pi, (r + 1) * CHUNK)) * b[r + 1]
    return load(like, x) / maximum(even + odd, eps)


@inlined
def set_row_phi(
    row: GatheredRow,
    b: Pointer,
    phi: Pointer,
    rank: int,
    eps: float,
    spare: Pointer,
    is_backward: bool,
) -> None:
    """`spare` has room for five rows of B. Its last four are 0, and are left so.

    A pass that begins where the last one ended finds those chunks in a nearer cache.
    """
    wide, narrow, four = zeros(row.chunks, 16), zeros(row.chunks, 8), zeros(phi, 4)
    scale, sums = 1.0, pointer(spare, row.stride)
    if is_single(wide):
        peak = 1e-200
        for r in range(rank):
            peak = max(peak, b[r])
        scale, eps = 1 / peak, max(eps / peak, LEAST_SINGLE_RATE)
        for r in range(rank):
            spare[r] = b[r] * scale
        b = spare
    whole, counts_at = row.size >> 4, row.stride * CHUNK
    length = counts_at + CHUNK
    if whole:
        Pi = pointer(row.chunks, (whole - 1) * length if is_backward else 0)
        ratios = _ratios(wide, Pi, pointer(Pi, counts_at), b, rank, eps)
        for _ in range(whole - 1):  # one chunk's terms are added while the next one arrives
            following, rates = pointer(Pi, -length if is_backward else length), wide
            for r in range(rank):
                rates = rates + load(wide, pointer(following, r * CHUNK)) * b[r]
                _add_terms(Pi, ratios, sums, r)
            Pi, ratios = following, load(wide, pointer(following, counts_at)) / maximum(rates, eps)
        for r in range(rank):
            _add_terms(Pi, ratios, sums, r)
    if row.size & _LANES:
        Pi = pointer(row.chunks, whole * length)
        last = _ratios(narrow, Pi, pointer(Pi, counts_at), b, rank, eps)
        for r in range(rank):
            _add_terms(Pi, last, sums, r)
    for r in range(0, row.stride, 4):
        at = pointer(sums, 4 * r)
        totals = four_totals(
            load(four, at),
            load(four, pointer(at, 4)),
            load(four, pointer(at, 8)),
            load(four, pointer(at, 12)),
        )
        store(totals * scale, pointer(phi, r))
        store(zeros(phi, 16), at)
