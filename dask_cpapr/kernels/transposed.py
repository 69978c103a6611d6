"""One row's subproblem with Pi laid out rank x nonzeros, as the Newton methods need it.

The row minimises sum(b) - sum(x log(b . Pi)) over b >= 0. Its gradient is 1 - Phi. Vectors
run along the nonzeros, so one compilation serves every rank and number of modes.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.kernels.jit import block_types, inlined, reads, shared, writes
from dask_cpapr.kernels.layout import Block, aligned_zeros
from dask_cpapr.kernels.machine import Pointer, doubles_at, pointer, prefetch
from dask_cpapr.kernels.vectors import largest, load, maximum, store, total, transposed, zeros

LANES = 8
_FETCH_AHEAD = 16
_SPARE_LINES = 4


class RowProblem(NamedTuple):
    size: int  # nonzeros, padded to whole vectors with counts of 0
    pitch: int  # from one line of Pi to the next
    x: Pointer
    rates: Pointer
    inverse: Pointer  # 1 / rates
    spare: Pointer
    Pi: Pointer


def row_arguments(block: Block, factors: tuple[np.ndarray, ...], longest: int) -> tuple[Any, ...]:
    """The block's arrays, the addresses of the factors, and room for one row."""
    addresses = np.array([factor.ctypes.data for factor in factors], np.uintp)
    return (
        *block,
        addresses,
        aligned_zeros((_SPARE_LINES + factors[0].shape[1], longest + 2 * LANES)),
    )


def row_argument_types(index: np.dtype, count: np.dtype) -> list[Any]:
    return [*block_types(reads, index, count), reads(np.uintp, 1), writes(np.float64, 2)]


@shared
def gather(
    others: Any, counts: Any, start: int, stop: int, addresses: Any, room: Any
) -> RowProblem:
    """The row made of nonzeros `start` to `stop`, laid out in `room`."""
    stride, modes, used = len(room) - _SPARE_LINES, len(addresses), stop - start
    size = -(-used // LANES) * LANES
    pitch = size | LANES  # an odd number of cache lines, so that lines do not evict each other
    x, Pi = pointer(room, 0), pointer(room, _SPARE_LINES * pitch)
    like, tables = zeros(room, 4), pointer(addresses, 0)
    last = len(counts) - 1
    for p in range(0, size, 4):
        # The padding repeats the last nonzero, with a count of 0.
        i0 = pointer(others, min(start + p, stop - 1) * modes)
        i1 = pointer(others, min(start + p + 1, stop - 1) * modes)
        i2 = pointer(others, min(start + p + 2, stop - 1) * modes)
        i3 = pointer(others, min(start + p + 3, stop - 1) * modes)
        for q in range(p, p + 4):
            x[q] = pointer(counts, start)[q] if q < used else 0.0
        for q in range(start + p, start + min(p + 4, used)):
            ahead = pointer(others, min(q + _FETCH_AHEAD, last) * modes)
            for mode in range(modes):
                for r in range(0, stride, LANES):
                    prefetch(pointer(doubles_at(tables[mode]), ahead[mode] * stride + r))
        for r in range(0, stride, 4):
            pi0 = pi1 = pi2 = pi3 = like + 1.0
            for mode in range(modes):
                column = pointer(doubles_at(tables[mode]), r)
                pi0 = pi0 * load(like, pointer(column, i0[mode] * stride))
                pi1 = pi1 * load(like, pointer(column, i1[mode] * stride))
                pi2 = pi2 * load(like, pointer(column, i2[mode] * stride))
                pi3 = pi3 * load(like, pointer(column, i3[mode] * stride))
            lines = transposed(pi0, pi1, pi2, pi3)
            for offset in range(4):
                store(lines[offset], pointer(Pi, (r + offset) * pitch + p))
    rates, inverse, spare = pointer(x, pitch), pointer(x, 2 * pitch), pointer(x, 3 * pitch)
    return RowProblem(size, pitch, x, rates, inverse, spare, Pi)


@inlined
def combine(row: RowProblem, amounts: Pointer, rank: int, into: Pointer) -> None:
    """into = amounts . Pi"""
    like = zeros(into, LANES)
    for p in range(0, row.size, LANES):
        store(like, pointer(into, p))
    for r in range(rank):
        if amounts[r] != 0:
            line, amount = pointer(row.Pi, r * row.pitch), amounts[r]
            for p in range(0, row.size, LANES):
                term = load(like, pointer(line, p)) * amount
                store(load(like, pointer(into, p)) + term, pointer(into, p))


@inlined
def set_rates(row: RowProblem, b: Pointer, rank: int, eps: float) -> None:
    combine(row, b, rank, row.rates)
    like = zeros(b, LANES)
    for p in range(0, row.size, LANES):
        rates = maximum(load(like, pointer(row.rates, p)), eps)
        store((like + 1.0) / rates, pointer(row.inverse, p))


@inlined
def shift_rates(row: RowProblem, r: int, change: float, eps: float) -> None:
    """Keep the rates current after b[r] += change."""
    like, line = zeros(row.x, LANES), pointer(row.Pi, r * row.pitch)
    for p in range(0, row.size, LANES):
        rates = load(like, pointer(row.rates, p)) + load(like, pointer(line, p)) * change
        store(rates, pointer(row.rates, p))
        store((like + 1.0) / maximum(rates, eps), pointer(row.inverse, p))


@inlined
def along(row: RowProblem, line: Pointer) -> tuple[float, float, float]:
    """With t = line / rates: the sums of x t and x t t, and the largest t (at least 0)."""
    like = zeros(line, LANES)
    first, second, peak = like, like, like
    for p in range(0, row.size, LANES):
        t = load(like, pointer(line, p)) * load(like, pointer(row.inverse, p))
        weighted = t * load(like, pointer(row.x, p))
        first, second, peak = first + weighted, second + weighted * t, maximum(peak, t)
    return total(first), total(second), largest(peak)


@inlined
def dot(first: Pointer, second: Pointer, size: int) -> float:
    like = zeros(first, LANES)
    terms = like
    for p in range(0, size, LANES):
        terms = terms + load(like, pointer(first, p)) * load(like, pointer(second, p))
    return total(terms)


@inlined
def row_phi(row: RowProblem, rank: int, phi: Pointer) -> None:
    like = zeros(phi, LANES)
    for p in range(0, row.size, LANES):
        ratios = load(like, pointer(row.x, p)) * load(like, pointer(row.inverse, p))
        store(ratios, pointer(row.spare, p))
    for r in range(rank):
        phi[r] = dot(row.spare, pointer(row.Pi, r * row.pitch), row.size)


@inlined
def weigh_line(row: RowProblem, line: Pointer) -> None:
    """spare = x line / rates^2, whose product with another line is an entry of the Hessian."""
    like = zeros(line, LANES)
    for p in range(0, row.size, LANES):
        inverse = load(like, pointer(row.inverse, p))
        ratios = load(like, pointer(row.x, p)) * inverse
        store(load(like, pointer(line, p)) * inverse * ratios, pointer(row.spare, p))


@shared
def row_hessian(row: RowProblem, chosen: Pointer, count: int, hessian: Pointer) -> None:
    """The count x count Hessian in the components `chosen`."""
    for i in range(count):
        weigh_line(row, pointer(row.Pi, chosen[i] * row.pitch))
        for j in range(i + 1):
            entry = dot(row.spare, pointer(row.Pi, chosen[j] * row.pitch), row.size)
            hessian[i * count + j] = hessian[j * count + i] = entry
