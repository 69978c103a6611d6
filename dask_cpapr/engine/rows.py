"""One mode of a row method, done on the workers.

Each worker solves its own rows and sends them to all the others. Each then puts the same factor
together and normalises it, so that no row passes through the driver.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.engine.bursts import share_to_fit
from dask_cpapr.engine.graph import Message, Resident
from dask_cpapr.engine.new_rows import ModeCounts, NewRows, assemble, for_sending
from dask_cpapr.engine.objective import RowObjective
from dask_cpapr.engine.partitions import Partition, as_index
from dask_cpapr.engine.phi import (
    Factors,
    PhiOptions,
    least_rate,
    least_rate_for_hessians,
    partial_phi,
)
from dask_cpapr.engine.placement import Engine, Share, other_factors
from dask_cpapr.engine.tree import Partial, join
from dask_cpapr.kernels.layout import Block
from dask_cpapr.kernels.newton_rows import add_derivatives, newton_rows, newton_update
from dask_cpapr.kernels.phi import multiply
from dask_cpapr.kernels.rowmu import LEAST_ENTRY, RowOptions, rowmu, scooch
from dask_cpapr.methods import Method
from dask_cpapr.runtime.worker_state import WorkerState

#: A graph holds at most this many inner steps of split rows; then the driver asks if they are done.
STEPS_PER_ROUND = 10


class RowMethod(NamedTuple):
    kind: Method
    max_inner: int
    tol: float
    eps: float | None
    kappa: float
    kappa_tol: float


class _ModeOptions(NamedTuple):
    method: RowMethod
    phi: PhiOptions
    heavy_row: int
    is_sent: bool  # whether there are other workers

    def kernel(self, objective: RowObjective) -> RowOptions:
        return RowOptions(self.method.max_inner, self.method.tol, self.phi.eps, *objective)


def solve_mode(
    engine: Engine, mode: int, factors: Sequence[Any], weights: Any, mask: Any, method: RowMethod
) -> list[Resident]:
    """Add the steps that update one mode. `mask` is where its last Phi was above 1, or None.

    Returns the new factor, weights and mask, and the `ModeCounts`.
    """
    graph, groups = engine.graph, engine.groups[mode]
    phi = PhiOptions(mode, engine.precision, least_rate(engine, method.eps))
    if method.kind.is_newton:
        phi = PhiOptions(mode, engine.precision.double, least_rate_for_hessians(engine, method.eps))
    options = _ModeOptions(method, phi, engine.job.heavy_row, len(graph.addresses) > 1)
    factors = [graph.resident(factor) for factor in factors]
    objective = engine.row_objective(mode, factors, weights)
    start = factors, weights, graph.resident(mask), objective
    rows = {name: graph.resident(group.rows) for name, group in groups.items()}
    share, split = share_to_fit(engine, mode, factors, weights), None
    if "split" in rows:
        split = _solve_split_rows(engine, share, start, rows["split"], options)
    solved = graph.send("solve-rows", _solve_whole_rows, share, *start, options)
    if share is not engine.share:  # it keeps the old factors alive
        graph.drop(share)
    arguments = graph.all_gather(solved), split, rows.get("whole"), rows.get("split")
    made = graph.keep(_assemble, *arguments, factors[mode], weights, objective, outputs=4)
    graph.drop(objective)
    return made


def _start_rows(
    A: np.ndarray, weights: np.ndarray, mask: np.ndarray | None, rows: np.ndarray, how: RowMethod
) -> tuple[np.ndarray, int]:
    index = as_index(rows)
    if mask is None:  # a Newton step can leave 0 by itself
        return A[index] * weights, 0
    B, S = scooch(A[index], weights, mask[index], how.kappa, how.kappa_tol)
    return B, 0 if S is None else int(np.count_nonzero(S))


def _solve_whole_rows(
    state: WorkerState,
    share: Share,
    factors: Factors,
    weights: np.ndarray,
    mask: np.ndarray | None,
    objective: RowObjective,
    options: _ModeOptions,
) -> list[NewRows]:
    mode, method = options.phi.mode, options.method
    others = other_factors(state, mode, factors, options.phi.precision)

    def solve(partition: Partition) -> NewRows:
        B, moved = _start_rows(factors[mode], weights, mask, partition.rows, method)
        above = None if method.kind.is_newton else np.zeros(B.shape, bool)
        own = objective.of_rows(partition.rows)
        peaks = [
            _solve_by_newton(block, others, B, own, options)
            if above is None
            else rowmu(block, others, B, above, options.kernel(own))
            for block in partition
        ]
        violation, steps = map(max, zip(*peaks, strict=True))
        counts = ModeCounts(violation, steps, moved)
        return NewRows.of("whole", partition.first, B, above, counts)

    pieces = state.map(solve, share[mode, "whole"])
    return for_sending(state, pieces) if options.is_sent else pieces


def _solve_by_newton(
    block: Block, others: Any, B: np.ndarray, objective: RowObjective, options: _ModeOptions
) -> tuple[float, int]:
    kind, heavy_row = options.method.kind, options.heavy_row
    violation, steps = newton_rows(kind, block, others, B, heavy_row, options.kernel(objective))
    if len(block.counts) > heavy_row and len(
        heavy := np.flatnonzero(np.diff(block.starts) > heavy_row)
    ):
        for segment in heavy.tolist():
            start, stop = block.starts[segment : segment + 2].tolist()
            ends = np.array([0, stop - start], np.uint32)
            one = Block(block.others[start:stop], block.counts[start:stop], ends[:1], ends)
            row = block.rows[segment : segment + 1]
            rows = HeavyRows(B[row], objective.of_rows(row))
            while not rows.is_done:
                terms = _derivatives([one], others, rows.B, options.phi.eps)
                rows = rows.stepped(terms, options.method)
            B[row] = rows.B
            violation, steps = max(violation, rows.counts.violation), max(steps, rows.counts.steps)
    return violation, steps


@dataclass(frozen=True)
class HeavyRows:
    """Rows that take their steps from sums over their nonzeros, since Pi is too large to hold.

    A round for each coordinate would cost too much, so "cd" takes the steps of "pdnr" here.
    """

    B: np.ndarray
    objective: RowObjective
    counts: ModeCounts = ModeCounts()  # noqa: RUF009
    phi_above_one: np.ndarray | None = None
    is_done: bool = False

    def stepped(self, terms: Sequence[np.ndarray], method: RowMethod) -> "HeavyRows":
        B, Phi = self.B.copy(), self.objective.multiplier(self.B, terms[0])
        violations = np.abs(np.minimum(B, 1 - Phi)).max(axis=1)
        moving = np.flatnonzero(~(violations < method.tol))
        rows = B[moving]
        if not method.kind.is_newton:
            multiply(rows, Phi[moving])
        elif len(moving):
            sums = (term[moving] for term in (Phi, *terms[1:]))
            _newton_step(rows, self.objective.of_rows(moving), *sums)
        B[moving] = rows
        violation, steps, moved = self.counts
        counts = ModeCounts(violation if steps else float(violations.max()), steps + 1, moved)
        is_done = not len(moving) or counts.steps == method.max_inner
        above = None if method.kind.is_newton else Phi > 1
        return HeavyRows(B, self.objective, counts, above, is_done)


def _newton_step(
    B: np.ndarray, objective: RowObjective, Phi: np.ndarray, Hessians: np.ndarray, least: np.ndarray
) -> None:
    """Update B in place. `Phi` is the objective's multiplier; `least` is each row's least count."""
    if objective.is_plain:
        newton_update(B, Phi, Hessians, least)
        return
    # In the variables exposure x B the problem has the plain form, with smoothing as more counts.
    (alpha, exposure, _), rank = objective, B.shape[1]
    if alpha:
        Hessians[:, :: rank + 1] += alpha / np.maximum(B, LEAST_ENTRY) ** 2
        least = np.minimum(least, alpha)
    Hessians /= (exposure[:, :, np.newaxis] * exposure[:, np.newaxis]).reshape(-1, rank * rank)
    is_free = ~objective.is_fixed(B)
    scaled = B * exposure * is_free  # a fixed entry then rests at 0, since its multiplier is 1
    newton_update(scaled, Phi, Hessians, least)
    np.divide(np.maximum(scaled, alpha), exposure, out=B, where=is_free)


def _derivatives(blocks: Any, others: Any, B: np.ndarray, eps: float) -> tuple[np.ndarray, ...]:
    """For each row, its terms of Phi and of the flattened Hessian, and its smallest count."""
    Phi, Hessians = np.zeros(B.shape), np.zeros((len(B), B.shape[1] ** 2))
    least = np.full(len(B), np.inf)
    for block in blocks:
        add_derivatives(block, others, B, Phi, Hessians, eps)
        np.minimum.at(least, block.rows, np.minimum.reduceat(block.counts, block.starts[:-1]))
    return Phi, Hessians, least


def _solve_split_rows(
    engine: Engine, share: Resident, start: tuple[Any, ...], rows: Any, options: _ModeOptions
) -> Message | HeavyRows:
    """Add a tree for each inner step of the split rows. Its root takes the step."""
    graph, factors = engine.graph, start[0]
    partitions = engine.split_rows(share, options.phi.mode)
    heavy: Any = graph.first("start-split-rows", _start_split_rows, *start, rows, options)
    for step in range(options.method.max_inner):
        if step and not step % STEPS_PER_ROUND:
            (heavy,) = graph.run(heavy)
            if heavy.is_done:
                break
        terms = graph.send("split-row-terms", _split_row_terms, partitions, factors, heavy, options)
        heavy = graph.first(
            "step-split-rows", _step_split_rows, heavy, graph.reduce(terms), options
        )
    graph.drop(partitions)
    return heavy


def _start_split_rows(
    _: WorkerState,
    factors: Factors,
    weights: np.ndarray,
    mask: np.ndarray | None,
    objective: RowObjective,
    rows: np.ndarray,
    options: _ModeOptions,
) -> HeavyRows:
    B, moved = _start_rows(factors[options.phi.mode], weights, mask, rows, options.method)
    return HeavyRows(B, objective.of_rows(rows), ModeCounts(0.0, 0, moved))


def _split_row_terms(
    state: WorkerState,
    partitions: list[Partition],
    factors: Factors,
    heavy: HeavyRows,
    options: _ModeOptions,
) -> Partial:
    if heavy.is_done:
        return Partial()
    if not options.method.kind.is_newton:
        return partial_phi(state, partitions, factors, heavy.B, options.phi)
    others = other_factors(state, options.phi.mode, factors, options.phi.precision)

    def terms(partition: Partition) -> Partial:
        B = heavy.B[partition.first : partition.first + len(partition.rows)]
        found = _derivatives(partition, others, B, options.phi.eps)
        return Partial([(partition.first, found)], operations=(np.add, np.add, np.minimum))

    return join(*state.map(terms, partitions))


def _step_split_rows(
    _: WorkerState, heavy: HeavyRows, terms: Partial, options: _ModeOptions
) -> HeavyRows:
    return heavy if heavy.is_done else heavy.stepped(terms.stacked(), options.method)


def _assemble(
    state: WorkerState, pieces: list[NewRows], heavy: HeavyRows | None, *arguments: Any
) -> tuple[Any, ...]:
    if heavy is not None:
        pieces = [*pieces, NewRows.of("split", 0, heavy.B, heavy.phi_above_one, heavy.counts)]
    return assemble(state, pieces, *arguments)
