"""Choosing on the workers which entries of one mode's factor earn their charge."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.engine.new_rows import ModeCounts, NewRows, assemble, for_sending
from dask_cpapr.engine.objective import RowObjective
from dask_cpapr.engine.partitions import Partition, as_index
from dask_cpapr.engine.phi import Factors, least_rate_for_hessians
from dask_cpapr.engine.placement import Engine, Precision, Share, other_factors
from dask_cpapr.engine.rows import STEPS_PER_ROUND
from dask_cpapr.engine.tree import Partial, join
from dask_cpapr.kernels import support
from dask_cpapr.kernels.sparse_rows import (
    SupportOptions,
    add_sums,
    advance,
    choose_supports,
    new_searches,
)
from dask_cpapr.runtime.worker_state import WorkerState


class _ChoiceOptions(NamedTuple):
    mode: int
    precision: Precision
    charge: float
    theta: float
    c: float
    eps: float
    heavy_row: int
    is_sent: bool

    def kernel(self, objective: RowObjective) -> SupportOptions:
        is_free = np.isfinite(objective.fixed_up_to).astype(np.float64)
        return SupportOptions(
            self.charge, self.theta, self.eps, self.c * objective.exposure, is_free
        )


@dataclass(frozen=True)
class _SplitRows:
    searches: np.ndarray
    options: SupportOptions

    @property
    def is_done(self) -> bool:
        return bool(self.searches[:, support.IS_DONE].all())


def with_chosen_support(
    engine: Engine, mode: int, factors: Sequence[Any], weights: np.ndarray, eps: float | None
) -> tuple[Any, np.ndarray]:
    """The mode's new factor, which stays on the workers, and the new weights."""
    graph, objective = engine.graph, engine.objective
    terms = objective.charges[mode], objective.dispersion, objective.c
    rest = least_rate_for_hessians(engine, eps), engine.job.heavy_row, len(graph.addresses) > 1
    options = _ChoiceOptions(mode, engine.precision.double, *terms, *rest)
    factors = [graph.resident(factor) for factor in factors]
    own = engine.row_objective(mode, factors, weights)
    rows = {name: graph.resident(group.rows) for name, group in engine.groups[mode].items()}
    start, split = (factors, weights, own, options), None
    if "split" in rows:
        split = _search_split_rows(engine, start, rows["split"])
    solved = graph.all_gather(graph.send("choose-supports", _whole_rows, engine.share, *start))
    arguments = solved, split, rows.get("whole"), rows.get("split"), factors[mode], weights, own
    factor, new_weights, _, _ = graph.keep(_assemble, *arguments, outputs=4)
    graph.drop(own)
    return factor, graph.run(graph.read([new_weights]))[0][0]


def _whole_rows(
    state: WorkerState,
    share: Share,
    factors: Factors,
    weights: np.ndarray,
    objective: RowObjective,
    options: _ChoiceOptions,
) -> list[NewRows]:
    others = other_factors(state, options.mode, factors, options.precision)

    def solve(partition: Partition) -> NewRows:
        B = factors[options.mode][as_index(partition.rows)] * weights
        own = options.kernel(objective.of_rows(partition.rows))
        for block in partition:
            choose_supports(block, others, B, options.heavy_row, own)
        return NewRows.of("whole", partition.first, B, None, ModeCounts())

    pieces = state.map(solve, share[options.mode, "whole"])
    return for_sending(state, pieces) if options.is_sent else pieces


def _search_split_rows(engine: Engine, start: tuple[Any, ...], rows: Any) -> _SplitRows:
    """Each trial point takes a tree of sums, whose root moves the searches on."""
    graph, (factors, *_, options) = engine.graph, start
    partitions = engine.split_rows(engine.share, options.mode)
    split = graph.first("start-searches", _start_searches, *start, rows)
    while True:
        for _ in range(STEPS_PER_ROUND):
            sums = graph.send("split-row-sums", _sums, partitions, factors, split, options)
            split = graph.first("advance-searches", _advance, split, graph.reduce(sums))
        (split,) = graph.run(split)
        if split.is_done:
            graph.drop(partitions)
            return split  # type: ignore[no-any-return]


def _start_searches(
    _: WorkerState,
    factors: Factors,
    weights: np.ndarray,
    objective: RowObjective,
    options: _ChoiceOptions,
    rows: np.ndarray,
) -> _SplitRows:
    searches = new_searches(factors[options.mode][rows] * weights)
    return _SplitRows(searches, options.kernel(objective.of_rows(rows)))


def _sums(
    state: WorkerState,
    partitions: list[Partition],
    factors: Factors,
    split: _SplitRows,
    options: _ChoiceOptions,
) -> Partial:
    if split.is_done:
        return Partial()
    others = other_factors(state, options.mode, factors, options.precision)
    rank = factors[0].shape[1]

    def terms(partition: Partition) -> Partial:
        own = split.searches[partition.first : partition.first + len(partition.rows)]
        B = np.ascontiguousarray(support.trial_of(own, rank))
        sums, least = np.zeros((len(B), support.sums_size(rank))), np.full(len(B), np.inf)
        for block in partition:
            add_sums(block, others, B, sums, split.options)
            np.minimum.at(least, block.rows, np.minimum.reduceat(block.counts, block.starts[:-1]))
        return Partial([(partition.first, (sums, least))], operations=(np.add, np.minimum))

    return join(*state.map(terms, partitions))


def _advance(_: WorkerState, split: _SplitRows, sums: Partial) -> _SplitRows:
    if split.is_done:
        return split
    searches, (found, least) = split.searches.copy(), sums.stacked()
    advance(searches, found, least, split.options)
    return _SplitRows(searches, split.options)


def _assemble(
    state: WorkerState, pieces: list[NewRows], split: _SplitRows | None, *arguments: Any
) -> tuple[Any, ...]:
    if split is not None:
        B = support.best_of(split.searches, len(split.options.is_free))
        pieces = [*pieces, NewRows.of("split", 0, B, None, ModeCounts())]
    return assemble(state, pieces, *arguments)
