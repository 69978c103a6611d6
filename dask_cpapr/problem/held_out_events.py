"""Splitting a tensor's events at random into a training part and a held-out part.

Sending each event one way or the other turns a Poisson count into two independent ones.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from dask_cpapr.engine.passes import scan
from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel
from dask_cpapr.problem import Problem
from dask_cpapr.problem.observed import expected_events
from dask_cpapr.runtime import Executor
from dask_cpapr.store.copies import Span
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, margin, sorted_copy, spans_for
from dask_cpapr.utils.nonzeros import Nonzeros

# Nonzeros that share a stream of random numbers. Fixed, so that no split depends on memory.
_BLOCK = 2**12
# Unsmoothed factors hold exact zeros, and one held-out event there would score minus infinity.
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


def background_factors(tensor: CountTensor) -> list[np.ndarray]:
    """The factors of the rank-1 model of the rows' totals, in which no rate is 0."""
    totals = (margin(tensor, mode) + _PRIOR_EVENTS_PER_ROW for mode in range(tensor.ndim))
    return [(rows / rows.sum())[:, np.newaxis] for rows in totals]


@dataclass(frozen=True)
class EventSplit:
    training: Problem
    held_out: Sequence[SplitSpan]

    def score(self, model: KruskalModel, theta: float, *, is_smoothed: bool) -> float:
        """The held-out events' Poisson log-likelihood."""
        tensor, weights, factors = self.training.tensor, model.weights, list(model.factors)
        if not is_smoothed:
            factors = list(map(np.hstack, zip(factors, background_factors(tensor), strict=True)))
            weights = np.append((1 - _BACKGROUND_SHARE) * weights, _BACKGROUND_SHARE * tensor.total)
        fraction = self.held_out[0].fraction
        scaled = KruskalModel(weights * (fraction / (1 - fraction)), factors)
        del factors
        sums = scan("score-held-out", _sum_of_logs, scaled, self.held_out, self.training.executor)
        return math.fsum(sums) - expected_events(scaled, self.training.missing)


@contextmanager
def split_events(problem: Problem, fraction: float, seed: int) -> Iterator[EventSplit]:
    total = problem.tensor.total
    kept, held = split(problem.tensor, fraction, seed, problem.executor)
    too_few = (
        f"With a total count of {total:,} and held_out={fraction:g}, one side of the split "
        "is empty. Choosing a rank or a smoothing takes more events, or held_out nearer to 0.5."
    )
    with problem.with_nonzeros(kept, if_empty=too_few) as training:
        if training.tensor.total == total:
            raise InputError(too_few)
        yield EventSplit(training, held)


def _sum_of_logs(model: KruskalModel, pieces: Sequence[Piece]) -> float:
    batches = (piece.read() for piece in pieces)
    # A fixed factor can give an event no rate, whatever else is chosen.
    return math.fsum(
        (counts * np.log(model.predict(coords).clip(min=1e-300))).sum()
        for coords, counts in batches
    )
