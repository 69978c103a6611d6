"""Run `explore`, with nothing set by hand, on data whose answer is known.

    python benchmarks/known_answers.py --school FILE --tumours FOLDER --melanoma FOLDER

Data whose path is not given is left out. docs/accuracy.md says where each set comes from.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sparse
from measuring import print_table, timed
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score

import dask_cpapr
from dask_cpapr import KruskalModel
from dask_cpapr.analysis.generator import random_model
from dask_cpapr.analysis.scores import best_matching
from dask_cpapr.groups import grouped_model

SIZES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "one event": lambda random, n: np.ones(n, int),
    "logarithmic sizes, theta 50": lambda random, n: random.logseries(50 / 51, n),
    "Zipf sizes, exponent 1.8": lambda random, n: random.zipf(1.8, n),
}


class Case(NamedTuple):
    tensor: Any
    true_rank: int
    score: Callable[[KruskalModel], float]
    #: For each mode whose truth is known, the true columns.
    truth: dict[int, np.ndarray]
    has_groups: bool = False  # whether the truth is that of the groups of components


def school(path: Path, store: Path) -> Case:
    """The adjusted Rand index between the classes and each pupil's largest component."""
    table = pd.read_csv(path, sep="\t", names=["second", "a", "b", "class_a", "class_b"])
    table["hour"] = table["second"] // 3600
    modes = ["a", "b", "hour"]
    tensor = dask_cpapr.ingest(table, store, modes=modes, undirected=("a", "b"), overwrite=True)
    classes = pd.concat(table.set_index(side)[f"class_{side}"] for side in "ab")
    classes = classes.groupby(level=0).first()[tensor.labels[0]].to_numpy()
    is_pupil = classes != "Teachers"

    def score(model: KruskalModel) -> float:
        largest = ((model.factors[0] + model.factors[1]) * model.weights).argmax(axis=1)
        return float(adjusted_rand_score(classes[is_pupil], largest[is_pupil]))

    return Case(tensor, 10, score, {}, has_groups=True)


def tumours(counts: Path, signatures: Path, label_columns: int) -> Case:
    """The shares of found and true signatures that pair at a cosine of 0.9, plus their cosine."""
    table, true = (
        pd.read_csv(p, index_col=list(range(label_columns))) for p in (counts, signatures)
    )
    columns = true.loc[table.index].to_numpy()

    def score(model: KruskalModel) -> float:
        cosines = _pairs(columns, model.factors[0])[2]
        paired = cosines[cosines >= 0.9]
        return (
            len(paired) / model.rank
            + len(paired) / true.shape[1]
            + paired.sum() / max(len(paired), 1)
        )

    return Case(table.to_numpy(), true.shape[1], score, {0: columns / columns.sum(axis=0)})


def planted(sizes: str, seed: int, *, is_even: bool = True) -> Case:
    """The mean over the true components of the product of the cosines with their partners."""
    shape, rank, bursts, random = (150, 120, 60), 8, 12_000, np.random.default_rng(seed)
    truth = random_model(shape, rank, bursts, seed)
    shares = np.full(rank, 1 / rank) if is_even else truth.weights / bursts
    cells = [
        [random.choice(len(factor), number, p=factor[:, r]) for factor in truth.factors]
        for r, number in enumerate(random.multinomial(bursts, shares))
    ]
    counts = sparse.COO(np.hstack(cells), SIZES[sizes](random, bursts), shape=shape)

    def score(model: KruskalModel) -> float:
        units = (
            (np.ones(m.rank), [f / np.linalg.norm(f, axis=0) for f in m.factors])
            for m in (truth, model)
        )
        return float(best_matching(*units).scores.sum() / rank)

    return Case(counts, rank, score, dict(enumerate(truth.factors)))


def _pairs(true: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cosines = (true / np.linalg.norm(true, axis=0)).T @ (found / np.linalg.norm(found, axis=0))
    ours, theirs = linear_sum_assignment(cosines * (1 + (cosines >= 0.9)), maximize=True)
    return ours, theirs, cosines[ours, theirs]


def coverage(case: Case, result: dask_cpapr.FitResult) -> float:
    """The share of the large true entries that lie inside their partners' intervals."""
    if not case.truth or result.intervals is None:
        return np.nan
    true, found, lower, upper = (
        np.vstack([factors[mode] for mode in case.truth])
        for factors in (
            case.truth,
            result.model.factors,
            result.intervals.lower.factors,
            result.intervals.upper.factors,
        )
    )
    ours, theirs, _ = _pairs(true, found)
    is_large = np.vstack([f > 1 / len(f) for f in case.truth.values()])[:, ours]
    is_held = (lower[:, theirs] <= true[:, ours]) & (true[:, ours] <= upper[:, theirs])
    return float(is_held[is_large].mean())


def cases(arguments: argparse.Namespace, folder: Path) -> Iterator[tuple[str, list[Case]]]:
    seeds = arguments.seeds
    if arguments.school:
        yield "Primary school", [school(arguments.school, folder / "school.zarr")] * seeds
    for is_even, weights in ((True, "equal"), (False, "random")):
        for sizes in SIZES:
            own = [planted(sizes, seed, is_even=is_even) for seed in range(arguments.planted)]
            yield f"Planted, {weights} weights, bursts of {sizes}", own
    for kind, label_columns in (("indel", 4), ("SBS", 2)) if arguments.tumours else ():
        stem = arguments.tumours / kind / "input" / "Realistic" / "ground.truth.syn"
        files = Path(f"{stem}.catalog.csv"), Path(f"{stem}.sigs.csv")
        yield f"Simulated {kind}", [tumours(*files, label_columns)] * seeds
    if arguments.melanoma:
        stem = arguments.melanoma / "simulated_example.Skin.Melanoma"
        files = Path(f"{stem}.X.csv"), Path(f"{stem}.W_true.csv")
        yield "Simulated melanoma", [tumours(*files, 1)] * seeds


def row(name: str, own: list[Case]) -> tuple[Any, ...]:
    ranks, figures = [], []
    for seed, case in enumerate(own):
        result, seconds = timed(dask_cpapr.explore, case.tensor, random_state=seed)
        plain = dask_cpapr.cp_apr(case.tensor, case.true_rank, method="cd", random_state=seed)
        ranks.append(str(result.model.rank))
        if case.has_groups:
            grouped = grouped_model(result.model, result.groups)
            ranks[-1] += f" ({grouped.rank} groups, which score {case.score(grouped):.3f})"
        scores = case.score(result.model), case.score(plain.model)
        figures.append((*scores, coverage(case, result), seconds))
    score, baseline, held, seconds = np.mean(figures, axis=0)
    worst = min(own_figures[0] for own_figures in figures)
    inside = "" if np.isnan(held) else f"{held:.0%}"
    return name, own[0].true_rank, " ".join(ranks), score, worst, baseline, inside, seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--school", type=Path, metavar="FILE", help="primaryschool.csv")
    parser.add_argument("--tumours", type=Path, metavar="FOLDER", help="holds SBS/ and indel/")
    parser.add_argument("--melanoma", type=Path, metavar="FOLDER", help="MuSiCal's examples/data")
    parser.add_argument("--seeds", type=int, default=3, help="for each data set (default: 3)")
    parser.add_argument("--planted", type=int, default=10, help="problems of a kind (default: 10)")
    given = parser.parse_args()
    warnings.simplefilter("ignore", dask_cpapr.ConvergenceWarning)
    dask_cpapr.explore(planted("Zipf sizes, exponent 1.8", 99).tensor, rank=2)  # compiles
    header = ["data", "true rank", "ranks found", "mean score", "worst"]
    header += ["a Poisson fit at the true rank", "large entries in their intervals", "seconds"]
    with tempfile.TemporaryDirectory() as temporary:
        found = (row(*named) for named in cases(given, Path(temporary)) if named[1])
        print_table("explore on data with a known answer", header, found)
