"""How `explore` goes from a search on a part of the events to a start for all of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dask_cpapr.analysis.rank.choice import RankChoice
from dask_cpapr.analysis.rank.search import LEAST_GAIN
from dask_cpapr.analysis.trials import Trials, stability
from dask_cpapr.engine.components import merged_model, random_columns
from dask_cpapr.model import KruskalModel, normalise_columns
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem
from dask_cpapr.problem.sample import GROWTH, part_of, part_sizes, shares_for
from dask_cpapr.result import STABLE, FitResult
from dask_cpapr.solvers.fit import Fitted
from dask_cpapr.solvers.sample import part_seed, scaled, through_parts

# More smoothing can help a part, but among all events it only shrinks the small components.
_MOST_SMOOTHING = 0.1
_MORE, _THEIR_SHARE = 3, 0.05  # components that are added, and the events that they start with
_MOST_MISSED = 4


class PartSearch(NamedTuple):
    """Its models have weights that suit all events."""

    share: float
    choice: RankChoice
    smoothing: float
    start: KruskalModel
    independent: list[KruskalModel]
    has_added: bool

    @property
    def reason(self) -> str:
        added = ", and one small component was then found among all" * self.has_added
        return f" Ranks were compared on a random {100 * self.share:.2g}% of the events{added}."


def search_on_parts(problem: Problem, whole: Trials, most: int) -> PartSearch | None:
    """Search on the smallest part that shows all components. None if that takes all events."""
    schedule, sizes = whole.schedule, part_sizes(problem.tensor)
    shares = shares_for(problem, sizes)

    def continued(part: Problem, options: Options) -> Fitted:
        return whole.fit(part, options, options.max_iter)

    for number, share in enumerate(shares):
        schedule.plan(sizes[number], problem.tensor.nnz)
        with part_of(problem, share, part_seed(whole.asked.random_state, number)) as part:
            choice, alpha, models = _chosen(whole.on_part(part, share), most)
        start, *others = (scaled(model, 1 / share) for model in models)
        options = replace(whole.options(choice.rank, alpha), init=start)
        start = through_parts(problem, shares[number + 1 :], options, continued)
        if choice.decided_by in ("score", "dead") and not schedule.is_late():
            may_add = choice.rank + 1 in choice.scores
            start, has_more = _checked_on_all(whole, start, may_add=may_add)
            if has_more and schedule.has_time_to_repeat(GROWTH):
                continue
            schedule.skipped += ["small components may be missing"] * has_more
        if has_added := start.rank > choice.rank:
            choice.add_one()
        return PartSearch(share, choice, alpha, start, others, has_added)
    return None


def _chosen(trials: Trials, most: int) -> tuple[RankChoice, float, list[KruskalModel]]:
    """The rank of a part, the smoothing for all events, and the models of `_searched`."""
    choice = RankChoice(trials)
    choice.decide(most)
    alpha = choice.best_smoothing()
    trials.schedule.begin("optimum")
    models = _searched(trials, choice, alpha)
    if not trials.schedule.is_late() and choice.drop_dead(models[0]):
        models = _searched(trials, choice, alpha)
    return choice, min(alpha, _MOST_SMOOTHING), models


def _searched(trials: Trials, choice: RankChoice, alpha: float) -> list[KruskalModel]:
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
    """`model` with its lightest component split at random, and the rest of `more` added at random.

    Two small components are often found as one, which random ones are slow to take apart.
    """
    lightest, weights, factors = int(model.weights.argmin()), model.weights.copy(), []
    for mode, factor in enumerate(model.factors):
        new, factor = random_columns((seed, 0), mode, (len(factor), more)), factor.copy()
        new[:, 0] *= factor[:, lightest]
        factor[:, lightest] -= 0.99 * new[:, 0]
        factors.append(np.hstack([factor, new]))
        normalise_columns(factors[-1])
    weights[lightest] /= 2
    added = np.full(more - 1, _THEIR_SHARE * weights.sum() / (more - 1))
    return KruskalModel(np.concatenate([weights, weights[[lightest]], added]), factors)


def _checked_on_all(
    whole: Trials, start: KruskalModel, *, may_add: bool
) -> tuple[KruskalModel, bool]:
    """`start` continued on all events, and whether more components predict those better.

    A component with few events may not show in a part. If one is all that lacks, it is added.
    """
    whole.schedule.say("looking for small components")
    seed = whole.asked.random_state
    with whole.split(0) as split:
        model, score = whole.scored(split, start.rank, None, start)
        wide, best = whole.scored(split, start.rank + _MORE, None, _with_more(model, _MORE, seed))
        if best - score <= LEAST_GAIN * _MORE or whole.schedule.is_late():
            return model, False
        if may_add:
            wide, score = whole.scored(
                split, model.rank + 1, None, merged_model(wide, model.rank + 1)
            )
            if best - score <= LEAST_GAIN * (_MORE - 1):
                return wide, False
    return model, True


def independent_on_all(whole: Trials, part: PartSearch, result: FitResult) -> list[KruskalModel]:
    """The part's independent fits, each continued on its own share of all events.

    If they lack components that a part hardly shows, they first look for more, from random columns.
    """
    model, found, seed = result.model, [], whole.asked.random_state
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
