"""Table 2: the score, the multiplicative updates and the CPU time at 1, 5 and 10 inner steps."""

import sys
import time

import numpy as np
from experiment import MACHINE_EPSILON, fit, parser_for, positive, print_table, random_start

import dask_cpapr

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


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--trials", type=positive, help="default: 100, as in the paper")
    arguments = parser.parse_args(argv)
    problem = ((50, 40, 30), 3, 3000) if arguments.quick else ((500, 400, 300), 5, 60_000)
    trials = arguments.trials or (2 if arguments.quick else 100)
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
