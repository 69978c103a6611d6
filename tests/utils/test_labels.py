"""Every call matches a model to a tensor by the same rule: names and labels before position."""

import re

import numpy as np
import pandas as pd
import pytest
import reference

from dask_cpapr import (
    InputError,
    KruskalModel,
    anomalies,
    cp_apr,
    factor_match_score,
    ingest,
    log_likelihood,
    write_report,
)

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
X = reference.planted_counts((5, 5, 4), 2, 900) + 1
FRAME = pd.DataFrame(np.argwhere(X), columns=["sender", "receiver", "day"]).assign(n=X.ravel())


@pytest.fixture
def tensor_of(tmp_path_factory):
    def make(frame, *modes):
        modes = modes or ("sender", "receiver", "day")
        return ingest(frame, tmp_path_factory.mktemp("t") / "store", modes=modes, count="n")

    return make


@pytest.fixture
def result(tensor_of):
    return cp_apr(tensor_of(FRAME), 2, method="cd", random_state=0)


def shuffled(model):
    """The same model with its first two modes swapped and its rows reversed."""
    return KruskalModel(
        model.weights,
        [model.factors[n][::-1] for n in (1, 0, 2)],
        mode_names=[model.mode_names[n] for n in (1, 0, 2)],
        labels=[model.labels[n][::-1] for n in (1, 0, 2)],
    )


def test_the_order_of_modes_and_rows_changes_nothing(tensor_of, result, tmp_path):
    swapped = tensor_of(FRAME, "receiver", "sender", "day")
    worst = anomalies(tensor_of(FRAME), result, k=1)["log_p"].item()
    for tensor, model in [(swapped, result.model), (tensor_of(FRAME), shuffled(result.model))]:
        assert log_likelihood(tensor, model) == pytest.approx(result.log_likelihood, rel=1e-12)
        assert anomalies(tensor, model, k=1)["log_p"].item() == pytest.approx(worst)
        again = cp_apr(tensor, 2, init=model, max_iter=1)
        assert again.converged
        assert factor_match_score(again, result) == pytest.approx(1)
        reference.assert_same_model(cp_apr(tensor, **again.options).model, again.model, 0)
    reordered = tensor_of(FRAME, "day", "sender", "receiver")
    write_report(result, tmp_path / "page.html", tensor=reordered)
    headers = re.findall(r"<th><bdi[^>]*>(\w+)", (tmp_path / "page.html").read_text())
    assert headers[-3:] == ["day", "sender", "receiver"]


def test_a_label_that_only_the_model_has_is_a_row_without_events(tensor_of, result):
    emptied = X.copy()
    emptied[1] = 0
    found = log_likelihood(tensor_of(FRAME[FRAME.sender != 1]), result)
    assert found == pytest.approx(reference.log_likelihood(emptied, result.model), rel=1e-12)


def test_a_label_that_only_the_tensor_has(tensor_of, result):
    later = tensor_of(FRAME.assign(day=FRAME.day + 1))  # the same shape, but other days
    with pytest.warns(UserWarning, match="1 in 'day', such as 4"):
        assert log_likelihood(later, result) == -np.inf
    start = cp_apr(later, 2, init=result, max_iter=1).options["init"].factors[2]
    np.testing.assert_array_equal(start[:3], result.model.factors[2][1:])
    np.testing.assert_allclose(start[3], X[:, :, 3].sum() / X.sum())


def test_a_mode_with_no_label_in_common(tensor_of, result):
    later = tensor_of(FRAME.assign(day=FRAME.day + 10))
    with pytest.raises(InputError, match="none of the tensor's labels in mode 'day'"):
        log_likelihood(later, result)
    with pytest.warns(UserWarning, match="none of the tensor's labels in mode 'day'"):
        assert cp_apr(later, 2, init=result, method="cd").converged
    by_position = (result.model.weights, result.model.factors)
    assert log_likelihood(later, by_position) == pytest.approx(result.log_likelihood)


def test_models_are_compared_over_the_labels_of_both():
    def model(labels):
        return KruskalModel([1.0], [[[1.0], [1.0]], [[1.0]]], labels=[labels, None])

    assert factor_match_score(model(["a", "b"]), model(["b", "c"])) == pytest.approx(0.5)
