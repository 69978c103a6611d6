"""One pass over a tensor with a model in hand."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

from dask_cpapr.model import KruskalModel, model_bytes
from dask_cpapr.runtime import Executor
from dask_cpapr.runtime.memory import require
from dask_cpapr.sorting.spill import Piece

Summary = TypeVar("Summary")

_BYTES_PER_NONZERO = 16


def scan(
    name: str,
    summarise: Callable[[KruskalModel, Sequence[Piece]], Summary],
    model: KruskalModel,
    pieces: Sequence[Piece],
    executor: Executor,
) -> Iterator[Summary]:
    """Yield `summarise(model, run)` for consecutive runs of pieces, which it reads one by one."""
    length = 1
    if not executor.in_process:
        # Every task brings its own copy of the model, so it should read as much as that weighs.
        size = model_bytes(model.shape, model.rank)
        require(2 * size, executor.task_bytes, "The model", "Use fewer threads", where="a task")
        worthwhile = size // (_BYTES_PER_NONZERO * pieces[0].nnz)
        length = max(1, min(worthwhile, len(pieces) // executor.slots))
    runs = [pieces[start : start + length] for start in range(0, len(pieces), length)]
    return executor.map(name, partial(summarise, model), runs, window=2 * executor.slots)
