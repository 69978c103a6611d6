"""Figure 1: Lee-Seung can stall at an inadmissible zero, and the scooch frees it.

Random 25 x 15 matrices are fitted at rank 10 without the scooch. Those that stall are fitted
again with it, from the same start, and the first of them is plotted.
"""

import sys
from pathlib import Path

import numpy as np
from experiment import MACHINE_EPSILON, fit, parser_for, positive, print_table, random_start
from matplotlib.figure import Figure

SHAPE, RANK = (25, 15), 10
SETTINGS = {
    "method": "mu",
    "max_inner": 1,
    "tol": 1e-15,
    "eps": 0,
    "kappa_tol": 100 * MACHINE_EPSILON,
}
SCOOCH = 1e-10
STEEP = -1e-6  # a slope below this is no rounding error


def slopes_at_zeros(matrix, model):
    """The derivative 1 - Phi at each inadmissible zero: an entry at 0 that ought to grow."""
    first, second = model.factors
    ratio = matrix / ((first * model.weights) @ second.T)
    slopes = np.concatenate([1 - ratio @ second, 1 - ratio.T @ first])
    is_zero = np.concatenate([first, second]) < SETTINGS["kappa_tol"]
    return slopes[is_zero & (slopes < STEEP)]


def plot(plain, scooched, path):
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for result, style, label in [
        (plain, {"color": "tab:blue"}, "no scooch (kappa = 0)"),
        (scooched, {"color": "tab:red", "linestyle": "--"}, f"scooch (kappa = {SCOOCH:g})"),
    ]:
        residuals = [record.kkt_violation for record in result.history]
        axes.semilogy(np.arange(1, len(residuals) + 1), residuals, label=label, **style)
    axes.set(xlabel="sweep", ylabel="KKT residual")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main(argv=None):
    parser = parser_for(__doc__)
    parser.add_argument("--matrices", type=positive, help="how many to try (default: 10)")
    parser.add_argument("--sweeps", type=positive, help="default: 100000")
    parser.add_argument("--out", type=Path, default=Path("misconvergence.png"), help="the plot")
    arguments = parser.parse_args(argv)
    matrices = arguments.matrices or (1 if arguments.quick else 10)
    sweeps = arguments.sweeps or (3000 if arguments.quick else 100_000)

    rows, stalled = [], []
    for seed in range(matrices):
        matrix = 1 - np.random.default_rng(seed).random(SHAPE)
        options = SETTINGS | {"init": random_start(SHAPE, RANK, seed), "max_iter": sweeps}
        plain = fit(matrix, RANK, kappa=0, **options)
        slopes = slopes_at_zeros(matrix, plain.model)
        row = [seed, f"{plain.kkt_violation:.1e}", len(slopes), "", "", ""]
        if len(slopes):
            scooched = fit(matrix, RANK, kappa=SCOOCH, **options)
            left = len(slopes_at_zeros(matrix, scooched.model))
            row[3:] = f"{slopes.min():.2g}", f"{scooched.kkt_violation:.1e}", left
            stalled.append((plain, scooched))
        rows.append(row)
        print("matrix", *row, file=sys.stderr)

    print(f"{len(stalled)} of {matrices} matrices hold inadmissible zeros after {sweeps:,} sweeps.")
    header = ["matrix", "residual", "zeros", "steepest slope", "residual, scooch", "zeros, scooch"]
    print_table(header, [*rows, ["paper", "stalls", 1, -0.0016, "converges", 0]])
    if stalled:
        plot(*stalled[0], arguments.out)
        print(f"Wrote {arguments.out}")
    else:
        print("There is nothing to plot: try more --matrices.")
    return stalled


if __name__ == "__main__":
    main()
