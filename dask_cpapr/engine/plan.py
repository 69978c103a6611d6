"""What a job will hold in memory, worked out before any of it starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dask.utils import parse_bytes

from dask_cpapr.engine.observed import ENTRIES_AT_ONCE
from dask_cpapr.kernels.gathered import CHUNK
from dask_cpapr.kernels.layout import kernel_count_type, kernel_index_type, padded_rank
from dask_cpapr.kernels.rowmu import GATHERED_BYTES
from dask_cpapr.methods import MU, Method
from dask_cpapr.model import model_bytes
from dask_cpapr.runtime.executor import Executor, Worker
from dask_cpapr.store.copies import other_sizes
from dask_cpapr.tensor import CountTensor, container_of, count_type, label_bytes, sorted_copy
from dask_cpapr.utils.display import shape_text
from dask_cpapr.utils.memory import MIB, require
from dask_cpapr.utils.missing import HeldOutCells, MissingCells
from dask_cpapr.utils.nonzeros import index_type
from dask_cpapr.utils.settings import setting

_FLOAT64 = np.dtype(np.float64)
_LARGEST_BLOCK, _SMALLEST_BLOCK = 2**21, 2**14
# The most that the Phi of the steps which `mu` computes ahead may take.
_AHEAD_BYTES = 256 * MIB
# The row index, the groups and the spans that are cut from them.
_BYTES_PER_INDEXED_ROW = 56
# Few rows are split, since each of those is a large part of one thread's work.
_MOST_SPLIT_ROWS = 64
_REMEDY = "Lower the rank, leave out rare labels with min_count, bin dates more coarsely"


@dataclass(frozen=True)
class Job:
    """The facts about a job that decide its memory and its partitions."""

    tensor: CountTensor
    rank: int
    modes: Sequence[int]  # those whose sorted copies are read
    method: Method = MU
    models: int = 2  # whole models that are alive at once
    max_inner: int = 1
    is_one_pass: bool = False  # nothing is read twice, so nothing is kept
    missing: MissingCells | None = None
    held_out: HeldOutCells | None = None
    has_dispersion: bool = False
    has_sparsity: bool = False

    @property
    def burst_bytes(self) -> int:
        """What a nonzero's expected bursts take while they are held."""
        return 8 * self.has_dispersion

    @cached_property
    def heavy_row(self) -> int:
        """The nonzeros above which a Newton method does not hold a row's Pi. It depends neither
        on memory nor on the workers, so that the answer does not either."""
        return setting("heavy-row") or max(GATHERED_BYTES // self.row_bytes, 4 * self.rank)

    @property
    def row_bytes(self) -> int:
        return padded_rank(self.rank, _FLOAT64) * 8

    def nonzero_bytes(self, mode: int) -> int:
        """What a worker needs to keep one nonzero of this mode's copy."""
        index = kernel_index_type(index_type(other_sizes(self.tensor.shape, mode)))
        count = kernel_count_type(count_type(self.tensor))
        return (self.tensor.ndim - 1) * index.itemsize + count.itemsize


@dataclass(frozen=True)
class MemoryPlan:
    driver: int  # bytes
    nonzeros: int  # bytes to keep every copy
    block_size: int  # nonzeros that are read at once
    longest_whole: int  # nonzeros above which a row is split among threads and workers
    steps_ahead: int  # inner steps of `mu` whose Phi is held at once
    working: dict[str, int]  # per worker, bytes of all but the nonzeros that it keeps
    cache: dict[str, int]  # per worker, the room for those

    @property
    def kept(self) -> int:
        return min(self.nonzeros, sum(self.cache.values()))

    @property
    def on_worker(self) -> dict[str, int]:
        """About how many bytes of nonzeros each worker will hold."""
        return {a: min(room, self.nonzeros // len(self.cache)) for a, room in self.cache.items()}


def require_room_for_model(tensor: CountTensor, rank: int, executor: Executor) -> None:
    """Refuse at once a fit that the whole plan would refuse only after its data was prepared."""
    what = f"A model of rank {rank} on {shape_text(tensor.shape)}"
    require(model_bytes(tensor.shape, rank), executor.driver_room, what, _REMEDY)


def plan_memory(job: Job, executor: Executor, workers: Sequence[Worker]) -> MemoryPlan:
    """The plan, or a MemoryLimitError if even streaming every nonzero would not fit."""
    tensor, what = job.tensor, f"Rank {job.rank} on {shape_text(job.tensor.shape)}"
    model, longest = model_bytes(tensor.shape, job.rank), 8 * job.rank * max(tensor.shape)
    index = _BYTES_PER_INDEXED_ROW * sum(min(tensor.shape[n], tensor.nnz) for n in job.modes)
    # Beside the models: the masks of the scooch, then B, and Phi or the new rows as they arrive.
    state = job.models * model + model // 4 + 3 * longest
    if job.missing is not None:
        # The exposure and its terms, the steps that sum them for each mode, and one step's values.
        listed = sum(table.size for table in job.missing.tables.values())
        state += 3 * longest + model + 32 * tensor.ndim * listed
        state += 24 * min(job.missing.rows * job.rank, max(job.missing.rows, ENTRIES_AT_ONCE))
    if job.held_out is not None:  # the exposure, and with missing cells its complex terms
        state += 3 * longest + (4 * model + 4 * longest) * (job.missing is not None)
    driver = state + index + label_bytes(tensor)
    if not job.method.updates_on_driver and not executor.in_process:
        driver += model  # its last copy of the fit lives until the next one has arrived
    place = "this process" if executor.in_process else "the driver"
    require(driver, executor.driver_room, what, _REMEDY, where=place)  # before any index is read

    longest_row = max(int(sorted_copy(tensor, mode).index.nnz.max()) for mode in job.modes)
    row_room, hessians = _row_bytes(job, longest_row)
    padded = job.row_bytes * sum(tensor.shape)
    # On a cluster, what is sent also exists as a message for a while.
    shared = (
        padded + 2 * hessians + (driver if executor.in_process else state + longest + index // 2)
    )
    remedy = "Use method='rowmu', lower the rank" if 4 * hessians > shared else _REMEDY
    spare = min((worker.room - shared) // worker.threads - row_room for worker in workers)

    steps_ahead = 1
    if job.method.updates_on_driver:
        for_steps = min(_AHEAD_BYTES, spare // 4, (executor.driver_room - driver) // 2)
        step_bytes = longest * (1 if executor.in_process else 2)
        steps_ahead = min(job.max_inner, 1 + max(0, for_steps) // step_bytes)
        ahead = (steps_ahead - 1) * step_bytes
        driver, shared, spare = driver + ahead, shared + ahead, spare - ahead

    # A block in use, the next one, and the copy that joining or widening that one makes.
    in_flight = 3 * max(job.nonzero_bytes(mode) for mode in job.modes) + 2 * job.burst_bytes
    block_size = min(max(spare // 4 // in_flight, _SMALLEST_BLOCK), _LARGEST_BLOCK)
    # A power of two, so that a slightly smaller worker does not need all blocks cut anew.
    block_size = setting("block-size") or 2 ** (block_size.bit_length() - 1)
    longest_whole = _longest_whole(job, block_size, sum(worker.threads for worker in workers))
    largest_block = min(block_size + min(longest_whole, longest_row), tensor.nnz)
    per_thread = row_room + largest_block * in_flight

    nonzeros = tensor.nnz * sum(job.nonzero_bytes(mode) for mode in job.modes)
    working, cache = {}, {}
    for worker in workers:
        place = worker.address if executor.in_process else f"the worker at {worker.address}"
        needed = shared + worker.threads * per_thread
        require(needed, worker.room, what, remedy, where=place)
        if container_of(tensor) is None and not executor.in_process:
            needed += nonzeros * worker.threads // sum(other.threads for other in workers)
            advice = "Ingest it into a store, from which workers can stream"
            require(needed, worker.room, "A tensor in memory", advice, where=place)
        most = 0 if job.is_one_pass else setting("cache-limit")
        working[worker.address], room = needed, worker.room - needed
        cache[worker.address] = room if most is None else min(room, parse_bytes(most))
    return MemoryPlan(driver, nonzeros, block_size, longest_whole, steps_ahead, working, cache)


def _longest_whole(job: Job, block_size: int, threads: int) -> int:
    """A row stays whole if it fits in a block and is a small part of one thread's work."""
    longest = setting("split-row") or setting("heavy-row")
    longest = longest or max(min(block_size, job.tensor.nnz // (4 * threads)), _SMALLEST_BLOCK)
    # A Newton method solves a split row as a heavy one, so no light row may be split.
    return int(max(longest, job.heavy_row) if job.method.is_newton else longest)


def _row_bytes(job: Job, longest_row: int) -> tuple[int, int]:
    """The room in which a thread solves a row, and the Hessians of one mode's heavy rows."""
    if not (job.method.is_newton or job.has_sparsity):
        return min(GATHERED_BYTES * 5 // 4, (longest_row + CHUNK) * (job.row_bytes + 8)), 0
    room = min(job.heavy_row, longest_row) * (job.row_bytes + 32)
    sizes = [sorted_copy(job.tensor, mode).index.nnz for mode in job.modes]
    hessian, heavy_rows = 8 * job.rank**2, max(int((nnz > job.heavy_row).sum()) for nnz in sizes)
    if job.has_sparsity:  # a row's search holds its sums and two proposals for each entry
        split = sum(int((nnz > _SMALLEST_BLOCK).sum()) for nnz in sizes)
        return room + 5 * hessian, 5 * hessian * max(heavy_rows, min(split, _MOST_SPLIT_ROWS))
    has_hessian = heavy_rows or not job.method.is_by_coordinate
    return room + (2 * hessian if has_hessian else 0), heavy_rows * hessian
