"""One draw of a Gibbs sampler, made on the workers.

For each mode, the counts are split among the components. Then each column is drawn from a
Dirichlet of the smoothing plus its rows' events, and each weight from a Gamma. Missing cells first
get events from the model. Every worker makes the same draw, and keeps only sums over the draws.

With a dispersion, the bursts behind each count are drawn first. They then take the place of the
events, in the weights too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.engine.new_rows import SMALL_FACTOR
from dask_cpapr.engine.objective import Objective
from dask_cpapr.engine.partitions import Partition, as_index
from dask_cpapr.engine.placement import Engine, Precision, other_factors
from dask_cpapr.engine.row_sums import row_sums
from dask_cpapr.kernels.gibbs import add_split
from dask_cpapr.kernels.layout import aligned_zeros
from dask_cpapr.model import normalise_columns
from dask_cpapr.runtime.worker_state import WorkerState

# Entries that share a stream of random numbers, whatever the number of threads.
_ENTRIES_PER_STREAM = 2**15


class Chain(NamedTuple):
    """The last draw, and for each mode the `Moments` of those that count; None before the first."""

    weights: Any
    factors: Sequence[Any]
    moments: Sequence[Any]


class Moments(NamedTuple):
    """Sums over the draws of each number's mean and mean square, given that draw's split. That is
    less noisy than summing the draws themselves."""

    factor: np.ndarray  # shaped (2, rows, rank)
    weights: np.ndarray  # shaped (2, rank)


def next_draw(engine: Engine, chain: Chain, seed: int, number: int, *, counts: bool) -> Chain:
    """Make draw `number` in one round. Unless it `counts`, the moments stay as they are."""
    graph, weights, moments = engine.graph, chain.weights, list(chain.moments)
    factors = [graph.resident(factor) for factor in chain.factors]
    alpha, theta = engine.objective.smoothing, engine.objective.dispersion
    for mode in engine.job.modes:
        stream = np.random.SeedSequence(seed, spawn_key=(4, number, mode))
        key = int(stream.generate_state(1, np.uint64)[0])
        events = row_sums(engine, "split-counts", mode, _split_terms, factors, weights, key, theta)
        if engine.objective.observed is not None:
            arguments = events, engine.objective_on_workers(), mode, factors, weights, key
            (events,) = graph.keep(_with_missing_events, *arguments)
        if counts:
            (moments[mode],) = graph.keep(_moments, events, alpha, moments[mode])
        factors[mode], weights = graph.keep(_drawn, events, alpha, key, outputs=2)
        graph.drop(events)
    graph.run()
    return Chain(weights, factors, moments)


def _split_terms(
    state: WorkerState,
    mode: int,
    factors: Sequence[np.ndarray],
    weights: np.ndarray,
    key: int,
    theta: float,
) -> Callable[[Partition], np.ndarray]:
    others = other_factors(state, mode, factors, Precision())

    def terms(partition: Partition) -> np.ndarray:
        B = factors[mode][as_index(partition.rows)] * weights
        events = np.full(B.shape, 0.0)
        for block in partition:
            add_split(block, others, B, partition.rows, key, events, theta)
        return events

    return terms


def _with_missing_events(
    _: WorkerState,
    events: np.ndarray,
    objective: Objective,
    mode: int,
    factors: Sequence[np.ndarray],
    weights: np.ndarray,
    key: int,
) -> np.ndarray:
    assert objective.observed is not None
    unseen = 1 - objective.observed.shares(mode, factors)
    unseen[unseen < 1e-14] = 0  # rounding, which would shift the stream of random numbers
    means = (factors[mode] * weights * unseen).clip(max=2.0**53)
    return np.asarray(events + np.random.default_rng([key, 0]).poisson(means))


def _slices(array: np.ndarray) -> list[slice]:
    rows = max(1, _ENTRIES_PER_STREAM // array.shape[1])
    return [slice(start, start + rows) for start in range(0, len(array), rows)]


def _drawn(
    state: WorkerState, events: np.ndarray, alpha: float, key: int
) -> tuple[np.ndarray, np.ndarray]:
    A = aligned_zeros(events.shape)

    def draw(rows: slice) -> None:
        random = np.random.default_rng([key, 1, rows.start])
        random.standard_gamma(events[rows] + alpha, out=A[rows])

    state.map(draw, _slices(events))
    normalise_columns(A)
    return A, np.random.default_rng([key, 2]).standard_gamma(np.einsum("ir->r", events) + 1)


def _moments(state: WorkerState, events: np.ndarray, alpha: float, old: Moments | None) -> Moments:
    totals, sums = np.einsum("ir->r", events), np.empty((2, *events.shape))
    whole = totals + alpha * len(events)

    def add(rows: slice) -> None:
        part = events[rows] + alpha
        np.divide(part, whole, out=sums[0, rows])
        np.multiply(sums[0, rows], (part + 1) / (whole + 1), out=sums[1, rows])
        if old is not None:
            sums[:, rows] += old.factor[:, rows]

    state.map(add, _slices(events), is_small=events.size < SMALL_FACTOR)
    weights = np.array([totals + 1, (totals + 1) * (totals + 2)])
    return Moments(sums, weights if old is None else weights + old.weights)
