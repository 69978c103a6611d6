"""The commands fit, info and top, as a user meets them."""

import json
import os
import pkgutil
import subprocess
import sys

import pytest
from helpers import COMMAND, cli
from reference import assert_same_model, planted_counts

from dask_cpapr import cp_apr, ingest, load_result
from dask_cpapr.cli.main import COMMANDS

pytestmark = pytest.mark.filterwarnings("default::dask_cpapr.ConvergenceWarning")
X = planted_counts()


@pytest.fixture
def store(tmp_path):
    ingest(X, tmp_path / "store")
    return tmp_path / "store"


def test_help_needs_neither_dask_nor_numba():
    script = f"""
import contextlib, sys
from dask_cpapr.cli import main
for words in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
sys.exit(", ".join({{"dask", "numba", "numpy", "zarr"}} & sys.modules.keys()) or 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("usage: dask-cpapr") == 1 + len(COMMANDS)


def test_every_flag_reaches_the_fit(store, tmp_path):
    cp_apr(X, 3, method="cd").save(tmp_path / "start")
    options = {"method": "rowmu", "max_iter": 4, "max_inner": 3, "max_time": 500.0, "tol": 1e-7}
    options |= {"ftol": 1e-15, "kappa": 0.02, "kappa_tol": 1e-9, "eps": 1e-20, "dtype": "float32"}
    options |= {"search": 1, "smoothing": 0.5, "dispersion": 0.25}
    words = [word for n, value in options.items() for word in (f"--{n.replace('_', '-')}", value)]
    words += ["--seed", 5, "--starts", 2, "--no-extrapolate", "--init", tmp_path / "start"]
    words += ["--fixed", "mode2", "--fixed", 1, "--sparsity", "2=2"]
    facts = cli("fit", store, "--rank", 3, *words, "--out", tmp_path / "out", "--json").json
    result = load_result(tmp_path / "out")
    given = options | {"rank": 3, "random_state": 5, "n_init": 2, "extrapolate": False}
    assert result.options == given | {
        "init": result.options["init"],
        "fixed": [0, 2],
        "missing": None,
        "known": None,
        "sparsity": {1: 2.0},
    }
    assert_same_model(result.options["init"], load_result(tmp_path / "start").model, 0)
    assert facts["weights"] == result.model.weights.tolist()
    for name in ("converged", "n_iter", "log_likelihood", "kkt_violation"):
        assert facts[name] == getattr(result, name)


def test_running_out_of_sweeps_is_a_warning_beside_clean_json(store):
    words = ["fit", str(store), "--rank=3", "--seed=0", "--max-iter=1", "--json", "--progress"]
    done = subprocess.run([*COMMAND, *words], capture_output=True, text=True)
    assert (done.returncode, json.loads(done.stdout)["converged"]) == (0, False)
    assert "warning: The fit stopped at max_iter=1" in done.stderr


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        (["--rank", 0], 1, "rank must be"),
        (["--rank", "ten"], 2, "invalid int"),
        ([], 2, "--rank"),
        (["--rank", 2, "--tol", -1], 1, "tol must be"),
        (["--rank", 2, "--checkpoint-every", -1], 1, "--checkpoint-every"),
        (["--rank", 2, "--out", "taken"], 1, "never replaced"),
        (["--rank", 2, "--out", "taken", "--force"], 1, "never replaced"),
        (["--rank", 2, "--out", "taken/below"], 1, "Cannot write"),
        (["--rank", 2, "--report", "taken"], 1, "taken"),
        (["--rank", 2, "--out", "a", "--checkpoint", "a/b"], 1, "overlap"),
        (["--rank", 2, "--init", "absent"], 1, "does not exist"),
        (["--rank", 2, "--memory-limit", "much"], 1, "memory_limit"),
    ],
)
def test_mistakes_are_caught_before_the_source_is_read(tmp_path, monkeypatch, words, status, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").write_text("mine")
    outcome = cli("fit", "absent.tns", *words)
    assert (outcome.status, outcome.out) == (status, "")
    assert said in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]
    assert (tmp_path / "taken").read_text() == "mine"


def test_a_result_is_replaced_only_by_force(store, tmp_path):
    words = ["fit", store, "--method", "cd", "--out", tmp_path / "out"]
    assert cli(*words, "--rank", 2).status == 0
    assert "--force" in cli(*words, "--rank", 3).err
    assert load_result(tmp_path / "out").model.rank == 2
    assert cli(*words, "--rank", 3, "--force").status == 0
    assert load_result(tmp_path / "out").model.rank == 3


def test_top_prints_labels_as_text(tmp_path):
    (tmp_path / "e.csv").write_text('who,what\n"a\x1b[2Jb",x\n"a\x1b[2Jb",x\n"a\x1b[2Jb",y\nc,x\n')
    words = ["-m", "who", "-m", "what", "--rank", 1, "--out", tmp_path / "out"]
    fitted, listed = cli("fit", tmp_path / "e.csv", *words), cli("top", tmp_path / "out")
    for printed in (fitted.out, listed.out):
        assert (
            "0 (a\\x1b[2Jb, x): 4 events (100.0%)\n  who   a\\x1b[2Jb (75%), c (25%)\n" in printed
        )
    assert cli("top", tmp_path / "out", "-k", 1, "--json").json["top"] == [
        {"component": 0, "mode": "who", "label": "a\x1b[2Jb", "share": pytest.approx(0.75)},
        {"component": 0, "mode": "what", "label": "x", "share": pytest.approx(0.75)},
    ]


def test_info_describes_each_kind(store, tmp_path):
    facts = cli("info", store, "--verify", "--rank", 50, "--json").json
    assert (facts["shape"], facts["nnz"], facts["total"]) == ([12, 10, 8], (X > 0).sum(), X.sum())
    assert facts["thin_rows"][0] == ((X > 0).sum(axis=(1, 2)) < 50).sum()
    assert facts["plan"]["kept_bytes"] == facts["plan"]["nonzero_bytes"]
    assert "nonzeros streamed from the store" in cli("info", store, "--rank", 3).out

    result = cp_apr(store, 3, method="cd", checkpoint=tmp_path / "checkpoint")
    result.save(tmp_path / "result")
    result.model.save(tmp_path / "model")
    for kind in ("checkpoint", "result", "model"):
        assert f"{kind.capitalize()} of rank 3, 12 x 10 x 8" in cli("info", tmp_path / kind).out
        assert cli("info", tmp_path / kind, "--verify", "--json").json["kind"] == kind
    assert cli("info", tmp_path / "model", "--rank", 3).status == 1


def test_enron_fits_from_one_command(shared_data):
    facts = cli(
        "fit", shared_data / "enron" / "enron.tns", "--rank", 10, "--seed", 0, "--json"
    ).json
    assert sum(facts["weights"]) == pytest.approx(33_079)
    assert facts["converged"]


@pytest.mark.slow
def test_icews_fits_by_month_from_one_command(shared_data):
    modes = [word for mode in ("1", "2", "3", "4:month") for word in ("-m", mode)]
    words = ["--rank", 20, "--method", "cd", "--seed", 0, "--json"]
    facts = cli("fit", shared_data / "icews" / "events.tsv.gz", *modes, *words).json
    assert (facts["shape"], facts["converged"]) == ([4019, 211, 3660, 132], True)
    assert sum(facts["weights"]) == pytest.approx(46_275, rel=1e-4)


@pytest.mark.parametrize("closed", [["stdout"], ["stdout", "stderr"]])
def test_a_closed_pipe_costs_no_result_and_is_no_success(store, tmp_path, closed):
    reader, writer = os.pipe()
    os.close(reader)
    words = ["fit", store, "--rank", 3, "--seed", 0, "--max-iter", 2, "--progress"]
    words += ["--out", tmp_path / "out", "--report", tmp_path / "page.html"]
    streams = {"stderr": subprocess.PIPE} | dict.fromkeys(closed, writer)
    done = subprocess.run([*COMMAND, *map(str, words)], **streams)
    os.close(writer)
    assert done.returncode == 1
    assert b"BrokenPipe" not in (done.stderr or b"")
    assert load_result(tmp_path / "out").n_iter == 2
    assert (tmp_path / "page.html").exists()


@pytest.mark.parametrize(
    ("words", "function"),
    [
        (["fit", "--rank=2", "--max-iter=2"], "dask_cpapr.solvers.api.fit_since"),
        (["explore", "--max-time=1"], "dask_cpapr.analysis.explore.explore_since"),
    ],
)
def test_a_source_that_fails_after_the_fit_does_not_lose_the_result(
    s3, s3_faults, tmp_path, monkeypatch, words, function
):
    source, work = f"s3://bucket/{tmp_path.name}-{words[0]}.zarr", pkgutil.resolve_name(function)
    ingest(X, source, storage_options=s3)

    def work_and_lose_the_source(*arguments):
        result = work(*arguments)
        s3_faults.fault = lambda *_: "error"
        return result

    monkeypatch.setattr(function, work_and_lose_the_source)
    done = cli(*words, source, "--storage-options", json.dumps(s3), "--out", tmp_path / "result")
    assert s3_faults.fault
    assert done.status == 0, done.err
    saved = load_result(tmp_path / "result").source
    assert (saved["paths"], saved["is_store"]) == ([source], True)
