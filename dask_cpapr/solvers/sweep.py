"""What the sweeps of all methods share: their outcome, the scooch, and the scores of a model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_cpapr.engine.rounds import Engine
from dask_cpapr.engine.subproblem import Subproblem
from dask_cpapr.kernels.phi import kkt_violation
from dask_cpapr.solvers.options import Options
from dask_cpapr.state import Masks, Point


class Sweep(NamedTuple):
    point: Point
    phi_above_one: Masks
    kkt_violation: float  # the largest that a mode had before its update
    inner_steps: int
    scooches: int


def scooch(
    A: np.ndarray, weights: np.ndarray, phi_above_one: np.ndarray, options: Options
) -> tuple[np.ndarray, int]:
    """B = (A + S) diag(weights), and the number of entries moved.

    S is kappa where an entry is about 0 although its gradient, 1 - Phi, asks for more.
    """
    is_inadmissible = (options.kappa_tol > A) & phi_above_one
    moved = int(np.count_nonzero(is_inadmissible)) if options.kappa else 0
    if not moved:
        return A * weights, 0
    B = A.copy()
    B[is_inadmissible] += options.kappa
    B *= weights
    return B, moved


def log_likelihood_of(engine: Engine, point: Point) -> float:
    if point.log_likelihood is not None:
        return point.log_likelihood
    mode = engine.job.modes[-1]  # after a sweep, the workers have the factors that this one needs
    logs = Subproblem(engine, mode, point.factors).log_rate_sum(point.factors[mode] * point.weights)
    return logs - float(point.weights.sum())


def scored(engine: Engine, point: Point) -> Point:
    return replace(point, log_likelihood=log_likelihood_of(engine, point))


def kkt_violation_of(engine: Engine, point: Point, eps: float | None) -> float:
    """The largest violation over the modes that the engine reads."""
    worst = 0.0
    for mode in engine.job.modes:
        B = point.factors[mode] * point.weights
        Phi = Subproblem(engine, mode, point.factors, eps or 0.0).phi(B, exact=True)
        worst = max(worst, kkt_violation(B, Phi))
    return worst
