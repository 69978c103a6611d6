"""What the paper's experiments share: settings, problems, scores and printing."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import dask_cpapr
from dask_cpapr.analysis.scores import best_matching

SHARED_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
MACHINE_EPSILON = float(np.finfo(np.float64).eps)

# The appendix's settings, which the paper also uses for its real data.
CP_APR = {
    "method": "mu",
    "max_iter": 200,
    "max_inner": 10,
    "tol": 1e-4,
    "kappa": 1e-2,
    "kappa_tol": 1e-10,
    "eps": 0,
}
LEE_SEUNG_KL = CP_APR | {"max_inner": 1, "tol": 1e-8, "kappa": 0}


def parser_for(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    return parser


def positive(text):
    """The type of a flag that counts something."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError("expected a whole number of at least 1")
    return int(text)


def fit(tensor, rank, **options):
    """`cp_apr`, for experiments in which running out of sweeps is part of the plan."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dask_cpapr.ConvergenceWarning)
        return dask_cpapr.cp_apr(tensor, rank, progress=False, **options)


def random_start(shape, rank, seed):
    """Unit weights and uniform random factors, as Tensor Toolbox starts."""
    random = np.random.default_rng([seed, 1])
    return np.ones(rank), [1 - random.random((size, rank)) for size in shape]


def recovery(truth, weights, factors):
    """The factor match score, and how many columns of the first factor have a cosine of 0.95."""
    matching = best_matching((truth.weights, truth.factors), (weights, factors))
    return float(matching.scores.mean()), int((matching.cosines[0] >= 0.95).sum())


def print_table(header, rows):
    """Print a Markdown table."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|")
    print()


def verdict(is_met):
    return "met" if is_met else "missed"
