"""Which of the known components the data needs."""

import math
from dataclasses import replace

import numpy as np

from dask_cpapr.analysis.trials import Trials
from dask_cpapr.known import Known
from dask_cpapr.model import KruskalModel, given_names, with_more_components
from dask_cpapr.result import FitResult

# How many standard deviations above chance a component must be.
_DEVIATIONS = 3.0


def drop_unneeded(trials: Trials, start: KruskalModel) -> None:
    """Take out of `trials.known` the components that the others can stand in for.

    Each is left out of a fit to all cells in turn, the lightest first. It stays out unless the
    likelihood falls by more than chance explains.
    """
    untested = list(trials.known.names) if trials.known else []
    model, likelihood = trials.plain_fit(trials.known, start)
    while untested and model.rank > 1 and not trials.schedule.is_late():
        assert trials.known is not None
        names = trials.known.names
        number = min(map(names.index, untested), key=model.weights.__getitem__)
        untested.remove(names[number])
        trials.schedule.say("finding the absent components")
        rest = trials.known.only([*names[:number], *names[number + 1 :]])
        factors = [np.delete(factor, number, axis=1) for factor in model.factors]
        other, score = KruskalModel(np.delete(model.weights, number), factors), likelihood
        if model.weights[number]:
            other, score = trials.plain_fit(rest, other)
        if likelihood - score < _gain_by_chance(model, trials.known, number):
            model, likelihood, trials.known = other, score, rest


def with_absent(result: FitResult, known: Known | None) -> FitResult:
    """`result`, followed by the known components that were taken out of its fit."""
    names = [name for name in known.names if name not in given_names(result.model)] if known else []
    if known is None or (absent := known.only(names)) is None:
        return result
    factors = [np.full((size, len(names)), 1 / size) for size in result.model.shape]
    absent.impose(np.zeros(len(names)), factors)

    def padded(model: KruskalModel) -> KruskalModel:
        return with_more_components(model, absent.names, factors)

    stability, found = result.stability, result.intervals
    if found is not None:
        found = replace(
            found, lower=padded(found.lower), mean=padded(found.mean), upper=padded(found.upper)
        )
    stability = None if stability is None else np.pad(stability, (0, len(names)))
    return replace(result, model=padded(result.model), stability=stability, intervals=found)


def _gain_by_chance(model: KruskalModel, known: Known, component: int) -> float:
    """A fit to noise gains half the square of its largest singular value, which is about the sum
    of the square roots of its sides."""
    free = (f for n, f in enumerate(model.factors) if component not in known.components.get(n, ()))
    sides = [np.count_nonzero(factor[:, component]) for factor in free]
    return (sum(map(math.sqrt, sides)) + _DEVIATIONS) ** 2 / 2
