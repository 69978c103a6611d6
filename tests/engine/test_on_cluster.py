"""Fits on two real worker processes."""

import gc
import shutil
from concurrent.futures import ThreadPoolExecutor

import dask.config
import numpy as np
import pytest
import reference
from dask.utils import key_split
from distributed import Future, get_task_stream
from helpers import wait_until
from reference import assert_same_model, planted_counts, random_start

from dask_cpapr import MemoryLimitError, StoreError, cp_apr, ingest, log_likelihood, open_tensor
from dask_cpapr.store.arrays import StoredArray

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
X = planted_counts()
INIT = random_start(X.shape, 3)


@pytest.fixture
def tensor(tmp_path):
    return ingest(X, tmp_path / "store", chunk_size=50)


def assert_workers_hold_nothing(client):
    wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))
    wait_until(
        lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )


def test_a_tree_of_two_levels_follows_the_reference(client, tensor, monkeypatch):
    read = StoredArray.read

    def read_no_nonzeros(array, *span):
        assert not array.location.name.startswith(("others", "counts"))
        return read(array, *span)

    monkeypatch.setattr(StoredArray, "read", read_no_nonzeros)  # on the driver only
    with (
        dask.config.set({"cpapr.partitions": 6, "cpapr.fan-in": 3}),
        get_task_stream(client) as ran,
    ):
        result = cp_apr(tensor, 3, init=INIT, max_iter=2, max_inner=4, client=client)
    assert_same_model(result.model, reference.algorithm_3(X, INIT, max_iter=2, max_inner=4))

    by_worker = [
        [key_split(task["key"]) for task in ran.data if task["worker"] == address]
        for address in client.nthreads()
    ]
    phi_rounds = sum(record.inner_steps for record in result.history) + X.ndim
    assert [names.count("partial-phi") for names in by_worker] == [3 * phi_rounds] * 2
    assert [names.count("load-partition") for names in by_worker] == [3 * X.ndim] * 2
    # Two joins of three leaves, then the root; one more round gives the log-likelihood.
    assert sum(names.count("tree-reduce") for names in by_worker) == 3 * (phi_rounds + 1)
    assert_workers_hold_nothing(client)


@pytest.mark.parametrize("method", ["mu", "rowmu", "cd", "pdnr"])
def test_a_cluster_gives_what_threads_give(client, tensor, method):
    options = {"method": method, "random_state": 0, "max_iter": 7, "max_inner": 2}
    with dask.config.set({"cpapr.heavy-row": 60}):
        here, there = (cp_apr(tensor, 3, client=where, **options) for where in (None, client))
    assert_same_model(there.model, here.model)
    assert there.log_likelihood == pytest.approx(log_likelihood(X, there.model, client=client))


def test_the_loaded_partitions_serve_all_starts(client, tensor):
    options = {"method": "rowmu", "n_init": 3, "max_iter": 2, "random_state": 0}
    with get_task_stream(client) as ran:
        there = cp_apr(tensor, 3, client=client, **options)
    assert there.start_scores == pytest.approx(cp_apr(tensor, 3, **options).start_scores)
    assert [key_split(task["key"]) for task in ran.data].count("load-partition") == 2 * X.ndim


def test_the_current_client_is_used(client, tensor):
    held = []
    with client.as_current():
        cp_apr(tensor, 3, max_iter=1, max_inner=1, callback=lambda _: held.append(client.who_has()))
    assert any("load-partition" in str(key) for key in held[0])


def test_two_fits_share_a_client(client, tensor):
    def fit(counts, where):
        return cp_apr(counts, 3, method="rowmu", random_state=0, max_iter=6, client=where).model

    other = planted_counts(seed=1)
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(fit, [tensor, other], [client] * 2))
    assert_same_model(together[0], fit(X, None))
    assert_same_model(together[1], fit(other, None))
    assert_workers_hold_nothing(client)


@pytest.mark.parametrize("failure", [ZeroDivisionError, KeyboardInterrupt])
def test_a_failed_fit_leaves_nothing_on_the_workers(client, tensor, failure):
    held = []

    def fail(record):
        # As a debugger or a notebook does, keep the fit's objects alive after it has failed.
        held.extend(thing for thing in gc.get_objects() if type(thing) is Future)
        raise failure

    with pytest.raises(failure):
        cp_apr(tensor, 3, method="rowmu", client=client, callback=fail)
    assert any("load-partition" in str(future.key) for future in held)
    assert_workers_hold_nothing(client)


def test_damage_found_by_a_worker_is_named(client, tensor, tmp_path):
    (chunk,) = (tmp_path / "store").glob("data-*/counts-1/c.2")
    chunk.unlink()
    with pytest.raises(StoreError, match="counts-1/c.2 is missing"):
        cp_apr(tensor, 3, client=client)
    assert_workers_hold_nothing(client)


@pytest.mark.parametrize("how", ["overwritten", "deleted first"])
def test_a_replaced_store_is_read_anew(client, tensor, tmp_path, how):
    options = {"init": INIT, "method": "rowmu", "max_iter": 1}
    cp_apr(tensor, 3, client=client, **options)
    other = np.where(X > 0, X + 1, 0)  # the same shape, nonzeros and chunks
    if how == "deleted first":
        shutil.rmtree(tmp_path / "store")
    ingest(other, tmp_path / "store", chunk_size=50, overwrite=True)
    result = cp_apr(open_tensor(tmp_path / "store"), 3, client=client, **options)
    assert_same_model(result.model, cp_apr(other, 3, **options).model)
    with pytest.raises(StoreError, match="was replaced"):
        cp_apr(tensor, 3, client=client, **options)


def test_factors_too_large_for_a_worker_are_refused(client, tmp_path):
    (tmp_path / "wide.tns").write_text("1 1 1\n1000000 1000000 1\n")
    with pytest.raises(MemoryLimitError, match="the worker at tcp://127.0.0.1.*Lower the rank"):
        cp_apr(tmp_path / "wide.tns", 32, client=client)
