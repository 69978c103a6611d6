"""A tensor that is made from another for the length of one call."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from dask_cpapr.errors import InputError
from dask_cpapr.nonzeros import index_type
from dask_cpapr.runtime import Executor
from dask_cpapr.sorting.builder import TemporaryStore, building
from dask_cpapr.sorting.spill import Piece, read_all
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import NO_NONZEROS, CountTensor, container_of, tensor_in_memory

# Past this many, sorting in tasks beats sorting on the driver and sending the result out.
_MOST_IN_MEMORY = 2**21


@contextmanager
def derived_tensor(
    source: CountTensor,
    pieces: Sequence[Piece],
    shape: Sequence[int],
    executor: Executor,
    scratch: Location | None,
    *,
    if_empty: str,
) -> Iterator[CountTensor]:
    """The tensor of `pieces`: in memory if it is small, else in a store that is then removed."""
    needed = source.nnz * (len(shape) * (len(shape) + 3) * index_type(shape).itemsize + 40)
    # Workers may share no disk with a driver that holds the source in its memory.
    is_handy = source.nnz <= _MOST_IN_MEMORY or (container_of(source) is None and scratch is None)
    with ExitStack() as stack:
        try:
            if is_handy and needed <= executor.driver_room // 2:
                tensor = tensor_in_memory(read_all(pieces), shape)
            else:
                temporary = TemporaryStore(scratch or _beside(source))
                stack.callback(temporary.remove)
                with building(temporary.location, executor) as builder:
                    tensor = builder.build(pieces, shape)
        except InputError as error:
            if str(error) == NO_NONZEROS:
                raise InputError(if_empty) from None
            raise
        yield tensor


def _beside(tensor: CountTensor) -> Location | None:
    """The folder of the tensor's store, which workers reach; None for the system's own."""
    if (container := container_of(tensor)) is None:
        return None
    store = container.location
    if store.is_local:
        return store.parent if os.access(store.parent.url, os.W_OK) else None
    if store.is_http:
        return None
    return store if store.url.count("/") < 3 else store.parent  # a bucket has no parent
