"""Passes over a tensor outside a fit: to score it with a model, or to make a temporary tensor."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from operator import methodcaller
from typing import TypeVar

from dask_cpapr.errors import InputError, NoEventsError
from dask_cpapr.model import KruskalModel, model_bytes
from dask_cpapr.runtime import Executor
from dask_cpapr.store.builder import building
from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import Piece, TemporaryStore, read_all
from dask_cpapr.tensor import (
    CountTensor,
    bytes_to_build,
    container_of,
    reading_of,
    set_reading,
    tensor_in,
    tensor_in_memory,
)
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import NO_NONZEROS, Nonzeros, concatenate

Summary = TypeVar("Summary")
SomePiece = TypeVar("SomePiece", bound=Piece)

_BYTES_PER_NONZERO = 16

# Past this many, sorting in tasks beats sorting on the driver and sending the result out.
_MOST_IN_MEMORY = 2**21


def scan(
    name: str,
    summarise: Callable[[KruskalModel, Sequence[SomePiece]], Summary],
    model: KruskalModel,
    pieces: Sequence[SomePiece],
    executor: Executor,
) -> Iterator[Summary]:
    """Yield `summarise(model, run)` for consecutive runs of pieces, which it reads one by one."""
    length = 1
    if not executor.in_process:
        # Every task brings its own copy of the model, so it should read at least as many bytes.
        size = model_bytes(model.shape, model.rank)
        require(2 * size, executor.task_bytes, "The model", "Use fewer threads", where="a task")
        worthwhile = size // (_BYTES_PER_NONZERO * pieces[0].nnz)
        length = max(1, min(worthwhile, len(pieces) // executor.slots))
    runs = [pieces[start : start + length] for start in range(0, len(pieces), length)]
    return executor.map(name, partial(summarise, model), runs, window=2 * executor.slots)


@contextmanager
def temporary_tensor(
    source: CountTensor,
    pieces: Sequence[Piece],
    shape: Sequence[int],
    executor: Executor,
    scratch: Location | None,
    *,
    if_empty: str,
    is_labelled: bool = False,
    nnz: int | None = None,
) -> Iterator[CountTensor]:
    """The tensor of `pieces`: in memory if it is small, else in a store that is then removed.

    If it `is_labelled`, it has the names and labels of `source`. By default it has as many
    nonzeros as that, at most.
    """
    names = source.mode_names if is_labelled else None
    needed = bytes_to_build(shape, nnz := nnz or source.nnz)
    executor.measure_room(source.nnz)
    # Workers may share no disk with a driver that holds the source in its memory.
    prefers_memory = nnz <= _MOST_IN_MEMORY or (container_of(source) is None and scratch is None)
    with ExitStack() as stack:
        try:
            if prefers_memory and needed <= executor.driver_room // 2:
                tensor = tensor_in_memory(_read(pieces, source, executor), shape, names)
            else:
                temporary = TemporaryStore(scratch or _beside(source))
                stack.callback(temporary.remove)
                with building(temporary.location, executor) as builder:
                    tensor = tensor_in(builder.build(pieces, shape, names))
        except InputError as error:
            if str(error) == NO_NONZEROS:
                raise NoEventsError(if_empty) from None
            raise
        if is_labelled:
            tensor.labels = source.labels
            set_reading(tensor, reading_of(source))
        yield tensor


def _read(pieces: Sequence[Piece], source: CountTensor, executor: Executor) -> Nonzeros:
    """A small part may come from a large store, which the driver should not read alone."""
    if source.nnz <= _MOST_IN_MEMORY or container_of(source) is None:
        return read_all(pieces)
    return concatenate(list(executor.map("read-part", methodcaller("read"), pieces)))


def _beside(tensor: CountTensor) -> Location | None:
    """The folder of the tensor's store, which workers reach; None for the system's own."""
    if (container := container_of(tensor)) is None:
        return None
    store = container.location
    if store.is_local:
        return store.parent if os.access(store.parent.url, os.W_OK) else None
    return None if store.is_http else store.enclosing_folder
