"""The state of a fit. Each sweep makes a new state and changes no array of the old one, so an
interrupt at any moment leaves a complete model.

A factor or a mask is an array, or a handle on one that the workers hold.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_cpapr.result import SweepRecord

#: Per mode, where the last Phi was above 1; None for nowhere.
Masks = Sequence[Any]
#: By sparse mode, the log-likelihood that a nonzero entry must earn.
Charges = Mapping[int, float]


@dataclass(frozen=True, eq=False)
class Point:
    """A model whose columns sum to 1."""

    weights: np.ndarray
    factors: Sequence[Any]
    log_likelihood: float | None = None
    # What the other terms of the objective add to the log-likelihood, known whenever that is.
    other_terms: float = 0.0
    dispersion: float = 0.0

    @property
    def objective(self) -> float | None:
        """What a fit maximises."""
        return None if self.log_likelihood is None else self.log_likelihood + self.other_terms


@dataclass(frozen=True, eq=False)
class Start:
    """One start, as far as it has come."""

    point: Point
    phi_above_one: Masks
    sweeps: int = 0
    gain: float | None = None  # of the objective in the last sweep, if known and accepted
    previous: Point | None = None  # extrapolation goes from here through `point`
    accepted_sweeps: int = 0  # sweeps accepted since extrapolation last overshot
    better: Point | None = None  # an earlier point, while a scooch has left `point` below it
    # Shared with the states before and after this one; its first `sweeps` entries belong here.
    records: list[SweepRecord] = field(default_factory=list)

    @property
    def best(self) -> Point:
        return self.better or self.point

    @property
    def history(self) -> list[SweepRecord]:
        return self.records[: self.sweeps]


@dataclass(frozen=True, eq=False)
class FitState:
    start: Start
    start_scores: tuple[float, ...] = ()  # the objectives of the starts whose trials are over
    best_start: Start | None = None  # the best of those, until all are over
    seconds: float = 0.0
    stage: int = 0  # the place of `start` among the fit's stages
    charges: Charges = field(default_factory=dict)  # none before the stage that applies them

    def with_arrays(self, convert: Callable[[Sequence[Any]], list[Any]]) -> "FitState":
        """This state with each model's factors, and each list of masks, passed to `convert`."""

        def point(old: Point | None) -> Any:
            return old and replace(old, factors=convert(old.factors))

        def start(old: Start | None) -> Any:
            if old is None:
                return None
            points = {name: point(getattr(old, name)) for name in ("point", "previous", "better")}
            return replace(old, phi_above_one=convert(old.phi_above_one), **points)

        return replace(self, start=start(self.start), best_start=start(self.best_start))
