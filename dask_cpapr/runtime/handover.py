"""Saving a job's values from workers that are retired or closed.

Dask moves only its own keys off a retiring worker, and none when a cluster is scaled down. So the
scheduler fetches whatever a leaving worker alone holds, and keeps it until the driver collects it.
"""

import asyncio
import pickle
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from distributed import SchedulerPlugin, Status, WorkerPlugin
from distributed.core import rpc
from distributed.protocol import to_serialize

# Dask would retry a refused connection for 30 s, and hold up a worker whose scheduler has died.
_SECONDS_TO_CONNECT = 5
_POLL_SECONDS = 0.1


class WorkerHandover(WorkerPlugin):
    """Serves a job's values to the scheduler, and keeps a closing worker up until it has them."""

    def __init__(self, job: str, state: Any) -> None:
        self._job, self._state = job, state

    def setup(self, worker: Any) -> None:
        worker.handlers[self._job] = self._serve

    async def teardown(self, worker: Any) -> None:
        if self._state.anchors:  # the job goes on, so it is the worker that ends
            # Dask calls off the retirement of a last worker, and sets it running even as it closes.
            worker.stream_handlers["worker-status-change"] = lambda **_: None
            worker.status = Status.closing
        if worker.status != Status.running:
            call = {"function": _leave, "args": (self._job, worker.address)}
            pickled = {name: pickle.dumps(part) for name, part in call.items()}
            await _ask(worker, worker.scheduler.address, "run_function", **pickled)
        if worker.handlers.get(self._job) == self._serve:
            del worker.handlers[self._job]

    def _serve(self, numbers: Collection[int] | None = None) -> Any:
        """These values, or else the numbers of all that are the same on every worker."""
        values = self._state.values.copy()  # a task may still be running
        if numbers is None:
            return [number for number in values if number > 0]
        return to_serialize([(number, values[number]) for number in numbers if number in values])


class _SchedulerHandover(SchedulerPlugin):
    def __init__(self, job: str, scheduler: Any) -> None:
        self.job, self.scheduler = job, scheduler
        self.anchor: Any = None  # the job lasts as long as this task
        self.addresses: set[str] = set()
        self.values: dict[int, Any] = {}
        self.retired = 0
        self.lock = asyncio.Lock()

    def log_event(self, topic: str, msg: Any) -> None:
        # This comes just before `remove_worker`, which is not told whether the worker crashed.
        if isinstance(msg, dict) and msg.get("action") == "remove-worker" and not msg["expected"]:
            self.addresses.discard(topic)

    async def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        """`retire_workers` waits for this, so a job queue cannot kill the worker before it."""
        async with self.lock:
            if worker in self.addresses and self.anchor in scheduler.tasks:
                self.retired += 1
                await self.save_values_of(worker)

    async def save_values_of(self, address: str) -> None:
        self.addresses.discard(address)
        unique = set(await _ask(self.scheduler, address, self.job)) - self.values.keys()
        for other in list(self.addresses):
            if unique and other in self.addresses:
                unique -= set(await _ask(self.scheduler, other, self.job))
        if unique:
            self.values.update(await _ask(self.scheduler, address, self.job, numbers=list(unique)))

    async def remove_when_released(self) -> None:
        while self.anchor in self.scheduler.tasks and self.scheduler.status == Status.running:
            await asyncio.sleep(_POLL_SECONDS)
        self.scheduler.remove_plugin(self.job)


async def collect(
    job: str, anchor: Any, addresses: list[str], wanted: set[int], dask_scheduler: Any
) -> tuple[dict[int, Any], int]:
    """On the scheduler, note that the job goes on with the workers at `addresses`.

    Returns the `wanted` values that were saved since the last call, and how many workers retired.
    """
    if job not in dask_scheduler.plugins:
        dask_scheduler.add_plugin(_SchedulerHandover(job, dask_scheduler), name=job)
        dask_scheduler.loop.add_callback(dask_scheduler.plugins[job].remove_when_released)
    handover = dask_scheduler.plugins[job]
    async with handover.lock:
        while dropped := handover.addresses.difference(addresses):  # paused, or slow to retire
            await handover.save_values_of(dropped.pop())
        handover.anchor = anchor
        # One that was retired just now is still there if its turn at the lock is yet to come.
        handover.addresses |= dask_scheduler.workers.keys() & addresses
        values, retired = handover.values, handover.retired
        handover.values, handover.retired = {}, 0
    return {number: values[number] for number in wanted & values.keys()}, retired


async def _leave(job: str, address: str, dask_scheduler: Any) -> None:
    if job in dask_scheduler.plugins:
        await dask_scheduler.plugins[job].remove_worker(dask_scheduler, address)


async def _ask(server: Any, address: str, operation: str, **arguments: Any) -> Any:
    """The reply of the process at `address`, which is empty if it has died."""
    # Not the server's own pool, whose connections to a worker Dask cuts when it removes that one.
    remote = rpc(address, timeout=_SECONDS_TO_CONNECT, connection_args=server.connection_args)
    with suppress(OSError):
        async with remote:
            return await getattr(remote, operation)(**arguments) or ()
    return ()
