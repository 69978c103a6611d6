"""A fit that is stopped in any way resumes to where an undisturbed one ends."""

import json
import os
import signal
import subprocess
import sys

import pytest
from helpers import COMMAND, cli, posix_only, random_counts, wait_until
from reference import assert_same_model, planted_counts, random_start

from dask_cpapr import (
    InputError,
    StoreError,
    cp_apr,
    ingest,
    load_model,
    load_result,
    log_likelihood,
)
from dask_cpapr.solvers.fit import Fit

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")
METHODS = ["mu", "rowmu", "cd", "pdnr"]
X = random_counts((15, 12, 9), 0.15)


@pytest.fixture
def store(tmp_path):
    ingest(X, tmp_path / "store")
    return tmp_path / "store"


def assert_same_fit(found, expected):
    def account(result):
        records = [{**record, "seconds": None} for record in result.history]
        return result.stop_reason, result.log_likelihood, result.start_scores, records

    assert_same_model(found.model, expected.model, 0)
    assert account(found) == account(expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_in_many_pieces_equals_a_whole_one(tmp_path, method):
    options = {"method": method, "n_init": 2, "max_iter": 30, "kappa": 0.2, "extrapolate": True}
    whole = cp_apr(X, 5, random_state=2, **options)
    sweeps, seed = [], 2

    def every_seventh(record):
        sweeps.append(record.iteration)
        return len(sweeps) % 7 == 0

    while True:
        path = tmp_path / "checkpoint"
        piece = cp_apr(X, 5, random_state=seed, checkpoint=path, callback=every_seventh, **options)
        seed = None  # the checkpoint knows it
        if piece.stop_reason != "callback":
            break
    assert_same_fit(piece, whole)
    assert len(sweeps) == whole.n_iter + 10


def test_stopping_options_may_change(tmp_path, client):
    counts, options = planted_counts(), {"random_state": 0, "method": "cd"}
    saved = options | {"checkpoint": tmp_path / "checkpoint"}
    assert cp_apr(counts, 3, max_iter=4, **saved).n_iter == 4
    assert cp_apr(counts, 3, max_iter=2, **saved).n_iter == 4
    assert cp_apr(counts, 3, max_time=0, **saved).n_iter == 5
    finished = cp_apr(counts, 3, **saved)
    assert_same_fit(finished, cp_apr(counts, 3, **options))
    assert_same_fit(cp_apr(counts, 3, **saved), finished)
    assert cp_apr(counts, 3, tol=1e-6, client=client, **saved).kkt_violation < 1e-6


def test_trials_cut_short_by_max_iter_are_repeated(tmp_path):
    options = {"n_init": 3, "random_state": 0}
    cp_apr(X, 3, max_iter=2, checkpoint=tmp_path / "c", **options)
    resumed = cp_apr(X, 3, max_iter=12, checkpoint=tmp_path / "c", **options)
    assert_same_fit(resumed, cp_apr(X, 3, max_iter=12, **options))
    cp_apr(X, 3, max_iter=2, checkpoint=tmp_path / "c", **options)
    sweeps = []
    cp_apr(X, 3, max_iter=13, checkpoint=tmp_path / "c", callback=sweeps.append, **options)
    assert [record.iteration for record in sweeps] == [13]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"tensor": X * 2}, "another tensor"),
        ({"tensor": X[::-1]}, "another tensor"),
        ({"rank": 4}, "rank=3, not 4"),
        ({"method": "cd"}, "method='mu', not 'cd'"),
        ({"random_state": 1}, "random_state=0, not 1"),
        ({"kappa": 0}, "kappa=0.01, not 0"),
        ({"dtype": "float32"}, "dtype"),
        ({"n_init": 2}, "n_init"),
        ({"init": random_start(X.shape, 3)}, "another init"),
    ],
)
def test_any_other_change_is_refused_by_name(tmp_path, change, words):
    call = {"tensor": X, "rank": 3, "random_state": 0, "max_iter": 2, "checkpoint": tmp_path / "c"}
    first = cp_apr(**call)
    with pytest.raises(InputError, match=words):
        cp_apr(**call | change)
    assert_same_fit(cp_apr(**call), first)


def test_a_checkpoint_never_replaces_something_else(tmp_path, store):
    (tmp_path / "notes").write_text("mine")
    for taken in (store, tmp_path / "notes", tmp_path):
        with pytest.raises(StoreError, match="another path"):
            cp_apr(X, 3, checkpoint=taken)
    assert (tmp_path / "notes").read_text() == "mine"


def test_a_checkpoint_that_cannot_be_written_does_not_end_the_fit(tmp_path, caplog):
    def block(record):
        if record.iteration == 1:
            (tmp_path / "folder").write_text("a file in the way")

    result = cp_apr(X, 3, max_iter=3, checkpoint=tmp_path / "folder" / "c", callback=block)
    assert result.n_iter == 3
    assert "No checkpoint was written after sweep 3" in caplog.text


KILL = 9  # Windows has no SIGKILL
DYING_DRIVER = """
import os, signal, sys
from dask_cpapr import cp_apr
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
store, checkpoint, method, moment, number = sys.argv[1:]
def die(*_):
    os.kill(os.getpid(), int(number))
def callback(record):
    if record.iteration == 6:
        if moment == "between sweeps":
            die()
        else:
            setattr(os, moment, die)
cp_apr(store, 5, method=method, random_state=2, max_iter=20, callback=callback,
       checkpoint=checkpoint, checkpoint_every=0 if int(number) == 9 else 3600)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "moment", "number", "saved"),
    [
        ("mu", "replace", KILL, 6),  # at the first file of the next checkpoint
        ("rowmu", "fsync", KILL, 6),  # with its arrays written but not committed
        ("cd", "unlink", KILL, None),  # while tidying up
        ("pdnr", "between sweeps", KILL, 6),
        ("mu", "between sweeps", signal.SIGTERM, 6),
        ("cd", "between sweeps", signal.SIGINT, 6),
    ],
)
@posix_only
def test_a_killed_driver_resumes(tmp_path, store, method, moment, number, saved):
    options, path = {"method": method, "random_state": 2, "max_iter": 20}, tmp_path / "checkpoint"
    whole = cp_apr(store, 5, **options)
    words = [store, path, method, moment, int(number)]
    died = subprocess.run(
        [sys.executable, "-c", DYING_DRIVER, *map(str, words)], capture_output=True
    )
    assert died.returncode != 0
    assert cli("info", path, "--verify", "--json").json["n_iter"] in ([saved] if saved else [6, 7])
    assert_same_fit(cp_apr(store, 5, checkpoint=path, **options), whole)
    assert len(list(path.iterdir())) == 2  # the metadata and one generation


def started(*words):
    return subprocess.Popen(
        [*COMMAND, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "where"),
    [(signal.SIGINT, []), (signal.SIGINT, ["--workers", 2]), (15, ["--workers", 1])],
)
@posix_only
def test_the_command_is_interrupted_and_resumed(tmp_path, store, number, where):
    path, out = tmp_path / "checkpoint", tmp_path / "result"
    words = ["fit", store, "--rank", 5, "--method", "rowmu", "--tol", 0, "--seed", 2]
    words += ["--checkpoint", path, "--checkpoint-every", 0.2, "--out", out, "--json"]
    with started(*words, "--max-iter", 10**8, *where) as process:
        try:
            wait_until(lambda: cli("info", path).status == 0)
            os.killpg(process.pid, number)  # as a terminal or a batch system does
            printed, said = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130
    assert "Traceback" not in said
    assert "Repeat the command to resume" in said
    sweeps = json.loads(printed)["n_iter"]
    assert cli("info", path, "--json").json["n_iter"] == sweeps
    assert cli(*words, "--max-iter", sweeps + 3).status == 0
    whole = cp_apr(store, 5, method="rowmu", tol=0, random_state=2, max_iter=sweeps + 3)
    assert_same_model(load_result(out).model, whole.model)


@posix_only
def test_ctrl_c_without_a_checkpoint_saves_the_result(tmp_path, store):
    words = ["fit", store, "--rank", 5, "--tol", 0, "--max-iter", 10**8, "--seed", 2, "--progress"]
    with started(*words, "--out", tmp_path / "result") as process:
        try:
            seen = ""
            while "KKT violation" not in seen:
                seen += process.stderr.read(1) or pytest.fail(seen)
            process.send_signal(signal.SIGINT)
            process.communicate(timeout=60)
        finally:
            process.kill()
    result = load_result(tmp_path / "result")
    assert (process.returncode, result.stop_reason) == (130, "interrupted")
    whole = cp_apr(store, 5, tol=0, random_state=2, max_iter=result.n_iter)
    assert_same_model(result.model, whole.model, 0)


@pytest.mark.slow
def test_stores_results_and_checkpoints_live_on_s3(s3, client):
    common = {"storage_options": s3}
    options = {"method": "cd", "random_state": 0}
    ingest(X, "s3://bucket/fit/store", **common)
    saved = {"checkpoint": "s3://bucket/fit/checkpoint", **options, **common}
    cp_apr("s3://bucket/fit/store", 3, max_iter=4, **saved)
    result = cp_apr("s3://bucket/fit/store", 3, max_iter=6, client=client, **saved)
    result.save("s3://bucket/fit/result", **common)
    assert_same_fit(load_result("s3://bucket/fit/result", **common), result)
    assert_same_model(result.model, cp_apr(X, 3, max_iter=6, **options).model)
    assert_same_model(load_model("s3://bucket/fit/checkpoint", **common), result.model, 0)


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_a_checkpoint_gives_the_best_model_so_far(tmp_path, method):
    options = {"method": method, "n_init": 4, "random_state": 11, "max_iter": 12, "tol": 0}
    found = []

    def read(record):
        found.append(log_likelihood(X, load_model(tmp_path / "c")))

    result = cp_apr(X, 4, checkpoint=tmp_path / "c", checkpoint_every=0, callback=read, **options)
    assert result.start_scores[0] < max(result.start_scores)  # the lead changes hands
    for start in range(1, 5):
        trial = found[10 * start - 1 : 10 * start + 9]
        assert trial[0] == pytest.approx(max(result.start_scores[:start]))
        assert min(trial) >= trial[0] - 1e-9


def test_an_interrupt_never_claims_a_checkpoint_that_was_not_written(tmp_path, store, monkeypatch):
    def interrupt_and_block(fit):
        (tmp_path / "folder").write_text("a file in the way")
        raise KeyboardInterrupt

    monkeypatch.setattr(Fit, "is_backup_due", property(interrupt_and_block))
    words = ["--checkpoint", tmp_path / "folder" / "c", "--out", tmp_path / "out"]
    outcome = cli("fit", store, "--rank", 3, *words)
    assert outcome.status == 130
    assert "could not be written" in outcome.err
    assert "to resume" not in outcome.err
    assert load_result(tmp_path / "out").n_iter == 1


INTERRUPTED_SCRIPT = """
import os, signal, sys
import dask_cpapr
from distributed import Client

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with Client(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        def press_ctrl_c(record):
            if record.iteration == 6:
                os.killpg(0, signal.SIGINT)  # as a terminal does, so the workers get it too

        try:
            dask_cpapr.cp_apr(sys.argv[1], 5, method="cd", random_state=2, callback=press_ctrl_c)
        except KeyboardInterrupt as interrupt:
            interrupt.result.save(sys.argv[2])
"""


@pytest.mark.slow
@posix_only
def test_ctrl_c_in_a_script_with_a_local_cluster_gives_the_last_sweep(tmp_path, store):
    (tmp_path / "script.py").write_text(INTERRUPTED_SCRIPT)
    command = [sys.executable, "script.py", store, "result"]
    subprocess.run(command, cwd=tmp_path, start_new_session=True, check=True, timeout=120)
    result, whole = (
        load_result(tmp_path / "result"),
        cp_apr(store, 5, method="cd", random_state=2, max_iter=6),
    )
    assert (result.n_iter, result.log_likelihood) == (6, pytest.approx(whole.log_likelihood))
    assert_same_model(result.model, whole.model)
