"""A tensor paired with a model of the same cells, so that its counts can be tested."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.engine.passes import temporary_tensor
from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel, model_bytes, with_values
from dask_cpapr.problem import Problem
from dask_cpapr.problem.observed import observed_in
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import spans_for
from dask_cpapr.utils.bins import bin_of
from dask_cpapr.utils.labels import UNKNOWN, Alignment, comparable
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.missing import (
    CellSet,
    MissingCells,
    Pair,
    Tables,
    cell_set,
    diagonal,
    simplest_tables,
)
from dask_cpapr.utils.nonzeros import Nonzeros


@dataclass(frozen=True)
class ExpectedCounts:
    #: The counts. Its missing cells are in the model's rows.
    problem: Problem
    #: In the tensor's modes and rows. Rows without events may follow those.
    model: KruskalModel
    #: Undirected modes. The model is symmetric in them, and only one order is tested.
    pair: Pair | None = None

    @classmethod
    def of(cls, problem: Problem, model: KruskalModel, pair: Pair | None) -> "ExpectedCounts":
        """A fit need not be symmetric, so a pair expects the mean of its two orders."""
        if pair is not None:
            swapped = list(model.factors)
            swapped[pair[0]], swapped[pair[1]] = swapped[pair[1]], swapped[pair[0]]
            factors = [np.hstack(both) for both in zip(model.factors, swapped, strict=True)]
            model = with_values(model, np.tile(model.weights / 2, 2), factors)
        return cls(problem, model, pair)

    @classmethod
    def aligned(
        cls,
        problem: Problem,
        model: KruskalModel,
        alignment: Alignment,
        *,
        with_empty_rows: bool,
        is_quiet: bool = False,
    ) -> "ExpectedCounts":
        """For a `model` with rows of its own. It expects 0 in the rows that it lacks.

        `with_empty_rows` adds, at the end, the labels that only the model has: they had no events.
        Periods are not added, since a tensor says nothing about dates outside its own.
        """
        tensor, room = problem.tensor, problem.executor.driver_room
        pair = problem.pair_in(model) and problem.pair_in(tensor)
        needed = (6 if pair else 2) * model_bytes(tensor.shape, model.rank)
        require(needed, room, "The model's rows for this tensor", "Score it in parts")
        factors, labels = alignment.take(model.factors), list(tensor.labels)
        for mode, (theirs, rows) in enumerate(zip(alignment.modes, alignment.rows, strict=True)):
            ours, known = labels[mode], model.labels[theirs]
            if rows is None or ours is None or known is None:
                continue
            if with_empty_rows and not bin_of(known):
                absent = np.setdiff1d(np.arange(len(known)), rows)
                factors[mode] = np.vstack([factors[mode], model.factors[theirs][absent]])
                labels[mode] = np.concatenate(comparable(ours, known[absent]))
        model = KruskalModel(model.weights, factors, mode_names=tensor.mode_names, labels=labels)
        missing = problem.missing_in(model, is_quiet=is_quiet)
        return cls.of(problem.with_tensor(tensor, missing), model, pair)

    @property
    def untested(self) -> CellSet | None:
        """The missing cells, and the second order of each pair."""
        return cell_set(self._missing, self.pair)

    @property
    def cells(self) -> float:
        """How many cells are tested, the empty ones too."""
        if self.untested is None:
            return math.prod(map(float, self.model.shape))
        ones = [np.ones((size, 1)) for size in self.model.shape]
        return max(1.0, self._tested_sum(np.ones(1), ones))

    @property
    def events(self) -> float:
        """The sum of the means of the tested cells."""
        return self._tested_sum(self.model.weights, self.model.factors)

    def tested_shares(self, mode: int) -> np.ndarray:
        """For each row of `mode` and each component, the sum of Pi over its tested cells."""
        return _tested_shares(mode, self.model.factors, self._missing, self.pair)

    def unlabelled_model(self) -> KruskalModel:
        """The model as tasks need it."""
        return KruskalModel(self.model.weights, self.model.factors)

    @contextmanager
    def summed(self, kept: Sequence[int], left_out: Alignment | None) -> Iterator["ExpectedCounts"]:
        """The sums over all modes but `kept`. One mode gets a second with a single row.

        Events under a label that is unknown in `left_out` are not counted.
        """
        problem, tensor, tables = self.problem, self.problem.tensor, list(self._missing.items())
        for mode, rows in enumerate(left_out.rows if left_out else ()):
            if rows is not None:
                tables.append(((mode,), np.argwhere(rows == UNKNOWN)))
        # A sum for one label takes both orders, since the label may be at either end of a pair.
        ends = [kept.index(mode) for mode in self.pair or () if mode in kept]
        summed_pair = None if ends else self.pair
        ignored = cell_set(simplest_tables(tables), summed_pair)
        pieces = [_Summed(span, ignored, kept) for span in spans_for(tensor, problem.executor)]
        model, missing = self._summed_model(kept, summed_pair)
        empty = "No event is left once missing cells and unknown labels are left out."
        where = model.shape, problem.executor, problem.scratch
        with temporary_tensor(tensor, pieces, *where, if_empty=empty) as sums:
            pair = (min(ends), max(ends)) if len(ends) == 2 else None
            yield ExpectedCounts(problem.with_tensor(sums, missing), model, pair)

    def _summed_model(
        self, kept: Sequence[int], pair: Pair | None
    ) -> tuple[KruskalModel, MissingCells | None]:
        model, tables = self.model, self._missing
        within = {modes: table for modes, table in tables.items() if set(modes) <= set(kept)}
        across = {modes: table for modes, table in tables.items() if modes not in within}
        # What is summed over then depends on the row of one kept mode at most.
        first, *others = sorted({n for modes in across for n in modes if n in kept}) or [kept[0]]
        if others:
            raise InputError(
                f"by keeps {model.mode_names[first]!r} and {model.mode_names[others[0]]!r}, and "
                "missing names cells by both of them and by a mode that is summed over. Keep only "
                "one of the two, or keep that mode too."
            )
        parts = [
            np.full(f.shape, 1 / len(f)) if n in kept else f for n, f in enumerate(model.factors)
        ]
        shares = _tested_shares(first, parts, across, pair)
        factors = [model.factors[n] * shares if n == first else model.factors[n] for n in kept]
        names, labels = [model.mode_names[n] for n in kept], [model.labels[n] for n in kept]
        if len(kept) == 1:
            factors, labels = [*factors, np.ones((1, model.rank))], [*labels, None]
            names.append(f"all but {names[0]}")
        result = KruskalModel(model.weights, factors, mode_names=names, labels=labels)
        moved = simplest_tables(([kept.index(n) for n in modes], t) for modes, t in within.items())
        return result, MissingCells(result.shape, names, result.labels, moved) if moved else None

    @property
    def _missing(self) -> Tables:
        return self.problem.missing.tables if self.problem.missing else {}

    def _tested_sum(self, weights: np.ndarray, factors: Sequence[np.ndarray]) -> float:
        mode = int(np.argmin(self.model.shape))
        shares = _tested_shares(mode, factors, self._missing, self.pair)
        return float(np.einsum("ir,ir->r", factors[mode], shares) @ weights)


def _tested_shares(
    mode: int, factors: Sequence[np.ndarray], missing: Tables, pair: Pair | None
) -> np.ndarray:
    """`ObservedCells.shares`, in which each order of two different labels counts for half."""
    shape = [len(factor) for factor in factors]
    shares = ObservedCells(shape, missing).shares(mode, factors)
    if pair is not None:
        with_diagonal = simplest_tables([*missing.items(), diagonal(shape, pair)])
        shares -= ObservedCells(shape, with_diagonal).shares(mode, factors) / 2
    return shares


@dataclass(frozen=True)
class _Summed:
    """A piece's nonzeros without their indices in the modes that are summed over."""

    piece: Piece
    ignored: CellSet | None
    kept: Sequence[int]

    @property
    def nnz(self) -> int:
        return self.piece.nnz

    def read(self) -> Nonzeros:
        batch = observed_in(self.piece.read(), self.ignored)
        coords = np.zeros((max(2, len(self.kept)), batch.nnz), batch.coords.dtype)
        coords[: len(self.kept)] = batch.coords[list(self.kept)]
        return Nonzeros(coords, batch.counts)
