"""Running graphs on a distributed cluster whose workers come and go."""

import asyncio
import math
import time
import warnings
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import distributed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import Client, KilledWorker
from distributed.comm import CommClosedError
from distributed.system import MEMORY_LIMIT

from dask_cpapr.errors import CPAPRError, InputError, logger
from dask_cpapr.runtime.executor import (
    Executor,
    Placed,
    ThreadExecutor,
    Worker,
    WorkersChanged,
    fresh_key,
)
from dask_cpapr.runtime.handover import collect
from dask_cpapr.runtime.probe import check_scheduler, check_workers, is_local
from dask_cpapr.utils.checks import brief
from dask_cpapr.utils.memory import room_here, room_under
from dask_cpapr.utils.settings import setting

_POLL_SECONDS = 0.5
# Most pauses end once the worker has spilled some data, so no work is moved for a short one.
_SECONDS_OF_PAUSE = 5
# Above this share of its limit a worker spills to disk, and soon after it pauses.
_SPILL_FRACTION = 0.7


def default_executor(memory_limit: int | None, progress: bool | None) -> Executor:
    """The current client's, but inside a task, threads within the means of that task's worker."""
    if worker := _found(distributed.get_worker):
        limit = int((worker.memory_manager.memory_limit or 0) * _SPILL_FRACTION) or None
        return ThreadExecutor(memory_limit or limit, progress, worker.state.nthreads)
    client = _found(Client.current)
    # In a thread that a task started, the only sign is the client that `get_client` made.
    if client is None or client.id.startswith("Client-worker-"):
        return ThreadExecutor(memory_limit, progress)
    return ClusterExecutor(client, memory_limit, progress)


class ClusterExecutor(Executor):
    in_process = False

    def __init__(self, client: Client, memory_limit: int | None, progress: bool | None) -> None:
        super().__init__(progress)
        if not isinstance(client, Client):
            raise InputError(
                f"client must be a distributed.Client, not {brief(client)}. "
                "Pass Client(cluster) or Client(address)."
            )
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise InputError(f"The client is {state}. Pass a running, synchronous Client.")
        # A task that waits for other tasks must give up its thread, or there may be none for them.
        with suppress(ValueError, KeyError):  # not in a task, or it has done so already
            distributed.secede()
        self.client = client
        self.driver_room = room_here(None)
        self.seconds_to_wait = setting("worker-wait")
        self._limit = memory_limit
        self._files: list[Any] = []
        self._last_round: list[Any] = []
        self._known: dict[str, Worker] = {}
        self._reachable: dict[str, bool] = {}  # by the driver, without the scheduler
        self._paused_since: dict[str, float] = {}
        self._request: Any = None  # see `workers`
        with self._connected():
            check_scheduler(client)

    def workers(self) -> tuple[Worker, ...]:
        wait = _WaitForWorkers(self.seconds_to_wait)
        while not (present := self.present_workers()):
            if not wait.has_begun:
                # An adaptive cluster starts a worker only for a waiting task, and then keeps it
                # as long as it holds that task's result.
                with self._connected():
                    self._request = self.client.submit(int, key=fresh_key("request-worker"))
            try:
                wait.check(paused=list(self._paused_since))
            except CPAPRError:
                self._request.release()
                raise
            time.sleep(_POLL_SECONDS / 5)
        return present

    def run(self, tasks: Sequence[Placed], keys: Sequence[Any]) -> list[Any]:
        needed = {placed.address for placed in tasks if placed.address}
        return self._results(self._submit(tasks, keys), needed)

    def hold(self, tasks: Sequence[Placed]) -> tuple[list[Any], list[Any]]:
        """The results of `tasks`, and handles that keep them on the workers until released."""
        futures = self._submit(tasks, [placed.task.key for placed in tasks]) if tasks else []
        results = self._results(futures, {str(placed.address) for placed in tasks})
        self._last_round = []
        return results, futures

    def handed_over(self, *arguments: Any) -> Any:
        """Call `handover.collect`."""
        with self._connected():
            return self._call(self.client.run_on_scheduler, collect, *arguments)

    def compute(self, delayed: Sequence[Any]) -> list[Any]:
        with self._connected():
            futures = self.client.compute(list(delayed))
        return self._results(futures, set())

    def _results(self, futures: list[distributed.Future], needed: set[str]) -> list[Any]:
        self.release([])
        try:
            with self._connected():
                return list(self._call(self._gather, futures, needed))
        except (CancelledError, asyncio.CancelledError, KilledWorker) as error:
            if needed:
                raise WorkersChanged from error
            raise CPAPRError(
                f"A task was cancelled, or its workers died repeatedly: {error} If they "
                "ran out of memory, lower memory_limit (--memory-limit). Their logs show the cause."
            ) from error
        finally:
            # A client sends one message in 10 ms, so releasing now would hold up the next round.
            self._last_round = futures
            if not needed:
                self.release([])

    def _submit(self, tasks: Sequence[Placed], keys: Sequence[Any]) -> list[Any]:
        # A task may run only on its own worker, since no other worker holds its data.
        by_address: dict[str | None, dict[Any, Any]] = defaultdict(dict)
        for task, address in tasks:
            by_address[address][task.key] = task
        layers = {
            fresh_key("layer"): MaterializedLayer(
                graph, annotations={"workers": [address]} if address else None
            )
            for address, graph in by_address.items()
        }
        graph = HighLevelGraph(layers, {name: set() for name in layers})
        with self._connected(), warnings.catch_warnings():
            # Arrays travel in the graph on purpose: scattering them would cost a round more.
            warnings.filterwarnings("ignore", "Sending large graph")
            return list(self.client.get(graph, list(keys), sync=False))

    def release(self, handles: Sequence[Any]) -> None:
        """Free values now, whoever still holds their handles, and what the last round left."""
        for future in (*handles, *self._last_round):
            future.release()
        self._last_round = []

    def require_readable(self, file: Any) -> None:
        self._files = [known for known in self._files if known != file and known.exists()] + [file]
        self._known.clear()
        self.workers()

    def present_workers(self) -> tuple[Worker, ...]:
        with self._connected():
            threads = self._call(self._usable_workers)
            if newcomers := sorted(threads.keys() - self._known.keys()):
                for address, report in check_workers(self.client, newcomers, self._files).items():
                    self._known[address] = Worker(address, threads[address], self._room(report))
                    self._reachable[address] = self._call(is_local, self.client, address, report)
        self._known = {a: worker for a, worker in self._known.items() if a in threads}
        return tuple(self._known[address] for address in sorted(self._known))

    async def _usable_workers(self) -> dict[str, int]:
        """The threads of each worker that runs tasks, or that we use and that paused just now."""
        scheduler: Any = self.client.scheduler
        running, present = await asyncio.gather(scheduler.ncores_running(), scheduler.ncores())
        now = time.monotonic()
        self._paused_since = {
            a: self._paused_since.get(a, now) for a in present if a not in running
        }
        limit = min(
            _SECONDS_OF_PAUSE, math.inf if self.seconds_to_wait is None else self.seconds_to_wait
        )
        recent = (a for a, since in self._paused_since.items() if now - since < limit)
        return running | {address: present[address] for address in recent if address in self._known}

    def _room(self, report: dict[str, Any]) -> int:
        limit = int((report["limit"] or MEMORY_LIMIT) * _SPILL_FRACTION)
        if self._limit is not None:
            limit = min(limit, self._limit * 9 // 10)
        return room_under(limit, report["held"])

    async def _gather(self, futures: list[distributed.Future], needed: set[str]) -> Any:
        """Gather `futures`, giving up if a worker that they are pinned to leaves or pauses."""
        # Bypassing the scheduler saves a copy, but a firewall could block that between hosts.
        direct = bool(self._known) and all(self._reachable[a] for a in self._known)
        # If we give up, it fails once the futures are released. Cancelling it would be noisy.
        gathering = _start(self.client.gather(futures, direct=direct or None, asynchronous=True))
        wait = _WaitForWorkers(self.seconds_to_wait)
        while not (await asyncio.wait([gathering], timeout=_POLL_SECONDS))[0]:
            usable = await self._usable_workers()
            if needed - usable.keys():
                raise WorkersChanged
            if usable:
                wait = _WaitForWorkers(self.seconds_to_wait)
            else:
                wait.check(paused=list(self._paused_since))
        return gathering.result()

    def _call(self, function: Callable[..., Awaitable[Any]], *arguments: Any) -> Any:
        """Await a call on the client's loop, without waiting for a lost scheduler to return."""

        async def watched() -> Any:
            call = _start(function(*arguments))
            while not (await asyncio.wait([call], timeout=_POLL_SECONDS))[0]:
                if self.client.status != "running":
                    call.cancel()
                    raise CommClosedError
            return call.result()

        return self.client.sync(watched)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn the many errors that a lost scheduler can cause into one message."""
        try:
            yield
        except CPAPRError:
            raise
        except Exception as error:
            if self.client.status == "running" and not isinstance(error, CommClosedError):
                raise
            raise CPAPRError(
                "The connection to the Dask scheduler was lost. Start it again and repeat the "
                "call; a fit with a checkpoint resumes where it was."
            ) from error


class _WaitForWorkers:
    """A time with no usable worker. It starts with a warning, and ends in an error if it lasts."""

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds
        self._began: float | None = None

    @property
    def has_begun(self) -> bool:
        return self._began is not None

    def check(self, paused: Sequence[str]) -> None:
        cause, awaited, remedy = "has no workers", "join", "Start some"
        if paused:
            cause = f"has only paused workers, such as {paused[0]}, which are short of memory"
            awaited, remedy = "resume", "Free their memory, restart them or add a worker"
        waited = 0.0 if self._began is None else time.monotonic() - self._began
        if self._seconds is not None and waited >= self._seconds:
            raise CPAPRError(
                f"The cluster {cause}. The wait ended after {waited:.0f} s. {remedy}, or raise the "
                "Dask setting cpapr.worker-wait."
            )
        if self._began is None:
            logger.warning("The cluster %s; waiting for one to %s.", cause, awaited)
            self._began = time.monotonic()


def _found(lookup: Callable[[], Any]) -> Any:
    with suppress(ValueError):  # Dask's way of saying that there is none
        return lookup()


def _start(work: Awaitable[Any]) -> asyncio.Future[Any]:
    """A task whose failure is not logged if nobody waits for it any more."""
    task = asyncio.ensure_future(work)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return task
