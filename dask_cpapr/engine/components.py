"""Adding, merging and smoothing a model's components, on the workers, which hold its factors."""

from collections.abc import Collection, Sequence

import numpy as np

from dask_cpapr.engine.graph import ClusterGraph, ThreadGraph
from dask_cpapr.engine.placement import Engine
from dask_cpapr.model import KruskalModel, normalise_columns
from dask_cpapr.runtime.executor import Worker
from dask_cpapr.runtime.worker_state import WorkerState
from dask_cpapr.state import Point

#: The seed of a fit, and the number of one of its streams of random numbers.
Seed = tuple[int, int]

# The share of the events with which new components start.
_NEW_SHARE = 0.5
# A row with less than this share of a column's mean entry is left out when columns are compared.
_NEGLIGIBLE = 1e-3
_ENTRIES_AT_ONCE = 2**18


def random_columns(seed: Seed, mode: int, shape: tuple[int, int]) -> np.ndarray:
    """Uniform numbers that are never 0. Every worker draws the same."""
    stream = np.random.SeedSequence(seed[0], spawn_key=(3, seed[1], mode))
    values = np.random.default_rng(stream).random(shape)
    return np.subtract(1, values, out=values)


def grown(engine: Engine, point: Point, seed: Seed, known: int = 0) -> Point:
    """`point` with a new random component for each learned one, which follow the `known` ones.

    In a fixed mode they repeat the learned columns.
    """
    graph, modes, learned = engine.graph, engine.job.modes, len(point.weights) - known
    factors = [
        graph.keep(_grown, graph.resident(factor), mode, seed if mode in modes else None, learned)
        for mode, factor in enumerate(point.factors)
    ]
    graph.run()
    new = np.full(learned, _NEW_SHARE * engine.job.tensor.total / learned)
    weights = np.concatenate([(1 - _NEW_SHARE) * point.weights, new])
    return Point(weights, [kept[0] for kept in factors])


def _grown(_: WorkerState, A: np.ndarray, mode: int, seed: Seed | None, more: int) -> np.ndarray:
    if seed is None:
        return np.hstack([A, A[:, -more:]])
    new = random_columns(seed, mode, (len(A), more))
    normalise_columns(new)
    return np.hstack([A, new])


def smoothed(engine: Engine, point: Point, alpha: float) -> Point:
    """`point` with `alpha` more events in every entry of the modes that are fitted."""
    graph, factors, least = engine.graph, list(point.factors), np.zeros(len(point.weights))
    for n in engine.job.modes:
        alphas = np.full(len(point.weights), alpha)
        alphas[list(engine.objective.known.get(n, ()))] = 0
        (factors[n],) = graph.keep(_smoothed, graph.resident(factors[n]), point.weights, alphas)
        least = np.maximum(least, alphas)
    graph.run()
    return Point(np.maximum(point.weights, least), factors)


def _smoothed(_: WorkerState, A: np.ndarray, weights: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    weights = np.where(alphas > 0, weights, 1)
    return np.asarray((A * weights + alphas) / (weights + alphas * len(A)))


def merged(
    graph: ClusterGraph | ThreadGraph,
    point: Point,
    rank: int,
    fixed: Collection[int] = (),
    is_per_event: bool = False,
    known: int = 0,
) -> Point:
    """`point` with its most similar components merged until `rank` are left.

    The `known` ones, which come first, are never merged.
    """
    weights, factors = point.weights, [graph.resident(factor) for factor in point.factors]
    if fixed:  # only those with the same fixed columns can merge
        groups = np.arange(len(weights) - known) % (rank - known)
    else:
        arguments = factors, weights, rank, is_per_event, known
        (groups,) = graph.run(graph.first("choose-merges", merge_groups, *arguments))
    groups = np.concatenate([np.arange(known), known + groups])
    members = groups[:, np.newaxis] == np.arange(rank)
    mixture = members * np.maximum(weights, np.finfo(float).tiny)[:, np.newaxis]
    normalise_columns(mixture)
    new = [
        graph.keep(_mixed, factor, np.eye(len(weights), rank) if mode in fixed else mixture)[0]
        for mode, factor in enumerate(factors)
    ]
    graph.run()
    return Point(weights @ members, new)


def merged_model(
    model: KruskalModel, rank: int, *, is_per_event: bool = False, known: int = 0
) -> KruskalModel:
    """`merged` on the driver."""
    if rank == known:
        return KruskalModel(model.weights[:rank], [factor[:, :rank] for factor in model.factors])
    graph, point = ThreadGraph(Worker("driver", 1, 0)), Point(model.weights, model.factors)
    point = merged(graph, point, rank, is_per_event=is_per_event, known=known)
    return KruskalModel(point.weights, point.factors)


def _mixed(_: WorkerState, A: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    return np.asarray(A @ mixture)


def merge_groups(
    _: WorkerState | None,
    factors: Sequence[np.ndarray],
    weights: np.ndarray,
    rank: int,
    is_per_event: bool = False,
    known: int = 0,
) -> np.ndarray:
    """For each learned component, the group that it joins. The cheapest pair is merged first.

    A merge costs the events of both times the Jensen-Shannon divergence of their columns, summed
    over all modes but the one where it is largest: components that differ in one mode alone merge
    without any loss. With `is_per_event`, a cost is a share of the most that it could be, so that
    small components are not merged merely for being small.
    """
    factors, weights, rank = [A[:, known:] for A in factors], weights[known:], rank - known
    events = [np.multiply(factor.T, weights[:, np.newaxis], order="C") for factor in factors]
    weights, groups = weights.copy(), np.arange(len(weights))
    costs = np.full((len(weights), len(weights)), np.inf)

    def set_costs(a: int, others: np.ndarray) -> None:
        most = _overlap(weights[a], weights[others])
        losses = np.array([most - _column_overlaps(E, a, others) for E in events])
        cost = losses.sum(axis=0) - losses.max(axis=0)
        costs[a, others] = costs[others, a] = cost / (most + 1e-300) if is_per_event else cost

    for a in range(len(weights) - 1):
        set_costs(a, np.arange(a + 1, len(weights)))
    for _merge in range(len(weights) - rank):
        a, b = sorted(divmod(int(costs.argmin()), len(weights)))
        for E in (*events, weights):
            E[a] += E[b]
        groups[groups == b], costs[b], costs[:, b] = a, np.inf, np.inf
        set_costs(a, np.setdiff1d(groups, [a]))
    return np.asarray(np.unique(groups, return_inverse=True)[1])


def _overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(a + b) times the entropy of the shares of a and b. It is 0 if either is 0."""
    from scipy.special import xlogy  # only a search needs it, and every fit imports this module

    return np.asarray(xlogy(a + b, a + b) - xlogy(a, a) - xlogy(b, b))


def _column_overlaps(events: np.ndarray, a: int, others: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(events[a] > _NEGLIGIBLE * events[a].mean())
    sums, step = np.zeros(len(others)), max(1, _ENTRIES_AT_ONCE // len(events))
    for start in range(0, len(rows), step):
        block = events.take(rows[start : start + step], axis=1)
        which, places = np.nonzero(theirs := block[others])
        sums += np.bincount(which, _overlap(block[a, places], theirs[which, places]), len(others))
    return sums
