"""Measure sweeps on hosts with slow links, and the scheduler's time with many workers.

    sudo python benchmarks/scale_out.py

It needs root, iproute2 and the `test` extra. Each host is a network namespace on a private bridge,
with `tc tbf` on both ends of its link. The first host runs the scheduler and the driver, and each
other one a worker with one thread. Bytes are those of the hosts' network devices.

The many workers share two processes on loopback and fit a tiny tensor, so that the scheduler's
time is that of their tasks alone. The costs that both parts measure go into cost_model.py.
On two cores a run takes about 20 minutes, most of it for the sweeps on 128 workers.
"""

import argparse
import asyncio
import json
import logging
import multiprocessing
import os
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask.config
import numpy as np
import psutil
from cost_model import Central, Costs, Site, project
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, Scheduler, Worker
from measuring import Figures, print_table

import dask_cpapr
from dask_cpapr.engine import extrapolation, new_rows
from dask_cpapr.engine.graph import ClusterGraph
from dask_cpapr.engine.objective import PLAIN
from dask_cpapr.runtime import executor_for
from dask_cpapr.runtime.worker_state import WorkerState

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path += [str(TESTS), str(TESTS / "deploy")]  # for the hosts that the tests use

RANK, LINK_BITS, PORT = 16, 200e6, 8786
SHAPE, EVENTS = (60_000, 40_000, 50_000), 3_000_000
MODEL_BYTES = 8 * RANK * sum(SHAPE)
FITS: dict[str, dict[str, Any]] = {
    "rowmu": {"method": "rowmu", "max_iter": 9},
    "rowmu, not extrapolated": {"method": "rowmu", "extrapolate": False, "max_iter": 9},
    "cd": {"method": "cd", "max_iter": 9},
    "mu": {"method": "mu", "max_iter": 2},
}
# From frostt.io.
PROJECTED = {
    "Amazon": ((4_821_207, 1_774_269, 1_805_187), 1_741_809_018),
    "Reddit": ((8_211_298, 176_962, 8_116_559), 4_687_474_081),
}


def sweeps(client: Client, store: str, pids: list[int], **options: Any) -> list[Figures]:
    """What each sweep after the first used. `pids` are the scheduler's and then the workers'."""

    def totals() -> dict[str, Any]:
        devices = [Path(f"/proc/{pid}/net/dev").read_text().partition("eth0:")[2] for pid in pids]
        counters = np.array([text.split()[:9] or [0] * 9 for text in devices], float)
        cpu = np.array([sum(psutil.Process(pid).cpu_times()[:2]) for pid in pids])
        cpu[0] += time.process_time()
        return {
            "seconds": time.perf_counter(),
            "in": counters[:, 0],
            "out": counters[:, 8],
            "cpu": cpu,
        }

    def look(record: Any) -> None:
        before = totals()  # asking for the tasks takes time and bytes, which belong to no sweep
        tasks = {"tasks": client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)}
        readings.append((before | tasks, totals() | tasks))

    readings: list[Any] = []
    options |= {"tol": 0, "checkpoint_every": 1e9}  # the driver's copy of the model is no sweep
    dask_cpapr.cp_apr(store, RANK, random_state=0, client=client, callback=look, **options)
    return [
        {name: np.subtract(end[name], start[name]).tolist() for name in end}
        for (_, start), (end, _) in pairwise(readings)
    ]


def drive(address: str, folder: str) -> None:
    """Run on the first host: measure each fit, halving the workers each time."""
    found: dict[str, Any] = {}
    with Client(address) as client:
        client.wait_for_workers(8, timeout=300)
        while True:
            pids = client.run(lambda: psutil.Process().pid)
            watched = [client.run_on_scheduler(lambda: psutil.Process().pid), *pids.values()]
            for name, options in FITS.items():
                if name == "rowmu" or len(pids) in (2, 8):
                    found[f"{len(pids)} {name}"] = sweeps(
                        client, f"{folder}/main", watched, **options
                    )
            if len(pids) == 1:
                break
            client.retire_workers(sorted(pids)[len(pids) // 2 :], close_workers=True)
        found["thin"] = sweeps(client, f"{folder}/thin", watched, **FITS["rowmu"])
    print(json.dumps(found))


def on_hosts(folder: Path) -> dict[str, list[Figures]]:
    from hosts import limit_links, network
    from recipes import run, started

    with network(9) as (head, *others), redirect_stdout(None), ExitStack() as stack:
        limit_links(os.getpid(), 9, LINK_BITS)
        address = f"tcp://{head.address}:{PORT}"
        quiet = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        command = head("dask", "scheduler", "--host", address, *quiet)
        stack.enter_context(started(command, folder / "scheduler.log"))
        for host in others:
            flags = ["--host", host.address, "--nthreads=1", "--no-nanny", "--memory-limit=2GiB"]
            command = host("dask", "worker", address, *flags, *quiet)
            stack.enter_context(started(command, folder / f"{host.address}.log"))
        return dict(json.loads(run(head(sys.executable, __file__, "--drive", address, folder))))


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
def many_workers(count: int, folder: str) -> Iterator[tuple[Client, int]]:
    """A client, and its scheduler's process id."""
    context, processes = multiprocessing.get_context("spawn"), []
    ours, theirs = context.Pipe()

    def start(address: str | None, workers: int) -> None:
        processes.append(context.Process(target=serve, args=(address, workers, folder, theirs)))
        processes[-1].start()

    try:
        start(None, 0)
        address = ours.recv()
        for _ in range(2):
            start(address, count // 2)
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=300)
            yield client, processes[0].pid
    finally:
        for process in processes:
            process.kill()
            process.join()


def median(runs: list[Figures], name: str) -> Any:
    return np.median([run[name] for run in runs], axis=0)


def show_hosts(found: dict[str, list[Figures]]) -> None:
    def row(key: str) -> tuple[Any, ...]:
        workers, _, name = key.partition(" ")
        ways = np.array([[run["in"], run["out"]] for run in found[key]]).max(axis=0) / MODEL_BYTES
        cpu = " ".join(f"{seconds:.2f}" for seconds in median(found[key], "cpu")[1:])
        driver, busiest = (
            " / ".join(f"{w:.3f}" for w in p) for p in (ways[:, 0], ways[:, 1:].max(1))
        )
        seconds, tasks = (float(median(found[key], name)) for name in ("seconds", "tasks"))
        return name, workers, seconds, f"{tasks:.0f}", driver, busiest, cpu

    title = f"Median sweep, and its most bytes; a model takes {8 * MODEL_BYTES / LINK_BITS:.2f} s"
    header = "fit", "workers", "seconds", "tasks", "driver in / out", "busiest worker in / out"
    keys = sorted(found.keys() - {"thin"}, key=lambda key: key.split(" ", 1)[::-1])
    print_table(title, (*header, "each worker's CPU seconds"), map(row, keys))


def seconds_per_entry() -> float:
    """What every worker does for the whole model: to assemble a factor, and to extrapolate it."""
    B, state = np.random.default_rng(0).random((SHAPE[0], RANK)), WorkerState(1)
    B[B < 0.5] = 0
    solved = new_rows.NewRows.of("whole", 0, B, B > 0, new_rows.ModeCounts())
    pieces = new_rows.for_sending(state, [solved])

    def work() -> None:
        A = new_rows.assemble(state, pieces, np.arange(len(B)), None, B, B[0], PLAIN)[0]
        extrapolation._extrapolated(state, A, B, 0.5)

    return min(timeit.repeat(work, number=1, repeat=10)) / B.size


def _solved_rows(state: WorkerState, size: int) -> list[new_rows.NewRows]:
    parts = np.array_split(np.ones((size // (8 * RANK), RANK)), 12)
    pieces = [new_rows.NewRows.of("whole", 0, B, B > 0, new_rows.ModeCounts()) for B in parts]
    return new_rows.for_sending(state, pieces)


def seconds_per_byte(folder: str) -> float:
    """A worker's CPU time to receive a byte and send one, in the messages of Reddit on 32 workers.

    Two workers with Dask's usual settings exchange solved rows, as they do after each mode.
    """

    def cost(size: int) -> float:
        (rows,) = graph.keep(_solved_rows, size, is_own=True)
        seconds = []
        for _ in range(7):
            before = sum(client.run(time.process_time).values())
            sent = graph.send("send-rows", lambda _, own: own, rows)
            graph.keep(lambda _, pieces: None, graph.all_gather(sent))
            graph.run()
            seconds.append((sum(client.run(time.process_time).values()) - before) / 2)
        return float(np.median(seconds)) / size

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        client = cluster.get_client()
        graph = ClusterGraph(executor := executor_for(client))
        graph.use_workers(executor.workers(), dict.fromkeys(client.nthreads(), 0))
        # A worker's own rows of the longest mode, and those of its group of six.
        own = 8 * RANK * max(PROJECTED["Reddit"][0]) // 32
        costs = {size: cost(size) for size in (500_000, 2_000_000, own, 6 * own)}
        graph.close()
    table = [(size / 1e6, 1e9 * seconds) for size, seconds in costs.items()]
    print_table("CPU time for a byte in and a byte out", ("message, MB", "ns"), table)
    return (costs[own] + 5 * costs[6 * own]) / 6  # by their shares of the bytes


def fit_costs(found: dict[str, list[Figures]], nnz: dict[str, int], byte: float) -> Costs:
    """The workers' costs that explain their CPU time, and a check on the seconds."""
    runs = {workers: found[f"{workers} rowmu"] for workers in (1, 2, 4, 8)}
    cpu = {workers: median(own, "cpu")[1:].mean() for workers, own in runs.items()}
    nonzero = (cpu[1] - median(found["thin"], "cpu")[1]) / (3 * (nnz["main"] - nnz["thin"]))
    entry = seconds_per_entry()
    fixed = entry * MODEL_BYTES / 8
    work = cpu[1] - fixed
    row = (work - 3 * nnz["main"] * nonzero) / sum(SHAPE)
    received = {workers: median(own, "in")[1:].mean() for workers, own in runs.items()}
    slow_byte = sum(cpu[w] - work / w - fixed for w in (2, 8)) / (received[2] + received[8])

    def predicted(w: int) -> float:
        computing = (work + w * (fixed + slow_byte * received[w])) / min(w, CPU_COUNT)
        return float(computing + 8 * received[w] / LINK_BITS)

    table = [(w, predicted(w), float(median(own, "seconds"))) for w, own in runs.items()]
    print_table("Seconds for rowmu on these cores", ("workers", "model", "measured"), table)
    print(
        f"CPU time: {1e9 * nonzero:.0f} ns a nonzero and mode, {1e9 * row:.0f} ns a row, "
        f"{1e9 * entry:.1f} ns an entry of the model, and "
        f"{1e9 * slow_byte:.1f} ns a byte in and out on the slow links\n"
    )
    return Costs(nonzero, row, entry, byte)


def scheduler_seconds(folder: str) -> dict[int, tuple[float, float]]:
    """By workers, the CPU time of the driver and the scheduler for a mode and for a tree."""
    seconds, table = {}, []
    for workers in (32, 128):
        with many_workers(workers, folder) as (client, pid):
            measure = partial(sweeps, client, f"{folder}/tiny", [pid], method="rowmu", max_iter=3)
            plain = measure()
            with dask.config.set({"cpapr.split-row": 500}):  # the rows of the last mode
                split = measure(max_inner=5)
        (tasks, cpu), (more_tasks, more_cpu) = (
            (float(median(runs, "tasks")), float(median(runs, "cpu")[0])) for runs in (plain, split)
        )
        tree = (more_cpu - cpu) / 5
        seconds[workers] = (cpu - tree) / 3, tree
        per_task = 1e3 * cpu / tasks, 1e3 * (more_cpu - cpu) / (more_tasks - tasks)
        table.append((workers, f"{tasks:.0f}", cpu, per_task[0], tree, per_task[1]))
    header = "workers", "tasks a sweep", "seconds", "ms a task", "seconds a tree", "ms a task"
    print_table("CPU time of the driver and the scheduler for rowmu", header, table)
    return seconds


def show_projection(costs: Costs, central: dict[int, tuple[float, float]]) -> None:
    sizes = [2**n for n in range(1, 8)]

    def scheduler(workers: int) -> Central:
        each = np.array(list(central.values())) / np.array(list(central))[:, np.newaxis]
        return Central(*(workers * np.interp(workers, list(central), column) for column in each.T))

    def row(name: str, method: str, split_modes: int) -> tuple[Any, ...]:
        tensor = *PROJECTED[name], split_modes
        sweeps = (project(costs, scheduler(w), Site(), *tensor, method, w) for w in sizes)
        cells = (f"{sum(s):.1f} ({s.nonzeros / sum(s):.0%})" for s in sweeps)
        return name, method, split_modes, *cells

    cases = [("rowmu", 0), ("rowmu", 3), ("mu", 3)]
    title = "Projected seconds a sweep, and the share spent on nonzeros"
    header = "tensor", "method", "modes with split rows", *map(str, sizes)
    print_table(title, header, (row(name, *case) for name in PROJECTED for case in cases))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--drive", nargs=2, help=argparse.SUPPRESS)
    warnings.simplefilter("ignore", dask_cpapr.ConvergenceWarning)
    if place := parser.parse_args().drive:
        return drive(*place)
    with tempfile.TemporaryDirectory() as folder:
        recipes = {
            "main": (SHAPE, EVENTS),
            "thin": (SHAPE, EVENTS // 3),
            "tiny": ((2000, 2000, 8), 50_000),
        }
        nnz = {
            name: dask_cpapr.generate(shape, RANK, n, store=f"{folder}/{name}", random_state=0)[
                0
            ].nnz
            for name, (shape, n) in recipes.items()
        }
        show_hosts(found := on_hosts(Path(folder)))
        costs = fit_costs(found, nnz, seconds_per_byte(folder))
        show_projection(costs, scheduler_seconds(folder))


if __name__ == "__main__":
    main()
