"""Workers leave in good order, before any that stays has been given the model."""

import asyncio

import dask.config
import pytest
from helpers import cli, local_cluster, wait_until
from reference import assert_same_model, planted_counts

from dask_cpapr import CPAPRError, cp_apr
from dask_cpapr.runtime import handover
from dask_cpapr.runtime.cluster import ClusterExecutor

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning"),
]
X = planted_counts((150, 120, 7), 3, 3000)
OPTIONS = {"method": "cd", "random_state": 0, "max_iter": 7, "tol": 0, "checkpoint_every": 1e9}
# Workers that start quickly, but are joined by TCP like any others.
IN_PROCESS = {"processes": False, "protocol": "tcp", "memory_limit": 0}


@pytest.fixture(autouse=True)
def no_restarts():
    """After 15 s, a LocalCluster that is scaled would also start its retired workers again."""
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
        yield


@pytest.fixture
def client(tmp_path):
    with local_cluster(tmp_path, **IN_PROCESS) as client:
        yield client


def add_workers(client, count):
    before = set(client.nthreads())
    client.cluster.scale(len(client.cluster.worker_spec) + count)
    wait_until(lambda: len(client.nthreads().keys() - before) == count)


def remove_all(client):
    client.cluster.scale(0)
    wait_until(lambda: not client.cluster.workers)


def assert_no_sweep_is_lost(client, disturb):
    swept = []

    def callback(record):
        swept.append(record.iteration)
        if swept == [1, 2, 3, 4, 5]:  # extrapolation has begun, so there are two models to keep
            disturb()

    result = cp_apr(X, 3, client=client, callback=callback, **OPTIONS)
    assert swept == [1, 2, 3, 4, 5, 6, 7]
    assert_same_model(result.model, cp_apr(X, 3, **OPTIONS).model)


def test_all_are_retired_at_once_but_for_a_newcomer(client):
    def retire():
        old = list(client.nthreads())
        add_workers(client, 1)
        assert len(client.retire_workers(old)) == 2

    assert_no_sweep_is_lost(client, retire)
    wait_until(lambda: not any("job-" in name for name in client.cluster.scheduler.plugins))
    for worker in client.cluster.workers.values():
        wait_until(lambda w=worker: not any("job-" in name for name in (*w.plugins, *w.handlers)))


@pytest.mark.parametrize("way", ["retired", "retired and killed", "end of lifetime", "closed"])
def test_workers_are_replaced_one_by_one(client, way):
    async def remove(worker):
        if way == "end of lifetime":
            return await worker.close_gracefully()
        if way == "retired and killed":  # as an adaptive job queue does
            await client.cluster.scheduler.retire_workers([worker.address])
            worker.plugins.clear()
        if way == "retired":
            return await client.cluster.scheduler.retire_workers([worker.address])
        return await worker.close()

    def replace():
        for worker in list(client.cluster.workers.values()):
            add_workers(client, 1)
            client.sync(remove, worker)
            wait_until(lambda w=worker: w.address not in client.nthreads())

    assert_no_sweep_is_lost(client, replace)


def test_worker_processes_are_scaled_to_zero_and_up_again(tmp_path):
    def restart():
        remove_all(client)
        client.cluster.scale(1)

    with local_cluster(tmp_path) as client:
        assert_no_sweep_is_lost(client, restart)


@pytest.mark.parametrize("seconds", [(0.2, 0), (0, 0.2)], ids=["before", "during"])
def test_the_last_worker_reaches_its_lifetime(tmp_path, monkeypatch, seconds):
    """Dask calls off its retirement, and that news can arrive before or during the handover."""
    statuses = []

    def delayed(function, delay):
        async def call(*arguments, **options):
            await asyncio.sleep(delay)
            statuses.append(worker.status.name)
            return await function(*arguments, **options)

        return call

    def replace():
        with monkeypatch.context() as patch:
            patch.setattr(worker, "plugin_remove", delayed(worker.plugin_remove, seconds[0]))
            patch.setattr(handover, "_ask", delayed(handover._ask, seconds[1]))
            client.sync(worker.close_gracefully)
        assert statuses[-1] == "closing"  # or it could finish a sweep that nobody saves
        add_workers(client, 1)

    with local_cluster(tmp_path, 1, **IN_PROCESS) as client:
        (worker,) = client.cluster.workers.values()
        assert_no_sweep_is_lost(client, replace)


def test_one_sweep_outlasts_more_retirements_than_it_would_crashes(client, monkeypatch):
    run, retired = ClusterExecutor.run, []

    def run_after_a_replacement(executor, tasks, keys):
        if len(retired) < 9 and any("solve-rows" in str(task.key) for task, _ in tasks):
            add_workers(client, 1)
            retired.extend(client.retire_workers([tasks[0].address]))
        return run(executor, tasks, keys)

    assert_no_sweep_is_lost(
        client, lambda: monkeypatch.setattr(ClusterExecutor, "run", run_after_a_replacement)
    )
    assert len(retired) == 9


@pytest.mark.parametrize("place", [0, 1])
def test_dask_cannot_undo_a_sweep_by_remaking_the_results_that_left(client, place):
    def close_one():
        worker = sorted(client.cluster.workers.values(), key=lambda w: w.address)[place]
        client.sync(worker.close)
        tasks = client.cluster.scheduler.tasks
        wait_until(lambda: worker.address not in client.nthreads())
        wait_until(lambda: all(task.state != "processing" for task in list(tasks.values())))

    assert_no_sweep_is_lost(client, close_one)


@pytest.mark.parametrize("ending", [CPAPRError, KeyboardInterrupt])
def test_the_last_sweep_is_saved_if_no_worker_comes_back(client, tmp_path, ending):
    def callback(record):
        if record.iteration == 5:
            remove_all(client)
            if ending is KeyboardInterrupt:
                raise KeyboardInterrupt

    with dask.config.set({"cpapr.worker-wait": 0}), pytest.raises(ending):
        cp_apr(X, 3, client=client, callback=callback, checkpoint=tmp_path / "saved", **OPTIONS)
    assert cli("info", tmp_path / "saved", "--json").json["n_iter"] == 5
