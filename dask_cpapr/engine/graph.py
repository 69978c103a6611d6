"""Running the steps of a job whose values stay on its workers.

A step is a function of a worker's state, and every worker takes the same steps, each on its own
partitions and with all its threads. On threads a step runs at once.

On a cluster, steps are collected until one has a result for another worker or for the driver,
and then become one task. A worker's tasks form a chain, so the scheduler sees a few tasks per
worker however many cores there are. A graph that has run is a round.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count, cycle
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import Task, TaskRef

from dask_cpapr.engine.tree import with_tree
from dask_cpapr.kernels.layout import aligned_zeros
from dask_cpapr.runtime.executor import Placed, Worker, WorkersChanged, fresh_key
from dask_cpapr.runtime.worker_state import Anchor, StateKey, WorkerState, anchor, this_process
from dask_cpapr.utils.settings import setting

# A Dask worker serves ten transfers at once, and makes any more wait 150 ms.
_MOST_PEERS = 10
# An array this small costs less to put in every worker's task than to pass on.
_SMALL_BYTES = 1024


class ModelLost(Exception):
    """Every worker that held a value is gone, and the driver has no copy of it."""


@dataclass(eq=False)
class Resident:
    """The driver's handle on a value that each worker holds. It is freed with the handle."""

    number: int  # positive if the value is the same on all workers, so that any can hand it on
    is_ready: bool = False
    is_lost: bool = False
    fetched: Any = None


class PerWorker(dict[str, Any]):
    """An argument that differs by the worker's address."""


@dataclass(frozen=True)
class Message:
    """The result of a task, as an argument of later steps."""

    key: Any
    address: str


@dataclass(frozen=True)
class _Gathered:
    """An argument that arrives as one flat list, from messages that each hold a list."""

    messages: list[Message]


class _Value(NamedTuple):
    number: int


class _Inputs(NamedTuple):
    keys: list[Any]
    is_flattened: bool


class _Step(NamedTuple):
    function: Callable[..., Any]  # of the WorkerState and then the arguments
    arguments: list[Any]
    outputs: Sequence[int]


class ThreadGraph:
    """The methods of `ClusterGraph` for a worker in this process, whose values need no handles."""

    retired = 0

    def __init__(self, worker: Worker) -> None:
        self.addresses = [worker.address]
        self._state = WorkerState(worker.threads)
        self.map_on_driver = self._state.map

    def keep(
        self, function: Callable[..., Any], *arguments: Any, outputs: int = 1, is_own: bool = False
    ) -> list[Any]:
        own = [a[self.addresses[0]] if type(a) is PerWorker else a for a in arguments]
        result = function(self._state, *own)
        return result if outputs > 1 else [result]

    def send(self, name: str, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.keep(function, *arguments)

    def first(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.keep(function, *arguments)[0]

    def all_gather(self, messages: list[Any]) -> Any:
        return messages[0]

    reduce = all_gather

    def resident(self, array: Any) -> Any:
        return array

    read = fetch = resident

    def run(self, *wanted: Any) -> list[Any]:
        return list(wanted)

    def use_workers(self, workers: Sequence[Worker], planned: dict[str, int]) -> dict[str, Anchor]:
        return {self.addresses[0]: Anchor((), (), 0)}

    def drop(self, value: Any) -> None:
        """Python frees a value when the driver lets go of it."""

    def pair(self, array: np.ndarray, resident: Any) -> None:
        """The worker uses the driver's own array."""

    def give_up_round(self) -> None:
        """No step is ever left waiting."""

    def close(self) -> None:
        self._state.close()


def is_on_driver(value: Any) -> bool:
    return not isinstance(value, Resident) or value.fetched is not None


class ClusterGraph:
    def __init__(self, executor: Any) -> None:
        self.addresses: list[str] = []
        self.retired = 0  # workers that have left in good order
        self._executor = executor  # a ClusterExecutor, whose module imports distributed
        self._fan_in = max(2, setting("fan-in"))
        self._job = fresh_key("job")
        self._places: dict[str, StateKey] = {}
        self._anchors: list[Any] = []
        self._numbers = count(1)
        self._residents = weakref.WeakValueDictionary[int, Resident]()
        self._sent: dict[int, Resident] = {}  # by the id of an array that the driver still has
        self._round = 0
        self._begin_round()
        self.map_on_driver = WorkerState(threads=1).map

    def keep(
        self, function: Callable[..., Any], *arguments: Any, outputs: int = 1, is_own: bool = False
    ) -> list[Resident]:
        """Add a step whose results stay on the workers. With `is_own`, they differ by worker."""
        encoded = {address: self._encode(arguments, address) for address in self.addresses}
        kept = [Resident(next(self._numbers) * (-1 if is_own else 1)) for _ in range(outputs)]
        numbers = [resident.number for resident in kept]
        for address in self.addresses:
            self._steps[address].append(_Step(function, encoded[address], numbers))
        self._residents.update(zip(numbers, kept, strict=True))
        self._in_use += kept
        return kept

    def drop(self, value: Any) -> None:
        """If the workers hold `value`, free it at this point of the round, and not after it."""
        if isinstance(value, Resident):
            self.keep(_drop, value.number, outputs=0)

    def send(
        self, name: str, function: Callable[..., Any], *arguments: Any, on: Sequence[str] = ()
    ) -> list[Message]:
        """Add a step whose results can leave the workers, and make a task called `name` of it."""
        encoded = {address: self._encode(arguments, address) for address in on or self.addresses}
        for address, own in encoded.items():
            self._steps[address].append(_Step(function, own, ()))
        return self._make_tasks(name, list(encoded))

    def first(self, name: str, function: Callable[..., Any], *arguments: Any) -> Message:
        """As `send`, on the first worker alone, which also holds the root of every tree."""
        return self.send(name, function, *arguments, on=self.addresses[:1])[0]

    def all_gather(self, messages: list[Message]) -> PerWorker:
        """An argument that gives every worker all the lists in `messages`, joined in order.

        Each transfer costs the scheduler time, so many workers gather in two levels: within
        groups first, and then from one member of each other group.
        """
        if len(messages) <= min(self._fan_in, _MOST_PEERS):
            return PerWorker(dict.fromkeys(self.addresses, _Gathered(messages)))
        parts = np.array_split(np.arange(len(messages)), math.isqrt(len(messages) - 1) + 1)
        groups = [[messages[at] for at in part] for part in parts]
        own = PerWorker({m.address: _Gathered(group) for group in groups for m in group})
        joined = self.send("gather-group", _identity, own)
        return PerWorker(
            {
                message.address: _Gathered([joined[part[place % len(part)]] for part in parts])
                for group in groups
                for place, message in enumerate(group)
            }
        )

    def reduce(self, messages: list[Message]) -> Message:
        """Join `Partial` results in a tree."""
        tasks = with_tree([(m.key, m.address) for m in messages], self._fan_in)
        self._add(tasks)
        return Message(tasks[-1].task.key, self.addresses[0]) if tasks else messages[0]

    def resident(self, array: Any) -> Any:
        """An argument that stands for a driver's array, which is sent only the first time.

        The driver sends each worker a slice, so the array crosses every link just once.
        """
        if not isinstance(array, np.ndarray) or array.nbytes <= _SMALL_BYTES:
            return array
        if id(array) not in self._sent:
            slices = ([part] for part in np.array_split(array, len(self.addresses)))
            own = PerWorker(zip(self.addresses, slices, strict=True))
            gathered = self.all_gather(self.send("send-rows", _identity, own))
            self.pair(array, self.keep(_concatenate, gathered)[0])
        return self._sent[id(array)]

    def pair(self, array: np.ndarray, resident: Resident) -> None:
        """Let `resident` stand for `array` from now on."""
        self._sent[id(array)] = resident
        weakref.finalize(array, self._sent.pop, id(array), None)

    def run(self, *wanted: Message) -> list[Any]:
        """Run the graph to its end, and bring the `wanted` results to the driver."""
        self._make_tasks("finish-round", [a for a in self.addresses if self._steps[a]])
        keys = [message.key for message in wanted]
        keys += [key for key in self._unused if key not in keys]
        tasks, in_use = self._tasks, self._in_use
        self._begin_round()
        results = self._executor.run(tasks, keys)
        for resident in in_use:
            resident.is_ready = True
        return results[: len(wanted)]

    def read(self, residents: list[Resident]) -> Message:
        """A message with the values of `residents`."""
        return self.first("read-values", _identity, residents)

    def fetch(self, values: Sequence[Any]) -> list[Any]:
        """`values`, with each Resident among them brought to the driver."""
        remote = [v for v in values if not is_on_driver(v)]
        if remote:
            (found,) = self.run(self.read(remote))
            for resident, value in zip(remote, found, strict=True):
                resident.fetched = value
        return [value.fetched if isinstance(value, Resident) else value for value in values]

    def use_workers(self, workers: Sequence[Worker], planned: dict[str, int]) -> dict[str, Anchor]:
        """Go on with `workers`, which hand each other what they lack. Returns what they held."""
        self.addresses = [worker.address for worker in workers]
        self.give_up_round()
        self._places = {address: StateKey(self._job, address) for address in self.addresses}
        tasks, name = [], fresh_key("hold-job")
        for number, (address, place) in enumerate(self._places.items()):
            arguments = place, (name, number), self._round, planned[address], this_process()
            tasks.append(Placed(Task((name, number), anchor, *arguments), address))
        anchors, handles = self._executor.hold(tasks)
        self._collect_handed_over((name, 0))
        self._executor.release(self._anchors)
        self._anchors = handles
        held = dict(zip(self.addresses, anchors, strict=True))
        self._begin_round()
        self._replicate(held)
        return held

    def give_up_round(self) -> None:
        """Forget the steps that have not run, and whatever they were to make."""
        self._begin_round()
        self._lose([r for r in list(self._residents.values()) if not r.is_ready])

    def close(self) -> None:
        """Free all that the workers hold."""
        self._lose(list(self._residents.values()))
        self._executor.release(self._anchors)
        self._anchors, self._places = [], {}
        self._begin_round()

    def _collect_handed_over(self, task: Any) -> None:
        """Bring to the driver what only the workers that have left were holding."""
        sent = list(self._sent.values())
        wanted = {n: r for n, r in self._residents.items() if r.fetched is None and r not in sent}
        values, retired = self._executor.handed_over(self._job, task, self.addresses, {*wanted})
        self.retired += retired
        for number, value in values.items():
            wanted[number].fetched = value

    def _replicate(self, held: dict[str, Anchor]) -> None:
        for resident in [r for r in list(self._residents.values()) if r.number > 0]:
            holders = [a for a in self.addresses if resident.number in held[a].values]
            if not holders and resident.fetched is None:
                self._lose([resident])
            elif not holders and self.addresses:
                holders, restore = self.addresses[:1], [resident.fetched]
                self._steps[holders[0]].append(_Step(_identity, restore, [resident.number]))
            lacking = [address for address in self.addresses if address not in holders]
            if holders and lacking:
                copies = self.send("copy-value", _identity, resident, on=holders[: len(lacking)])
                for address, copy in zip(lacking, cycle(copies)):
                    step = _Step(_identity, self._encode([copy], address), [resident.number])
                    self._steps[address].append(step)
                    self._make_tasks("take-copy", [address])

    def _lose(self, residents: list[Resident]) -> None:
        for resident in residents:
            resident.is_lost = True
            self._residents.pop(resident.number, None)
        for key in [key for key, resident in list(self._sent.items()) if resident.is_lost]:
            self._sent.pop(key, None)

    def _begin_round(self) -> None:
        self._round += 1
        self._tasks: list[Placed] = []
        self._unused: dict[Any, None] = {}  # keys that no task depends on, in order
        self._steps: dict[str, list[_Step]] = {address: [] for address in self.addresses}
        self._needs: dict[str, dict[Any, None]] = {address: {} for address in self.addresses}
        self._has_begun: set[str] = set()
        self._in_use: list[Resident] = []

    def _encode(self, arguments: Sequence[Any], address: str) -> list[Any]:
        encoded: list[Any] = []
        for argument in arguments:
            if type(argument) is PerWorker:
                argument = argument[address]
            kind = type(argument)
            if kind is Resident:
                if argument.is_lost:
                    raise ModelLost
                self._in_use.append(argument)
                argument = _Value(argument.number)
            elif kind is Message:
                argument = _Inputs([argument.key], is_flattened=False)
            elif kind is _Gathered:
                argument = _Inputs([message.key for message in argument.messages], True)
            elif kind is list:
                argument = self._encode(argument, address)
            if type(argument) is _Inputs:
                self._needs[address].update(dict.fromkeys(argument.keys))
            encoded.append(argument)
        return encoded

    def _make_tasks(self, name: str, addresses: list[str]) -> list[Message]:
        # One name for all workers, since the scheduler keeps statistics for each name for good.
        name, messages = fresh_key(name) if addresses else "", []
        for number, address in enumerate(addresses):
            key, needs = (name, number), list(self._needs[address])
            live = None if address in self._has_begun else frozenset(self._residents)
            work = _Work(self._places[address], self._round, live, self._steps[address], needs)
            self._add([Placed(Task(key, _run_steps, work, *map(TaskRef, needs)), address)])
            self._steps[address], self._needs[address] = [], {key: None}
            self._has_begun.add(address)
            messages.append(Message(key, address))
        return messages

    def _add(self, tasks: list[Placed]) -> None:
        self._tasks += tasks
        for task, _ in tasks:
            for key in task.dependencies:
                self._unused.pop(key, None)
            self._unused[task.key] = None


@dataclass(frozen=True, repr=False)
class _Work:
    """What one task does."""

    place: StateKey
    round: int
    live: frozenset[int] | None  # in a worker's first task of a round, the values still wanted
    steps: list[_Step]
    needs: list[Any]


def _run_steps(work: _Work, *results: Any) -> Any:
    state, inputs = work.place.state(), dict(zip(work.needs, results, strict=True))

    def decoded(argument: Any) -> Any:
        kind = type(argument)
        if kind is _Value:
            if argument.number not in state.values:  # the worker was restarted
                raise WorkersChanged
            return state.values[argument.number]
        if kind is _Inputs:
            found = [inputs[key] for key in argument.keys]
            return (
                [item for items in found for item in items] if argument.is_flattened else found[0]
            )
        return [decoded(item) for item in argument] if kind is list else argument

    with state.turn(work.round):
        if work.live is not None:
            state.begin_round(work.live)
        for function, arguments, outputs in work.steps:
            result = function(state, *map(decoded, arguments))
            if outputs:
                values = result if len(outputs) > 1 else [result]
                state.values.update(zip(outputs, values, strict=True))
                result = values = None  # type: ignore[assignment]
        return result


def _identity(_: WorkerState, value: Any) -> Any:
    return value


def _drop(state: WorkerState, number: int) -> None:
    state.values.pop(number, None)


def _concatenate(_: WorkerState, slices: list[np.ndarray]) -> np.ndarray:
    shape = (sum(map(len, slices)), *slices[0].shape[1:])
    return np.concatenate(slices, out=aligned_zeros(shape, slices[0].dtype))
