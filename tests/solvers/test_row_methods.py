"""The row methods and extrapolation, against the KKT conditions as NumPy computes them."""

from itertools import pairwise

import dask.config
import numpy as np
import pytest
import reference
from helpers import random_counts
from hypothesis import assume, given
from hypothesis import strategies as st
from reference import assert_same_model, planted_counts, random_start

from dask_cpapr import cp_apr

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
METHODS = ["mu", "rowmu", "cd", "pdnr"]
# Rows of `planted_counts` hold from 5 to 100 nonzeros, so 45 makes some of each kind.
LAYOUTS = {
    "light": {},
    "mixed": {"cpapr.heavy-row": 45, "cpapr.partitions": 3, "cpapr.block-size": 70},
    "heavy": {"cpapr.heavy-row": 1},
    "heavy, some not split": {"cpapr.heavy-row": 30, "cpapr.split-row": 60, "cpapr.partitions": 2},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("extrapolate", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_converged_means_the_kkt_conditions_hold(method, extrapolate, layout):
    X = planted_counts()
    X[3] = 0
    with dask.config.set(LAYOUTS[layout] | {"num_workers": 1}):
        result = cp_apr(X, 3, method=method, extrapolate=extrapolate, random_state=1)
    assert result.converged
    assert reference.kkt_violation(X, result.model) < 1e-4
    assert result.kkt_violation == pytest.approx(
        reference.kkt_violation(X, result.model), abs=1e-12
    )
    assert result.log_likelihood == pytest.approx(reference.log_likelihood(X, result.model))
    assert not result.model.factors[0][3].any()


@pytest.mark.parametrize("method", METHODS)
def test_float32_converges_by_the_same_measure(method):
    X = planted_counts()
    result = cp_apr(X, 3, method=method, dtype="float32", random_state=1)
    assert result.converged
    assert reference.kkt_violation(X, result.model) < 1e-4
    strict = cp_apr(X, 3, method=method, dtype="float32", tol=1e-9, max_iter=80, random_state=1)
    assert strict.converged == (reference.kkt_violation(X, strict.model) < 1e-9)


@pytest.mark.parametrize("method", ["mu", "rowmu"])
def test_float32_never_rests_just_over_the_tolerance(method):
    X, options = planted_counts(), {"method": method, "extrapolate": False, "dtype": "float32"}
    assert all(cp_apr(X, 3, tol=1e-5, random_state=s, **options).converged for s in range(20))


@pytest.mark.parametrize("layout", ["light", "heavy"])
@pytest.mark.parametrize("method", ["cd", "pdnr"])
def test_newton_steps_reach_a_tight_tolerance(method, layout):
    X = planted_counts() * 0.37
    with dask.config.set(LAYOUTS[layout]):
        result = cp_apr(X, 3, method=method, tol=1e-11, random_state=1)
    assert result.converged
    assert reference.kkt_violation(X, result.model) < 1.1e-11


@pytest.mark.parametrize("rank", [3, 131])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_rowmu_is_algorithm_3_while_no_row_stops(layout, rank):
    X = planted_counts()
    weights, factors = random_start(X.shape, rank)
    factors[0][:4, 1:] = 0
    expected = reference.algorithm_3(X, (weights, factors), max_iter=3, tol=0)
    with dask.config.set(LAYOUTS[layout]):
        options = {"method": "rowmu", "extrapolate": False, "max_iter": 3, "tol": 0}
        result = cp_apr(X, rank, init=(weights, factors), **options)
    assert_same_model(result.model, expected)
    assert [record.scooches for record in result.history] == expected.scooches
    assert sum(expected.scooches) > 0


def test_a_row_of_rowmu_stops_alike_whether_light_or_heavy():
    X, options = planted_counts(), {"method": "rowmu", "tol": 0.02, "random_state": 0}
    with dask.config.set(LAYOUTS["heavy"]):
        heavy = cp_apr(X, 3, **options)
    assert_same_model(heavy.model, cp_apr(X, 3, **options).model)


@given(
    shape=st.lists(st.integers(1, 7), min_size=2, max_size=4),
    rank=st.integers(1, 4),
    mean=st.sampled_from([0.1, 1.0, 20.0]),
    method=st.sampled_from(["cd", "pdnr"]),
    heavy_row=st.sampled_from([None, 3]),
    seed=st.integers(0, 1000),
)
def test_newton_sweeps_never_lose_likelihood(shape, rank, mean, method, heavy_row, seed):
    X = random_counts(shape, mean, seed)
    assume(X.any())
    options = {"extrapolate": False, "kappa": 0, "ftol": 0, "max_iter": 25, "random_state": seed}
    with dask.config.set({"cpapr.heavy-row": heavy_row}):
        result = cp_apr(X, rank, method=method, **options)
    likelihoods = [record.log_likelihood for record in result.history]
    assert all(b >= a - 1e-11 * X.sum() for a, b in pairwise(likelihoods))
    assert result.log_likelihood == pytest.approx(reference.log_likelihood(X, result.model))
    assert not result.converged or reference.kkt_violation(X, result.model) < 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_iter", [2, 9, 33, 120])
def test_the_model_returned_is_the_best_accepted(method, max_iter):
    X = random_counts((15, 12, 9), 0.15)
    options = {"kappa": 0.2, "extrapolate": True, "max_iter": max_iter, "random_state": 2}
    result = cp_apr(X, 6, method=method, **options)
    best = max(record.log_likelihood for record in result.history)
    assert reference.log_likelihood(X, result.model) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("method", ["cd", "pdnr"])
def test_extrapolation_saves_sweeps(method):
    X = planted_counts((20, 18, 16), 5, 6000)

    def sweeps(extrapolate):
        fits = (
            cp_apr(X, 6, method=method, extrapolate=extrapolate, random_state=s) for s in range(5)
        )
        return np.median([result.n_iter for result in fits])

    assert sweeps(True) < 0.7 * sweeps(False)


@pytest.mark.parametrize("method", ["cd", "pdnr"])
def test_enron_converges(shared_data, method):
    result = cp_apr(shared_data / "enron" / "enron.tns", 10, method=method, random_state=0)
    entries = np.loadtxt(shared_data / "enron" / "enron.tns", dtype=int)
    X = np.zeros((105, 105, 28))
    X[tuple(entries[:, :3].T - 1)] = entries[:, 3]
    assert result.converged
    assert reference.kkt_violation(X, result.model) < 1e-4


@pytest.mark.parametrize("method", ["cd", "pdnr"])
def test_a_heavy_row_takes_the_same_steps_whether_split_or_not(method):
    def fit(split_row):
        layout = {"cpapr.heavy-row": 30, "cpapr.split-row": split_row, "cpapr.partitions": 5}
        with dask.config.set(layout):
            X = planted_counts() * 0.37
            return cp_apr(X, 3, method=method, max_iter=8, max_inner=13, random_state=0).model

    assert_same_model(fit(30), fit(10**6))
