"""Partial results, and the tree of tasks that joins them on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef

from dask_cpapr.runtime.executor import Placed, fresh_key

#: The number of a first row, and matrices that have a row for it and for each of the next.
Range = tuple[int, tuple[np.ndarray, ...]]


@dataclass(frozen=True)
class Partial:
    ranges: Sequence[Range] = ()  # in order, with no row twice
    total: float = 0.0  # added over the partitions
    peaks: tuple[float, ...] = ()  # each the largest over the partitions


@sizeof.register(Partial)
def _bytes_held(partial: Partial) -> int:
    return 64 + sum(matrix.nbytes for _, matrices in partial.ranges for matrix in matrices)


def join(*partials: Partial) -> Partial:
    """Join neighbours, adding up the one row that two may share.

    Nothing large is copied, and no input is changed: Dask may run a task again.
    """
    ranges: list[Range] = []
    for first, matrices in (found for partial in partials for found in partial.ranges):
        if ranges and first < ranges[-1][0] + len(ranges[-1][1][0]):
            before, earlier = ranges.pop()
            shared = tuple(a[-1:] + b[:1] for a, b in zip(earlier, matrices, strict=True))
            pieces = [
                (before, tuple(matrix[:-1] for matrix in earlier)),
                (first, shared),
                (first + 1, tuple(matrix[1:] for matrix in matrices)),
            ]
            ranges += [piece for piece in pieces if len(piece[1][0])]
        else:
            ranges.append((first, matrices))
    peaks = tuple(map(max, zip(*(partial.peaks for partial in partials), strict=True)))
    return Partial(ranges, sum(partial.total for partial in partials), peaks)


def with_tree(leaves: Sequence[Placed], name: str, fan_in: int) -> list[Placed]:
    """`leaves`, then the tasks that join them in a fixed order; the root is last."""
    tasks, level = list(leaves), leaves
    while len(level) > 1:
        families = [level[start : start + fan_in] for start in range(0, len(level), fan_in)]
        level = [family[0] if len(family) == 1 else _parent(family, name) for family in families]
        tasks += [task for task, family in zip(level, families, strict=True) if len(family) > 1]
    return tasks


def _parent(children: Sequence[Placed], name: str) -> Placed:
    inputs = (TaskRef(child.task.key) for child in children)
    return Placed(Task(fresh_key(name), join, *inputs), children[0].address)
