"""Partial results, and the tree of tasks that joins them on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef

from dask_cpapr.runtime.executor import Placed, fresh_key

#: The number of a first row, and matrices that have a row for it and for each of the next.
Range = tuple[int, tuple[np.ndarray, ...]]


@dataclass(frozen=True)
class Partial:
    ranges: Sequence[Range] = ()  # in order, with no row twice
    total: Any = 0.0  # a number or an array, added over the partitions
    peak: float = 0.0  # the largest over the partitions
    #: How each matrix's parts of a shared row are joined, if not all are added.
    operations: tuple[np.ufunc, ...] = ()

    def stacked(self) -> list[np.ndarray]:
        """Each matrix whole, given that the ranges leave no gaps."""
        columns = zip(*(matrices for _, matrices in self.ranges), strict=True)
        return [np.concatenate(column) for column in columns]


@sizeof.register(Partial)
def _bytes_held(partial: Partial) -> int:
    return 64 + sum(matrix.nbytes for _, matrices in partial.ranges for matrix in matrices)


def join(*partials: Partial) -> Partial:
    """Put ranges in order, joining the one row that neighbours may share.

    Nothing large is copied, and no input is changed: Dask may run a task again.
    """
    operations = max((partial.operations for partial in partials), key=len, default=())
    found = [item for partial in partials for item in partial.ranges]
    ranges: list[Range] = []
    for first, matrices in sorted(found, key=lambda item: (item[0], len(item[1][0]))):
        if ranges and first < ranges[-1][0] + len(ranges[-1][1][0]):
            before, earlier = ranges.pop()
            triples = zip(operations or [np.add] * len(matrices), earlier, matrices, strict=True)
            pieces = [
                (before, tuple(matrix[:-1] for matrix in earlier)),
                (first, tuple(operation(a[-1:], b[:1]) for operation, a, b in triples)),
                (first + 1, tuple(matrix[1:] for matrix in matrices)),
            ]
            ranges += [piece for piece in pieces if len(piece[1][0])]
        else:
            ranges.append((first, matrices))
    peak = max((partial.peak for partial in partials), default=0.0)
    return Partial(ranges, sum(partial.total for partial in partials), peak, operations)


def with_tree(leaves: Sequence[tuple[Any, str]], fan_in: int) -> list[Placed]:
    """The tasks that join `leaves`, each a key and its worker, in a fixed order; the root last."""
    tasks, level = [], list(leaves)
    while len(level) > 1:
        name = fresh_key("tree-reduce")
        families = [level[start : start + fan_in] for start in range(0, len(level), fan_in)]
        level = []
        for number, family in enumerate(families):
            key, address = family[0]
            if len(family) > 1:
                key, inputs = (name, number), [TaskRef(child) for child, _ in family]
                tasks.append(Placed(Task(key, join, *inputs), address))
            level.append((key, address))
    return tasks
