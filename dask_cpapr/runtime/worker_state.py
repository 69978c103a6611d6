"""What a job keeps on a worker from one graph to the next.

It is kept outside Dask's own data. For a task's result, the scheduler would remember every
task that led to it. That list would grow with each sweep, and be run again if a worker died.
"""

import asyncio
import os
import signal
import socket
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from dask.sizeof import sizeof

from dask_cpapr.kernels.jit import compile_seconds
from dask_cpapr.runtime.executor import WorkersChanged

_POLL_SECONDS = 0.05


class WorkerState:
    """Numbered values, and a thread for each of the worker's."""

    def __init__(self, threads: int) -> None:
        self.values: dict[int, Any] = {}
        self.cache: dict[Any, Any] = {}  # for what can be worked out or read again
        self.anchors: set[Any] = set()
        self.compile_seconds_before = compile_seconds()
        self._pool = ThreadPoolExecutor(threads, "cpapr") if threads > 1 else None
        self._lock = threading.Lock()
        self._running = self._newest = self._begun = 0

    @contextmanager
    def turn(self, round: int) -> Iterator[None]:
        """Let one task at a time use the state, and none of a round that was given up."""
        self._newest = max(self._newest, round)
        with self._lock:
            self._running = round
            self._check_is_wanted()
            yield

    def begin_round(self, live: Collection[int]) -> None:
        """Free all values but the `live` ones."""
        # To remake a result that left with its worker, Dask runs a finished round again. That
        # would free the values that this round has made.
        if self._begun == self._running:
            raise WorkersChanged
        self._begun = self._running
        self.values = {number: value for number, value in self.values.items() if number in live}

    def map(
        self, function: Callable[[Any], Any], items: Sequence[Any], *, is_small: bool = False
    ) -> list[Any]:
        """`function` of each item, on all threads unless the work is too small to gain by it."""
        if self._pool is None or len(items) < 2 or is_small:
            return [function(item) for item in items]

        def call(item: Any) -> Any:
            self._check_is_wanted()
            return function(item)

        futures = [self._pool.submit(call, item) for item in items]
        try:
            return [future.result() for future in futures]
        except BaseException as error:
            running = [future for future in futures if not future.cancel()]
            if isinstance(error, Exception):  # Ctrl-C does not wait
                wait(running)  # they may have files open, which Windows could not remove
            raise

    def close(self) -> None:
        self.values.clear()
        self.cache.clear()
        if self._pool is not None:
            self._pool.shutdown(wait=False, cancel_futures=True)

    def _check_is_wanted(self) -> None:
        if self._running < self._newest:
            raise WorkersChanged


class StateKey(NamedTuple):
    """Names a job's state on a worker of a cluster, where workers may share a process."""

    job: str
    address: str

    def state(self) -> WorkerState:
        if (found := _STATES.get(self)) is None:  # the worker was restarted at the same address
            raise WorkersChanged
        return found


_STATES: dict[StateKey, WorkerState] = {}
_STATES_LOCK = threading.Lock()


@dataclass(frozen=True)
class Anchor:
    """The one result that a job leaves with Dask on each worker, with what the worker holds.

    The state lives as long as its anchor does, so it goes even if the driver is killed.
    """

    values: Collection[int]
    cached: Collection[Any]
    planned_bytes: int


@sizeof.register(Anchor)
def _bytes_held(anchor: Anchor) -> int:
    # An adaptive cluster retires the workers that seem to hold nothing.
    return anchor.planned_bytes


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def anchor(
    key: StateKey, task: Any, round: int, planned_bytes: int, driver: tuple[str, int]
) -> Anchor:
    """Open the state at `key`, and tie it to the result of this `task`."""
    from distributed import get_worker

    worker = get_worker()
    with _STATES_LOCK:
        if key not in _STATES:
            _STATES[key] = WorkerState(worker.state.nthreads)
            is_child = driver == (socket.gethostname(), os.getppid())
            worker.loop.add_callback(_close_when_released, worker, key, is_child)
        state = _STATES[key]
        state.anchors.add(task)
    with state.turn(round):
        return Anchor(frozenset(state.values), frozenset(state.cache), planned_bytes)


async def _close_when_released(worker: Any, key: StateKey, is_drivers_child: bool) -> None:
    from dask_cpapr.runtime.handover import WorkerHandover

    state = _STATES[key]
    await worker.plugin_add(WorkerHandover(key.job, state), name=key.job)
    try:
        with _ignoring_ctrl_c(key, is_drivers_child):
            while worker.status.name != "closed":
                with _STATES_LOCK:
                    if not any(task in worker.state.tasks for task in state.anchors):
                        del _STATES[key]
                        return
                await asyncio.sleep(_POLL_SECONDS)
            del _STATES[key]
    finally:
        state.anchors.clear()
        if key.job in worker.plugins:  # Dask may have moved the anchor off a retiring worker
            await worker.plugin_remove(key.job)
        state.close()


_IGNORING: dict[StateKey, Any] = {}  # for each job, the handler from before the first of them


@contextmanager
def _ignoring_ctrl_c(key: StateKey, is_wanted: bool) -> Iterator[None]:
    """Ctrl-C also reaches a LocalCluster's workers, which must live to hand over the model."""
    if is_wanted:
        with suppress(ValueError):  # not on the main thread
            before = signal.signal(signal.SIGINT, signal.SIG_IGN)
            _IGNORING[key] = next(iter(_IGNORING.values()), before)
    try:
        yield
    finally:
        if (before := _IGNORING.pop(key, None)) is not None and not _IGNORING:
            signal.signal(signal.SIGINT, before)
