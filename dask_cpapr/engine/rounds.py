"""Keeping partitions and factors on the workers, and running rounds over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from dask.task_spec import Task, TaskRef

from dask_cpapr.engine.loaded import load
from dask_cpapr.engine.partitions import Partition, RowGroup, row_groups
from dask_cpapr.engine.plan import Job, plan_memory
from dask_cpapr.engine.tree import Partial, with_tree
from dask_cpapr.errors import CPAPRError, logger
from dask_cpapr.kernels.layout import padded_factor, padded_rank
from dask_cpapr.runtime.executor import Executor, Placed, Worker, WorkersChanged, fresh_key
from dask_cpapr.store.copies import other_sizes
from dask_cpapr.tensor import require_reachable, sorted_copy
from dask_cpapr.utils.settings import setting

# On threads, a task with fewer numbers to multiply costs more to schedule than it saves.
_LEAST_WORK = 2**21
_PASSES_OF_A_ROW_METHOD = 16
_LOSSES_IN_A_ROW = 8
# Workers that fetch a factor from one worker, whose link carries their copies in turn.
_FAN_OUT = 4


class Precision(NamedTuple):
    """The form in which workers hold factors; the arguments of `padded_factor`."""

    dtype: np.dtype = np.dtype(np.float64)
    rescale: bool = False


class Work(NamedTuple):
    """One of `jobs`, with its options."""

    function: Callable[..., Partial]
    options: Any
    precision: Precision = Precision()


@dataclass(frozen=True)
class _Resident:
    """A partition that a worker has been told to load."""

    first: int
    stop: int
    address: str
    handle: Any


class _Sent(NamedTuple):
    factor: np.ndarray
    precision: Precision
    handles: dict[str, Any]  # by worker


class Engine:
    """The workers' side of one job. It holds nothing that cannot be loaded or sent again."""

    def __init__(self, job: Job, executor: Executor, precision: Precision = Precision()) -> None:  # noqa: B008
        self.job = job
        self.executor = executor
        self.precision = precision
        require_reachable(job.tensor, executor)
        self._workers: Sequence[Worker] = executor.workers()
        self.plan = plan_memory(job, executor, self._workers)
        self.groups: dict[int, dict[str, RowGroup]] = {
            mode: row_groups(sorted_copy(job.tensor, mode), job.tensor.shape[mode], job.heavy_row)
            for mode in job.modes
        }
        self._fan_in = max(2, setting("fan-in"))
        self._residents: dict[RowGroup, list[_Resident]] = {}
        self._sent: dict[int, _Sent] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._release()

    def follow_workers(self) -> None:
        """Share the work out anew if workers have come or gone."""
        if (workers := self.executor.workers()) != self._workers:
            logger.info("The cluster now has %d workers; sharing the work anew.", len(workers))
            self._release()
            self._workers, self.plan = workers, plan_memory(self.job, self.executor, workers)

    def round(
        self, work: Work, mode: int, group: RowGroup, factors: Sequence[np.ndarray], B: np.ndarray
    ) -> Partial:
        """Do `work` on each partition of a group, and join the results. `B` is numbered as
        the group is. A factor is sent only if it is another array than last time."""
        for _ in range(_LOSSES_IN_A_ROW):
            try:
                return self._attempt(work, mode, group, factors, B)
            except WorkersChanged:
                self._release()
                self.follow_workers()
        raise CPAPRError(
            f"One round lost a worker {_LOSSES_IN_A_ROW} times. If they run out of memory, as "
            "their logs will tell, lower memory_limit (--memory-limit)."
        )

    def _attempt(
        self, work: Work, mode: int, group: RowGroup, factors: Sequence[np.ndarray], B: np.ndarray
    ) -> Partial:
        if not self._residents:
            self._load()
        others = [self._send(n, f, work.precision) for n, f in enumerate(factors) if n != mode]
        # One name for all leaves, since the scheduler keeps statistics for each name for good.
        name = fresh_key(work.function.__name__.replace("_", "-"))
        leaves = []
        for number, part in enumerate(self._residents[group]):
            inputs = part.handle, B[part.first : part.stop], *(f[part.address] for f in others)
            task = Task((name, number), work.function, work.options, *inputs)
            leaves.append(Placed(task, part.address))
        tasks = with_tree(leaves, "tree-reduce", self._fan_in)
        (result,) = self.executor.run(tasks, [tasks[-1].task.key])
        return result

    def _send(self, mode: int, factor: np.ndarray, precision: Precision) -> dict[str, Any]:
        sent = self._sent.get(mode)
        if sent is None or sent.factor is not factor or sent.precision != precision:
            if sent is not None:
                self.executor.release(list(self._sent.pop(mode).handles.values()))
            del sent
            # The driver sends one copy, and each worker that has it passes it on to a few more.
            first, *rest = addresses = [worker.address for worker in self._workers]
            dtype, keys = precision.dtype, [fresh_key("factor") for _ in addresses]
            source = Task(keys[0], padded_factor, factor, dtype, rescale=precision.rescale)
            copies = [
                Task(key, padded_factor, TaskRef(keys[number // _FAN_OUT]), dtype)
                for number, key in enumerate(keys[1:])
            ]
            handles = self.executor.keep([Placed(source, first), *map(Placed, copies, rest)], keys)
            self._sent[mode] = _Sent(factor, precision, dict(zip(addresses, handles, strict=True)))
        return self._sent[mode].handles

    def _load(self) -> None:
        slots = [worker.address for worker in self._workers for _ in range(worker.threads)]
        shares = []
        for mode, groups in self.groups.items():
            for group in groups.values():
                partitions = group.partitions(self._count(group, len(slots)), self.plan.block_size)
                for number, partition in enumerate(partitions):
                    address = slots[number * len(slots) // len(partitions)]
                    shares.append(_Share(mode, group, partition, address))
        tasks = []
        for share, keep in zip(shares, self._blocks_to_keep(shares), strict=True):
            arguments = share.partition, keep, self._tiles(share.mode)
            tasks.append(Placed(Task(fresh_key("load-partition"), load, *arguments), share.address))
        handles = self.executor.keep(tasks, [placed.task.key for placed in tasks])
        residents: dict[RowGroup, list[_Resident]] = {}
        for (_, group, partition, address), handle in zip(shares, handles, strict=True):
            resident = _Resident(partition.first, partition.stop, address, handle)
            residents.setdefault(group, []).append(resident)
        self._residents = residents

    def _count(self, group: RowGroup, slots: int) -> int:
        if self.executor.in_process:
            passes = 1 if self.job.method == "mu" else _PASSES_OF_A_ROW_METHOD
            work = group.nnz * self.job.row_bytes // 8 * passes
            slots = max(1, min(slots, work // _LEAST_WORK))
        return int(setting("partitions") or slots)

    def _tiles(self, mode: int) -> tuple[tuple[int, ...], int] | None:
        if self.job.method != "mu":  # a row method needs each row in one piece
            return None
        dtype = self.precision.dtype
        row_bytes = padded_rank(self.job.rank, dtype) * dtype.itemsize
        return other_sizes(self.job.tensor.shape, mode), row_bytes

    def _blocks_to_keep(self, shares: Sequence["_Share"]) -> list[int]:
        """Fill each worker's cache a block of every partition at a time, to keep them even."""
        room, kept = {a: float(size) for a, size in self.plan.cache.items()}, [0] * len(shares)
        for depth in range(max(len(share.partition.blocks) for share in shares)):
            for number, (mode, _, partition, address) in enumerate(shares):
                if kept[number] == depth < len(partition.blocks):
                    nnz = sum(span.nnz for span in partition.blocks[depth])
                    if (size := nnz * self.job.nonzero_bytes(mode)) <= room[address]:
                        room[address] -= size
                        kept[number] += 1
        return kept

    def _release(self) -> None:
        handles = [part.handle for parts in self._residents.values() for part in parts]
        handles += [handle for sent in self._sent.values() for handle in sent.handles.values()]
        self._residents, self._sent = {}, {}
        self.executor.release(handles)


class _Share(NamedTuple):
    mode: int
    group: RowGroup
    partition: Partition
    address: str
