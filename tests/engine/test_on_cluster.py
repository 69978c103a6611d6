"""Fits on two real worker processes."""

import gc
import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import dask.config
import numpy as np
import pandas as pd
import pytest
import reference
from dask.utils import key_split
from distributed import Future, get_task_stream
from helpers import held_by_workers, local_cluster, wait_until
from reference import assert_same_model, planted_counts, random_start
from tornado.iostream import IOStream

from dask_cpapr import (
    MemoryLimitError,
    StoreError,
    cp_apr,
    generate,
    ingest,
    log_likelihood,
    open_tensor,
)
from dask_cpapr.engine.new_rows import ModeCounts, NewRows, assemble, for_sending
from dask_cpapr.engine.objective import PLAIN
from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.plan import Job
from dask_cpapr.runtime import executor_for
from dask_cpapr.runtime.worker_state import WorkerState
from dask_cpapr.store.arrays import StoredArray

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
X = planted_counts()
INIT = random_start(X.shape, 3)


@pytest.fixture
def tensor(tmp_path):
    return ingest(X, tmp_path / "store", chunk_size=50)


def assert_workers_hold_nothing(client):
    wait_until(lambda: not held_by_workers(client))
    wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))
    wait_until(
        lambda: not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    )


@pytest.fixture(scope="module")
def five_workers(tmp_path_factory):
    """In this process, but joined by TCP like any others."""
    options = {
        "processes": False,
        "protocol": "tcp",
        "memory_limit": "8GiB",
        "threads_per_worker": 2,
    }
    with local_cluster(tmp_path_factory.mktemp("five"), 5, **options) as client:
        yield client


def names_of(stream):
    return Counter(key_split(task["key"]) for task in stream.data)


def test_a_tree_of_two_levels_follows_the_reference(five_workers, tensor):
    with dask.config.set({"cpapr.fan-in": 3}), get_task_stream(five_workers) as ran:
        result = cp_apr(tensor, 3, init=INIT, max_iter=2, max_inner=4, client=five_workers)
    assert_same_model(result.model, reference.algorithm_3(X, INIT, max_iter=2, max_inner=4))
    names, rounds = names_of(ran), 2 * X.ndim
    assert names["partial-phi"] == 5 * rounds
    # Two joins and then the root. The likelihood and each mode's KKT check have a tree too.
    assert names["tree-reduce"] == 3 * (rounds + 1 + X.ndim)
    assert_workers_hold_nothing(five_workers)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mu", "rowmu", "cd"])
def test_gathering_in_two_levels_gives_what_threads_give(five_workers, method):
    counts = planted_counts((150, 120, 7), 3, 3000)
    counts[40:45] = 0
    options = {"method": method, "random_state": 0, "max_iter": 7, "extrapolate": True}
    with dask.config.set({"cpapr.fan-in": 2}), get_task_stream(five_workers) as ran:
        there = cp_apr(counts, 3, client=five_workers, **options)
    here = cp_apr(counts, 3, **options)
    assert names_of(ran)["gather-group"] >= 5 * 7
    assert_same_model(there.model, here.model)
    assert [r.scooches for r in there.history] == [r.scooches for r in here.history]
    assert there.kkt_violation == pytest.approx(here.kkt_violation)


def test_the_driver_reads_no_nonzeros(client, tensor, monkeypatch):
    read = StoredArray.read

    def read_no_nonzeros(array, *span):
        assert not array.location.name.startswith(("others", "counts"))
        return read(array, *span)

    monkeypatch.setattr(StoredArray, "read", read_no_nonzeros)  # on the driver only
    result = cp_apr(tensor, 3, init=INIT, max_iter=2, max_inner=4, client=client)
    assert_same_model(result.model, reference.algorithm_3(X, INIT, max_iter=2, max_inner=4))


FIBRES = pd.DataFrame({"mode0": np.arange(6000), "mode1": np.arange(6000) % 4000})
OBJECTIVE = {"smoothing": 0.1, "missing": FIBRES}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({"method": "rowmu", "extrapolate": False}, 0.1),
        ({"method": "cd"}, 0.1),
        ({"method": "cd", **OBJECTIVE}, 0.1),
        ({"method": "cd", "search": 2, "max_iter": 2}, 0.1),
        ({"method": "mu"}, 12),
        ({"method": "mu", "extrapolate": True}, 12),
        ({"method": "mu", "extrapolate": True, **OBJECTIVE}, 12),
    ],
)
@pytest.mark.filterwarnings("ignore:Counts in missing cells")
def test_the_bytes_that_reach_the_driver(client, monkeypatch, tmp_path, options, most):
    # The smallest factor is 0.27 of the model, so a bound of 0.1 lets none through. A task's own
    # messages take 3.5 kB at any size. A sweep has 12 tasks, but 54 after the SVD of a search, so
    # a search needs a model four times as large for the same margin.
    shape = tuple(size * (4 if "search" in options else 1) for size in (6000, 4000, 5000))
    tensor, truth = generate(shape, 16, 100_000, store=tmp_path / "s", random_state=0)
    model_bytes, moved, totals = sum(f.nbytes for f in truth.factors), Counter(), []

    def counting(method):
        def counted(stream, buffer):
            size = method(stream, buffer)
            # The scheduler runs in this process too, on the client's side of the driver's link.
            ends = stream.socket.getsockname(), stream.socket.getpeername()
            moved[ends] += size or 0
            return size

        return counted

    def to_other_processes(record):
        totals.append(sum(size for (a, b), size in moved.items() if (b, a) not in moved))

    for name in ("write_to_fd", "read_from_fd"):
        monkeypatch.setattr(IOStream, name, counting(getattr(IOStream, name)))
    options = {"max_iter": 8, "tol": 0, "random_state": 0, "checkpoint_every": 1e9} | options
    options["init"] = truth if "search" in options else None  # or a random start is sent later
    cp_apr(tensor, 16, client=client, callback=to_other_processes, **options)
    assert totals[0] > model_bytes  # the start was sent, so the counting works
    assert max(np.diff(totals)) <= most * model_bytes


def test_nothing_piles_up_from_sweep_to_sweep(client):
    counts, seen = planted_counts((150, 120, 7), 3, 3000), []

    def look(record):
        tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        seen.append((tasks, max(values for _, values in held_by_workers(client).values())))

    cp_apr(counts, 3, method="cd", tol=0, max_iter=25, random_state=0, client=client, callback=look)
    assert (np.max(seen[15:], axis=0) <= 1.5 * np.max(seen[:8], axis=0)).all()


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
    assert names_of(ran)["load-partitions"] == 2


def test_the_current_client_is_used(client, tensor):
    held = []
    with client.as_current():
        cp_apr(
            tensor,
            3,
            max_iter=1,
            max_inner=1,
            callback=lambda _: held.append(held_by_workers(client)),
        )
    assert len(held[0]) == 2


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
    assert any("hold-job" in str(future.key) for future in held)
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
    if how == "deleted first":
        with pytest.raises(StoreError, match="was replaced"):
            cp_apr(tensor, 3, client=client, **options)
    else:  # workers read the version that was opened
        result = cp_apr(tensor, 3, client=client, **options)
        assert_same_model(result.model, cp_apr(X, 3, **options).model)


def test_factors_too_large_for_a_worker_are_refused(client, tmp_path):
    (tmp_path / "wide.tns").write_text("1 1 1\n1000000 1000000 1\n")
    with pytest.raises(MemoryLimitError, match="the worker at tcp://127.0.0.1.*Lower the rank"):
        cp_apr(tmp_path / "wide.tns", 32, client=client)


def test_a_worker_sends_its_new_rows_in_few_pieces():
    B = np.random.default_rng(0).random((48, 3)).round()
    starts = range(0, 48, 8)  # every other partition is another worker's
    pieces = [NewRows.of("whole", at, B[at : at + 4], None, ModeCounts()) for at in starts]

    (sent,) = for_sending(WorkerState(1), pieces)

    own = np.concatenate([np.arange(at, at + 4) for at in starts])
    assert sent.values.size == np.count_nonzero(B[own])
    A, weights, *_ = assemble(WorkerState(1), [sent], np.arange(48), None, B, np.ones(3), PLAIN)
    np.testing.assert_allclose((A * weights)[own], B[own])
    assert not np.delete(A, own, axis=0).any()


@pytest.mark.slow
def test_compiling_in_the_drivers_process_is_not_counted_twice(tmp_path, monkeypatch):
    tensor, _ = generate((6, 5, 4), 2, 200, random_state=0)
    with (
        local_cluster(tmp_path, n_workers=1, processes=False, protocol="tcp") as client,
        Engine(Job(tensor, 2, [0]), executor_for(client)) as engine,
    ):
        engine.compile_seconds()
        monkeypatch.setattr("dask_cpapr.kernels.jit._DURATIONS", [1e6])
        assert engine.compile_seconds() == 0
