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


class RankSearch:
    def __init__(self, trial: Trial, max_rank: int, seed: int) -> None:
        self._trial, self._max_rank, self._seed = trial, max_rank, seed
        self.scores: dict[int, float] = {}
        self.models: dict[int, KruskalModel] = {}

    @property
    def best_rank(self) -> int:
        """The best of those allowed, and of equals the smallest."""
        return max(
            sorted(r for r in self.scores if r <= self._max_rank), key=self.scores.__getitem__
        )

    def run(self, margins: KruskalModel, is_late: Callable[[], bool]) -> bool:
        """Search from the rank-1 model. Says whether it ended before `is_late`."""
        self._try(margins)
        while (start := self._next_start()) is not None:
            if is_late():
                return False
            self._try(start)
        return True

    def _try(self, start: KruskalModel) -> None:
        self.models[start.rank], self.scores[start.rank] = self._trial(start)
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
        if max(best - below, above - best) < 2:
            return None
        if best == self._max_rank and best - below <= best // 10:
            return None  # the score still rises, and its last steps are mostly noise
        rank = (below + best) // 2 if best - below >= above - best else (best + above + 1) // 2
        return _merged(self.models[above], rank)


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
