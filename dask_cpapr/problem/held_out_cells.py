"""Holding out whole cells, so that no burst lies on both sides, and scoring a model on them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_cpapr.engine.objective import bursts_per_event
from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.engine.passes import scan
from dask_cpapr.model import KruskalModel
from dask_cpapr.problem import Problem
from dask_cpapr.problem.held_out_events import background_factors
from dask_cpapr.problem.observed import expected_events
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import spans_for, undirected_modes
from dask_cpapr.utils.missing import CellSet, HeldOutCells
from dask_cpapr.utils.nonzeros import Nonzeros

# Where a component lies mostly in one cell, the prediction for that cell is wild, and a few such
# cells would decide the score. So a count's chance is a mixture. Its parts have these weights, and
# add these multiples of the squared mean to the variance. The rest of the weight is a power law
# around the product of the rows' totals.
_WEIGHTS, _SPREADS = (0.7, 0.2, 0.09), (0.0, 0.01, 0.3)
# A wild prediction for an empty cell needs the mixture too, which has no sum in closed form. So the
# cells are listed if the tensor has at most this many for each nonzero, and this many in all.
_CELLS_PER_NONZERO, _MOST_CELLS = 20, 10**7


@dataclass(frozen=True)
class _Side:
    """A piece's nonzeros in the held-out cells, or in the others."""

    piece: Piece
    cells: HeldOutCells
    is_held_out: bool

    @property
    def nnz(self) -> int:
        return self.piece.nnz

    def read(self) -> Nonzeros:
        batch = self.piece.read()
        return batch.take(np.flatnonzero(self.cells.contains(batch.coords) == self.is_held_out))


@dataclass(frozen=True)
class CellSplit:
    training: Problem
    held_out: Sequence[Piece]
    #: The coordinates of all held-out cells that were observed, if they are few enough.
    listed: np.ndarray | None

    def score(self, model: KruskalModel, theta: float, *, is_smoothed: bool) -> float:
        """The held-out cells' log-likelihood."""
        problem, tensor = self.training, self.training.tensor
        plain = KruskalModel([tensor.total], background_factors(tensor))
        model = KruskalModel(model.weights, model.factors)  # tasks need no labels
        beyond = partial(_beyond_empty, plain=plain, theta=theta, is_listed=self.listed is not None)
        score = math.fsum(scan("score-held-out", beyond, model, self.held_out, problem.executor))
        if self.listed is not None:
            score += _log_chances(None, *_rates(self.listed, model, plain), theta).sum()
        else:
            tables = problem.missing.tables if problem.missing else {}
            trained = ObservedCells(tensor.shape, tables, problem.held_out)
            events = expected_events(model, problem.missing)
            events -= trained.events(model.weights, model.factors)
            score -= bursts_per_event(theta) * events
        return score / 2 if undirected_modes(tensor) else score  # a pair is one observation


@contextmanager
def split_cells(problem: Problem, fraction: float, seed: int) -> Iterator[CellSplit]:
    """Hold out one cell in the whole number that is nearest to 1 / `fraction`."""
    tensor = problem.tensor
    cells = HeldOutCells(max(2, min(round(1 / fraction), max(tensor.shape))), seed, tensor.shape)
    spans = spans_for(tensor, problem.executor)
    kept, held = ([_Side(span, cells, side) for span in spans] for side in (False, True))
    too_few = (
        f"With {tensor.nnz:,} nonzeros, none is left once cells are held out. Choosing a rank or "
        "a smoothing takes more events."
    )
    with problem.with_nonzeros(kept, if_empty=too_few, held_out=cells) as training:
        yield CellSplit(training, held, _listed(problem, cells))


def _listed(problem: Problem, cells: HeldOutCells) -> np.ndarray | None:
    if math.prod(cells.shape) > min(_CELLS_PER_NONZERO * problem.tensor.nnz, _MOST_CELLS):
        return None
    coords = np.array(np.nonzero(cells.contains(np.indices(cells.shape, sparse=True))))
    if problem.missing:
        return coords[:, ~CellSet(problem.missing.tables).contains(coords)]
    return coords


def _beyond_empty(
    model: KruskalModel,
    pieces: Sequence[Piece],
    *,
    plain: KruskalModel,
    theta: float,
    is_listed: bool,
) -> float:
    """What the nonzeros score beyond what their cells would score if they were empty."""
    total = 0.0
    for coords, counts in (piece.read() for piece in pieces):
        means, usual = _rates(coords, model, plain)
        total += _log_chances(counts.astype(np.float64), means, usual, theta).sum()
        if is_listed:
            total -= _log_chances(None, means, usual, theta).sum()
        else:
            total += bursts_per_event(theta) * means.sum()
    return total


def _rates(
    coords: np.ndarray, model: KruskalModel, plain: KruskalModel
) -> tuple[np.ndarray, np.ndarray]:
    return model.predict(coords).clip(min=1e-280), plain.predict(coords).clip(min=1e-280)


def _log_chances(
    counts: np.ndarray | None, means: np.ndarray, usual: np.ndarray, theta: float
) -> np.ndarray:
    """The mixture's chances of `counts`, which are above 0, or else of empty cells."""
    from scipy.special import betaln  # slow to import, and a plain fit does not need it

    x = 0 if counts is None else counts
    logs = np.log((1 - sum(_WEIGHTS)) * usual / (usual + x)) - np.log(usual + x + 1)
    for weight, spread in zip(_WEIGHTS, _SPREADS, strict=True):
        excess = np.maximum(theta + spread * means, 1e-9)
        r = means / excess
        mass = -r * np.log1p(excess)
        if counts is not None:
            mass -= betaln(r, x) + np.log(x) + x * np.log1p(1 / excess)
        logs = np.logaddexp(logs, mass + np.log(weight))
    return np.asarray(logs)
