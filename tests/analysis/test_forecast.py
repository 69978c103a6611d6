import numpy as np
import pandas as pd
import pytest
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st
from logs import HOSTS, drawn, fitted, ingested, log, true_means, with_events
from scipy import stats

import dask_cpapr as cp
from dask_cpapr.analysis.series.means import same_day_median
from dask_cpapr.analysis.series.spread import normal_scores

START, NEXT = "2024-01-01", "2024-02-12"  # six weeks later


def forecast_of(events, folder, bin="day", **options):
    history = ingested(events, folder / "history", bin)
    return cp.forecast(history, fitted(history), "time", **options)


def truth(by, days, unit="D", rate=200):
    return true_means(NEXT, days, unit, rate).groupby([*by, "time"])["mean"].sum().to_numpy()


@pytest.mark.parametrize("by", [[], ["host"], ["host", "service"]])
@pytest.mark.parametrize(("unit", "bin"), [("D", "day"), ("h", "hour")])
def test_it_finds_the_cycles_and_its_intervals_hold(tmp_path, by, unit, bin):
    days = 7 if unit == "h" else 14
    wanted = truth(by, days, unit)
    periods = days * (24 if unit == "h" else 1)
    found = forecast_of(log(START, 42, unit), tmp_path, bin, by=by, periods=periods).sort_index()
    assert found.index.names == [*by, "time"]
    assert found.index.get_level_values("time")[0] == NEXT + "T00" * (unit == "h")
    # A single earlier week would be off by as much as a count is.
    assert np.mean((found["expected"] - wanted) ** 2 / wanted) < 0.45
    held = stats.poisson.cdf(found["upper"], wanted) - stats.poisson.cdf(found["lower"] - 1, wanted)
    assert 0.93 < held.mean() < 0.999


def test_thin_cells_are_forecast_far_better_than_by_their_weekday_median(tmp_path):
    events = log(START, 42, "D", rate=0.7)
    found = forecast_of(events, tmp_path, periods=7).sort_index()["expected"].to_numpy()
    table = events.pivot_table("n", ["host", "service"], "time", fill_value=0)
    table = table.reindex(columns=pd.date_range(START, periods=42), fill_value=0).to_numpy()
    median = np.median(table[:, 14:].reshape(-1, 4, 7), axis=1).ravel()
    wanted = truth(["host", "service"], 7, rate=0.7)
    assert np.mean((found - wanted) ** 2) < np.mean((median - wanted) ** 2) / 3


def test_intervals_widen_for_bursts(tmp_path):
    found = forecast_of(drawn(true_means(START, 42, "D"), theta=20), tmp_path, periods=7)
    found, wanted = found.sort_index(), truth(["host", "service"], 7)
    counts = stats.nbinom(wanted / 20, 1 / 21)
    assert 0.92 < np.mean(counts.cdf(found["upper"]) - counts.cdf(found["lower"] - 1)) < 0.99


@pytest.mark.parametrize("days", [["2024-02-11"], ["2024-02-05"], ["2024-02-07", "2024-02-08"]])
def test_a_past_flood_or_outage_does_not_move_it(tmp_path, days):
    events = log(START, 42, "D")
    calm = forecast_of(events, tmp_path, by="host", periods=7)
    flood = with_events(events, "desk-1", "mail", days, 100_000)
    outage = events[~(events["time"].isin(pd.to_datetime(days)) & (events["host"] == "desk-1"))]
    for changed in (flood, outage):
        found = forecast_of(changed, tmp_path, by="host", periods=7)
        np.testing.assert_allclose(found, calm, rtol=0.1)


def test_it_follows_a_level_that_has_lasted(tmp_path):
    means = true_means(START, 42, "D")
    means.loc[means["time"] >= "2024-02-01", "mean"] *= 2
    found = forecast_of(drawn(means), tmp_path, by=[], periods=7)
    np.testing.assert_allclose(found["expected"], 2 * truth([], 7), rtol=0.05)


@pytest.mark.parametrize("days", [1, 2, 5, 9])
def test_a_short_history_brings_a_warning_and_wide_intervals(tmp_path, days):
    with pytest.warns(UserWarning, match=f"only {days} day.*It takes 14 days"):
        found = forecast_of(log(START, days, "D"), tmp_path, by=[]).iloc[0]
    assert found["upper"] - found["lower"] > found["expected"] > 0


def test_months_have_a_yearly_cycle(tmp_path):
    months = pd.date_range("2019-01", periods=60, freq="MS")
    events = pd.DataFrame({"host": "a", "service": "b", "time": months})
    found = forecast_of(events.assign(n=100 * months.month), tmp_path, "month", by=[], periods=12)
    assert found.index[[0, -1]].tolist() == ["2024-01", "2024-12"]
    np.testing.assert_allclose(found["expected"], 100 * np.arange(1, 13), rtol=0.05)


def test_an_array_has_positions_for_labels():
    counts = np.random.default_rng(0).poisson(np.array([[50], [500]]), (2, 40))
    found = cp.forecast(counts, fitted(counts), 1, periods=2)
    assert found.index.tolist() == [(0, 40), (0, 41), (1, 40), (1, 41)]
    np.testing.assert_allclose(found["expected"], [50, 50, 500, 500], rtol=0.1)


def test_an_undirected_event_counts_once_in_the_total(tmp_path):
    events = log(START, 42, "D").assign(service=lambda own: own["service"].map({"mail": "desk-0"}))
    history = ingested(events.dropna(), tmp_path / "store", "day", undirected=("host", "service"))
    found = cp.forecast(history, fitted(history, 2), "time", by=[])
    assert found["expected"].item() == pytest.approx(truth([], 1)[0] / 2, rel=0.03)


def test_too_many_cells_are_refused(tmp_path):
    history = ingested(log(START, 21, "D"), tmp_path / "history", "day")
    with pytest.raises(cp.MemoryLimitError, match=r"2,400,000,000 counts.* by \(--by\)"):
        cp.forecast(history, fitted(history), "time", periods=10**8)
    with pytest.raises(cp.InputError, match="periods"):
        cp.forecast(history, fitted(history), "time", periods=0)


def test_a_cluster_gives_the_same(tmp_path, client):
    events = log(START, 21, "D")
    found = forecast_of(events, tmp_path, client=client)
    pd.testing.assert_frame_equal(found, forecast_of(events, tmp_path))


def test_the_command(tmp_path):
    history = ingested(log(START, 42, "D"), store := tmp_path / "history", "day")
    (result := fitted(history)).save(saved := tmp_path / "result")
    wanted = cp.forecast(history, result, "time", by="host", periods=2)
    found = cli("forecast", store, saved, "--by", "host", "--periods", 2, "--json").json
    assert [row["labels"] for row in found["forecast"]] == list(map(list, wanted.index))
    assert [row["upper"] for row in found["forecast"]] == wanted["upper"].tolist()
    header, row = map(str.split, cli("forecast", store, saved, "--total").out.splitlines())
    assert (header, row[0]) == (["time", "expected", "lower", "upper"], NEXT)
    assert len(cli("forecast", store, saved).out.splitlines()) == 1 + 3 * len(HOSTS)


@given(st.lists(st.integers(0, 10**6) | st.just(np.nan), min_size=4, max_size=4))
def test_the_median_of_the_same_days(counts):
    found = same_day_median(np.reshape(counts, (1, 4, 1)).astype(float), 1)[0, -1, 0]
    np.testing.assert_equal(found, np.nanmedian(counts) if np.isnan(counts).sum() < 2 else np.nan)


@given(st.floats(5, 500), st.floats(0.1, 50), st.floats(1.5, 6), st.sampled_from([-1, 1]))
def test_scores_are_negative_binomial_tails(mean, theta, distance, sign):
    count = max(0, round(mean + sign * (distance * np.sqrt(mean * (1 + theta)) + 1)))
    found = normal_scores(np.array([count]), np.array([mean]), np.array(1 + theta), sign).item()
    counts = stats.nbinom(mean / theta, 1 / (1 + theta))
    tail = counts.sf(count - 1) if sign > 0 else counts.cdf(count)
    is_close = abs(count - mean) <= np.sqrt(mean * (1 + theta))
    assert found == pytest.approx(0 if is_close else max(0, stats.norm.isf(tail)), abs=1e-6)
