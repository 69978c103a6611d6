import tracemalloc

import dask.config
import mpmath
import numpy as np
import pandas as pd
import pytest
from helpers import cli, labelled, random_counts
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dask_cpapr import InputError, KruskalModel, MemoryLimitError, anomalies, generate
from dask_cpapr.analysis.scoring.tails import log_upper_tail

PEOPLE = KruskalModel(
    [1.0],
    [[[1.0], [2.0], [0.0]], [[1.0], [10.0]]],
    mode_names=["who", "day"],
    labels=[["ann", "bob", "cy"], [7, 9]],
)


def tail_of(count, mean):
    return log_upper_tail(np.array([count]), np.array([mean]), np.log([mean]))[0]


def exact_tail(count, mean):
    """The gamma density integrated from the mean down to 0, in 40 digits."""
    with mpmath.workdps(40):
        x, m = mpmath.mpf(count), mpmath.mpf(mean)
        if count < 1000:
            return float(mpmath.log(mpmath.gammainc(x, 0, m, regularized=True)))
        width = 1 / max(x - m, mpmath.sqrt(x))
        ends = [min(1, steps * width) for steps in (0, 2, 10, 100)]
        area = mpmath.quad(lambda u: mpmath.exp((x - 1) * mpmath.log1p(-u) + m * u), ends)
        return float(x * mpmath.log(m) - m - mpmath.loggamma(x) + mpmath.log(area))


@given(st.integers(1, 999), st.floats(-300, 3))
def test_the_tail_is_exact_for_small_counts(count, exponent):
    assert tail_of(count, 10**exponent) == pytest.approx(exact_tail(count, 10**exponent), rel=1e-11)


@pytest.mark.parametrize("count", [2000, 10_001, 10**7, 10**12, 2**53])
@pytest.mark.parametrize("deviations", [0.5, 3.9, 4.1, 6, 40])
def test_the_tail_is_exact_for_large_counts(count, deviations):
    mean = count - deviations * count**0.5
    assert tail_of(count, mean) == pytest.approx(exact_tail(count, mean), rel=1e-7)


def test_a_likely_count_keeps_its_digits():
    assert tail_of(1, 50.0) == pytest.approx(-np.exp(-50), rel=1e-12, abs=0)


def test_a_mean_too_small_for_a_float_is_still_a_rate():
    model = KruskalModel([1.0, 3.0], [[[1e-200, 1e-200]], [[1e-200, 1e-200], [1.0, 1.0]]])
    found = anomalies(np.array([[2, 1]]), model)
    log_means = np.log(4) - np.log(10) * np.array([400, 200])
    np.testing.assert_allclose(found["log_p"], [2 * log_means[0] - np.log(2), log_means[1]])


@given(st.integers(0, 99), st.integers(1, 150), st.integers(5, 200))
def test_the_table_is_the_head_of_all_cells_by_scipy(seed, k, block):
    counts, random = random_counts((6, 5, 4), 2, seed), np.random.default_rng(seed)
    model = KruskalModel([5.0, 9.0], [random.random((size, 2)) for size in counts.shape])
    means = np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)
    log_p = stats.poisson.logsf(counts - 1, means)
    order = sorted(zip(*counts.nonzero(), strict=True), key=log_p.__getitem__)[:k]
    with dask.config.set({"cpapr.block-size": block}):
        found = anomalies(labelled(counts, a=None, b=None, c=None), model, k=k)
    assert list(found.index) == order
    assert list(found.columns) == ["count", "expected", "log_p"]
    np.testing.assert_allclose(found, [(counts[c], means[c], log_p[c]) for c in order], atol=1e-13)


def test_ties_come_in_one_order_however_the_tensor_is_cut():
    flat = KruskalModel([1.0], [np.ones((9, 1)), np.ones((7, 1))])
    with dask.config.set({"cpapr.block-size": 4}):
        found = anomalies(np.full((9, 7), 3), flat, k=9)
    assert list(found.index) == [*((0, j) for j in range(7)), (1, 0), (1, 1)]


def test_rows_match_by_label_and_modes_by_name():
    found = anomalies(labelled([[30], [4]], day=[9, 7], who=["bob"]), PEOPLE)
    assert found.index.names == ["day", "who"]
    assert found["expected"].to_dict() == {(9, "bob"): 20, (7, "bob"): 2}


def test_cells_without_a_rate_come_first_or_are_skipped():
    tensor = labelled([[50, 1], [2, 0], [3, 0]], who=["ann", "cy", "dee"], day=["7", "n/a"])
    with pytest.warns(UserWarning, match="1 in 'who', such as 'dee'; 1 in 'day'"):
        found = anomalies(tensor, PEOPLE)
    assert list(found.index) == [("dee", "7"), ("cy", "7"), ("ann", "n/a"), ("ann", "7")]
    assert found["expected"].tolist() == [0, 0, 0, 1]
    assert np.isneginf(found["log_p"]).tolist() == [True, True, True, False]
    assert list(anomalies(tensor, PEOPLE, skip_unrated=True).index) == [("ann", "7")]
    assert anomalies(labelled([[1]], who=["cy"], day=[7]), PEOPLE, skip_unrated=True).empty


@pytest.mark.parametrize(
    ("tensor", "options", "words"),
    [
        (np.full((3, 2), 0.5), {}, "whole counts"),
        (np.ones((3, 2)), {"k": 0}, "k must"),
        (np.ones((3, 2, 2)), {}, "has 3 modes"),
        (np.ones((2, 2)), {}, "model's shape"),
        (labelled([[1]], who=["ann"], day=[10]), {}, "fold_in"),
        (labelled([[1]], day=[7], name=["ann"]), {}, "model's order"),
    ],
)
def test_bad_input_is_refused(tensor, options, words):
    with pytest.raises(InputError, match=words):
        anomalies(tensor, PEOPLE, **options)


def test_a_label_that_the_model_has_twice_is_refused():
    model = KruskalModel(PEOPLE.weights, PEOPLE.factors, labels=[["ann", "bob", "ann"], [7, 9]])
    with pytest.raises(InputError, match="'ann' twice"):
        anomalies(labelled([[1]], who=["ann"], day=[7]), model)


def test_a_store_is_streamed_and_scores_alike_on_a_cluster(tmp_path, client):
    store = tmp_path / "t.zarr"
    tensor, truth = generate((900, 800, 700), 4, 600_000, store=store, chunk_size=2**13)
    whole = anomalies(tensor, truth)
    with dask.config.set({"cpapr.block-size": 2**13, "num_workers": 1}):
        tracemalloc.start()
        try:
            streamed = anomalies(store, truth)
            assert tracemalloc.get_traced_memory()[1] < 8 * tensor.nnz
        finally:
            tracemalloc.stop()
        pd.testing.assert_frame_equal(streamed, whole)
        pd.testing.assert_frame_equal(anomalies(store, truth, client=client), whole)
    with pytest.raises(MemoryLimitError, match="Lower k"):
        anomalies(tensor, truth, k=10**9, memory_limit="400MiB")


def test_the_command_scores_a_table(tmp_path):
    PEOPLE.save(tmp_path / "model")
    (tmp_path / "new.csv").write_text("who,day,n\nann,7,6\nbob,9,20\n\x1b[2Jeve,7,1\n")
    words = ["anomalies", tmp_path / "new.csv", tmp_path / "model", "--count", "n"]
    words += ["-m", "who", "-m", "day"]
    facts = cli(*words, "-k", 2, "--json").json
    assert facts["mode_names"] == ["who", "day"]
    unrated, rated = facts["anomalies"]
    assert (unrated["expected"], unrated["log_p"]) == (0, None)
    assert (str(rated["labels"][1]), rated["count"], rated["expected"]) == ("7", 6, 1)
    assert rated["log_p"] == pytest.approx(stats.poisson.logsf(5, 1))
    shown = cli(*words)
    assert shown.out.splitlines()[1].split() == ["\\x1b[2Jeve", "7", "1", "0", "-inf"]
    assert "lacks" in shown.err
    assert "eve" not in cli(*words, "--skip-unrated").out
    assert cli(*words, "-k", 0).status == 1
