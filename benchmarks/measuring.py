"""Running contenders in turn, watching their memory, and printing what they did."""

import argparse
import json
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil
from dask.system import CPU_COUNT
from workloads import Workloads

Figures = dict[str, Any]
Section = Callable[[Workloads, argparse.Namespace], None]
_POLL_SECONDS = 0.1


def main(
    description: str | None,
    sections: dict[str, Section],
    *,
    only_if_named: Sequence[str] = (),
) -> None:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--folder", type=Path, help="keep the workloads here for the next run")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path(__file__).resolve().parents[2] / "shared" / "data",
        help="the folder that holds enron/ and icews/; without it they are left out",
    )
    parser.add_argument(
        "--alto",
        action="append",
        default=[],
        metavar="BINARY",
        help="ALTO's cpd64; give several builds, and the fastest counts",
    )
    parser.add_argument("--peers", metavar="PYTHON", help="an interpreter with poismf and pygenten")
    parser.add_argument("--darpa", type=Path, metavar="ZIP", help="MIDAS's darpa_original.zip")
    parser.add_argument("--repeats", type=int, default=3, help="turns of each side (default: 3)")
    parser.add_argument("--quick", action="store_true", help="tiny tensors, to try the script")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(sections)}")
    print(_machine(), end="\n\n")
    with tempfile.TemporaryDirectory(prefix="dask-cpapr-") as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.sections or [n for n in sections if n not in only_if_named]:
            sections[name](Workloads(folder, arguments.data, arguments.quick), arguments)


def run(task: str, environment: dict[str, str] | None = None, **arguments: Any) -> Figures:
    """A task of contender.py, with the process's `wall` time and its `peak` memory."""
    script = Path(__file__).with_name("contender.py")
    command = [sys.executable, str(script), task, json.dumps(arguments, default=str)]
    printed, figures = _watch(command, environment or {})
    return figures | dict(json.loads(printed.splitlines()[-1]))


def run_alto(binary: str, path: Path, rank: int, sweeps: int) -> Figures:
    # It refuses a tolerance of 0.
    options = {"-l": "apr", "-r": rank, "-m": sweeps, "-n": 10, "-e": 1e-300, "-i": path}
    command = [binary, *(str(word) for option in options.items() for word in option)]
    printed, figures = _watch(command, {"OMP_NUM_THREADS": str(CPU_COUNT)})
    seconds, steps, done = (
        float(re.findall(rf"{label}\s*= ([\d.]+)", printed)[0])
        for label in ("main iteration time", "Total inner iterations", "Total outer iterations")
    )
    return figures | {"sweep": seconds / done, "steps": steps / done}


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - began


def in_turn(sides: dict[str, Callable[[], Figures]], repeats: int) -> dict[str, Figures]:
    """Each side's median figures. They take turns, so that a slow spell hits all alike."""
    turns = [{name: side() for name, side in sides.items()} for _ in range(repeats)]
    return {name: medians([turn[name] for turn in turns]) for name in sides}


def medians(runs: Sequence[Figures]) -> Figures:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print(f"## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (number(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def mebibytes(size: float) -> str:
    return f"{size / 2**20:,.0f} MiB"


def _watch(command: list[str], environment: dict[str, str]) -> tuple[str, Figures]:
    """Run a command. `peak` adds up its processes' peaks, and `driver_peak` is the first's."""
    peaks: dict[int, int] = {}
    began = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | environment
    ) as child:
        top, printed = psutil.Process(child.pid), None
        while printed is None:
            with suppress(psutil.Error, OSError):
                for process in (top, *top.children(recursive=True)):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _peak_memory(process))
            with suppress(subprocess.TimeoutExpired):
                printed = child.communicate(timeout=_POLL_SECONDS)[0]
    if child.returncode:
        raise subprocess.CalledProcessError(child.returncode, command)
    return printed, {
        "wall": time.perf_counter() - began,
        "peak": sum(peaks.values()),
        "driver_peak": peaks.pop(child.pid, 0),
        "worker_peak": max(peaks.values(), default=0),
    }


def _peak_memory(process: psutil.Process) -> int:
    if sys.platform != "linux":
        return int(process.memory_info().rss)
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) * 1024 if found else 0


def _machine() -> str:
    import llvmlite.binding

    features = llvmlite.binding.get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "")
    packages = ", ".join(f"{n} {version(n)}" for n in ("dask", "numba", "zarr", "pyttb"))
    return (
        f"{CPU_COUNT} cores of {llvmlite.binding.get_host_cpu_name()} ({vectors}), "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; "
        f"Python {platform.python_version()}, {packages}"
    )
