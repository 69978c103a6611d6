"""Workers die, join and retire in the middle of a fit."""

import logging
import operator
import re
import threading
import time

import dask.config
import pandas as pd
import psutil
import pytest
from distributed import WorkerPlugin
from helpers import held_by_workers, local_cluster, wait_until
from reference import assert_same_model, planted_counts

from dask_cpapr import CPAPRError, cp_apr, ingest
from dask_cpapr.runtime import executor_for

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
OPTIONS = {"random_state": 0, "max_iter": 6, "max_inner": 2}


@pytest.fixture(scope="module")
def tensor(tmp_path_factory):
    return ingest(
        planted_counts((150, 120, 7), 3, 3000),
        tmp_path_factory.mktemp("faults") / "store",
        chunk_size=500,
    )


@pytest.fixture
def own_client(tmp_path):
    with local_cluster(tmp_path) as client:
        yield client


def holders(client):
    return {address for address, (partitions, _) in held_by_workers(client).items() if partitions}


def fit_with(client, tensor, disturbances, method="mu", **options):
    """Fit while `disturbances` happen after the sweeps named; returns who held data at the end."""
    at_the_end, waiting = set(), dict(disturbances)

    def callback(record):
        waiting.pop(record.iteration, lambda: None)()
        if record.iteration == OPTIONS["max_iter"]:
            at_the_end.update(holders(client))

    options |= OPTIONS | {"method": method}
    result, undisturbed = (
        cp_apr(tensor, 3, client=client, callback=callback, **options),
        cp_apr(tensor, 3, **options),
    )
    assert_same_model(result.model, undisturbed.model)
    assert [r.scooches for r in result.history] == [r.scooches for r in undisturbed.history]
    return at_the_end


def killer(task_name):
    class Killer(WorkerPlugin):  # nested, so that it is pickled whole
        def transition(self, key, start, finish, **details):
            if finish == "executing" and task_name in str(key):
                psutil.Process().kill()

    async def arm(dask_worker):
        await dask_worker.plugin_add(Killer(), name="killer")

    return arm


@pytest.mark.parametrize(
    ("method", "task"),
    [("mu", "partial-phi"), ("mu", "tree-reduce"), ("cd", "solve-rows"), ("rowmu", "log-rates")],
)
def test_a_worker_is_killed_in_a_round(own_client, tensor, method, task):
    victim = min(own_client.nthreads())  # the first also joins the results

    def await_replacement():
        assert victim not in own_client.nthreads()
        own_client.wait_for_workers(2)

    disturbances = {3: lambda: own_client.run(killer(task), workers=[victim]), 4: await_replacement}
    used = fit_with(own_client, tensor, disturbances, method)
    assert len(used) == 2
    assert victim not in used


@pytest.mark.parametrize(("method", "task"), [("mu", "partial-phi"), ("cd", "solve-rows")])
@pytest.mark.slow
def test_all_workers_are_killed_and_new_ones_join(own_client, tensor, caplog, method, task):
    first = set(own_client.nthreads())
    disturbances = {2: lambda: time.sleep(2), 4: lambda: own_client.run(killer(task))}
    used = fit_with(own_client, tensor, disturbances, method, checkpoint_every=2)
    assert used
    assert not used & first
    gone_back = re.findall(r"model of sweep 4 are gone. Going back to sweep ([23])", caplog.text)
    assert len(gone_back) == (method == "cd")


def forgetter():
    def forget():  # nested, so that it is pickled whole
        from dask_cpapr.runtime.worker_state import _STATES

        for state in _STATES.values():
            state.values.clear()
            state.cache.clear()

    return forget


def test_a_worker_that_has_lost_its_state_at_the_same_address_gets_it_back(client, tensor):
    disturbances = {4: lambda: client.run(forgetter(), workers=[min(client.nthreads())])}
    assert len(fit_with(client, tensor, disturbances, "cd")) == 2


@pytest.mark.filterwarnings("ignore:Counts in missing cells")
@pytest.mark.parametrize("lost", [1, 2])
def test_a_search_with_missing_cells_survives_a_loss_between_its_stages(client, tensor, lost):
    workers = sorted(client.nthreads())[:lost]
    missing = pd.DataFrame({"mode0": range(100), "mode2": 3})
    disturbances = {6: lambda: client.run(forgetter(), workers=workers)}
    assert fit_with(client, tensor, disturbances, "cd", search=1, missing=missing, smoothing=0.1)


@pytest.mark.slow
def test_a_worker_joins_and_another_retires(own_client, tensor):
    first = sorted(own_client.nthreads())

    held = []

    def join():
        held.append(held_by_workers(own_client))
        own_client.cluster.scale(3)
        own_client.wait_for_workers(3)

    def retire():
        held.append(held_by_workers(own_client))
        own_client.retire_workers(first[:1], close_workers=True)

    used = fit_with(
        own_client,
        tensor,
        {1: join, 3: retire, 5: lambda: held.append(held_by_workers(own_client))},
        "rowmu",
    )
    assert len(used) == 2
    assert used & set(first) == {first[1]}
    two, three, last = ({a: partitions for a, (partitions, _) in each.items()} for each in held)
    (new,) = three.keys() - two.keys()
    assert three[new]
    assert all(three[address] < two[address] for address in two)  # they only gave some away
    assert all(last[address] > three[address] for address in last)  # they only took some on


@pytest.mark.slow
def test_without_workers_the_fit_waits_and_says_so(own_client, tensor, caplog):
    def bring_one_back():
        wait_until(lambda: "waiting for one to join" in caplog.text)
        own_client.cluster.scale(1)

    def remove_all():
        own_client.cluster.scale(0)
        wait_until(lambda: not own_client.nthreads())
        helper.start()

    helper = threading.Thread(target=bring_one_back)
    with caplog.at_level(logging.WARNING, "dask_cpapr"):
        assert len(fit_with(own_client, tensor, {2: remove_all})) == 1
    helper.join()
    assert "no workers" in caplog.text


def test_the_wait_for_workers_can_be_bounded(tmp_path, tensor):
    with (
        local_cluster(tmp_path, n_workers=0) as client,
        dask.config.set({"cpapr.worker-wait": 0.2}),
        pytest.raises(CPAPRError, match="no workers"),
    ):
        cp_apr(tensor, 3, client=client)


@pytest.mark.slow
def test_the_wait_is_bounded_for_tasks_that_are_not_pinned(tmp_path):
    with (
        local_cluster(tmp_path, n_workers=0) as client,
        dask.config.set({"cpapr.worker-wait": 0.2}),
    ):
        executor = executor_for(client)
        with pytest.raises(CPAPRError, match="no workers"):
            list(executor.map("negate", operator.neg, [1], window=1))
        with pytest.raises(CPAPRError, match="no workers"):
            executor.compute([dask.delayed(int)()])


@pytest.mark.slow
def test_paused_workers_are_passed_over_or_named(own_client, tensor):
    first, second = sorted(own_client.nthreads())

    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9

    def pause_now(address):
        own_client.run(pause, workers=[address])
        wait_until(lambda: own_client.scheduler_info()["workers"][address]["status"] == "paused")

    with dask.config.set({"cpapr.worker-wait": 0.5}):
        assert fit_with(own_client, tensor, {2: lambda: pause_now(first)}) == {second}
        with pytest.raises(CPAPRError, match="only paused workers.*memory"):
            fit_with(own_client, tensor, {2: lambda: pause_now(second)})
        with pytest.raises(CPAPRError, match="only paused workers"):
            cp_apr(tensor, 3, client=own_client)


@pytest.mark.slow
def test_an_adaptive_cluster_is_asked_for_a_worker(tmp_path, tensor):
    with (
        local_cluster(tmp_path, n_workers=0) as client,
        dask.config.set({"cpapr.worker-wait": 60}),
    ):
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms")
        assert fit_with(client, tensor, {}, "cd")
        wait_until(lambda: not client.nthreads())  # and the fit holds on to none
