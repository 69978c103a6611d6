"""The Newton methods on rows: "cd" takes a step in one coordinate at a time (Hsieh and Dhillon,
2011), and "pdnr" a projected damped step in the whole row (Hansen, Plantenga and Kolda, 2015).

A light row's Pi is gathered once. A heavy row takes its steps from sums of its derivatives.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dask_cpapr.kernels.jit import inlined, kernel, reads, writes
from dask_cpapr.kernels.layout import Block
from dask_cpapr.kernels.machine import Pointer, flush_denormals, pointer, restore_denormals
from dask_cpapr.kernels.newton import (
    MATRIX,
    NEAR_A_POLE,
    ROOM_TYPES,
    choose,
    find_step,
    newton_in,
    newton_room,
    step_from_sums,
    take_step,
)
from dask_cpapr.kernels.phi import Factors, with_shared_count_type
from dask_cpapr.kernels.rowmu import LEAST_ENTRY, OPTION_TYPES, RowOptions, exposure_of, longest_row
from dask_cpapr.kernels.transposed import (
    RowProblem,
    along,
    combine,
    gather,
    row_argument_types,
    row_arguments,
    row_hessian,
    row_phi,
    set_rates,
    shift_rates,
)
from dask_cpapr.methods import Method

_NONZEROS_AT_ONCE = 1024


class _Terms(NamedTuple):
    """A row's `RowObjective`. Smoothing acts as one more count in each coordinate."""

    smoothing: float
    exposure: Pointer
    fixed_up_to: Pointer


def newton_rows(
    method: Method,
    block: Block,
    factors: Factors,
    B: np.ndarray,
    heavy_row: int,
    options: RowOptions,
) -> tuple[float, int]:
    """Like `rowmu`, where a step is one of "pdnr", or one pass of "cd" over the coordinates.

    Rows with more than `heavy_row` nonzeros are left as they are.
    """
    block = with_shared_count_type(block, factors)
    arguments = row_arguments(block, factors, min(longest_row(block), heavy_row))
    room = newton_room(1 if method.is_by_coordinate else B.shape[1])
    if not len(options.exposure):
        options = options._replace(exposure=np.ones((1, B.shape[1])))
    if not len(options.fixed_up_to):
        options = options._replace(fixed_up_to=np.full(B.shape[1], -1.0))
    solve = _light_kernel(method.is_by_coordinate, *block.dtypes)
    return tuple(solve(*arguments, *room, B, heavy_row, *options))


def add_derivatives(
    block: Block, factors: Factors, B: np.ndarray, Phi: np.ndarray, Hessians: np.ndarray, eps: float
) -> None:
    """Add the block's terms to Phi and to each row's Hessian, which is flattened."""
    arguments = row_arguments(block, factors, _NONZEROS_AT_ONCE)
    _derivatives_kernel(*block.dtypes)(*arguments, *newton_room(B.shape[1]), B, Phi, Hessians, eps)


def newton_update(
    B: np.ndarray, Phi: np.ndarray, Hessians: np.ndarray, least_counts: np.ndarray
) -> None:
    """Take one step in each row of B, knowing of the nonzeros only each row's smallest count."""
    _heavy_kernel()(*newton_room(B.shape[1]), B, Phi, Hessians, least_counts)


@inlined
def coordinate_pass(
    row: RowProblem, terms: _Terms, b: Pointer, rank: int, tol: float, eps: float
) -> float:
    """Move each entry of b in turn, and return the largest violation met on the way.

    Neither kind of step can pass the minimum along its coordinate, so none needs a line search.
    """
    worst, alpha = 0.0, terms.smoothing
    for r in range(rank):
        if b[r] <= terms.fixed_up_to[r]:
            continue
        phi, curvature, steepest = along(row, pointer(row.Pi, r * row.pitch))
        c = terms.exposure[r]
        if alpha:
            inverse = 1 / max(b[r], LEAST_ENTRY)
            phi, curvature = phi + alpha * inverse, curvature + alpha * inverse * inverse
            steepest = max(steepest, inverse)
        violation = abs(min(b[r], c - phi))
        worst = max(worst, violation)
        if violation == 0 or (violation < tol and b[r] >= tol):
            continue
        if phi > c:
            # Newton's step for 1 / phi = 1 / c, which is concave. From near a pole it arrives at
            # once, where the plain step would only double b.
            change = phi / curvature * (phi / c - 1)
        else:
            # Damped by how fast the curvature can grow, which keeps every rate positive.
            change = -min(b[r], (c - phi) / (curvature + (c - phi) * steepest))
        moved = max(b[r] + change, alpha / c)  # the minimum is never below this
        change, b[r] = moved - b[r] if alpha else change, moved
        shift_rates(row, r, change, eps)
    return worst


@inlined
def _whole_step(
    work: Any, row: RowProblem, terms: _Terms, b: Pointer, rank: int, tol: float, eps: float
) -> float:
    """Take a step unless the row has converged, and return its violation before the step."""
    row_phi(row, rank, work.phi)
    alpha, c, is_near_a_pole = terms.smoothing, terms.exposure, False
    for r in range(rank):
        is_fixed = b[r] <= terms.fixed_up_to[r]
        phi = work.phi[r] + alpha / max(b[r], LEAST_ENTRY)
        is_near_a_pole |= phi - c[r] > NEAR_A_POLE * c[r] and not is_fixed
        # The gradient is 1 less this. A fixed entry is shown as one that rests at 0.
        work.phi[r] = 1.0 if is_fixed else phi + (1 - c[r])
        work.target[r] = 0.0 if is_fixed else b[r]
    count, violation = choose(work, work.target, rank)
    if violation >= tol and is_near_a_pole:
        coordinate_pass(row, terms, b, rank, tol, eps)
    elif violation >= tol:
        row_hessian(row, work.chosen, count, work.hessian)
        for i in range(count if alpha else 0):
            work.hessian[i * count + i] += alpha / max(work.b[i], LEAST_ENTRY) ** 2
        descent, curvature = find_step(work, count, rank, violation)
        for r in range(rank):
            work.trial[r] = -work.step[r]
        combine(row, work.trial, rank, row.spare)
        shrinkage = along(row, row.spare)[2]
        for r in range(rank if alpha else 0):
            shrinkage = max(shrinkage, work.trial[r] / max(b[r], LEAST_ENTRY))
        take_step(work, b, rank, descent, curvature, shrinkage)
        for r in range(rank if alpha else 0):
            b[r] = b[r] if b[r] <= terms.fixed_up_to[r] else max(b[r], alpha / c[r])
    return violation


@cache
def _light_kernel(is_cd: bool, *dtypes: np.dtype) -> Any:
    def solve_rows(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        addresses: Any,
        room: Any,
        numbers: Any,
        places: Any,
        B: Any,
        heavy_row: int,
        max_inner: int,
        tol: float,
        eps: float,
        smoothing: float,
        exposure: Any,
        fixed_up_to: Any,
    ) -> tuple[float, int]:
        mode = flush_denormals()
        work, rank, worst, most_steps = newton_in(numbers, places), B.shape[1], 0.0, 0
        for segment in range(len(rows)):
            start, stop = np.intp(starts[segment]), np.intp(starts[segment + 1])
            if stop - start > heavy_row:
                continue
            row = gather(others, counts, start, stop, addresses, room)
            b = pointer(B, rows[segment] * rank)
            own = exposure_of(exposure, np.intp(rows[segment]))
            terms = _Terms(smoothing, own, pointer(fixed_up_to, 0))
            for step in range(max_inner):
                set_rates(row, b, rank, eps)
                if is_cd:
                    violation = coordinate_pass(row, terms, b, rank, tol, eps)
                else:
                    violation = _whole_step(work, row, terms, b, rank, tol, eps)
                worst = max(worst, violation) if step == 0 else worst
                most_steps = max(most_steps, step + 1)
                if violation < tol:
                    break
        restore_denormals(mode)
        return worst, most_steps

    arguments = (
        *row_argument_types(*dtypes),
        *ROOM_TYPES,
        writes(np.float64, 2),
        types.intp,
        *OPTION_TYPES,
    )
    return kernel(solve_rows, *arguments, variant=is_cd)


@cache
def _derivatives_kernel(*dtypes: np.dtype) -> Any:
    def derivatives(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        addresses: Any,
        room: Any,
        numbers: Any,
        places: Any,
        B: Any,
        Phi: Any,
        Hessians: Any,
        eps: float,
    ) -> None:
        mode = flush_denormals()
        work, rank = newton_in(numbers, places), B.shape[1]
        for r in range(rank):
            work.chosen[r] = r
        for segment in range(len(rows)):
            i, end = rows[segment], np.intp(starts[segment + 1])
            for start in range(np.intp(starts[segment]), end, _NONZEROS_AT_ONCE):
                stop = min(end, start + _NONZEROS_AT_ONCE)
                row = gather(others, counts, start, stop, addresses, room)
                set_rates(row, pointer(B, i * rank), rank, eps)
                row_phi(row, rank, work.phi)
                row_hessian(row, work.chosen, rank, work.hessian)
                for r in range(rank):
                    Phi[i, r] += work.phi[r]
                for entry in range(rank * rank):
                    Hessians[i, entry] += work.hessian[entry]
        restore_denormals(mode)

    sums = writes(np.float64, 2), writes(np.float64, 2)
    return kernel(
        derivatives, *row_argument_types(*dtypes), *ROOM_TYPES, MATRIX, *sums, types.float64
    )


@cache
def _heavy_kernel() -> Any:
    def newton_steps(
        numbers: Any, places: Any, B: Any, Phi: Any, Hessians: Any, least_counts: Any
    ) -> None:
        work, rank = newton_in(numbers, places), B.shape[1]
        for row in range(len(B)):
            for r in range(rank):
                work.phi[r] = Phi[row, r]
            hessian = pointer(Hessians, row * rank * rank)
            step_from_sums(work, pointer(B, row * rank), rank, hessian, least_counts[row], 1.0)

    matrices = writes(np.float64, 2), MATRIX, reads(np.float64, 2)
    return kernel(newton_steps, *ROOM_TYPES, *matrices, reads(np.float64, 1))
