"""Finding the rank with the best held-out score."""

from collections.abc import Callable, Sequence

import numpy as np

from dask_cpapr.engine.components import merged_model
from dask_cpapr.model import KruskalModel

Models = Sequence[KruskalModel]  # one for each split
#: Fits this rank from these starts, or from random ones. Gives the models and their mean score.
Trial = Callable[[int, Models | None], tuple[Models, float]]
#: What a component must add to the score of one split. One that fits noise can add a little.
LEAST_GAIN = 5.0
_FIRST_GROWTH = 4
_CLEAR_PEAK = 0.25


class RankSearch:
    """Finds the rank that scores best, without trying every rank.

    The rank is doubled, with random starts, until that no longer gains. Then the range around the
    best is halved again and again. Those ranks start from the next larger model, merged down, which
    seldom ends at a poor optimum. Merging can lose a small component, so last the rank above the
    best is tried once more, merged in a way that spares small ones.

    A rank counts only the learned components, which follow the `known` ones in each model.
    """

    def __init__(
        self,
        trial: Trial,
        max_rank: int,
        least_gain: float = LEAST_GAIN,
        *,
        least: int = 1,
        known: int = 0,
    ) -> None:
        self._least, self._known = least, known
        self._trial, self._max_rank, self._least_gain = trial, max_rank, least_gain
        self.scores: dict[int, float] = {}
        self.models: dict[int, Models] = {}
        self._merges: set[tuple[int, int]] = set()  # from which rank to which
        self._has_one_more: set[int] = set()
        self._from_random: dict[int, Models] = {}

    @property
    def best_rank(self) -> int:
        return max(self.scores, key=lambda rank: self.scores[rank] - self._least_gain * rank)

    @property
    def has_clear_peak(self) -> bool:
        """Whether half the best rank and twice that rank together lose a quarter of its gain.

        Where patterns only split into finer ones, the score rises ever more slowly, and where it
        turns down says more about the amount of data than about the patterns.
        """
        best, (ranks, scores) = self.best_rank, self._curve()
        if best == self._max_rank:
            return False
        sizes, size = ranks + 1 - self._least, best + 1 - self._least
        others = np.interp(np.log([size / 2, 2 * size]), np.log(sizes), scores)
        top = self.scores[best]
        return best == self._least or (top - others).sum() >= _CLEAR_PEAK * (top - scores[0])

    @property
    def rank_with_half_the_gain(self) -> float:
        ranks, scores = self._curve()
        halfway = (scores[0] + self.scores[self.best_rank]) / 2
        return float(np.interp(halfway, np.maximum.accumulate(scores), ranks))

    def _curve(self) -> np.ndarray:
        return np.array(sorted(self.scores.items())).T

    def run(self, is_late: Callable[[], bool]) -> bool:
        """Search, and say whether that ended before `is_late`."""
        self._try(self._least, None)
        while (next_trial := self._next_trial() or self._one_more()) is not None:
            if is_late():
                return False
            self._try(*next_trial)
        return True

    def _try(self, rank: int, start: Models | None) -> None:
        model, score = self._trial(rank, start)
        if not score <= self.scores.get(rank, np.nan):
            self.models[rank], self.scores[rank] = model, score
        if start is None:
            self._from_random[rank] = model
        below = self._neighbours()[0]
        self.models = {rank: model for rank, model in self.models.items() if rank >= below}

    def _neighbours(self) -> tuple[int, int]:
        """The ranks tried next to the best, or the best itself where there is none."""
        best = self.best_rank
        below = max((rank for rank in self.scores if rank < best), default=best)
        return below, min((rank for rank in self.scores if rank > best), default=best)

    def _next_trial(self) -> tuple[int, Models | None] | None:
        best, (below, above), widest = self.best_rank, self._neighbours(), max(self.scores)
        if best == widest < self._max_rank:
            return min(max(2 * best, _FIRST_GROWTH), self._max_rank), None
        if best == self._max_rank and best - below <= best // 10:
            return None  # the score still rises, and its last steps are mostly noise
        if max(best - below, above - best) < 2:
            # The rank below may have lost only by a poor optimum, so it starts again from the best.
            source, rank = best, below
        elif best - below >= above - best:
            source, rank = above, (below + best) // 2
        else:
            source, rank = above, (best + above + 1) // 2
        if source == rank or (source, rank) in self._merges:
            return None
        self._merges.add((source, rank))
        # A rank that won by keeping a small component must not lose it on the way down.
        is_per_event = source == best and best in self._has_one_more
        return rank, self._merged(self.models[source], rank, is_per_event=is_per_event)

    def _one_more(self) -> tuple[int, Models] | None:
        rank = self.best_rank + 1
        wider = [own for own in self._from_random if own > rank]
        if not wider or rank in self._has_one_more:
            return None
        self._has_one_more.add(rank)
        return rank, self._merged(self._from_random[min(wider)], rank, is_per_event=True)

    def _merged(self, models: Models, rank: int, *, is_per_event: bool) -> Models:
        known = self._known
        return [
            merged_model(m, known + rank, is_per_event=is_per_event, known=known) for m in models
        ]
