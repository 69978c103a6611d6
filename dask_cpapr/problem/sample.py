"""A random part of a tensor's events, which has the same components.

Each event is kept with one chance. So a burst stays in its cell and only gets smaller: counts with
a dispersion of theta become counts with that share of theta. Fits to a part allow for bursts and
are scored on whole cells, as fits to all events are.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dask_cpapr.problem import Problem
from dask_cpapr.problem.held_out_events import SplitSpan, split
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, margin, spans_for, undirected_modes
from dask_cpapr.utils.missing import Pair
from dask_cpapr.utils.nonzeros import NO_NONZEROS, Nonzeros, concatenate, other_order
from dask_cpapr.utils.settings import setting

#: Each part is this many times as large as the one before, and the whole at least as much larger.
GROWTH = 4
_LEAST_NONZEROS, _NONZEROS_PER_ROW = 300_000, 25
_STEPS_PER_DOUBLING = 8  # of the counts, whose histogram gives the size of a part


def part_sizes(tensor: CountTensor) -> list[int]:
    """The nonzeros of the parts that are worth a fit, smallest first. There may be none."""
    rows = sum(np.count_nonzero(margin(tensor, mode)) for mode in range(tensor.ndim))
    size, sizes = setting("least-sample") or max(_LEAST_NONZEROS, _NONZEROS_PER_ROW * int(rows)), []
    while GROWTH * size <= tensor.nnz:
        sizes.append(size)
        size *= GROWTH
    return sizes


def shares_for(problem: Problem, sizes: list[int]) -> list[float]:
    """The shares of the events that leave about so many nonzeros."""
    if not sizes:
        return []
    spans = spans_for(problem.tensor, problem.executor)
    cells = sum(problem.executor.map("count-sizes", _histogram, spans), np.zeros(1))
    counts = 2 ** (np.arange(len(cells)) / _STEPS_PER_DOUBLING)
    shares = np.geomspace(1e-15, 0.5, 500)
    kept = -np.expm1(np.log1p(-shares)[:, np.newaxis] * counts) @ cells
    return [float(shares[min(kept.searchsorted(size), len(shares) - 1)]) for size in sizes]


def _histogram(piece: Piece) -> np.ndarray:
    steps = np.log2(piece.read().counts, dtype=np.float32) * _STEPS_PER_DOUBLING
    return np.bincount(steps.round().astype(np.intp), minlength=64 * _STEPS_PER_DOUBLING + 1)


@contextmanager
def part_of(problem: Problem, share: float, seed: int) -> Iterator[Problem]:
    """The same seed gives the same events on any workers."""
    tensor = problem.tensor
    pair, (_, spans) = undirected_modes(tensor), split(tensor, share, seed, problem.executor)
    pieces: list[Piece] = [_BothOrders(span, pair) if pair else span for span in spans]
    nnz = min(tensor.nnz, math.ceil(share * tensor.total))
    with problem.with_nonzeros(pieces, if_empty=NO_NONZEROS, nnz=nnz) as part:
        yield part


@dataclass(frozen=True)
class _BothOrders:
    """An undirected event is stored twice, and is kept in both places or in neither."""

    span: SplitSpan
    pair: Pair

    @property
    def nnz(self) -> int:
        return 2 * self.span.nnz

    def read(self) -> Nonzeros:
        batch = self.span.read()
        first, second = batch.coords[list(self.pair)]
        above = batch.take(np.flatnonzero(first < second))
        return concatenate(
            [batch.take(np.flatnonzero(first <= second)), other_order(above, self.pair)]
        )
