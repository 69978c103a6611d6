"""Fit tumours to a catalogue of signatures, and time sparse fits beside plain ones.

    python benchmarks/catalogues.py --melanoma FOLDER --cosmic FILE --tumours FOLDER

Data whose path is not given is left out. docs/accuracy.md says where each set comes from.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from measuring import print_table, timed
from scipy.optimize import nnls
from sklearn.decomposition import non_negative_factorization

import dask_cpapr
from dask_cpapr.known import cosines

# The six largest signatures of the melanoma, in pairs.
LEFT_OUT = (("SBS7a", "SBS7b"), ("SBS7c", "SBS7d"), ("SBS3", "SBS7a"), ("SBS5", "SBS7b"))


class Tumours(NamedTuple):
    name: str
    counts: pd.DataFrame  # mutation types by samples
    catalogue: pd.DataFrame
    exposures: pd.DataFrame  # samples by the catalogue's signatures

    @classmethod
    def read(cls, name: str, files: list[Path], label_columns: int) -> "Tumours":
        counts, catalogue = (
            pd.read_csv(f, index_col=list(range(label_columns))) for f in files[:2]
        )
        true = pd.read_csv(files[2], index_col=0).reindex(catalogue.columns, fill_value=0)
        return cls(name, counts, catalogue.loc[counts.index], true[counts.columns].T)


def ours(data: Tumours, **options: Any) -> np.ndarray:
    rank, known = data.catalogue.shape[1], {0: data.catalogue}
    counts = data.counts.to_numpy()
    model = dask_cpapr.cp_apr(
        counts, rank, method="cd", known=known, random_state=0, **options
    ).model
    found = pd.DataFrame(model.factors[1] * model.weights, columns=model.names)
    return found[data.catalogue.columns].to_numpy()


def scikit_learn(data: Tumours) -> np.ndarray:
    """What `NMF.transform` computes, with the catalogue as its components."""
    H = np.ascontiguousarray((data.catalogue / data.catalogue.sum()).T)
    how = {"solver": "mu", "beta_loss": "kullback-leibler", "max_iter": 10_000, "tol": 1e-7}
    X = data.counts.to_numpy(float).T
    return np.asarray(non_negative_factorization(X, H=H, update_H=False, **how)[0])


def least_squares(data: Tumours) -> np.ndarray:
    W = (data.catalogue / data.catalogue.sum()).to_numpy()
    return np.array([nnls(W, sample, maxiter=10_000)[0] for sample in data.counts.to_numpy().T])


METHODS: dict[str, Callable[[Tumours], np.ndarray]] = {
    "scikit-learn's transform": scikit_learn,
    "SciPy's nnls": least_squares,
    "no charge": ours,
    "a charge of 5": partial(ours, sparsity={1: 5}),
    "auto": partial(ours, sparsity={1: "auto"}),
    "auto, with dispersion": partial(ours, sparsity={1: "auto"}, dispersion="auto"),
}


def exposure_rows(data: Tumours) -> Iterator[tuple[Any, ...]]:
    """A signature counts as found in a sample if it has half an event or more there."""
    true = data.exposures.to_numpy()
    for name, method in METHODS.items():
        method(data)  # compiles
        found, seconds = timed(method, data)
        right = ((found >= 0.5) & (true > 0)).sum()
        error = (np.abs(found - true).sum(axis=1) / true.sum(axis=1)).mean()
        shares = right / (found >= 0.5).sum(), right / (true > 0).sum()
        yield data.name, name, (found >= 0.5).sum() / len(true), *shares, error, seconds


def new_signature_rows(data: Tumours) -> Iterator[tuple[Any, ...]]:
    present = data.exposures.columns[data.exposures.any()]
    for names in ((), *LEFT_OUT):
        known = {0: data.catalogue.drop(columns=list(names))}
        result, seconds = timed(
            dask_cpapr.explore, data.counts.to_numpy(), known=known, random_state=0
        )
        model = result.model
        new = model.factors[0][:, [name not in known[0] for name in model.names]]
        best = cosines(data.catalogue[list(names)].to_numpy(), new).max(axis=1, initial=0)
        listed = set(known[0]) - set(model.absent)
        wrong = len(listed - set(present)), len(set(present) & set(model.absent))
        yield ", ".join(names), new.shape[1], " ".join(f"{c:.3f}" for c in best), *wrong, seconds


def cost_rows() -> Iterator[tuple[Any, ...]]:
    """Each time is the least of three runs, taken in turns."""
    for shape, rank, events in (((2000, 5000), 20, 10**6), ((1000, 800, 600), 10, 2 * 10**6)):
        tensor = dask_cpapr.generate(shape, rank, events, random_state=0)[0]
        for method in ("cd", "pdnr", "rowmu", "mu"):
            how: dict[str, Any] = {"method": method, "ftol": 1e-6, "random_state": 0}
            runs = [
                [
                    timed(dask_cpapr.cp_apr, tensor, rank, sparsity={0: charge}, **how)[1]
                    for charge in (0, 5, "auto")
                ]
                for _ in range(3)
            ]
            plain, *sparse = np.min(runs, axis=0)
            yield " x ".join(map(str, shape)), rank, method, plain, *(sparse / plain)


def data_sets(arguments: argparse.Namespace) -> Iterator[Tumours]:
    if arguments.melanoma:
        stem = arguments.melanoma / "simulated_example.Skin.Melanoma"
        files = [Path(f"{stem}.X.csv"), arguments.cosmic, Path(f"{stem}.H_true.csv")]
        yield Tumours.read("Melanoma", files, 1)
    for kind, label_columns in (("SBS", 2), ("indel", 4)) if arguments.tumours else ():
        stem = arguments.tumours / kind / "input" / "Realistic" / "ground.truth.syn"
        files = [Path(f"{stem}.{part}.csv") for part in ("catalog", "sigs", "exposures")]
        yield Tumours.read(f"Realistic {kind}", files, label_columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--melanoma", type=Path, metavar="FOLDER", help="MuSiCal's examples/data")
    parser.add_argument("--cosmic", type=Path, metavar="FILE", help="COSMIC_v3p2_SBS_WGS.csv")
    parser.add_argument("--tumours", type=Path, metavar="FOLDER", help="holds SBS/ and indel/")
    parser.add_argument("--quick", action="store_true", help="leave out explore")
    given = parser.parse_args()
    if bool(given.melanoma) != bool(given.cosmic):
        parser.error("give --melanoma and --cosmic together")
    warnings.simplefilter("ignore")
    sets = list(data_sets(given))
    header = ["data", "method", "found in a sample", "precision", "recall", "L1 error", "seconds"]
    print_table("Exposures", header, (row for data in sets for row in exposure_rows(data)))
    header = ["tensor", "rank", "method", "plain seconds", "a charge of 5, ratio", "auto, ratio"]
    print_table("The cost of sparsity", header, cost_rows())
    if given.melanoma and not given.quick:
        header = ["left out", "new", "cosines", "wrongly present", "wrongly absent", "seconds"]
        print_table("explore with a catalogue", header, new_signature_rows(sets[0]))
