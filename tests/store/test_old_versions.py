"""A reader keeps the version that it opened, and old versions do not pile up."""

import gc
import pickle
import shutil

import dask
import numpy as np
import psutil
import pytest
from helpers import cells, posix_only
from reference import assert_same_model

from dask_cpapr import InputError, KruskalModel, StoreError, cp_apr, ingest, load_model, open_tensor
from dask_cpapr.store import container
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import sorted_copy

X = np.array([[4, 1], [0, 7]])
CELLS = {(0, 0): 4, (0, 1): 1, (1, 1): 7}
FIT = {"rank": 2, "random_state": 0, "tol": 0, "max_iter": 3, "max_inner": 1}


def count_versions(store, storage_options=None):
    return sum(n.startswith("data-") for n in Location.parse(store, storage_options).entries())


def save(weight, path, **options):
    KruskalModel([weight], [[[1.0]], [[1.0]]]).save(path, overwrite=True, **options)


@posix_only
@pytest.mark.parametrize(
    "opening",
    [
        open_tensor,
        lambda store: ingest(X, store, overwrite=True),
        lambda store: pickle.loads(pickle.dumps(open_tensor(store))),
    ],
)
def test_on_a_disk_a_version_is_kept_for_as_long_as_it_is_open(tmp_path, opening):
    ingest(X, store := tmp_path / "store")
    tensor = opening(store)
    for _ in range(2):
        ingest(X, store, append=True)
        assert count_versions(store) == 2
    tensor.verify()
    assert cells(tensor) == CELLS
    del tensor
    gc.collect()
    ingest(X, store, append=True)
    assert count_versions(store) == 1


@posix_only
def test_an_append_that_adds_nothing_gives_a_tensor_that_is_kept(tmp_path):
    ingest(X, store := tmp_path / "store")
    (tmp_path / "empty.tns").write_text("# nothing yet\n")
    with pytest.warns(UserWarning, match="Nothing was added"):
        tensor = ingest(tmp_path / "empty.tns", store, append=True)
    ingest(X, store, append=True)
    assert cells(tensor) == CELLS


def fit_beside_appends(store, client):
    """Workers keep nothing in memory, so each sweep reads the store after another append."""

    def append(_):
        ingest(X, store, append=True)

    with dask.config.set({"cpapr.cache-limit": 0, "cpapr.old-versions": 0}):
        return cp_apr(store, **FIT, client=client, callback=append)


@posix_only
@pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
def test_workers_read_the_version_that_the_driver_opened(client, tmp_path):
    ingest(X, store := tmp_path / "store")
    assert_same_model(fit_beside_appends(store, client).model, cp_apr(X, **FIT).model)
    assert open_tensor(store).total == 4 * X.sum()


def test_a_worker_that_outlives_its_version_says_so(client, tmp_path, monkeypatch):
    monkeypatch.setattr(container, "hold_version", lambda _: None)  # as on an object store
    ingest(X, store := tmp_path / "store")
    with pytest.raises(StoreError, match="was replaced .* has been removed. Open it again"):
        fit_beside_appends(store, client)


def test_a_span_keeps_its_version_without_the_tensor(tmp_path):
    span = sorted_copy(ingest(X, tmp_path / "store"), 0).span(0, 3)
    ingest(X, tmp_path / "store", append=True)
    assert span.read().counts.tolist() == [4, 1, 7]


def test_a_version_that_goes_while_it_is_opened_gives_way_to_the_new_one(tmp_path, monkeypatch):
    def replaced_first(version):
        monkeypatch.undo()
        save(2, tmp_path / "model")
        return container.hold_version(version)

    save(1, tmp_path / "model")
    monkeypatch.setattr(container, "hold_version", replaced_first)
    with dask.config.set({"cpapr.old-versions": 0}):
        assert load_model(tmp_path / "model").weights.tolist() == [2]


@posix_only
def test_many_open_stores_do_not_use_up_the_open_files(tmp_path):
    ingest(X, tmp_path / "0")
    before = psutil.Process().num_fds()
    tensors = [open_tensor(tmp_path / "0") for _ in range(150)]
    assert psutil.Process().num_fds() <= before + 1
    for n in range(1, 150):
        shutil.copytree(tmp_path / "0", tmp_path / str(n), ignore=shutil.ignore_patterns("*-?"))
        tensors.append(open_tensor(tmp_path / str(n)))
    assert psutil.Process().num_fds() <= before + 100


@pytest.mark.parametrize("protocol", ["memory", pytest.param("s3", marks=pytest.mark.slow)])
def test_without_locks_a_reader_outlives_three_writes_and_is_told_of_the_fourth(s3, protocol):
    url, options = f"{protocol}://bucket/outlived/store", s3 if protocol == "s3" else {}
    tensor = ingest(X, url, storage_options=options)
    for _ in range(3):
        ingest(X, url, append=True, storage_options=options)
    assert cells(tensor) == CELLS
    ingest(X, url, append=True, storage_options=options)
    assert count_versions(url, options) == 4
    for read in (cells, lambda t: t.verify(), lambda t: sorted_copy(t, 1)):
        with pytest.raises(StoreError, match="was replaced .* has been removed. Open it again"):
            read(tensor)


def test_the_setting_says_how_many_old_versions_are_kept(tmp_path):
    for kept, expected in [(2, 1), (2, 2), (2, 3), (2, 3), (0, 1)]:
        with dask.config.set({"cpapr.old-versions": kept}):
            save(1, tmp_path / "model")
        assert count_versions(tmp_path / "model") == expected
    with dask.config.set({"cpapr.old-versions": -1}), pytest.raises(InputError, match="versions"):
        save(1, tmp_path / "other")
    assert not (tmp_path / "other").exists()
