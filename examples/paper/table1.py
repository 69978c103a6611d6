"""Table 1: how well four methods recover known factors from a common start.

Needs pyttb. Four variants that the paper lacks run too: least squares with the scooch, CP-APR
continued from the best of eight starts, a search with "cd", and CP-APR started from the true model,
which shows how much of that model the data determine.
"""

import sys
from typing import NamedTuple

import least_squares
import numpy as np
from experiment import (
    CP_APR,
    LEE_SEUNG_KL,
    fit,
    parser_for,
    positive,
    print_table,
    random_start,
    recovery,
    verdict,
)

import dask_cpapr

NAMES = {
    "ls": "Lee-Seung LS",
    "ls-scooch": "Lee-Seung LS, scooch",
    "als": "CP-ALS",
    "kl": "Lee-Seung KL",
    "apr": "CP-APR",
    "apr-8": "CP-APR, 8 starts",
    "search": "cd, search=4",
    "apr-true": "CP-APR, from the truth",
}
# The paper's factor match score and columns recovered, by the number of events.
PAPER = {
    480_000: {"ls": (0.58, 6.4), "als": (0.71, 7.3), "kl": (0.89, 8.7), "apr": (0.96, 9.5)},
    240_000: {"ls": (0.51, 5.4), "als": (0.72, 7.4), "kl": (0.83, 8.2), "apr": (0.91, 9.2)},
    48_000: {"ls": (0.37, 3.8), "als": (0.59, 6.3), "kl": (0.76, 7.5), "apr": (0.80, 7.9)},
    24_000: {"ls": (0.33, 3.5), "als": (0.51, 5.7), "kl": (0.72, 6.6), "apr": (0.74, 6.9)},
}
PAPER_PROBLEMS = 10
EIGHT_STARTS_TARGET = {480_000: 0.98, 240_000: 0.95, 48_000: 0.88, 24_000: 0.82}
SEARCH_SHORTFALL = 0.015


class Size(NamedTuple):
    shape: tuple[int, ...]
    rank: int
    events: list[int]
    problems: int


FULL = Size((1000, 800, 600), 10, list(PAPER), 30)
QUICK = Size((60, 50, 40), 3, [6000], 2)


def solve(method, tensor, start, seed):
    """The weights and factors that one method finds."""
    rank = len(start[0])
    if method == "als":
        return least_squares.cp_als(least_squares.SparseTensor(tensor), start)
    if method in ("ls", "ls-scooch"):
        kappa = CP_APR["kappa"] if method == "ls-scooch" else 0
        return least_squares.lee_seung(least_squares.SparseTensor(tensor), start, kappa=kappa)
    if method == "search":
        model = fit(tensor, rank, method="cd", search=4, max_iter=200, random_state=seed).model
    elif method == "apr-8":
        model = fit(tensor, rank, n_init=8, random_state=seed, **CP_APR).model
    else:
        model = fit(tensor, rank, init=start, **(LEE_SEUNG_KL if method == "kl" else CP_APR)).model
    return model.weights, model.factors


def measure(size, events, methods):
    """Per method, an array with each problem's score and columns recovered."""
    found = {method: [] for method in methods}
    for seed in range(size.problems):
        tensor, truth = dask_cpapr.generate(size.shape, size.rank, events, random_state=seed)
        start = random_start(size.shape, size.rank, seed)
        for method in methods:
            init = (truth.weights, truth.factors) if method == "apr-true" else start
            found[method].append(recovery(truth, *solve(method, tensor, init, seed)))
        scores = ", ".join(f"{method} {found[method][-1][0]:.4f}" for method in methods)
        print(f"{events:,} events, problem {seed}: {scores}", file=sys.stderr)
    return {method: np.array(pairs) for method, pairs in found.items()}


def spread(scores):
    return scores.std(ddof=1) if len(scores) > 1 else np.nan


def target_rows(events, found):
    if "apr" in found:
        scores = found["apr"][:, 0]
        # The paper's own mean is that of ten problems: allow three of its standard errors.
        least = PAPER[events]["apr"][0] - 3 * spread(scores) / np.sqrt(PAPER_PROBLEMS)
        yield NAMES["apr"], scores.mean(), least
    if "apr-8" in found:
        yield NAMES["apr-8"], found["apr-8"][:, 0].mean(), EIGHT_STARTS_TARGET[events]
    if "search" in found and "apr-true" in found:
        truth = found["apr-true"][:, 0].mean()
        yield NAMES["search"], found["search"][:, 0].mean(), truth - SEARCH_SHORTFALL


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--problems", type=positive, help="per number of events (default: 30)")
    parser.add_argument("--events", type=positive, nargs="+", help="default: the paper's four")
    parser.add_argument("--methods", nargs="+", choices=NAMES, default=list(NAMES))
    arguments = parser.parse_args(argv)
    size = QUICK if arguments.quick else FULL
    size = size._replace(
        problems=arguments.problems or size.problems, events=arguments.events or size.events
    )
    results = {events: measure(size, events, arguments.methods) for events in size.events}

    print(f"Shape {size.shape}, rank {size.rank}, means of {size.problems} problems.")
    if arguments.quick:
        print("The paper's figures are for its own, larger problems with 480,000 events.")
    rows, targets = [], []
    for events, found in results.items():
        paper = PAPER.get(480_000 if arguments.quick else events, {})
        for method, pairs in found.items():
            (score, columns), theirs = pairs.mean(axis=0), paper.get(method)
            rows.append(
                [
                    f"{events:,}",
                    NAMES[method],
                    f"{score:.3f}",
                    f"{spread(pairs[:, 0]):.3f}",
                    f"{theirs[0]:.2f}" if theirs else "",
                    f"{columns:.1f}",
                    theirs[1] if theirs else "",
                ]
            )
        if events in PAPER and not arguments.quick and size.problems > 1:
            targets += [
                [f"{events:,}", name, f"{score:.3f}", f"{least:.3f}", verdict(score >= least)]
                for name, score, least in target_rows(events, found)
            ]
    print_table(["events", "method", "score", "s.d.", "paper", "columns", "paper"], rows)
    if targets:
        print_table(["events", "method", "score", "target", ""], targets)
    return results


if __name__ == "__main__":
    main()
