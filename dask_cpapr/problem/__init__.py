"""A call's arguments, prepared once: the tensor, its missing cells, a model, and where to run.

Every public function that reads a tensor begins with `Problem.prepare`. So a result that is given
in place of a model brings what it knows to all of them.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from dask_cpapr.engine.passes import temporary_tensor
from dask_cpapr.io.missing import carried_over, missing_cells, read_missing
from dask_cpapr.io.opening import as_tensor, check_tensor_first
from dask_cpapr.io.reading import Reading, warn_if_read_differently
from dask_cpapr.problem.observed import observed_pieces
from dask_cpapr.result import FitResult
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, nan_cells_of, reading_of, undirected_modes
from dask_cpapr.utils.checks import PathLike, StorageOptions
from dask_cpapr.utils.labels import Labelled, Matcher, modes_share_rows
from dask_cpapr.utils.missing import CellSet, HeldOutCells, MissingCells, Pair, in_both_orders
from dask_cpapr.utils.nonzeros import unobserved_error

_ALL_MISSING = "Every count of the tensor lies in a missing cell. Name fewer cells in missing."


@dataclass(frozen=True)
class Resources:
    """The keywords that say where a call runs, and where it keeps its files."""

    client: Any = None
    memory_limit: int | str | None = None
    storage_options: StorageOptions = None
    progress: bool | None = None
    scratch: PathLike | None = None


@dataclass(frozen=True)
class Problem:
    tensor: CountTensor
    executor: Executor
    scratch: Location | None = None
    #: The items of `missing=`, not yet matched to any rows. None leaves the choice to `result`.
    missing_items: Sequence[Any] | None = None
    #: The result that was given in place of a model.
    result: FitResult | None = None
    #: More cells that count as unobserved. The tensor has no counts in them.
    held_out: HeldOutCells | None = None

    @classmethod
    def prepare(
        cls,
        tensor: Any,
        resources: Resources,
        *,
        model: Any = None,
        missing: Any = None,
        may_grow: bool = False,
    ) -> Self:
        """Open `tensor`, once everything that is quicker to check has been checked.

        With `may_grow`, a file of coordinates need not have the shape of the model.
        """
        check_tensor_first(tensor)
        storage_options = resources.storage_options
        scratch = Location.optional(resources.scratch, storage_options)
        items = None if missing is None else read_missing(missing, storage_options)
        executor = executor_for(resources.client, resources.memory_limit, resources.progress)
        result = model if isinstance(model, FitResult) else None
        earlier, stored = None, result.reading if result else None
        if result and stored:
            earlier = Reading.recalled(stored, result.model).for_later_events(may_grow=may_grow)
        tensor = as_tensor(tensor, executor, storage_options, earlier, allows_nan=True)
        warn_if_read_differently(reading_of(tensor), stored)
        problem = cls(tensor, executor, scratch, items, result)
        for cells in nan_cells_of(tensor):
            is_named = CellSet(problem.missing.tables if problem.missing else {}).contains(cells)
            if not is_named.all():
                raise unobserved_error(cells[:, is_named.argmin()])
        return problem

    @cached_property
    def missing(self) -> MissingCells | None:
        """The missing cells in the tensor's own rows."""
        return self.missing_in(self.tensor)

    def missing_in(self, target: Labelled, *, is_quiet: bool = False) -> MissingCells | None:
        """The missing cells in the rows of `target`, which may be a model or another tensor."""
        if self.missing_items is not None:
            cells = missing_cells(self.missing_items, target, is_quiet=is_quiet)
        else:
            cells = None if self.result is None else self.result.options.get("missing")
            cells = cells and carried_over(cells, target)
        return in_both_orders(cells, pair) if cells and (pair := self.pair_in(target)) else cells

    def pair_in(self, target: Labelled) -> Pair | None:
        """The tensor's undirected modes among those of `target`, if they share their rows there."""
        if (pair := undirected_modes(self.tensor)) is None:
            return None
        first, second = sorted(Matcher(self.tensor, target).modes()[mode] for mode in pair)
        return (first, second) if modes_share_rows(target, first, second) else None

    def with_tensor(self, tensor: CountTensor, missing: MissingCells | None) -> Self:
        """The same call on another tensor, whose missing cells are known in its own rows."""
        problem = replace(self, tensor=tensor)
        vars(problem)["missing"] = missing  # where `cached_property` keeps its value
        return problem

    @contextmanager
    def with_nonzeros(
        self,
        pieces: Sequence[Piece],
        *,
        if_empty: str,
        held_out: HeldOutCells | None = None,
        nnz: int | None = None,
    ) -> Iterator[Self]:
        """This problem with other counts in the same rows. Give `nnz` if they are far fewer."""
        where = self.tensor.shape, self.executor, self.scratch
        with temporary_tensor(
            self.tensor, pieces, *where, if_empty=if_empty, is_labelled=True, nnz=nnz
        ) as tensor:
            yield replace(self, held_out=held_out).with_tensor(tensor, self.missing)

    @contextmanager
    def observed(self) -> Iterator[Self]:
        """This problem without the counts in missing cells. It is copied only if there are any."""
        if self.missing and (pieces := observed_pieces(self.tensor, self.missing, self.executor)):
            with self.with_nonzeros(pieces, if_empty=_ALL_MISSING) as problem:
                yield problem
        else:
            yield self
