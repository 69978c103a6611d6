"""The part of a tensor that lies outside its missing cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.errors import warn
from dask_cpapr.model import KruskalModel, component_totals
from dask_cpapr.runtime import Executor
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, spans_for
from dask_cpapr.utils.checks import brief
from dask_cpapr.utils.display import count_text
from dask_cpapr.utils.missing import CellSet, MissingCells
from dask_cpapr.utils.nonzeros import Nonzeros


class MissingCellsWarning(UserWarning):
    """Missing cells hold counts, or fill a whole row."""


@dataclass(frozen=True)
class ObservedPiece:
    """A piece without its nonzeros in some cells."""

    piece: Piece
    missing: CellSet

    @property
    def nnz(self) -> int:
        return self.piece.nnz

    def read(self) -> Nonzeros:
        return observed_in(self.piece.read(), self.missing)


def observed_in(batch: Nonzeros, missing: CellSet | None) -> Nonzeros:
    return batch if missing is None else batch.take(np.flatnonzero(~missing.contains(batch.coords)))


def observed_pieces(
    tensor: CountTensor, missing: MissingCells, executor: Executor
) -> list[Piece] | None:
    """The nonzeros in observed cells, with a warning; None if that is all of them."""
    cells = CellSet(missing.tables)
    if not (ignored := events_in(tensor, cells, executor)):
        return None
    warn(
        f"Counts in missing cells are ignored: {count_text(ignored)} of the total of "
        f"{count_text(tensor.total)}.",
        MissingCellsWarning,
    )
    return [ObservedPiece(span, cells) for span in spans_for(tensor, executor)]


def events_in(tensor: CountTensor, cells: CellSet, executor: Executor) -> float:
    spans = spans_for(tensor, executor)
    length = math.ceil(len(spans) / (4 * executor.slots))  # each task brings the list of cells
    runs = [spans[start : start + length] for start in range(0, len(spans), length)]
    return math.fsum(executor.map("check-missing", partial(_events_in, cells), runs))


def _events_in(cells: CellSet, pieces: Sequence[Piece]) -> float:
    batches = (piece.read() for piece in pieces)
    return math.fsum(b.counts[cells.contains(b.coords)].sum(dtype=np.float64) for b in batches)


def expected_events(model: KruskalModel, missing: MissingCells | None) -> float:
    """The sum of the model's rates over the observed cells."""
    if missing is None:
        return float(component_totals(model).sum())
    return ObservedCells(missing.shape, missing.tables).events(model.weights, model.factors)


def warn_of_unobserved_rows(
    missing: MissingCells | None, modes: Sequence[int], is_smoothed: bool
) -> None:
    if missing is None:
        return
    observed, parts = ObservedCells(missing.shape, missing.tables), []
    for mode in modes:
        if len(rows := observed.unobserved_rows(mode)):
            first = (
                rows.item(0) if (labels := missing.labels[mode]) is None else labels.item(rows[0])
            )
            parts.append(f"{len(rows):,} in {missing.mode_names[mode]!r}, such as {brief(first)}")
    if parts:
        value = "only what smoothing gives them" if is_smoothed else "a rate of 0"
        warn(
            f"Some rows have no observed cell ({'; '.join(parts)}). Nothing can be learned about "
            f"them, so they get {value}.",
            MissingCellsWarning,
        )
