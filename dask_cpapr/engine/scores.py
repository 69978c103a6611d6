"""A model's log-likelihood, objective and KKT violation, worked out on the workers."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_cpapr.engine.bursts import share_to_fit
from dask_cpapr.engine.graph import Message, PerWorker, Resident
from dask_cpapr.engine.objective import Objective, RowObjective
from dask_cpapr.engine.partitions import Partition, as_index, empty_rows
from dask_cpapr.engine.phi import Factors, PhiOptions, least_rate, phi_of
from dask_cpapr.engine.placement import Engine, Precision, Share, other_factors
from dask_cpapr.engine.tree import Partial, join
from dask_cpapr.kernels.bursts import excess_in
from dask_cpapr.kernels.phi import log_rate_sum
from dask_cpapr.runtime.worker_state import WorkerState


def log_scores(engine: Engine, factors: Sequence[Any], weights: np.ndarray | Resident) -> Message:
    """Add the steps for a `Partial` whose total holds the log-likelihood and the other terms."""
    graph, workers = engine.graph, len(engine.graph.addresses)
    place = PerWorker({address: (n, workers) for n, address in enumerate(graph.addresses)})
    model = [graph.resident(factor) for factor in factors], weights
    terms = engine.objective_on_workers(), tuple(engine.job.modes), engine.job.tensor.total
    arguments = engine.share, *model, *terms, engine.precision.double, place
    return graph.reduce(graph.send("log-rates", _log_scores, *arguments))


def expected_events(engine: Engine, factors: Sequence[Any], weights: np.ndarray) -> float:
    """The sum of the model's rates over the observed cells."""
    if engine.objective.observed is None:
        return float(weights.sum())
    graph = engine.graph
    arguments = engine.objective_on_workers(), weights, [graph.resident(A) for A in factors]
    return float(graph.run(graph.first("expected-events", _expected_events, *arguments))[0])


def _expected_events(_: WorkerState, objective: Objective, *model: Any) -> float:
    return objective.expected_events(*model)


def _log_scores(
    state: WorkerState,
    share: Share,
    factors: Factors,
    weights: np.ndarray,
    objective: Objective,
    modes: Sequence[int],
    events: float,
    precision: Precision,
    place: tuple[int, int],
) -> Partial:
    (number, workers), mode = place, modes[-1]
    others = other_factors(state, mode, factors, precision)

    def totals(partition: Partition) -> tuple[float, float]:
        B, logs, excess = factors[mode][as_index(partition.rows)] * weights, [], []
        for block in partition:
            logs.append(log_rate_sum(block, others, B))
            if objective.dispersion:
                excess.append(excess_in(block, others, B / objective.dispersion))
        return math.fsum(logs), math.fsum(excess)

    found = state.map(totals, share[mode, "whole"] + share[mode, "split"])
    likelihood, rest = (math.fsum(pair[side] for pair in found) for side in (0, 1))
    if number == 0:
        expected = objective.expected_events(weights, factors)
        likelihood, rest = likelihood - expected, rest + objective.burst_terms(events, expected)
    own_rows = {n: np.array_split(factors[n], workers)[number] for n in modes}
    rest += objective.factor_terms(own_rows, weights)
    return Partial(total=np.array([likelihood, rest]))


def largest_violation(
    engine: Engine, factors: Sequence[Any], weights: np.ndarray, eps: float | None
) -> float:
    """The largest abs(min(B, gradient)) over the modes that the engine reads, in float64."""
    graph, results, c = engine.graph, [], engine.objective.c
    resident = [graph.resident(factor) for factor in factors]
    for mode in engine.job.modes:
        options = PhiOptions(mode, engine.precision.double, least_rate(engine, eps))
        objective = engine.row_objective(mode, resident, weights)
        share = share_to_fit(engine, mode, resident, weights)
        arguments: tuple[Any, ...] = share, resident, weights, objective, c, options
        found = graph.reduce(graph.send("kkt-check", _violations, *arguments))
        rows = {name: graph.resident(group.rows) for name, group in engine.groups[mode].items()}
        arguments = resident[mode], weights, objective, c, rows.get("whole"), rows.get("split")
        results.append(graph.first("kkt-violation", _largest_violation, *arguments, found))
        graph.drop(objective)
    return float(max(graph.run(*results)))


def _violations(
    state: WorkerState,
    share: Share,
    factors: Factors,
    weights: np.ndarray,
    objective: RowObjective,
    c: float,
    options: PhiOptions,
) -> Partial:
    """The largest violation in whole rows, and the terms of Phi for split ones."""
    others = other_factors(state, options.mode, factors, options.precision)

    def check(item: tuple[str, Partition]) -> Partial:
        group, partition = item
        B = factors[options.mode][as_index(partition.rows)] * weights
        Phi = phi_of(partition, others, B, options.eps)
        if group == "whole":
            return Partial(peak=objective.of_rows(partition.rows).violation(B, Phi, c))
        return Partial([(partition.first, (Phi,))])

    items = [(group, p) for group in ("whole", "split") for p in share[options.mode, group]]
    return join(*state.map(check, items))


def _largest_violation(
    _: WorkerState,
    A: np.ndarray,
    weights: np.ndarray,
    objective: RowObjective,
    c: float,
    whole: np.ndarray | None,
    split: np.ndarray | None,
    found: Partial,
) -> float:
    worst = found.peak
    if split is not None:
        Phi = found.stacked()[0]
        worst = max(worst, objective.of_rows(split).violation(A[split] * weights, Phi, c))
    if len(empty := empty_rows(len(A), whole, split)):
        B = A[empty] * weights
        worst = max(worst, objective.of_rows(empty).violation(B, np.zeros(B.shape), c))
    return worst
