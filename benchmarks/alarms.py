"""Measure `monitor`: false alarms and found bursts on planted data, and alarms on real logs.

python benchmarks/alarms.py [SECTION ...]
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from measuring import main, print_table
from workloads import PUBLIC, Workloads

import dask_cpapr
from dask_cpapr.analysis.generator import random_model

Row = tuple[Any, ...]
SHAPE, RANK, OLD_PERIODS, RUNS, BURSTS = (100, 80, 50), 5, 40, 100, 5


def planted(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def measure(events: int, theta: float, seed: int) -> list[float]:
        truth, random = random_model(SHAPE, RANK, events, seed), np.random.default_rng(seed)
        means = np.einsum("r,ir,jr,kr->ijk", truth.weights, *truth.factors)
        counts = random.poisson(random.gamma(means / theta, theta) if theta else means)
        old, new = np.split(counts, [OLD_PERIODS], axis=2)
        fit = dask_cpapr.cp_apr(old, RANK, method="cd", n_init=3, max_iter=60, random_state=seed)
        watch = partial(dask_cpapr.monitor, model=fit, mode=2)
        false = [len(watch(new, history=history).alarms) > 0 for history in (old, None)]
        cells = np.unravel_index(random.choice(new.size, BURSTS, replace=False), new.shape)
        new[cells] += int(15 * (1 + theta))
        alarms = watch(new, history=old).alarms.index
        return [*false, np.mean([cell in alarms for cell in zip(*cells, strict=True)])]

    def row(events: int, theta: float) -> Row:
        runs = range(2 if workloads.is_quick else RUNS)
        shares = np.mean([measure(events, theta, seed) for seed in runs], axis=0)
        return f"{events:,}", theta, *(f"{share:.0%}" for share in shares)

    header = "events", "theta", "runs with a false alarm", "without history", "bursts found"
    cases = product((5000, 100_000), (0, 1, 3))
    print_table("Planted data at fdr 0.05", header, (row(*case) for case in cases))


def real(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def rows(name: str) -> Iterator[Row]:
        events, modes = workloads.events(name)
        periods = events["time"].dt.to_period("W" if name == "enron" else "M").astype("int64")
        is_old = periods < periods.min() + int(0.8 * (periods.max() - periods.min() + 1))
        old, new = (
            dask_cpapr.ingest(part, workloads.path(label, ".zarr"), modes=modes, overwrite=True)
            for label, part in (("old", events[is_old]), ("new", events[~is_old]))
        )
        for smoothing, history in product((0.0, 0.03), (old, None)):
            fit = dask_cpapr.cp_apr(old, 20, method="cd", smoothing=smoothing, random_state=0)
            found = dask_cpapr.monitor(new, fit, "time", history=history)
            yield (
                *(name, smoothing, "no" if history is None else "yes", f"{new.nnz:,}"),
                *(len(found.alarms), f"{len(found.alarms) / new.nnz:.2%}", found.dispersion),
                f"{found.untested_events / new.total:.0%}",
            )

    header = (
        "data",
        "smoothing",
        "history",
        "later nonzeros",
        "alarms",
        "share",
        "theta",
        "untested",
    )
    names = filter(workloads.has, PUBLIC)
    title = "The last 20% of the periods, at rank 20"
    print_table(title, header, (row for name in names for row in rows(name)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, {part.__name__: part for part in (planted, real)})
