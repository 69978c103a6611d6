"""What `explore` does for large data: a search on a part, checkpoints, and fits on workers."""

import io
import os
import re
import signal
import subprocess
import sys
from contextlib import redirect_stderr

import dask.config
import numpy as np
import pandas as pd
import pytest
import sparse
from helpers import cli, local_cluster, posix_only, wait_until
from reference import assert_same_model

import dask_cpapr
from dask_cpapr import InputError, cp_apr, explore, factor_match_score, generate
from dask_cpapr.analysis import schedule, trials
from dask_cpapr.analysis.generator import random_model, sample
from dask_cpapr.engine import passes
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.sample import part_of, part_sizes, shares_for

SHAPE, EVENTS = (120, 100, 80), 150_000


@pytest.fixture
def small_parts():
    with dask.config.set({"cpapr.least-sample": 4000}):
        yield


def planted(shares, seed=0):
    truth = random_model(SHAPE, len(shares), EVENTS, seed)
    truth.weights[:] = EVENTS * np.array(shares)
    return sample(truth, EVENTS, seed=seed, store=None), truth


@pytest.fixture(scope="module")
def small():
    return generate((40, 30, 20), 3, 8000, random_state=1)[0]


def assert_same_result(ours, theirs, tolerance=0):
    assert_same_model(ours.model, theirs.model, tolerance)
    np.testing.assert_allclose(ours.stability, theirs.stability, rtol=tolerance)
    pd.testing.assert_frame_equal(ours.ranks, theirs.ranks)


def test_a_part_keeps_each_event_with_one_chance_and_its_bursts_in_their_cells(small_parts):
    counts = np.random.default_rng(0).negative_binomial(0.2, 1 / 41, (60, 50, 40))
    problem = Problem.prepare(counts, Resources())
    sizes = part_sizes(problem.tensor)
    assert sizes == [4000]
    (share,) = shares_for(problem, sizes)
    with part_of(problem, share, seed=0) as part:
        kept = part.tensor.to_coo().todense()
    assert (kept <= counts).all()
    assert np.count_nonzero(kept) == pytest.approx(4000, rel=0.1)
    assert kept.mean() == pytest.approx(8 * share, rel=0.05)
    assert kept.var() / kept.mean() - 1 == pytest.approx(40 * share, rel=0.15)


@pytest.mark.slow
def test_workers_read_the_part_of_a_large_store_and_keep_the_same_events(tmp_path, monkeypatch):
    from distributed import get_task_stream

    def part(**resources):
        with part_of(Problem.prepare(tensor, Resources(**resources)), 0.1, seed=0) as own:
            return own.tensor.to_coo().todense()

    tensor = generate((60, 50, 40), 4, 30_000, store=tmp_path / "x", random_state=1)[0]
    on_driver = part()
    monkeypatch.setattr(passes, "_MOST_IN_MEMORY", 5000)
    with local_cluster(tmp_path) as client, get_task_stream(client) as stream:
        assert (part(client=client) == on_driver).all()
    assert any("read-part" in task["key"] for task in stream.data)


def test_a_part_of_an_undirected_tensor_is_symmetric(tmp_path):
    events = pd.DataFrame(np.random.default_rng(0).integers(0, 9, (3000, 3)), columns=[*"abt"])
    tensor = dask_cpapr.ingest(events, tmp_path / "x", modes=[*"abt"], undirected=("a", "b"))
    with part_of(Problem.prepare(tensor, Resources()), 0.3, seed=0) as part:
        kept = part.tensor.to_coo().todense()
    assert (kept == kept.swapaxes(0, 1)).all()
    assert kept.sum() == pytest.approx(0.3 * tensor.total, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mu", "cd"])
def test_a_sampled_start_reaches_the_optimum_of_the_true_model(small_parts, method):
    tensor, truth = planted([0.3, 0.3, 0.2, 0.1, 0.06, 0.04])
    best = cp_apr(tensor, 6, method="cd", init=truth)
    result = cp_apr(tensor, 6, method=method, init="sample", ftol=1e-7, random_state=0)
    assert result.log_likelihood == pytest.approx(best.log_likelihood, abs=20)
    assert factor_match_score(result, truth) > 0.98
    assert result.options["init"] == "sample"
    assert cp_apr(tensor, **result.options).log_likelihood == result.log_likelihood


@pytest.mark.slow
def test_a_sampled_start_works_with_the_other_options_or_is_refused(small_parts, tmp_path):
    tensor, truth = planted([0.5, 0.3, 0.2])
    known = {0: pd.DataFrame({"first": truth.factors[0][:, 0]})}
    options = {"init": "sample", "method": "cd", "random_state": 0, "ftol": 1e-6}
    for more in (
        {"known": known},
        {"sparsity": {2: 3}},
        {"dispersion": "auto", "smoothing": "auto"},
        {"missing": pd.DataFrame({"mode0": [0], "mode1": [1]})},
        {"n_init": 2, "search": 1, "dtype": "float32", "checkpoint": tmp_path / "saved"},
    ):
        assert factor_match_score(cp_apr(tensor, 3, **options, **more), truth) > 0.97, more
    with pytest.raises(InputError, match="fixed"):
        cp_apr(tensor, 3, **options, fixed=[0])
    with pytest.raises(InputError, match="init='sample' needs whole counts"):
        cp_apr(tensor.to_coo() / 2, 3, **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])  # only with 1 does a part show the smallest component
def test_a_small_component_is_found_and_judged_on_all_events(seed):
    tensor, truth = planted([0.4, 0.3, 0.2, 0.095, 0.005], seed)
    with dask.config.set({"cpapr.least-sample": 2500}):
        result = explore(tensor, random_state=0)
    assert re.search(r"on a random [\d.]+% of the events", result.rank_reason)
    assert ("one small component was then found" in result.rank_reason) == (seed == 0)
    assert result.model.rank == 5
    assert factor_match_score(result, truth) > 0.97
    assert (result.stability > 0.8).all()
    # The widths are those of Poisson counts of all events.
    widths = result.intervals.upper.weights - result.intervals.lower.weights
    assert widths[0] == pytest.approx(2 * 1.96 * np.sqrt(0.4 * EVENTS), rel=0.3)


@pytest.mark.slow
def test_several_components_that_a_part_hides_bring_a_search_on_more_events():
    tensor, _ = planted([0.6, 0.391, 0.003, 0.003, 0.003])
    with dask.config.set({"cpapr.least-sample": 2500}):
        assert part_sizes(tensor) == [2500]
        result = explore(tensor, random_state=0)
    assert_same_result(result, explore(tensor, random_state=0))


@pytest.mark.slow
def test_bursts_do_not_become_components_of_a_part(small_parts):
    tensor, truth = planted([0.4, 0.3, 0.2, 0.1])
    cells, random = tensor.to_coo(), np.random.default_rng(0)
    bursts = cells.coords.repeat(cells.data.astype(int), axis=1)
    counts = sparse.COO(bursts, random.logseries(50 / 51, bursts.shape[1]), shape=SHAPE)
    result = explore(counts, random_state=0)
    assert "of the events" in result.rank_reason
    assert result.model.rank == 4
    assert result.options["dispersion"] == pytest.approx(50, rel=0.1)
    truth.weights *= counts.data.sum() / EVENTS
    assert factor_match_score(result, truth) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("least_sample", [None, 500])
def test_a_run_that_is_stopped_at_any_stage_resumes_to_the_same_result(
    small, tmp_path, monkeypatch, least_sample
):
    begin, run, fits = schedule.Schedule.begin, trials.ShortFit.run, []
    monkeypatch.setattr(trials.ShortFit, "run", lambda *given: fits.append(0) or run(*given))
    with dask.config.set({"cpapr.least-sample": least_sample}):
        whole, in_one_run = explore(small, random_state=3), len(fits)
        assert ("of the events" in whole.rank_reason) == bool(least_sample)
        for stage in ("stable rank", "smoothing", "optimum", "stability", "intervals"):

            def stop_at(self, name, stage=stage):
                if name == stage:
                    raise KeyboardInterrupt
                begin(self, name)

            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
                patch.setattr(schedule.Schedule, "begin", stop_at)
                explore(small, random_state=3, checkpoint=tmp_path / "saved")
        resumed = explore(small, checkpoint=tmp_path / "saved")
    assert len(fits) == 2 * in_one_run  # none was made twice
    assert_same_result(resumed, whole)
    assert_same_model(resumed.intervals.upper, whole.intervals.upper, 0)


def test_a_checkpoint_serves_only_its_own_run_and_can_be_described(small, tmp_path):
    saved = tmp_path / "saved"
    explore(small, rank=2, random_state=0, checkpoint=saved)
    with pytest.raises(InputError, match="rank=2, not 3"):
        explore(small, rank=3, checkpoint=saved)
    with pytest.raises(InputError, match="another tensor"):
        explore(small.to_coo() * 2, rank=2, checkpoint=saved)
    with pytest.raises(dask_cpapr.CPAPRError, match="exploration"):
        cp_apr(small, 2, checkpoint=saved)
    told = cli("info", saved, "--verify", "--json").json
    assert (told["kind"], told["options"]["rank"]) == ("exploration", 2)
    assert f"{told['fits']} fits" in cli("info", saved).out


@posix_only
@pytest.mark.slow
def test_a_killed_command_resumes(tmp_path):
    store, saved = tmp_path / "x", tmp_path / "saved"
    generate((60, 50, 40), 6, 40_000, store=store, random_state=1)
    words = ["explore", store, "--seed", "0", "--checkpoint", saved, "--out", tmp_path / "resumed"]
    for fits in (3, 12):
        with subprocess.Popen([sys.executable, "-m", "dask_cpapr", *words]) as process:
            wait_until(lambda fits=fits: len(list(saved.glob("fit-*"))) >= fits)
            process.kill()
        assert process.returncode == -signal.SIGKILL
    assert cli(*words).status == 0
    assert_same_result(dask_cpapr.load_result(tmp_path / "resumed"), explore(store, random_state=0))


@posix_only
@pytest.mark.slow
def test_trial_fits_run_on_both_workers_and_a_lost_one_changes_nothing(tmp_path, monkeypatch):
    from distributed import get_task_stream

    tensor = generate((60, 50, 40), 4, 30_000, store=tmp_path / "x", random_state=1)[0]
    with local_cluster(tmp_path) as client:
        with get_task_stream(client) as stream:
            whole = explore(tensor, random_state=0, client=client)
        assert len({task["worker"] for task in stream.data if "trial-fit" in task["key"]}) == 2
        run, mark = trials.SentFit.run, str(tmp_path / "killed")

        def dies_once(fit):
            try:
                os.mkdir(mark)
            except FileExistsError:
                return fit.run()  # the worker's own, which is not patched
            os.kill(os.getpid(), signal.SIGKILL)

        monkeypatch.setattr(trials.SentFit, "run", dies_once)
        again = explore(tensor, random_state=0, client=client)
        monkeypatch.setattr(trials.SentFit, "run", run)
    assert os.path.isdir(mark)
    assert_same_result(again, whole, 1e-9)


def test_the_progress_bar_counts_down_the_time_that_is_left(monkeypatch):
    from tqdm import tqdm

    now = [0.0]
    monkeypatch.setattr(schedule.time, "monotonic", lambda: now[0])
    with redirect_stderr(io.StringIO()), tqdm(total=schedule.BAR_STEPS) as bar:
        plan, shown = schedule.Schedule(bar, 0.0, None), []
        plan.plan(1000, 1000)
        for stage, sweeps in schedule._SEARCH_SWEEPS.items():
            plan.begin(stage)
            for _ in range(sweeps):  # a second each
                now[0] += 1
                plan.count(1, 1000)
            minutes, seconds = re.fullmatch(r"about (\d+):(\d+) left", bar.postfix).groups()
            shown.append(now[0] + 60 * int(minutes) + int(seconds))
    assert shown == pytest.approx([980] * 5, rel=0.07)
