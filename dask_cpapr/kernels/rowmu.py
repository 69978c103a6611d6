"""Multiplicative updates row by row: Pi is gathered once, and every step finds it in cache."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dask_cpapr.kernels.gathered import gather_row, room_for, set_row_phi
from dask_cpapr.kernels.jit import inlined, kernel, reads, writes
from dask_cpapr.kernels.layout import Block, aligned_empty, aligned_zeros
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
    fetch_limit,
    leading_types,
    multiply_by,
    variant_for,
    violation_of,
    with_shared_count_type,
)
from dask_cpapr.kernels.vectors import zeros

#: A longer row's Pi would not stay in the last cache, so each step works it out anew.
GATHERED_BYTES = 2**24
# A shorter row would be mostly padding.
_LEAST_GATHERED, _LEAST_GATHERED_IF_WIDE = 12, 4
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
    S, B = (kappa_tol > A) & phi_above_one, aligned_empty(A.shape)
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
    return _solve(block, factors, B, phi_above_one, _NO_STEPS, 0, options)


def phi_of_steps(
    block: Block, factors: Factors, B: np.ndarray, Phis: np.ndarray, first: int, options: RowOptions
) -> None:
    """As `rowmu`, but write the Phi of each step into `Phis`.

    The number of the `first` step sets the order of each sum, so that no digit depends on how
    many steps are taken at once.
    """
    _solve(block, factors, B, _NO_MASK, Phis, first, options)


def _solve(
    block: Block,
    factors: Factors,
    B: np.ndarray,
    phi_above_one: np.ndarray,
    Phis: np.ndarray,
    first: int,
    options: RowOptions,
) -> tuple[float, int]:
    block, stride, dtype = (
        with_shared_count_type(block, factors),
        factors[0].shape[1],
        factors[0].dtype,
    )
    longest = min(longest_row(block), GATHERED_BYTES // (stride * dtype.itemsize))
    room = room_for(longest, stride, dtype), aligned_zeros((7, stride)), longest
    solve = _kernel(*variant_for(block, factors))
    outputs = B, phi_above_one, Phis, first
    return tuple(solve(*block, tuple(factors), *outputs, *room, *options))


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
        first: int,
        Pi: Any,
        lines: Any,
        longest: int,
        max_inner: int,
        tol: float,
        eps: float,
        smoothing: float,
        exposure: Any,
        fixed_up_to: Any,
    ) -> tuple[float, int]:
        mode = flush_denormals()
        like, tables, rank = zeros(Pi, width), pointers(factors), B.shape[1]
        stride = lines.shape[1] if is_wide else width
        indices, x = pointer(others, 0), pointer(counts, 0)
        b, phi, spare = pointer(lines, 0), pointer(lines, stride), pointer(lines, 2 * stride)
        limit, worst, most_steps = fetch_limit(factors, len(counts)), 0.0, 0
        shortest = _LEAST_GATHERED_IF_WIDE if is_wide else _LEAST_GATHERED
        for segment in range(len(rows)):
            start, stop = np.intp(starts[segment]), np.intp(starts[segment + 1])
            is_gathered, at = shortest <= stop - start <= longest, rows[segment] * rank
            span = start, stop if is_gathered else start, limit
            gathered = gather_row(Pi, tables, stride, indices, x, span)
            for r in range(rank):
                b[r] = pointer(B, at)[r]
            for step in range(max_inner):
                if is_gathered:
                    set_row_phi(gathered, b, phi, rank, eps, spare, (first + step) & 1 == 0)
                else:
                    for r in range(stride):
                        phi[r] = 0.0
                    # A short row's factor rows are in the cache after its first step.
                    span = start, stop, limit if step == 0 or stop - start > longest else 0
                    if is_wide:
                        add_wide_row_phi(like, tables, indices, x, span, b, phi, stride, eps)
                    else:
                        add_row_phi(like, tables, indices, x, span, b, phi, stride, eps)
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
                multiply_by(zeros(B, 4), b, phi, stride)
            for r in range(rank):
                pointer(B, at)[r] = b[r]
            if len(phi_above_one):
                for r in range(rank):
                    phi_above_one[rows[segment], r] = phi[r] > 1
        restore_denormals(mode)
        return worst, most_steps

    outputs = writes(np.float64, 2), writes(np.bool_, 2), writes(np.float64, 3), types.intp
    room = writes(kinds[1], 2), writes(np.float64, 2), types.intp
    arguments = *leading_types(*kinds)[:-1], *outputs, *room, *OPTION_TYPES
    return kernel(multiplicative_rows, *arguments, variant=(is_wide, width))
