"""Splitting each count at random among the components, in proportion to their rates.

A nonzero's random numbers come from a hash of a key and its coordinates (SplitMix64), so they do
not depend on the partitions. Under dispersion, the bursts behind the count are drawn and split.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import types

from dask_cpapr.kernels.jit import inlined, kernel, reads, shared, writes
from dask_cpapr.kernels.layout import NARROW_PANEL, Block
from dask_cpapr.kernels.machine import (
    Pointer,
    flush_denormals,
    pointer,
    pointers,
    restore_denormals,
)
from dask_cpapr.kernels.phi import Factors, fetch_ahead, fetch_limit, leading_types, pi_at
from dask_cpapr.kernels.vectors import load, store, total, zeros

_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
# Up to this count, events are placed one by one. Past this mean, a binomial is taken as normal.
_FEW_EVENTS, _NEARLY_NORMAL = 8, 30.0
# Up to this count, each event is asked whether it begins a burst.
_ASKED = 16


def add_split(
    block: Block,
    factors: Factors,
    B: np.ndarray,
    rows: np.ndarray,
    key: int,
    events: np.ndarray,
    theta: float = 0.0,
) -> None:
    """Add to `events` what each row gives each component. `rows` are the mode's rows of B.

    With `theta`, B and `events` count bursts.
    """
    split = _kernel(len(factors), factors[0].dtype, *block.dtypes)
    room = np.zeros((2, factors[0].shape[1]))
    stream = rows.astype(np.uint64), np.uint64(key)
    split(*block, tuple(factors), B, *stream, math.log1p(theta), room, events)


@inlined
def _mixed(state: Any) -> Any:
    state = (state ^ (state >> np.uint64(30))) * _FIRST
    state = (state ^ (state >> np.uint64(27))) * _SECOND
    return state ^ (state >> np.uint64(31))


@inlined
def _uniform(state: Any, number: int) -> float:
    """Number `number` of the stream at `state`, between 0 and 1 and equal to neither."""
    bits = _mixed(state + np.uint64(number + 1) * _STEP) >> np.uint64(12)
    return float((np.int64(bits) + 0.5) * 2.0**-52)


@shared
def _binomial(trials: float, chance: float, state: Any, number: int) -> float:
    rarer, u = min(chance, 1 - chance), _uniform(state, 2 * number)
    mean, found = trials * rarer, 0.0
    if mean > _NEARLY_NORMAL:
        normal = math.sqrt(-2 * math.log(u)) * math.cos(math.tau * _uniform(state, 2 * number + 1))
        found = min(max(0.0, np.floor(mean + math.sqrt(mean * (1 - rarer)) * normal + 0.5)), trials)
    elif u > 1 - mean:  # below that bound on the chance of none, no logarithm is needed
        mass, odds = math.exp(trials * math.log1p(-rarer)), rarer / (1 - rarer)
        while u > mass > 0 and found < trials:
            u, found = u - mass, found + 1
            mass *= odds * (trials - found + 1) / found
    return found if chance <= 0.5 else trials - found


@shared
def _bursts(count: float, r: float, state: Any) -> float:
    """Event k begins a burst with a chance of r / (r + k). The later ones are drawn together,
    from a binomial with the mean and the variance of their sum."""
    found = 1.0
    for k in range(1, int(min(count, _ASKED))):
        found += _uniform(state, k) * (r + k) < r
    if count > _ASKED:
        first, rest = r + _ASKED - 0.5, count - _ASKED
        mean = r * math.log1p(rest / first)
        trials = min(rest, np.ceil(math.log1p(rest / first) ** 2 * first * (first + rest) / rest))
        found += _binomial(trials, min(1.0, mean / trials), state, np.intp(_ASKED))
    return found


@shared
def _split_many(
    count: float, terms: Pointer, rate: float, rank: int, state: Any, events: Pointer
) -> None:
    largest = 0
    for r in range(rank):
        largest = r if terms[r] > terms[largest] else largest
    for r in range(rank):  # the largest takes what is left, so that `rate` never cancels
        if r != largest and count:
            given = _binomial(count, terms[r] / rate, state, r)
            events[r] += given
            count, rate = count - given, rate - terms[r]
    events[largest] += count


@cache
def _kernel(*kinds: Any) -> Any:
    def split_counts(
        others: Any,
        counts: Any,
        rows: Any,
        starts: Any,
        factors: Any,
        B: Any,
        names: Any,
        key: Any,
        log_ratio: float,
        room: Any,
        events: Any,
    ) -> None:
        mode = flush_denormals()
        like, tables, terms = zeros(B, NARROW_PANEL), pointers(factors), pointer(room, 0)
        rank, stride, indices = B.shape[1], room.shape[1], pointer(others, 0)
        b, limit = pointer(room, stride), fetch_limit(factors, len(counts))
        for segment in range(len(rows)):
            given = pointer(events, rows[segment] * rank)
            for r in range(rank):
                b[r] = B[rows[segment], r]
            of_row = _mixed(key + names[rows[segment]] * _STEP)
            for p in range(np.intp(starts[segment]), np.intp(starts[segment + 1])):
                if p < limit:
                    fetch_ahead(like, tables, stride, indices, p)
                sums, state = like, of_row
                for column in range(0, stride, NARROW_PANEL):
                    row = load(like, pointer(b, column))
                    term = pi_at(like, tables, stride, indices, p, column) * row
                    store(term, pointer(terms, column))
                    sums = sums + term
                for other in range(len(factors)):
                    state = (state + np.uint64(others[p, other])) * _FIRST
                rate, count = total(sums), float(counts[p])
                if log_ratio > 0 and count > 1:
                    count = _bursts(count, min(rate / log_ratio, 1e30), _mixed(state))
                if count > _FEW_EVENTS and rate > 0:
                    _split_many(count, terms, rate, rank, state, given)
                    continue
                for event in range(int(count) if rate > 0 else 0):
                    left, chosen = rate * _uniform(state, event), 0
                    for r in range(rank - 1):  # no branch, which could not be predicted
                        left -= terms[r]
                        chosen += left > 0
                    given[chosen] += 1
        restore_denormals(mode)

    stream, room = (reads(np.uint64, 1), types.uint64), writes(np.float64, 2)
    return kernel(split_counts, *leading_types(*kinds), *stream, types.float64, room, room)
