"""One draw of a Gibbs sampler, made on the workers.

For each mode, the counts are split among the components. Then each column is drawn from a
Dirichlet of the smoothing plus its rows' events, and each weight from a Gamma. Missing cells first
get events from the model. Every worker makes the same draw, and keeps only sums over the draws.

With a dispersion, the bursts behind each count are drawn first. They then take the place of the
events, in the weights too. Known columns and the zeros of a sparse mode are not drawn.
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


class _Prior(NamedTuple):
    alpha: float
    keeps_zeros: bool
    known: list[int]

    def of(self, rows: np.ndarray) -> np.ndarray | float:
        """The events that it adds to these rows of the last draw."""
        return self.alpha * (rows > 0) if self.keeps_zeros else self.alpha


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
        prior = _Prior(
            alpha, mode in engine.objective.charges, list(engine.objective.known.get(mode, ()))
        )
        if counts:
            (moments[mode],) = graph.keep(_moments, events, factors[mode], prior, moments[mode])
        factors[mode], weights = graph.keep(_drawn, events, factors[mode], prior, key, outputs=2)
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
    state: WorkerState, events: np.ndarray, last: np.ndarray, prior: _Prior, key: int
) -> tuple[np.ndarray, np.ndarray]:
    A = aligned_zeros(events.shape)

    def draw(rows: slice) -> None:
        random = np.random.default_rng([key, 1, rows.start])
        random.standard_gamma(events[rows] + prior.of(last[rows]), out=A[rows])
        if prior.keeps_zeros:  # a draw that underflows must not become one of them
            A[rows] += 1e-200 * (last[rows] > 0)

    state.map(draw, _slices(events))
    normalise_columns(A)
    A[:, prior.known] = last[:, prior.known]
    return A, np.random.default_rng([key, 2]).standard_gamma(np.einsum("ir->r", events) + 1)


def _moments(
    state: WorkerState, events: np.ndarray, last: np.ndarray, prior: _Prior, old: Moments | None
) -> Moments:
    totals, sums = np.einsum("ir->r", events), np.empty((2, *events.shape))
    whole = totals + prior.alpha * (
        np.count_nonzero(last, axis=0) if prior.keeps_zeros else len(last)
    )

    def add(rows: slice) -> None:
        part = events[rows] + prior.of(last[rows])
        np.divide(part, whole, out=sums[0, rows])
        np.multiply(sums[0, rows], (part + 1) / (whole + 1), out=sums[1, rows])
        if prior.known:
            columns = last[rows, prior.known]
            sums[:, rows, prior.known] = columns, columns**2
        if old is not None:
            sums[:, rows] += old.factor[:, rows]

    state.map(add, _slices(events), is_small=events.size < SMALL_FACTOR)
    weights = np.array([totals + 1, (totals + 1) * (totals + 2)])
    return Moments(sums, weights if old is None else weights + old.weights)
