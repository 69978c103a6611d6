"""Whichever request fails, the old version or the new one opens whole."""

import errno
import itertools
import os
import sys
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import s3fs
from helpers import cells, posix_only
from reference import assert_same_model

from dask_cpapr import (
    CPAPRError,
    InputError,
    KruskalModel,
    StoreError,
    cp_apr,
    export,
    ingest,
    load_model,
    load_result,
    open_tensor,
)
from dask_cpapr.store.container import ContainerWriter, open_container
from dask_cpapr.store.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
X = np.array([[4, 1, 0], [2, 0, 7], [1, 3, 3]])
FIT = {"rank": 2, "random_state": 0, "tol": 0, "max_inner": 1}


@pytest.fixture(autouse=True)
def no_old_versions():
    """The hardest case, in which a commit removes the only other version."""
    with dask.config.set({"cpapr.old-versions": 0}):
        yield


def versions_of_a_tensor(url, common):
    def write(version):
        ingest(X * version, url, overwrite=True, **common)

    def read():
        tensor = open_tensor(url, **common)
        assert cells(tensor) == {at: X[at] * tensor.total // X.sum() for at in cells(tensor)}
        return tensor.total // X.sum()

    return write, read


def versions_of_a_growing_tensor(url, common):
    create, read = versions_of_a_tensor(url, common)
    return lambda version: ingest(X, url, append=True, **common) if version > 1 else create(1), read


def versions_of_a_result(url, common):
    def write(version):
        cp_apr(X, max_iter=version, **FIT).save(url, overwrite=True, **common)

    return write, lambda: len(load_result(url, **common).history)


def versions_of_a_checkpoint(url, common):
    """Each version resumes the last, so a fit that began again would be found out."""
    saved = 0

    def write(version):
        sweeps = []
        cp_apr(X, max_iter=version, checkpoint=url, callback=sweeps.append, **FIT, **common)
        assert sweeps[0].iteration == saved + 1

    def read():
        nonlocal saved
        model = load_model(url, **common)
        saved = open_container(Location.parse(url, common["storage_options"])).attributes["n_iter"]
        assert_same_model(model, cp_apr(X, max_iter=saved, **FIT).model, 0)
        return saved

    return write, read


def versions_of_a_file(url, common):
    def write(version):
        export(X * version, url, format="csv", overwrite=True, **common)

    def read():
        text = Location.parse(url, common["storage_options"]).read_if_present()
        if text is None:
            raise StoreError("does not exist")
        lines = text.splitlines()
        assert len(lines) == 1 + np.count_nonzero(X)
        return int(lines[-1].split(b",")[-1]) // X[-1, -1]

    return write, read


KINDS = {
    "tensor": versions_of_a_tensor,
    "append": versions_of_a_growing_tensor,
    "result": versions_of_a_result,
    "checkpoint": versions_of_a_checkpoint,
    "file": versions_of_a_file,
}


class NthRequest:
    """Fails request number `n`. With "lands" only writes count; an "outage" never ends."""

    def __init__(self, n, how):
        self.left, self.how = n, how

    def __call__(self, method, path=None):
        if self.how == "lands" and method in ("GET", "HEAD"):
            return None
        self.left -= 1
        if self.how == "outage":
            return "error" if self.left < 0 else None
        return self.how if self.left == -1 else None


def fail_each_request(kind, how, new_url, common, failing, *, is_first):
    """Write a new version with each request failing in turn, and return how many there were."""
    write, read = KINDS[kind](url := new_url(), common)
    write(1)
    old = read()
    for n in itertools.count():
        if is_first:
            write, read = KINDS[kind](url := new_url(), common)
            old = 0
        has_ended_well = False
        with failing(fault := NthRequest(n, how)), suppress(CPAPRError):
            write(old + 1)
            has_ended_well = kind != "checkpoint" or fault.left >= 0  # which only logs a failure
        try:
            found = read()
        except StoreError as error:
            found, message = 0, str(error)
            assert "does not exist" in message or "incomplete" in message, (n, message)
        assert found in ([old + 1] if has_ended_well else [old, old + 1]), (n, url)
        if fault.left >= 0:
            return n
        # Leftovers would make the next write longer, so let an undisturbed one clear them.
        location = Location.parse(url, common["storage_options"])
        if kind != "file" and len(location.entries()) not in (0, 2):
            with mock.patch("dask_cpapr.store.container.ABANDONED_SECONDS", 0):
                write(found + 1)
            found = read()
            assert len(location.entries()) == 2
        old = found


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("kind", "how", "is_first"),
    [
        (kind, how, is_first)
        for how, is_first in [
            ("error", False),
            ("lands", False),
            ("outage", False),
            ("lands", True),
        ]
        for kind in KINDS
        if kind != "append" or (how, is_first) == ("lands", False)  # it commits as a tensor does
    ],
)
def test_each_request_to_s3_fails_in_turn(s3, s3_faults, kind, how, is_first):
    @contextmanager
    def failing(fault):
        s3_faults.fault = fault
        yield
        s3_faults.fault = None

    def new_url():
        s3fs.S3FileSystem(**s3).mkdir(bucket := uuid.uuid4().hex)
        return f"s3://{bucket}/store"

    common = {"storage_options": s3}
    assert fail_each_request(kind, how, new_url, common, failing, is_first=is_first) > 2


@pytest.mark.parametrize("how", ["error", "lands"])
@pytest.mark.parametrize("kind", ["append", "result", "file"])
def test_each_write_to_a_disk_fails_in_turn(tmp_path, monkeypatch, kind, how):
    @contextmanager
    def failing(fault):
        def faulty(function):
            def call(*arguments):
                verdict = fault("PUT")
                if verdict != "error":
                    function(*arguments)
                if verdict:
                    raise OSError(errno.EIO, "Input/output error")

            return call

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", faulty(os.replace))
            patch.setattr(os, "fsync", faulty(lambda _: None))
            yield

    common = {"storage_options": None}
    calls = fail_each_request(kind, how, lambda: tmp_path / "s", common, failing, is_first=False)
    assert calls > (1 if sys.platform == "win32" else 2)  # Windows cannot sync a folder


def test_a_mistyped_column_and_a_failed_request_delete_nothing(s3, s3_faults):
    url, fs = "s3://bucket/mistyped/store", s3fs.S3FileSystem(**s3)
    frame = pd.DataFrame({"a": [1, 2], "b": [3, 4]})
    ingest(frame, url, modes=["a", "b"], storage_options=s3)
    before = set(fs.find(url))
    for n in itertools.count():
        s3_faults.fault = fault = NthRequest(n, "error")
        with pytest.raises((InputError, StoreError)):
            ingest(frame, url, modes=["a", "c"], overwrite=True, storage_options=s3)
        s3_faults.fault = None
        fs.invalidate_cache()
        assert set(fs.find(url)) >= before
        if fault.left >= 0:
            break
    open_tensor(url, storage_options=s3).verify()


def test_a_busy_server_does_not_make_a_fit_begin_again(s3, s3_faults):
    options = s3 | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
    saved = {"checkpoint": "s3://bucket/busy/checkpoint", "storage_options": options}
    first = cp_apr(X, max_iter=30, **FIT, **saved)
    s3_faults.status = "503 Service Unavailable"
    s3_faults.fault = lambda method, path: path.endswith("checkpoint/zarr.json") and "error"
    with pytest.raises(StoreError, match="Service Unavailable"):
        cp_apr(X, max_iter=2, **FIT, **saved)
    s3_faults.fault = None
    assert_same_model(load_model(saved["checkpoint"], storage_options=s3), first.model, 0)


def test_a_failed_request_never_lets_a_file_be_replaced(s3, s3_faults):
    fs = s3fs.S3FileSystem(**s3)
    fs.pipe("bucket/mine.csv", b"mine")
    s3_faults.fault = lambda method, path: method == "HEAD" and "mine" in path and "error"
    with pytest.raises(StoreError, match="Cannot reach"):
        export(X, "s3://bucket/mine.csv", storage_options=s3)
    s3_faults.fault = None
    assert fs.cat("bucket/mine.csv") == b"mine"


@pytest.mark.parametrize("source", ["logs", "logs/*/*.tns", "logs/**/*.tns"])
def test_a_folder_that_fails_to_list_is_not_taken_for_empty(tmp_path, monkeypatch, source):
    for name in ("a", "b"):
        (tmp_path / "logs" / name).mkdir(parents=True)
        (tmp_path / "logs" / name / "part.tns").write_text("1 1 1\n")
    assert ingest(tmp_path / source, tmp_path / "whole").total == 2
    scandir = os.scandir

    def failing(path):
        if str(path).endswith("logs/b"):
            raise OSError(errno.EIO, "Input/output error")
        return scandir(path)

    monkeypatch.setattr(os, "scandir", failing)
    with pytest.raises(StoreError, match="Input/output error"):
        ingest(tmp_path / source, tmp_path / "half")


def test_labels_are_not_lost_in_silence_when_their_folder_fails_to_list(s3, s3_faults, tmp_path):
    s3fs.S3FileSystem(**s3).pipe({"bucket/m/t.tns": b"1 1 1\n", "bucket/m/mode-1-who.map": b"a\n"})
    source = "s3://bucket/m/t.tns"
    assert ingest(source, tmp_path / "whole", storage_options=s3).mode_names[0] == "who"
    listings = itertools.count()  # the first asks whether the source is a store
    s3_faults.fault = lambda _, path: path.rstrip("/") == "/bucket" and next(listings) and "error"
    with pytest.warns(UserWarning, match="no labels were taken"):
        ingest(source, tmp_path / "bare", storage_options=s3)


def test_a_failed_request_is_not_called_damage(s3, s3_faults):
    tensor = ingest(X, "s3://bucket/verify/store", storage_options=s3)
    s3_faults.fault = lambda method, path: path.endswith("counts-0/zarr.json") and "error"
    with pytest.raises(StoreError, match="Cannot read"):
        tensor.verify()


@pytest.mark.parametrize("protocol", ["s3", "memory"])
def test_brackets_in_a_url_are_no_pattern(s3, protocol):
    options = s3 if protocol == "s3" else {}
    fs, folder = fsspec.filesystem(protocol, **options), f"{protocol}://bucket/brackets"
    ingest(X, f"{folder}/run1/t", storage_options=options)
    neighbour = fs.find(f"{folder}/run1")
    for factor in (2, 3):
        tensor = ingest(X * factor, f"{folder}/run[1]/t", overwrite=True, storage_options=options)
    assert tensor.total == 3 * X.sum()
    fs.invalidate_cache()
    assert len(fs.find(folder)) == 2 * len(neighbour)
    Location.parse(f"{folder}/run[1]", options).remove()
    assert fs.find(folder) == neighbour


@posix_only
def test_folders_are_synced_before_the_old_generation_goes(tmp_path, monkeypatch):
    model, path, events = KruskalModel([1.0], [[[1.0]], [[1.0]]]), tmp_path / "model", []
    model.save(path)
    (old,) = path.glob("data-*")
    fsync, replace = os.fsync, os.replace

    def recording_fsync(descriptor):
        events.append((os.fstat(descriptor).st_ino, old.exists()))
        fsync(descriptor)

    def recording_replace(source, target):
        replace(source, target)
        events.extend(["commit"] * (Path(target) == path / "zarr.json"))

    monkeypatch.setattr(os, "fsync", recording_fsync)
    monkeypatch.setattr(os, "replace", recording_replace)
    model.save(path, overwrite=True)
    (new,), commit = path.glob("data-*"), events.index("commit")
    needed = [path, new, *new.rglob("*")]
    assert {(item.stat().st_ino, True) for item in needed} <= set(events[:commit])
    assert (path.stat().st_ino, True) in events[commit:]


def test_a_call_that_fails_leaves_another_writer_alone(tmp_path):
    def mistake():
        with pytest.raises(InputError):
            ingest(-X, tmp_path / "store", overwrite=True)

    class Source:  # the mistake is made while the good ingest is at work
        def __array__(self, dtype=None, copy=None):
            mistake()
            return X

    ingest(Source(), tmp_path / "store").verify()
    assert [path.name for path in tmp_path.iterdir()] == ["store"]


def test_a_thread_that_writes_a_store_twice_is_refused_and_never_waits_for_itself(tmp_path):
    model = KruskalModel([1.0], [[[1.0]], [[1.0]]])
    with (
        pytest.raises(StoreError, match="Another run has written"),
        ContainerWriter(Location.parse(tmp_path / "m"), "model", overwrite=False) as draft,
    ):
        draft.commit(model.save(tmp_path / "m") or {})
    assert_same_model(load_model(tmp_path / "m"), model, 0)
