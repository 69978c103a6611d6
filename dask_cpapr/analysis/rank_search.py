"""Finding the rank that scores best on held-out events, without trying every rank.

The rank is doubled, by adding random components, until that no longer gains. Then the range around
the best is halved again and again. Those ranks start from the next larger model, merged down, which
seldom ends at a poor optimum.
"""

from collections.abc import Callable

import numpy as np

from dask_cpapr.engine.components import merge_groups, random_columns
from dask_cpapr.model import KruskalModel, normalise_columns

#: Fits a model from this start, and gives it back with its held-out score.
Trial = Callable[[KruskalModel], tuple[KruskalModel, float]]

_FIRST_GROWTH = 4
# What a component must add to the held-out log-likelihood. One that fits noise can add a little.
_LEAST_GAIN = 5


class RankSearch:
    def __init__(self, trial: Trial, max_rank: int, seed: int) -> None:
        self._trial, self._max_rank, self._seed = trial, max_rank, seed
        self.scores: dict[int, float] = {}
        self.models: dict[int, KruskalModel] = {}
        self._merges: set[tuple[int, int]] = set()  # from which rank to which

    @property
    def best_rank(self) -> int:
        return max(self.scores, key=lambda rank: self.scores[rank] - _LEAST_GAIN * rank)

    def run(self, margins: KruskalModel, is_late: Callable[[], bool]) -> bool:
        """Search from the rank-1 model. Says whether it ended before `is_late`."""
        self._try(margins)
        while (start := self._next_start()) is not None:
            if is_late():
                return False
            self._try(start)
        return True

    def _try(self, start: KruskalModel) -> None:
        model, score = self._trial(start)
        if not score <= self.scores.get(start.rank, np.nan):
            self.models[start.rank], self.scores[start.rank] = model, score
        below = self._neighbours()[0]
        self.models = {rank: model for rank, model in self.models.items() if rank >= below}

    def _neighbours(self) -> tuple[int, int]:
        """The ranks tried next to the best, or the best itself where there is none."""
        best = self.best_rank
        below = max((rank for rank in self.scores if rank < best), default=best)
        return below, min((rank for rank in self.scores if rank > best), default=best)

    def _next_start(self) -> KruskalModel | None:
        best, (below, above), widest = self.best_rank, self._neighbours(), max(self.scores)
        if best == widest < self._max_rank:
            rank = min(max(2 * best, _FIRST_GROWTH), self._max_rank)
            return _grown(self.models[best], rank, self._seed)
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
        return _merged(self.models[source], rank)


def _grown(model: KruskalModel, rank: int, seed: int) -> KruskalModel:
    more = rank - model.rank
    new = [random_columns((seed, rank), n, (size, more)) for n, size in enumerate(model.shape)]
    for columns in new:
        normalise_columns(columns)
    weights = np.append(model.weights, np.full(more, model.weights.sum() / more)) / 2
    return KruskalModel(weights, list(map(np.hstack, zip(model.factors, new, strict=True))))


def _merged(model: KruskalModel, rank: int) -> KruskalModel:
    members = merge_groups(None, model.factors, model.weights, rank)[:, None] == np.arange(rank)
    factors = [(factor * model.weights) @ members for factor in model.factors]
    for factor in factors:
        normalise_columns(factor)
    return KruskalModel(model.weights @ members, factors)
