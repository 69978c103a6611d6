"""Table 2: the score, the multiplicative updates and the CPU time at 1, 5 and 10 inner steps."""

import sys
import time
from collections import defaultdict

import numpy as np
from experiment import MACHINE_EPSILON, fit, parser_for, positive, print_table, random_start

import dask_cpapr
from dask_cpapr.analysis.generator import random_model, sample
from dask_cpapr.analysis.scores import best_matching

INNER_STEPS = (1, 5, 10)
SETTINGS = {
    "method": "mu",
    "max_iter": 10**6,
    "tol": 1e-4,
    "kappa": 1e-8,
    "kappa_tol": 100 * MACHINE_EPSILON,
    "eps": 0,
}
# Each measure's format, and the paper's medians and means of 100 trials.
MEASURES = {
    "score": (".4f", (0.9858, 0.9858, 0.9862), (0.9483, 0.9514, 0.9603)),
    "updates": (",.0f", (9819, 7655, 7290), (16370, 11710, 11660)),
    "CPU seconds": (".2f", (168.70, 68.98, 55.00), (299.60, 106.10, 87.92)),
}


def trial(shape, rank, events, seed):
    """A row of measures for each number of inner steps, all from one start."""
    tensor, truth = dask_cpapr.generate(shape, rank, events, random_state=seed)
    start = random_start(shape, rank, seed)
    fit(tensor, rank, init=start, **(SETTINGS | {"max_iter": 1}))  # compiles, off the clock
    rows = []
    for max_inner in INNER_STEPS:
        began = time.process_time()
        result = fit(tensor, rank, init=start, max_inner=max_inner, **SETTINGS)
        seconds = time.process_time() - began
        # The paper counts the line of Algorithm 3 that computes Phi.
        updates = sum(record.inner_steps for record in result.history)
        rows.append((dask_cpapr.factor_match_score(truth, result.model), updates, seconds))
    print(f"trial {seed}:", *(f"{s:.4f} {u} {t:.2f};" for s, u, t in rows), file=sys.stderr)
    return rows


def causes(shape, rank, events, trials):
    """The median and mean score with "cd", when one thing about the experiment is changed."""
    scores = defaultdict(list)
    for seed in range(trials):
        for peaks, rows_per_peak in (("1 in R", None), ("10%", 10)):
            truth = random_model(shape, rank, events, seed, rows_per_peak=rows_per_peak)
            tensor = sample(truth, events, seed=seed)
            starts = {"the truth": {"init": truth}}
            if rows_per_peak is None:
                starts["random"] = {"init": random_start(shape, rank, seed)}
                starts["search=1"] = {"search": 1, "random_state": seed}
            for name, options in starts.items():
                model = fit(tensor, rank, method="cd", max_iter=200, **options).model
                found = best_matching(
                    (truth.weights, truth.factors), (model.weights, model.factors)
                )
                scores[peaks, name].append((found.scores.mean(), found.cosines.prod(0).mean()))
    rows = [
        [*case, *(f"{x:.3f}" for f in (np.median, np.mean) for x in f(found, axis=0))]
        for case, found in scores.items()
    ]
    header = ["large entries", "start", "median", "by cosines alone", "mean", "by cosines alone"]
    print_table(header, rows)
    return scores


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--trials", type=positive, help="default: 100, as in the paper")
    parser.add_argument("--causes", action="store_true", help="look for what limits the score")
    arguments = parser.parse_args(argv)
    problem = ((50, 40, 30), 3, 3000) if arguments.quick else ((500, 400, 300), 5, 60_000)
    trials = arguments.trials or (2 if arguments.quick else 100)
    if arguments.causes:
        return causes(*problem, trials)
    found = np.array([trial(*problem, seed) for seed in range(trials)])

    print("Shape {}, rank {}, {:,} events,".format(*problem), f"{trials} trials.")
    print("In brackets the paper's 100 trials: (500, 400, 300), rank 5, MATLAB on a Core i7.")
    rows = []
    for column, (measure, (form, medians, means)) in enumerate(MEASURES.items()):
        for name, summarise, paper in [("median", np.median, medians), ("mean", np.mean, means)]:
            pairs = zip(summarise(found[:, :, column], axis=0), paper, strict=True)
            rows.append([f"{measure}, {name}", *(f"{a:{form}} ({b:{form}})" for a, b in pairs)])
    print_table(["inner steps", *INNER_STEPS], rows)
    return found


if __name__ == "__main__":
    main()
