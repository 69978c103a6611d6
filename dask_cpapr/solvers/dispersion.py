"""Fitting theta, together with the scale of the weights.

Where both are best, the model's rates sum to the counts, and so do the expected bursts times their
mean size. So the weights are scaled first, and theta is the root of the second equation. Fitted in
turns, the two would creep.
"""

import math
from dataclasses import replace
from functools import cache

from dask_cpapr.engine.bursts import total_bursts
from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.scores import expected_events
from dask_cpapr.solvers.sweep import Sweep
from dask_cpapr.state import Point, Start

# Less than this is taken as 0, so that Poisson counts are fitted at the Poisson speed.
_LEAST, _MOST = 1e-4, 1e12
_FIRST_SWEEPS, _SWEEPS_APART = 3, 5
# In log(theta): the first step from the last value, and the accuracy of the root.
_FIRST_STEP, _ACCURACY = 0.05, 1e-9


def is_due(number: int, sweep: Sweep, tol: float) -> bool:
    """Whether theta is fitted after sweep `number`. A fit may converge only if it is."""
    return number <= _FIRST_SWEEPS or not number % _SWEEPS_APART or sweep.kkt_violation < tol


def with_best_dispersion(engine: Engine, point: Point) -> Point:
    """`point` with the theta and the scale that suit its factors. It is not scored."""
    total = engine.job.tensor.total
    weights = point.weights * (total / expected_events(engine, point.factors, point.weights))

    @cache
    def surplus(log_theta: float) -> float:
        """Positive where theta is too large. The divisor keeps it from vanishing at 0."""
        theta = math.exp(log_theta)
        bursts = total_bursts(engine, point.factors, weights, theta)
        return math.log(bursts / total) / math.log1p(theta)

    near, step = math.log(point.dispersion or _LEAST), _FIRST_STEP if point.dispersion else 2.0
    step = -step if surplus(near) > 0 else step
    while (far := min(max(near + step, math.log(_LEAST)), math.log(_MOST))) != near:
        if (surplus(far) > 0) != (surplus(near) > 0):
            from scipy.optimize import brentq  # slow to import, and most fits do not need it

            root = brentq(surplus, near, far, xtol=_ACCURACY)
            return Point(weights, point.factors, dispersion=math.exp(root))
        near, step = far, 4 * step
    return Point(weights, point.factors, dispersion=_MOST if step > 0 else 0.0)


def refitted(engine: Engine, start: Start) -> Start:
    """`start` with the best theta. The point before is scaled alike, so extrapolation goes on."""
    point = engine.attempt(lambda: with_best_dispersion(engine, start.point))
    scale, previous = point.weights.sum() / start.point.weights.sum(), start.previous
    previous = previous and Point(previous.weights * scale, previous.factors)
    return replace(start, point=point, previous=previous)
