"""Starting from the model of a tensor that has since grown."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import labelled
from reference import assert_same_model

from dask_cpapr import KruskalModel, cp_apr, factor_match_score, generate, ingest

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
NAMES = {"a": ["p", "q"], "b": ["p", "q"], "c": ["p", "q"], "d": ["p", "q"]}
TWO_CELLS = KruskalModel(
    [9.0, 7.0], [np.eye(2)] * 4, mode_names=list(NAMES), labels=[*NAMES.values()]
)


def with_an_impossible_event():
    """Under either component, the new event meets zeros in two modes."""
    counts = np.zeros((2, 2, 2, 2), int)
    counts[0, 0, 0, 0], counts[1, 1, 1, 1], counts[0, 0, 1, 1] = 9, 7, 1
    return labelled(counts, **NAMES)


@pytest.mark.parametrize("method", ["mu", "rowmu", "cd", "pdnr"])
def test_an_event_that_the_old_model_holds_impossible_gets_a_rate(method):
    tensor = with_an_impossible_event()
    result = cp_apr(tensor, 2, method=method, init=TWO_CELLS)
    assert np.isfinite(result.log_likelihood)
    assert result.model.weights.sum() == pytest.approx(17, rel=1e-3)
    assert_same_model(cp_apr(tensor, **result.options).model, result.model, 0)


def test_a_checkpoint_that_holds_the_start_as_it_was_given_resumes(tmp_path):
    tensor, how = with_an_impossible_event(), {"checkpoint": tmp_path / "c", "tol": 0}
    cp_apr(tensor, 2, init=(TWO_CELLS.weights, TWO_CELLS.factors), max_iter=1, **how)
    sweeps = []
    cp_apr(tensor, 2, init=TWO_CELLS, max_iter=2, callback=sweeps.append, **how)
    assert [record.iteration for record in sweeps] == [2]


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_a_refit_after_an_append_is_short_and_keeps_the_components(tmp_path, method):
    counts = generate((60, 50, 100), 4, 20_000, random_state=0)[0].to_coo()
    events = pd.DataFrame(counts.coords.repeat(counts.data, axis=1).T, columns=list("abt"))
    events = events.sample(frac=1, random_state=0).sort_values("t", kind="stable")
    events.iloc[-5:, 0] = -1  # a new label, which sorts first
    how = {"method": method, "ftol": 1e-15, "random_state": 0}
    old = cp_apr(ingest(events[:19_800], tmp_path / "s", modes=list("abt")), 4, **how)
    grown = ingest(events[19_800:], tmp_path / "s", append=True)
    cold = cp_apr(grown, 4, **how)
    warm = cp_apr(grown, 4, init=old.model, max_iter=math.ceil(cold.n_iter / 5), **how)
    assert warm.log_likelihood >= cold.log_likelihood - 1e-5 * abs(cold.log_likelihood)
    assert factor_match_score(old.model, warm.model) > 0.95
