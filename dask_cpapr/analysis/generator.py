"""Tensors drawn from a known model, as in section 6.1 of Chi and Kolda's paper."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel, component_totals, model_bytes, normalise_columns
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.store.builder import building
from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import read_all
from dask_cpapr.tensor import CountTensor, bytes_to_build, tensor_in, tensor_in_memory
from dask_cpapr.utils.checks import (
    PathLike,
    StorageOptions,
    check_rank,
    check_seed,
    check_shape,
    whole_number,
)
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import Nonzeros, index_type

# Part of what a seed means, so it cannot follow the memory: small enough for any task.
_EVENTS_PER_BLOCK = 2**16
_BYTES_PER_BLOCK = 256
_TALLEST_PEAK = 100.0
_MODEL_STREAM, _SHARES_STREAM, _EVENTS_STREAM = range(3)


def generate(
    shape: Sequence[int],
    rank: int,
    events: int,
    *,
    store: PathLike | None = None,
    chunk_size: int | None = None,
    random_state: Any = None,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> tuple[CountTensor, KruskalModel]:
    """Draw a random model as Chi and Kolda's paper does, and a tensor of counts from it.

    The weights are uniform on [0, 1]. In each column of each factor, one entry in `rank` is uniform
    on [0, 100] and the others on [0, 1]. Each event picks a component by weight, and then an index
    in each mode by that component's column.

    Parameters
    ----------
    shape : sequence of int
        The size of each mode.
    rank : int
        The number of components.
    events : int
        The sum of the tensor's counts.
    store : path or URL, optional
        Where to write the tensor, block by block. Without it the tensor is held in memory.
    chunk_size : int, optional
        The number of nonzeros in each Zarr chunk.
    random_state : int or NumPy generator, optional
        The seed. It gives the same tensor wherever that is drawn and however it is stored.
    scratch : path or URL, optional
        A folder for the temporary files of the sort. Every worker must reach it. By default it is
        beside the store.
    overwrite : bool, default False
        Whether to replace a tensor's store at `store`.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    tensor : CountTensor
        The counts.
    true_model : KruskalModel
        Its columns sum to 1, and its weights, largest first, sum to `events`.

    Examples
    --------
    >>> tensor, truth = dask_cpapr.generate((30, 20, 10), rank=3, events=5000, random_state=0)
    >>> tensor.total, truth.rank
    (5000, 3)
    """
    shape, rank = check_shape(shape), check_rank(rank)
    events, seed = whole_number("events", events), check_seed(random_state)
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size)
    executor = executor_for(client, memory_limit, progress)
    needed = 3 * model_bytes(shape, rank)  # as drawn, the model's copy, and as the blocks read it
    require(needed, executor.driver_room, "The true model", "Pick a smaller shape or rank")
    _check_room_for_events(shape, events, store is not None, executor)
    model = random_model(shape, rank, events, seed)
    tensor = sample(
        model,
        events,
        seed=seed,
        executor=executor,
        store=Location.optional(store, storage_options),
        scratch=Location.optional(scratch, storage_options),
        chunk_size=chunk_size,
        overwrite=overwrite,
    )
    return tensor, model


def random_model(
    shape: Sequence[int], rank: int, total: float, seed: int, *, rows_per_peak: int | None = None
) -> KruskalModel:
    """The paper's random model, with weights that sum to `total`.

    One in `rows_per_peak` entries of a column is large; by default one in `rank`.
    """
    random = _stream(seed, _MODEL_STREAM)
    weights = np.sort(1 - random.random(rank))[::-1]
    factors = []
    for size in shape:
        factor = 1 - random.random((size, rank))  # never 0, so every cell has a rate
        for column in factor.T:
            peaks = max(1, round(size / (rows_per_peak or rank)))
            column[random.choice(size, peaks, replace=False)] *= _TALLEST_PEAK
        normalise_columns(factor)
        factors.append(factor)
    return KruskalModel(weights * (total / weights.sum()), factors)


def sample(
    model: KruskalModel,
    events: int,
    *,
    seed: int,
    executor: Executor | None = None,
    store: Location | None = None,
    scratch: Location | None = None,
    chunk_size: int | None = None,
    overwrite: bool = False,
) -> CountTensor:
    """Exactly `events` events, each in a cell with a chance in proportion to its mean."""
    executor = executor or executor_for()
    _check_room_for_events(model.shape, events, store is not None, executor)
    blocks = list(_blocks(model, events, seed))
    if store is None:
        return tensor_in_memory(read_all(blocks), model.shape, model.mode_names, model.labels)
    with building(
        store, executor, overwrite=overwrite, scratch=scratch, chunk_size=chunk_size
    ) as builder:
        return tensor_in(builder.build(blocks, model.shape, model.mode_names, model.labels))


class _Column:
    """One column of a factor, as a distribution over its rows."""

    def __init__(self, column: np.ndarray) -> None:
        self.size = len(column)
        # Counting the draws of every row is quickest, until the rows outnumber the draws.
        self._is_long = self.size > _EVENTS_PER_BLOCK
        table = column.cumsum() if self._is_long else column
        self._table = table / (table[-1] if self._is_long else table.sum())

    def draw_sorted(self, draws: int, random: np.random.Generator) -> np.ndarray:
        if self._is_long:
            return self._table.searchsorted(np.sort(random.random(draws)), "right")
        return np.repeat(np.arange(self.size), random.multinomial(draws, self._table))


@dataclass(frozen=True, slots=True)
class _EventBlock:
    """Events of one component. A task needs only that component's columns to draw them."""

    columns: tuple[_Column, ...]
    nnz: int
    seed: int
    component: int
    number: int

    def read(self) -> Nonzeros:
        random = _stream(self.seed, _EVENTS_STREAM, self.component, self.number)
        sizes = [column.size for column in self.columns]
        coords = np.empty((len(sizes), self.nnz), index_type(sizes))
        for mode, column in enumerate(self.columns):
            indices = column.draw_sorted(self.nnz, random)
            if mode:  # the order of the events is free, so one mode may stay sorted
                random.shuffle(indices)
            coords[mode] = indices
        return Nonzeros(coords, np.ones(self.nnz, np.uint8))


def _blocks(model: KruskalModel, events: int, seed: int) -> Iterator[_EventBlock]:
    masses = component_totals(model)
    if not masses.any():
        raise InputError("The model's mean is 0 in every cell, so no event can be drawn from it.")
    alive = np.flatnonzero(masses)
    shares = _stream(seed, _SHARES_STREAM).multinomial(events, masses[alive] / masses.sum())
    for component, share in zip(alive.tolist(), shares.tolist(), strict=True):
        columns = tuple(_Column(factor[:, component]) for factor in model.factors)
        for number, start in enumerate(range(0, share, _EVENTS_PER_BLOCK)):
            yield _EventBlock(
                columns, min(_EVENTS_PER_BLOCK, share - start), seed, component, number
            )


def _check_room_for_events(
    shape: Sequence[int], events: int, is_stored: bool, executor: Executor
) -> None:
    if is_stored:
        needed = events // _EVENTS_PER_BLOCK * _BYTES_PER_BLOCK
        what, remedy = f"The plan for {events:,} events", "Draw fewer"
    else:
        needed = bytes_to_build(shape, events)
        what, remedy = f"Drawing {events:,} events in memory", "Pass store= to draw block by block"
    require(needed, executor.driver_room, what, remedy)


def _stream(seed: int, *key: int) -> np.random.Generator:
    """Random numbers that are independent of every other key's, and of a fit with this seed."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x6E6572, *key)))
