"""Measure the time to reach the final likelihood of scikit-learn, pyttb, poismf and pygenten.

    python benchmarks/peers.py [SECTION ...] [--peers PYTHON]

PYTHON is an interpreter that has poismf and pygenten. Without it they are left out.
A poismf that was built with Cython 3 waits for the GIL, and is over 30 times slower than it can be.
"""

import argparse
import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sparse
from measuring import main, print_table, timed
from optima import real_matrices
from workloads import Workloads

import dask_cpapr
from dask_cpapr.model import component_totals

SMALL = 10_000  # nonzeros
HEADER = (
    "data",
    "nonzeros",
    "program",
    "its seconds",
    "its log-likelihood",
    "our search",
    "seeds that reach it",
    "ours to reach it",
    "ratio",
    "ours at the end",
)


def theirs(
    python: str, program: str, X: sparse.COO, rank: int, seed: int, folder: Path
) -> tuple[float, float]:
    """A program's seconds and its log-likelihood."""
    source, target = folder / "nonzeros.npz", folder / "model.npz"
    np.savez(source, coords=X.coords, counts=X.data, shape=X.shape)
    command = [python, Path(__file__).with_name("peer.py"), program, rank, seed, source, target]
    environment = os.environ | {"OMP_PROC_BIND": "spread", "OMP_PLACES": "threads"}
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, env=environment)
    if done.returncode:
        sys.exit(f"{program} failed in {python}:\n{done.stderr}")
    with np.load(target) as found:
        model = dask_cpapr.KruskalModel(
            found["weights"], [found[f"arr_{n}"] for n in range(X.ndim)]
        )
        seconds = float(found["seconds"])
    rates = model.predict(X.coords)
    # An event without a rate counts as one with the small rate that scikit-learn assumes.
    return seconds, float(
        X.data @ np.log(np.where(rates > 0, rates, 1e-7)) - component_totals(model).sum()
    )


def compared(
    name: str, X: sparse.COO, rank: int, workloads: Workloads, arguments: argparse.Namespace
) -> Iterator[tuple[Any, ...]]:
    programs = {"sklearn": sys.executable} if X.ndim == 2 else {}
    if X.ndim > 2 and X.nnz < SMALL:  # on larger tensors, one of its sweeps takes minutes
        programs["pyttb"] = sys.executable
    if arguments.peers is not None:
        programs["poismf" if X.ndim == 2 else "pygenten"] = arguments.peers
    # As PoissonNMF fits a matrix, and as cp_apr fits a tensor with its quickest method.
    options: dict[str, Any] = {"method": "cd", "ftol": 1e-6, "init": "svd" if X.ndim == 2 else None}
    fit = partial(dask_cpapr.cp_apr, X.tocsr() if X.ndim == 2 else X, rank, **options)
    fit(max_iter=5, search=1)  # loads the kernels
    for program, python in programs.items():
        seeds = range(1 if program == "pygenten" and X.nnz >= SMALL else arguments.repeats)
        peer = [theirs(python, program, X, rank, seed, workloads.folder) for seed in seeds]
        seconds, goal = map(statistics.median, zip(*peer, strict=True))
        for search in (0, 4):
            turns = [ours(partial(fit, search=search, random_state=n), goal) for n in seeds]
            reached = sum(own < np.inf for own, _ in turns)
            own, end = map(statistics.median, zip(*turns, strict=True))
            times = (own, seconds / own) if own < np.inf else ("never", "-")
            about = name, f"{X.nnz:,}", program, seconds, goal
            yield *about, search, f"{reached} of {len(seeds)}", *times, end
            if reached == len(seeds):
                break


def ours(fit: partial[dask_cpapr.FitResult], goal: float) -> tuple[float, float]:
    """Our seconds to reach `goal`, and the log-likelihood at which the whole fit ends."""
    whole, seconds = timed(fit)
    if whole.log_likelihood < goal:
        return np.inf, whole.log_likelihood
    if not fit.keywords["search"]:  # a search is timed whole, since it passes through other ranks
        _, seconds = timed(fit, callback=lambda record: record.log_likelihood >= goal)
    return seconds, whole.log_likelihood


def matrices(workloads: Workloads, arguments: argparse.Namespace) -> None:
    from sklearn.feature_extraction.text import CountVectorizer

    titles = pd.read_csv(workloads.data / "bibliography" / "papers.csv.gz")["title"].fillna("")
    pieces = CountVectorizer(analyzer="char_wb", ngram_range=(3, 4)).fit_transform(titles)
    planted = dask_cpapr.open_tensor(workloads.store("1M")).to_coo().sum(axis=1)
    cases = [
        (name, sparse.COO(X), rank) for name, X, rank in real_matrices(workloads) if X.nnz > 10_000
    ]
    cases += [
        ("Bibliography, title x 3 or 4 letters", sparse.COO(pieces), 20),
        ("1M, summed over a mode", planted, 16),
    ]
    print_table(
        "Matrices", HEADER, (row for case in cases for row in compared(*case, workloads, arguments))
    )


def tensors(workloads: Workloads, arguments: argparse.Namespace) -> None:
    # On the larger tensors, pygenten would take hours.
    X, rank = dask_cpapr.open_tensor(workloads.store("enron")).to_coo(), workloads.rank("enron")
    print_table("Tensors", HEADER, compared("enron", X, rank, workloads, arguments))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, {part.__name__: part for part in (matrices, tensors)})
