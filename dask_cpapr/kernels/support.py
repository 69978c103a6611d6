"""Choosing the support of one row: the entries that earn their charge.

The search sees the row only through its `Sums` at a trial point, so it works alike on a row that
one thread holds and on one that is split among workers. The quadratic model of the loss proposes
to drop, add or swap entries. Each proposal is solved by Newton steps, and is kept only if the true
loss plus the charges falls.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.kernels.jit import inlined, shared
from dask_cpapr.kernels.machine import Pointer, pointer
from dask_cpapr.kernels.newton import NEAR_A_POLE, Newton, step_from_sums

#: What `judge` says of a trial point.
STEPPED, ACCEPTED, REJECTED = range(3)
#: The places of the numbers at the start of `Sums` and of a search.
LOSS, UNRATED = range(2)
_BEST_LOSS, _BEST_UNRATED, _STEPS, _TRIALS, IS_DONE, _NUMBERS = range(6)

_MOST_STEPS = 60
# A trial is solved once a Newton step promises less log-likelihood than this.
_SOLVED = 1e-4
# The quadratic model may be off by this factor, so proposals that seem to lose are tried too.
_MARGIN = 2.0
_LEAST_SWAP_GAIN = -0.5
# A proposal leaves each other entry this share of its value, since a step cannot leave 0.
_LEAST_SHARE = 0.05


class Sums(NamedTuple):
    """Sums over a row's nonzeros at the trial point."""

    numbers: Pointer  # minus the log terms of the likelihood, and the nonzeros that have no rate
    phi: Pointer
    hessian: Pointer  # rank x rank


class SupportSearch(NamedTuple):
    numbers: Pointer
    trial: Pointer
    best: Pointer
    gains: Pointer  # estimated, of each proposal; minus infinity once it has been tried
    starts: Pointer  # of each proposal


class RowTerms(NamedTuple):
    rank: int
    charge: float
    exposure: Pointer
    is_free: Pointer  # 0 for the entries of known columns, and else 1
    least_count: float


def sums_size(rank: int) -> int:
    return 2 + rank + rank * rank


def search_size(rank: int) -> int:
    return _NUMBERS + 2 * rank + (2 * rank + 1) * (rank + 1)


def best_of(searches: np.ndarray, rank: int) -> np.ndarray:
    return searches[:, _NUMBERS + rank : _NUMBERS + 2 * rank]


def trial_of(searches: np.ndarray, rank: int) -> np.ndarray:
    return searches[:, _NUMBERS : _NUMBERS + rank]


@inlined
def sums_in(room: Any, start: int, rank: int) -> Sums:
    return Sums(pointer(room, start), pointer(room, start + 2), pointer(room, start + 2 + rank))


@inlined
def search_in(room: Any, start: int, rank: int) -> SupportSearch:
    trial = pointer(room, start + _NUMBERS)
    gains = pointer(trial, 2 * rank)
    return SupportSearch(
        pointer(room, start), trial, pointer(trial, rank), gains, pointer(gains, 2 * rank + 1)
    )


@inlined
def begin(search: SupportSearch, b: Pointer, rank: int) -> None:
    for at in range(_NUMBERS):
        search.numbers[at] = 0.0
    for r in range(rank):
        search.trial[r] = b[r]


@shared
def list_support(b: Pointer, terms: RowTerms, chosen: Pointer) -> int:
    count = 0
    for r in range(terms.rank):
        if b[r] > 0 and terms.is_free[r] > 0:
            chosen[count] = r
            count += 1
    return count


@shared
def judge(search: SupportSearch, sums: Sums, terms: RowTerms, work: Newton) -> int:
    """Take a Newton step on the trial's support, or else compare the trial with the best.

    Of the Hessian this needs only the support's entries.
    """
    numbers, b, is_first = search.numbers, search.trial, not search.numbers[_TRIALS]
    if not is_first and sums.numbers[UNRATED] > numbers[_BEST_UNRATED]:
        return REJECTED
    loss, is_near_a_pole = sums.numbers[LOSS], False
    for r in range(terms.rank):
        moves = b[r] > 0 and terms.is_free[r] > 0
        loss += terms.exposure[r] * b[r] + terms.charge * moves
        work.phi[r] = sums.phi[r] / terms.exposure[r] if moves else 1.0
        is_near_a_pole |= work.phi[r] - 1 > NEAR_A_POLE
    # In the variables exposure x b, the problem has the plain form.
    scaled, hessian = search.starts, work.triangle
    scaled = pointer(scaled, 2 * terms.rank * terms.rank)  # the first proposal to be tried
    count = list_support(b, terms, work.chosen)
    for r in range(terms.rank):
        scaled[r] = b[r] * terms.exposure[r] * terms.is_free[r]
    for i in range(count):
        for j in range(count):
            r, s = work.chosen[i], work.chosen[j]
            at = r * terms.rank + s
            hessian[at] = sums.hessian[at] / (terms.exposure[r] * terms.exposure[s])
    descent = step_from_sums(work, scaled, terms.rank, hessian, terms.least_count, 1e-4)
    best = numbers[_BEST_LOSS] - 1e-6 - 1e-13 * abs(loss)  # so that rounding cannot cause a cycle
    if descent > _SOLVED and numbers[_STEPS] < _MOST_STEPS:
        emptied = 0
        for r in range(terms.rank):
            if b[r] > 0 and terms.is_free[r] > 0:
                b[r] = scaled[r] / terms.exposure[r]
                emptied += b[r] == 0
        numbers[_STEPS] += 1
        hoped = loss - _MARGIN * descent - emptied * terms.charge
        return STEPPED if is_first or is_near_a_pole or hoped < best else REJECTED
    if not (is_first or loss < best):
        return REJECTED
    numbers[_BEST_LOSS], numbers[_BEST_UNRATED] = loss, sums.numbers[UNRATED]
    for r in range(terms.rank):
        search.best[r] = b[r]
    return ACCEPTED


@shared
def next_trial(search: SupportSearch, rank: int) -> bool:
    """Start the most promising proposal. False if none is left."""
    top = 0
    for number in range(2 * rank + 1):
        top = number if search.gains[number] > search.gains[top] else top
    if search.gains[top] == -math.inf:
        search.numbers[IS_DONE] = 1.0
        return False
    search.gains[top], search.numbers[_STEPS] = -math.inf, 0.0
    search.numbers[_TRIALS] += 1
    for r in range(rank):
        search.trial[r] = search.starts[top * rank + r]
    return True


@shared
def propose(search: SupportSearch, sums: Sums, terms: RowTerms, work: Newton) -> None:
    """List the changes to the best point that may gain.

    Proposal r drops or adds entry r, proposal rank + r swaps it for another, and the last one drops
    many at once. Of the Hessian this needs the support's rows and the diagonal.
    """
    rank, b, inverse = terms.rank, search.best, work.hessian
    for number in range(2 * rank + 1):
        search.gains[number] = -math.inf
    count = list_support(b, terms, work.chosen)
    _invert(sums.hessian, work.chosen, count, rank, inverse)
    for i in range(count if count > 1 else 0):
        r, line = work.chosen[i], pointer(inverse, i * count)
        loss = b[r] * b[r] / (2 * line[i])
        if loss < _MARGIN * terms.charge:
            _offer(search, r, terms.charge - loss, work, count, rank, line, b[r] / line[i])[r] = 0.0
    for q in range(rank):
        if b[q] == 0 and terms.is_free[q] > 0 and sums.hessian[q * rank + q] > 0:
            _propose_to_add(search, sums, terms, work, count, q)
    _propose_to_drop_many(search, terms, work, count)


@shared
def _propose_to_add(
    search: SupportSearch, sums: Sums, terms: RowTerms, work: Newton, count: int, q: int
) -> None:
    rank, b, inverse = terms.rank, search.best, work.hessian
    phi, own = sums.phi[q], sums.hessian[q * rank + q]
    ratio = phi / terms.exposure[q]
    if ratio <= 1:
        return
    # As entry q grows by 1, the others shrink by `shares`. What curvature is left is `rest`.
    shares, rest = work.solution, own
    for i in range(count):
        shares[i] = 0.0
        for j in range(count):
            shares[i] += inverse[i * count + j] * sums.hessian[work.chosen[j] * rank + q]
        rest -= shares[i] * sums.hessian[work.chosen[i] * rank + q]
    rest = max(rest, 1e-9 * own)
    size = (phi - terms.exposure[q]) / rest
    gain = size * size * rest / 2
    # Where the rates are far too low, the gain is that of a logarithm and not of a parabola.
    alone = phi * phi / own * (math.log(ratio) - 1 + 1 / ratio)
    if _MARGIN * max(gain, alone) > terms.charge:
        reach = size
        for i in range(count):
            reach = min(reach, b[work.chosen[i]] / shares[i]) if shares[i] > 0 else reach
        start = _offer(search, q, max(gain, alone) - terms.charge, work, count, rank, shares, reach)
        start[q] = max(reach, phi / own * (ratio - 1))
    for i in range(count):
        r, variance = work.chosen[i], inverse[i * count + i] + shares[i] * shares[i] / rest
        left = b[r] - size * shares[i]
        swapped = max(gain, alone) - left * left / (2 * variance)
        added = size + shares[i] / rest * left / variance
        if added > 0 and swapped > max(_LEAST_SWAP_GAIN, search.gains[rank + r]):
            for j in range(count):
                work.move[j] = added * shares[j] + inverse[i * count + j] * left / variance
            start = _offer(search, rank + r, swapped, work, count, rank, work.move, 1.0)
            start[r], start[q] = 0.0, added


@shared
def _propose_to_drop_many(search: SupportSearch, terms: RowTerms, work: Newton, count: int) -> None:
    """Drop the cheapest entry in the quadratic model, again and again. This uses up the inverse."""
    inverse, b, dropped = work.hessian, work.b, 0
    for i in range(count):
        b[i], work.free[i] = search.best[work.chosen[i]], 1
    while dropped < count - 1:
        cheapest, least = -1, terms.charge
        for i in range(count):
            if work.free[i] and max(b[i], 0.0) ** 2 < 2 * least * inverse[i * count + i]:
                cheapest, least = i, max(b[i], 0.0) ** 2 / (2 * inverse[i * count + i])
        if cheapest < 0:
            break
        work.free[cheapest], dropped, line = 0, dropped + 1, pointer(inverse, cheapest * count)
        for i in range(count):
            if work.free[i]:
                share = line[i] / line[cheapest]
                b[i] -= share * b[cheapest]
                for j in range(count):
                    inverse[i * count + j] -= share * line[j]
    if dropped > 1:
        for i in range(count):
            work.move[i] = search.best[work.chosen[i]] - b[i]
        start = _offer(search, 2 * terms.rank, math.inf, work, count, terms.rank, work.move, 1.0)
        for i in range(count):
            start[work.chosen[i]] *= work.free[i]


@shared
def _offer(
    search: SupportSearch,
    number: int,
    gain: float,
    work: Newton,
    count: int,
    rank: int,
    losses: Pointer,
    length: float,
) -> Pointer:
    """Set a proposal's start to the best point, less `length` times `losses` on its support."""
    search.gains[number], start = gain, pointer(search.starts, number * rank)
    for r in range(rank):
        start[r] = search.best[r]
    for i in range(count):
        r = work.chosen[i]
        start[r] = max(start[r] - length * losses[i], _LEAST_SHARE * start[r])
    return start


@shared
def _invert(hessian: Pointer, chosen: Pointer, count: int, rank: int, inverse: Pointer) -> None:
    """Gauss-Jordan on the support. A thin row's Hessian is singular, so it is damped a little."""
    for i in range(count):
        for j in range(count):
            inverse[i * count + j] = hessian[chosen[i] * rank + chosen[j]]
        inverse[i * count + i] = inverse[i * count + i] * (1 + 1e-9) + 1e-290
    for k in range(count):
        line = pointer(inverse, k * count)
        pivot, line[k] = 1 / line[k], 1.0
        for j in range(count):
            line[j] *= pivot
        for i in range(count):
            if i != k:
                share, inverse[i * count + k] = inverse[i * count + k], 0.0
                for j in range(count):
                    inverse[i * count + j] -= share * line[j]
