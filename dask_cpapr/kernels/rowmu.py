"""Multiplicative updates row by row: Pi is gathered once, and every step finds it in cache."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dask_cpapr.kernels.jit import inlined, kernel, reads, writes
from dask_cpapr.kernels.layout import Block, aligned_zeros
from dask_cpapr.kernels.machine import (
    Pointer,
    flush_denormals,
    pointer,
    pointers,
    restore_denormals,
)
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

#: A longer row's Pi would not stay in the cache, so each step works it out anew.
GATHERED_BYTES = 2**22
#: Smoothing is divided by no entry of B that is smaller.
LEAST_ENTRY = 1e-150
NO_EXPOSURE, NONE_FIXED = np.zeros((0, 0)), np.zeros(0)
_NO_MASK, _NO_STEPS = np.zeros((0, 0), bool), np.zeros((0, 0, 0))


class RowOptions(NamedTuple):
    max_inner: int
    tol: float
    eps: float
    # The fields of a `RowObjective`.
    smoothing: float = 0.0
    exposure: np.ndarray = NO_EXPOSURE
    fixed_up_to: np.ndarray = NONE_FIXED


#: The types of the fields of `RowOptions`.
OPTION_TYPES = types.intp, *[types.float64] * 3, reads(np.float64, 2), reads(np.float64, 1)


@inlined
def exposure_of(exposure: Any, row: int) -> Pointer:
    return pointer(exposure, row * exposure.shape[1] if len(exposure) > 1 else 0)


def longest_row(block: Block) -> int:
    return int((block.starts[1:] - block.starts[:-1]).max())


def scooch(
    A: np.ndarray, weights: np.ndarray, phi_above_one: np.ndarray, kappa: float, kappa_tol: float
) -> tuple[np.ndarray, np.ndarray | None]:
    """B = (A + S) diag(weights), and where S is kappa; None if nowhere.

    That is where an entry is about 0 although its gradient, 1 - Phi, asks for more.
    """
    S, B = (kappa_tol > A) & phi_above_one, aligned_zeros(A.shape)
    if not (kappa and S.any()):
        return np.multiply(A, weights, out=B), None
    B[:] = A
    B[S] += kappa
    B *= weights
    return B, S


def rowmu(
    block: Block, factors: Factors, B: np.ndarray, phi_above_one: np.ndarray, options: RowOptions
) -> tuple[float, int]:
    """Solve the block's rows of B in place, each a whole segment, and note their last Phi > 1.

    Returns the largest violation that a row had at first, and the most steps that one took.
    """
    return _solve(block, factors, B, phi_above_one, _NO_STEPS, options)


def phi_of_steps(
    block: Block, factors: Factors, B: np.ndarray, Phis: np.ndarray, options: RowOptions
) -> None:
    """As `rowmu`, but write the Phi of each step into `Phis`."""
    _solve(block, factors, B, _NO_MASK, Phis, options)


def _solve(
    block: Block,
    factors: Factors,
    B: np.ndarray,
    phi_above_one: np.ndarray,
    Phis: np.ndarray,
    options: RowOptions,
) -> tuple[float, int]:
    stride, dtype = factors[0].shape[1], factors[0].dtype
    longest = min(longest_row(block), GATHERED_BYTES // (stride * dtype.itemsize))
    room = aligned_zeros((longest, stride), dtype), aligned_zeros((2, stride))
    in_order = np.arange(longest, dtype=np.uint32)
    solve = _kernel(*variant_for(block, factors))
    outputs = B, phi_above_one, Phis
    return tuple(solve(*block, tuple(factors), *outputs, *room, in_order, *options))


@cache
def _kernel(is_wide: bool, width: int, *kinds: Any) -> Any:
    def multiplicative_rows(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        factors: Any,
        B: Any,
        phi_above_one: Any,
        Phis: Any,
        Pi: Any,
        pair: Any,
        in_order: Any,
        max_inner: int,
        tol: float,
        eps: float,
        smoothing: float,
        exposure: Any,
        fixed_up_to: Any,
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
            is_gathered = size <= len(Pi)
            for p in range(size if is_gathered else 0):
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
                inside, outside = (0, size, 0), (start, start + size, limit)
                counted = pointer(counts, 0)
                if is_wide and is_gathered:
                    add_wide_row_phi(like, gathered, places, x, inside, b, phi, stride, eps)
                elif is_wide:
                    add_wide_row_phi(like, tables, indices, counted, outside, b, phi, stride, eps)
                elif is_gathered:
                    add_row_phi(like, gathered, places, x, inside, b, phi, stride, eps)
                else:
                    add_row_phi(like, tables, indices, counted, outside, b, phi, stride, eps)
                if len(Phis):
                    for r in range(rank):
                        pointer(Phis, step * B.size + at)[r] = phi[r]
                if len(exposure):
                    c = exposure_of(exposure, np.intp(rows[segment]))
                    for r in range(rank):
                        phi[r] = (phi[r] + smoothing / max(b[r], LEAST_ENTRY)) / c[r]
                for r in range(len(fixed_up_to)):
                    phi[r] = 1.0 if b[r] <= fixed_up_to[r] else phi[r]
                violation = violation_of(like, b, phi, stride)
                worst = max(worst, violation) if step == 0 else worst
                most_steps = max(most_steps, step + 1)
                if violation < tol:
                    break
                multiply_by(like, b, phi, stride)
            for r in range(rank):
                pointer(B, at)[r] = b[r]
            if len(phi_above_one):
                for r in range(rank):
                    phi_above_one[rows[segment], r] = phi[r] > 1
        restore_denormals(mode)
        return worst, most_steps

    outputs = writes(np.float64, 2), writes(np.bool_, 2), writes(np.float64, 3)
    room = writes(kinds[1], 2), writes(np.float64, 2), reads(np.uint32, 1)
    arguments = *leading_types(*kinds)[:-1], *outputs, *room, *OPTION_TYPES
    return kernel(multiplicative_rows, *arguments, variant=(is_wide, width))
