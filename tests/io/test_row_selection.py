"""`on_bad_rows`, `between` and `split`."""

import datetime
from collections import Counter

import dask.config
import pandas as pd
import pytest
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st
from reading import Reader

from dask_cpapr import load_result
from dask_cpapr.report.repeat import command_line


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path, writes_store=False)


def test_an_impossible_date(read, cases):
    source = cases / "impossible-date.csv", "keeper", "t:day"
    message = read.refusal(*source)
    assert "line 4" in message
    assert "on_bad_rows" in message
    found = read(*source, on_bad_rows="warn")
    assert (found.tensor.shape, found.tensor.total) == ((2, 2), 3)
    assert len(found.warnings) == 1
    assert "1 row was left out" in found.warnings[0]
    assert "line 4" in found.warnings[0]


def test_a_suppressed_count(read, cases):
    source = cases / "suppressed.csv", "keeper", "shed"
    message = read.refusal(*source, count="n")
    assert all(word in message for word in ("line 3", "on_bad_rows", "missing"))
    assert read(*source, count="n", on_bad_rows="warn").tensor.total == 32


@pytest.mark.parametrize("block", [None, 40])
def test_bad_rows_are_counted_once_and_leave_no_label(read, block):
    rows = ["a,06/01/1998-07:55,1", "x,07/32/1998-00:00,<5", "y,0,1", "z,06/02/1998-08:00,-1"]
    rows += ["w,?,1", "b,06/13/1998-23:59,2"]
    text = "k,t,n\n" + "\n".join(rows) + "\n"
    found = read(text, "k", "t:hour", count="n", on_bad_rows="warn", block=block)
    assert found.events == {("a", "1998-06-01T07"): 1, ("b", "1998-06-13T23"): 2}
    assert found.labels[0] == ["a", "b"]
    (warning,) = found.warnings
    assert warning.startswith("4 rows were left out")
    assert [f"line {n}:" in warning for n in range(2, 7)] == [False, True, True, True, False]


def test_only_a_clear_majority_settles_the_order_of_day_and_month(read):
    def text(day_first):
        return "k,t\na,02/03/2024\nb,01/13/2024\n" + "c,13/01/2024\n" * day_first

    assert "day first or month first" in read.refusal(text(3), "k", "t:month", on_bad_rows="warn")
    found = read(text(10), "k", "t:month", on_bad_rows="warn")
    assert found.events == {("a", "2024-03"): 1, ("c", "2024-01"): 10}


def test_a_column_without_any_date_is_refused(read):
    message = read.refusal("k,t\na,b\n", "k", "t:day", on_bad_rows="warn")
    assert "No row has dates and counts that can be read" in message


TIMES = (
    "k,t\na,2023-12-31 23:59:59\nb,2024-01-01 00:00\nc,2024-02-29 23:59:59\nd,2024-03-01 00:00\n"
)


@pytest.mark.parametrize(
    ("first", "last", "kept"),
    [
        ("2024-01-01", "2024-02-29", "bc"),
        ("2024-01", "2024-02", "bc"),
        (2024, None, "bcd"),
        (None, datetime.date(2023, 12, 31), "a"),
        (pd.Timestamp("2024-01-01"), pd.Timestamp("2024-02-29"), "b"),
        ("2024-01-01T01:00+01:00", "2024-02-29T23", "bc"),
    ],
)
def test_between_includes_both_ends(read, first, last, kept):
    found = read(TIMES, "k", "t:year", between={"t": (first, last)})
    assert ("".join(found.labels[0]), found.warnings) == (kept, [])


def test_between_on_a_column_that_is_no_mode_and_in_a_zone(read):
    text = "a,b,t\nx,p,2024-01-31T20:00Z\ny,q,2024-01-31T10:00Z\n"
    found = read(text, "a", "b", between={"t": ("2024-02", None)}, timezone="Asia/Tokyo")
    assert found.events == {("x", "p"): 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": {"t": ("2025", None)}}, "No row has its date in the range"),
        ({"between": {"t": ("2024-03", "2024-01")}}, "Swap them"),
        ({"between": {"t": ("01/02/2024", None)}}, "takes dates such as"),
        ({"between": {"t": "2024"}}, "a first and a last date"),
        ({"between": ("2024", "2025")}, "must be a dict"),
        ({"between": {"when": ("2024", None)}}, "no column 'when'"),
        ({"split": {"t": ";"}}, "not a mode of labels"),
        ({"split": {"k": ""}}, "the text between"),
        ({"on_bad_rows": "skip"}, "must be one of"),
    ],
)
def test_bad_options(read, options, message):
    assert message in read.refusal(TIMES, "k", "t:year", **options)


def test_lists_of_authors(read, cases):
    tensor = read(cases / "author-lists.csv", "authors", "year", split={"authors": ";"}).tensor
    assert (tensor.shape, tensor.nnz, tensor.total) == ((3, 2), 4, 5)


ITEMS = st.lists(st.sampled_from(["a", " b", "c d ", "", "é"]), min_size=1, max_size=4)


@given(st.lists(st.tuples(ITEMS, ITEMS, st.integers(1, 3)), max_size=6), st.sampled_from([3, None]))
def test_each_pair_of_items_gets_the_count(tmp_path_factory, rows, size):
    rows = [*rows, (["a"], ["a"], 1)]
    wanted = Counter()
    for senders, receivers, count in rows:
        for pair in ((s.strip(), r.strip()) for s in senders for r in receivers):
            wanted[pair] += count * all(pair)
    frame = pd.DataFrame([(";".join(s), "||".join(r), n) for s, r, n in rows], columns=list("srn"))
    read = Reader(tmp_path_factory.mktemp("split"), writes_store=False)
    with dask.config.set({"cpapr.block-size": size}):
        assert read(frame, "s", "r", count="n", split={"s": ";", "r": "||"}).events == +wanted


def test_the_flags(read):
    source = read.file("k,t\na=b,2024-01-01\nc,2025-01-01\nd,never\n")
    flags = [
        "-m",
        "k",
        "-m",
        "t:day",
        "--split",
        "k==",
        "--between",
        "t=,2024",
        "--on-bad-rows",
        "warn",
    ]
    facts = cli("ingest", source, read.store, *flags, "--json").json
    assert (facts["shape"], facts["rows_read"], facts["duplicates_summed"]) == ([2, 1], 3, 0)
    assert list(facts["rows_left_out"].values()) == [1, 1]
    assert cli("fit", source, *flags, "--rank", 1, "--out", read.folder / "r").status == 0
    result = load_result(read.folder / "r")
    repeated = " ".join(command_line(result, result.source))
    assert all(words in repeated for words in ("--split k==", "--between t=,2024", "rows warn"))
    assert cli("ingest", source, read.store, "--between", "t=2024").status == 2
