"""Extrapolating from two successive models, on the driver or on the workers."""

from typing import Any

import numpy as np

from dask_cpapr.engine.new_rows import SMALL_FACTOR
from dask_cpapr.engine.placement import Engine
from dask_cpapr.kernels.layout import aligned_zeros
from dask_cpapr.runtime.worker_state import WorkerState

_ENTRIES_IN_CACHE = 2**15
# Extrapolation leaves an entry at least this share of its value: a zero could make a rate 0.
_LEAST_SHARE = 0.1


def beyond(now: np.ndarray, before: np.ndarray, step: float, out: Any = None) -> np.ndarray:
    """The point `step` times the last change past `now`."""
    ahead = np.subtract(now, before, out=out)
    ahead *= step
    ahead += now
    return np.maximum(ahead, now * _LEAST_SHARE, out=ahead)


def extrapolated(engine: Engine, now: Any, before: Any, step: float) -> Any:
    """The normalised factor `beyond` two others. Whoever needs it works it out."""
    graph = engine.graph
    (kept,) = graph.keep(_extrapolated, graph.resident(now), graph.resident(before), step)
    if not engine.job.method.updates_on_driver:
        return kept
    factor = engine.on_driver(kept, lambda: _extrapolated(WorkerState(1), now, before, step))
    graph.pair(factor, kept)
    return factor


def _extrapolated(state: WorkerState, now: np.ndarray, before: np.ndarray, step: float) -> Any:
    A, rows = aligned_zeros(now.shape), max(1, _ENTRIES_IN_CACHE // now.shape[1])
    slices = [slice(start, start + rows) for start in range(0, len(A), rows)]

    def move(at: slice) -> np.ndarray:
        return np.einsum("ir->r", beyond(now[at], before[at], step, A[at]))

    parts = state.map(move, slices, is_small=A.size < SMALL_FACTOR)
    sums = sum(parts[1:], parts[0])  # positive, since each column of `now` sums to 1
    state.map(lambda at: np.divide(A[at], sums, out=A[at]), slices, is_small=A.size < SMALL_FACTOR)
    return A
