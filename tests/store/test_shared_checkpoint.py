"""Two fits with one checkpoint path."""

import numpy as np
import pytest
from reference import assert_same_model

from dask_cpapr import cp_apr, load_model
from dask_cpapr.solvers.checkpoint import Checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
X = np.array([[4, 1, 0], [2, 0, 7], [1, 3, 3]])
FIT = {"tensor": X, "rank": 2, "random_state": 0, "tol": 0, "max_inner": 1}


def fit_around(other, path, **options):
    """A fit that has found no checkpoint, and in whose first sweep `other` runs to its end."""

    def run_other(record):
        if record.iteration == 1:
            cp_apr(**FIT | other, checkpoint=path)

    return cp_apr(**FIT | options, checkpoint=path, callback=run_other)


@pytest.mark.parametrize("change", [{"random_state": 1}, {"tensor": X + 1}, {"rank": 1}])
def test_a_fit_never_replaces_the_checkpoint_of_another(tmp_path, caplog, change):
    other = change | {"max_iter": 2}
    result = fit_around(other, tmp_path / "c", max_iter=4)
    assert_same_model(result.model, cp_apr(**FIT, max_iter=4).model, 0)
    assert_same_model(load_model(tmp_path / "c"), cp_apr(**FIT | other).model, 0)
    assert "a checkpoint path of its own" in caplog.text


@pytest.mark.parametrize(("first", "second"), [(2, 5), (5, 2)])
def test_of_two_runs_of_one_fit_the_later_state_is_kept(tmp_path, first, second):
    fit_around({"max_iter": first}, tmp_path / "c", max_iter=second)
    assert_same_model(load_model(tmp_path / "c"), cp_apr(**FIT, max_iter=5).model, 0)


def test_saving_needs_no_resume_first(tmp_path, monkeypatch):
    monkeypatch.setattr(Checkpoint, "resume", lambda self, options, **_: (options, None))
    result = cp_apr(**FIT, max_iter=3, checkpoint=tmp_path / "c")
    assert_same_model(load_model(tmp_path / "c"), result.model, 0)
    cp_apr(**FIT | {"random_state": 1}, max_iter=4, checkpoint=tmp_path / "c")
    assert_same_model(load_model(tmp_path / "c"), result.model, 0)
