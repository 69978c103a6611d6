"""What every reader is given, and what it hands back."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dask_cpapr.errors import InputError
from dask_cpapr.nonzeros import Nonzeros
from dask_cpapr.readers.account import Account
from dask_cpapr.readers.options import Options
from dask_cpapr.runtime import Executor
from dask_cpapr.runtime.memory import MIB
from dask_cpapr.settings import setting
from dask_cpapr.sorting.builder import piece_size
from dask_cpapr.sorting.spill import Held, Piece, spill
from dask_cpapr.store.location import Location

Item = TypeVar("Item")
Result = TypeVar("Result")

# Parsing a block of short lines takes up to this many times its size.
_GROWTH = 48


class Parsed(NamedTuple):
    """The arguments of `Builder.build`."""

    pieces: Sequence[Piece]
    shape: Sequence[int]
    mode_names: Sequence[str] | None = None
    labels: Sequence[Any] | None = None


@dataclass(frozen=True)
class Shelf:
    """Where tasks put what they have parsed: a scratch folder, or memory if there is none."""

    folder: Location | None
    piece_size: int

    def new_file(self) -> Location:
        assert self.folder is not None
        return self.folder / f"parsed-{uuid.uuid4().hex}"

    def put(self, batch: Nonzeros) -> list[Piece]:
        if self.folder is None:
            return [Held(batch)]
        spilled, size = spill(self.new_file(), batch), self.piece_size
        return [spilled.between(start, start + size) for start in range(0, batch.nnz, size)]


@dataclass(frozen=True)
class Job:
    executor: Executor
    scratch: Location | None
    options: Options
    account: Account = field(default_factory=Account)

    def shelf(self, ndim: int) -> Shelf:
        return Shelf(self.scratch, piece_size(self.executor, ndim))

    @property
    def block_bytes(self) -> int:
        by_memory = min(self.executor.task_bytes, self.executor.driver_room) // _GROWTH
        return setting("text-block-size") or max(2**16, min(4 * MIB, by_memory))

    def map(
        self, name: str, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[Result]:
        """Run tasks on blocks. Of several faults in the input, the earliest is raised."""
        # The driver holds two windows, and on a cluster their pickled copies too.
        room = self.executor.driver_room // (16 * self.block_bytes)
        window = max(1, min(4 * self.executor.slots, room))
        for result in self.executor.map(name, partial(_attempt, function), items, window=window):
            if isinstance(result, InputError):
                raise result
            yield result


def _attempt(function: Callable[[Item], Result], item: Item) -> Result | InputError:
    try:
        return function(item)
    except InputError as error:
        return error
