"""Splitting a tensor's events at random into a training part and a held-out part.

Sending each event one way or the other turns a Poisson count into two independent ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_cpapr.engine.passes import scan
from dask_cpapr.model import KruskalModel
from dask_cpapr.runtime import Executor
from dask_cpapr.store.copies import Span
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, margin, sorted_copy, spans_for
from dask_cpapr.utils.nonzeros import Nonzeros

# Nonzeros that share a stream of random numbers. Fixed, so that no split depends on memory.
_BLOCK = 2**12
# Fitted factors hold exact zeros, and one held-out event there would score minus infinity.
_BACKGROUND_SHARE = 1e-3
_PRIOR_EVENTS_PER_ROW = 0.5


@dataclass(frozen=True)
class SplitSpan:
    """One side of a span's split. It is drawn again at each read, and always the same."""

    span: Span
    first_block: int
    seed: int
    fraction: float
    is_held_out: bool

    @property
    def nnz(self) -> int:
        return self.span.nnz

    def read(self) -> Nonzeros:
        coords, counts = self.span.read()
        held = np.empty_like(counts)
        for block, start in enumerate(range(0, self.nnz, _BLOCK), self.first_block):
            random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(1, block)))
            events = counts[start : start + _BLOCK].astype(np.int64)
            held[start : start + _BLOCK] = random.binomial(events, self.fraction)
        side = held if self.is_held_out else counts - held
        return Nonzeros(coords, side).take(np.flatnonzero(side))


def split(
    tensor: CountTensor, fraction: float, seed: int, executor: Executor
) -> tuple[list[SplitSpan], list[SplitSpan]]:
    """The training events, and the `fraction` of all events that is held out."""
    blocks = math.ceil(spans_for(tensor, executor)[0].nnz / _BLOCK)
    training = [
        SplitSpan(span, number * blocks, seed, fraction, is_held_out=False)
        for number, span in enumerate(sorted_copy(tensor, 0).spans(blocks * _BLOCK))
    ]
    return training, [replace(part, is_held_out=True) for part in training]


def held_out_score(
    model: KruskalModel, training: CountTensor, held_out: Sequence[SplitSpan], executor: Executor
) -> float:
    """The log-likelihood of the held-out events under a model of the training events."""
    factors = []
    for mode, factor in enumerate(model.factors):
        totals = margin(training, mode) + _PRIOR_EVENTS_PER_ROW
        factors.append(np.column_stack([factor, totals / totals.sum()]))
    weights = np.append((1 - _BACKGROUND_SHARE) * model.weights, _BACKGROUND_SHARE * training.total)
    fraction = held_out[0].fraction
    mixed = KruskalModel(weights * (fraction / (1 - fraction)), factors)
    del factors
    sums = scan("score-held-out", _sum_of_logs, mixed, held_out, executor)
    return math.fsum(sums) - float(mixed.weights.sum())


def _sum_of_logs(model: KruskalModel, pieces: Sequence[Piece]) -> float:
    batches = (piece.read() for piece in pieces)
    return math.fsum((counts * np.log(model.predict(coords))).sum() for coords, counts in batches)
