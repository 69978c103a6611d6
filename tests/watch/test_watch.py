import json
import shutil
import subprocess
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import COMMAND, cli
from logs import log, single_events, with_events

import dask_cpapr as cp
from dask_cpapr.cli import watch as command
from dask_cpapr.store.container import ContainerWriter
from dask_cpapr.watch import page

START, NEXT = "2024-01-01", pd.Timestamp("2024-01-29")  # four weeks later
DAY, HOUR = pd.Timedelta(days=1), pd.Timedelta(hours=1)


class Watch:
    """A log that grows, a folder that watches it, and the clock that the command sees."""

    def __init__(self, place, bin, monkeypatch):
        self.file, self.folder, self.now = place / "log.csv", place / "watch", None
        self.words = [
            "watch",
            self.folder,
            self.file,
            "-mhost",
            "-mservice",
            f"-mtime:{bin}",
            "--rank",
            1,
        ]
        monkeypatch.setattr(command, "time", self)

    def time(self):
        return time.time() if self.now is None else self.now.timestamp()

    def write(self, events):
        events = events if "n" in events else events.assign(n=1)
        events.to_csv(
            self.file, mode="a", header=not self.file.exists(), index=False, date_format="%F %T"
        )

    def run(self, *flags):
        return cli(*self.words, "--count", "n", "--timezone", "UTC", *flags)

    def add(self, events=None, *flags):
        """The incidents that the next run announces."""
        if events is not None:
            self.write(events)
        outcome = self.run("--json", *flags)
        assert outcome.out, outcome.err
        found = json.loads(outcome.out)["incidents"]
        assert outcome.status == 3 * bool(found)
        return [
            (own["kind"], *own["labels"].values(), own["first"], own["periods"]) for own in found
        ]

    @property
    def page(self):
        return (self.folder / "index.html").read_text(encoding="utf-8")

    @property
    def total(self):
        return cp.open_tensor(self.folder / "events.zarr").total


@pytest.fixture(scope="module")
def first_runs(tmp_path_factory):
    made = {}

    def copy(bin, place, monkeypatch):
        if bin not in made:
            watch = Watch(made.setdefault(bin, tmp_path_factory.mktemp(bin)), bin, monkeypatch)
            watch.now = NEXT
            assert watch.add(log(START, 28, bin[0].replace("d", "D"))) == []
        shutil.copytree(made[bin], place, dirs_exist_ok=True)
        return Watch(place, bin, monkeypatch)

    return copy


@pytest.fixture
def daily(first_runs, tmp_path, monkeypatch):
    return first_runs("day", tmp_path, monkeypatch)


@pytest.fixture
def hourly(first_runs, tmp_path, monkeypatch):
    return first_runs("hour", tmp_path, monkeypatch)


def day(number, unit="D", **options):
    return log(NEXT + number * DAY, 1, unit, seed=number + 1, **options)


def flooded(number):
    return with_events(day(number), "desk-1", "mail", [NEXT + number * DAY], 5000)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_run_with_nothing_new_does_nothing(daily):
    for events in (None, day(0)):
        daily.now = NEXT + DAY
        daily.add(events)
        before = contents(daily.folder)
        assert daily.run() == (0, "", "")
        assert contents(daily.folder) == before
    assert daily.total == pd.read_csv(daily.file)["n"].sum()


def test_an_incident_is_announced_once_and_is_not_learned(daily):
    daily.write(flooded(0))
    status, printed, messages = daily.run()
    assert (status, messages) == (3, "")
    sentence, link = printed.splitlines()
    assert sentence.startswith("Rise: host 'desk-1' with service 'mail' had 5,")
    assert link == f"See {daily.folder / 'index.html'}"
    assert daily.add(day(1)) == []
    assert daily.add(flooded(2)) == [("rise", "desk-1", "mail", "2024-01-31", 1)]
    assert (daily.page.count("<article"), daily.page.count("<polygon")) == (2, 3)
    assert cli("info", daily.folder).out.splitlines()[1] == sentence


@pytest.mark.slow
def test_a_change_that_lasts_becomes_the_new_level(daily):
    found = [daily.add(flooded(number)) for number in range(18)]
    assert found[:7] == [[("rise", "desk-1", "mail", "2024-01-29", days)] for days in range(1, 8)]
    assert found[7:] == [[]] * 11
    assert daily.page.count("<article") == 1


@pytest.mark.slow
def test_how_often_it_runs_does_not_matter(hourly):
    events = with_events(
        log(NEXT, 2, seed=1),
        "desk-2",
        "wiki",
        pd.date_range(NEXT + 21 * HOUR, periods=6, freq="h"),
        500,
    )
    shutil.copytree(hourly.folder, before := hourly.folder.with_name("before"))
    found = [hourly.add(part) for _, part in events.groupby(events["time"].dt.floor("2h"))]
    assert [own for own in found if own] == [[("rise", "desk-2", "wiki", "2024-01-29T21", 1)]]
    (often,) = cli("info", hourly.folder, "--json").json["incidents"]
    hourly.words[1] = before
    assert hourly.add() == [("rise", "desk-2", "wiki", "2024-01-29T21", 6)]
    (once,) = cli("info", before, "--json").json["incidents"]
    assert often["description"] == once["description"]


def test_a_day_is_tested_for_drops_when_it_has_ended(tmp_path, monkeypatch):
    watch = Watch(tmp_path, "day", monkeypatch)
    watch.add(single_events(log(START, 28, rate=40)))
    events = single_events(day(0, "h", rate=40)).query("host != 'desk-3'")
    assert watch.add(events[events["time"] < NEXT + 9 * HOUR]) == []
    assert (
        watch.add(events[events["time"].between(NEXT + 9 * HOUR, NEXT + 21 * HOUR, "left")]) == []
    )
    morning = single_events(day(1, "h", rate=40))
    assert watch.add(morning[morning["time"] < NEXT + 26 * HOUR]) == [
        ("drop", "desk-3", "2024-01-29", 1)
    ]


def test_late_events_join_their_period(daily):
    late = day(0).query("host == 'desk-3'")
    assert daily.add(day(0).drop(late.index)) == [("drop", "desk-3", "2024-01-29", 1)]
    assert daily.add(pd.concat([day(1), late])) == []
    assert "Withdrawn" in daily.page
    assert cli("info", daily.folder, "--json").json["incidents"] == []
    flood = with_events(late[:0], "desk-5", "chat", ["2024-01-26"], 4000)
    assert daily.add(flood) == [("rise", "desk-5", "chat", "2024-01-26", 1)]


@pytest.mark.parametrize("is_backfilled", [False, True])
def test_a_log_that_has_stopped_is_an_incident(hourly, is_backfilled):
    hourly.now = NEXT + HOUR
    assert hourly.add() == []
    hourly.now = NEXT + 6 * HOUR
    assert hourly.add() == [("drop", "2024-01-29T00", 4)]
    assert "The log seems to have stopped." in hourly.page
    hourly.now = NEXT + 3 * DAY
    assert hourly.add() == []
    events = log(NEXT, 3, seed=1)
    assert hourly.add(events if is_backfilled else events[events["time"] >= NEXT + 60 * HOUR]) == []
    kept = cli("info", hourly.folder, "--json").json["incidents"]
    assert [(own["count"], own["periods"]) for own in kept] == [(0, 60)] * (not is_backfilled)


def test_a_log_that_comes_once_a_night_has_not_stopped_by_day(hourly):
    hourly.now = NEXT + 26 * HOUR
    assert hourly.add(day(0, "h")) == []
    hourly.now += 23 * HOUR
    assert hourly.add() == []
    hourly.now += 8 * HOUR
    assert [own[:2] for own in hourly.add()] == [("drop", "2024-01-30T00")]


def test_an_old_log_is_not_taken_to_have_stopped(tmp_path, monkeypatch):
    watch = Watch(tmp_path, "day", monkeypatch)
    watch.write(log(START, 3, "D"))
    assert "only 3 days" in watch.run().err
    assert watch.add() == []


def test_a_log_may_resume_after_longer_than_a_forecast_looks_back(daily):
    assert ("drop", "2024-01-29", 70) in daily.add(day(300))
    assert [own[0] for own in daily.add(day(301))] == ["rise"]
    assert daily.total == pd.read_csv(daily.file)["n"].sum()


def test_a_stray_date_in_the_future_is_not_checked(daily):
    daily.now = NEXT + DAY
    assert daily.add(with_events(day(0), "desk-1", "mail", ["2031-01-01"], 1)) == []
    assert daily.add(pd.concat([flooded(1), day(2)])) == [
        ("rise", "desk-1", "mail", "2024-01-30", 1)
    ]


def test_known_events_are_ignored(daily, tmp_path):
    (holidays := tmp_path / "holidays.csv").write_text("time\n2024-01-29\n2024-01-31\n2024-02-01\n")
    assert daily.add(day(0, rate=10), "--ignore", holidays) == []
    assert daily.add(day(1, rate=10), "--ignore", holidays) == [("drop", "2024-01-30", 1)]
    daily.now = NEXT + 5.5 * DAY
    assert daily.add(None, "--ignore", holidays) == []


def test_the_model_is_refitted_weekly_and_learns_new_labels(daily):
    def model():
        return cp.load_model(daily.folder / "model.zarr")

    for number in range(7):
        assert model().labels[2][-1] == "2024-01-28"
        daily.add(with_events(day(number), "guest", "mail", [NEXT + number * DAY], 2))
    assert model().labels[2][-1] == "2024-02-04"
    assert "guest" in model().labels[0]


@pytest.mark.slow
@pytest.mark.parametrize("is_first", [False, True])
def test_a_run_that_ends_at_any_write_loses_nothing(daily, monkeypatch, is_first):
    if is_first:
        shutil.rmtree(daily.folder)
        daily.folder.mkdir()
    else:
        daily.write(pd.concat([flooded(0), *map(day, range(1, 7))]))
    shutil.copytree(daily.folder, before := daily.folder.with_name("before"))
    left = 0

    def ending(write):
        def wrapped(*arguments, **options):
            nonlocal left
            if (left := left - 1) == 0:
                raise KeyboardInterrupt
            return write(*arguments, **options)

        return wrapped

    monkeypatch.setattr(ContainerWriter, "commit", ending(ContainerWriter.commit))
    monkeypatch.setattr(page, "whole_file", ending(page.whole_file))
    repeats = 0
    for writes in range(1, 20):
        shutil.rmtree(daily.folder), shutil.copytree(before, daily.folder)
        left = writes
        if (killed := daily.run()).status != 130:
            break
        announced = (killed.out + daily.run().out + daily.run().out).count("Rise: ")
        assert bool(announced) == ("Rise: " in daily.page) == (not is_first)
        assert daily.total == pd.read_csv(daily.file)["n"].sum()
        repeats += announced > 1
    assert writes > 5
    assert repeats == (not is_first)  # between printing and noting that it has printed


def test_an_incident_that_could_not_be_printed_is_announced_again(daily, monkeypatch):
    daily.write(flooded(0))
    with monkeypatch.context() as patch:
        patch.setattr(
            command, "show", lambda text: patch.setattr("sys.stdout.error", OSError("full"))
        )
        daily.run()
    assert daily.add() == [("rise", "desk-1", "mail", "2024-01-29", 1)]


@pytest.mark.slow
def test_runs_that_overlap_or_are_killed_announce_an_incident_once(daily):
    words = [*COMMAND, *map(str, daily.words), "--count", "n"]
    daily.write(flooded(0))
    with subprocess.Popen(words) as killed:
        while not list((daily.folder / "events.zarr").glob("lock*")) and killed.poll() is None:
            time.sleep(0.002)
        killed.kill()
    runs = [subprocess.Popen(words, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    printed = "".join(run.communicate()[0] for run in runs)
    assert (printed.count("Rise: "), sorted(run.returncode for run in runs)) == (1, [0, 0, 3])
    assert daily.total == pd.read_csv(daily.file)["n"].sum()


def test_labels_stay_text_on_the_page(daily):
    assert daily.add(with_events(day(0), "<img src=x onerror=ran=1>", "mail", [NEXT], 900))
    assert "<img" not in daily.page
    assert "&lt;img src=x onerror=ran=1&gt;" in daily.page


def test_numbers_can_be_the_periods(tmp_path, monkeypatch):
    watch = Watch(tmp_path, "300", monkeypatch)
    watch.run = lambda *flags: cli(*watch.words, "--count", "n", *flags)
    events = pd.DataFrame({"time": range(0, 12_000, 100), "host": "a", "service": "b", "n": 20})
    assert watch.add(events) == []
    assert watch.add(events[:1].assign(time=12_000)) == []
    assert [own[-2:] for own in watch.add(events[:1].assign(time=12_100, n=900))] == [(12_000, 1)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "first run needs the modes"),
        (["-mhost", "-mservice"], "needs a mode of periods"),
        (["-mhost", "-mtime:day", "-mtime:month"], "--along: 'time:day' or 'time:month'"),
        (["-mhost", "-mtime:day", "--along", "host"], "'host' is not one"),
        (["-mhost", "-mtime:day", "--min-count", 2], "keeps every label"),
    ],
)
def test_a_first_run_that_is_refused_can_be_tried_again(daily, flags, message):
    shutil.rmtree(daily.folder)
    status, _, error = cli("watch", daily.folder, daily.file, *flags)
    assert (status, message in error) == (1, True), error
    assert daily.add() == []


def test_it_replaces_nothing_of_the_user(daily, tmp_path):
    assert "folder of the watch first" in cli("watch", daily.file, daily.folder).err
    (tmp_path / "index.html").write_text("mine")
    assert "no watch wrote it" in cli("watch", tmp_path, *daily.words[2:]).err
    assert (tmp_path / "index.html").read_text() == "mine"


def test_a_folder_that_is_damaged_or_too_new_is_refused(daily):
    root = daily.folder / "state.zarr" / "zarr.json"
    root.write_text(
        (text := root.read_text()).replace('"format_version": 1', '"format_version": 99')
    )
    assert "Upgrade dask-cpapr" in daily.run().err
    root.write_text(text)
    shutil.rmtree(daily.folder / "events.zarr")
    assert "events.zarr is missing" in daily.run().err


def test_a_stored_folder_opens_and_goes_on(tmp_path, monkeypatch):
    """The folder is never regenerated. It has seen 40 events a day, and 400 on its last."""
    watch = Watch(tmp_path, "day", monkeypatch)
    shutil.copytree(Path(__file__).parents[1] / "stored" / "watch-1", watch.folder)
    (old,) = cli("info", watch.folder, "--verify", "--json").json["incidents"]
    assert (old["first"], old["count"]) == ("2024-01-29", 400)
    events = pd.DataFrame({"time": [NEXT + DAY], "host": "a", "service": "b", "n": 400})
    assert watch.add(events) == [("rise", "a", "b", "2024-01-29", 2)]
