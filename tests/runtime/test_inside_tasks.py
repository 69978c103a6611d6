"""Calls made inside Dask tasks, on workers that have one thread each."""

from concurrent.futures import ThreadPoolExecutor

import dask.array
import joblib
import pytest
from distributed import get_client, get_worker, worker_client
from helpers import local_cluster
from reference import assert_same_model, planted_counts
from sklearn.model_selection import GridSearchCV

import dask_cpapr
from dask_cpapr.runtime import executor_for
from dask_cpapr.sklearn import PoissonNMF

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(200),
    pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning"),
]
X = planted_counts()
OPTIONS = {"method": "rowmu", "max_iter": 3}


@pytest.fixture(scope="module")
def one_worker(tmp_path_factory):
    """Its own, since the client that `get_client` makes stays on a worker for good."""
    with local_cluster(tmp_path_factory.mktemp("one"), 1) as client:
        yield client


@pytest.mark.parametrize("way", ["current", "in a thread", "given", "worker_client"])
def test_a_loop_over_seeds_finishes(one_worker, way):
    def fit(seed):  # nested, so that it is pickled whole
        def on(client):
            return dask_cpapr.cp_apr(X, 3, random_state=seed, client=client, **OPTIONS).model

        client = get_client()  # which also makes it the current client
        if way == "in a thread":
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(on, None).result()
        if way == "worker_client":
            with worker_client() as client:
                return on(client)
        return on(client if way == "given" else None)

    for seed, model in enumerate(one_worker.gather(one_worker.map(fit, range(2)))):
        assert_same_model(model, dask_cpapr.cp_apr(X, 3, random_state=seed, **OPTIONS).model)


@pytest.mark.parametrize("is_given", [False, True])
def test_other_calls_finish(one_worker, tmp_path, is_given):
    model = dask_cpapr.cp_apr(X, 3, random_state=0, **OPTIONS).model

    def work():
        client = get_client()
        on = {"client": client} if is_given else {}
        tensor = dask_cpapr.ingest(dask.array.from_array(X, chunks=5), tmp_path / "store", **on)
        tensor.verify(**on)
        return dask_cpapr.log_likelihood(tensor, model, **on)

    assert one_worker.submit(work).result() == pytest.approx(dask_cpapr.log_likelihood(X, model))


def test_a_task_stays_within_its_workers_threads_and_memory(one_worker):
    def means():
        executor = executor_for()
        return executor.slots, executor.driver_room

    threads, room = one_worker.submit(means).result()
    assert threads == 1
    assert room < 0.7 * 2**31


def test_a_grid_search_under_joblib_finishes(tmp_path):
    def scores(estimator, counts):
        try:
            is_in_task = get_worker() is not None
        except ValueError:
            is_in_task = False
        return {"weight": estimator.transform(counts)[:, 0].sum(), "in_task": float(is_in_task)}

    def search():
        estimator = PoissonNMF(method="rowmu", max_iter=3, random_state=0)
        how = {"scoring": scores, "refit": "weight", "cv": 2, "error_score": "raise"}
        grid = GridSearchCV(estimator, {"n_components": [2, 3]}, **how)
        return grid.fit(X.sum(axis=2)).cv_results_

    here = search()
    # With one thread in the whole cluster, joblib would run the fits in this process.
    with (
        local_cluster(tmp_path, 2) as client,
        client.as_current(),
        joblib.parallel_config("dask", n_jobs=2),
    ):
        there = search()
    assert there["mean_test_in_task"].tolist() == [1, 1]
    assert there["mean_test_weight"] == pytest.approx(here["mean_test_weight"])
