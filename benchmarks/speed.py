"""Compare dask-cpapr with pyttb and ALTO, per sweep and to a converged answer.

    python benchmarks/speed.py [--alto PATH/cpd64] [SECTION ...]

Every side runs in a process of its own, on the same cores, and the sides take turns.
"""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dask.system import CPU_COUNT
from measuring import Figures, in_turn, main, mebibytes, medians, print_table, run, run_alto
from workloads import Workloads

Row = tuple[Any, ...]
THREADS, CLUSTER = {"threads": CPU_COUNT}, {"workers": CPU_COUNT}
# With no tolerance, every side takes all ten inner steps in every mode.
SAME_WORK = {"tol": 0, "extrapolate": False, "random_state": 0}
SWEEPS = {"paper": 20, "1M": 10}
STARTS = 5


def sweeps_of(workloads: Workloads, name: str, place: Figures = THREADS, **options: Any) -> Figures:
    timed = 1 if workloads.is_quick else SWEEPS.get(name, 4)
    options = SAME_WORK | {"rank": workloads.rank(name), "max_iter": 1 + timed} | options
    return run("fit", path=workloads.store(name), place=place, **options)


def sweep(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def rows(name: str) -> Iterator[Row]:
        rank, ours = workloads.rank(name), partial(sweeps_of, workloads, name)
        sides = {
            f"{method}, {where}": partial(ours, place, method=method)
            for where, place in (("threads", THREADS), ("LocalCluster", CLUSTER))
            for method in ("mu", "rowmu")
            if where == "threads" or name == "large"
        }
        for binary in arguments.alto:
            sides[binary] = partial(
                run_alto, binary, workloads.text(name), rank, SWEEPS.get(name, 3)
            )
        found = in_turn(sides, arguments.repeats)
        if arguments.alto:
            builds = [found.pop(binary) for binary in arguments.alto]
            found["ALTO"] = min(builds, key=lambda figures: figures["sweep"])
        # One of its sweeps takes a minute on the larger tensors, so it has one turn.
        limits = {"maxiters": 3 if name == "paper" else 1, "stoptol": 0}
        path = workloads.text(name, "sptensor")
        found["pyttb"] = run("pyttb_fit", path=path, rank=rank, seed=0, algorithm="mu", **limits)
        for side, figures in found.items():
            ratios = (
                found[peer]["sweep"] / figures["sweep"] if peer in found else "-"
                for peer in ("ALTO", "pyttb")
            )
            steps, peak = f"{figures['steps']:g}", mebibytes(figures["peak"])
            yield name, side, figures["sweep"], steps, *ratios, peak

    header = "workload", "program", "seconds", "inner steps", "x ALTO", "x pyttb", "peak memory"
    print_table("One sweep", header, (r for n in ("paper", "large", "skew") for r in rows(n)))


def convergence(workloads: Workloads, arguments: argparse.Namespace) -> None:
    starts = 1 if workloads.is_quick else STARTS

    def rows(name: str) -> Iterator[Row]:
        common = {"path": workloads.store(name), "rank": workloads.rank(name), "starts": starts}
        limit = {"max_iter": 5} if workloads.is_quick else {}
        fits = {
            method: run("converge", method=method, **common, **limit)["fits"]
            for method in ("mu", "rowmu", "cd", "pdnr")
        }
        for method, runs in fits.items():
            typical, converged = medians(runs), sum(fit["converged"] for fit in runs)
            figures = f"{typical['sweeps']:g}", typical["seconds"], typical["log_likelihood"]
            yield name, method, f"{converged} of {starts}", *figures

    names = [name for name in ("enron", "icews", "paper") if workloads.has(name)]
    header = "workload", "method", "converged", "sweeps", "seconds", "log-likelihood"
    title = "To a KKT violation under 1e-4, medians"
    print_table(title, header, (row for name in names for row in rows(name)))


def _pyttb_pdnr(workloads: Workloads, seed: int) -> Figures:
    path, sweeps = workloads.text("enron", "sptensor"), 1 if workloads.is_quick else 1000
    return run("pyttb_fit", path=path, rank=10, seed=seed, algorithm="pdnr", maxiters=sweeps)


def scaling(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def row(method: str) -> Row:
        ours = partial(sweeps_of, workloads, method=method)
        sides = {
            "all": partial(ours, "large"),
            "one": partial(ours, "large", {"threads": 1}),
            "tenth": partial(ours, "1M"),
            "wide": partial(ours, "large", rank=100, max_iter=3),
        }
        full, one, tenth, wide = (
            own["sweep"] for own in in_turn(sides, arguments.repeats).values()
        )
        return method, one / full, full / tenth, wide / full

    header = "method", f"speed of {CPU_COUNT} threads against one", "time for 10 x the nonzeros"
    header += ("time for rank 100 against 16",)
    print_table("Scaling on large", header, map(row, ("mu", "rowmu")))


def ranks(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def row(rank: int) -> Row:
        ours = partial(sweeps_of, workloads, "large", rank=rank, max_iter=3)
        kinds = [(method, dtype) for method in ("mu", "rowmu") for dtype in ("float64", "float32")]
        return rank, *(ours(method=method, dtype=dtype)["sweep"] for method, dtype in kinds)

    header = "rank", "mu", "mu, float32", "rowmu", "rowmu, float32"
    tried = (2,) if workloads.is_quick else (2, 10, 16, 50, 100)
    print_table("Seconds per sweep on large", header, map(row, tried))


def dispersion(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def row(name: str, method: str) -> Row:
        fit = partial(sweeps_of, workloads, name, method=method, max_iter=10)
        sides = {str(theta): partial(fit, dispersion=theta) for theta in (0, 50, "auto")}
        plain, *others = (own["sweep"] for own in in_turn(sides, arguments.repeats).values())
        return name, method, plain, *(seconds / plain for seconds in others)

    header = "workload", "method", "seconds of a Poisson sweep", "theta 50", '"auto"'
    methods = "mu", "rowmu", "cd", "pdnr"
    rows = (row(name, method) for name in ("paper", "bursts") for method in methods)
    print_table("A sweep with dispersion, against a Poisson one", header, rows)


def startup(workloads: Workloads, arguments: argparse.Namespace) -> None:
    name = "enron" if workloads.has("enron") else "paper"

    def rows(cache: Path) -> Iterator[Row]:
        def compiled() -> dict[Path, int]:
            return {file: file.stat().st_mtime_ns for file in cache.rglob("*.nbc")}

        options = {"path": workloads.text(name), "rank": 10, "place": THREADS, "random_state": 0}
        for method in ("mu", "cd", "pdnr"):
            for process in ("first", "second"):
                before, folder = compiled(), {"NUMBA_CACHE_DIR": str(cache / method)}
                wall = run("fit", folder, method=method, **options)["wall"]
                yield f"{method}, {process} process", wall, len(compiled().items() - before.items())
        if name == "enron":
            yield "pyttb's PDNR", _pyttb_pdnr(workloads, 0)["wall"], "-"

    title = f"From the start of a process to a finished fit of {name}"
    with tempfile.TemporaryDirectory() as cache:
        print_table(title, ("program", "seconds", "kernels compiled"), rows(Path(cache)))


if __name__ == "__main__":
    sections = sweep, convergence, scaling, ranks, dispersion, startup
    main(__doc__, {part.__name__: part for part in sections})
