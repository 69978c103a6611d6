"""The two sums that a negative binomial count needs, for a count x and r = rate / theta.

    bursts = sum over k < x of r / (r + k)       the expected number of bursts behind the count
    excess = sum over k < x of log(1 + k / r)    what the log-likelihood gains over Poisson's

They are differences of digamma and log-gamma functions. Both are worked out from series that have
no branches and call no library, so that LLVM vectorises them. A count of 1 needs neither.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from dask_cpapr.kernels.jit import inlined, kernel, writes
from dask_cpapr.kernels.layout import NARROW_PANEL, Block
from dask_cpapr.kernels.machine import flush_denormals, pointer, pointers, restore_denormals
from dask_cpapr.kernels.phi import (
    FETCH_AHEAD,
    Factors,
    fetch_ahead,
    fetch_limit,
    leading_types,
    pi_at,
)
from dask_cpapr.kernels.vectors import load, total, zeros

_AT_ONCE = 512
#: Beyond these limits neither sum changes, and products of six terms could overflow.
LEAST_R, MOST_R = 1e-290, 1e30
_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
_LOG_2 = math.log(2)


def bursts_in(block: Block, factors: Factors, B: np.ndarray, scale: float) -> np.ndarray:
    """`scale` times the bursts of each nonzero. B is divided by theta; `factors` are float64."""
    return _sums(block, factors, B, False, scale)


def excess_in(block: Block, factors: Factors, B: np.ndarray) -> float:
    """The sum of the excess over the block."""
    return float(_sums(block, factors, B, True, 1.0).sum())


def _sums(
    block: Block, factors: Factors, B: np.ndarray, is_excess: bool, scale: float
) -> np.ndarray:
    found, room = np.empty(len(block.counts)), np.zeros(3 * _AT_ONCE + factors[0].shape[1])
    compute = _kernel(len(factors), factors[0].dtype, *block.dtypes)
    compute(
        *block, tuple(factors), B, is_excess, scale, room, np.empty(_AT_ONCE + 1, np.int64), found
    )
    return found


@inlined
def logarithm(z: float) -> float:
    return _log(z, z - 1)


@inlined
def _log1p(t: float) -> float:
    return _log(1 + t, t)


@inlined
def _log(value: float, t: float) -> float:
    """log(value), from the exponent and the series of atanh. Near 1 it uses t = value - 1."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _BITS_OF_SQRT_HALF) >> 52
    rest = np.int64(bits - (exponent << 52)).view(np.float64) - 1 if exponent else t
    s = rest / (2 + rest)
    z, series = s * s, 0.0
    for power in (21, 19, 17, 15, 13, 11, 9, 7, 5, 3, 1):
        series = series * z + 2 / power
    return float(np.int32(exponent) * _LOG_2 + s * series)


@inlined
def _rising(z: float) -> float:
    """z (z + 1) ... (z + 5). Six steps up, the asymptotic series are exact to 1e-13."""
    u = z * (z + 5)
    return u * (u + 4) * (u + 6)


@inlined
def _digamma_less_log(z: float) -> float:
    """digamma(z) - log(z + 6)."""
    u, product = z * (z + 5), _rising(z)
    inverse = 1 / (product * (z + 6))
    steps, v = (2 * z + 5) * ((3 * u + 20) * u + 24) * (z + 6) * inverse, product * inverse
    w = v * v
    series = 1 / 12 - w * (
        1 / 120 - w * (1 / 252 - w * (1 / 240 - w * (1 / 132 - w * 0.021092796)))
    )
    return -steps - v / 2 - w * series


@inlined
def _stirling(z: float) -> float:
    """The terms of Stirling's series for log-gamma that fall with z."""
    v = 1 / z
    w = v * v
    return v * (
        1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w * (1 / 1188 - w / 521.5))))
    )


@inlined
def expected_bursts(x: float, r: float) -> float:
    gap = _log1p((x - 1) / (r + 7)) + (_digamma_less_log(r + x) - _digamma_less_log(r + 1))
    return 1 + r * gap


@inlined
def excess(x: float, r: float) -> float:
    logs = (r + x + 5.5) * _log1p((x - 1) / (r + 7)) + (x - 1) * (_log1p(7 / r) - 1)
    steps = _log1p(max(_rising(r + x) / _rising(r + 1) - 1, 0.0))
    return logs + _stirling(r + x + 6) - _stirling(r + 7) - steps


@cache
def _kernel(*kinds: Any) -> Any:
    def burst_sums(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        factors: Any,
        B: Any,
        is_excess: bool,
        scale: float,
        room: Any,
        places: Any,
        found: Any,
    ) -> None:
        mode = flush_denormals()
        like, tables, stride = zeros(B, NARROW_PANEL), pointers(factors), factors[0].shape[1]
        x, r, values = pointer(room, 0), pointer(room, _AT_ONCE), pointer(room, 2 * _AT_ONCE)
        b, indices = pointer(room, 3 * _AT_ONCE), pointer(others, 0)
        limit, segment, end = fetch_limit(factors, len(counts)), -1, 0
        for first in range(0, len(counts), _AT_ONCE):
            size = 0
            for p in range(first, min(first + _AT_ONCE, len(counts))):
                found[p] = 0.0 if is_excess else scale
                places[size] = p  # a branch on the count could not be predicted
                size += counts[p] > 1
            for n in range(size):
                p = places[n]
                if p >= end:
                    while p >= end:
                        segment += 1
                        end = int(starts[segment + 1])
                    for column in range(B.shape[1]):
                        b[column] = B[rows[segment], column]
                if n + 8 < size and places[n + 8] < limit:
                    fetch_ahead(like, tables, stride, indices, places[n + 8] - FETCH_AHEAD)
                terms = like
                for column in range(0, stride, NARROW_PANEL):
                    row = load(like, pointer(b, column))
                    terms = terms + pi_at(like, tables, stride, indices, p, column) * row
                x[n], r[n] = counts[p], min(max(total(terms), LEAST_R), MOST_R)
            if is_excess:
                for n in range(size):
                    values[n] = excess(x[n], r[n])
            else:
                for n in range(size):
                    values[n] = scale * expected_bursts(x[n], r[n])
            for n in range(size):
                found[places[n]] = values[n]
        restore_denormals(mode)

    room = writes(np.float64, 1), writes(np.int64, 1), writes(np.float64, 1)
    return kernel(burst_sums, *leading_types(*kinds), types.boolean, types.float64, *room)
