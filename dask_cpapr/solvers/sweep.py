"""What the sweeps of all methods share: their outcome, and the scores of a model."""

from dataclasses import replace
from typing import NamedTuple

from dask_cpapr.engine.phi import largest_violation, log_rates
from dask_cpapr.engine.placement import Engine
from dask_cpapr.state import Masks, Point


class Sweep(NamedTuple):
    point: Point
    phi_above_one: Masks
    kkt_violation: float  # the largest that a mode had before its update
    inner_steps: int
    scooches: int


def log_likelihood_of(engine: Engine, point: Point) -> float:
    if point.log_likelihood is not None:
        return point.log_likelihood
    (logs,) = engine.attempt(
        lambda: engine.graph.run(log_rates(engine, point.factors, point.weights))
    )
    return float(logs.total - point.weights.sum())


def scored(engine: Engine, point: Point) -> Point:
    return replace(point, log_likelihood=log_likelihood_of(engine, point))


def kkt_violation_of(engine: Engine, point: Point, eps: float | None) -> float:
    """The largest violation over the modes that the engine reads."""
    return engine.attempt(lambda: largest_violation(engine, point.factors, point.weights, eps))
