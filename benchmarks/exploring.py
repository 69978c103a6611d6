"""Measure how long `explore` takes: on large data, on a cluster, and in a new process.

    python benchmarks/exploring.py [SECTION ...]

The sections `larger` and `memory` run only if they are named. They need 4 GB of disk.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Figures, in_turn, main, mebibytes, medians, print_table, run, timed
from workloads import Workloads

import dask_cpapr

MAIL = Path(__file__).resolve().parents[1] / "examples" / "mail.csv"
IMPORTS = "import numba, pandas, zarr, dask, pyarrow.csv, scipy.optimize"


def explored(workloads: Workloads, name: str, place: Figures, **options: Any) -> Figures:
    """The figures of one run, and how its result compares with the truth."""
    out = workloads.path(f"{name}-result", ".zarr")
    limit = {"max_rank": 4} if workloads.is_quick else {}
    figures = run("explore", path=workloads.store(name), out=out, place=place, **limit, **options)
    result, truth = dask_cpapr.load_result(out), workloads.truth(name)
    pairs = dask_cpapr.match(truth, result).dropna(subset=["a", "b"])
    ours, theirs, held = pairs["a"].astype(int), pairs["b"].astype(int), []
    bounds = result.intervals.lower.factors, result.intervals.upper.factors
    for true, lower, upper in zip(truth.factors, *bounds, strict=True):
        is_held = (lower[:, theirs] <= true[:, ours]) & (true[:, ours] <= upper[:, theirs])
        held.append(is_held[true[:, ours] > 1 / len(true)])
    return figures | {
        "components": result.model.rank,
        "stable": int((result.stability >= 0.8).sum()),
        "score": dask_cpapr.factor_match_score(result, truth),
        "held": float(np.concatenate(held).mean()),
    }


def _against_plain_fits(workloads: Workloads, names: list[str], seeds: int) -> None:
    def row(name: str) -> tuple[Any, ...]:
        plain = partial(run, "fit", path=workloads.store(name), rank=workloads.rank(name), place={})
        plain = partial(plain, method="cd", ftol=1e-6)
        plain(max_iter=4)  # compiles
        fits, runs = [], []
        for seed in range(seeds):
            fits.append(plain(random_state=seed))
            runs.append(explored(workloads, name, {}, random_state=seed))
        fit, typical = medians(fits)["seconds"], medians(runs)
        found = (" ".join(str(own[key]) for own in runs) for key in ("components", "stable"))
        times = typical["seconds"], fit, typical["seconds"] / fit
        return name, *times, *found, min(own["score"] for own in runs), f"{typical['held']:.1%}"

    header = "workload", "explore", "a plain fit", "ratio", "ranks", "stable", "worst score"
    header += ("large entries in their intervals",)
    print_table("Median seconds of explore, against a plain cd fit", header, map(row, names))


def large(workloads: Workloads, arguments: argparse.Namespace) -> None:
    _against_plain_fits(workloads, ["8M"], arguments.repeats)


def larger(workloads: Workloads, arguments: argparse.Namespace) -> None:
    _against_plain_fits(workloads, ["80M"], arguments.repeats)


def memory(workloads: Workloads, arguments: argparse.Namespace) -> None:
    found = explored(workloads, "100M", {"memory_limit": "2GiB"}, random_state=0)
    stages = "sample", "rank", "stable rank", "smoothing", "optimum", "stability", "intervals"
    rows: list[tuple[str, Any]] = [(name, found.get(name, 0.0)) for name in (*stages, "seconds")]
    rows += [("peak memory", mebibytes(found["peak"]))]
    rows += [(name, found[name]) for name in ("components", "stable", "score", "held")]
    print_table("explore on 100 million nonzeros within 2 GiB", ("", "seconds"), rows)


def workers(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def row(name: str) -> tuple[Any, ...]:
        on = partial(explored, workloads, name, random_state=0)
        sides = {str(count): partial(on, {"workers": count}) for count in (1, 2)}
        one, two = (own["seconds"] for own in in_turn(sides, arguments.repeats).values())
        return name, one, two, one / two

    header = "workload", "one worker", "two workers", "times as fast"
    print_table("Seconds of explore on a LocalCluster", header, map(row, ("paper", "8M")))


def first_run(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def seconds(*words: Any, cache: str) -> float:
        call = partial(subprocess.run, check=True, capture_output=True)
        return timed(call, [sys.executable, *words], env=os.environ | {"NUMBA_CACHE_DIR": cache})[1]

    def turn() -> Figures:
        with tempfile.TemporaryDirectory() as folder:
            command = ["-m", "dask_cpapr", "explore", MAIL, "--report", f"{folder}/mail.html"]
            command += ["-m", "sender", "-m", "receiver", "-m", "sent:month", "--force"]
            programs = {"unit": ["-c", IMPORTS], "first": command, "second": command}
            return {name: seconds(*words, cache=folder) for name, words in programs.items()}

    # As pip does when it installs a package. A checkout may have no bytecode.
    compileall.compile_dir(Path(dask_cpapr.__file__).parent, quiet=1)
    unit, *runs = medians([turn() for _ in range(arguments.repeats)]).values()
    names = "with an empty cache", "after that"
    rows = [(name, own, own / unit) for name, own in zip(names, runs, strict=True)]
    print_table("The README's first command", ("run", "seconds", "times the imports"), rows)


if __name__ == "__main__":
    sections = large, larger, memory, workers, first_run
    named = {part.__name__.replace("_", "-"): part for part in sections}
    main(__doc__, named, only_if_named=["larger", "memory"])
