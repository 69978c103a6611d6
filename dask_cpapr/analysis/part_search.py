"""How `explore` goes from a search on a part of the events to a start for all of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_cpapr.analysis.rank.choice import RankChoice
from dask_cpapr.analysis.rank.search import LEAST_GAIN
from dask_cpapr.analysis.trials import Trials
from dask_cpapr.engine.components import random_columns
from dask_cpapr.model import KruskalModel, normalised

#: More smoothing can help a part, but among all events it only shrinks the small components.
MOST_SMOOTHING = 0.1
_MORE, _THEIR_SHARE = 2, 0.05  # components that are added, and the events that they start with


class PartSearch(NamedTuple):
    share: float
    independent: list[KruskalModel]  # with weights that suit all events

    @property
    def reason(self) -> str:
        return f" Ranks were compared on a random {100 * self.share:.2g}% of the events."


def searched(trials: Trials, choice: RankChoice, alpha: float) -> KruskalModel:
    """The better of a new search, and the model that chose the rank with its small components."""
    trials.schedule.say(f"searching at rank {choice.rank}")
    continued = replace(trials.options(choice.rank, alpha), init=choice.start)
    both = [(trials.problem, own) for own in (continued, trials.search_options(choice.rank, alpha))]
    return max(trials.fit_all(both), key=lambda own: own.objective).model


def _with_more(model: KruskalModel, seed: int) -> KruskalModel:
    more = KruskalModel(
        np.ones(_MORE),
        [random_columns((seed, 0), n, (size, _MORE)) for n, size in enumerate(model.shape)],
    )
    weights = np.append(model.weights, np.full(_MORE, _THEIR_SHARE * model.weights.sum() / _MORE))
    return KruskalModel(
        weights, map(np.hstack, zip(model.factors, normalised(more).factors, strict=True))
    )


def checked_on_all(whole: Trials, start: KruskalModel, seed: int) -> tuple[KruskalModel, bool]:
    """`start` continued on all events, and whether more components predict those better.

    A component with few events may not show in a part.
    """
    whole.schedule.say("looking for small components")
    with whole.split(0) as split:
        model, score = whole.scored(split, start.rank, None, start)
        _, wider = whole.scored(split, start.rank + _MORE, None, _with_more(model, seed))
    return model, wider - score > LEAST_GAIN * _MORE and not whole.schedule.is_late()
