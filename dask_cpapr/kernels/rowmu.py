"""Multiplicative updates row by row: Pi is gathered once, and every step finds it in cache."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dask_cpapr.kernels.jit import kernel, reads, writes
from dask_cpapr.kernels.layout import Block, aligned_zeros
from dask_cpapr.kernels.machine import flush_denormals, pointer, pointers, restore_denormals
from dask_cpapr.kernels.phi import (
    Factors,
    add_row_phi,
    add_wide_row_phi,
    fetch_ahead,
    fetch_limit,
    leading_types,
    multiply_by,
    pi_at,
    variant_for,
    violation_of,
)
from dask_cpapr.kernels.vectors import store, zeros


class RowOptions(NamedTuple):
    max_inner: int
    tol: float
    eps: float


def longest_row(block: Block) -> int:
    return int((block.starts[1:] - block.starts[:-1]).max())


def rowmu(
    block: Block,
    factors: Factors,
    B: np.ndarray,
    solved: np.ndarray,
    phi_above_one: np.ndarray,
    options: RowOptions,
) -> tuple[float, int]:
    """Write the block's rows, each a whole segment, into `solved`, and their last Phi > 1.

    Returns the largest violation that a row had at first, and the most steps that one took.
    """
    longest, stride = longest_row(block), factors[0].shape[1]
    room = aligned_zeros(longest, stride, factors[0].dtype), aligned_zeros(2, stride)
    in_order = np.arange(longest, dtype=np.uint32)
    solve = _kernel(*variant_for(block, factors))
    return tuple(solve(*block, factors, B, solved, phi_above_one, *room, in_order, *options))


@cache
def _kernel(is_wide: bool, width: int, *kinds: Any) -> Any:
    def multiplicative_rows(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        factors: Any,
        B: Any,
        solved: Any,
        phi_above_one: Any,
        Pi: Any,
        pair: Any,
        in_order: Any,
        max_inner: int,
        tol: float,
        eps: float,
    ) -> tuple[float, int]:
        mode = flush_denormals()
        like, tables, rank = zeros(Pi, width), pointers(factors), B.shape[1]
        stride = Pi.shape[1] if is_wide else width
        indices, limit = pointer(others, 0), fetch_limit(factors, len(counts))
        b, phi = pointer(pair, 0), pointer(pair, stride)
        # To the Phi kernel, the gathered Pi is the one factor of a matrix.
        gathered, places = (pointer(Pi, 0),), pointer(in_order, 0)
        worst, most_steps = 0.0, 0
        for segment in range(len(rows)):
            start, at = np.intp(starts[segment]), rows[segment] * rank
            size, x = np.intp(starts[segment + 1]) - start, pointer(counts, start)
            for p in range(size):
                if start + p < limit:
                    fetch_ahead(like, tables, stride, indices, start + p)
                for column in range(0, stride, width):
                    pi = pi_at(like, tables, stride, indices, start + p, column)
                    store(pi, pointer(Pi, p * stride + column))
            for r in range(rank):
                b[r] = pointer(B, at)[r]
            for step in range(max_inner):
                for r in range(stride):
                    phi[r] = 0.0
                if is_wide:
                    add_wide_row_phi(like, gathered, places, x, (0, size, 0), b, phi, stride, eps)
                else:
                    add_row_phi(like, gathered, places, x, (0, size, 0), b, phi, stride, eps)
                violation = violation_of(like, b, phi, stride)
                worst = max(worst, violation) if step == 0 else worst
                most_steps = max(most_steps, step + 1)
                if violation < tol:
                    break
                multiply_by(like, b, phi, stride)
            for r in range(rank):
                pointer(solved, at)[r] = b[r]
                phi_above_one[rows[segment], r] = phi[r] > 1
        restore_denormals(mode)
        return worst, most_steps

    outputs = writes(np.float64, 2), writes(np.bool_, 2)
    room = writes(kinds[1], 2), writes(np.float64, 2), reads(np.uint32, 1)
    options = types.intp, types.float64, types.float64
    arguments = *leading_types(*kinds), *outputs, *room, *options
    return kernel(multiplicative_rows, *arguments, variant=(is_wide, width))
