"""The KKT check and the multiplicative update, on whole matrices or on one row."""

from functools import cache
from typing import Any

import numpy as np

from dask_cpapr.kernels.jit import inlined, kernel, reads, writes
from dask_cpapr.kernels.machine import Pointer, flush_denormals, pointer, restore_denormals
from dask_cpapr.kernels.vectors import (
    Vector,
    largest,
    load_first,
    maximum,
    minimum,
    store_first,
    width_of,
    zeros,
)


@inlined
def violation_of(like: Vector, b: Pointer, phi: Pointer, size: int) -> float:
    worst = load_first(like, b, 0)
    for at in range(0, size, width_of(like)):
        count = min(size - at, width_of(like))
        excess = load_first(like, pointer(phi, at), count) - 1.0
        # For b >= 0 this is abs(min(b, 1 - phi)).
        shortfall = minimum(load_first(like, pointer(b, at), count), excess * -1.0)
        worst = maximum(worst, maximum(excess, shortfall))
    return largest(worst)


@inlined
def multiply_by(like: Vector, b: Pointer, phi: Pointer, size: int) -> None:
    for at in range(0, size, width_of(like)):
        where, count = pointer(b, at), min(size - at, width_of(like))
        product = load_first(like, where, count) * load_first(like, pointer(phi, at), count)
        store_first(product, where, count)


def kkt_violation(B: np.ndarray, Phi: np.ndarray) -> float:
    """The largest abs(min(B, 1 - Phi))."""
    return float(_kernels()[0](B, Phi))


def multiply(B: np.ndarray, Phi: np.ndarray) -> None:
    """B *= Phi, with denormals flushed to zero."""
    _kernels()[1](B, Phi)


@cache
def _kernels() -> tuple[Any, Any]:
    def violation(B: Any, Phi: Any) -> float:
        return violation_of(zeros(B, 16), pointer(B, 0), pointer(Phi, 0), B.size)

    def update(B: Any, Phi: Any) -> None:
        mode = flush_denormals()
        multiply_by(zeros(B, 16), pointer(B, 0), pointer(Phi, 0), B.size)
        restore_denormals(mode)

    matrix = reads(np.float64, 2)
    return kernel(violation, matrix, matrix), kernel(update, writes(np.float64, 2), matrix)
