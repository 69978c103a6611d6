import numpy as np
import pandas as pd
import pytest
from helpers import cli
from logs import drawn, fitted, ingested, log, single_events, true_means, with_events

import dask_cpapr as cp
from dask_cpapr.analysis.incidents import deviations

START, NEXT = "2024-01-01", "2024-01-29"  # four weeks later
COLUMNS = ["kind", "periods", "count", "expected", "log_p", "q", "component"]


def monitored(old, new, folder, bin, *, rank=1, reading=None, **options):
    old, new = (
        ingested(own, folder / name, bin, **reading or {})
        for name, own in (("old", old), ("new", new))
    )
    return cp.monitor(new, fitted(old, rank), old.ndim - 1, history=old, **options)


def rows(found):
    """Each incident's labels with None for a summed mode, its kind and its periods."""
    table = found.incidents
    return [
        (*(None if pd.isna(label) else label for label in labels), kind, periods)
        for labels, kind, periods in table[["kind", "periods"]].itertuples(name=None)
    ]


def hours(first, count):
    return pd.date_range(f"{NEXT} {first:02}:00", periods=count, freq="h")


@pytest.fixture(scope="module")
def days():
    return log(START, 28, "D"), log(NEXT, 1, "D", seed=1)


@pytest.fixture(scope="module")
def by_hour():
    return log(START, 28), log(NEXT, 1, seed=1)


def test_a_calm_day_has_an_empty_table_of_the_same_form(days, tmp_path):
    found = monitored(*days, tmp_path, "day")
    assert found.incidents.empty
    assert list(found.incidents) == COLUMNS
    assert found.incidents.index.names == ["host", "service", "time"]
    assert cp.monitor(tmp_path / "new", fitted(tmp_path / "old"), "time").incidents is None


def test_half_the_traffic_is_one_drop_of_the_total(days, tmp_path):
    half = log(NEXT, 1, "D", rate=100)
    found = monitored(days[0], half, tmp_path, "day", rank=3)
    assert rows(found) == [(None, None, NEXT, "drop", 1)]
    count, expected = found.incidents[["count", "expected"]].iloc[0]
    assert (count, expected) == (half["n"].sum(), pytest.approx(4800, rel=0.02))
    assert found.descriptions == (
        f"Drop: the total had {count:,.0f} events on {NEXT}, against {expected:,.0f} expected.",
    )


@pytest.mark.parametrize(
    ("silent", "labels"),
    [
        ("host == 'desk-7'", ("desk-7", None)),
        ("service == 'mail'", (None, "mail")),
        ("host == 'desk-0' and service == 'chat'", ("desk-0", "chat")),
    ],
)
def test_a_silence_names_what_was_silent(days, tmp_path, silent, labels):
    found = monitored(days[0], days[1].query(f"not ({silent})"), tmp_path, "day", rank=3)
    assert rows(found) == [(*labels, NEXT, "drop", 1)]


def test_a_label_that_has_two_events_every_day_can_drop(days, tmp_path):
    old = with_events(days[0], "backup", "mail", pd.date_range(START, periods=28), 2)
    assert rows(monitored(old, days[1], tmp_path, "day")) == [("backup", None, NEXT, "drop", 1)]


def test_a_flood_of_six_hours_is_one_row(by_hour, tmp_path):
    new = with_events(by_hour[1], "desk-2", "wiki", hours(9, 6), 500)
    found = monitored(by_hour[0], new, tmp_path, "hour")
    assert rows(found) == [("desk-2", "wiki", f"{NEXT}T09", "rise", 6)]
    inside = new.query("host == 'desk-2' and service == 'wiki'").set_index("time").loc[hours(9, 6)]
    assert found.incidents["count"].item() == inside["n"].sum()
    assert f"in the 6 hours from {NEXT} 09:00, against" in found.descriptions[0]


def test_a_flood_from_many_new_hosts_is_one_rise_of_its_target(by_hour, tmp_path):
    bots = [f"bot-{number}" for number in range(200)]
    found = monitored(
        by_hour[0],
        with_events(by_hour[1], bots, "chat", [f"{NEXT} 03:00"] * 200, 30),
        tmp_path,
        "hour",
    )
    assert rows(found) == [(None, "chat", f"{NEXT}T03", "rise", 1)]


def test_two_events_are_two_incidents_and_the_worst_comes_first(by_hour, tmp_path):
    new = by_hour[1].query("host != 'desk-3'")
    new = with_events(new, "desk-5", "chat", hours(20, 1), 50_000)
    found = monitored(by_hour[0], new, tmp_path, "hour")
    assert [row[:2] + row[3:4] for row in rows(found)] == [
        ("desk-5", "chat", "rise"),
        ("desk-3", None, "drop"),
    ]
    assert found.incidents["q"].is_monotonic_increasing


def test_a_component_that_rises_is_one_incident(tmp_path):
    means = true_means(START, 29, "D", rate=50)
    is_team = means["host"].isin(["desk-0", "desk-1", "desk-2", "desk-3"])
    means = means.assign(service=means["service"] + np.where(is_team, "-a", "-b"))
    means.loc[is_team & (means["time"] == NEXT), "mean"] *= 1.6
    events = drawn(means)
    found = monitored(
        events[events["time"] < NEXT], events[events["time"] == NEXT], tmp_path, "day", rank=2
    )
    assert rows(found) == [(None, None, NEXT, "rise", 1)]
    assert found.incidents["component"].item() == 1  # the smaller team
    assert found.descriptions[0].startswith("Rise: component 1 (")


@pytest.mark.parametrize(("usual", "is_incident"), [(3, True), (400, False)])
def test_a_new_label_is_judged_by_earlier_new_labels(days, tmp_path, usual, is_incident):
    visits = pd.date_range("2024-01-09", periods=18)
    sizes = np.random.default_rng(0).lognormal(np.log(usual), 0.5, 18).round() + 1
    old = with_events(days[0], [f"guest-{n}" for n in range(18)], "guests", visits, sizes)
    found = monitored(old, with_events(days[1], "laptop", "guests", [NEXT], 400), tmp_path, "day")
    assert rows(found) == [("laptop", None, NEXT, "new", 1)] * is_incident


def test_a_past_attack_does_not_hide_the_next(days, tmp_path):
    old = with_events(days[0], "desk-1", "mail", ["2024-01-22", "2024-01-28"], 5000)
    old = with_events(old, "intruder", "chat", ["2024-01-25"], 90)
    new = with_events(
        days[1],
        ["desk-1", "intruder", "other"],
        ["mail", "chat", "wiki"],
        [NEXT] * 3,
        [5000, 90, 90],
    )
    found = monitored(old, new, tmp_path, "day")
    assert {(row[0], row[3]) for row in rows(found)} == {
        ("desk-1", "rise"),
        ("intruder", "rise"),
        ("other", "new"),
    }


@pytest.mark.parametrize(
    "earlier",
    [pd.date_range("2024-01-19", "2024-01-28"), pd.date_range("2024-01-08", periods=3, freq="7D")],
)
def test_what_has_lasted_or_recurred_is_normal(days, tmp_path, earlier):
    old, new = (
        with_events(own, "desk-1", "mail", at, 5000)
        for own, at in zip(days, (earlier, [NEXT]), strict=True)
    )
    assert monitored(old, new, tmp_path, "day").incidents.empty


@pytest.mark.parametrize("theta", [0, 10])
@pytest.mark.parametrize(
    ("unit", "bin", "rate"), [("D", "day", 3), ("D", "day", 2000), ("h", "hour", 100)]
)
@pytest.mark.slow
def test_planted_data_with_nothing_in_it_seldom_reports_anything(tmp_path, theta, unit, bin, rate):
    def has_incident(seed):
        events = drawn(true_means(START, 31, unit, rate), seed, theta)
        is_new = events["time"] >= NEXT
        return len(monitored(events[~is_new], events[is_new], tmp_path, bin).incidents) > 0

    assert sum(map(has_incident, range(20))) <= 2


@pytest.mark.parametrize("bin", ["day", "hour", "hour-of-day day"])
@pytest.mark.parametrize("cut", ["04:30", "11:10", "21:40"])
def test_a_day_that_is_seen_in_parts_raises_nothing(tmp_path, bin, cut):
    old, new = single_events(log(START, 28, rate=60)), single_events(log(NEXT, 1, rate=60, seed=1))
    early, late = new[new["time"] < f"{NEXT} {cut}"], new[new["time"] >= f"{NEXT} {cut}"]
    for history, part in ((old, early), (pd.concat([old, early]), late)):
        found = monitored(history, part, tmp_path, bin)
        assert (rows(found), len(found.alarms)) == ([], 0)
    flood = pd.concat([early, *[early.tail(1)] * 2000])
    assert monitored(old, flood, tmp_path, bin).incidents["kind"].tolist() == ["rise"]


def test_a_whole_day_of_timed_events_can_have_a_drop(tmp_path):
    old, new = single_events(log(START, 28, rate=60)), single_events(log(NEXT, 1, rate=60, seed=1))
    found = monitored(old, new.query("host != 'desk-3'"), tmp_path, "day")
    assert rows(found) == [("desk-3", None, NEXT, "drop", 1)]


@pytest.mark.parametrize("bin", ["day", "hour", "hour-of-day day"])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_a_change_of_clocks_raises_nothing(tmp_path, bin, day):
    start, stop = (pd.Timestamp(day) + pd.Timedelta(days=n) for n in (-28, 1))
    times = pd.date_range(start, stop, freq="h", tz="Europe/Paris", inclusive="left")
    events = pd.MultiIndex.from_product(
        [times, list("abc"), list("xy")], names=["time", "host", "service"]
    )
    events = events.to_frame(index=False).assign(
        n=np.random.default_rng(0).poisson(2000, len(events))
    )
    is_new = events["time"].dt.strftime("%F") == day
    found = monitored(
        events[~is_new], events[is_new], tmp_path, bin, reading={"timezone": "Europe/Paris"}
    )
    assert (rows(found), len(found.alarms)) == ([], 0)


def test_ignored_cells_are_neither_tested_nor_learned(by_hour, tmp_path):
    old, new = by_hour
    quiet = with_events(log(NEXT, 1, rate=20), "desk-2", "wiki", hours(9, 1), 5000)
    assert monitored(
        old, quiet, tmp_path, "hour", ignore=pd.DataFrame({"time": [NEXT]})
    ).incidents.empty
    only_host = pd.DataFrame({"host": ["desk-2"], "time": [NEXT]})
    assert [
        row[:2] + row[3:4]
        for row in rows(monitored(old, quiet, tmp_path, "hour", ignore=only_host))
    ] == [(None, None, "drop")]

    holidays = pd.DataFrame({"time": pd.date_range("2024-01-17", "2024-01-28")})
    old = pd.concat([old[old["time"] < "2024-01-17"], log("2024-01-17", 12, rate=20)])
    assert not monitored(old, new, tmp_path, "hour").incidents.empty
    assert monitored(old, new, tmp_path, "hour", ignore=holidays).incidents.empty


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"day": [NEXT]}, "ignore .* takes the form of missing"),
        ({"time": ["1/2/24"]}, "Write it as 2024-12-25"),
    ],
)
def test_a_bad_table_to_ignore_is_refused(days, tmp_path, table, message):
    with pytest.raises(cp.InputError, match=message):
        monitored(*days, tmp_path, "day", ignore=pd.DataFrame(table))


def test_an_undirected_flood_is_one_incident(days, tmp_path):
    old, new = (
        own.assign(service="desk-" + own["service"].map({"mail": "0", "wiki": "1", "chat": "2"}))
        for own in days
    )
    new = with_events(new, "desk-6", "desk-1", [NEXT], 3000)
    found = monitored(
        old, new, tmp_path, "day", rank=2, reading={"undirected": ("host", "service")}
    )
    assert rows(found) == [("desk-1", "desk-6", NEXT, "rise", 1)]


def test_arrays_have_incidents_by_position():
    counts = np.random.default_rng(0).poisson(30, (6, 5, 43))
    counts[4, :, 41:] = 0
    found = cp.monitor(counts[..., 40:], fitted(counts[..., :40]), 2, history=counts[..., :40])
    assert rows(found) == [(4, None, 1, "drop", 2)]


def test_leaving_out_thin_series_changes_no_incident(tmp_path, monkeypatch):
    means = true_means(START, 29, "D", rate=0.2)
    means = pd.concat([means.assign(host=means["host"] + f"-{n}") for n in range(30)])
    events = with_events(
        drawn(means, theta=2), ["desk-1-1", "desk-2-2"], "mail", [NEXT] * 2, [60, 200]
    )
    parts = events[events["time"] < NEXT], events[events["time"] == NEXT]
    found = monitored(*parts, tmp_path, "day")
    monkeypatch.setattr(
        deviations, "candidates", lambda recent, past, *rest: np.arange(past.shape[0])
    )
    assert rows(found) == rows(monitored(*parts, tmp_path, "day"))
    assert len(rows(found)) == 2


def test_the_command_says_it_in_a_sentence(days, tmp_path):
    host = "\x1b[2J<b>"
    old = ingested(days[0], store := tmp_path / "old", "day")
    fitted(old).save(result := tmp_path / "result")
    with_events(days[1], host, "mail", [NEXT], 900).to_csv(
        file := tmp_path / "new.csv", index=False
    )
    printed = cli("monitor", file, result, "--history", store).out
    assert printed.startswith(
        f"1 incident against the forecast.\n\nNew: host {host!r} had 900 events on {NEXT}, far "
        "more than new labels usually have. Nearly all of the change is at service 'mail'.\n"
    )
    (row,) = cli("monitor", file, result, "--history", store, "--json").json["incidents"]
    assert (row["labels"], row["count"], row["component"]) == ([host, None, NEXT], 900, None)
    (ignore := tmp_path / "known.csv").write_text(f"time\n{NEXT}\n")
    assert (
        cli("monitor", file, result, "--history", store, "--ignore", ignore, "--json").json[
            "incidents"
        ]
        == []
    )
    assert cli("monitor", file, result, "--json").json["incidents"] is None
