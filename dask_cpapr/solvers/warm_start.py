"""Giving a rate to the events that an earlier model holds impossible.

A fitted model is 0 wherever there were no events. An update changes one mode at a time, so a new
event that meets zeros in two modes would keep a rate of 0, and the likelihood minus infinity.
"""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from dask_cpapr.engine.passes import scan
from dask_cpapr.model import KruskalModel, normalised
from dask_cpapr.runtime import Executor
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, spans_for

# To share out an event, a zero counts as this part of one event.
_LEAST_EVENTS = 0.03
_NUMBERS_PER_BATCH = 2**19

_Gains = list[tuple[np.ndarray, np.ndarray]]  # per mode, rows and their events per component


def with_rates(
    tensor: CountTensor, init: KruskalModel, fixed: Collection[int], executor: Executor
) -> KruskalModel:
    """`init`, with each event that it gives no rate added to the components that suit it best."""
    if all(factor.all() for factor in init.factors):
        return init
    model, spans = normalised(init), spans_for(tensor, executor)
    result, weights = None, np.maximum(model.weights, 1)
    for found in scan("find-unrated", partial(_gains, fixed=fixed), model, spans, executor):
        for gains in found:
            result = result or normalised(init)
            for mode, (rows, events) in enumerate(gains):
                if mode not in fixed:
                    result.factors[mode][rows] += events / weights
    return result or init


def _gains(model: KruskalModel, pieces: Sequence[Piece], *, fixed: Collection[int]) -> list[_Gains]:
    found, size = [], max(1, _NUMBERS_PER_BATCH // model.rank)
    for piece in pieces:
        batch = piece.read()
        batch = batch.take(np.flatnonzero(model.predict(batch.coords) == 0))
        for start in range(0, batch.nnz, size):
            coords, counts = batch.between(start, start + size)
            events = _shares(model, coords, fixed) * counts[:, np.newaxis]
            found.append([_by_row(indices, events) for indices in coords])
    return found


def _shares(model: KruskalModel, coords: np.ndarray, fixed: Collection[int]) -> np.ndarray:
    shares = np.tile(model.weights, (coords.shape[1], 1))
    for mode, (factor, rows) in enumerate(zip(model.factors, coords, strict=True)):
        least = 0 if mode in fixed else _LEAST_EVENTS / np.maximum(model.weights, 1)
        shares *= np.maximum(factor[rows], least)
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-300)
    return shares


def _by_row(indices: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows, places = np.unique(indices, return_inverse=True)
    np.add.at(sums := np.zeros((len(rows), events.shape[1])), places, events)
    return rows, sums
