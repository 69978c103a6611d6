"""How `explore` goes from a search on a part of the events to a start for all of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_cpapr.analysis.rank.choice import RankChoice
from dask_cpapr.analysis.rank.search import LEAST_GAIN
from dask_cpapr.analysis.trials import Trials, stability
from dask_cpapr.engine.components import merged_model, random_columns
from dask_cpapr.model import KruskalModel, normalised
from dask_cpapr.result import STABLE, FitResult

#: More smoothing can help a part, but among all events it only shrinks the small components.
MOST_SMOOTHING = 0.1
_MORE, _THEIR_SHARE = 2, 0.05  # components that are added, and the events that they start with
_MOST_MISSED = 4


class PartSearch(NamedTuple):
    share: float
    independent: list[KruskalModel]  # with weights that suit all events

    @property
    def reason(self) -> str:
        return f" Ranks were compared on a random {100 * self.share:.2g}% of the events."


def searched(trials: Trials, choice: RankChoice, alpha: float) -> list[KruskalModel]:
    """The best model of a part, followed by the independent fits.

    The model that chose the rank is continued. It needs a search only if those disagree with it.
    """
    trials.schedule.say(f"searching at rank {choice.rank}")
    best = trials.fit(
        trials.problem, replace(trials.options(choice.rank, alpha), init=choice.start)
    )
    others = choice.searched_fits(alpha)
    if not others or _missed(best.model, others):
        found = trials.fit(trials.problem, trials.search_options(choice.rank, alpha))
        best = max(best, found, key=lambda own: own.objective)
    return [best.model, *others]


def _missed(model: KruskalModel, others: list[KruskalModel]) -> int:
    return int((stability(model, others) < STABLE).sum())


def _with_more(model: KruskalModel, more: int, seed: int) -> KruskalModel:
    columns = [random_columns((seed, 0), n, (size, more)) for n, size in enumerate(model.shape)]
    factors = normalised(KruskalModel(np.ones(more), columns)).factors
    weights = np.append(model.weights, np.full(more, _THEIR_SHARE * model.weights.sum() / more))
    return KruskalModel(weights, map(np.hstack, zip(model.factors, factors, strict=True)))


def checked_on_all(whole: Trials, start: KruskalModel, seed: int) -> tuple[KruskalModel, bool]:
    """`start` continued on all events, and whether more components predict those better.

    A component with few events may not show in a part.
    """
    whole.schedule.say("looking for small components")
    with whole.split(0) as split:
        model, score = whole.scored(split, start.rank, None, start)
        _, wider = whole.scored(split, start.rank + _MORE, None, _with_more(model, _MORE, seed))
    return model, wider - score > LEAST_GAIN * _MORE and not whole.schedule.is_late()


def independent_on_all(
    whole: Trials, part: PartSearch, result: FitResult, seed: int
) -> list[KruskalModel]:
    """The part's independent fits, each continued on its own share of all events.

    If they lack components that a part hardly shows, they first look for more, from random columns.
    """
    model, found = result.model, []
    missed = _missed(model, part.independent) if part.independent else 0
    plain = whole.options(model.rank, result.options["smoothing"])
    for number, start in enumerate(part.independent):
        if whole.schedule.is_late():
            break
        with whole.independent_split(number) as split:
            if missed:
                wide = _with_more(start, min(missed, _MOST_MISSED) + 1, seed + 1 + number)
                wide = whole.fit(split.training, replace(plain, rank=wide.rank, init=wide)).model
                start = merged_model(wide, model.rank)
            options = replace(plain, init=start, sparsity=result.options["sparsity"])
            fit = whole.fit(split.training, options)
        found += [fit.model] * (fit.stop_reason != "callback")
    return found
