"""The interface for running tasks, and its simplest form: Dask's threads in this process."""

import sys
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import dask.config
import dask.local
from dask.system import CPU_COUNT
from dask.task_spec import Task
from tqdm.auto import tqdm

from dask_cpapr.utils.memory import MIB, room_here
from dask_cpapr.utils.system import give_back_freed_memory

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_ROOM_PER_THREAD = 32 * MIB
_MANY_NONZEROS = 10**6


class WorkersChanged(Exception):
    """A worker that held or ran part of a graph is gone; the work must be assigned again."""


@dataclass(frozen=True)
class Worker:
    address: str
    threads: int
    room: int  # bytes that a job may take there


class Placed(NamedTuple):
    """A task and the address of the worker that must run it; None lets Dask choose."""

    task: Task
    address: str | None = None


def fresh_key(name: str) -> str:
    """A key that no other task has, which the dashboard shows as `name`."""
    return f"{name}-{uuid.uuid4().hex}"


def read_ahead(items: Iterable[Item]) -> Iterator[Item]:
    """Yield `items`, making the next one on another thread meanwhile."""
    iterator, end = iter(items), object()
    with ThreadPoolExecutor(1, thread_name_prefix="cpapr-read-ahead") as pool:
        pending: Any = pool.submit(next, iterator, end)
        while (item := pending.result()) is not end:
            pending = pool.submit(next, iterator, end)
            yield item
            del item


class Executor(ABC):
    #: Whether tasks run in the driver's own process.
    in_process: bool
    #: Bytes that a job may take on the driver.
    driver_room: int
    #: How long to wait for a first worker; None is for ever.
    seconds_to_wait: float | None = None

    def __init__(self, progress: bool | None) -> None:
        self.progress = wants_progress(progress)

    @abstractmethod
    def present_workers(self) -> tuple[Worker, ...]:
        """The workers that can run tasks now."""

    def workers(self) -> tuple[Worker, ...]:
        """The same, but waits until there is one."""
        return self.present_workers()

    @abstractmethod
    def run(self, tasks: Sequence[Placed], keys: Sequence[Any]) -> list[Any]:
        """Run a graph and bring the values of `keys` to the driver."""

    @abstractmethod
    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        """The values of `dask.delayed` objects, which may depend on a graph of the user's."""

    @abstractmethod
    def require_readable(self, file: Any) -> None:
        """Fail unless every worker, present or future, can see the `Location` of this file."""

    def measure_room(self, nnz: int) -> None:  # noqa: B027
        """Before a job on `nnz` nonzeros, allow for what earlier jobs of this call still hold.

        A cluster's workers keep nothing, and Dask has them give back what they free.
        """

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return sum(worker.threads for worker in self.workers())

    @property
    def task_bytes(self) -> int:
        """The memory that each of those tasks may use."""
        return min(worker.room // worker.threads for worker in self.workers())

    def map(
        self,
        name: str,
        function: Callable[[Item], Result],
        items: Iterable[Item],
        *,
        window: int | None = None,
    ) -> Iterator[Result]:
        """Yield `function(item)` for each item in order, computed as tasks named `name`.

        Items are drawn `window` at a time, one window ahead of the work, which bounds
        both the items and the results in memory. A task may run twice.
        """
        total = len(items) if isinstance(items, Sized) else None
        iterator, size = iter(items), window or 8 * self.slots
        windows: Iterator[list[Item]] = iter(lambda: list(islice(iterator, size)), [])
        with progress_bar(self.progress, name.replace("-", " "), total) as bar:
            for batch in read_ahead(windows) if total is None else windows:
                tasks = [Placed(Task(fresh_key(name), function, item)) for item in batch]
                results = self.run(tasks, [placed.task.key for placed in tasks])
                bar.update(len(batch))
                del tasks, batch
                yield from results
                del results


def wants_progress(progress: bool | None) -> bool:
    if progress is not None:
        return bool(progress)
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(enabled: bool, description: str, total: int | None, **options: Any) -> tqdm:
    """A progress bar that appears after half a second, and is cleared at the end."""
    defaults = {"delay": 0.5, "leave": False, "unit": " blocks", "dynamic_ncols": True}
    return tqdm(desc=description, total=total, disable=not enabled, **(defaults | options))


class ThreadExecutor(Executor):
    in_process = True

    def __init__(self, memory_limit: int | None, progress: bool | None, cores: int = 0) -> None:
        super().__init__(progress)
        self._limit = memory_limit
        self.driver_room = self._first_room = room_here(memory_limit)
        wanted = dask.config.get("num_workers", None) or cores or CPU_COUNT
        threads = max(1, min(wanted, self.driver_room // _LEAST_ROOM_PER_THREAD))
        self._worker = Worker("this process", threads, self.driver_room)
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="cpapr")

    def present_workers(self) -> tuple[Worker, ...]:
        return (self._worker,)

    def measure_room(self, nnz: int) -> None:
        if nnz >= _MANY_NONZEROS:
            give_back_freed_memory()
            self.driver_room = min(self._first_room, room_here(self._limit))
            self._worker = replace(self._worker, room=self.driver_room)

    def run(self, tasks: Sequence[Placed], keys: Sequence[Any]) -> list[Any]:
        if len(tasks) == 1:  # nothing to schedule
            return [tasks[0].task()]
        started: list[Future[Any]] = []

        def submit(*call: Any) -> Future[Any]:
            started.append(self._pool.submit(*call))
            return started[-1]

        graph = {placed.task.key: placed.task for placed in tasks}
        try:
            return list(dask.local.get_async(submit, self._worker.threads, graph, list(keys)))
        finally:
            # After a failure, tasks still running must not write into what is being cleared.
            wait(started)

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        return list(dask.compute(*delayed, scheduler="threads", num_workers=self.slots))

    def require_readable(self, file: Any) -> None:
        """Threads see what the driver sees."""
