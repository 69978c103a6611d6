"""Smoothing, missing cells and fixed modes, against a dense statement of the objective."""

from itertools import pairwise

import dask.config
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import cli

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, cp_apr

pytestmark = [
    pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:Counts in missing cells"),
]

METHODS = ["mu", "rowmu", "cd", "pdnr"]
X = reference.planted_counts(events=1500)
X[4] = 0  # a row that the nonzeros do not reach
RANDOM = np.random.default_rng(1)
TABLES = [
    pd.DataFrame({"mode0": RANDOM.integers(0, 12, 25), "mode1": RANDOM.integers(0, 10, 25)}),
    pd.DataFrame({"mode2": RANDOM.integers(0, 8, 9), "mode1": RANDOM.integers(0, 10, 9)}),
    pd.DataFrame({f"mode{n}": RANDOM.integers(0, size, 40) for n, size in enumerate(X.shape)}),
]
OBSERVED = reference.observed_cells(X.shape, TABLES)
INIT = reference.random_start(X.shape, 3)
CASES = {
    "smoothing": {"smoothing": 0.2},
    "missing": {"missing": TABLES},
    "fixed": {"fixed": [1]},
    "together": {"smoothing": 0.2, "missing": TABLES, "fixed": ["mode1"]},
}


def terms(case):
    options = CASES[case]
    observed = OBSERVED if "missing" in options else True
    return observed, options.get("smoothing", 0.0), [1] if "fixed" in options else []


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_the_fit_meets_the_kkt_conditions_of_its_objective(method, case):
    result = cp_apr(X, 3, method=method, init=INIT, max_iter=5000, **CASES[case])

    assert result.converged
    violation = reference.objective_violation(X, result.model, *terms(case))
    assert violation < 1e-4
    assert result.kkt_violation == pytest.approx(violation, abs=1e-10)
    plain = reference.objective(X, result.model, terms(case)[0])
    assert result.log_likelihood == pytest.approx(plain, rel=1e-11)
    if "smoothing" in CASES[case]:
        assert reference.means(result.model).min() > 0


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("method", "heavy_row"), [*((method, None) for method in METHODS), ("cd", 20), ("rowmu", 20)]
)
def test_the_objective_never_falls(method, heavy_row, case):
    # Extrapolation would hide a fall, since it discards such a sweep, and a scooch may cause one.
    options = CASES[case] | {"method": method, "init": INIT, "extrapolate": False, "kappa": 0}
    with dask.config.set({"cpapr.heavy-row": heavy_row}):
        fits = [cp_apr(X, 3, max_iter=sweeps, tol=0, **options) for sweeps in range(1, 10)]

    values = [reference.objective(X, fit.model, *terms(case)) for fit in fits]
    assert all(later >= earlier - 1e-9 for earlier, later in pairwise(values))
    assert values[-1] > values[0] + 0.1


@pytest.mark.parametrize("method", ["mu", "rowmu"])
def test_multiplicative_updates_are_those_of_the_formula(method):
    alpha, A = 0.2, [reference.normalised(factor)[1] for factor in INIT[1]]
    weights = np.full(3, 500.0)
    start = weights, list(A)
    for n in [0, 1, 2] * 3:
        B, Pi = A[n] * weights, reference.pi(A, n)
        exposure = reference.unfolded(OBSERVED, n) @ Pi + alpha * len(B) / weights
        for _ in range(4):
            B = (B * reference.phi(X * OBSERVED, B, Pi, n) + alpha) / exposure
        weights, A[n] = reference.normalised(B)

    how = {"max_iter": 3, "max_inner": 4, "tol": 0, "extrapolate": False}
    result = cp_apr(X, 3, method=method, init=start, smoothing=alpha, missing=TABLES, **how)

    reference.assert_same_model(result.model, KruskalModel(weights, A))


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_cluster_that_streams_split_rows_gives_the_same_fit(method, client, tmp_path):
    tensor = dask_cpapr.ingest(X, tmp_path / "x.zarr", chunk_size=50)
    options = CASES["together"] | {"method": method, "init": INIT, "max_iter": 6, "tol": 0}
    with dask.config.set({"cpapr.heavy-row": 35}):
        expected = cp_apr(X, 3, **options)
        with dask.config.set({"cpapr.cache-limit": 0, "cpapr.block-size": 16}):
            found = cp_apr(tensor, 3, client=client, **options)

    reference.assert_same_model(found.model, expected.model)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-11)
    assert found.kkt_violation == pytest.approx(expected.kkt_violation, rel=1e-6)


@pytest.mark.parametrize("method", ["cd", "pdnr"])
def test_heavy_rows_reach_the_kkt_conditions_too(method):
    with dask.config.set({"cpapr.heavy-row": 20}):
        result = cp_apr(X, 3, method=method, init=INIT, **CASES["together"])
    assert result.converged
    assert reference.objective_violation(X, result.model, *terms("together")) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_smoothing_lifts_the_zeros_of_a_start_and_survives_spare_components(method):
    weights, factors = reference.random_start(X.shape, 6)
    weights[5], factors[0][:6, 0] = 0, 0

    result = cp_apr(X, 6, method=method, init=(weights, factors), smoothing=1.0, max_iter=200)

    assert min(factor.min() for factor in result.model.factors) > 0
    assert result.model.weights.sum() == pytest.approx(X.sum(), rel=1e-3)
    violation = reference.objective_violation(X, result.model, alpha=1.0)
    assert result.kkt_violation == pytest.approx(violation, abs=1e-8)


def test_fixed_factors_stay_through_starts_and_a_search():
    fixed = reference.normalised(INIT[1][1])[1]
    result = cp_apr(X, 3, method="cd", init=INIT, fixed="mode1", n_init=3, search=2, random_state=0)

    assert result.options["fixed"] == [1]
    order = np.argsort(result.model.factors[1][0])
    np.testing.assert_allclose(result.model.factors[1][:, order], fixed[:, fixed[0].argsort()])
    assert reference.objective_violation(X, result.model, fixed=[1]) < 1e-4


def test_with_a_third_of_the_fibres_missing_the_truth_is_recovered_and_filled_in():
    shape, random = (60, 50, 40), np.random.default_rng(0)
    tensor, truth = dask_cpapr.generate(shape, 4, 50_000, random_state=0)
    first, second = np.nonzero(random.random(shape[:2]) < 1 / 3)
    counts = tensor.to_coo().todense()
    counts[first, second] = 0
    options = {"method": "cd", "search": 1, "random_state": 0}

    result = cp_apr(counts, 4, missing=pd.DataFrame({"mode0": first, "mode1": second}), **options)

    assert dask_cpapr.factor_match_score(result, truth) > 0.95
    assert dask_cpapr.factor_match_score(cp_apr(counts, 4, **options), truth) < 0.8
    hidden = reference.means(truth)[first, second].sum()
    assert reference.means(result.model)[first, second].sum() == pytest.approx(hidden, rel=0.03)


def test_a_row_that_is_nearly_all_missing_keeps_its_rate():
    rates = np.einsum("i,j,k->ijk", [1, 2, 3], np.arange(1, 301), np.arange(1, 301))
    cells = np.indices((300, 300)).reshape(2, -1)[:, 1:]  # all but the smallest
    missing = pd.DataFrame({"mode0": 0, "mode1": cells[0], "mode2": cells[1]})

    result = cp_apr(rates, 1, method="cd", missing=missing, tol=1e-9, random_state=0)

    assert result.model.predict([[0], [299], [299]]) == pytest.approx(90_000, rel=1e-3)


def test_auto_smoothing_beats_none_on_new_events_and_can_be_repeated():
    tensor, _ = dask_cpapr.generate((80, 70, 60), 4, 3000, random_state=0)
    counts = tensor.to_coo().todense()
    old = np.random.default_rng(0).binomial(counts, 0.5)

    result = cp_apr(old, 4, method="cd", smoothing="auto", random_state=0)

    assert 0 < result.options["smoothing"] <= 0.3
    assert np.isfinite(dask_cpapr.log_likelihood(counts - old, result))
    plain = cp_apr(old, 4, method="cd", random_state=0)
    assert dask_cpapr.log_likelihood(counts - old, plain) == -np.inf
    reference.assert_same_model(cp_apr(old, **result.options).model, result.model, 0)


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_a_checkpoint_resumes_with_all_options_and_refuses_changes_by_name(method, tmp_path):
    options = CASES["together"] | {"method": method, "init": INIT, "smoothing": "auto"}
    options |= {"random_state": 0, "search": 1, "max_iter": 15, "tol": 0}
    path, seen = tmp_path / "checkpoint.zarr", []
    expected = cp_apr(X, 3, **options)

    cp_apr(X, 3, checkpoint=path, callback=lambda r: seen.append(r) or len(seen) == 14, **options)
    for change, name in [
        ({"missing": TABLES[:2]}, "other missing cells"),
        ({"smoothing": 7}, "smoothing="),
        ({"fixed": [0]}, "fixed="),
        ({"search": 2}, "search="),
    ]:
        with pytest.raises(InputError, match=name):
            cp_apr(X, 3, checkpoint=path, **options | change)
    resumed = cp_apr(X, 3, checkpoint=path, **options)

    reference.assert_same_model(resumed.model, expected.model, 1e-12)
    assert resumed.start_scores == pytest.approx(expected.start_scores, rel=1e-13)
    resumed.save(tmp_path / "result.zarr")
    repeated = cp_apr(X, **dask_cpapr.load_result(tmp_path / "result.zarr").options)
    reference.assert_same_model(repeated.model, expected.model, 1e-12)


def test_the_command_takes_all_options(tmp_path):
    store, start, out = (tmp_path / name for name in ("x.zarr", "start.zarr", "out.zarr"))
    dask_cpapr.ingest(X, store)
    KruskalModel(*INIT).save(start)
    flags = ["--init", start, "--fixed", 2, "--smoothing", 0.2, "--search", 1, "--seed", 0]
    for number, table in enumerate(TABLES):
        table.to_csv(tmp_path / f"{number}.csv", index=False)
        flags += ["--missing", tmp_path / f"{number}.csv"]
    flags += ["--method", "cd", "--out", out, "--report", tmp_path / "report.html", "--json"]

    facts = cli("fit", store, "--rank", 3, *flags).json

    expected = cp_apr(X, 3, method="cd", init=INIT, search=1, random_state=0, **CASES["together"])
    assert facts["log_likelihood"] == pytest.approx(expected.log_likelihood, rel=1e-12)
    assert "rows of 'mode0', 'mode1'" in facts["options"]["missing"]
    assert "smoothing=0.2" in cli("info", out).out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smoothing": -1}, "smoothing must be 'auto', 0, or a number"),
        ({"smoothing": "best"}, "smoothing must be"),
        ({"smoothing": float("nan")}, "smoothing must be"),
        ({"smoothing": True}, "smoothing must be"),
        ({"search": -1}, "search must be a whole number"),
        ({"init": "pca"}, "'svd' or 'sample'"),
        ({"fixed": [0]}, "give a model as init"),
        ({"fixed": [0], "init": "svd"}, "give a model as init"),
        ({"fixed": ["time"], "init": INIT}, "no mode 'time'"),
        ({"fixed": [0, 1, 2], "init": INIT}, "Every mode is fixed"),
        ({"fixed": 0, "init": (INIT[0], [INIT[1][0] * [1, 0, 1], *INIT[1][1:]])}, "Column 1 of"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        cp_apr(X, 3, **options)


def test_auto_smoothing_refuses_fractions():
    with pytest.raises(InputError, match="smoothing='auto' needs whole counts"):
        cp_apr(X / 3, 3, smoothing="auto")
