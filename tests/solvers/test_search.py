"""`search` and `init="svd"`."""

import numpy as np
import pytest
import reference
from helpers import cli
from scipy.stats import entropy

import dask_cpapr
from dask_cpapr import cp_apr
from dask_cpapr.engine.components import merge_groups
from dask_cpapr.engine.svd import svd_point
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem
from dask_cpapr.runtime import executor_for
from dask_cpapr.solvers.jobs import engine_for

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
X = reference.planted_counts((14, 12, 9), 5, 3000)


def test_merges_are_those_of_least_divergence():
    weights, factors = reference.random_start((9, 8, 7), 8)
    factors = [reference.normalised(factor**4 * (factor > 0.3))[1] for factor in factors]
    found = merge_groups(None, factors, weights, 3)

    def joined(group):
        columns = [factor[:, group] @ weights[group] for factor in factors]
        return np.array([weights[group].sum() * entropy(column) for column in columns])

    def cost(pair):
        losses = joined(pair[0] + pair[1]) - joined(pair[0]) - joined(pair[1])
        return losses.sum() - losses.max()

    groups = [[r] for r in range(8)]
    while len(groups) > 3:
        a, b = min(((a, b) for a in groups for b in groups if a < b), key=cost)
        groups = [group for group in groups if group not in (a, b)] + [a + b]
    assert {frozenset(np.flatnonzero(found == g)) for g in range(3)} == set(map(frozenset, groups))


def test_the_svd_start_is_nndsvd(tmp_path):
    counts = reference.planted_counts((40, 3, 30), 4, 50_000)
    tensor = dask_cpapr.ingest(counts, tmp_path / "x.zarr")
    with engine_for(Problem(tensor, executor_for()), Options(4, init="svd")) as engine:
        point = engine.attempt(lambda: svd_point(engine, 4, (0, 0)))

    U, _, Vt = np.linalg.svd(counts.sum(axis=1))
    for r in range(4):
        parts = [(np.maximum(s * U[:, r], 0), np.maximum(s * Vt[r], 0)) for s in (1, -1)]
        best = max(parts, key=lambda part: np.linalg.norm(part[0]) * np.linalg.norm(part[1]))
        for expected, factor in zip(best, (point.factors[0], point.factors[2]), strict=True):
            is_large = expected > 0.01
            ratios = factor[is_large, r] / expected[is_large]
            np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-5)
    assert min(factor.min() for factor in point.factors) > 0
    assert point.weights.sum() == pytest.approx(counts.sum())


@pytest.mark.parametrize("counts", [[[3, 0], [0, 0]], [[1, 2, 3]], np.ones((3, 3, 3)), 1e90 * X])
@pytest.mark.parametrize("options", [{"init": "svd"}, {"search": 2}])
def test_a_rank_above_that_of_the_data_is_no_trouble(counts, options):
    counts = np.array(counts)
    result = cp_apr(counts, 4, method="cd", random_state=0, max_iter=30, **options)
    assert np.isfinite(result.log_likelihood)
    assert result.model.weights.sum() == pytest.approx(counts.sum(), rel=1e-2)


@pytest.mark.parametrize("method", ["mu", "rowmu", "cd", "pdnr"])
def test_a_search_ends_at_a_kkt_point_above_all_that_it_tried(method):
    result = cp_apr(X, 4, method=method, search=3, random_state=0, max_iter=5000)

    assert result.converged
    assert reference.kkt_violation(X, result.model) < 1e-4
    assert len(result.start_scores) == 5
    assert reference.log_likelihood(X, result.model) >= max(result.start_scores) - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mu", "cd"])
def test_a_cluster_searches_as_threads_do(method, client):
    options = {"method": method, "search": 2, "random_state": 0, "max_iter": 4}
    found, expected = cp_apr(X, 3, client=client, **options), cp_apr(X, 3, **options)
    assert found.start_scores == pytest.approx(expected.start_scores, rel=1e-10)
    reference.assert_same_model(found.model, expected.model, 1e-8)


def test_stopping_at_any_stage_gives_the_wanted_rank_and_resumes_to_the_same_end(tmp_path):
    options = {"method": "cd", "search": 2, "random_state": 0, "max_iter": 12, "tol": 0}
    expected, path, likelihoods = cp_apr(X, 4, **options), tmp_path / "checkpoint.zarr", []

    def every_seventh(_):
        sweeps.append(None)
        return len(sweeps) % 7 == 0

    sweeps, result = [], None
    while result is None or result.stop_reason == "callback":
        result = cp_apr(X, 4, checkpoint=path, callback=every_seventh, **options)
        saved = dask_cpapr.load_model(path)
        assert result.model.rank == saved.rank == 4
        likelihoods.append(reference.log_likelihood(X, saved))
        assert result.log_likelihood == pytest.approx(likelihoods[-1], rel=1e-12)

    assert len(likelihoods) > 6
    assert likelihoods == sorted(likelihoods)
    reference.assert_same_model(result.model, expected.model, 1e-12)


@pytest.mark.slow
def test_a_search_reaches_the_good_optimum_of_enron(shared_data):
    tensor = shared_data / "enron" / "enron.tns"
    fits = [cp_apr(tensor, 10, method="cd", search=4, random_state=seed) for seed in range(5)]
    assert np.median([fit.log_likelihood for fit in fits]) > -10_000


def test_the_command_starts_from_the_svd(tmp_path):
    dask_cpapr.ingest(X, tmp_path / "x.zarr")
    flags = "--rank", 3, "--init", "svd", "--seed", 0, "--max-iter", 3, "--out", tmp_path / "r.zarr"
    facts = cli("fit", tmp_path / "x.zarr", *flags, "--json").json

    expected = cp_apr(X, 3, init="svd", random_state=0, max_iter=3)
    assert facts["log_likelihood"] == pytest.approx(expected.log_likelihood, rel=1e-12)
    assert dask_cpapr.load_result(tmp_path / "r.zarr").options["init"] == "svd"
