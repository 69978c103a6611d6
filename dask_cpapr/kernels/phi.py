"""Phi, the KKT check, the multiplicative update and the log-likelihood.

None of them forms an array of nonzeros x rank.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from dask_cpapr.kernels.jit import block_types, inlined, kernel, reads, writes
from dask_cpapr.kernels.layout import CACHE_LINE, NARROW_PANEL, PANEL, WIDEST_VECTOR, Block
from dask_cpapr.kernels.machine import (
    Pointer,
    flush_denormals,
    pointer,
    pointers,
    prefetch,
    restore_denormals,
)
from dask_cpapr.kernels.vectors import (
    Vector,
    convert,
    four_totals,
    is_single,
    lane,
    largest,
    load,
    load_first,
    maximum,
    minimum,
    store,
    store_first,
    total,
    width_of,
    zeros,
)

Factors = tuple[np.ndarray, ...]


class AnyRank(tuple[np.ndarray, ...]):
    """Factors in float64, for which one slower kernel is compiled in place of one for each rank."""


#: In float32, a rate relative to its rows' peaks stays above this, so count / rate is finite.
LEAST_SINGLE_RATE = 1e-24
# Sums go to float64 this often, or rounding in float32 would reach the usual tolerance.
_TERMS_PER_SUM = 1024
# If the factors do not fit in the L2 cache, their rows are prefetched this many nonzeros ahead.
FETCH_AHEAD = 24
_BYTES_IN_CACHE = 2**19
_ALL_ROWS = np.zeros(0, np.intp)


@inlined
def pi_at(like: Vector, factors: Any, stride: int, others: Pointer, p: int, column: int) -> Vector:
    """Pi of nonzero `p` from `column` on: the product of the other modes' rows."""
    at = p * len(factors)
    product = load(like, pointer(factors[0], others[at] * stride + column))
    for mode in range(1, len(factors)):
        product = product * load(like, pointer(factors[mode], others[at + mode] * stride + column))
    return product


@inlined
def fetch_limit(factors: Any, nnz: int) -> int:
    """Below which nonzero `fetch_ahead` is safe, and worth its instructions."""
    size = 0
    for factor in factors:
        size += factor.nbytes
    return nnz - FETCH_AHEAD - 4 if size > _BYTES_IN_CACHE else 0


@inlined
def fetch_ahead(like: Vector, factors: Any, stride: int, others: Pointer, p: int) -> None:
    per_line = CACHE_LINE // (4 if is_single(like) else 8)
    for mode in range(len(factors)):
        row = pointer(factors[mode], others[(p + FETCH_AHEAD) * len(factors) + mode] * stride)
        for column in range(0, stride, per_line):
            prefetch(pointer(row, column))


@inlined
def add_row_phi(
    like: Vector,
    factors: Any,
    others: Pointer,
    counts: Pointer,
    span: tuple[int, int, int],
    b: Pointer,
    phi: Pointer,
    rank: int,
    eps: float,
) -> None:
    """Add to one row of Phi the terms of a span: its start, its stop and the `fetch_limit`."""
    p, stop, limit = span
    width, exact = width_of(like), load_first(like, b, rank)
    scale = 1.0
    if is_single(like):
        scale = 1 / max(largest(exact), 1e-200)
        eps = max(eps * scale, LEAST_SINGLE_RATE)
    row, sums = convert(like, exact * scale), load_first(like, phi, rank)
    while p < stop:
        end = min(stop, p + _TERMS_PER_SUM) if is_single(like) else stop
        terms, more = like, like
        while p + 4 <= end:  # four at once share the shuffles and one division
            if p < limit:
                for offset in range(4):
                    fetch_ahead(like, factors, width, others, p + offset)
            pi0 = pi_at(like, factors, width, others, p, 0)
            pi1 = pi_at(like, factors, width, others, p + 1, 0)
            pi2 = pi_at(like, factors, width, others, p + 2, 0)
            pi3 = pi_at(like, factors, width, others, p + 3, 0)
            rates = four_totals(pi0 * row, pi1 * row, pi2 * row, pi3 * row)
            ratios = load(rates, pointer(counts, p)) / maximum(rates, eps)
            terms = terms + pi0 * lane(ratios, 0) + pi1 * lane(ratios, 1)
            more = more + pi2 * lane(ratios, 2) + pi3 * lane(ratios, 3)
            p += 4
        while p < end:
            if p < limit:
                fetch_ahead(like, factors, width, others, p)
            pi = pi_at(like, factors, width, others, p, 0)
            terms = terms + pi * (counts[p] / max(total(pi * row), eps))
            p += 1
        sums = sums + convert(sums, terms + more) * scale
    store_first(sums, phi, rank)


@inlined
def rate_at(
    like: Vector, factors: Any, stride: int, others: Pointer, p: int, b: Pointer, rank: int
) -> float:
    terms = like
    for column in range(0, stride, width_of(like)):
        row = load_first(like, pointer(b, column), rank - column)
        terms = terms + pi_at(like, factors, stride, others, p, column) * row
    return total(terms)


@inlined
def add_wide_row_phi(
    like: Vector,
    factors: Any,
    others: Pointer,
    counts: Pointer,
    span: tuple[int, int, int],
    b: Pointer,
    phi: Pointer,
    rank: int,
    eps: float,
) -> None:
    """`add_row_phi` for rows of several panels."""
    panel = width_of(like)
    stride = -(-rank // panel) * panel
    for p in range(span[0], span[1]):
        if p < span[2]:
            fetch_ahead(like, factors, stride, others, p)
        ratio = counts[p] / max(rate_at(like, factors, stride, others, p, b, rank), eps)
        for column in range(0, stride, panel):
            where, left = pointer(phi, column), rank - column
            term = pi_at(like, factors, stride, others, p, column) * ratio
            store_first(load_first(like, where, left) + term, where, left)


def with_shared_count_type(block: Block, factors: Factors) -> Block:
    """Expected bursts are float64. With `AnyRank`, counts share that kernel."""
    if isinstance(factors, AnyRank):
        return block._replace(counts=block.counts.astype(np.float64, copy=False))
    return block


def variant_for(block: Block, factors: Factors) -> tuple[Any, ...]:
    """What a kernel is specialised on: whether rows are wide, the vector's width, the types."""
    stride = factors[0].shape[1]
    is_wide = stride > WIDEST_VECTOR
    kinds = len(factors), factors[0].dtype, *block.dtypes
    if isinstance(factors, AnyRank) and not is_wide:
        return True, NARROW_PANEL, *kinds
    return is_wide, PANEL if is_wide else stride, *kinds


def leading_types(modes: int, dtype: np.dtype, index: np.dtype, count: np.dtype) -> list[Any]:
    """The types of the arguments with which kernels begin: a block's arrays, factors and B."""
    factors = types.UniTuple(reads(dtype, 2), modes)
    return [*block_types(reads, index, count), factors, reads(np.float64, 2)]


def add_phi(block: Block, factors: Factors, B: np.ndarray, Phi: np.ndarray, eps: float) -> None:
    """Add the block's terms to Phi."""
    block = with_shared_count_type(block, factors)
    _phi_kernel(*variant_for(block, factors))(*block, tuple(factors), B, Phi, eps)


@cache
def _phi_kernel(is_wide: bool, width: int, *kinds: Any) -> Any:
    def phi(
        others: Any, counts: Any, rows: Any, starts: Any, factors: Any, B: Any, Phi: Any, eps: float
    ) -> None:
        mode = flush_denormals()
        like, tables, rank = zeros(factors[0], width), pointers(factors), B.shape[1]
        indices, x, limit = (
            pointer(others, 0),
            pointer(counts, 0),
            fetch_limit(factors, len(counts)),
        )
        for segment in range(len(rows)):
            span = np.intp(starts[segment]), np.intp(starts[segment + 1]), limit
            b, sums = pointer(B, rows[segment] * rank), pointer(Phi, rows[segment] * rank)
            if is_wide:
                add_wide_row_phi(like, tables, indices, x, span, b, sums, rank, eps)
            else:
                add_row_phi(like, tables, indices, x, span, b, sums, rank, eps)
        restore_denormals(mode)

    arguments = *leading_types(*kinds), writes(np.float64, 2), types.float64
    return kernel(phi, *arguments, variant=(is_wide, width))


def log_rate_sum(block: Block, factors: Factors, B: np.ndarray) -> float:
    """The sum of count x log(rate) over the block, whose factors must be float64."""
    return float(_log_kernel(*variant_for(block, factors))(*block, tuple(factors), B))


@cache
def _log_kernel(is_wide: bool, width: int, *kinds: Any) -> Any:
    def log_rates(others: Any, counts: Any, rows: Any, starts: Any, factors: Any, B: Any) -> float:
        mode = flush_denormals()
        like, tables, rank = zeros(factors[0], width), pointers(factors), B.shape[1]
        stride = factors[0].shape[1] if is_wide else width
        indices, x, limit = (
            pointer(others, 0),
            pointer(counts, 0),
            fetch_limit(factors, len(counts)),
        )
        result, lost, product = 0.0, 0.0, 1.0
        for segment in range(len(rows)):
            b, logs = pointer(B, rows[segment] * rank), 0.0
            for p in range(np.intp(starts[segment]), np.intp(starts[segment + 1])):
                if p < limit:
                    fetch_ahead(like, tables, stride, indices, p)
                rate = rate_at(like, tables, stride, indices, p, b, rank)
                if x[p] == 1 and 1e-100 < rate < 1e100:
                    product *= rate  # most counts are 1, and those share a logarithm
                    if not 1e-200 < product < 1e200:
                        logs, product = logs + math.log(product), 1.0
                else:
                    logs += x[p] * math.log(rate)
            # Compensated summation, because the last digits decide whether a sweep is accepted.
            before, result = result, result + logs
            lost += logs - (result - before)
        restore_denormals(mode)
        return result + lost + math.log(product) if math.isfinite(result) else result

    return kernel(log_rates, *leading_types(*kinds), variant=(is_wide, width))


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
    whole = size - size % width_of(like)  # masked stores are slow on AMD's CPUs
    for at in range(0, whole, width_of(like)):
        store(load(like, pointer(b, at)) * load(like, pointer(phi, at)), pointer(b, at))
    for at in range(whole, size):
        b[at] *= phi[at]


def kkt_violation(
    B: np.ndarray, Phi: np.ndarray, rows: np.ndarray | None = None, enough: float = math.inf
) -> float:
    """The largest abs(min(B[rows], 1 - Phi)), or that of the first row in which it is `enough`."""
    return float(_kernels()[0](B, Phi, _ALL_ROWS if rows is None else rows, enough))


def multiply(B: np.ndarray, Phi: np.ndarray, rows: np.ndarray | None = None) -> None:
    """B[rows] *= Phi, with denormals flushed to zero."""
    _kernels()[1](B, Phi, _ALL_ROWS if rows is None else rows)


@cache
def _kernels() -> tuple[Any, Any]:
    def violation(B: Any, Phi: Any, rows: Any, enough: float) -> float:
        like, rank, worst = zeros(B, 4), B.shape[1], 0.0
        for i in range(len(Phi)):
            b = pointer(B, (rows[i] if len(rows) else i) * rank)
            worst = max(worst, violation_of(like, b, pointer(Phi, i * rank), rank))
            if worst >= enough:
                break
        return worst

    def update(B: Any, Phi: Any, rows: Any) -> None:
        mode, like, rank = flush_denormals(), zeros(B, 4), B.shape[1]
        for i in range(len(Phi)):
            b = pointer(B, (rows[i] if len(rows) else i) * rank)
            multiply_by(like, b, pointer(Phi, i * rank), rank)
        restore_denormals(mode)

    matrix, rows = reads(np.float64, 2), reads(np.intp, 1)
    return (
        kernel(violation, matrix, matrix, rows, types.float64),
        kernel(update, writes(np.float64, 2), matrix, rows),
    )
