"""Sending solved rows between workers, and assembling a factor from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from dask.sizeof import sizeof

from dask_cpapr.engine.objective import RowObjective
from dask_cpapr.engine.partitions import as_index, empty_rows
from dask_cpapr.kernels.layout import aligned_zeros
from dask_cpapr.runtime.worker_state import WorkerState

#: Below this many entries, one thread finishes a pass sooner than it could start the others.
SMALL_FACTOR = 2**18
# Each piece has a fixed cost on every worker, so small pieces are joined up to this size.
_ENTRIES_SENT_TOGETHER = 2**17


class ModeCounts(NamedTuple):
    violation: float = 0.0  # the largest that a row had at first
    steps: int = 0  # the most that a row took
    scooches: int = 0

    @classmethod
    def over(cls, pieces: Sequence["NewRows"]) -> "ModeCounts":
        violations, steps, scooches = zip(*(piece.counts for piece in pieces), strict=True)
        return cls(max(violations), max(steps), sum(scooches))


@dataclass(frozen=True)
class NewRows:
    """Solved rows of a group. To be sent, they leave out their zeros."""

    group: str
    runs: tuple[tuple[int, int], ...]  # where they start and stop among the group's rows
    shape: tuple[int, ...]
    values: np.ndarray
    nonzero_bits: np.ndarray | None
    phi_above_one_bits: np.ndarray | None  # packed along each row
    column_sums: np.ndarray
    counts: ModeCounts

    @classmethod
    def of(
        cls, group: str, first: int, B: np.ndarray, above_one: np.ndarray | None, counts: ModeCounts
    ) -> "NewRows":
        bits = None if above_one is None else np.packbits(above_one, axis=1)
        runs = ((first, first + len(B)),)
        return cls(group, runs, B.shape, B, None, bits, np.einsum("ir->r", B), counts)

    def dense(self) -> np.ndarray:
        if self.nonzero_bits is None:
            return self.values
        B = np.zeros(self.shape)
        is_nonzero = np.unpackbits(self.nonzero_bits, count=B.size).view(bool)
        B.reshape(-1)[np.flatnonzero(is_nonzero)] = self.values
        return B


@sizeof.register(NewRows)
def _bytes_held(rows: NewRows) -> int:
    return rows.values.nbytes + rows.shape[0] * rows.shape[1] // 4


def for_sending(state: WorkerState, pieces: list[NewRows]) -> list[NewRows]:
    """A worker's ascending `pieces` in fewer and smaller ones."""
    batches: list[list[NewRows]] = []
    room = 0
    for piece in pieces:
        if piece.values.size > room:
            batches.append([])
            room = _ENTRIES_SENT_TOGETHER
        batches[-1].append(piece)
        room -= piece.values.size
    return state.map(lambda batch: _without_zeros(_joined(batch)), batches)


def _joined(pieces: list[NewRows]) -> NewRows:
    if len(pieces) == 1:
        return pieces[0]
    B = np.concatenate([piece.values for piece in pieces])
    masks = [piece.phi_above_one_bits for piece in pieces if piece.phi_above_one_bits is not None]
    runs, bits = sum((piece.runs for piece in pieces), ()), np.vstack(masks) if masks else None
    sums, counts = _column_sums(pieces), ModeCounts.over(pieces)
    return NewRows(pieces[0].group, runs, B.shape, B, None, bits, sums, counts)


def _without_zeros(piece: NewRows) -> NewRows:
    if np.count_nonzero(is_nonzero := piece.values != 0) >= 0.98 * is_nonzero.size:
        return piece
    # Several times as fast as indexing by a mask, whose branches cannot be predicted.
    values = piece.values.take(np.flatnonzero(is_nonzero))
    return replace(piece, values=values, nonzero_bits=np.packbits(is_nonzero))


def _column_sums(pieces: Sequence[NewRows]) -> np.ndarray:
    return sum((piece.column_sums for piece in pieces[1:]), pieces[0].column_sums)


def assemble(
    state: WorkerState,
    pieces: list[NewRows],
    whole: np.ndarray | None,
    split: np.ndarray | None,
    old: np.ndarray,
    old_weights: np.ndarray,
    objective: RowObjective,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, ModeCounts]:
    """The normalised factor, the weights, where Phi was above 1, and the counts of all pieces."""
    size = len(old)
    pieces = sorted(pieces, key=lambda piece: (piece.group != "whole", piece.runs[0]))
    groups: dict[str, Any] = {"whole": whole, "split": split}
    if objective.smoothing and len(empty := empty_rows(size, whole, split)):
        B = np.full((len(empty), 1), objective.smoothing) / objective.of_rows(empty).exposure
        pieces.append(NewRows.of("empty", 0, B, None, ModeCounts()))
        groups["empty"] = empty
    sums = _column_sums(pieces)
    A, is_dead = aligned_zeros((size, len(sums))), sums == 0
    mask = None if pieces[0].phi_above_one_bits is None else np.zeros(A.shape, bool)
    divisors = np.where(is_dead, 1, sums)

    def place(piece: NewRows) -> None:
        runs = [groups[piece.group][start:stop] for start, stop in piece.runs]
        index = as_index(runs[0] if len(runs) == 1 else np.concatenate(runs))
        if isinstance(index, slice):
            np.divide(piece.dense(), divisors, out=A[index])
        else:
            A[index] = piece.dense() / divisors
        if mask is not None and piece.phi_above_one_bits is not None:
            mask[index] = np.unpackbits(piece.phi_above_one_bits, axis=1, count=len(sums)).view(
                bool
            )

    state.map(place, pieces, is_small=A.size < SMALL_FACTOR)
    if is_dead.any():
        A[:, is_dead] = 1 / size
    sums = sums.copy()  # it may be a piece's own
    objective.keep_fixed_columns(A, sums, old, old_weights)
    return A, sums, mask, ModeCounts.over(pieces)
