"""Which worker holds which partition, as workers come and go."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from dask_cpapr.engine.graph import ClusterGraph, PerWorker, Resident, ThreadGraph
from dask_cpapr.engine.objective import PLAIN, Objective, RowObjective
from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.engine.partitions import Partition, RowGroup, row_groups
from dask_cpapr.engine.plan import Job, plan_memory
from dask_cpapr.errors import CPAPRError, logger
from dask_cpapr.kernels.jit import compile_seconds
from dask_cpapr.kernels.layout import is_padded, padded_factor
from dask_cpapr.kernels.phi import AnyRank
from dask_cpapr.runtime.executor import Executor, Worker, WorkersChanged
from dask_cpapr.runtime.worker_state import WorkerState, this_process
from dask_cpapr.tensor import require_reachable, sorted_copy
from dask_cpapr.utils.missing import HeldOutCells
from dask_cpapr.utils.settings import setting

Result = TypeVar("Result")
#: On a worker, its partitions by mode and group.
Share = dict[tuple[int, str], list[Partition]]

# Several for each thread even out their work. A dozen for each worker lets a lost worker's
# share be spread over the others, and a new worker take some from each.
_PARTITIONS_PER_THREAD, _PARTITIONS_PER_WORKER = 4, 12
# On threads, a partition with less work than this takes longer to schedule than to compute.
_LEAST_WORK = 2**17
_LOSSES_IN_A_ROW = 8


class Precision(NamedTuple):
    """The form in which kernels take factors."""

    dtype: np.dtype = np.dtype(np.float64)
    rescale: bool = False
    is_any_rank: bool = False  # see `AnyRank`

    @property
    def double(self) -> "Precision":
        return Precision(is_any_rank=self.is_any_rank)


class PartitionId(NamedTuple):
    cut: int  # counts the times that the tensor was cut into partitions
    mode: int
    group: str
    number: int


class Engine:
    """The workers' side of one job: its partitions, and the graph that computes on them."""

    def __init__(self, job: Job, executor: Executor, precision: Precision = Precision()) -> None:  # noqa: B008
        self.job = job
        self.executor = executor
        self.precision = precision
        require_reachable(job.tensor, executor)
        executor.measure_room(job.tensor.nnz)
        self._workers: Sequence[Worker] = executor.workers()
        self.plan = plan_memory(job, executor, self._workers)
        self.graph: ClusterGraph | ThreadGraph = (
            ThreadGraph(self._workers[0]) if executor.in_process else ClusterGraph(executor)
        )
        self.groups: dict[int, dict[str, RowGroup]] = {}
        #: For each mode, the inner steps that `mu` took in its last sweep.
        self.last_steps: dict[int, int] = {}
        observed = None
        if job.missing or job.held_out:
            tables = job.missing.tables if job.missing else {}
            observed = ObservedCells(job.tensor.shape, tables, job.held_out)
        #: A fit replaces this as it goes from one stage to the next.
        self.objective = Objective(observed=observed)
        self._observed: Any = observed  # as an argument of steps
        self._partitions: dict[PartitionId, Partition] = {}
        self._cuts = self._cut_count = self._cut_block_size = 0
        self._share: Resident | None = None
        self._may_hold_split = PerWorker()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._share = None
        self.graph.close()

    @property
    def share(self) -> Resident:
        """Each worker's `Share`, as an argument of a step."""
        assert self._share is not None
        return self._share

    def objective_on_workers(self) -> Any:
        """The objective as an argument of steps. Each worker has its own observed cells."""
        if self.objective.observed is None:
            return self.objective
        arguments = replace(self.objective, observed=None), self._observed
        return self.graph.keep(_with_observed, *arguments, is_own=True)[0]

    def row_objective(self, mode: int, factors: list[Any], weights: Any) -> Any:
        """The `RowObjective` of one mode, as an argument of steps. Each worker works it out."""
        if self.objective.is_plain:
            return PLAIN
        arguments = self.objective_on_workers(), mode, factors, weights
        return self.graph.keep(_row_objective, *arguments, is_own=True)[0]

    def on_driver(self, kept: Any, compute: Callable[[], Result]) -> Result:
        """The driver's copy of a step's result. Computing it again is cheaper than fetching it."""
        return kept if self.executor.in_process else compute()

    def split_rows(self, share: Resident, mode: int) -> Resident:
        """Each worker's partitions of split rows, read once for all inner steps if they fit."""
        arguments = share, mode, self._may_hold_split
        return self.graph.keep(_read_split_rows, *arguments, is_own=True)[0]

    def attempt(self, action: Callable[[], Result]) -> Result:
        """Run the rounds of `action` on the workers there are, and again if one of them is lost."""
        losses, retired = 0, self.graph.retired
        while losses < _LOSSES_IN_A_ROW + self.graph.retired - retired:  # retiring is no fault
            try:
                self._follow_workers()
                return action()
            except WorkersChanged:
                self._share, losses = None, losses + 1
            except BaseException:
                self.graph.give_up_round()
                raise
        raise CPAPRError(
            f"One sweep lost a worker {_LOSSES_IN_A_ROW} times. If their logs show that they "
            "ran out of memory, lower memory_limit (--memory-limit)."
        )

    def compile_seconds(self) -> float:
        """The longest that another process has spent compiling since it joined this job."""
        asked = self.attempt(
            lambda: self.graph.run(*self.graph.send("compile-time", _compile_time, this_process()))
        )
        return float(max(asked))

    def _follow_workers(self) -> None:
        if not (workers := self.executor.present_workers()):
            self._share = None
            self.graph.use_workers([], {})  # if all are paused, it may be for the memory we hold
            workers = self.executor.workers()
        if workers != self._workers:
            logger.info("The cluster now has %d workers; moving partitions.", len(workers))
            self._share = None
            self.plan = plan_memory(self.job, self.executor, workers)
            self._workers = workers
        if self._share is None:
            self._load()

    def _load(self) -> None:
        """Add the steps by which each worker comes to hold its share."""
        self._share = None
        held = self.graph.use_workers(self._workers, self.plan.on_worker)
        wanted = self._partition_count()
        if wanted > 3 * self._cut_count or self.plan.block_size < self._cut_block_size:
            self._cut(wanted)
        owners = assign(self._partitions, self._workers, {a: held[a].cached for a in held})
        orders = PerWorker()
        for address, own in owners.items():
            keep, self._may_hold_split[address] = self._blocks_to_keep(own, address)
            new = {key: self._partitions[key] for key in own if key not in held[address].cached}
            orders[address] = keep, new
        (share,) = self.graph.keep(_load_share, orders, is_own=True)
        if self.job.missing is not None and not self.executor.in_process:
            tables = self.job.missing.tables
            listed = [self.graph.resident(table) for table in tables.values()]
            arguments = self.job.tensor.shape, tuple(tables), listed, self.job.held_out
            (self._observed,) = self.graph.keep(_observed_cells, *arguments, is_own=True)
        self.graph.run(*self.graph.send("load-partitions", _nothing))
        self._share = share

    def _partition_count(self) -> int:
        if self.executor.in_process:
            threads = self._workers[0].threads
            worthwhile = self.job.tensor.nnz * self.job.row_bytes // 8 // _LEAST_WORK
            each = min(_PARTITIONS_PER_WORKER, worthwhile // (6 * threads))
            return int(setting("partitions") or threads * each or min(threads, max(1, worthwhile)))
        counts = (_PARTITIONS_PER_THREAD * worker.threads for worker in self._workers)
        return int(setting("partitions") or sum(max(n, _PARTITIONS_PER_WORKER) for n in counts))

    def _cut(self, count: int) -> None:
        self._cuts, self._cut_count = self._cuts + 1, count
        self._cut_block_size = self.plan.block_size
        self._partitions = {}
        for mode in self.job.modes:
            self.groups[mode] = row_groups(
                sorted_copy(self.job.tensor, mode), self.plan.longest_whole
            )
            for name, group in self.groups[mode].items():
                for number, partition in enumerate(group.partitions(count, self.plan.block_size)):
                    self._partitions[PartitionId(self._cuts, mode, name, number)] = partition

    def _blocks_to_keep(
        self, own: list[PartitionId], address: str
    ) -> tuple[dict[PartitionId, int], bool]:
        """How many blocks of each partition a worker keeps, and whether it has set room aside
        for the rest of one mode's split rows."""
        sizes = {
            key: [
                sum(span.nnz for span in block)
                * (self.job.nonzero_bytes(key.mode) + self.job.burst_bytes * (key.group == "split"))
                for block in self._partitions[key].spans
            ]
            for key in own
        }
        split: dict[int, float] = defaultdict(float)
        for key in own:
            split[key.mode] += sum(sizes[key]) if key.group == "split" else 0
        room, largest = float(self.plan.cache[address]), max(split.values(), default=0)
        may_hold = largest <= room < sum(split.values())
        room -= largest if may_hold else 0
        # Split rows are needed in every inner step, so they come first. Then a block of every
        # partition at a time, so that all threads read alike.
        blocks = [(key, depth) for key in own for depth in range(len(sizes[key]))]
        keep = dict.fromkeys(own, 0)
        for key, depth in sorted(blocks, key=lambda block: (block[0].group != "split", block[1])):
            if keep[key] == depth and sizes[key][depth] <= room:
                room -= sizes[key][depth]
                keep[key] += 1
        return keep, may_hold


def assign(
    partitions: dict[PartitionId, Partition],
    workers: Sequence[Worker],
    held: dict[str, Collection[Any]],
) -> dict[str, list[PartitionId]]:
    """Even out each group's work by threads, and leave each partition where it is if possible.

    Neighbouring partitions go to different workers, which evens out their numbers of rows too.
    """
    owners: dict[str, list[PartitionId]] = {worker.address: [] for worker in workers}
    holder = {key: worker for worker in workers for key in held[worker.address]}
    groups: dict[tuple[int, str], dict[PartitionId, int]] = defaultdict(dict)
    for key, partition in partitions.items():
        groups[key.mode, key.group][key] = partition.cost
    for costs in groups.values():
        per_thread = sum(costs.values()) / sum(worker.threads for worker in workers)
        loads, unplaced = dict.fromkeys(workers, 0), []
        for key, cost in costs.items():
            worker = holder.get(key)
            if worker is None or loads[worker] + cost / 4 > per_thread * worker.threads:
                unplaced.append(key)
            else:
                loads[worker] += cost
                owners[worker.address].append(key)
        for key in unplaced:
            worker = min(workers, key=lambda w: (loads[w] + costs[key]) / w.threads)
            loads[worker] += costs[key]
            owners[worker.address].append(key)
    return {address: sorted(own) for address, own in owners.items()}


def other_factors(
    state: WorkerState, mode: int, factors: Sequence[np.ndarray], precision: Precision
) -> tuple[np.ndarray, ...]:
    """The factors of the other modes as kernels take them. Each is converted once."""
    padded = []
    for other, factor in enumerate(factors):
        if other == mode:
            continue
        if not precision.rescale and is_padded(factor, precision.dtype):
            padded.append(factor)
            continue
        source, form, converted = state.cache.pop(("padded", other), (None, None, None))
        if source is None or source() is not factor or form != precision:
            del converted
            converted = padded_factor(factor, precision.dtype, rescale=precision.rescale)
        state.cache["padded", other] = weakref.ref(factor), precision, converted
        padded.append(converted)
    return AnyRank(padded) if precision.is_any_rank else tuple(padded)


def _load_share(
    state: WorkerState, order: tuple[dict[PartitionId, int], dict[PartitionId, Partition]]
) -> Share:
    keep, new = order
    # First let go of what is no longer wanted, to make room.
    state.cache = new | {
        key: state.cache[key].keeping(min(blocks, len(state.cache[key].kept)))
        for key, blocks in keep.items()
        if key in state.cache
    }
    if keep.keys() - state.cache.keys():  # the worker was restarted
        raise WorkersChanged
    loaded = state.map(lambda key: state.cache[key].keeping(keep[key]), list(keep))
    share: Share = defaultdict(list)
    for key, partition in zip(keep, loaded, strict=True):
        state.cache[key] = partition
        share[key.mode, key.group].append(partition)
    return share


def _observed_cells(
    _: WorkerState,
    shape: Sequence[int],
    modes: Sequence[tuple[int, ...]],
    tables: list[np.ndarray],
    held_out: HeldOutCells | None,
) -> ObservedCells:
    return ObservedCells(shape, dict(zip(modes, tables, strict=True)), held_out)


def _with_observed(_: WorkerState, objective: Objective, observed: ObservedCells) -> Objective:
    return replace(objective, observed=observed)


def _row_objective(_: WorkerState, objective: Objective, *model: Any) -> RowObjective:
    return objective.of_mode(*model)


def _read_split_rows(
    state: WorkerState, share: Share, mode: int, may_hold: bool
) -> list[Partition]:
    def read(partition: Partition) -> Partition:
        has_room = may_hold or len(partition.kept) == len(partition.spans)
        return partition.in_memory() if has_room else partition

    partitions = share[mode, "split"]
    is_small = not (may_hold or any(partition.convert for partition in partitions))
    return state.map(read, partitions, is_small=is_small)


def _compile_time(state: WorkerState, driver: tuple[str, int]) -> float:
    if driver == this_process():  # the driver counts its own compiling
        return 0.0
    return compile_seconds() - state.compile_seconds_before


def _nothing(_: WorkerState) -> None:
    pass
