"""Coordinate Newton steps on each row, after Hsieh and Dhillon (2011)."""

from functools import cache
from typing import Any

import numpy as np
from numba import types

from dask_cpapr.kernels.jit import inlined, kernel, reads, writes
from dask_cpapr.kernels.layout import Block
from dask_cpapr.kernels.machine import Pointer, flush_denormals, pointer, restore_denormals
from dask_cpapr.kernels.phi import Factors
from dask_cpapr.kernels.rowmu import RowOptions, longest_row
from dask_cpapr.kernels.transposed import (
    Row,
    along,
    gather,
    row_argument_types,
    row_arguments,
    set_rates,
    shift_rates,
)


def cd(
    block: Block, factors: Factors, B: np.ndarray, solved: np.ndarray, options: RowOptions
) -> tuple[float, int]:
    """Like `rowmu`, where a step is one pass over the coordinates."""
    arguments = row_arguments(block, factors, longest_row(block))
    return tuple(_kernel(*block.dtypes)(*arguments, B, solved, *options))


@inlined
def coordinate_pass(row: Row, b: Pointer, rank: int, tol: float, eps: float) -> float:
    """Move each entry of b in turn, and return the largest violation met on the way.

    Neither kind of step can pass the minimum along its coordinate, so none needs a line search.
    """
    worst = 0.0
    for r in range(rank):
        phi, curvature, steepest = along(row, pointer(row.Pi, r * row.pitch))
        violation = abs(min(b[r], 1 - phi))
        worst = max(worst, violation)
        if violation == 0 or (violation < tol and b[r] >= tol):
            continue
        if phi > 1:
            # Newton's step for 1 / phi = 1, which is concave. From near a pole it arrives at
            # once, where the plain step would only double b.
            change = phi / curvature * (phi - 1)
        else:
            # Damped by how fast the curvature can grow, which keeps every rate positive.
            change = -min(b[r], (1 - phi) / (curvature + (1 - phi) * steepest))
        b[r] += change
        shift_rates(row, r, change, eps)
    return worst


@cache
def _kernel(*dtypes: np.dtype) -> Any:
    def coordinate_rows(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        addresses: Any,
        room: Any,
        B: Any,
        solved: Any,
        max_inner: int,
        tol: float,
        eps: float,
    ) -> tuple[float, int]:
        mode = flush_denormals()
        rank, worst, most_steps = B.shape[1], 0.0, 0
        for segment in range(len(rows)):
            start, stop = np.intp(starts[segment]), np.intp(starts[segment + 1])
            row = gather(others, counts, start, stop, addresses, room)
            b = pointer(solved, rows[segment] * rank)
            for r in range(rank):
                b[r] = B[rows[segment], r]
            for step in range(max_inner):
                set_rates(row, b, rank, eps)
                violation = coordinate_pass(row, b, rank, tol, eps)
                worst = max(worst, violation) if step == 0 else worst
                most_steps = max(most_steps, step + 1)
                if violation < tol:
                    break
        restore_denormals(mode)
        return worst, most_steps

    matrices = reads(np.float64, 2), writes(np.float64, 2)
    options = types.intp, types.float64, types.float64
    return kernel(coordinate_rows, *row_argument_types(*dtypes), *matrices, *options)
