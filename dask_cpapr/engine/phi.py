"""Partial Phi on the workers, and the subproblem of `mu` that asks for it."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.engine.bursts import share_to_fit
from dask_cpapr.engine.graph import Message
from dask_cpapr.engine.new_rows import SMALL_FACTOR
from dask_cpapr.engine.objective import RowObjective
from dask_cpapr.engine.partitions import Partition, as_index, empty_rows
from dask_cpapr.engine.phi_rows import PhiRows
from dask_cpapr.engine.placement import Engine, Precision, Share, other_factors
from dask_cpapr.engine.tree import Partial, join
from dask_cpapr.kernels.phi import add_phi
from dask_cpapr.kernels.rowmu import RowOptions, phi_of_steps
from dask_cpapr.model import normalise_columns
from dask_cpapr.options import Options
from dask_cpapr.runtime.worker_state import WorkerState

Factors = Sequence[np.ndarray]


class PhiOptions(NamedTuple):
    mode: int
    precision: Precision
    eps: float


def least_rate(engine: Engine, eps: float | None) -> float:
    """Where a rate is 0, the least divisor that keeps Phi finite."""
    return max(eps or 0.0, 1e-290 * max(engine.job.tensor.total, 1))


def least_rate_for_hessians(engine: Engine, eps: float | None) -> float:
    """A Hessian divides by the square of the rate."""
    return float(max(least_rate(engine, eps), 1e-150 * max(engine.job.tensor.total, 1) ** 0.5))


class Subproblem:
    """One mode of `mu` with the other factors held fixed: the paper's Pi, which is never formed.

    Workers are not sent B. They work it out from the factor, and apply `B *= Phi` to their own
    rows as the driver will. So they can compute Phi for several inner steps in one round and one
    pass over the nonzeros; the driver ignores the steps after the one at which it stops.
    """

    def __init__(
        self,
        engine: Engine,
        mode: int,
        factors: Factors,
        weights: np.ndarray,
        S: np.ndarray | None,
        options: Options,
    ) -> None:
        """`S` marks the entries that were scooched; `options` are the fit's."""
        self._engine, self._graph, self._groups = engine, engine.graph, engine.groups[mode]
        self._options = PhiOptions(mode, engine.precision, least_rate(engine, options.eps))
        self._factors = [self._graph.resident(factor) for factor in factors]
        self._share = share_to_fit(engine, mode, self._factors, weights)
        self._objective_on_workers = engine.row_objective(mode, self._factors, weights)
        self._objective = engine.on_driver(
            self._objective_on_workers, lambda: engine.objective.of_mode(mode, factors, weights)
        )
        self._old = factors[mode], weights
        self._max_inner = options.inner_steps
        self._expected = engine.last_steps.get(mode, self._max_inner)
        self._rows_in = {name: group.rows.astype(np.intp) for name, group in self._groups.items()}
        empty = empty_rows(len(factors[mode]), *self._rows_in.values())
        self._empty = [(empty, np.zeros((len(empty), len(weights))))] if len(empty) else []
        self._step = self._first_ahead = self._stop_ahead = 0
        self._ahead = Partial()
        bits = None if S is None else self._graph.resident(np.packbits(S, axis=1))
        arguments = engine.share, mode, self._factors[mode], weights, bits, options.kappa
        self._rows: Any = self._graph.keep(_rows_of_B, *arguments, is_own=True)[0]
        self._split = engine.split_rows(self._share, mode) if "split" in self._groups else None

    def phi(self, B: np.ndarray) -> PhiRows:
        """Phi at B, which must have been multiplied by the last Phi. It may overwrite that one.

        Under smoothing or with missing cells, this is the multiplier that stands for Phi.
        """
        wanted = {}
        if "whole" in self._groups and self._step == self._stop_ahead:
            self._ahead = Partial()  # frees the last steps before the next arrive
            wanted["whole"] = self._steps_ahead()
        if self._split is not None:
            rows = self._graph.resident(B[self._groups["split"].rows])
            arguments = self._split, self._factors, rows, self._options
            wanted["split"] = self._graph.reduce(
                self._graph.send("partial-phi", partial_phi, *arguments)
            )
        found = dict(zip(wanted, self._graph.run(*wanted.values()), strict=True)) if wanted else {}
        self._ahead = found.get("whole", self._ahead)
        parts, step = list(self._empty), self._step - self._first_ahead
        for first, steps in self._ahead.ranges:
            parts.append((self._rows_in["whole"][first : first + len(steps[step])], steps[step]))
        if "split" in found:
            parts.append((self._rows_in["split"], found["split"].stacked()[0]))
        self._step += 1
        self._engine.last_steps[self._options.mode] = self._step
        Phi = PhiRows(parts, self._graph.map_on_driver)
        if self._objective.is_plain:
            return Phi
        multiplier = self._objective.multiplier(B, Phi.joined(B))
        return Phi._replace(parts=[(np.arange(len(B)), multiplier)])

    def normalised(self, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new factor, which overwrites B, and the new weights."""
        weights = normalise_columns(B)
        self._objective.keep_fixed_columns(B, weights, *self._old)
        return B, weights

    def _steps_ahead(self) -> Message:
        """Ask for as many steps as this mode took last time, and then for twice as many."""
        steps = self._expected - self._step if self._step < self._expected else self._step
        steps = min(steps, self._max_inner - self._step, self._engine.plan.steps_ahead)
        self._first_ahead, self._stop_ahead = self._step, self._step + steps
        arguments = self._share, self._factors, self._rows, self._objective_on_workers
        wanted = self._options, range(self._first_ahead, self._stop_ahead)
        sent = self._graph.send("partial-phi", _phi_of_steps, *arguments, *wanted)
        return self._graph.reduce(sent)


def _rows_of_B(
    state: WorkerState,
    share: Share,
    mode: int,
    A: np.ndarray,
    weights: np.ndarray,
    bits: np.ndarray | None,
    kappa: float,
) -> list[np.ndarray]:
    def rows(partition: Partition) -> np.ndarray:
        index = as_index(partition.rows)
        if bits is None:
            return A[index] * weights
        return (A[index] + kappa * np.unpackbits(bits[index], axis=1, count=len(weights))) * weights

    return state.map(rows, share[mode, "whole"], is_small=A.size < SMALL_FACTOR)


def _phi_of_steps(
    state: WorkerState,
    share: Share,
    factors: Factors,
    rows_of_B: list[np.ndarray],
    objective: RowObjective,
    options: PhiOptions,
    steps: range,
) -> Partial:
    """Phi for each of these inner `steps`, which are applied to `rows_of_B` in place."""
    others = other_factors(state, options.mode, factors, options.precision)
    rooms = _rooms(state, [len(steps) * B.size for B in rows_of_B])

    def advance(item: tuple[Partition, np.ndarray, np.ndarray]) -> Partial:
        partition, B, room = item
        Phis = room.reshape(len(steps), *B.shape)
        how = RowOptions(len(steps), -1.0, options.eps, *objective.of_rows(partition.rows))
        for block in partition:
            phi_of_steps(block, others, B, Phis, steps.start, how)
        return Partial([(partition.first, tuple(Phis))])

    items = zip(share[options.mode, "whole"], rows_of_B, rooms, strict=True)
    return join(*state.map(advance, list(items)))


def _rooms(state: WorkerState, sizes: list[int]) -> list[np.ndarray]:
    """Arrays of these sizes. Each call overwrites the last, since new pages are slow to get."""
    if len(state.cache.get("Phi", ())) < sum(sizes):
        state.cache["Phi"] = np.empty(sum(sizes))
    return [
        state.cache["Phi"][end - size : end]
        for size, end in zip(sizes, accumulate(sizes), strict=True)
    ]


def partial_phi(
    state: WorkerState,
    partitions: list[Partition],
    factors: Factors,
    B: np.ndarray,
    options: PhiOptions,
) -> Partial:
    """These partitions' terms of Phi for split rows, given those rows of B."""
    others = other_factors(state, options.mode, factors, options.precision)

    def terms(partition: Partition) -> Partial:
        rows = B[partition.first : partition.first + len(partition.rows)]
        return Partial([(partition.first, (phi_of(partition, others, rows, options.eps),))])

    return join(*state.map(terms, partitions))


def phi_of(partition: Partition, others: Any, B: np.ndarray, eps: float) -> np.ndarray:
    Phi = np.full(B.shape, 0.0)  # pages of np.zeros fault twice: when read, and when written
    for block in partition:
        add_phi(block, others, B, Phi, eps)
    return Phi
