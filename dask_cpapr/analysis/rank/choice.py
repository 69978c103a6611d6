"""The rank of `explore`: where the held-out score peaks, or else where components stay stable."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from dask_cpapr.analysis.rank.presence import drop_unneeded
from dask_cpapr.analysis.rank.search import LEAST_GAIN, Models, RankSearch
from dask_cpapr.analysis.trials import INDEPENDENT_FITS, Trials, stability
from dask_cpapr.model import KruskalModel, given_names, is_dead
from dask_cpapr.problem.splits import Split
from dask_cpapr.result import STABLE
from dask_cpapr.solvers.smoothing import USUAL_SMOOTHING, walk_amounts
from dask_cpapr.state import Charges
from dask_cpapr.utils.display import counted

# Lower ranks are tried, in steps of about this ratio, until this share is found again.
_STEP_DOWN, _ENOUGH_STABLE = 0.85, 0.9
# Among those ranks, a component that is not found again cancels this many that are.
_COST_OF_UNSTABLE = 3
# A close call is repeated on more splits: at most this many, with this many nonzeros in all.
_MOST_SPLITS, _MOST_NONZEROS = 8, 500_000


class RankChoice:
    """Call `decide` first. As in `Trials`, a rank counts only learned components."""

    rank: int
    decided_by: Literal["user", "score", "dead", "stability", "limit", "time"]
    #: A model of this rank, fitted to the first split.
    start: KruskalModel

    def __init__(self, trials: Trials, least: int = 1) -> None:
        self._trials, self._schedule, self._least = trials, trials.schedule, least
        self._known = len(trials.known or ())  # the absent ones too
        self.scores: dict[int, float] = {}
        self._found_again: dict[int, int] = {}
        self._independent: dict[int, list[KruskalModel]] = {}

    def decide(self, most: int) -> None:
        """Take the rank that was given, or else choose one up to `most`."""
        self._schedule.begin("rank")
        if (given := self._trials.asked.rank) is not None:
            self.rank, self.decided_by = given - self._known, "user"
            self.start = self._score(self.rank)
            return
        self._choose(most)
        if self.decided_by == "time":
            highest = self._known + max(self.scores)
            self._schedule.skipped.append(
                f"the choice of rank stopped after trying up to {highest}"
            )

    def best_smoothing(self) -> float:
        """The amount under which this rank scores best."""
        self._schedule.begin("smoothing")
        if self._schedule.is_late():
            self._schedule.skipped.append(
                f"the smoothing was not chosen but set to {USUAL_SMOOTHING:g}"
            )
            return USUAL_SMOOTHING
        with self._trials.split(0) as split:
            trial = partial(self._trials.scored, split, self.rank)
            return walk_amounts(trial, self.start, self._schedule.is_late)

    def _choose(self, most: int) -> None:
        search, is_whole = self._search(most, splits=1)
        self._adopt(search)
        self._schedule.begin("stable rank")
        self.decided_by = "time" if not is_whole else "limit" if self.rank == most else "score"
        if not is_whole or self.rank == self._least:
            return
        if not search.has_clear_peak:
            self._lower_to_stable(least=search.rank_with_half_the_gain)
            return
        splits = min(_MOST_SPLITS, _MOST_NONZEROS // self._trials.problem.tensor.nnz)
        if splits > 1 and self._is_close_call(search, splits):
            search, is_whole = self._search(min(most, 2 * self.rank), splits)
            if is_whole:
                self._adopt(search)

    def _is_close_call(self, search: RankSearch, splits: int) -> bool:
        """Whether a component is in doubt, or a higher rank that scored a little better holds up.

        The scores of such ranks are corrected by their mean gain on more splits.
        """
        if self._measure(self.rank) != self.rank:
            return True
        ours = self.scores[self.rank]
        rivals = [rank for rank, score in self.scores.items() if rank > self.rank and score > ours]
        if not rivals:
            return False

        def mean_score(rank: int) -> float:
            # The start has seen some held-out cells, which can only favour a higher rank.
            fits = self._trials.scored_all(parts, rank, None, [search.models[rank][0]] * splits)
            return float(np.mean([score for _, score in fits]))

        with self._splits(splits) as parts:
            before = mean_score(self.rank)
            self.scores |= {rank: ours + mean_score(rank) - before for rank in rivals}
        gains = ((self.scores[rank] - ours) / (rank - self.rank) for rank in rivals)
        return max(gains) > LEAST_GAIN / math.sqrt(splits)

    @contextmanager
    def _splits(self, count: int) -> Iterator[list[Split]]:
        with ExitStack() as stack:
            yield [stack.enter_context(self._trials.split(number)) for number in range(count)]

    def drop_dead(self, model: KruskalModel) -> bool:
        """Lower the rank by the components that died in a fit to all cells, if any did."""
        live = max(int((~is_dead(model.weights) & _is_learned(model)).sum()), self._least)
        if self.decided_by in ("user", "time") or live == self.rank:
            return False
        self.rank, self.decided_by = live, "dead"
        self.start = self._score(live)
        return True

    def add_one(self) -> None:
        """Count a component that a part did not show, and that was found among all events."""
        self.rank += 1

    def drop_absent(self) -> None:
        """Go on without the known components that the data does not need."""
        self._schedule.begin("absent")
        drop_unneeded(self._trials, self.start)
        with self._trials.split(0) as split:
            self.start = self._trials.scored(split, self.rank, None, None, rounds=1)[0]
        self._independent = {}

    def searched_fits(self, alpha: float) -> list[KruskalModel]:
        """The independent fits of this rank, if they have been made, or else new ones."""
        return self._independent.get(self.rank) or self._trials.independent_fits(self.rank, alpha)

    def independent_fits(self, alpha: float, charges: Charges | None) -> list[KruskalModel]:
        starts = self._independent.get(self.rank, ())
        return self._trials.independent_fits(self.rank, alpha, starts, charges)

    def record(self, model: KruskalModel, stabilities: np.ndarray) -> int:
        """Note how many learned components of a model were found again."""
        stabilities = stabilities[_is_learned(model)]
        self._found_again[len(stabilities)] = found = int((stabilities >= STABLE).sum())
        return found

    def table(self) -> pd.DataFrame:
        rows = [
            (self._known + rank, score, self._found_again.get(rank, np.nan) / (rank or np.nan))
            for rank, score in sorted(self.scores.items())
        ]
        return pd.DataFrame(rows, columns=["rank", "held_out_log_likelihood", "stable"])

    def reason(self) -> str:
        held_out = f"held-out {self._trials.split_by}"
        rank, learned = self._known + self.rank, ""
        if self._known and self.decided_by != "user":
            learned = (
                f" Beside the catalogue, the data needs {counted(self.rank, 'new component')}."
            )
        if self.decided_by == "stability":
            above = min(rank for rank in self._found_again if rank > self.rank)
            return (
                f"Stability decided the rank. More than {rank} components predict {held_out} "
                f"better, but independent fits do not find them all again: at rank "
                f"{self._known + above} they miss {above - self._found_again[above]}.{learned}"
            )
        return {
            "user": "The rank was given.",
            "score": f"The held-out score decided the rank: above rank {rank}, {held_out} "
            "are predicted no better.",
            "dead": f"The held-out score decided the rank: it is flat above rank {rank}, "
            "where further components get no events.",
            "limit": f"The rank is the highest that was allowed, and it predicts {held_out} best.",
            "time": f"Time ran out, so the rank is the best on {held_out} of those tried.",
        }[self.decided_by] + learned

    def _search(self, most: int, splits: int) -> tuple[RankSearch, bool]:
        """A search by the mean score of several splits, and whether it ended in time."""
        # In a close call, a poor optimum would cost more than a component gains.
        scored = partial(self._trials.scored_all, rounds=int(splits > 1))
        with self._splits(splits) as parts:

            def trial(rank: int, starts: Models | None) -> tuple[Models, float]:
                self._schedule.say(f"trying rank {self._known + rank}")
                fits = scored(parts, rank, None, starts or [None] * splits)
                return [model for model, _ in fits], float(np.mean([score for _, score in fits]))

            gain = LEAST_GAIN / math.sqrt(splits)
            search = RankSearch(trial, most, gain, least=self._least, known=self._known)
            return search, search.run(self._schedule.is_late) and not self._schedule.has_run_late

    def _adopt(self, search: RankSearch) -> None:
        self.rank, self.scores = search.best_rank, dict(search.scores)
        self.start = search.models[self.rank][0]

    def _score(self, rank: int) -> KruskalModel:
        with self._trials.split(0) as split:
            model, score = self._trials.scored(split, rank, None, None)
        self.scores[rank] = max(score, self.scores.get(rank, score))
        return model

    def _measure(self, rank: int) -> int | None:
        """How many components are found again; None if time ran out."""
        self._schedule.say(f"stability at rank {rank}")
        models = self._trials.independent_fits(rank, with_whole=True)
        if len(models) <= INDEPENDENT_FITS:
            return None
        *others, model = models
        self._independent[rank] = others
        return self.record(model, stability(model, others))

    def _lower_to_stable(self, least: float) -> None:
        """Where no rank down to `least` is mostly stable, the held-out score's rank stands."""
        rank, top, best = self.rank, self.rank, 0
        while rank >= max(least, self._least + 1) and rank > best:
            if (found := self._measure(rank)) is None:
                self.decided_by = "time"
                return
            start = self.start if rank == top else self._score(rank)
            if (worth := found - _COST_OF_UNSTABLE * (rank - found)) > best:
                best, self.rank, self.start = worth, rank, start
                self.decided_by = "stability" if rank < top else self.decided_by
            self._independent = {self.rank: self._independent[self.rank]}
            if found >= _ENOUGH_STABLE * rank:
                return
            # A lower rank seldom has more stable components than this one.
            rank = max(rank // 2, min(int(_STEP_DOWN * rank), math.ceil(found / _ENOUGH_STABLE)))


def _is_learned(model: KruskalModel) -> np.ndarray:
    return np.array([name is None for name in given_names(model)])
