"""What the sweeps of all methods share: their outcome, and the scores of a model."""

from typing import NamedTuple

from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.scores import largest_violation, log_scores
from dask_cpapr.state import Masks, Point


class Sweep(NamedTuple):
    point: Point
    phi_above_one: Masks
    kkt_violation: float  # the largest that a mode had before its update
    inner_steps: int
    scooches: int


def scored(engine: Engine, point: Point) -> Point:
    """`point` with its log-likelihood and log-prior."""
    if point.log_likelihood is not None:
        return point
    (logs,) = engine.attempt(
        lambda: engine.graph.run(log_scores(engine, point.factors, point.weights))
    )
    return Point(point.weights, point.factors, *logs.total.tolist())


def kkt_violation_of(engine: Engine, point: Point, eps: float | None) -> float:
    """The largest violation over the modes that the engine reads."""
    return engine.attempt(lambda: largest_violation(engine, point.factors, point.weights, eps))
