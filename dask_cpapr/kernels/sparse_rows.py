"""The kernels that choose the supports of rows, under the Poisson or the negative binomial loss."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types

from dask_cpapr.kernels import support
from dask_cpapr.kernels.bursts import LEAST_R, MOST_R, excess, expected_bursts, logarithm
from dask_cpapr.kernels.jit import inlined, kernel, reads, shared, writes
from dask_cpapr.kernels.layout import Block
from dask_cpapr.kernels.machine import Pointer, flush_denormals, pointer, restore_denormals
from dask_cpapr.kernels.newton import MATRIX, ROOM_TYPES, newton_in, newton_room
from dask_cpapr.kernels.phi import Factors
from dask_cpapr.kernels.rowmu import exposure_of, longest_row
from dask_cpapr.kernels.support import LOSS, UNRATED, RowTerms, Sums, search_in, sums_in
from dask_cpapr.kernels.transposed import (
    RowProblem,
    along,
    dot,
    gather,
    row_argument_types,
    row_arguments,
    set_rates,
    weigh_line,
)

_NONZEROS_AT_ONCE = 1024
# How much of the sums is wanted: the support's part, also its rows and the diagonal, or all.
_SUPPORT, _ROWS, _ALL = range(3)


class SupportOptions(NamedTuple):
    charge: float
    theta: float
    eps: float
    exposure: np.ndarray  # a row for each of B's, or one for all
    is_free: np.ndarray


_OPTION_TYPES = (*[types.float64] * 3, MATRIX, reads(np.float64, 1))


def choose_supports(
    block: Block, factors: Factors, B: np.ndarray, heavy_row: int, options: SupportOptions
) -> None:
    """Choose and solve the support of the block's rows of B in place, each a whole segment."""
    rank, longest = B.shape[1], min(longest_row(block), heavy_row)
    room = np.zeros(support.sums_size(rank)), np.zeros(support.search_size(rank))
    arguments = *row_arguments(block, factors, longest), *newton_room(rank), *room
    _whole_kernel(*block.dtypes)(*arguments, B, longest, *options)


def add_sums(
    block: Block, factors: Factors, B: np.ndarray, sums: np.ndarray, options: SupportOptions
) -> None:
    """Add the block's terms to each row's `Sums` at B."""
    arguments = row_arguments(block, factors, _NONZEROS_AT_ONCE)
    _sums_kernel(*block.dtypes)(*arguments, B, sums, options.theta, options.eps)


def new_searches(B: np.ndarray) -> np.ndarray:
    searches = np.zeros((len(B), support.search_size(B.shape[1])))
    support.trial_of(searches, B.shape[1])[:] = B
    return searches


def advance(
    searches: np.ndarray, sums: np.ndarray, least_counts: np.ndarray, options: SupportOptions
) -> None:
    """Move each search that is not done to its next trial point, given the sums at the last."""
    _advance_kernel()(*newton_room(len(options.is_free)), searches, sums, least_counts, *options)


@shared
def _add_terms(
    row: RowProblem, b: Pointer, rank: int, theta: float, eps: float, part: int, sums: Sums
) -> None:
    """Add the terms of a gathered row. With a dispersion, this overwrites its counts."""
    set_rates(row, b, rank, eps)
    x, rates, inverse, spare, unrated = row.x, row.rates, row.inverse, row.spare, 0
    for p in range(row.size):
        unrated += (rates[p] <= eps) & (x[p] > 0)
        spare[p] = logarithm(inverse[p])
    sums.numbers[LOSS] += dot(x, spare, row.size)
    sums.numbers[UNRATED] += unrated
    if theta:
        for p in range(row.size):
            spare[p] = min(max(rates[p] / theta, LEAST_R), MOST_R)
        for p in range(row.size):
            spare[p] = excess(max(x[p], 1.0), spare[p])
        for p in range(row.size):
            sums.numbers[LOSS] -= spare[p]
        for p in range(row.size):
            # The count and the rate at which Poisson's loss has this slope and curvature. The
            # latter is a sum of squares, which an integral stands for.
            r, n = min(max(rates[p] / theta, LEAST_R), MOST_R), max(x[p], 1.0)
            bursts = expected_bursts(n, r)
            squares = 1 + (n - 1) * r / (r + 0.5) * r / (r + n - 0.5)
            inverse[p] *= squares / bursts
            x[p] = bursts * bursts / squares * (x[p] > 0)
    for r in range(rank):
        line, is_row = pointer(row.Pi, r * row.pitch), b[r] > 0 or part == _ALL
        if is_row or part == _ROWS:
            phi, curvature, _ = along(row, line)
            sums.phi[r] += phi
            sums.hessian[r * rank + r] += curvature
        if is_row:
            weigh_line(row, line)
            for s in range(rank):
                is_other_row = b[s] > 0 or part == _ALL
                if s < r if is_other_row else part == _ROWS:
                    entry = dot(spare, pointer(row.Pi, s * row.pitch), row.size)
                    sums.hessian[r * rank + s] += entry
                    sums.hessian[s * rank + r] += entry


@inlined
def _least(counts: Any, start: int, stop: int) -> float:
    least = np.inf
    for p in range(start, stop):
        least = min(least, counts[p])
    return least


@cache
def _whole_kernel(*dtypes: np.dtype) -> Any:
    def supports(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        addresses: Any,
        room: Any,
        numbers: Any,
        places: Any,
        sums_room: Any,
        search_room: Any,
        B: Any,
        longest: int,
        charge: float,
        theta: float,
        eps: float,
        exposure: Any,
        is_free: Any,
    ) -> None:
        mode, rank, work = flush_denormals(), B.shape[1], newton_in(numbers, places)
        sums, search = sums_in(sums_room, 0, rank), search_in(search_room, 0, rank)
        for segment in range(len(rows)):
            start, stop = int(starts[segment]), int(starts[segment + 1])
            b, own = pointer(B, rows[segment] * rank), exposure_of(exposure, np.intp(rows[segment]))
            least = 1.0 if theta else _least(counts, start, stop)
            terms = RowTerms(rank, charge, own, pointer(is_free, 0), least)
            support.begin(search, b, rank)
            row = gather(others, counts, start, min(stop, start + longest), addresses, room)
            part = np.intp(_SUPPORT)
            while True:
                for at in range(len(sums_room)):
                    sums_room[at] = 0.0
                for first in range(start, stop, longest):
                    last = min(stop, first + longest)
                    if stop - start > longest:
                        row = gather(others, counts, first, last, addresses, room)
                    for p in range(row.size if theta else 0):
                        row.x[p] = counts[first + p] if first + p < last else 0.0
                    _add_terms(row, search.trial, rank, theta, eps, part, sums)
                if part == _ROWS:
                    support.propose(search, sums, terms, work)
                    verdict = support.REJECTED
                else:
                    verdict = support.judge(search, sums, terms, work)
                part = np.intp(_ROWS if verdict == support.ACCEPTED else _SUPPORT)
                if verdict == support.REJECTED and not support.next_trial(search, rank):
                    break
            for r in range(rank):
                b[r] = search.best[r]
        restore_denormals(mode)

    room = *ROOM_TYPES, writes(np.float64, 1), writes(np.float64, 1)
    rest = writes(np.float64, 2), types.intp, *_OPTION_TYPES
    return kernel(supports, *row_argument_types(*dtypes), *room, *rest)


@cache
def _sums_kernel(*dtypes: np.dtype) -> Any:
    def row_sums(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        addresses: Any,
        room: Any,
        B: Any,
        sums: Any,
        theta: float,
        eps: float,
    ) -> None:
        mode, rank = flush_denormals(), B.shape[1]
        for segment in range(len(rows)):
            i, end = np.intp(rows[segment]), np.intp(starts[segment + 1])
            own, b = sums_in(sums, i * sums.shape[1], rank), pointer(B, i * rank)
            for start in range(np.intp(starts[segment]), end, _NONZEROS_AT_ONCE):
                stop = min(end, start + _NONZEROS_AT_ONCE)
                row = gather(others, counts, start, stop, addresses, room)
                _add_terms(row, b, rank, theta, eps, np.intp(_ALL), own)
        restore_denormals(mode)

    rest = MATRIX, writes(np.float64, 2), types.float64, types.float64
    return kernel(row_sums, *row_argument_types(*dtypes), *rest)


@cache
def _advance_kernel() -> Any:
    def advance_searches(
        numbers: Any,
        places: Any,
        searches: Any,
        all_sums: Any,
        least_counts: Any,
        charge: float,
        theta: float,
        eps: float,
        exposure: Any,
        is_free: Any,
    ) -> None:
        work, rank = newton_in(numbers, places), len(is_free)
        for i in range(len(searches)):
            search = search_in(searches, i * searches.shape[1], rank)
            if search.numbers[support.IS_DONE]:
                continue
            sums, least = sums_in(all_sums, i * all_sums.shape[1], rank), least_counts[i]
            own, free = exposure_of(exposure, i), pointer(is_free, 0)
            terms = RowTerms(rank, charge, own, free, 1.0 if theta else least)
            verdict = support.judge(search, sums, terms, work)
            if verdict == support.ACCEPTED:
                support.propose(search, sums, terms, work)
            if verdict != support.STEPPED:
                support.next_trial(search, rank)

    arrays = writes(np.float64, 2), MATRIX, reads(np.float64, 1)
    return kernel(advance_searches, *ROOM_TYPES, *arrays, *_OPTION_TYPES)
