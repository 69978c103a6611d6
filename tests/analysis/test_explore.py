"""`explore` and its command."""

import html
import os
import re
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from helpers import cli, posix_only
from reference import assert_same_model

import dask_cpapr
from dask_cpapr import ConvergenceWarning, InputError, explore, generate
from dask_cpapr.analysis import intervals, trials
from dask_cpapr.analysis.rank.choice import RankChoice
from dask_cpapr.analysis.rank.search import RankSearch
from dask_cpapr.analysis.schedule import Schedule


@pytest.fixture(scope="module")
def planted():
    return generate((40, 30, 20), 3, 8000, random_state=1)


@pytest.fixture(scope="module")
def result(planted):
    return explore(planted[0], random_state=0)


def test_the_planted_components_are_found_stable_and_bounded(planted, result):
    assert result.model.rank == 3
    assert dask_cpapr.factor_match_score(planted[1], result) > 0.95
    assert result.converged
    assert (result.stability > 0.9).all()
    assert result.notes == ()
    assert result.options["dispersion"] < 0.05
    assert result.ranks.set_index("rank")["held_out_log_likelihood"].idxmax() == 3
    for lower, fitted, upper in zip(
        result.intervals.lower.factors,
        result.model.factors,
        result.intervals.upper.factors,
        strict=True,
    ):
        assert ((lower <= fitted) & (fitted <= upper) & (lower < upper)).all()
    assert_same_model(dask_cpapr.cp_apr(planted[0], **result.options).model, result.model, 1e-5)


def test_components_beyond_the_planted_rank_are_unstable(planted):
    forced = explore(planted[0], rank=5, random_state=0)
    assert (forced.stability >= 0.8).tolist() == [True, True, True, False, False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The rank reached")
def test_thin_real_data_gets_the_many_components_that_predict_it(shared_data, tmp_path):
    events, modes = shared_data / "icews" / "events.tsv.gz", ["1", "2", "3", "4:month"]
    tensor = dask_cpapr.ingest(events, tmp_path / "icews.zarr", modes=modes, header=False)
    assert explore(tensor, max_rank=16, random_state=0).model.rank >= 15


def test_components_that_get_no_events_are_dropped(planted, monkeypatch):
    monkeypatch.setattr(RankSearch, "best_rank", property(lambda search: max(search.scores)))
    monkeypatch.setattr(RankChoice, "_lower_to_stable", lambda *_, **__: None)
    monkeypatch.setattr(RankChoice, "best_smoothing", lambda *_: 3.0)

    result = explore(planted[0], max_rank=8, random_state=0)

    assert result.model.rank == 3
    assert result.notes == ()
    assert "further components get no events" in result.rank_reason


def test_it_says_when_the_rank_reached_its_limit_or_the_data_is_too_thin(planted):
    with pytest.warns(ConvergenceWarning, match="reached max_rank, which is 2"):
        assert explore(planted[0], max_rank=2, random_state=0).model.rank == 2
    thin = np.random.default_rng(0).poisson(0.01, (30, 30, 30))
    with pytest.warns(ConvergenceWarning, match="too thin.*beyond its totals"):
        assert explore(thin, random_state=0).model.rank == 1


def test_without_time_it_returns_a_model_and_says_what_was_skipped(planted, tmp_path):
    with pytest.warns(ConvergenceWarning, match="choice of rank.*stability.*intervals were left"):
        result = explore(planted[0], max_time=0, random_state=0)

    assert np.isfinite(result.log_likelihood)
    assert (result.stability, result.intervals) == (None, None)
    result.save(tmp_path / "result.zarr")
    assert "max_time=0" in cli("info", tmp_path / "result.zarr").out
    assert cli("report", tmp_path / "result.zarr", tmp_path / "page.html").status == 0
    assert "max_time=0" in (tmp_path / "page.html").read_text()


@pytest.mark.slow
def test_a_search_that_has_no_time_falls_back_on_the_model_of_the_rank_trials(planted, monkeypatch):
    def is_late(schedule):
        schedule.has_run_late = schedule._stage in ("optimum", "stability", "intervals")
        return schedule.has_run_late

    monkeypatch.setattr(Schedule, "is_late", is_late)
    with pytest.warns(ConvergenceWarning, match="search for an optimum stopped early"):
        result = explore(planted[0], max_time=1, random_state=0)
    assert dask_cpapr.factor_match_score(planted[1], result) > 0.95


@pytest.mark.slow
def test_an_interrupt_after_the_search_keeps_the_model(planted, result, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(intervals, "sampled", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        explore(planted[0], random_state=0)
    assert caught.value.result.stability.tolist() == result.stability.tolist()
    assert "lacks the intervals" in caught.value.result.notes[0]


@pytest.mark.filterwarnings("ignore:Counts in missing cells")
def test_missing_cells_get_no_component(planted, tmp_path):
    counts, (first, second) = planted[0].to_coo().todense(), np.indices((20, 15)).reshape(2, -1)
    counts[:20, :15] = 1
    missing = pd.DataFrame({"mode0": first, "mode1": second})

    found = explore(counts, missing=missing, random_state=0)

    assert found.model.rank == 3
    found.save(tmp_path / "result.zarr")
    assert dask_cpapr.load_result(tmp_path / "result.zarr").explore_options == found.explore_options


@pytest.mark.slow
@pytest.mark.parametrize("are_trials_on_workers", [False, True])
def test_a_cluster_gives_the_answer_of_threads(planted, client, are_trials_on_workers, monkeypatch):
    rank = None
    if are_trials_on_workers:  # which takes minutes for a whole search of this small tensor
        rank = 3
        monkeypatch.setattr(trials, "_FEW_FOR_A_CLUSTER", 0)
    result = explore(planted[0], rank=rank, random_state=0)
    found = explore(planted[0], rank=rank, random_state=0, client=client)
    assert_same_model(found.model, result.model, 1e-5)
    np.testing.assert_allclose(found.stability, result.stability, atol=1e-3)


def test_all_of_it_is_saved_and_every_command_opens_it(result, tmp_path):
    result.save(path := tmp_path / "result.zarr")
    loaded = dask_cpapr.load_result(path)

    assert loaded.stability.tolist() == result.stability.tolist()
    assert loaded.ranks.equals(result.ranks)
    assert loaded.rank_reason == result.rank_reason
    assert (loaded.intervals.level, loaded.intervals.draws) == (0.95, 300)
    for name in ("lower", "mean", "upper"):
        assert_same_model(getattr(loaded.intervals, name), getattr(result.intervals, name), 0)
    assert "Stable components: 3 of 3" in cli("top", path).out
    assert not re.search(r"\.\d+ events", cli("top", path).out)
    assert cli("top", path, "--json").json["stability"] == result.stability.tolist()
    assert cli("info", path, "--verify", "--json").json["stability"] == result.stability.tolist()
    assert cli("export", path, tmp_path / "model.csv").status == 0


@pytest.mark.slow
def test_one_progress_bar_covers_all_stages(planted, capsys, monkeypatch):
    from dask_cpapr.runtime import executor

    real, at_once = executor.tqdm, {"delay": 0, "mininterval": 0}
    monkeypatch.setattr(executor, "tqdm", lambda **options: real(**options | at_once))
    explore(planted[0], random_state=0, progress=True)

    shown = re.findall(r"\r([a-z][^|]*) \|[^|]*\| (\d+)%", capsys.readouterr().err)
    titles = {title for title, _ in shown}
    assert titles >= {"trying rank 4", "searching at rank 3", "stability", "intervals"}
    assert not titles & {"fit", "score held out"}
    percentages = [int(percentage) for _, percentage in shown]
    assert percentages == sorted(percentages)
    assert percentages[-1] > 95


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [["explore", "--max-rank", 4], ["fit", "--rank", 2, "--fixed", 1]]
)
@pytest.mark.filterwarnings("ignore:Counts in missing cells")
@pytest.mark.filterwarnings("ignore:The rank reached")
@posix_only
def test_the_reports_command_and_code_repeat_the_run(command, planted, tmp_path, monkeypatch):
    counts = planted[0].to_coo()
    months = [f"15.{k % 12 + 1:02}.{2001 + k // 12}" for k in counts.coords[2]]
    table = pd.DataFrame(
        {"a": counts.coords[0], "b": counts.coords[1], "c": months, "n": counts.data}
    )
    monkeypatch.chdir(tmp_path)
    table.to_csv("it's a log.tsv", sep="\t", header=False, index=False)
    (tmp_path / "down.csv").write_text("from,$(to)\n17,21\n")
    words = ["it's a log.tsv", "-m", 1, "-m", 2, "-m", "3:month", "--count", 4, "--no-header"]
    words += ["--mode-names", "from,$(to),when", "--delimiter", "tab"]
    if command[0] == "fit":
        assert "other seeds may find" in cli("fit", *words, "--rank", 2, "--out", "start.zarr").err
        words += ["--init", "start.zarr", "--method", "cd"]
    words += ["--missing", "down.csv", "--report", "page.html", "--title", "<b>Logs</b>", "--json"]

    first = cli(command[0], *words, *command[1:]).json

    page = (tmp_path / "page.html").read_text()
    assert "<h1>&lt;b&gt;Logs&lt;/b&gt;</h1>" in page
    assert first["mode_names"] == ["from", "$(to)", "when"]
    line, code = (
        html.unescape(re.search(f'<pre id="{name}">(.*?)</pre>', page, re.DOTALL)[1]).strip()
        for name in ("command", "python")
    )
    (elsewhere := tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(elsewhere)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    subprocess.run(
        ["bash", "-c", f"{line} --out again.zarr"], check=True, env=os.environ | {"PATH": path}
    )
    assert dask_cpapr.load_result("again.zarr").model.weights.tolist() == first["weights"]
    names = {"dask_cpapr": dask_cpapr}
    exec(re.sub("^dask_cpapr", "again = dask_cpapr", code, flags=re.MULTILINE), names)
    assert names["again"].model.weights.tolist() == first["weights"]


def test_compiling_is_not_counted_as_fitting(planted, monkeypatch):
    from dask_cpapr.kernels import jit, rowmu

    def slow_njit(*arguments, **options):
        time.sleep(1)
        return real(*arguments, **options)

    dask_cpapr.cp_apr(planted[0], 3, method="rowmu", tol=1e9)
    real = jit.numba.njit
    monkeypatch.setattr(jit.numba, "njit", slow_njit)
    rowmu._kernel.cache_clear()
    began = time.monotonic()

    history = dask_cpapr.cp_apr(planted[0], 3, method="rowmu", tol=1e9).history

    assert history[-1].seconds <= time.monotonic() - began - 1


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([[0.5, 2]], {}, "explore needs whole counts"),
        ([[1, 0]], {}, "takes more events"),
        ([[9, 9]], {"max_rank": 0}, "max_rank must be a whole number"),
        ([[9, 9]], {"max_time": -1}, "max_time must be"),
    ],
)
def test_bad_arguments_are_refused(counts, options, message):
    with pytest.raises(InputError, match=message):
        explore(np.array(counts), **options)
