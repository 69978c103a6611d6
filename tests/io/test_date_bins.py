import datetime
import zoneinfo
from collections import Counter

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cpapr import MemoryLimitError

LABELS = {
    "year": lambda t: f"{t:%Y}",
    "quarter": lambda t: f"{t:%Y}-Q{(t.month + 2) // 3}",
    "month": lambda t: f"{t:%Y-%m}",
    "week": lambda t: f"{t:%G-W%V}",
    "day": lambda t: f"{t:%Y-%m-%d}",
    "hour": lambda t: f"{t:%Y-%m-%dT%H}",
    "minute": lambda t: f"{t:%Y-%m-%dT%H:%M}",
    "month-of-year": lambda t: t.month,
    "day-of-week": lambda t: t.isoweekday(),
    "hour-of-day": lambda t: t.hour,
}


def table(*dates):
    return "x,at\n" + "".join(f'x,"{date}"\n' for date in dates)


@settings(max_examples=8)
@given(
    start=st.datetimes(datetime.datetime(1950, 1, 1), datetime.datetime(2030, 1, 1)),
    minutes=st.lists(st.integers(0, 20_000), min_size=1, max_size=20),
    zone=st.sampled_from(["UTC", "America/New_York", "Asia/Kolkata"]),
)
def test_bins_agree_with_the_standard_library(parse, start, minutes, zone):
    times = [start.replace(tzinfo=datetime.UTC) + datetime.timedelta(minutes=m) for m in minutes]
    found = parse(table(*times), *(f"at:{name}" for name in LABELS), timezone=zone, block=200)
    local = [time.astimezone(zoneinfo.ZoneInfo(zone)) for time in times]
    assert found.events == Counter(tuple(label(t) for label in LABELS.values()) for t in local)
    assert found.tensor.shape[-3:] == (12, 7, 24)
    assert all(labels == sorted(set(labels)) for labels in found.labels)


def test_bins_cover_the_span_and_name_their_modes(read):
    found = read(table("2020-12-27", "2021-01-11"), "at:week", "at:day-of-week")
    assert found.labels[0] == ["2020-W52", "2020-W53", "2021-W01", "2021-W02"]
    assert found.tensor.mode_names == ("at", "at:day-of-week")
    assert read(table("2020-12-27"), "at:year", "at:day").tensor.mode_names == ("at:year", "at:day")
    shared = read("a,b\n2020,2022\n", "a:year", "b:year", same_labels=[("a", "b")])
    assert shared.labels == [["2020", "2021", "2022"]] * 2


def test_spellings_may_be_mixed(parse):
    spellings = [
        "2024-02-25 14:05",
        "2024-02-25T14:05:59.123456789",
        "2024-02-25T19:35:00+05:30",
        "2024-02-25 14:05:00 UTC",
        "20240225T140500Z",
        "2024/2/25 14:05",
        "25/02/2024 14:05:00",
        "25.02.2024, 14:05",
        "25/2/24 2:05 PM",
        "25-Feb-2024 14:05",
        "25th February 2024 at 2:05 p.m.",
        "Feb 25, 2024 2:05:00 pm",
        "Sun, 25 Feb 2024 09:05:00 -0500",
        "25/Feb/2024:14:05:00 +0000",
        "2024年2月25日 14:05",
    ]
    for block in (None, 1):
        found = parse(table(*spellings), "x", "at:minute", block=block)
        assert found.events == {("x", "2024-02-25T14:05"): len(spellings)}


@pytest.mark.parametrize(
    ("dates", "date_format", "first"),
    [
        (["2/3/2024", "2/13/2024"], None, "2024-02-03"),
        (["03.02.2024"], None, "2024-02-03"),
        (["02/02/2024"], None, "2024-02-02"),
        (["12/31/1999 12:30 AM"], None, "1999-12-31"),
        (["2024-02", "Mar 2024"], None, "2024-02-01"),
        ([2024], None, "2024-01-01"),
        ([20240203], None, "2024-02-03"),
        ([202402031405], None, "2024-02-03"),
        ([1706918400], None, "2024-02-03"),
        (["1706918400.25"], None, "2024-02-03"),
        ([1706918400 * 10**3], None, "2024-02-03"),
        ([1706918400 * 10**9], None, "2024-02-03"),
        ([-1], "unix", "1969-12-31"),
        ([45325.5], "excel", "2024-02-03"),
        (["03/02/2024"], "day-first", "2024-02-03"),
        (["03/02/2024"], "%m/%d/%Y", "2024-03-02"),
        (["24-02-03"], "year-first", "2024-02-03"),
        (["03022024"], "%d%m%Y", "2024-02-03"),
        (["2024_034 23 -0200"], "%Y_%j %H %z", "2024-02-04"),
    ],
)
def test_readings(parse, dates, date_format, first):
    found = parse(table(*dates), "x", "at:day", date_format=date_format, block=1)
    assert (found.labels[1][0], found.warnings) == (first, [])


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (["2024-02-03", "2024-02-30"], {}, "line 3: '2024-02-30' is not a date"),
        (["2024-02-03 25:00"], {}, "is not a date"),
        (["2024-02-03 10:00 PST"], {}, "is not a date"),
        (["13/01/2024", "01/13/2024"], {}, "line 3: '01/13/2024' is not written like '13/01/2024'"),
        (["2024-02-03", 1706918400], {}, "line 3: '1706918400' is not written like"),
        (["24-02-03"], {}, "day first or year first"),
        ([45325], {}, "spreadsheet's day number"),
        (["30/02/2024"], {"date_format": "%d/%m/%Y"}, "line 2: '30/02/2024' is not a date in"),
        (["2024-02-03"], {"date_format": "dd/mm"}, "must be a pattern"),
        (["2024-02-03"], {"date_format": "%Q"}, "must be a pattern"),
        (["2024-02-03"], {"timezone": "Mars/Olympus"}, "no time zone"),
    ],
)
def test_refusals(parse, dates, options, message):
    for block in (None, 1):
        assert message in parse.refusal(table(*dates), "x", "at:day", block=block, **options)


@pytest.mark.parametrize("numbers", [[3, 23], [20240203, 20240231]])
def test_numbers_that_are_hardly_unix_times_are_pointed_out(parse, numbers):
    assert "before 1974" in parse(table(*numbers), "x", "at:month").warnings[0]


def test_an_order_that_changes_no_bin_is_not_asked_for(parse):
    assert parse(table("03/04/2024"), "x", "at:year").labels[1] == ["2024"]


def test_an_ambiguous_file_follows_the_others_if_they_agree(parse):
    dates = {"vague": "03/04/2024", "day": "25/04/2024", "month": "04/25/2024"}
    vague, day, month = (parse.file(table(date), name) for name, date in dates.items())
    assert parse([vague, day], "x", "at:month").events == {("x", "2024-04"): 2}
    assert parse([day, month], "x", "at:month").events == {("x", "2024-04"): 2}
    assert "vague, line 2" in parse.refusal([vague, day, month], "x", "at:month")


def test_a_zone_moves_instants_but_not_times_without_an_offset(parse):
    naive = pd.to_datetime(["2024-07-01 23:30"])
    frame = pd.DataFrame({"naive": naive, "aware": naive.tz_localize("America/New_York")})
    frame = frame.assign(unix=1719891000, date=naive.date, text="2024-07-01 23:30")
    modes = [f"{name}:hour-of-day" for name in frame]
    assert parse(frame, *modes).events == {(23, 3, 3, 0, 23): 1}
    assert parse(frame, *modes, timezone="Europe/Paris").events == {(23, 5, 5, 0, 23): 1}


def test_a_stray_date_cannot_exhaust_memory(parse):
    with pytest.raises(MemoryLimitError, match="from 0024-01-01T00:00 to 2024-01-01T00:00"):
        parse(table("0024-01-01", "2024-01-01"), "x", "at:minute", memory_limit="4GiB")
