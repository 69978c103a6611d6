"""Count the tasks and bytes of a round at 2, 8 and 32 workers, and check the cost model.

    python benchmarks/rounds.py

The workers have one thread each and talk TCP on loopback. They share two processes, so that 32
fit in a small machine. The driver's bytes are counted at its sockets, the workers' in their logs
of transfers. Sweeps of few and of many inner steps are compared, which parts what each step
costs from what is paid once for a mode.
"""

import argparse
import asyncio
import logging
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import psutil
from cost_model import Costs, Site, factor_bytes, project, tasks_in_round
from dask.system import CPU_COUNT
from distributed import Client, Scheduler, Worker
from scipy.optimize import nnls
from tornado.iostream import IOStream

import dask_cpapr

RANK = 16
FEW_STEPS, MANY_STEPS = 1, 6
WORKER_PROCESSES = 2
# Shapes and events. The model's costs come from the first two, and from the last on threads.
TINY, TALL, CHECKED = ((64, 64, 64), 20_000), ((80_000,) * 3, 400_000), ((20_000,) * 3, 4_000_000)
# From frostt.io.
PROJECTED = {
    "Amazon": ((4_821_207, 1_774_269, 1_805_187), 1_741_809_018),
    "Reddit": ((8_211_298, 176_962, 8_116_559), 4_687_474_081),
}

_socket_bytes = {"sent": 0, "received": 0}


class Usage(NamedTuple):
    from_driver: float
    to_driver: float
    seconds: float
    cpu_seconds: float  # of all processes
    central_seconds: float  # CPU time of the driver and the scheduler, which no worker can share
    tasks: float
    between_workers: float
    from_busiest_worker: float  # factors only


class Measured(NamedTuple):
    step: Usage  # of each inner step, which is one round
    mode: Usage  # once for each mode of a sweep


def count_socket_bytes() -> None:
    """Count all that this process's Dask connections send and receive."""

    def counting(method: Any, total: str) -> Any:
        def counted(stream: IOStream, buffer: Any) -> int | None:
            size = method(stream, buffer)
            _socket_bytes[total] += size or 0
            return size

        return counted

    IOStream.write_to_fd = counting(IOStream.write_to_fd, "sent")
    IOStream.read_from_fd = counting(IOStream.read_from_fd, "received")


def serve(address: str | None, workers: int, folder: str, pipe: Any) -> None:
    """Be the scheduler, or if there is one at `address`, some of its workers."""
    logging.disable(logging.ERROR)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}

    async def start() -> None:
        if address is None:
            servers = [await Scheduler(port=0, **options)]
            pipe.send(servers[0].address)
        else:
            options.update(nthreads=1, memory_limit=0, local_directory=folder)
            servers = [await Worker(address, **options) for _ in range(workers)]
        await asyncio.gather(*(server.finished() for server in servers))

    asyncio.run(start())


@contextmanager
def cluster(workers: int) -> Iterator[tuple[Client, list[int]]]:
    """A client, and the ids of the cluster's processes, with the scheduler's first."""
    context, processes = multiprocessing.get_context("spawn"), []
    ours, theirs = context.Pipe()

    def start(address: str | None, count: int) -> None:
        processes.append(context.Process(target=serve, args=(address, count, folder, theirs)))
        processes[-1].start()

    with tempfile.TemporaryDirectory() as folder:
        try:
            start(None, 0)
            address = ours.recv()
            for share in np.array_split(range(workers), min(workers, WORKER_PROCESSES)):
                start(address, len(share))
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(workers, timeout=300)
                yield client, [process.pid for process in processes]
                client.shutdown()
            for process in processes:
                process.join(10)
        finally:
            for process in processes:
                process.kill()
                process.join()


class Meter:
    """Running totals of a cluster, or with no client, of this process."""

    def __init__(self, client: Client | None = None, pids: list[int] | None = None) -> None:
        self.client, self._pids = client, pids or []

    def local(self) -> np.ndarray:
        """The first five totals of `Usage`."""
        cpu = [time.process_time(), *(sum(psutil.Process(p).cpu_times()[:2]) for p in self._pids)]
        return np.array([*_socket_bytes.values(), time.perf_counter(), sum(cpu), sum(cpu[:2])])

    def remote(self) -> np.ndarray:
        """The tasks so far, the bytes sent between workers, then those of factors by sender."""
        if self.client is None:
            return np.zeros(3)
        tasks = self.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        sent = np.array([sizes for _, sizes in sorted(self.client.run(_sent_to_workers).items())])
        return np.array([tasks, sent[:, 0].sum(), *sent[:, 1]])


def _sent_to_workers(dask_worker: Worker) -> tuple[int, int]:
    """Bytes in all, and those of factors."""
    entries = [entry for entry in dask_worker.transfer_outgoing_log if entry["who"]]
    sizes = [item for entry in entries for item in entry["keys"].items()]
    return sum(n for _, n in sizes), sum(n for key, n in sizes if "factor" in str(key))


def mode_usage(tensor: Any, meter: Meter, steps: int, sweeps: int) -> np.ndarray:
    """The `Usage` of a median sweep, divided by its modes."""
    readings = []
    dask_cpapr.cp_apr(
        tensor,
        RANK,
        max_iter=sweeps + 1,  # the first loads and compiles
        max_inner=steps,
        tol=0,
        random_state=0,
        client=meter.client,
        progress=False,
        # Asking the cluster takes time and bytes, which fall between the local readings.
        callback=lambda _: readings.append((meter.local(), meter.remote(), meter.local())),
    )
    changes = []
    for old, new in pairwise(readings):
        tasks, between, *factors = new[1] - old[1]
        changes.append([*(new[0] - old[2]), tasks, between, max(factors)])
    return np.median(changes, axis=0) / tensor.ndim


def measure(tensor: Any, meter: Meter, sweeps: int) -> Measured:
    few, many = (mode_usage(tensor, meter, steps, sweeps) for steps in (FEW_STEPS, MANY_STEPS))
    step = (many - few) / (MANY_STEPS - FEW_STEPS)
    return Measured(Usage(*step), Usage(*(few - FEW_STEPS * step)))


def round_terms(tensor: Any, workers: int, cores: int = 1) -> np.ndarray:
    """How often a round on loopback pays each of the `Costs`."""
    # B goes by the scheduler to the workers. Phi goes to the tree's root, which has a share of
    # it already, and from there straight to a driver on the same host.
    hops = 4 - 1 / workers
    size = factor_bytes(np.mean(tensor.shape), RANK)
    numbers = tensor.nnz * tensor.ndim * RANK / min(workers, cores)
    return np.array([1, tasks_in_round(workers), hops * size, numbers])


def calibrate(runs: list[tuple[Any, int, Measured]], number: float, clock: str) -> Costs:
    """The costs that best explain the runs, given that of the arithmetic."""
    cores = CPU_COUNT if clock == "seconds" else 1
    terms = np.array([round_terms(tensor, workers, cores) for tensor, workers, _ in runs])
    times = np.array([getattr(found.step, clock) for _, _, found in runs])
    return Costs(*nnls(terms[:, :3], times - number * terms[:, 3])[0], number)


def show(title: str, header: list[Any], rows: dict[str, list[str]]) -> None:
    print(f"\n| {title} | {' | '.join(map(str, header))} |\n|---|{'--:|' * len(header)}")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |")


def show_counts(found: dict[int, Measured]) -> None:
    def row(part: str, field: str) -> list[str]:
        values = [getattr(getattr(one, part), field) for one in found.values()]
        return [f"{v:.0f}" if field == "tasks" else f"{max(v, 0) / 1e6:.2f}" for v in values]

    rows = {
        "Each inner step: tasks": row("step", "tasks"),
        "Each inner step: MB from the driver (B)": row("step", "from_driver"),
        "Each inner step: MB to the driver (Φ)": row("step", "to_driver"),
        "Each inner step: MB between workers (Φ)": row("step", "between_workers"),
        "Each mode: tasks": row("mode", "tasks"),
        "Each mode: MB from the driver (a factor)": row("mode", "from_driver"),
        "Each mode: MB between workers (its copies)": row("mode", "between_workers"),
        "Each mode: MB from the busiest worker": row("mode", "from_busiest_worker"),
    }
    show("Workers", list(found), rows)


def show_check(tensor: Any, found: dict[int, Measured], costs: dict[str, Costs]) -> None:
    rows = {}
    for clock, name, cores in (("cpu_seconds", "CPU", 1), ("seconds", "Elapsed", CPU_COUNT)):
        predicted = [round_terms(tensor, workers, cores) @ costs[clock] for workers in found]
        rows[f"{name}, predicted"] = [f"{1e3 * seconds:.0f}" for seconds in predicted]
        rows[f"{name}, measured"] = [f"{1e3 * getattr(f.step, clock):.0f}" for f in found.values()]
    show("Milliseconds a round, by workers", list(found), rows)


def show_projection(site: Site) -> None:
    sizes, rows = [2**n for n in range(1, 9)], {}
    for name, (shape, nnz) in PROJECTED.items():
        for method in ("mu", "rowmu"):
            sweeps = [project(site, shape, nnz, RANK, method, size) for size in sizes]
            rows[f"{name}, `{method}`"] = [
                f"{sum(sweep):.0f} ({sweep.compute / sum(sweep):.0%})" for sweep in sweeps
            ]
    show("Projected seconds a sweep (share of compute), by workers", sizes, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sweeps", type=int, default=5, help="to take the median of")
    sweeps = parser.parse_args().sweeps
    warnings.simplefilter("ignore", dask_cpapr.ConvergenceWarning)
    count_socket_bytes()
    with tempfile.TemporaryDirectory() as folder:
        tiny, tall, checked = (
            dask_cpapr.generate(shape, RANK, events, store=f"{folder}/{n}", random_state=0)[0]
            for n, (shape, events) in enumerate((TINY, TALL, CHECKED))
        )
        number = measure(checked, Meter(), sweeps).step.cpu_seconds / round_terms(checked, 1)[3]
        runs, found = [], {}
        for workers, others in {2: [tiny, tall], 8: [tiny], 32: [tiny]}.items():
            with cluster(workers) as parts:
                runs += [(one, workers, measure(one, Meter(*parts), sweeps)) for one in others]
                found[workers] = measure(checked, Meter(*parts), sweeps)

    size = factor_bytes(checked.shape[0], RANK) / 1e6
    print(f"{checked.shape}, {checked.nnz:,} nonzeros, rank {RANK}: a factor is {size:.2f} MB")
    show_counts(found)
    costs = {clock: calibrate(runs, number, clock) for clock in ("cpu_seconds", "seconds")}
    show_check(checked, found, costs)
    cpu, central = costs["cpu_seconds"], calibrate(runs, 0, "central_seconds")
    print(
        f"\nCPU time: {1e3 * cpu.round:.1f} ms a round; {1e3 * cpu.task:.1f} ms a task, of which "
        f"{1e3 * central.task:.1f} in the driver and the scheduler; {1e9 * cpu.byte:.2f} ns a "
        f"byte; {1e9 * number:.2f} ns a number"
    )
    show_projection(Site(cpu._replace(task=central.task)))


if __name__ == "__main__":
    main()
