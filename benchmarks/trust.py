"""Measure `intervals` and `explore` on planted problems, whose answer is known.

python benchmarks/trust.py [SECTION ...]
"""

import argparse
import warnings
from typing import Any

import numpy as np
from measuring import main, print_table, timed
from workloads import Workloads

import dask_cpapr
from dask_cpapr.analysis.intervals import BURN_IN, DRAWS
from dask_cpapr.analysis.scores import best_matching
from dask_cpapr.result import STABLE

# rank: shape, events
PLANTED = {3: ((100, 80, 60), 20_000), 8: ((120, 100, 80), 50_000), 20: ((200, 160, 120), 200_000)}


def coverage(_: Workloads, arguments: argparse.Namespace) -> None:
    def measure(events: int, seed: int) -> tuple[float, ...]:
        tensor, truth = dask_cpapr.generate((300, 240, 180), 5, events, random_state=seed)
        model = dask_cpapr.cp_apr(tensor, 5, method="cd", init=truth).model
        found, seconds = timed(dask_cpapr.intervals, tensor, model, random_state=seed)
        history = dask_cpapr.cp_apr(tensor, 5, tol=0, max_iter=21, random_state=seed).history
        pairs = best_matching((truth.weights, truth.factors), (model.weights, model.factors))
        true = np.vstack([*truth.factors, truth.weights])[:, pairs.first]
        lower, upper = (
            np.vstack([*bound.factors, bound.weights])[:, pairs.second]
            for bound in (found.lower, found.upper)
        )
        is_held = (lower <= true) & (true <= upper)
        is_large = np.vstack([f > 1 / len(f) for f in truth.factors])[:, pairs.first]
        cost = seconds / (BURN_IN + DRAWS) / ((history[-1].seconds - history[0].seconds) / 20)
        return is_held[:-1].mean(), is_held[:-1][is_large].mean(), is_held[-1].mean(), cost

    def row(events: int) -> tuple[Any, ...]:
        found = np.array([measure(events, seed) for seed in range(5)])
        return f"{events:,}", *found[:, :3].mean(axis=0), np.median(found[:, 3])

    header = "events", "all entries", "large entries", "weights", "a draw / a sweep of mu"
    print_table(
        "95% intervals that hold the truth",
        header,
        map(row, (5000, 20_000, 50_000, 150_000, 500_000)),
    )


def ranks(_: Workloads, arguments: argparse.Namespace) -> None:
    def row(rank: int) -> tuple[Any, ...]:
        (shape, events), chosen, tried, seconds = PLANTED[rank], [], [], []
        for seed in range(10):
            tensor, _ = dask_cpapr.generate(shape, rank, events, random_state=seed)
            result, exploring = timed(dask_cpapr.explore, tensor, random_state=seed)
            plain = dask_cpapr.cp_apr(tensor, result.model.rank, method="cd", random_state=seed)
            chosen.append(result.model.rank)
            tried.append(len(result.ranks))
            seconds.append(exploring / plain.history[-1].seconds)
        forced = dask_cpapr.explore(tensor, rank=rank + 3, random_state=0)
        unstable = int((forced.stability < STABLE).sum())
        costs = f"{np.median(seconds):.0f}", f"{max(seconds[1:]):.0f}"  # the first may compile
        return rank, " ".join(map(str, chosen)), max(tried), *costs, unstable

    header = "rank", "chosen", "most ranks tried", "cost in cd fits", "the highest", "unstable"
    title = "Ten problems at each rank; unstable components with 3 too many"
    print_table(title, header, map(row, PLANTED))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dask_cpapr.ConvergenceWarning)
    main(__doc__, {part.__name__: part for part in (coverage, ranks)})
