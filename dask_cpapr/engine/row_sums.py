"""A matrix with a row for each of a mode's, summed over the nonzeros and given to all workers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_cpapr.engine.partitions import Partition, as_index
from dask_cpapr.engine.placement import Engine, Share
from dask_cpapr.runtime.worker_state import WorkerState

_Part = tuple[np.ndarray, np.ndarray]  # ascending rows, and their terms
#: On a worker, makes the function that gives a partition's terms.
Terms = Callable[..., Callable[[Partition], np.ndarray]]


def row_sums(engine: Engine, name: str, mode: int, terms: Terms, *arguments: Any) -> Any:
    """Add the steps for the sum of `terms(state, mode, *arguments)(partition)`."""
    graph, is_sent = engine.graph, len(engine.graph.addresses) > 1
    parts = graph.send(name, _own_parts, engine.share, is_sent, mode, terms, *arguments)
    return graph.keep(_joined, graph.all_gather(parts), engine.job.tensor.shape[mode])[0]


def _own_parts(
    state: WorkerState, share: Share, is_sent: bool, mode: int, terms: Terms, *arguments: Any
) -> list[_Part]:
    whole, partitions = len(share[mode, "whole"]), share[mode, "whole"] + share[mode, "split"]
    found = state.map(terms(state, mode, *arguments), partitions)
    parts = [(partition.rows, values) for partition, values in zip(partitions, found, strict=True)]
    if is_sent and whole > 1:  # each part has a fixed cost on every worker
        rows, values = zip(*parts[:whole], strict=True)
        parts[:whole] = [(np.concatenate(rows), np.concatenate(values))]
    return parts


def _joined(_: WorkerState, parts: list[_Part], size: int) -> np.ndarray:
    sums = np.zeros((size, parts[0][1].shape[1]))
    for rows, values in parts:
        sums[as_index(rows)] += values
    return sums
