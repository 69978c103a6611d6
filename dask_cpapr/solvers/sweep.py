"""What the sweeps of all methods share: their outcome, and the scores of a model."""

from dataclasses import replace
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


def use_dispersion_of(engine: Engine, point: Point) -> None:
    """Each point has its own theta, since a fit compares starts and goes back to earlier points."""
    engine.objective = replace(engine.objective, dispersion=point.dispersion)


def scored(engine: Engine, point: Point) -> Point:
    """`point` with its log-likelihood and its objective."""
    if point.log_likelihood is not None:
        return point
    use_dispersion_of(engine, point)
    (logs,) = engine.attempt(
        lambda: engine.graph.run(log_scores(engine, point.factors, point.weights))
    )
    likelihood, other_terms = logs.total.tolist()
    return replace(point, log_likelihood=likelihood, other_terms=other_terms)


def kkt_violation_of(engine: Engine, point: Point, eps: float | None) -> float:
    """The largest violation over the modes that the engine reads."""
    use_dispersion_of(engine, point)
    return engine.attempt(lambda: largest_violation(engine, point.factors, point.weights, eps))
