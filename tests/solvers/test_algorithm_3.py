"""`method="mu"` is Algorithm 3 exactly."""

import json
import tempfile
from itertools import pairwise
from types import SimpleNamespace

import dask.config
import numpy as np
import pytest
import reference
from helpers import random_counts
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from reference import assert_same_model, random_start

from dask_cpapr import cp_apr, generate, ingest, log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")


def assert_follows_reference(result, X, expected):
    assert_same_model(result.model, expected)
    assert (result.converged, result.n_iter) == (expected.converged, expected.n_iter)
    assert [record.inner_steps for record in result.history] == expected.inner_steps
    assert [record.scooches for record in result.history] == expected.scooches
    assert result.log_likelihood == pytest.approx(reference.log_likelihood(X, expected), rel=1e-9)
    assert result.kkt_violation == pytest.approx(
        reference.kkt_violation(X, expected), rel=1e-7, abs=1e-9
    )


def test_matlab_s_run_is_repeated(shared_data):
    folder = shared_data / "matlab-reference"
    start, expected = (
        json.loads((folder / n).read_text()) for n in ("start.json", "expected.json")
    )
    result = cp_apr(folder / "counts.tns", 2, init=(start["weights"], start["factors"]))
    assert (result.converged, result.n_iter) == (True, 250)
    assert sum(record.scooches for record in result.history) == 1
    np.testing.assert_allclose(result.model.weights, expected["weights"], rtol=0, atol=1e-10)
    for found, factor in zip(result.model.factors, expected["factors"], strict=True):
        np.testing.assert_allclose(found, factor, rtol=0, atol=1e-10)
    assert result.log_likelihood == pytest.approx(-3145.3256061, abs=1e-7)


@st.composite
def problems(draw):
    shape = draw(st.lists(st.integers(1, 5), min_size=2, max_size=6))
    rank = draw(st.sampled_from([1, 2, 3, 5, 7]))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    X = random.poisson(draw(st.sampled_from([0.2, 1.0, 4.0])), shape)
    if draw(st.booleans()):
        X[-1] = 0  # an empty row
    assume(X.any())
    weights, factors = random_start(shape, rank, random)
    if rank > 1 and draw(st.booleans()):
        for factor in factors:
            factor[:, 1:] *= random.random((len(factor), rank - 1)) > 0.25
    return X, (weights, factors)


@settings(max_examples=60)
@given(problems(), st.sampled_from([1, 3, 10]), st.integers(1, 5), st.integers(1, 60))
def test_any_tensor_follows_the_reference(problem, max_inner, partitions, block_size):
    X, init = problem
    options = {"max_iter": 5, "max_inner": max_inner}
    expected = reference.algorithm_3(X, init, **options)
    assume(not expected.is_tied)  # at Phi = 1, the order of a sum decides the scooch
    block_size = max(block_size, X.size // 20)
    layout = {"cpapr.partitions": partitions, "cpapr.block-size": block_size}
    with dask.config.set(layout | {"cpapr.split-row": block_size}):
        result = cp_apr(X, len(init[0]), init=init, **options)
    assert_follows_reference(result, X, expected)


@settings(max_examples=8)
@given(st.integers(1, 70), st.integers(1, 4))
def test_any_chunk_size_follows_the_reference(chunk_size, partitions):
    X, init = random_counts((5, 4, 3), 1.5), random_start((5, 4, 3), 3)
    with tempfile.TemporaryDirectory() as folder, dask.config.set({"cpapr.partitions": partitions}):
        tensor = ingest(X, f"{folder}/store", chunk_size=chunk_size)
        result = cp_apr(tensor, 3, init=init, max_iter=4)
    assert_follows_reference(result, X, reference.algorithm_3(X, init, max_iter=4))


@pytest.mark.parametrize("rank", [10, 16, 50, 131])
def test_wide_ranks_follow_the_reference(rank):
    X, init = random_counts((9, 8, 7)), random_start((9, 8, 7), rank)
    result = cp_apr(X, rank, init=init, max_iter=3)
    assert_follows_reference(result, X, reference.algorithm_3(X, init, max_iter=3))


def test_long_modes_and_large_or_fractional_counts_follow_the_reference():
    X = random_counts((70_000, 3), 0.01) * 300.5
    init = random_start(X.shape, 3)
    result = cp_apr(X, 3, init=init, max_iter=3)
    assert_follows_reference(result, X, reference.algorithm_3(X, init, max_iter=3))


@pytest.mark.parametrize("eps", [0, 0.3])
def test_eps_is_the_least_divisor(eps):
    X, init = random_counts((6, 5, 4), 0.3), random_start((6, 5, 4), 2)
    expected = reference.algorithm_3(X, init, max_iter=4, eps=eps or 1e-280)
    assert_same_model(cp_apr(X, 2, init=init, max_iter=4, eps=eps).model, expected)
    single = cp_apr(X, 2, init=init, max_iter=4, eps=eps, dtype="float32")
    assert_same_model(single.model, expected, 1e-4)


def test_pyttb_agrees_without_the_scooch():
    pyttb = pytest.importorskip("pyttb")
    X, (weights, factors) = random_counts((9, 8, 7)), random_start((9, 8, 7), 3)
    start = pyttb.ktensor(factors, weights)
    ours = cp_apr(X, 3, init=start, kappa=0, max_iter=20)
    theirs, _, output = pyttb.cp_apr(
        pyttb.tensor(X.astype(float)).to_sptensor(), 3, init=start, kappa=0, maxiters=20, printitn=0
    )
    theirs.normalize(normtype=1)
    assert_same_model(
        ours.model, SimpleNamespace(weights=theirs.weights, factors=theirs.factor_matrices)
    )
    assert ours.log_likelihood == pytest.approx(output["obj"], rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_never_falls_without_the_scooch(seed):
    X = random_counts((9, 8, 7), seed=seed)
    result = cp_apr(X, 4, kappa=0, ftol=0, tol=0, max_iter=60, random_state=seed)
    likelihoods = [record.log_likelihood for record in result.history]
    assert len(likelihoods) == 60
    assert all(after >= before - 1e-10 for before, after in pairwise(likelihoods))
    assert result.model.weights.sum() == pytest.approx(X.sum(), rel=1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_tiny_rates_keep_the_total(dtype):
    tensor, _ = generate((2000,) * 5, 3, 20_000, random_state=0)
    result = cp_apr(tensor, 3, max_iter=5, random_state=0, dtype=dtype)
    assert result.model.weights.sum() == pytest.approx(20_000, rel=1e-5)
    assert result.log_likelihood == pytest.approx(log_likelihood(tensor, result.model), rel=1e-12)


@pytest.mark.slow
def test_float32_survives_rates_below_its_range():
    tensor, _ = generate((60_000,) * 12, 2, 300, random_state=0)
    wide, narrow = (
        cp_apr(tensor, 2, max_iter=1, random_state=0, dtype=d) for d in (np.float64, np.float32)
    )
    assert narrow.model.weights.sum() == pytest.approx(300, rel=1e-5)
    assert narrow.log_likelihood == pytest.approx(wide.log_likelihood, rel=1e-5)


def test_float32_is_close_on_long_rows():
    X, init = random_counts((2, 600, 500), 2.0), random_start((2, 600, 500), 5)
    result = cp_apr(X, 5, init=init, max_iter=3, dtype="float32")
    assert_same_model(result.model, reference.algorithm_3(X, init, max_iter=3), 1e-5)


@pytest.mark.parametrize("method", ["mu", "rowmu"])
def test_only_the_scooch_frees_an_inadmissible_zero(method):
    factors = [np.array([[0.8, 0.1], [0.1, 0.3], [0.1, 0.6]])] * 3
    X = reference.means(SimpleNamespace(weights=np.array([600, 400]), factors=factors))
    start = [factor.copy() for factor in factors]
    start[0][0, 0] = 0
    options = {"init": ([600, 400], start), "method": method, "max_iter": 300}
    stuck, freed = cp_apr(X, 2, kappa=0, **options), cp_apr(X, 2, **options)
    assert not stuck.converged
    assert stuck.model.factors[0][0].min() == 0
    assert reference.kkt_violation(X, stuck.model) > 0.01
    assert freed.converged
    np.testing.assert_allclose(reference.means(freed.model), X, rtol=1e-2)


@pytest.mark.parametrize("method", ["mu", "rowmu", "cd", "pdnr"])
@pytest.mark.parametrize("eps", [None, 0])
def test_dead_components_and_zero_rates_make_no_nan(method, eps):
    X, (weights, factors) = random_counts((5, 4, 3), 2.0), random_start((5, 4, 3), 3)
    factors[1][:, 2] = 0
    factors[0][1] = 0
    result = cp_apr(X, 3, init=(weights, factors), method=method, eps=eps, max_iter=30)
    for factor in result.model.factors:
        np.testing.assert_allclose(factor.sum(axis=0), 1)
    assert result.log_likelihood == pytest.approx(reference.log_likelihood(X, result.model))
    assert np.isfinite(result.log_likelihood)
