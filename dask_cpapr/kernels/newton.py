"""The projected damped Newton step of one row, from its gradient and Hessian."""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.kernels.jit import inlined, reads, shared, writes
from dask_cpapr.kernels.machine import Pointer, pointer

#: Past this violation a rate is near 0, where the quadratic model is useless.
NEAR_A_POLE = 2.0
_VECTORS = 8
#: The types of what `newton_room` returns.
ROOM_TYPES = (writes(np.float64, 2), writes(np.intp, 2))
MATRIX = reads(np.float64, 2)


class Newton(NamedTuple):
    """Room for a step. All but `phi` and `step` hold only the entries that are `chosen`."""

    phi: Pointer
    step: Pointer
    b: Pointer
    gradient: Pointer
    move: Pointer
    target: Pointer
    trial: Pointer
    solution: Pointer
    hessian: Pointer
    triangle: Pointer
    chosen: Pointer
    free: Pointer


def newton_room(rank: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros((_VECTORS + 2 * rank, rank)), np.zeros((2, rank), np.intp)


@inlined
def newton_in(numbers: Any, places: Any) -> Newton:
    rank = numbers.shape[1]
    return Newton(
        pointer(numbers, 0),
        pointer(numbers, rank),
        pointer(numbers, 2 * rank),
        pointer(numbers, 3 * rank),
        pointer(numbers, 4 * rank),
        pointer(numbers, 5 * rank),
        pointer(numbers, 6 * rank),
        pointer(numbers, 7 * rank),
        pointer(numbers, _VECTORS * rank),
        pointer(numbers, (_VECTORS + rank) * rank),
        pointer(places, 0),
        pointer(places, rank),
    )


@shared
def choose(work: Newton, b: Pointer, rank: int) -> tuple[int, float]:
    """Pick the entries that may move. Returns their number and the row's KKT violation."""
    count, violation = 0, 0.0
    for r in range(rank):
        gradient = 1 - work.phi[r]
        violation = max(violation, abs(min(b[r], gradient)))
        if b[r] > 0 or gradient < 0:
            work.chosen[count], work.b[count], work.gradient[count] = r, b[r], gradient
            count += 1
    return count, violation


@shared
def find_step(work: Newton, count: int, rank: int, violation: float) -> tuple[float, float]:
    """Set `step` by minimising the quadratic model over b >= 0, with an active set.

    Returns the objective's rate of descent and its curvature along the step.
    """
    # Relative to the diagonal, so free of scale; it fades as the row converges.
    damping = 1 + 1e-10 + 0.01 * min(violation, 1.0)
    free = 0
    for i in range(count):
        # Entries with a gradient this large can all be set to 0 at once, and the loss still falls.
        is_pressed = work.b[i] * work.hessian[i * count + i] * count < work.gradient[i]
        work.move[i] = -work.b[i] if is_pressed else 0.0
        if not is_pressed:
            work.free[free] = i
            free += 1
    while free:
        _solve_for_target(work, count, free, damping)
        if not _advance(work, count):
            break
        before, free = free, 0
        for k in range(before):
            i = work.free[k]
            if work.move[i] > -work.b[i] or work.target[i] >= -work.b[i]:
                work.free[free] = i
                free += 1
        if free == before:  # only with numbers that are not finite
            break
    for r in range(rank):
        work.step[r] = 0.0
    for i in range(count):
        work.step[work.chosen[i]] = work.move[i]
    return _slope_and_curvature(work, count, work.move)


@shared
def take_step(
    work: Newton, b: Pointer, rank: int, descent: float, curvature: float, shrinkage: float
) -> None:
    """Go along `step` as far as is sure to gain, if no rate loses more than `shrinkage` of itself.

    At length a, the objective changes by at most
    -a descent + a^2 curvature / (2 (1 - a shrinkage)), so no line search is needed.
    """
    if not 0 < descent < math.inf:
        return
    length = 1.0
    if not curvature < 1.5 * descent * (1 - shrinkage):
        length = min(1.0, descent / (curvature + descent * shrinkage))
    for r in range(rank):
        b[r] = max(0.0, b[r] + length * work.step[r])


@shared
def step_from_sums(
    work: Newton, b: Pointer, rank: int, hessian: Pointer, least_count: float, most_damping: float
) -> float:
    """Take a step from `work.phi` and the rank x rank `hessian`, without the row's nonzeros.

    Returns the rate of descent along it, which is infinite near a pole.
    """
    top = 0
    for r in range(rank):
        top = r if work.phi[r] > work.phi[top] else top
    if work.phi[top] - 1 > NEAR_A_POLE:  # the step of `coordinate_pass`
        b[top] += work.phi[top] / hessian[top * rank + top] * (work.phi[top] - 1)
        return math.inf
    count, violation = choose(work, b, rank)
    for i in range(count):
        for j in range(count):
            work.hessian[i * count + j] = hessian[work.chosen[i] * rank + work.chosen[j]]
    descent, curvature = find_step(work, count, rank, min(violation, most_damping))
    # No rate shrinks by more than an entry of b does, nor than the curvature allows.
    shrinkage = 0.0
    for r in range(rank):
        if work.step[r] < 0:
            shrinkage = max(shrinkage, -work.step[r] / b[r])
    shrinkage = min(shrinkage, math.sqrt(curvature / least_count))
    take_step(work, b, rank, descent, curvature, shrinkage)
    return descent


@shared
def _solve_for_target(work: Newton, count: int, free: int, damping: float) -> None:
    """The model's minimum over the free entries, by Cholesky, with the others where they are."""
    for i in range(count):
        work.target[i] = work.move[i]
    for k in range(free):
        work.target[work.free[k]] = 0.0
    lower, solution = work.triangle, work.solution  # the diagonal holds inverses
    for k in range(free):
        line = pointer(work.hessian, work.free[k] * count)
        right, pivot = -work.gradient[work.free[k]], line[work.free[k]] * damping
        for i in range(count):
            right -= line[i] * work.target[i]
        for j in range(k):
            entry = line[work.free[j]]
            for m in range(j):
                entry -= lower[k * free + m] * lower[j * free + m]
            entry *= lower[j * free + j]
            lower[k * free + j] = entry
            right, pivot = right - entry * solution[j], pivot - entry * entry
        lower[k * free + k] = 1 / math.sqrt(pivot) if pivot > 0 else 0.0
        solution[k] = right * lower[k * free + k]
    for k in range(free - 1, -1, -1):
        for j in range(k + 1, free):
            solution[k] -= lower[j * free + k] * solution[j]
        solution[k] *= lower[k * free + k]
        work.target[work.free[k]] = solution[k]


@shared
def _advance(work: Newton, count: int) -> bool:
    """Move to the target. If a bound is in the way, stop there or project, and return True."""
    fraction, blocker = 1.0, -1
    for i in range(count):
        work.trial[i] = max(work.target[i], -work.b[i])
        if work.target[i] < -work.b[i]:
            reach = (work.move[i] + work.b[i]) / (work.move[i] - work.target[i])
            if reach <= fraction:
                fraction, blocker = reach, i
    for i in range(count):
        work.move[i] = max(work.move[i] + fraction * (work.target[i] - work.move[i]), -work.b[i])
    if blocker < 0:
        return False
    work.move[blocker] = -work.b[blocker]
    descent, curvature = _slope_and_curvature(work, count, work.move)
    trial_descent, trial_curvature = _slope_and_curvature(work, count, work.trial)
    if trial_descent - trial_curvature / 2 > descent - curvature / 2:
        for i in range(count):
            work.move[i] = work.trial[i]
    return True


@shared
def _slope_and_curvature(work: Newton, count: int, move: Pointer) -> tuple[float, float]:
    descent, curvature = 0.0, 0.0
    for i in range(count):
        bent = 0.0
        for j in range(count):
            bent += work.hessian[i * count + j] * move[j]
        descent, curvature = descent - work.gradient[i] * move[i], curvature + bent * move[i]
    return descent, max(curvature, 0.0)
