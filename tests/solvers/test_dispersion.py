"""The negative binomial likelihood, against SciPy's and against a general optimiser."""

from itertools import pairwise

import dask.config
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, cp_apr
from dask_cpapr.kernels.bursts import bursts_in, excess_in
from dask_cpapr.kernels.layout import Block, padded_factor

pytestmark = [
    pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Counts in missing cells"),
]

METHODS = ["mu", "rowmu", "cd", "pdnr"]
RANDOM = np.random.default_rng(2)
SHAPE = (12, 10, 8)
TRUTH = KruskalModel(
    [5000, 4000, 3000], [reference.normalised(RANDOM.random((n, 3)) ** 4)[1] for n in SHAPE]
)
X = reference.dispersed_counts(reference.means(TRUTH), 4.0, RANDOM)
X[4] = 0  # a row that the nonzeros do not reach
TABLE = pd.DataFrame({"mode0": RANDOM.integers(0, 12, 25), "mode1": RANDOM.integers(0, 10, 25)})
INIT = reference.random_start(SHAPE, 3)
CASES = {"alone": {}, "together": {"smoothing": 0.2, "missing": TABLE, "fixed": [2]}}
TERMS = {"alone": (), "together": (reference.observed_cells(SHAPE, [TABLE]), 0.2, [2])}


def objective(result, case="alone", theta=None):
    theta = theta or result.options["dispersion"]
    return reference.dispersed_objective(X, result.model, theta, *TERMS[case])


@given(st.integers(1, 3000), st.floats(-25, 25))
def test_the_kernels_give_the_sums_over_a_counts_events(count, log_r):
    r, k, ends = np.exp(log_r), np.arange(count), np.array([0, 1], np.uint32)
    block = Block(np.zeros((1, 1), np.uint16), np.array([count * 1.0]), ends[:1], ends)
    model = (padded_factor(np.ones((1, 1)), np.dtype(float)),), np.array([[r]])

    assert bursts_in(block, *model, 2.0)[0] == pytest.approx(2 * (r / (r + k)).sum(), rel=1e-11)
    assert excess_in(block, *model) == pytest.approx(np.log1p(k / r).sum(), rel=1e-11, abs=1e-9)


@pytest.mark.parametrize("theta", [4.0, "auto"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_the_fit_meets_the_kkt_conditions(method, case, theta):
    options = CASES[case] | {"method": method, "init": INIT, "max_iter": 5000}
    result = cp_apr(X, 3, dispersion=theta, **options)

    used = result.options["dispersion"]
    violation = reference.dispersed_violation(X, result.model, used, *TERMS[case])
    assert result.converged
    assert violation < 1e-4
    assert result.kkt_violation == pytest.approx(violation, abs=1e-9)
    plain = reference.objective(X, result.model, *TERMS[case][:1])
    assert result.log_likelihood == pytest.approx(plain, rel=1e-11)
    if theta == "auto":
        nearby = [objective(result, case, used * step) for step in (0.999, 1.001)]
        assert objective(result, case) > max(nearby)
    else:
        assert used == theta


@pytest.mark.parametrize("theta", [4.0, "auto"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("method", "heavy"), [*((m, None) for m in METHODS), ("cd", 20)])
def test_the_objective_never_falls(method, heavy, case, theta):
    options = CASES[case] | {"method": method, "init": INIT, "extrapolate": False, "kappa": 0}
    with dask.config.set({"cpapr.heavy-row": heavy}):
        fits = [cp_apr(X, 3, dispersion=theta, max_iter=n, tol=0, **options) for n in range(1, 8)]

    values = [objective(fit, case) for fit in fits]
    assert all(later >= earlier - 1e-8 for earlier, later in pairwise(values))
    assert values[-1] > values[0] + 1


def test_the_optimum_is_that_of_a_general_optimiser():
    def model_at(values):
        factors = np.split(np.exp(values[1:]).reshape(-1, 3), np.cumsum(SHAPE)[:-1])
        return KruskalModel(np.ones(3), factors)

    def loss(values):
        model, theta = model_at(values), np.exp(values[0])
        slopes = reference.dispersed_slopes(X, reference.means(model), theta)
        by_entry = [
            A * (reference.unfolded(slopes, n) @ reference.pi(model.factors, n))
            for n, A in enumerate(model.factors)
        ]
        low, value, high = (
            reference.dispersed_objective(X, model, theta * np.exp(h)) for h in (-1e-4, 0, 1e-4)
        )
        return -value, -np.append((high - low) / 2e-4, np.vstack(by_entry))

    start = np.append(0.0, np.log(np.vstack(TRUTH.factors) * TRUTH.weights ** (1 / 3) + 0.01))
    how = {"ftol": 1e-15, "gtol": 1e-7, "maxiter": 3000}
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=how)

    result = cp_apr(X, 3, method="cd", dispersion="auto", search=1, random_state=0, tol=1e-7)

    assert objective(result) == pytest.approx(-best.fun, abs=1e-2)
    assert max(result.start_scores) == pytest.approx(-best.fun, abs=0.5)
    assert result.options["dispersion"] == pytest.approx(np.exp(best.x[0]), rel=1e-3)
    assert dask_cpapr.factor_match_score(result, model_at(best.x)) > 0.999


def test_theta_is_0_for_counts_that_vary_less_than_poisson_ones_and_then_the_fit_is_plain():
    counts = np.rint(reference.means(TRUTH)).astype(int)
    result = cp_apr(counts, 3, method="cd", init=TRUTH, dispersion="auto", tol=1e-8)

    assert result.options["dispersion"] == 0
    reference.assert_same_model(result.model, cp_apr(counts, 3, init=TRUTH, tol=1e-8).model, 1e-6)


def test_planted_components_are_found_in_large_bursts_only_with_dispersion():
    bursts, truth = dask_cpapr.generate((40, 30, 20), 3, 3000, random_state=1)
    counts = reference.in_bursts(
        bursts.to_coo().todense(), lambda size: np.random.default_rng(0).logseries(0.995, size)
    )
    options = {"method": "cd", "search": 1, "random_state": 0, "ftol": 1e-7}
    plain, dispersed = (cp_apr(counts, 3, dispersion=theta, **options) for theta in (0, "auto"))

    assert dispersed.options["dispersion"] == pytest.approx(199, rel=0.15)
    weights = truth.weights * counts.sum() / truth.weights.sum()
    scores = [
        dask_cpapr.factor_match_score((weights, truth.factors), r) for r in (plain, dispersed)
    ]
    assert 1 - scores[1] < min(0.1, 0.75 * (1 - scores[0]))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_cluster_that_streams_split_rows_gives_the_same_fit(method, client, tmp_path):
    tensor = dask_cpapr.ingest(X, tmp_path / "x.zarr", chunk_size=50)
    options = CASES["together"] | {"method": method, "init": INIT, "max_iter": 5, "tol": 0}
    with dask.config.set({"cpapr.heavy-row": 45}):
        expected = cp_apr(X, 3, dispersion="auto", **options)
        with dask.config.set({"cpapr.cache-limit": 0, "cpapr.block-size": 32}):
            found = cp_apr(tensor, 3, dispersion="auto", client=client, **options)

    reference.assert_same_model(found.model, expected.model, 1e-7)
    assert found.options["dispersion"] == pytest.approx(expected.options["dispersion"], rel=1e-7)
    assert found.kkt_violation == pytest.approx(expected.kkt_violation, rel=1e-5)


@pytest.mark.parametrize("method", ["mu", "rowmu"])
def test_float32_reaches_the_same_optimum(method):
    options = {"method": method, "init": TRUTH, "dispersion": 4, "max_iter": 5000}
    single, double = (cp_apr(X, 3, dtype=dtype, **options) for dtype in ("float32", "float64"))
    assert single.converged
    reference.assert_same_model(single.model, double.model, 1e-3)


@pytest.mark.parametrize("sweeps", [2, 7, 16])
@pytest.mark.parametrize("method", ["mu", "cd"])
def test_a_checkpoint_resumes_with_its_theta(method, sweeps, tmp_path):
    options = {"method": method, "dispersion": "auto", "search": 1, "random_state": 0}
    options |= {"max_iter": 30, "checkpoint": tmp_path / "fit.zarr"}
    whole, left = cp_apr(X, 3, **options | {"checkpoint": None}), iter(range(sweeps, -1, -1))

    cp_apr(X, 3, callback=lambda _: not next(left), **options)
    resumed = cp_apr(X, 3, **options)

    assert resumed.options["dispersion"] == whole.options["dispersion"]
    reference.assert_same_model(resumed.model, whole.model, 0)
    with pytest.raises(InputError, match=r"dispersion='auto', not 2\.0"):
        cp_apr(X, 3, **options | {"dispersion": 2})


def test_the_command_takes_it_and_the_result_keeps_it(tmp_path):
    dask_cpapr.ingest(X, store := tmp_path / "x.zarr")
    words = "--rank", 3, "--method", "cd", "--search", 1, "--seed", 0, "--dispersion", "auto"
    assert cli("fit", store, *words, "--out", tmp_path / "result.zarr").status == 0
    assert 3 < dask_cpapr.load_result(tmp_path / "result.zarr").options["dispersion"] < 5


@pytest.mark.parametrize(
    ("counts", "theta", "message"),
    [([[0.5, 2]], 1, "dispersion needs whole counts"), ([[1, 2]], -1, "dispersion must be")],
)
def test_bad_arguments_are_refused(counts, theta, message):
    with pytest.raises(InputError, match=message):
        cp_apr(np.array(counts), 1, dispersion=theta)
