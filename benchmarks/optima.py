"""Measure how good an answer is on real data: the optimum that is reached, and held-out events.

    python benchmarks/optima.py [SECTION ...]

It needs the public data, and scikit-learn for the section "matrices".
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from measuring import main, print_table
from scipy import sparse
from workloads import Workloads

import dask_cpapr
from dask_cpapr.problem import Problem
from dask_cpapr.problem.held_out_events import split_events
from dask_cpapr.runtime import executor_for

SEEDS = 9
WAYS: dict[str, dict[str, Any]] = {
    "one start": {},
    "n_init=8": {"n_init": 8},
    'init="svd"': {"init": "svd"},
    "search=1": {"search": 1},
    "search=4": {"search": 4},
}


def fit(tensor: Any, rank: int, seed: int, **options: Any) -> dask_cpapr.FitResult:
    return dask_cpapr.cp_apr(tensor, rank, method="cd", random_state=seed, **options)


def compared(sides: dict[str, Callable[[int], float]], seeds: int) -> Iterator[tuple[Any, ...]]:
    """Each side's median and worst log-likelihood, and its median seconds. They take turns."""
    found: dict[str, list[tuple[float, float]]] = {name: [] for name in sides}
    for seed in (0, *range(seeds)):  # the first turn compiles
        for name, side in sides.items():
            began = time.perf_counter()
            found[name].append((side(seed), time.perf_counter() - began))
    for name, (_, *runs) in found.items():
        scores, seconds = zip(*runs, strict=True)
        yield name, statistics.median(scores), min(scores), statistics.median(seconds)


def our_sides(tensor: Any, rank: int) -> dict[str, Callable[[int], float]]:
    def side(options: dict[str, Any], seed: int) -> float:
        return fit(tensor, rank, seed, **options).log_likelihood

    return {name: partial(side, options) for name, options in WAYS.items()}


def search(workloads: Workloads, _: argparse.Namespace) -> None:
    def rows(name: str) -> Iterator[tuple[Any, ...]]:
        sides = our_sides(dask_cpapr.open_tensor(workloads.store(name)), workloads.rank(name))
        return ((name, *row) for row in compared(sides, SEEDS))

    header = "tensor", "fit", "median", "worst", "seconds"
    print_table("Log-likelihood with cd", header, (r for n in ("enron", "icews") for r in rows(n)))


def real_matrices(workloads: Workloads) -> Iterator[tuple[str, sparse.csr_array, int]]:
    def counts(rows: Any, columns: Any) -> sparse.csr_array:
        coords = pd.factorize(rows)[0], pd.factorize(columns)[0]
        return sparse.csr_array((np.ones(len(rows)), coords))

    path = workloads.data / "icews" / "events.tsv.gz"
    events = pd.read_csv(path, sep="\t", header=None, quoting=3)
    yield "ICEWS, source and action x target", counts(events[0] + "\t" + events[1], events[2]), 20
    mail = dask_cpapr.open_tensor(workloads.store("enron")).to_coo().sum(axis=2)
    yield "Enron, sender x receiver", sparse.csr_array(mail.tocsr().astype(float)), 10
    titles = pd.read_csv(workloads.data / "bibliography" / "papers.csv.gz")["title"]
    words = titles.str.lower().str.findall("[a-z]{4,}").explode().dropna()
    yield "Bibliography, title x word", counts(words.index, words), 10


def matrices(workloads: Workloads, _: argparse.Namespace) -> None:
    from sklearn.decomposition import NMF

    def theirs(X: sparse.csr_array, rank: int, seed: int) -> float:
        nmf = NMF(rank, solver="mu", beta_loss="kullback-leibler", random_state=seed)
        W = nmf.fit_transform(X)
        # Its zeros could give an event no rate, which it counts as a small one.
        rates = dask_cpapr.KruskalModel(np.ones(rank), [W, nmf.components_.T]).predict(X.nonzero())
        return float(X.data @ np.log(rates.clip(min=1e-7)) - W.sum(0) @ nmf.components_.sum(1))

    def rows(name: str, X: sparse.csr_array, rank: int) -> Iterator[tuple[Any, ...]]:
        sides = {"scikit-learn": partial(theirs, X, rank)} | our_sides(X, rank)
        del sides["n_init=8"], sides["search=4"]
        return ((name, rank, *row) for row in compared(sides, 3))

    header = "matrix", "rank", "fit", "median", "worst", "seconds"
    print_table("Log-likelihood", header, (r for m in real_matrices(workloads) for r in rows(*m)))


def smoothing(workloads: Workloads, _: argparse.Namespace) -> None:
    def scores(name: str, seed: int) -> tuple[float, float, float]:
        tensor, executor = dask_cpapr.open_tensor(workloads.store(name)), executor_for()
        with split_events(Problem(tensor, executor), 0.2, 100 + seed) as split:
            training = split.training
            plain, auto = (
                fit(training.tensor, workloads.rank(name), seed, smoothing=way)
                for way in (0, "auto")
            )
            events = tensor.total - training.tensor.total
            return (
                split.score(plain.model, 0, is_smoothed=False) / events,
                split.score(auto.model, 0, is_smoothed=True) / events,
                auto.options["smoothing"],
            )

    def row(name: str) -> tuple[Any, ...]:
        plain, auto, alpha = np.median([scores(name, seed) for seed in range(5)], axis=0)
        return name, f"{plain:.3f}", f"{auto:.3f}", f"{alpha:g}"

    header = "tensor", "unsmoothed, mixed with the margins", 'smoothing="auto"', "alpha"
    print_table("Held-out log-likelihood per event", header, map(row, ("enron", "icews")))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # a fit that runs out of sweeps is scored like the others
    main(__doc__, {part.__name__: part for part in (search, matrices, smoothing)})
