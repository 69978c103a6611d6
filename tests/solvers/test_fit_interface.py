"""The arguments of cp_apr, and what it returns."""

import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import random_counts
from reference import assert_same_model, planted_counts, random_start

from dask_cpapr import (
    ConvergenceWarning,
    InputError,
    KruskalModel,
    MemoryLimitError,
    StoreError,
    cp_apr,
    load_model,
    load_result,
    log_likelihood,
)

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
X = planted_counts()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rank": 0}, "rank must be a whole number"),
        ({"rank": 2.5}, "rank must be a whole number"),
        ({"rank": True}, "rank must be a whole number"),
        ({"tensor": 3, "rank": X}, "tensor is the first argument"),
        ({"tensor": np.int64(3), "rank": X}, "tensor is the first argument"),
        ({"tensor": -X}, "negative"),
        ({"tensor": X * np.nan}, "finite"),
        ({"tensor": X * 0}, "no nonzeros"),
        ({"tensor": X[0, 0]}, "at least 2 modes"),
        ({"method": "als"}, "'mu', 'rowmu', 'cd', 'pdnr'"),
        ({"init": random_start((12, 10, 7), 3)}, "init has shape 12 x 10 x 7"),
        ({"init": random_start(X.shape, 2)}, "init has rank 2"),
        ({"init": random_start(X.shape, 3)[::-1]}, "weights"),
        ({"init": (np.zeros(3), random_start(X.shape, 3)[1])}, "0 in every cell"),
        ({"init": "random"}, "init must be a KruskalModel"),
        ({"max_iter": 0}, "max_iter"),
        ({"max_inner": 0}, "max_inner"),
        ({"n_init": 0}, "n_init"),
        ({"tol": -1}, "tol"),
        ({"kappa": np.nan}, "kappa"),
        ({"max_time": "1h"}, "max_time"),
        ({"extrapolate": "yes"}, "extrapolate"),
        ({"dtype": "int8"}, "dtype"),
        ({"dtype": "float32", "tensor": X * 1e20}, "range of float32"),
        ({"random_state": -1}, "random_state"),
        ({"memory_limit": "lots"}, "memory_limit"),
        ({"client": "tcp://scheduler:8786"}, "distributed.Client"),
        ({"callback": 3}, "callback"),
        ({"checkpoint_every": -1}, "checkpoint_every"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, words):
    with pytest.raises(InputError, match=words):
        cp_apr(**{"tensor": X, "rank": 3, **arguments})


def test_an_absurd_rank_is_refused():
    with pytest.raises(MemoryLimitError, match="limit of 10,000"):
        cp_apr(X, 10**9)


def test_the_result_is_normalised_and_ordered():
    result = cp_apr(X, 3, random_state=0)
    assert (result.converged, result.stop_reason) == (True, "converged")
    assert list(result.model.weights) == sorted(result.model.weights, reverse=True)
    for factor in result.model.factors:
        np.testing.assert_allclose(factor.sum(axis=0), 1)
    history = pd.DataFrame(result.history)
    assert history.iteration.tolist() == list(range(1, result.n_iter + 1))
    assert history.seconds.is_monotonic_increasing
    assert result.history[-1].inner_steps == X.ndim  # the sweep that changed nothing
    assert result.history[-1].log_likelihood is None


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_the_options_repeat_the_run_bit_for_bit(method):
    first = cp_apr(X, 3, method=method, n_init=2, max_iter=15)
    assert_same_model(cp_apr(X, **first.options).model, first.model, 0)
    assert cp_apr(X, 3, max_iter=1).options["random_state"] != first.options["random_state"]


def test_the_start_is_not_modified():
    weights, factors = random_start(X.shape, 3)
    model = KruskalModel(weights, factors)
    cp_apr(X, 3, init=model, max_iter=2)
    np.testing.assert_array_equal(model.weights, weights)
    for kept, factor in zip(model.factors, factors, strict=True):
        np.testing.assert_array_equal(kept, factor)


@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_time": 0}])
def test_running_out_warns_with_the_remedy(limit):
    (name,) = limit
    with pytest.warns(ConvergenceWarning, match=f"Raise {name}.*method='cd'") as caught:
        result = cp_apr(X, 3, **limit)
    assert (result.converged, result.stop_reason, result.n_iter) == (False, name, 1)
    assert caught[0].filename == __file__


def test_ftol_stops_at_the_first_small_gain():
    result = cp_apr(X, 3, ftol=1e-5, tol=0, random_state=0)
    likelihoods = np.array([record.log_likelihood for record in result.history])
    gains = np.diff(likelihoods) / abs(likelihoods[1:])
    assert (result.converged, result.stop_reason) == (False, "ftol")
    assert gains[-1] < 1e-5 <= gains[:-1].min()


def test_the_callback_sees_each_sweep_and_can_stop():
    seen = []
    result = cp_apr(X, 3, callback=lambda record: seen.append(record) or record.iteration == 3)
    assert (result.stop_reason, result.history) == ("callback", seen)
    assert len(seen) == 3


def test_an_interrupt_carries_the_last_complete_model():
    def interrupt(record):
        if record.iteration == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        cp_apr(X, 3, random_state=0, callback=interrupt)
    kept, whole = caught.value.result, cp_apr(X, 3, random_state=0, max_iter=4)
    assert (kept.stop_reason, kept.log_likelihood) == ("interrupted", whole.log_likelihood)
    assert_same_model(kept.model, whole.model, 0)


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_the_best_of_several_starts_is_continued(method):
    counts, options = random_counts((15, 12, 9), 0.3), {"method": method, "random_state": 3}
    trials = cp_apr(counts, 4, n_init=5, max_iter=10, **options)
    assert len(set(trials.start_scores)) == 5
    assert trials.start_scores[0] == cp_apr(counts, 4, max_iter=10, **options).log_likelihood
    assert trials.log_likelihood == max(trials.start_scores) > trials.start_scores[0]
    longer = cp_apr(counts, 4, n_init=5, max_iter=25, **options)
    assert (longer.n_iter, longer.start_scores) == (25, trials.start_scores)
    assert longer.history[9].kkt_violation == trials.history[9].kkt_violation
    assert longer.log_likelihood > trials.log_likelihood


def test_a_stop_during_the_trials_returns_the_best_so_far():
    calls = iter(range(1, 100))
    options = {"n_init": 4, "tol": 0, "random_state": 0}
    result = cp_apr(X, 3, callback=lambda _: next(calls) == 21, **options)
    assert len(result.start_scores) == 2
    assert result.log_likelihood == max(result.start_scores)
    assert result.log_likelihood == pytest.approx(reference.log_likelihood(X, result.model))


def test_a_saved_result_keeps_everything(tmp_path):
    result = cp_apr(X, 3, method="cd", n_init=2, init=random_start(X.shape, 3))
    result.save(tmp_path / "result")
    loaded = load_result(tmp_path / "result")
    for name in ("converged", "stop_reason", "n_iter", "log_likelihood", "kkt_violation"):
        assert getattr(loaded, name) == getattr(result, name)
    assert list(map(dict, loaded.history)) == list(map(dict, result.history))
    assert loaded.start_scores == result.start_scores
    assert_same_model(cp_apr(X, **loaded.options).model, result.model, 0)
    assert_same_model(load_model(tmp_path / "result"), result.model, 0)
    with pytest.raises(StoreError, match="overwrite=True"):
        result.save(tmp_path / "result")


def test_the_likelihood_of_any_model():
    model = KruskalModel(*random_start(X.shape, 5))
    assert log_likelihood(X, model) == pytest.approx(reference.log_likelihood(X, model), rel=1e-13)
    ones = np.ones((40, 50, 60))
    for scale in (1e-150, 1e-30, 1e30):  # whose products leave the range of floats
        flat = KruskalModel([scale], [np.ones((size, 1)) for size in ones.shape])
        assert log_likelihood(ones, flat) == pytest.approx(ones.size * (np.log(scale) - scale))
    model.factors[0][X.sum(axis=(1, 2)).argmax()] = 0
    assert log_likelihood(X, model) == -np.inf
    with pytest.raises(InputError, match="shape"):
        log_likelihood(X[1:], model)
    with pytest.raises(InputError, match="first argument"):
        log_likelihood(model, X)


def test_the_model_predicts_and_lists_its_top_rows():
    weights, factors = random_start((4, 3), 2)
    model = KruskalModel(weights, factors, mode_names=["who", "when"], labels=[list("abcd"), None])
    coords = np.indices((4, 3)).reshape(2, -1)
    np.testing.assert_allclose(model.predict(coords), reference.means(model).ravel())
    top = model.top(1)
    assert list(top.columns) == ["component", "mode", "label", "share"]
    assert top.label.tolist()[:2] == ["abcd"[factors[0][:, 0].argmax()], factors[1][:, 0].argmax()]
    assert top.share[0] == pytest.approx(factors[0][:, 0].max() / factors[0][:, 0].sum())
    with pytest.raises(InputError, match="from 0 to 3"):
        model.predict([[-1], [0]])


def test_progress_goes_to_standard_error_and_only_on_request(capsys):
    def dawdle(record):
        time.sleep(0.3)  # the bar appears only once the work has proved long

    cp_apr(X, 3, max_iter=3, callback=dawdle)
    assert capsys.readouterr() == ("", "")
    cp_apr(X, 3, max_iter=3, callback=dawdle, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "sweep 3/3" in err
    assert "KKT violation" in err


def test_the_first_import_may_happen_under_dask_config():
    script = """
import dask.config, numpy, dask_cpapr
with dask.config.set({"cpapr.partitions": 2}):
    dask_cpapr.cp_apr(numpy.ones((2, 2)), 1)
print(dask_cpapr.cp_apr(numpy.ones((2, 2)), 1).converged)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True\n"


def test_identical_components_in_the_start_are_named():
    with pytest.warns(UserWarning, match="0 and 1 of init are identical.*random"):
        cp_apr(X, 3, init=(np.ones(3), [np.ones((size, 3)) for size in X.shape]), max_iter=1)
    weights, factors = random_start(X.shape, 4)
    for factor in factors:
        factor[:, 3] = 0.3 * factor[:, 1]
    with pytest.warns(UserWarning, match="1 and 3 of init"):
        cp_apr(X, 4, init=(weights, factors), max_iter=1)
    factors[2][0, 3] *= 1.01
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cp_apr(X, 4, init=(weights, factors), callback=lambda _: True)


def test_max_time_counts_reading():
    class SlowSource:
        def __array__(self, dtype=None, copy=None):
            time.sleep(1)
            return X

    cp_apr(X, 3, max_iter=1)  # compiles
    result = cp_apr(SlowSource(), 3, max_time=1, tol=0, max_iter=20)
    assert (result.stop_reason, result.n_iter) == ("max_time", 1)
