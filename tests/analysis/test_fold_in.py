import dask.config
import numpy as np
import pytest
from helpers import random_counts
from hypothesis import given
from hypothesis import strategies as st
from test_anomalies import labelled

from dask_cpapr import ConvergenceWarning, InputError, KruskalModel, anomalies, fold_in, generate
from dask_cpapr.engine import passes

PEOPLE, PLACES = list("abcdef"), [10, 20, 30, 40, 50]


def model_for(seed=0):
    random = np.random.default_rng(seed)
    return KruskalModel(
        [3.0, 1.0, 2.0],
        [random.random((size, 3)) ** 3 for size in (6, 5, 2)],
        mode_names=["who", "where", "month"],
        labels=[PEOPLE, PLACES, ["jan", "feb"]],
    )


def means_of(model):
    return np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)


def assert_optimal(counts, model, mode):
    """The KKT conditions in one mode, which prove the optimum since the problem is convex."""
    sums = [factor.sum(axis=0) for factor in model.factors]
    others = [f / s for n, (f, s) in enumerate(zip(model.factors, sums, strict=True)) if n != mode]
    ratios = np.divide(counts, means_of(model), out=np.zeros(counts.shape), where=counts > 0)
    phi = np.einsum("ijk,jr,kr->ir", np.moveaxis(ratios, mode, 0), *others)
    scaled = model.factors[mode] / sums[mode] * model.weights * np.prod(sums, axis=0)
    assert np.abs(np.minimum(scaled, 1 - phi)).max() < 2e-6


@given(st.integers(0, 99), st.integers(0, 2), st.integers(1, 7))
def test_the_new_rows_are_optimal_and_the_rest_is_untouched(seed, mode, rows):
    model = model_for(seed)
    counts = random_counts([rows if n == mode else s for n, s in enumerate(model.shape)], 2, seed)
    folded = fold_in(counts, model, mode)
    assert_optimal(counts, folded, mode)
    np.testing.assert_allclose(folded.factors[mode].sum(axis=0), 1)
    assert folded.labels[mode] is None
    for other in {0, 1, 2} - {mode}:
        np.testing.assert_array_equal(folded.factors[other], model_for(seed).factors[other])
        np.testing.assert_array_equal(folded.labels[other], model.labels[other])


def test_absent_labels_are_rows_without_events_and_new_ones_are_left_out():
    counts = random_counts((2, 4, 3), 5)
    tensor = labelled(counts, month=["apr", "mar"], who=["e", "zed", "a", "c"], where=[20, 30, 50])
    lost = f"1 in 'who', such as 'zed'.*left out: {counts[:, 1].sum()} of {counts.sum()}"
    with pytest.warns(UserWarning, match=lost):
        folded = fold_in(tensor, model_for(), "month")
    whole = np.zeros((6, 5, 2))
    whole[np.ix_([4, 0, 2], [1, 2, 4])] = np.moveaxis(counts[:, [0, 2, 3]], 0, 2)
    assert_optimal(whole, folded, 2)
    assert folded.mode_names == ("who", "where", "month")
    assert folded.labels[2].tolist() == ["apr", "mar"]
    assert len(anomalies(tensor, folded, skip_unrated=True)) == np.count_nonzero(whole)


def test_events_that_no_component_can_explain_do_not_disturb_the_rest():
    model, counts = model_for(), random_counts((6, 5, 3), 3)
    model.factors[0][2] = 0
    counts[:, :, 1] = 0
    folded = fold_in(counts, model, 2)
    counts[2] = 0
    assert_optimal(counts, folded, 2)
    assert not folded.factors[2][1].any()


def test_a_dead_component_stays_dead():
    model, counts = model_for(), random_counts((6, 5, 3), 3)
    model.weights[1] = 0
    folded = fold_in(counts, model, -1)
    assert folded.weights[1] == 0
    assert means_of(folded).sum() == pytest.approx(counts.sum(), rel=1e-5)


def test_a_store_is_renumbered_out_of_core_on_a_cluster(tmp_path, client, monkeypatch):
    tensor, truth = generate((60, 50, 40), 3, 20_000, store=tmp_path / "t.zarr", random_state=0)
    names = [tensor.mode_names[n] for n in (1, 0, 2)]
    swapped = KruskalModel(truth.weights, [truth.factors[n] for n in (1, 0, 2)], mode_names=names)
    monkeypatch.setattr(passes, "_MOST_IN_MEMORY", 0)
    with dask.config.set({"cpapr.block-size": 3000}):
        folded = fold_in(tmp_path / "t.zarr", swapped, 2, client=client)
    assert_optimal(tensor.to_coo().todense().swapaxes(0, 1), folded, 2)
    np.testing.assert_allclose(folded.weights, truth.weights, rtol=0.05)
    assert [path.name for path in tmp_path.iterdir()] == ["t.zarr"]


def test_running_out_of_sweeps_is_said():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fold_in(random_counts((6, 5, 3), 3), model_for(), 2, tol=0, max_iter=1)


@pytest.mark.parametrize(
    ("tensor", "mode", "words"),
    [
        (np.ones((6, 5, 3)), "year", "no mode 'year'"),
        (np.ones((6, 5, 3)), 0, "model's shape"),
        (np.ones((6, 5)), 0, "has 2 modes"),
        (labelled([[[1]]], who=["zed"], where=[10], month=["mar"]), 2, "none of the tensor's"),
        (
            labelled(np.eye(2)[..., None], who=["a", "z"], where=[0, 10], month=[1]),
            2,
            "Every event",
        ),
    ],
)
def test_bad_input_is_refused(tensor, mode, words):
    with pytest.raises(InputError, match=words):
        fold_in(tensor, model_for(), mode)
