"""Running graphs on Dask's threaded scheduler."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import dask.config
import dask.local
from dask.system import CPU_COUNT

from dask_cpapr.runtime.executor import Executor, Placed, Worker
from dask_cpapr.runtime.memory import MIB, room_here

_LEAST_ROOM_PER_THREAD = 32 * MIB


class ThreadExecutor(Executor):
    in_process = True

    def __init__(self, memory_limit: int | None, progress: bool | None) -> None:
        super().__init__(progress)
        self.driver_room = room_here(memory_limit)
        wanted = dask.config.get("num_workers", None) or CPU_COUNT
        threads = max(1, min(wanted, self.driver_room // _LEAST_ROOM_PER_THREAD))
        self._worker = Worker("this process", threads, self.driver_room)
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="cpapr")

    def workers(self) -> tuple[Worker, ...]:
        return (self._worker,)

    def run(self, tasks: Sequence[Placed], keys: Sequence[Any]) -> list[Any]:
        if len(tasks) == 1:  # nothing to schedule, and small fits are made of such rounds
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

    def keep(self, tasks: Sequence[Placed], keys: Sequence[Any]) -> list[Any]:
        return self.run(tasks, keys)

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        return list(dask.compute(*delayed, scheduler="threads", num_workers=self.slots))

    def release(self, handles: Sequence[Any]) -> None:
        """Here a handle is the value itself."""

    def require_readable(self, file: Any) -> None:
        """Threads see what the driver sees."""
