"""Programs that write one store at the same time lose nothing."""

import errno
import itertools
import os
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import cells, posix_only, wait_until
from reference import assert_same_model

from dask_cpapr import KruskalModel, StoreError, cp_apr, export, ingest, load_model, open_tensor
from dask_cpapr.errors import OutputExistsError
from dask_cpapr.store.container import ContainerWriter, open_container
from dask_cpapr.store.location import Location

pytestmark = pytest.mark.filterwarnings(
    "ignore::dask_cpapr.ConvergenceWarning", "ignore:.*Nothing was added"
)
X = np.array([[4, 1], [0, 7]])
STEPS = ("entries", "etag", "make_folder", "read_if_present", "remove", "write", "write_if")


def model(weight):
    return KruskalModel([weight], [[[1.0]], [[1.0]]])


def events(user):
    return pd.DataFrame({"user": [user, "all"], "page": ["home", "cart"]})


class Place:
    """A new, empty folder on a disk or on S3, and the path of a store in it."""

    def __init__(self, parent, options=None):
        self.folder = Location.parse(f"{parent}/{uuid.uuid4().hex}", options)
        self.url, self.common = f"{self.folder.url}/store", {"storage_options": options}

    def append(self, source, **options):
        ingest(source, self.url, append=True, **options, **self.common)

    def save(self, weight, **options):
        model(weight).save(self.url, **options, **self.common)

    def tensor(self):
        return open_tensor(self.url, **self.common)

    def weight(self):
        return load_model(self.url, **self.common).weights[0]

    def assert_tidy(self):
        assert self.folder.entries() == ["store"]
        assert len((self.folder / "store").entries()) == 2


@pytest.fixture(autouse=True)
def no_old_versions():
    """The hardest case, in which a commit removes what the other writer is reading."""
    with dask.config.set({"cpapr.old-versions": 0}):
        yield


@pytest.fixture
def on_s3(s3):
    return Place("s3://bucket", s3)


@pytest.fixture
def interleave(monkeypatch, caplog):
    """Stops `first` before a step, and runs `second` until it ends or waits for its turn.

    `is_stop(name, location)` picks the step. Returns both errors, or None if it never came.
    """
    monkeypatch.setattr("dask_cpapr.store.locks._FIRST_MESSAGE_SECONDS", 0)
    own = threading.local()

    def stopping(name, method):
        def step(self, *arguments, **options):
            if getattr(own, "is_stop", None) and own.is_stop(name, self):
                own.is_stop = None
                own.run_second()
            return method(self, *arguments, **options)

        return step

    for name in STEPS:
        monkeypatch.setattr(Location, name, stopping(name, getattr(Location, name)))

    def run(first, second, is_stop):
        futures = []

        def run_second():
            caplog.clear()
            futures.append(pool.submit(second))
            wait_until(lambda: futures[0].done() or "Waiting for" in caplog.text)

        def run_first():
            own.is_stop, own.run_second = is_stop, run_second
            first()

        with ThreadPoolExecutor(2) as pool:
            error = pool.submit(run_first).exception()
        assert futures or error is None, error
        return (error, futures[0].exception()) if futures else None

    return run


def nth_step(n, depth=2):
    """By default, steps inside arrays and scratch folders are left out, since they are alike."""
    steps = itertools.count()
    return lambda _, place: place.url.split("/store")[-1].count("/") <= depth and next(steps) == n


def last_step(name, place):
    return name == "write_if"


def first_array(name, place):
    return place.parent.parent.name.startswith("data-")


# Each race prepares a place, and gives the two writers and a check of their errors.


def two_appends(place):
    def check(errors):
        assert errors == (None, None)
        assert cells(place.tensor()) == {(0, 0): 28, (0, 1): 7, (1, 1): 49}

    ingest(X, place.url, **place.common)
    return partial(place.append, 2 * X), partial(place.append, 4 * X), check


def two_first_appends(place):
    def check(errors):
        assert errors == (None, None)
        assert place.tensor().labels[0].tolist() == ["all", "ann", "bo"]
        assert cells(place.tensor()) == {(0, 0): 2, (1, 1): 1, (2, 1): 1}

    append = partial(place.append, modes=["user", "page"])
    return partial(append, events("ann")), partial(append, events("bo")), check


def two_appends_of_one_log(place):
    """The log gains a line before each append, so the second may see more than the first."""
    log = Location.parse(f"{place.folder.url}-log.csv", place.common["storage_options"])
    lines = [b"user,page\n", b"ann,home\n", b"bo,home\n", b"cy,home\n"]

    def grow_and_append():
        if log.is_local:
            with open(log.url, "ab") as file:
                file.write(lines[3])
        else:
            log.write(b"".join(lines))
        place.append(log.url)

    def check(errors):
        assert errors == (None, None)
        assert cells(place.tensor()) == {(0, 0): 1, (1, 0): 1, (2, 0): 1}

    log.write(b"".join(lines[:2]))
    place.append(log.url, modes=["user", "page"])
    log.write(b"".join(lines[:3]))
    return partial(place.append, log.url), grow_and_append, check


def append_and_overwrite(place):
    def check(errors):
        assert errors == (None, None)
        assert sum(cells(place.tensor()).values()) in (4 * X.sum(), 6 * X.sum())

    def overwrite():  # returns no tensor, which would keep its version
        ingest(4 * X, place.url, overwrite=True, **place.common)

    ingest(X, place.url, **place.common)
    return partial(place.append, 2 * X), overwrite, check


def two_overwrites(place):
    def check(errors):
        assert errors == (None, None)
        assert place.weight() in (2, 3)

    place.save(1)
    return partial(place.save, 2, overwrite=True), partial(place.save, 3, overwrite=True), check


def two_first_saves(place):
    def check(errors):
        assert {type(error) for error in errors} == {type(None), OutputExistsError}
        assert place.weight() == 2 + errors.index(None)

    return partial(place.save, 2), partial(place.save, 3), check


def two_fits_with_one_checkpoint(place):
    fit = partial(cp_apr, X, 2, tol=0, max_iter=1)

    def check(errors):
        # The loser is refused if it finds the checkpoint at its start, and otherwise only logs.
        assert all(error is None or "path of its own" in str(error) for error in errors)
        seed = open_container(place.folder / "store").attributes["options"]["random_state"]
        assert errors[seed] is None
        assert_same_model(load_model(place.url, **place.common), fit(random_state=seed).model, 0)

    first, second = (
        partial(fit, random_state=seed, checkpoint=place.url, **place.common) for seed in (0, 1)
    )
    return first, second, check


def failure_and_first_save(place):
    def fail():
        with ContainerWriter(place.folder / "store", "model", overwrite=True):
            raise KeyError

    def fail_quietly():
        with pytest.raises(KeyError):
            fail()

    def check(errors):
        assert errors == (None, None)
        assert place.weight() == 3

    return fail_quietly, partial(place.save, 3), check


def stop_at_each_step(interleave, race, new_place):
    for n in itertools.count():
        first, second, check = race(place := new_place())
        if (errors := interleave(first, second, nth_step(n))) is None:
            break
        check(errors)
        place.assert_tidy()
    assert n >= 7  # the shortest, a failed write on S3, takes six steps to begin and one to clear


QUICK = [two_appends, two_overwrites, two_first_saves, failure_and_first_save]
SLOW = [two_appends_of_one_log, append_and_overwrite, two_fits_with_one_checkpoint]


@pytest.mark.parametrize(
    "race",
    [*QUICK, *(pytest.param(race, marks=pytest.mark.slow) for race in [two_first_appends, *SLOW])],
)
def test_a_writer_on_a_disk_stops_at_each_step(interleave, tmp_path, monkeypatch, race):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # for speed
    stop_at_each_step(interleave, race, partial(Place, tmp_path))


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("race", [*QUICK, *SLOW])
def test_a_writer_on_s3_stops_at_each_step(interleave, s3, race):
    stop_at_each_step(interleave, race, partial(Place, "s3://bucket", s3))


@posix_only
def test_a_reader_on_a_disk_stops_at_each_step(interleave, tmp_path):
    weights = []
    for n in itertools.count():
        (place := Place(tmp_path)).save(1)
        read, save = partial(read_into, weights, place), partial(place.save, 2, overwrite=True)
        if (errors := interleave(read, save, nth_step(n, depth=3))) is None:
            break
        assert errors == (None, None)
    assert weights[0] == 2  # replaced before it was opened
    assert weights[-2] == 1  # replaced before its last read


def read_into(weights, place):
    weights.append(place.weight())


@pytest.mark.parametrize("step", [first_array, last_step])
def test_two_appends_of_a_growing_log_add_its_lines_once(interleave, tmp_path, step):
    first, second, check = two_appends_of_one_log(Place(tmp_path))
    check(interleave(first, second, step))


@pytest.mark.parametrize(
    ("race", "step"),
    [
        (two_appends, last_step),
        pytest.param(two_first_appends, first_array, marks=pytest.mark.slow),
        pytest.param(append_and_overwrite, first_array, marks=pytest.mark.slow),
        (two_overwrites, last_step),
    ],
)
def test_a_writer_on_s3_is_overtaken(interleave, on_s3, race, step):
    first, second, check = race(on_s3)
    check(interleave(first, second, step))
    on_s3.assert_tidy()


def test_a_commit_that_the_client_repeats_counts_once(on_s3, s3_faults):
    verdicts = iter(["lands"])
    ingest(X, on_s3.url, **on_s3.common)
    s3_faults.status = "500 Internal Server Error"
    s3_faults.fault = lambda *request: is_commit(*request) and next(verdicts, None)
    on_s3.append(X)
    assert next(verdicts, None) is None
    assert sum(cells(on_s3.tensor()).values()) == 2 * X.sum()


def is_commit(method, path):
    return method == "PUT" and path.endswith("store/zarr.json")


def test_a_server_without_conditional_writes_is_still_written(on_s3, s3_faults):
    verdicts = itertools.cycle(["error", None])
    s3_faults.status = "501 Not Implemented"
    s3_faults.fault = lambda *request: is_commit(*request) and next(verdicts)
    on_s3.save(1)
    assert on_s3.weight() == 1


def test_a_server_that_refuses_every_condition_is_not_asked_for_ever(on_s3, s3_faults):
    on_s3.save(1)
    s3_faults.status = "412 Precondition Failed"
    s3_faults.fault = lambda *request: is_commit(*request) and "error"
    with pytest.raises(StoreError, match="refuses a conditional write"):
        on_s3.save(2, overwrite=True)
    assert on_s3.weight() == 1


def test_a_stream_that_is_overtaken_on_s3_is_not_taken_for_empty(interleave, on_s3):
    on_s3.append(events("ann"), modes=["user", "page"])
    stream = pa.Table.from_pandas(events("bo")).to_reader()
    first, second = partial(on_s3.append, stream), partial(on_s3.append, events("cy"))
    error, none = interleave(first, second, last_step)
    assert "cannot be read a second time" in str(error)
    assert (none, on_s3.tensor().labels[0].tolist()) == (None, ["all", "ann", "cy"])


@pytest.mark.slow
def test_what_a_writer_left_on_s3_is_removed_after_a_day(on_s3, monkeypatch):
    on_s3.append(events("ann"), modes=["user", "page"])
    scratch = []
    with monkeypatch.context() as patch:  # as if the writer were killed, on another machine
        patch.setattr(Location, "remove", lambda place: scratch.append(place.parent))
        patch.setattr("socket.gethostname", lambda: "elsewhere")
        with pytest.raises(ValueError, match="negative"):
            ingest(-X, on_s3.url, overwrite=True, **on_s3.common)
    on_s3.append(events("bo"))
    assert (len(scratch[0].entries()), len((on_s3.folder / "store").entries())) == (1, 3)
    monkeypatch.setattr("dask_cpapr.store.container.age", lambda _: 24 * 3600 + 1)
    on_s3.append(events("cy"))
    on_s3.assert_tidy()


@posix_only
@pytest.mark.parametrize("parent", ["a disk", "memory://races"])
def test_without_locks_a_race_that_is_seen_is_refused(interleave, tmp_path, monkeypatch, parent):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    first, second, _ = two_appends(place := Place(tmp_path if parent == "a disk" else parent))
    error, none = interleave(first, second, first_array)
    assert isinstance(error, StoreError)
    assert "cannot take turns" in str(error)
    assert (none, sum(cells(place.tensor()).values())) == (None, 5 * X.sum())
    assert len((place.folder / "store").entries()) == 2


HOLDER = """
import sys
from dask_cpapr.store.container import ContainerWriter, Location
with ContainerWriter(Location.parse(sys.argv[1]), "model", overwrite=True):
    import os; print(os.getpid(), flush=True)
    sys.stdin.read()
"""


def test_a_writer_says_whom_it_waits_for_and_goes_on_when_that_one_is_killed(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("dask_cpapr.store.locks._FIRST_MESSAGE_SECONDS", 0)
    place, pipes = Place(tmp_path), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        ThreadPoolExecutor(1) as pool,
        subprocess.Popen([sys.executable, "-c", HOLDER, place.url], **pipes) as holder,
    ):
        pid = int(holder.stdout.readline())
        saved = pool.submit(place.save, 2)
        wait_until(lambda: f"Waiting for process {pid} on " in caplog.text or saved.done())
        assert not saved.done()
        holder.kill()
        saved.result()
    assert place.weight() == 2
    place.assert_tidy()


APPENDER = """
import sys
import dask_cpapr, numpy
for url in sys.stdin:
    dask_cpapr.ingest(numpy.array([[int(sys.argv[1])]]), url.strip(), append=True)
    print("done", flush=True)
"""


@pytest.mark.slow
def test_three_processes_append_at_once(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        writers = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", APPENDER, count], **pipes))
            for count in "124"
        ]
        for place in [Place(tmp_path) for _ in range(5)]:
            ingest(np.array([[8]]), place.url)
            for writer in writers:
                print(place.url, file=writer.stdin, flush=True)
            assert [writer.stdout.readline() for writer in writers] == ["done\n"] * 3
            assert cells(place.tensor()) == {(0, 0): 15}


def test_of_two_exports_that_end_together_one_is_refused(tmp_path, monkeypatch):
    def other_run_first(rename):
        def call(source, target):
            with open(target, "w") as file:
                file.write("theirs")
            rename(source, target)

        return call

    for name in ("link", "replace"):
        monkeypatch.setattr(os, name, other_run_first(getattr(os, name)))
    with pytest.raises(OutputExistsError):
        export(X, tmp_path / "counts.tns")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["theirs"]
