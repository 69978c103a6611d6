"""`anomalies` with `dispersion`, `fdr`, `by` and `direction`, against SciPy on dense arrays."""

import dask.config
import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import cli, labelled
from hypothesis import given
from hypothesis import strategies as st
from reference import dispersed_counts
from scipy import optimize, stats

from dask_cpapr import InputError, KruskalModel, anomalies, ingest
from dask_cpapr.analysis.scoring.tails import log_lower_tail, log_upper_tail


def distribution(means, theta):
    return stats.nbinom(means / theta, 1 / (1 + theta)) if theta else stats.poisson(means)


def problem(seed, theta=0.0, shape=(7, 6, 5), scale=3.0):
    random = np.random.default_rng(seed)
    model = KruskalModel([scale, 2 * scale], [random.gamma(1, 1, (n, 2)) for n in shape])
    means = np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)
    return dispersed_counts(means, theta, random), means, model


def reference(counts, means, theta, direction, fdr, observed=None):
    """The log_p and q of each cell that should be listed."""
    observed = np.ones(counts.shape, bool) if observed is None else observed
    x, chances = counts[observed], distribution(means[observed], theta)
    log_p = chances.logsf(x - 1) if direction == "high" else chances.logcdf(x)
    q = stats.false_discovery_control(np.exp(log_p).clip(max=1))
    index = pd.MultiIndex.from_arrays(observed.nonzero())
    table = pd.DataFrame({"count": x, "expected": means[observed], "log_p": log_p, "q": q}, index)
    table = table[(table["count"] > 0) | (direction == "low")].sort_values("log_p")
    return table[table.q <= fdr] if fdr else table.drop(columns="q")


def assert_same_cells(found, wanted, k):
    assert found.log_p.is_monotonic_increasing
    found = found.set_axis(pd.MultiIndex.from_frame(found.index.to_frame()))
    assert list(found) == list(wanted)
    assert found.index.is_unique
    # Cells whose chance rounds to 1 may come in any order.
    np.testing.assert_allclose(found.log_p, wanted.log_p[:k], rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(found, wanted.loc[found.index], rtol=1e-8, atol=1e-12)


@given(
    seed=st.integers(0, 1000),
    theta=st.sampled_from([0.0, 0.3, 4.0]),
    direction=st.sampled_from(["high", "low"]),
    fdr=st.sampled_from([None, 0.05, 0.5]),
    by=st.sampled_from([None, [1], [2, 0]]),
    k=st.sampled_from([None, 4]),
    block=st.sampled_from([None, 13]),
    has_missing=st.booleans(),
)
def test_against_dense_arrays(seed, theta, direction, fdr, by, k, block, has_missing):
    counts, means, model = problem(seed, theta)
    counts[1, :3, 2] += 25
    counts[[0, 3, 6], 2:] = 0
    observed, missing = np.ones(counts.shape, bool), None
    if has_missing:
        missing = [pd.DataFrame({"mode0": [2, 3], "mode1": [1, 4]}), pd.DataFrame({"mode2": [0]})]
        observed[2, 1] = observed[3, 4] = observed[:, :, 0] = False
    options = {"dispersion": theta, "direction": direction, "fdr": fdr, "by": by, "k": k}
    with dask.config.set({"cpapr.block-size": block}):
        found = anomalies(counts * observed, model, missing=missing, **options)
    if by:
        sums = "ijk->" + "".join("ijk"[mode] for mode in by)
        counts, means, cells = (np.einsum(sums, a * observed) for a in (counts, means, 1))
        observed = cells > 0
    assert_same_cells(found, reference(counts, means, theta, direction, fdr, observed), k)


def test_silences_in_a_shape_too_large_to_visit(tmp_path, client):
    size = 20_000
    column = np.full((size, 1), 1e-5)
    column[[5, 17_000]] = [[4], [3]]
    model = KruskalModel([1.0], [column] * 3)
    (tmp_path / "x.tns").write_text(f"6 6 6 60\n6 6 17001 1\n{size} {size} {size} 1\n")
    tensor = ingest(tmp_path / "x.tns", tmp_path / "x.zarr")
    found = anomalies(tensor, model, direction="low", k=3, client=client)
    assert found.index.tolist() == [(5, 17_000, 5), (17_000, 5, 5), (5, 5, 17_000)]
    np.testing.assert_allclose(found.log_p, [-48, -48, np.log(49) - 48])
    assert len(anomalies(tensor, model, direction="low", fdr=0.05)) == 6  # not the mean of 27
    assert anomalies(tensor, model, direction="low").expected.iloc[-1] == pytest.approx(16e-5)


def test_a_silent_label_is_found_but_not_a_period_outside_the_tensor():
    names = {"who": ["ann", "bo"], "day": ["2024-01-01", "2024-01-02"]}
    model = KruskalModel(
        [30.0], [np.ones((2, 1))] * 2, mode_names=list(names), labels=[*names.values()]
    )
    tensor = labelled([[29]], who=["bo"], day=["2024-01-02"])
    assert anomalies(tensor, model, direction="low", fdr=0.05).index.tolist() == [
        ("ann", "2024-01-02")
    ]
    assert anomalies(tensor, model, by="day").expected.to_dict() == {"2024-01-02": 60}


def test_sums_count_new_labels_unless_they_are_skipped():
    model = KruskalModel([2.0], [[[1.0]]] * 2, mode_names=["who", "port"], labels=[["bo"], [22]])
    tensor = labelled([[3, 40]], who=["bo"], port=[22, 23])
    with pytest.warns(UserWarning, match="Their events count"):
        assert anomalies(tensor, model, by="who")["count"].tolist() == [43]
    assert anomalies(tensor, model, by="who", skip_unrated=True)["count"].tolist() == [3]


@pytest.mark.parametrize("theta", [0.05, 1.0, 300.0])
def test_auto_is_the_likeliest_dispersion(theta):
    counts, means, model = problem(0, theta, (30, 20, 20))

    def cost(power):
        return -distribution(means, 10**power).logpmf(counts).sum()

    best = 10 ** optimize.minimize_scalar(cost, bounds=(-4, 4)).x
    found = anomalies(counts, model, dispersion="auto").attrs["dispersion"]
    assert found == pytest.approx(best, rel=0.02)
    assert found == pytest.approx(theta, rel=0.5)


def test_counts_that_vary_little_are_taken_as_poisson():
    _, means, model = problem(0)
    assert anomalies(means.round(), model, dispersion="auto").attrs["dispersion"] == 0


@pytest.mark.parametrize(
    ("count", "mean", "theta"),
    [
        (3000, 2, 0.5),
        (900, 1e-200, 3),
        (1, 1e-305, 2),
        (400, 1, 1e-6),
        (9000, 50, 8),
        (7, 3, 1e9),
    ],
)
def test_far_upper_tails(count, mean, theta):
    with mpmath.workdps(60):
        a, b, x = mpmath.mpf(count), mpmath.mpf(mean) / theta, theta / (1 + mpmath.mpf(theta))
        wanted = float(mpmath.log(mpmath.betainc(a, b, 0, x, regularized=True)))
    found = log_upper_tail(np.array([count]), np.array([mean * 1.0]), np.log([mean]), theta)
    assert found[0] == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("theta", [0, 1e-5, 2])
@pytest.mark.parametrize(("count", "mean"), [(0, 5000), (3, 5000), (500, 9000)])
def test_far_lower_tails(count, mean, theta):
    wanted = np.logaddexp.reduce(distribution(mean, theta).logpmf(np.arange(count + 1)))
    found = log_lower_tail(np.array([count]), np.array([mean * 1.0]), theta)
    assert found[0] == pytest.approx(wanted, rel=1e-8)


def test_discoveries_past_the_usual_k_bring_a_warning():
    counts, _, model = problem(0)
    with pytest.warns(UserWarning, match="first 100 of 210 discoveries"):
        anomalies(counts + 1000, model, fdr=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fdr": 1}, "fdr must lie between 0 and 1"),
        ({"dispersion": -1}, "dispersion must be 'auto'"),
        ({"direction": "both"}, "direction must be one of"),
        ({"by": []}, "one mode or more"),
        ({"by": [0, "mode0"]}, "each of them once"),
        ({"by": "who"}, "There is no mode 'who'"),
        (
            {"by": [0, 1], "missing": pd.DataFrame({"mode0": [0], "mode1": [0], "mode2": [0]})},
            "Keep only one of the two",
        ),
    ],
)
def test_bad_arguments(options, message):
    counts, _, model = problem(0)
    counts[0, 0, 0] = 0
    with pytest.raises(InputError, match=message):
        anomalies(counts, model, **options)


def test_the_flags(tmp_path):
    counts, _, model = problem(0)
    counts[4] = 0
    ingest(counts, tmp_path / "x"), model.save(tmp_path / "m")
    words = ["anomalies", tmp_path / "x", tmp_path / "m", "--by", 1, "--direction", "low"]
    words += ["--fdr", 0.01, "--dispersion", 0.5]
    facts = cli(*words, "--json").json
    assert (facts["mode_names"], facts["dispersion"]) == (["mode0"], 0.5)
    assert [(cell["labels"], cell["count"]) for cell in facts["anomalies"]] == [([4], 0)]
    assert cli(*words).out.split()[:7] == ["mode0", "count", "expected", "log_p", "q", "4", "0"]
