"""What a job will hold in memory, worked out before any of it starts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dask.utils import parse_bytes

from dask_cpapr.kernels.layout import (
    SHORTEST_MEAN_SEGMENT,
    kernel_count_type,
    kernel_index_type,
    padded_rank,
)
from dask_cpapr.model import model_bytes
from dask_cpapr.runtime.executor import Executor, Worker
from dask_cpapr.store.copies import other_sizes
from dask_cpapr.tensor import CountTensor, container_of, count_type, label_bytes, sorted_copy
from dask_cpapr.utils.display import shape_text
from dask_cpapr.utils.memory import MIB, require
from dask_cpapr.utils.nonzeros import index_type
from dask_cpapr.utils.settings import setting

NEWTON_METHODS = ("cd", "pdnr")
_FLOAT64 = np.dtype(np.float64)
_LARGEST_BLOCK, _SMALLEST_BLOCK = 2**21, 2**14
# A light row's Pi should stay in the last cache while its steps are taken.
_LIGHT_ROW_BYTES = 16 * MIB
# The row index, the groups and the spans that are cut from them.
_BYTES_PER_INDEXED_ROW = 56
_REMEDY = "Lower the rank, leave out rare labels with min_count, bin dates more coarsely"


@dataclass(frozen=True)
class Job:
    """What is asked of the engine, as far as memory and layout depend on it."""

    tensor: CountTensor
    rank: int
    modes: Sequence[int]  # those whose sorted copies are read
    method: str = "mu"
    models: int = 2  # whole models that the driver holds at once
    is_one_pass: bool = False  # nothing is read twice, so nothing is kept

    @property
    def heavy_row(self) -> int | None:
        """The nonzeros above which a row takes the tree. Memory has no say, so nor has the
        cluster in the answer."""
        if self.method == "mu":
            return None
        return setting("heavy-row") or max(_LIGHT_ROW_BYTES // self.row_bytes, 4 * self.rank)

    @property
    def row_bytes(self) -> int:
        return padded_rank(self.rank, _FLOAT64) * 8

    def nonzero_bytes(self, mode: int) -> float:
        """What a worker needs to keep one nonzero of this mode's copy."""
        index = kernel_index_type(index_type(other_sizes(self.tensor.shape, mode)))
        count = kernel_count_type(count_type(self.tensor))
        segments = (
            8 / SHORTEST_MEAN_SEGMENT if self.method == "mu" else 0
        )  # tiles cut the rows into more
        return (self.tensor.ndim - 1) * index.itemsize + count.itemsize + segments


@dataclass(frozen=True)
class MemoryPlan:
    """Bytes, all but `block_size`, which is nonzeros."""

    driver: int
    nonzeros: int  # to keep every copy
    block_size: int
    working: dict[str, int]  # per worker, all but the nonzeros that it keeps
    cache: dict[str, int]  # per worker, the room for those

    @property
    def kept(self) -> int:
        return min(self.nonzeros, sum(self.cache.values()))


def plan_memory(job: Job, executor: Executor, workers: Sequence[Worker]) -> MemoryPlan:
    """The plan, or a MemoryLimitError if even streaming every nonzero would not fit."""
    tensor, what = job.tensor, f"Rank {job.rank} on {shape_text(job.tensor.shape)}"
    model, longest = model_bytes(tensor.shape, job.rank), 8 * job.rank * max(tensor.shape)
    index = _BYTES_PER_INDEXED_ROW * sum(min(tensor.shape[n], tensor.nnz) for n in job.modes)
    # Beside the models: the masks of the scooch, then B, Phi and Phi's pieces as they arrive.
    driver = job.models * model + model // 4 + 3 * longest + index + label_bytes(tensor)
    place = "this process" if executor.in_process else "the driver"
    require(driver, executor.driver_room, what, _REMEDY, where=place)  # before any index is read

    row_room, hessians = _row_method_bytes(job)
    driver += 2 * hessians
    require(driver, executor.driver_room, what, "Use method='rowmu', lower the rank", where=place)
    padded = job.row_bytes * sum(tensor.shape)
    if executor.in_process:
        shared = driver + padded + job.row_bytes * max(tensor.shape)
    else:  # factors, rows of B and results also exist as messages for a while
        shared = 2 * padded + 4 * longest + 2 * hessians + index // 4
    # A block in use, the next one, and the copies that decoding or widening makes.
    in_flight = 4 * max(job.nonzero_bytes(mode) for mode in job.modes)
    spare = min((worker.room - shared) // worker.threads - row_room for worker in workers)
    block_size = int(min(max(spare / 3 / in_flight, _SMALLEST_BLOCK), _LARGEST_BLOCK))
    block_size = setting("block-size") or block_size
    per_thread = row_room + int(min(block_size + (job.heavy_row or 0), tensor.nnz) * in_flight)

    nonzeros = int(tensor.nnz * sum(job.nonzero_bytes(mode) for mode in job.modes))
    working, cache = {}, {}
    for worker in workers:
        place = worker.address if executor.in_process else f"the worker at {worker.address}"
        working[worker.address] = needed = shared + worker.threads * per_thread
        require(needed, worker.room, what, _REMEDY, where=place)
        most = 0 if job.is_one_pass else setting("cache-limit")
        cache[worker.address] = min(
            worker.room - needed, parse_bytes(worker.room if most is None else most)
        )
        if container_of(tensor) is None and not executor.in_process:
            share = nonzeros * worker.threads // sum(other.threads for other in workers)
            remedy = "Ingest it into a store, from which workers can stream"
            require(needed + share, worker.room, "A tensor in memory", remedy, where=place)
    return MemoryPlan(driver, nonzeros, block_size, working, cache)


def _row_method_bytes(job: Job) -> tuple[int, int]:
    """The room in which a thread solves a row, and the Hessians of one mode's heavy rows."""
    if (heavy_row := job.heavy_row) is None:
        return 0, 0
    sizes = [sorted_copy(job.tensor, mode).index.nnz for mode in job.modes]
    room = min(heavy_row, max(int(nnz.max()) for nnz in sizes)) * (job.row_bytes + 32)
    if job.method not in NEWTON_METHODS:
        return room, 0
    hessian, heavy_rows = 8 * job.rank**2, max(int((nnz > heavy_row).sum()) for nnz in sizes)
    return room + (2 * hessian if heavy_rows or job.method == "pdnr" else 0), heavy_rows * hessian
