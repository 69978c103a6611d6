"""What differs on Windows and macOS, simulated on any system."""

import ast
import errno
import ntpath
import os
import signal
import subprocess
import sys
import threading
import time
import zoneinfo
from contextlib import closing
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import cli, posix_only

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, StoreError, export, ingest, load_model
from dask_cpapr.cli import main
from dask_cpapr.io.tables.zones import as_text
from dask_cpapr.runtime.worker_state import WorkerState
from dask_cpapr.store import location
from dask_cpapr.store.location import Location, check_apart, check_file_path
from dask_cpapr.utils import system

MODEL = KruskalModel([2.0], [[[1.0]], [[1.0]]])


@pytest.fixture
def windows_paths(monkeypatch):
    def mkdir(path, exist_ok):
        raise FileNotFoundError(errno.ENOENT, "The system cannot find the path specified")

    fake = SimpleNamespace(**vars(os) | {"path": ntpath, "makedirs": mkdir})
    for module in (system, location):
        monkeypatch.setattr(module, "os", fake)


@pytest.fixture
def windows_files(monkeypatch):
    """Returns a list. While it has items, each attempt to replace a file fails and takes one."""
    holders, replace, open_path = [], os.replace, os.open

    def guarded_replace(source, target):
        if holders:
            holders.pop()
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        replace(source, target)

    def open_no_folder(path, flags, *rest, **options):
        if os.path.isdir(path) and sys._getframe(1).f_globals["__name__"] != "shutil":
            raise PermissionError(errno.EACCES, "Permission denied")
        return open_path(path, flags, *rest, **options)

    monkeypatch.setattr(system, "IS_WINDOWS", True)
    monkeypatch.setattr(system, "_RETRY_SECONDS", (0.001,) * 5)
    monkeypatch.setattr(os, "replace", guarded_replace)
    monkeypatch.setattr(os, "open", open_no_folder)
    return holders


@pytest.mark.parametrize(
    "path",
    [
        r"Q:\logs\a.csv",
        "Q:/logs/a.csv",
        "Q://logs/a.csv",
        "file:///Q:/logs/a.csv",
        r"Q:\x\..\logs\a.csv",
    ],
)
def test_a_drive_letter_is_no_url_scheme(windows_paths, path):
    found = Location.parse(path)
    assert (found.is_local, found.url, found.name) == (True, "Q:/logs/a.csv", "a.csv")
    assert (found.parent.url, found.parent.parent.url) == ("Q:/logs", "Q:/")


def test_shares_and_urls_keep_their_form_on_windows(windows_paths):
    assert Location.parse(r"\\server\share\day=1\*.csv").url == "//server/share/day=1/*.csv"
    remote = Location.parse(r"s3://bucket/a\b/c\d")
    assert (remote.name, remote.parent.url) == (r"c\d", r"s3://bucket/a\b")


def test_nested_outputs_are_found_whatever_their_slashes_and_case(windows_paths):
    out = Location.parse(r"Q:\run\Result")
    with pytest.raises(InputError, match="overlap"):
        check_apart({"--out": out, "--report": Location.parse(r"q:\RUN\result\page.html")})
    check_apart({"--out": out, "--report": Location.parse(r"Q:\run\Result.html")})


def test_a_drive_that_does_not_exist_is_an_error(windows_paths):
    with pytest.raises(StoreError, match="Q:/ is not a writable folder"):
        check_file_path(Location.parse(r"Q:\run\page.html"), overwrite=False)
    with pytest.raises(FileNotFoundError):
        Location.parse(r"Q:\run").make_folder()


def test_a_glob_is_expanded_although_windows_refuses_its_name(tmp_path, monkeypatch):
    def strict_stat(path, **options):
        if "*" in str(path):
            error = OSError(errno.EINVAL, "The filename syntax is incorrect")
            error.winerror = 123
            raise error
        return stat(path, **options)

    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text(f"who,what\n{name},x\n")
    stat = os.stat
    monkeypatch.setattr(os, "stat", strict_stat)
    assert ingest(tmp_path / "*.csv", tmp_path / "store", modes=["who", "what"]).total == 2


@pytest.mark.parametrize("name", ["model.zarr", "model.ktensor"])
def test_a_write_waits_for_a_file_that_is_in_use(tmp_path, windows_files, name):
    def write(weight):
        model, path = KruskalModel([weight], MODEL.factors), tmp_path / name
        (model.save if name.endswith("zarr") else partial(export, model))(path, overwrite=True)

    write(1.0)
    windows_files += ["a reader"] * 3
    write(2.0)
    assert not windows_files
    windows_files += ["a reader"] * 100
    with pytest.raises(StoreError, match="used by another process"):
        write(3.0)
    assert load_model(tmp_path / name).weights.tolist() == [2.0]
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_read_waits_for_a_file_that_is_being_replaced(tmp_path, windows_files, monkeypatch):
    MODEL.save(tmp_path / "model")
    read, errors = Location.read, [PermissionError(errno.EACCES, "Access is denied")] * 2

    def guarded_read(self, *span):
        if errors:
            raise errors.pop()
        return read(self, *span)

    monkeypatch.setattr(Location, "read", guarded_read)
    assert load_model(tmp_path / "model").weights.tolist() == [2.0]
    assert not errors


def test_no_thread_is_left_reading_after_an_error():
    reading, finished = threading.Event(), []

    def read(item):
        if item == "damaged":
            reading.wait(60)
            raise StoreError(item)
        reading.set()
        time.sleep(0.2)
        finished.append(item)

    with closing(WorkerState(2)) as state, pytest.raises(StoreError):
        state.map(read, ["damaged", "whole"])
    assert finished == ["whole"]


@pytest.mark.parametrize("is_windows", [False, True])
def test_a_closed_pipe_is_not_reported_on_windows_either(tmp_path, monkeypatch, capsys, is_windows):
    def write(text):
        raise OSError(errno.EINVAL, "Invalid argument")

    MODEL.save(tmp_path / "model")
    with open(tmp_path / "out", "w") as file:
        pipe = SimpleNamespace(write=write, flush=int, fileno=file.fileno, encoding="cp1252")
        monkeypatch.setattr(sys, "stdout", pipe)
        monkeypatch.setattr(system, "IS_WINDOWS", is_windows)
        assert main(["top", str(tmp_path / "model")]) == 1
    assert ("Cannot write to standard output" in capsys.readouterr().err) != is_windows


@posix_only
def test_macos_empties_the_drives_cache_around_a_commit(tmp_path, monkeypatch):
    import fcntl

    MODEL.save(path := tmp_path / "model")
    (old,), synced = path.glob("data-*"), []

    def record(descriptor, command):
        synced.append((command, os.fstat(descriptor).st_ino, old.exists()))

    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", record)
    MODEL.save(path, overwrite=True)
    assert synced == [(51, item.stat().st_ino, True) for item in (path / "zarr.json", path)]


def test_ctrl_break_stops_a_fit_with_its_checkpoint(tmp_path, monkeypatch):
    if not hasattr(signal, "SIGBREAK"):
        monkeypatch.setattr(signal, "SIGBREAK", signal.SIGWINCH, raising=False)

    def press(record):
        if record.iteration == 2:
            signal.raise_signal(signal.SIGBREAK)

    counts, path = np.arange(12).reshape(3, 4), tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        dask_cpapr.cp_apr(counts, 2, tol=0, max_iter=5, checkpoint=path, callback=press)
    assert cli("info", path, "--json").json["n_iter"] == 2
    assert signal.getsignal(signal.SIGBREAK) == signal.SIG_DFL


def test_a_command_runs_off_the_main_thread(tmp_path):
    MODEL.save(tmp_path / "model")
    outcomes = []
    thread = threading.Thread(target=lambda: outcomes.append(cli("top", tmp_path / "model")))
    thread.start()
    thread.join()
    assert [outcome.status for outcome in outcomes] == [0]


def test_time_zones_need_no_database_from_the_system(tmp_path, monkeypatch):
    times = ["2024-03-31T00:59:59Z", "2024-03-31T01:00:00Z", "2024-10-27T01:00:00Z"]
    events = pd.DataFrame({"who": ["a", "b", "c"], "at": times})
    monkeypatch.delattr("pyarrow.compute.local_timestamp")
    zoneinfo.reset_tzpath([])
    zoneinfo.ZoneInfo.clear_cache()
    try:
        modes = ["who", "at:hour-of-day"]
        tensor = ingest(events, tmp_path / "store", modes=modes, timezone="Europe/Paris")
    finally:
        zoneinfo.reset_tzpath()
    assert tensor.to_coo().coords[1].tolist() == [1, 3, 2]


@posix_only  # the expected values come from Arrow's own database
@pytest.mark.parametrize(
    "zone", ["UTC", "America/New_York", "Australia/Lord_Howe", "America/St_Johns"]
)
@pytest.mark.parametrize(("unit", "per_second"), [("s", 1), ("ns", 10**9)])
def test_times_with_a_zone_are_written_as_arrow_writes_them(zone, unit, per_second):
    random = np.random.default_rng(0)
    ticks = random.integers(-2 * 10**9 * per_second, 2 * 10**9 * per_second, 5000)
    times = pa.array([None, *ticks.tolist()], pa.timestamp(unit, zone))
    assert as_text(times).to_pylist() == times.cast(pa.string()).to_pylist()


WITHOUT_PROC = """
import sys, numpy as np, psutil
def hide_proc(event, arguments):
    if event == "open" and str(arguments[0]).startswith(("/proc", "/sys")):
        if "psutil" not in sys._getframe(1).f_globals["__name__"]:  # it has code for each system
            raise FileNotFoundError(2, "No such file", arguments[0])
def readlink(path):
    raise FileNotFoundError(2, "No such file", path)
sys.addaudithook(hide_proc)
import dask_cpapr.store.scratch
dask_cpapr.store.scratch.os.readlink = readlink
print(dask_cpapr.cp_apr(dask_cpapr.ingest(np.ones((2, 3)), sys.argv[1]), 1).model.weights)
"""


@pytest.mark.slow
def test_a_fit_needs_no_proc_folder(tmp_path):
    command = [sys.executable, "-c", WITHOUT_PROC, tmp_path / "store"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[6.]\n", "")


def test_only_this_module_imports_what_windows_lacks():
    unix = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "termios"}
    found = {
        file.name
        for file in Path(dask_cpapr.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_bytes()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        and unix & {getattr(node, "module", None), *(alias.name for alias in node.names)}
    }
    assert found == {"system.py"}
