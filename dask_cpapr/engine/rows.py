"""One mode of a row method, done on the workers.

Each worker solves its own rows and sends them to all the others. Each then puts the same factor
together and normalises it, so that no row passes through the driver.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof

from dask_cpapr.engine.graph import Message, Resident
from dask_cpapr.engine.partitions import Partition, as_index
from dask_cpapr.engine.phi import Factors, PhiOptions, least_rate, partial_phi
from dask_cpapr.engine.placement import Engine, Precision, Share, other_factors
from dask_cpapr.engine.tree import Partial, join
from dask_cpapr.kernels.layout import Block, aligned_zeros
from dask_cpapr.kernels.newton_rows import add_derivatives, newton_rows, newton_update
from dask_cpapr.kernels.phi import multiply
from dask_cpapr.kernels.rowmu import RowOptions, rowmu, scooch
from dask_cpapr.runtime.worker_state import WorkerState

# A graph holds at most this many inner steps of split rows; then the driver asks if they are done.
_STEPS_PER_ROUND = 10
# Below this many entries, an elementwise pass is over before other threads have woken.
_SMALL_FACTOR = 2**18
_ENTRIES_IN_CACHE = 2**15
# Extrapolation leaves an entry at least this share of its value: a zero could make a rate 0.
_LEAST_SHARE = 0.1


class RowMethod(NamedTuple):
    name: str  # "rowmu", "cd" or "pdnr"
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

    @property
    def kernel(self) -> RowOptions:
        return RowOptions(self.method.max_inner, self.method.tol, self.phi.eps)


class ModeCounts(NamedTuple):
    violation: float  # the largest that a row had at first
    steps: int  # the most that a row took
    scooches: int


@dataclass(frozen=True)
class NewRows:
    """Consecutive rows of a group, solved. To be sent, they leave out their zeros."""

    group: str
    first: int
    shape: tuple[int, ...]
    values: np.ndarray
    nonzero_bits: np.ndarray | None
    phi_above_one_bits: np.ndarray | None
    column_sums: np.ndarray
    counts: ModeCounts

    @classmethod
    def of(
        cls,
        group: str,
        first: int,
        B: np.ndarray,
        phi_above_one: np.ndarray | None,
        counts: ModeCounts,
        is_sent: bool,
    ) -> "NewRows":
        values, bits = B, None
        if is_sent and np.count_nonzero(is_nonzero := B != 0) < 0.98 * B.size:
            # Several times as fast as indexing by a mask, whose branches cannot be predicted.
            values, bits = B.take(np.flatnonzero(is_nonzero)), np.packbits(is_nonzero)
        above = None if phi_above_one is None else np.packbits(phi_above_one)
        return cls(group, first, B.shape, values, bits, above, np.einsum("ir->r", B), counts)

    def unpacked(self, bits: np.ndarray) -> np.ndarray:
        size = self.shape[0] * self.shape[1]
        return np.unpackbits(bits, count=size).view(bool).reshape(self.shape)

    def dense(self) -> np.ndarray:
        if self.nonzero_bits is None:
            return self.values
        B = np.zeros(self.shape)
        B.reshape(-1)[np.flatnonzero(self.unpacked(self.nonzero_bits))] = self.values
        return B


@sizeof.register(NewRows)
def _bytes_held(rows: NewRows) -> int:
    return rows.values.nbytes + rows.shape[0] * rows.shape[1] // 4


def solve_mode(
    engine: Engine, mode: int, factors: Sequence[Any], weights: Any, mask: Any, method: RowMethod
) -> list[Resident]:
    """Add the steps that update one mode. `mask` is where its last Phi was above 1, or None.

    Returns the new factor, weights and mask, and the `ModeCounts`.
    """
    graph, groups, total = engine.graph, engine.groups[mode], engine.job.tensor.total
    phi = PhiOptions(mode, engine.precision, least_rate(engine, method.eps))
    if method.name != "rowmu":  # the Hessian divides by the square of the rate
        phi = PhiOptions(mode, Precision(), max(phi.eps, 1e-150 * max(total, 1) ** 0.5))
    options = _ModeOptions(method, phi, engine.job.heavy_row, len(graph.addresses) > 1)
    factors = [graph.resident(factor) for factor in factors]
    has_mask = method.name == "rowmu" and (isinstance(mask, Resident) or np.any(mask))
    start = factors, weights, graph.resident(mask) if has_mask else None
    rows = {name: graph.resident(group.rows) for name, group in groups.items()}
    split = _solve_split_rows(engine, start, rows["split"], options) if "split" in rows else None
    solved = graph.send("solve-rows", _solve_whole_rows, engine.share, *start, options)
    size = engine.job.tensor.shape[mode]
    arguments = graph.all_gather(solved), split, rows.get("whole"), rows.get("split"), size
    return graph.keep(_assemble, *arguments, outputs=4)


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
    options: _ModeOptions,
) -> list[NewRows]:
    mode, method = options.phi.mode, options.method
    others = other_factors(state, mode, factors, options.phi.precision)

    def solve(partition: Partition) -> NewRows:
        B, moved = _start_rows(factors[mode], weights, mask, partition.rows, method)
        above = np.zeros(B.shape, bool) if method.name == "rowmu" else None
        peaks = [
            _solve_by_newton(block, others, B, options)
            if above is None
            else rowmu(block, others, B, above, options.kernel)
            for block in partition
        ]
        violation, steps = map(max, zip(*peaks, strict=True))
        counts = ModeCounts(violation, steps, moved)
        return NewRows.of("whole", partition.first, B, above, counts, options.is_sent)

    return state.map(solve, share[mode, "whole"])


def _solve_by_newton(
    block: Block, others: Any, B: np.ndarray, options: _ModeOptions
) -> tuple[float, int]:
    name, heavy_row = options.method.name, options.heavy_row
    violation, steps = newton_rows(name, block, others, B, heavy_row, options.kernel)
    if len(block.counts) > heavy_row and len(
        heavy := np.flatnonzero(np.diff(block.starts) > heavy_row)
    ):
        for segment in heavy.tolist():
            start, stop = block.starts[segment : segment + 2].tolist()
            ends = np.array([0, stop - start], np.uint32)
            one = Block(block.others[start:stop], block.counts[start:stop], ends[:1], ends)
            rows = HeavyRows(B[block.rows[segment]][np.newaxis])
            while not rows.is_done:
                terms = _derivatives([one], others, rows.B, options.phi.eps)
                rows = rows.stepped(terms, options.method)
            B[block.rows[segment]] = rows.B
            violation, steps = max(violation, rows.counts.violation), max(steps, rows.counts.steps)
    return violation, steps


@dataclass(frozen=True)
class HeavyRows:
    """Rows that take their steps from sums over their nonzeros, since Pi is too large to hold.

    A round for each coordinate would cost too much, so "cd" takes the steps of "pdnr" here.
    """

    B: np.ndarray
    counts: ModeCounts = ModeCounts(0.0, 0, 0)  # noqa: RUF009
    phi_above_one: np.ndarray | None = None
    is_done: bool = False

    def stepped(self, terms: Sequence[np.ndarray], method: RowMethod) -> "HeavyRows":
        B, Phi = self.B.copy(), terms[0]
        violations = np.abs(np.minimum(B, 1 - Phi)).max(axis=1)
        moving = np.flatnonzero(~(violations < method.tol))
        rows = B[moving]
        if method.name == "rowmu":
            multiply(rows, Phi[moving])
        else:
            newton_update(rows, *(term[moving] for term in terms))
        B[moving] = rows
        violation, steps, moved = self.counts
        counts = ModeCounts(violation if steps else float(violations.max()), steps + 1, moved)
        is_done = not len(moving) or counts.steps == method.max_inner
        return HeavyRows(B, counts, Phi > 1 if method.name == "rowmu" else None, is_done)


def _derivatives(blocks: Any, others: Any, B: np.ndarray, eps: float) -> tuple[np.ndarray, ...]:
    """For each row, its terms of Phi and of the flattened Hessian, and its smallest count."""
    Phi, Hessians = np.zeros(B.shape), np.zeros((len(B), B.shape[1] ** 2))
    least = np.full(len(B), np.inf)
    for block in blocks:
        add_derivatives(block, others, B, Phi, Hessians, eps)
        np.minimum.at(least, block.rows, np.minimum.reduceat(block.counts, block.starts[:-1]))
    return Phi, Hessians, least


def _solve_split_rows(
    engine: Engine, start: tuple[Any, ...], rows: Any, options: _ModeOptions
) -> Message | HeavyRows:
    """Add a tree for each inner step of the split rows. Its root takes the step."""
    graph, factors = engine.graph, start[0]
    partitions = engine.split_rows(options.phi.mode)
    heavy: Any = graph.first("start-split-rows", _start_split_rows, *start, rows, options)
    for step in range(options.method.max_inner):
        if step and not step % _STEPS_PER_ROUND:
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
    rows: np.ndarray,
    options: _ModeOptions,
) -> HeavyRows:
    B, moved = _start_rows(factors[options.phi.mode], weights, mask, rows, options.method)
    return HeavyRows(B, ModeCounts(0.0, 0, moved))


def _split_row_terms(
    state: WorkerState,
    partitions: list[Partition],
    factors: Factors,
    heavy: HeavyRows,
    options: _ModeOptions,
) -> Partial:
    if heavy.is_done:
        return Partial()
    if options.method.name == "rowmu":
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
    state: WorkerState,
    pieces: list[NewRows],
    heavy: HeavyRows | None,
    whole: np.ndarray | None,
    split: np.ndarray | None,
    size: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, ModeCounts]:
    pieces = sorted(pieces, key=lambda piece: piece.first)
    if heavy is not None:
        pieces.append(NewRows.of("split", 0, heavy.B, heavy.phi_above_one, heavy.counts, False))
    sums = sum((piece.column_sums for piece in pieces[1:]), pieces[0].column_sums)
    A, is_dead = aligned_zeros((size, len(sums))), sums == 0
    mask = None if pieces[0].phi_above_one_bits is None else np.zeros(A.shape, bool)
    divisors = np.where(is_dead, 1, sums)

    def place(piece: NewRows) -> None:
        rows: Any = whole if piece.group == "whole" else split
        index = as_index(rows[piece.first : piece.first + piece.shape[0]])
        if isinstance(index, slice):
            np.divide(piece.dense(), divisors, out=A[index])
        else:
            A[index] = piece.dense() / divisors
        if mask is not None and piece.phi_above_one_bits is not None:
            mask[index] = piece.unpacked(piece.phi_above_one_bits)

    state.map(place, pieces, is_small=A.size < _SMALL_FACTOR)
    if is_dead.any():
        A[:, is_dead] = 1 / size
    violations, steps, scooches = zip(*(piece.counts for piece in pieces), strict=True)
    return A, sums, mask, ModeCounts(max(violations), max(steps), sum(scooches))


def beyond(now: np.ndarray, before: np.ndarray, step: float, out: Any = None) -> np.ndarray:
    """The point `step` times the last change past `now`."""
    ahead = np.subtract(now, before, out=out)
    ahead *= step
    ahead += now
    return np.maximum(ahead, now * _LEAST_SHARE, out=ahead)


def extrapolated(engine: Engine, now: Any, before: Any, step: float) -> Any:
    """The normalised factor `beyond` two others. Whoever needs it works it out."""
    graph = engine.graph
    arguments = graph.resident(now), graph.resident(before), step
    if engine.job.method != "mu":
        return graph.keep(_extrapolated, *arguments)[0]
    factor = _extrapolated(WorkerState(1), now, before, step)
    if isinstance(arguments[0], Resident):
        graph.pair(factor, graph.keep(_extrapolated, *arguments)[0])
    return factor


def _extrapolated(state: WorkerState, now: np.ndarray, before: np.ndarray, step: float) -> Any:
    A, rows = aligned_zeros(now.shape), max(1, _ENTRIES_IN_CACHE // now.shape[1])
    slices = [slice(start, start + rows) for start in range(0, len(A), rows)]

    def move(at: slice) -> np.ndarray:
        return np.einsum("ir->r", beyond(now[at], before[at], step, A[at]))

    parts = state.map(move, slices, is_small=A.size < _SMALL_FACTOR)
    sums = sum(parts[1:], parts[0])  # positive, since each column of `now` sums to 1
    state.map(lambda at: np.divide(A[at], sums, out=A[at]), slices, is_small=A.size < _SMALL_FACTOR)
    return A
