"""The log-likelihood and the KKT violation of a model, always in float64."""

from dataclasses import replace

from dask_cpapr.engine.rounds import Engine
from dask_cpapr.engine.subproblem import Subproblem
from dask_cpapr.kernels.update import kkt_violation
from dask_cpapr.solvers.state import Point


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
