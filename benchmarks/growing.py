"""Measure what 1% more events cost: an append against an ingest, a warm start against a cold one.

    python benchmarks/growing.py [SECTION ...]

It needs 8 GB of disk.
"""

import argparse
import shutil
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from measuring import Figures, in_turn, main, mebibytes, print_table, run
from pyarrow import csv
from workloads import PUBLIC, Workloads

import dask_cpapr

MODES = ["source", "target", "time:day"]
DAYS, EVENTS_A_DAY, HOSTS = 100, 505_000, 200_000
# Fits that end this close count as equal: each is less than one event's worth from the other.
EQUAL_LIKELIHOOD = 1e-5


def write_log(path: Path, days: range, events: int) -> None:
    """Each day brings hosts that were not seen before, whose labels sort among the old ones."""
    if path.exists():
        return
    if path.suffix == ".tns":  # the quickest kind to ingest, so the hardest to beat
        plain = csv.WriteOptions(include_header=False, delimiter=" ")
        with path.open("wb") as file:
            for day in days:
                sizes = np.array([12_000, 9_000, 29_000, 4]) + 1
                columns = np.random.default_rng(day).integers(1, sizes, (events, 4)).T
                csv.write_csv(pa.table(list(columns), names=list("ijkx")), file, plain)
        return
    schema = pa.schema({"source": pa.string(), "target": pa.string(), "time": pa.timestamp("s")})
    with csv.CSVWriter(path, schema) as writer:
        for day in days:
            random = np.random.default_rng(day)
            hosts = ((HOSTS + 100 * day) * random.random((2, events)) ** 2).astype(int)
            names = [pc.binary_join_element_wise("h", pa.array(h).cast("str"), "") for h in hosts]
            # Some events come a day late, and so may fall in old cells.
            seconds = 1_700_006_400 + 86_400 * day + random.integers(-8640, 86_400, events)
            writer.write_table(pa.table([*names, pa.array(seconds, "timestamp[s]")], schema=schema))


def append(workloads: Workloads, arguments: argparse.Namespace) -> None:
    events = 50 if workloads.is_quick else EVENTS_A_DAY
    store = workloads.path("grown", ".zarr")

    def appended(base: Path, path: Path, place: Figures) -> Figures:
        shutil.rmtree(store, ignore_errors=True)
        shutil.copytree(base, store, copy_function=lambda old, new: Path(new).hardlink_to(old))
        return run("ingest", path=path, store=store, place=place, append=True)

    def fresh(paths: list[Path], into: Path, place: Figures) -> Figures:
        shutil.rmtree(into, ignore_errors=True)
        modes = None if paths[0].suffix == ".tns" else MODES
        return run("ingest", path=paths, store=into, place=place, modes=modes)

    def row(suffix: str, limit: str | None) -> tuple[Any, ...]:
        old, new = workloads.path("log", suffix), workloads.path("today", suffix)
        write_log(old, range(DAYS), events)
        write_log(new, range(DAYS, DAYS + 1), events)
        if not (base := workloads.path("indices" if suffix == ".tns" else "log", ".zarr")).exists():
            fresh([old], base, {})
        place = {"memory_limit": limit}
        sides = {
            "all": partial(fresh, [old, new], store, place),
            "new": partial(appended, base, new, place),
        }
        whole, added = in_turn(sides, arguments.repeats).values()
        assert whole["nnz"] == added["nnz"]
        seconds = whole["seconds"], added["seconds"], added["seconds"] / whole["seconds"]
        return suffix, limit or "none", f"{added['nnz']:,.0f}", *seconds, mebibytes(added["peak"])

    header = "file", "memory limit", "nonzeros", "ingest", "append", "ratio", "append's peak"
    cases = [(".tns", None), (".tns", "1GiB"), (".csv", None)]
    print_table("Seconds to add 1% to a log", header, (row(*case) for case in cases))


def warm(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def rows(name: str) -> Iterator[tuple[Any, ...]]:
        (events, modes), rank = workloads.events(name), workloads.rank(name)
        cut, store = len(events) * 100 // 101, workloads.path("grown", ".zarr")
        options = {"ftol": 1e-14, "max_iter": 5 if workloads.is_quick else 1000}
        fit = partial(dask_cpapr.cp_apr, store, rank, **options)
        dask_cpapr.ingest(events[:cut], store, modes=modes, overwrite=True)
        runs = list(product(("mu", "cd"), range(5)))
        before = {(m, seed): fit(method=m, random_state=seed).model for m, seed in runs}
        dask_cpapr.ingest(events[cut:], store, append=True)
        for method in ("mu", "cd"):
            sweeps, scores = [], []
            for seed in range(5):
                cold = fit(method=method, random_state=seed)
                refit = fit(method=method, init=before[method, seed])
                goal = cold.log_likelihood * (1 + EQUAL_LIKELIHOOD)
                reached = [r.iteration for r in refit.history if r.log_likelihood >= goal]
                sweeps.append(f"{reached[0] if reached else 'never'}/{cold.n_iter}")
                scores.append(dask_cpapr.factor_match_score(before[method, seed], refit.model))
            yield name, method, ", ".join(sweeps), min(scores)

    header = "data", "method", "warm / cold sweeps, 5 seeds", "lowest match with the old model"
    names = filter(workloads.has, PUBLIC)
    print_table("Reaching the cold fit's likelihood", header, (r for n in names for r in rows(n)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, {part.__name__: part for part in (append, warm)})
