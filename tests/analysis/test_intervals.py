"""`intervals` and its sampler."""

import dask.config
import numpy as np
import pandas as pd
import pytest
import reference
from reference import coverage
from scipy import stats

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, cp_apr, intervals
from dask_cpapr.kernels.gibbs import add_split
from dask_cpapr.kernels.layout import Block, padded_factor

X = reference.planted_counts()


@pytest.mark.parametrize("count", [1, 5, 40, 10_000])
def test_a_count_is_split_as_a_multinomial(count):
    chances, rows = np.array([0.5, 0.001, 0.3, 0, 0.199]), np.arange(40_000, dtype=np.uint32)
    starts = np.arange(len(rows) + 1, dtype=np.uint32)
    block = Block(
        np.zeros((len(rows), 1), np.uint16), np.full(len(rows), count * 1.0), rows, starts
    )
    other = padded_factor(np.array([[2, 1, 1, 1, 4.0]]), np.dtype(float))
    B, events = np.tile(chances / other[0, :5], (len(rows), 1)), np.zeros((len(rows), 5))

    add_split(block, (other,), B, rows, 7, events)

    assert (events.sum(axis=1) == count).all()
    expected = count * (np.diag(chances) - np.outer(chances, chances))
    spread = np.sqrt(expected.diagonal())
    assert (abs(events.mean(axis=0) - count * chances) <= 4 * spread / 200).all()
    assert (abs(np.cov(events.T) - expected) <= 0.04 * spread.max() * spread + 1e-9).all()


@pytest.mark.filterwarnings("ignore:The counts vary")
def test_at_rank_1_the_ranges_are_those_of_the_exact_posterior():
    found = intervals(X, cp_apr(X, 1), level=0.9, smoothing=0.5, draws=5, random_state=0)

    rows = X.sum(axis=(1, 2)) + 0.5
    for bound, chance, allowance in [(found.lower, 0.05, 0), (found.upper, 0.95, 0.05)]:
        assert bound.weights[0] == pytest.approx(stats.gamma.ppf(chance, X.sum() + 1))
        exact = stats.beta.ppf(chance, rows + allowance, rows.sum() - rows)
        np.testing.assert_allclose(bound.factors[0][:, 0], exact, rtol=2e-3)
    np.testing.assert_allclose(found.mean.factors[0][:, 0], rows / rows.sum())


@pytest.mark.parametrize("events", [5000, 50_000])
def test_the_ranges_hold_the_truth_as_often_as_they_say(events):
    tensor, truth = dask_cpapr.generate((150, 120, 90), 5, events, random_state=1)
    model = cp_apr(tensor, 5, method="cd", init=truth).model
    for share in coverage(intervals(tensor, model, random_state=0), truth, model):
        assert 0.9 <= share <= 0.98


def test_missing_cells_widen_the_ranges_and_do_not_bias_them():
    tensor, truth = dask_cpapr.generate((60, 50, 40), 3, 30_000, random_state=0)
    first, second = np.nonzero(np.random.default_rng(0).random((60, 50)) < 0.5)
    counts, missing = tensor.to_coo().todense(), pd.DataFrame({"mode0": first, "mode1": second})
    counts[first, second] = 0
    result = cp_apr(counts, 3, method="cd", init=truth, missing=missing)

    found = intervals(counts, result, random_state=0)

    assert min(coverage(found, truth, result.model)) >= 0.88
    whole = intervals(tensor, result.model, random_state=0)
    widths = [(each.upper.weights - each.lower.weights).sum() for each in (found, whole)]
    assert widths[0] > 1.2 * widths[1]


def test_the_ranges_of_a_matrix_cover_the_factorizations_that_fit_as_well():
    # No column has a zero, so part of each can move to the others with no change in any rate.
    random = np.random.default_rng(0)
    factors = [reference.normalised(0.2 + random.random((n, 3)) ** 3)[1] for n in (30, 40)]
    truth = KruskalModel([3e6, 2e6, 1e6], factors)
    counts = random.poisson(reference.means(truth))
    model = cp_apr(counts, 3, method="cd", random_state=0, ftol=1e-12).model

    found = intervals(counts, model, random_state=0)

    # The fit is far from the truth, though six million events would pin each entry to 1%.
    assert dask_cpapr.factor_match_score(truth, model) < 0.8
    assert coverage(found, truth, model)[1] >= 0.8
    assert ((found.lower.weights < truth.weights) & (truth.weights < found.upper.weights)).all()


@pytest.mark.slow
def test_a_cluster_that_streams_split_rows_makes_the_same_draws(client, tmp_path):
    tensor = dask_cpapr.ingest(X, tmp_path / "x.zarr", chunk_size=100)
    model = cp_apr(X, 3, method="cd", random_state=0).model
    reversed_model = KruskalModel(model.weights[::-1], [f[:, ::-1] for f in model.factors])
    expected = intervals(X, reversed_model, draws=5, random_state=3)

    with dask.config.set({"cpapr.cache-limit": 0, "cpapr.split-row": 50, "cpapr.partitions": 4}):
        found = intervals(tensor, reversed_model, draws=5, random_state=3, client=client)

    np.testing.assert_allclose(found.mean.weights, reversed_model.weights, rtol=0.1)
    for ours, theirs in zip(found.upper.factors, expected.upper.factors, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (X / 3, {}, "needs whole counts"),
        (X, {"level": 95}, "level must lie between 0 and 1"),
        (X, {"draws": 0}, "draws must be a whole number"),
        (X, {"smoothing": 0}, "needs a smoothing above 0"),
        (X[:5], {}, "has shape 12 x 10 x 8"),
    ],
)
def test_bad_arguments_are_refused(counts, options, message):
    with pytest.raises(InputError, match=message):
        intervals(counts, reference.random_start(X.shape, 2), **options)
