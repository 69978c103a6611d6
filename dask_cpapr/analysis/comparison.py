"""A tensor paired with a model of the same cells, so that its counts can be tested."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.engine.passes import temporary_tensor
from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel, model_bytes
from dask_cpapr.problem.observed import expected_events, observed_in
from dask_cpapr.runtime import Executor
from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, spans_for
from dask_cpapr.utils.bins import bin_of
from dask_cpapr.utils.labels import UNKNOWN, Alignment, comparable
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.missing import CellSet, MissingCells, simplest_tables
from dask_cpapr.utils.nonzeros import Nonzeros


@dataclass(frozen=True)
class Comparison:
    tensor: CountTensor
    model: KruskalModel  # in the tensor's modes and rows. Rows without events may follow those.
    missing: MissingCells | None = None

    @property
    def cells(self) -> float:
        """How many cells were observed, the empty ones too."""
        if self.missing is None:
            return math.prod(map(float, self.model.shape))
        ones = KruskalModel([1.0], [np.ones((size, 1)) for size in self.model.shape])
        return max(1.0, expected_events(ones, self.missing))

    @property
    def missing_set(self) -> CellSet | None:
        return None if self.missing is None else CellSet(self.missing.tables)

    def unlabelled_model(self) -> KruskalModel:
        """The model as tasks need it."""
        return KruskalModel(self.model.weights, self.model.factors)


def model_for(
    model: KruskalModel, alignment: Alignment, executor: Executor, *, with_empty_rows: bool
) -> KruskalModel:
    """`model` in the modes and rows of the alignment's tensor, with 0 in rows that it lacks.

    `with_empty_rows` adds, at the end, the labels that only the model has: they had no events.
    Periods are not added, since a tensor says nothing about dates outside its own.
    """
    tensor = alignment.target
    needed = 2 * model_bytes(tensor.shape, model.rank)
    require(needed, executor.driver_room, "The model's rows for this tensor", "Score it in parts")
    factors, labels = alignment.take(model.factors), list(tensor.labels)
    for mode, (theirs, rows) in enumerate(zip(alignment.modes, alignment.rows, strict=True)):
        ours, known = labels[mode], model.labels[theirs]
        if not with_empty_rows or rows is None or ours is None or known is None or bin_of(known):
            continue
        absent = np.setdiff1d(np.arange(len(known)), rows)
        factors[mode] = np.vstack([factors[mode], model.factors[theirs][absent]])
        labels[mode] = np.concatenate(comparable(ours, known[absent]))
    return KruskalModel(model.weights, factors, mode_names=tensor.mode_names, labels=labels)


@dataclass(frozen=True)
class _Summed:
    """A piece's observed nonzeros without their indices in the modes that are summed over."""

    piece: Piece
    kept: Sequence[int]
    missing: CellSet | None
    unrated: Sequence[np.ndarray | None]  # per mode, the rows whose events are left out

    @property
    def nnz(self) -> int:
        return self.piece.nnz

    def read(self) -> Nonzeros:
        batch = observed_in(self.piece.read(), self.missing)
        for mode, is_unrated in enumerate(self.unrated):
            if is_unrated is not None:
                batch = batch.take(np.flatnonzero(~is_unrated[batch.coords[mode]]))
        coords = np.zeros((max(2, len(self.kept)), batch.nnz), batch.coords.dtype)
        coords[: len(self.kept)] = batch.coords[list(self.kept)]
        return Nonzeros(coords, batch.counts)


@contextmanager
def summed(
    whole: Comparison,
    kept: Sequence[int],
    executor: Executor,
    scratch: Location | None,
    left_out: Alignment | None,
) -> Iterator[Comparison]:
    """`whole` summed over all modes but `kept`. One mode gets a second with a single row.

    Events under a label that is unknown in `left_out` are not counted.
    """
    all_rows: Sequence[Any] = left_out.rows if left_out else ()
    unrated = [None if rows is None else rows == UNKNOWN for rows in all_rows]
    missing = whole.missing_set
    pieces = [_Summed(span, kept, missing, unrated) for span in spans_for(whole.tensor, executor)]
    model, cells = _summed_model(whole, kept)
    empty = "No event is left once missing cells and unknown labels are left out."
    with temporary_tensor(
        whole.tensor, pieces, model.shape, executor, scratch, if_empty=empty
    ) as tensor:
        yield Comparison(tensor, model, cells)


def _summed_model(
    whole: Comparison, kept: Sequence[int]
) -> tuple[KruskalModel, MissingCells | None]:
    model, tables = whole.model, whole.missing.tables if whole.missing else {}
    within = {modes: table for modes, table in tables.items() if set(modes) <= set(kept)}
    across = {modes: table for modes, table in tables.items() if modes not in within}
    # What is summed over then depends on the row of one kept mode at most.
    first, *others = sorted({n for modes in across for n in modes if n in kept}) or [kept[0]]
    if others:
        raise InputError(
            f"by keeps {model.mode_names[first]!r} and {model.mode_names[others[0]]!r}, and "
            "missing names cells by both of them and by a mode that is summed over. Keep only one "
            "of the two, or keep that mode too."
        )
    parts = [np.full(f.shape, 1 / len(f)) if n in kept else f for n, f in enumerate(model.factors)]
    shares = ObservedCells(model.shape, across).shares(first, parts)
    factors = [model.factors[n] * shares if n == first else model.factors[n] for n in kept]
    names, labels = [model.mode_names[n] for n in kept], [model.labels[n] for n in kept]
    if len(kept) == 1:
        factors, labels = [*factors, np.ones((1, model.rank))], [*labels, None]
        names.append(f"all but {names[0]}")
    result = KruskalModel(model.weights, factors, mode_names=names, labels=labels)
    moved = simplest_tables(([kept.index(n) for n in modes], t) for modes, t in within.items())
    return result, MissingCells(result.shape, names, result.labels, moved) if moved else None
