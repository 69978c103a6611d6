"""Two questions that the paper leaves open, on its generator: which rank, and which cells?"""

import sys
import warnings

import numpy as np
import sparse
from experiment import fit, parser_for, positive, print_table, verdict

import dask_cpapr

BURSTS, EVENTS_PER_BURST = 20, 8
LEAST_BURSTS_FOUND = 18
LEAST_SHARE_OF_TRUE_RANKS = 0.9


def chosen_rank(shape, rank, events, seed):
    """What `select_rank` picks, with its defaults, from two below the true rank to three above."""
    tensor, _ = dask_cpapr.generate(shape, rank, events, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dask_cpapr.ConvergenceWarning)
        ranks = range(rank - 2, rank + 4)
        return dask_cpapr.select_rank(tensor, ranks, random_state=seed, progress=False).best_rank


def bursts_found(shape, rank, events, seed):
    """How many bursts, planted at random cells before the fit, are among as many top anomalies."""
    tensor, _ = dask_cpapr.generate(shape, rank, events, random_state=seed)
    flat = np.random.default_rng([seed, 2]).choice(np.prod(shape), BURSTS, replace=False)
    cells = np.array(np.unravel_index(flat, shape))
    planted = tensor.to_coo() + sparse.COO(cells, EVENTS_PER_BURST, shape)
    result = fit(planted, rank, random_state=seed, max_iter=50)
    top = dask_cpapr.anomalies(planted, result.model, k=BURSTS, progress=False)
    return len(set(top.index) & set(map(tuple, cells.T.tolist())))


def repeat(measure, problem, times):
    found = []
    for seed in range(times):
        found.append(measure(*problem, seed))
        print(f"{measure.__name__}, problem {seed}: {found[-1]}", file=sys.stderr)
    return found


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--problems", type=positive, help="of each kind (default: 10)")
    arguments = parser.parse_args(argv)
    problems = arguments.problems or (1 if arguments.quick else 10)
    for_rank = ((30, 25, 20), 3, 10_000) if arguments.quick else ((200, 160, 120), 5, 50_000)
    for_bursts = (
        ((200, 160, 120), 3, 20_000) if arguments.quick else ((1000, 800, 600), 10, 480_000)
    )
    ranks = repeat(chosen_rank, for_rank, problems)
    bursts = repeat(bursts_found, for_bursts, problems)

    rows = [
        [
            "rank chosen: shape {}, rank {}, {:,} events".format(*for_rank),
            " ".join(map(str, ranks)),
            f"true in {LEAST_SHARE_OF_TRUE_RANKS:.0%}",
            verdict(ranks.count(for_rank[1]) / problems >= LEAST_SHARE_OF_TRUE_RANKS),
        ],
        [
            "bursts found: shape {}, rank {}, {:,} events".format(*for_bursts),
            " ".join(map(str, bursts)),
            f"{LEAST_BURSTS_FOUND} of {BURSTS}",
            verdict(min(bursts) >= LEAST_BURSTS_FOUND),
        ],
    ]
    print_table(["measure", "each problem", "target", ""], rows)
    return ranks, bursts


if __name__ == "__main__":
    main()
