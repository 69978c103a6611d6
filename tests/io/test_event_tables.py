"""Tables of events, in every format and as people save them."""

import codecs
import datetime
import io
import logging
import re

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from dask_cpapr import MemoryLimitError

CLEAN = "user,page,n\nZoë,home,2\nbo,cart,1200.5\nZoë,home,1\n"
EVENTS = {("Zoë", "home"): 3, ("bo", "cart"): 1200.5}
FRAME = pd.read_csv(io.StringIO(CLEAN))
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.mark.parametrize(
    "text",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.rstrip(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        re.sub(r"[^,\n]+", r' "\g<0>"', CLEAN),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,\n  \n"),
        CLEAN.replace("user,page,n", " User ,PAGE, N"),
        CLEAN.replace("1200.5", '"1,200.5"'),
        CLEAN.replace("1200.5", "1.2005E+03"),
        CLEAN.replace("bo,", "# a note\nuser,page,n\nbo,"),
        SEMICOLONS.replace("1200.5", "1.200,5"),
        SEMICOLONS.replace("1200.5", "1\N{NARROW NO-BREAK SPACE}200,5"),
        SEMICOLONS.replace("1200.5", "1'200.5"),
        f"sep=;\n{SEMICOLONS}",
        f"Visits, by user; 2024\n\n{CLEAN}",
        f"Tensor data\nexported\n{CLEAN}",
        f"# {CLEAN}",
        f"# {CLEAN}# the end\n".replace(",", " "),
    ],
)
def test_files_as_really_saved(parse, text):
    for block in (None, 5):
        found = parse(text, "user", "page", count="n", block=block)
        assert (found.events, found.warnings) == (EVENTS, [])
        assert found.tensor.mode_names == ("user", "page")


def test_an_encoding_that_cannot_be_told_is_asked_for(parse):
    text = "user,page\nann,home\nПривет,home\n"
    for encoding in ("cp1251", "shift_jis", "gbk"):
        refusal = parse.refusal(text.encode(encoding), "user", "page")
        assert "line 3" in refusal
        assert "--encoding" in refusal
        found = parse(text.encode(encoding), "user", "page", encoding=encoding, block=3)
        assert found.labels[0] == ["ann", "Привет"]
    mixed = "user,page\nZoë,a\n".encode() + b"x,y\n" * 500 + "Zoë,a\n".encode("cp1252")
    assert "line 503: the text is not utf-8" in parse.refusal(mixed, "user", "page", block=64)
    assert "line 3" in parse.refusal(text.encode("utf-16")[:-3], "user", "page")


@pytest.mark.parametrize("block", [None, 1])
def test_quotes(parse, block):
    text = 'a\tb\n"x\ty"\t"two\nlines"\n"Tony" W.\t5" disk\n"say ""hi"""\tA "B" C\n\tlost\n'
    found = parse(text, "a", "b", block=block)
    assert set(found.events) == {
        ("x\ty", "two\nlines"),
        ('"Tony" W.', '5" disk'),
        ('say "hi"', 'A "B" C'),
    }
    assert "line 6" in found.warnings[0]
    assert "line 3: a quote opens" in parse.refusal('a,b\nx,y\n"x,y\nz,w\n', "a", "b", block=block)
    joined = parse('a,b\n"Weird,x\nb,y\n12",z\n', "a", "b", block=block)
    assert "lines 2 to 4 each look like a row" in joined.warnings[0]


def test_ragged_rows(parse):
    assert "line 3: 3 cells where" in parse.refusal("a,b\nx,y\nx,y,z\n", "a", "b")
    assert "line 3: 1 cell where" in parse.refusal("a,b\nx,y\nx\n", "a", "b")
    short = parse("a,b,note\nx,y,hi\nx,y\n", "a", "b")
    assert short.tensor.total == 2
    assert "line 3: 2 cells where" in short.warnings[0]
    assert "line 3 repeats the header" in parse("a,b\nx,y\na,b\n", "a", "b").warnings[0]


def test_the_decimal_mark_is_decided_from_the_whole_file(parse):
    top = "a;b;n\n" + "x;y;1.250\n" * 4
    assert parse(top + "x;y;0,5\n", "a", "b", count="n", block=1).tensor.total == 5000.5
    assert parse(top + "x;y;0.5\n", "a", "b", count="n", block=1).tensor.total == 5.5
    assert "line 2: the mark in '1.250'" in parse.refusal(top, "a", "b", count="n")
    assert parse(top, "a", "b", count="n", decimal=",").tensor.total == 5000
    refusal = parse.refusal("a;b;n\nx;y;0.5\nx;y;0,5\n", "a", "b", count="n")
    assert "line 3: '0,5' has another decimal mark than '0.5'" in refusal
    tabs = parse(top.replace(";", "\t"), "a", "b", count="n")
    assert tabs.tensor.total == 5
    assert "'.' as the decimal mark" in tabs.warnings[0]


@pytest.mark.parametrize("count", ["-1", "inf", "1e999", "two", "1,2,3", "12 kg"])
def test_a_bad_count_is_refused_at_its_line(parse, count):
    text = f'a,b,n\n"x\nx",y,1\n\nx,y,"{count}"\n'
    assert f"line 5: '{count}' is not a count" in parse.refusal(text, "a", "b", count="n")


def test_only_plain_integers_sort_as_numbers(read):
    found = read("a,b,c\n10,10,1\n9,09,99999999999999999999\n-1,1,2\n", "a", "b", "c", block=1)
    assert found.labels == [[-1, 9, 10], ["09", "1", "10"], ["1", "2", "9" * 20]]
    assert found.tensor.labels[0].dtype == np.int64


def test_labels_that_look_alike_are_pointed_out(parse):
    found = parse("a,b\nZoe\u0308,x\nZoë,x\n", "a", "b")
    assert found.tensor.shape == (2, 1)
    assert "2 labels of 'a' differ from another only in" in found.warnings[0]


def test_naming_columns(parse):
    assert "no column 'usr'. Its columns are 'user', 'page', 'n'" in parse.refusal(
        CLEAN, "usr", "n"
    )
    assert "Its columns are 'user', 'page', 'n'" in parse.refusal(CLEAN)
    assert "no date bin 'monthly'" in parse.refusal(CLEAN, "user", "page:monthly")
    assert "twice" in parse.refusal(CLEAN, "user", "1")
    assert "count from '1'" in parse.refusal(CLEAN, 1, 2)
    assert "position: '1' or '3'" in parse.refusal("a,b,a\nx,y,z\n", "a", "b")
    assert parse(CLEAN, count="n").events == EVENTS
    assert parse("x:month,A,a\np,q,r\n", "x:month", "a").events == {("p", "r"): 1}
    assert parse("2,1,n\nx,y,7\n", "1", "2", count="3").events == {("y", "x"): 7}


@pytest.mark.parametrize(
    ("text", "header", "total", "warning"),
    [
        ("user,n\nann,1\nbo,2\n", None, 2, None),
        ("ann,1\nbo,2\n", None, 2, None),
        ("1 2\n2 1\n", None, 2, None),
        ("# edges\n# from to weight\n1 2\n2 1\n", None, 2, None),
        ("Visits,\nuser,n\nann,1\n", None, 1, None),
        ("ann,home\nbo,home\n", None, 2, None),
        ("user,page\nann,home\nbo,home\n", None, 2, "taken as a header"),
        ("ann,home\nbo,cart\n", None, 2, "taken as data"),
        ("ann,home\nbo,cart\n", True, 1, None),
        ("user,n\nann,1\nbo,2\n", False, 3, None),
    ],
)
def test_positions_may_mean_that_there_is_no_header(parse, text, header, total, warning):
    found = parse(text, "1", "2", header=header)
    assert found.tensor.total == total
    assert [warning in message for message in found.warnings] == ([True] if warning else [])


def test_the_delimiter_must_give_the_positions_asked_for(parse, caplog):
    text = "a|x,b,1\nd|y,b,2\n"
    assert parse(text, "1", "2", count="3").events == {("a|x", "b"): 1, ("d|y", "b"): 2}
    with caplog.at_level(logging.INFO, "dask_cpapr"):
        assert parse(text, "1", "2").labels[0] == ["a", "d"]
    assert "split at '|', though ',' fits too" in caplog.text


def test_same_labels(parse):
    found = parse("from,to,x\n2,10,a\n3,2,b\n", "from", "to", "x", same_labels=[("from", "to")])
    assert found.labels == [[2, 3, 10], [2, 3, 10], ["a", "b"]]
    assert found.cells == {(0, 2, 0): 1, (1, 0, 1): 1}
    assert "not one of the modes" in parse.refusal(
        CLEAN, "user", "page", same_labels=[("user", "n")]
    )


def test_min_count_weighs_events_and_leaves_no_empty_label(parse, caplog):
    text = "a,b,n\nx,p,3\nx,q,1\ny,r,2\nz,r,1\nw,p,3\n"
    with caplog.at_level(logging.INFO, "dask_cpapr"):
        found = parse(text, "a", "b", count="n", min_count=3, block=1)
    assert found.events == {("x", "p"): 3, ("w", "p"): 3}
    assert found.labels == [["w", "x"], ["p"]]
    assert "Read 5 rows; left out 3 with a label under min_count" in caplog.text
    assert "Lower min_count" in parse.refusal(text, "a", "b", count="n", min_count=7)
    shared = parse("a,b\nx,y\ny,x\nx,z\n", "a", "b", same_labels=[("a", "b")], min_count=2)
    assert shared.events == {("x", "y"): 1, ("y", "x"): 1}


def test_a_million_labels(read):
    ids = np.random.default_rng(0).permutation(1_000_000)
    names = pa.compute.binary_join_element_wise("u", pa.array(ids).cast(pa.string()), "")
    pa.csv.write_csv(pa.table({"user": names, "kind": ids % 7}), read.folder / "big.csv")
    tensor = read(read.folder / "big.csv", "user", "kind").tensor
    assert tensor.shape == (1_000_000, 7)
    rows, kinds = tensor.to_coo().coords
    assert (np.array([int(label[1:]) for label in tensor.labels[0]])[rows] % 7 == kinds).all()
    with pytest.raises(MemoryLimitError, match="labels of 'user'.*min_count"):
        read(read.folder / "big.csv", "user", "kind", memory_limit="200MiB")


FORMATS = {
    "parquet": lambda path: FRAME.to_parquet(path, row_group_size=2),
    "partitioned": lambda path: FRAME.to_parquet(path, partition_cols=["user"]),
    "jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1, engine="openpyxl"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_formats_are_told_by_content(read, name):
    FORMATS[name](read.folder / "events")
    for block in (None, 1):
        assert read(read.folder / "events", "user", "page", count="n", block=block).events == EVENTS


FRAMES = {
    "pandas": lambda: FRAME,
    "objects": lambda: FRAME.astype(object),
    "categories": lambda: FRAME.astype({"user": pd.CategoricalDtype(["unused", "bo", "Zoë"])}),
    "grouped": lambda: FRAME.groupby(["user", "page"])["n"].sum(),
    "several": lambda: [FRAME[:1], FRAME[1:]],
    "arrow": lambda: pa.Table.from_pandas(FRAME),
    "dask": lambda: dd.from_pandas(FRAME, npartitions=2),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames(parse, name):
    found = parse(FRAMES[name](), "user", "page", count="n", block=32)
    assert (found.events, found.tensor.shape) == (EVENTS, (2, 2))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_duration_has_one_label_in_any_unit(read, unit):
    frame = pd.DataFrame({"wait": pd.to_timedelta([90], "min").as_unit(unit), "who": ["a"]})
    assert read(frame, "wait", "who").labels[0] == ["0 days 01:30:00"]


def test_typed_columns_as_labels(read):
    frame = pd.DataFrame(
        {
            0: [10.0, None, 9.0],
            "mixed": [1, "x", "y"],
            "flag": [True, True, False],
            "day": pd.to_datetime(["2024-01-02"] * 3).as_unit("ns"),
            "month": pd.period_range("2024-01", periods=3, freq="M"),
            "band": pd.cut([1, 1, 7], [0, 5, 10]),
            "wait": pd.to_timedelta([90] * 3, "min"),
            "padded": [" a", "a", "b "],
        }
    )
    found = read(frame, *frame.columns)
    assert found.labels == [
        [9, 10],
        ["1", "y"],
        ["false", "true"],
        ["2024-01-02 00:00:00"],
        ["2024-01", "2024-03"],
        ["(0, 5]", "(5, 10]"],
        ["0 days 01:30:00"],
        [" a", "b "],
    ]
    assert "position 1, in column '0'" in found.warnings[0]
    assert "cannot serve as counts" in read.refusal(frame, "flag", "mixed", count="day")
    assert "explode" in read.refusal(pd.DataFrame({"a": [[1]], "b": [1]}), "a", "b")
    assert "cannot serve as labels" in read.refusal(pa.table({"a": [[1]], "b": [1]}), "a", "b")
    assert "position 1: '-2' is not a count" in read.refusal(
        pd.DataFrame({"a": [1, 1], "b": [1, 1], "n": [1, -2]}), count="n"
    )


def test_json_lines_keeps_values_as_written(parse):
    text = (
        '{"id": 7, "at": "2024-01-01", "who": {"name": "a"}}\n\n'
        '{"id": "007", "at": "2024-01-01", "who": {"name": true}}\n'
        '{"id": 1.50, "at": "x", "who": {"name": "a"}}\n{"at": "x"}\n'
    )
    for block in (None, 1):
        found = parse(text, "id", "at", block=block)
        assert found.labels == [["007", "1.50", "7"], ["2024-01-01", "x"]]
        assert "line 5" in found.warnings[0]
    assert parse(text, "who.name", "at").labels[0] == ["a", "true"]
    assert "line 6: not valid JSON" in parse.refusal(text + '{"id": 1', "id", "at")
    assert "JSON array" in parse.refusal('[\n{"id": 1}]\n', "id", "at")
    assert "several values" in parse.refusal('{"id": [1], "at": 1}\n', "id", "at")


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_workbooks(parse):
    rows = [["a", "at", "n"], [1, datetime.date(2024, 2, 3), 1.125], [2.0, "2024-02-04", "2,5"]]
    found = parse(workbook(notes=[["hello"]], data=rows), "a", "at:day", count="n")
    assert found.events == {(1, "2024-02-03"): 1.125, (2, "2024-02-04"): 2.5}
    two = workbook(one=rows, two=rows[:2])
    assert "--sheet" in parse.refusal(two, "a", "at")
    assert parse(two, "a", "at", sheet="two").events == {(1, "2024-02-03"): 1}
    assert "no sheet 'three'" in parse.refusal(two, "a", "at", sheet="three")


def test_damaged_parquet(parse):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pandas(FRAME), file)
    assert "damaged Parquet file" in parse.refusal(file.getvalue()[:-10], "user", "page")


def test_tables_in_several_formats_and_column_orders(read):
    FRAME.to_parquet(read.folder / "a.parquet")
    sources = [read.folder / "a.parquet", read.file("N;Page;User\n0,5;cart;bo\n")]
    assert read(sources, "user", "page", count="n").events == EVENTS | {("bo", "cart"): 1201}
