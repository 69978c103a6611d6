"""Measure ingest, streaming, and memory on tensors larger than the memory allowed.

    python benchmarks/out_of_core.py [SECTION ...]

It needs 10 GB of disk. The section "billion" runs only if it is named, and needs 40 GB.
"""

import argparse
import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from measuring import Figures, in_turn, main, mebibytes, print_table, run
from speed import SAME_WORK, THREADS, Row, sweeps_of
from workloads import Workloads

import dask_cpapr

HEADER = "nonzeros", "where", "step", "seconds", "driver's peak", "a worker's peak", "restarts"


def ingest(workloads: Workloads, arguments: argparse.Namespace) -> None:
    text, store = workloads.text("large"), workloads.path("ingested", ".zarr")
    sides = {
        "ingest": partial(run, "ingest", path=text, store=store, place=THREADS),
        "pyttb's import_data": partial(run, "pyttb_read", path=workloads.text("large", "sptensor")),
    }
    found = in_turn(sides, arguments.repeats)
    rows = [
        (side, figures["seconds"], mebibytes(figures["peak"])) for side, figures in found.items()
    ]
    title = f"Reading large: text of {mebibytes(text.stat().st_size)}, store of {_size(store)}"
    print_table(title, ("program", "seconds", "peak memory"), rows)
    shutil.rmtree(store)


def streaming(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def row(method: str) -> Row:
        ours = partial(sweeps_of, workloads, "large", method=method)
        found = in_turn({"kept": ours, "read": partial(ours, is_streamed=True)}, arguments.repeats)
        cached, streamed = found["kept"]["sweep"], found["read"]["sweep"]
        return method, cached, streamed, streamed / cached

    header = "method", "cached", "streamed", "ratio"
    print_table("Seconds per sweep on large", header, map(row, ("mu", "rowmu")))


def memory(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def rows(name: str, where: str, place: Figures) -> Iterator[Row]:
        store, place = workloads.path("ingested", ".zarr"), place | {"memory_limit": "1GiB"}
        made = run("ingest", path=workloads.text(name), store=store, place=place)
        yield _row(made["nnz"], where, "ingest from .tns", made["seconds"], made)
        for method in ("mu", "rowmu"):
            options = SAME_WORK | {"method": method, "max_iter": 2}
            fitted = run("fit", path=store, rank=16, place=place, **options)
            yield _row(made["nnz"], where, f"a sweep of {method}", fitted["sweep"], fitted)
        shutil.rmtree(store)

    runs = (
        ("20M", "threads", THREADS),
        ("200M", "threads", THREADS),
        ("200M", "2 workers", {"workers": 2}),
    )
    print_table("Within 1 GiB a process", HEADER, (row for each in runs for row in rows(*each)))


def billion(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def row(name: str, limit: str) -> Row:
        store, place = workloads.store(name), THREADS | {"memory_limit": limit}
        fitted = run("fit", path=store, rank=16, place=place, method="rowmu", max_iter=3)
        nnz, sweep = dask_cpapr.open_tensor(store).nnz, fitted["sweep"]
        return f"{nnz:,}", _size(store), limit, sweep, 1e9 * sweep / nnz, mebibytes(fitted["peak"])

    header = "nonzeros", "store", "limit", "seconds", "ns a nonzero", "peak memory"
    print_table("A sweep of rowmu", header, map(row, ("200M", "1B"), ("1GiB", "4GiB")))


def _row(nnz: int, where: str, step: str, seconds: float, figures: Figures) -> Row:
    workers = ("-", "-")
    if "restarts" in figures:
        workers = mebibytes(figures["worker_peak"]), figures["restarts"]
    return f"{nnz:,}", where, step, seconds, mebibytes(figures["driver_peak"]), *workers


def _size(folder: Path) -> str:
    return mebibytes(sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()))


if __name__ == "__main__":
    sections = {part.__name__: part for part in (ingest, streaming, memory, billion)}
    main(__doc__, sections, only_if_named=["billion"])
