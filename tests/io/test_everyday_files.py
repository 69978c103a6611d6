"""Files as other programs write them: each gives the right tensor, or a refusal with a remedy."""

import bz2
import gzip
import io
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import Reader

from dask_cpapr import InputError, cp_apr, ingest

KEEPER, DATED = ("keeper", "shed"), ("keeper", "t:day")
N = {"count": "n"}


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path, writes_store=False)


# file: modes, options, shape, nonzeros, total, words of the one warning
READ = {
    "zeek-conn.log": (("id.orig_h", "id.resp_p", "ts:day"), {}, (2, 2, 2), 2, 3, None),
    "one-percent-banner.mtx": ((), {}, (4, 5), 2, 9, None),
    "out.konect-undirected": ((), {}, (3, 3), 4, 10, None),
    "totals-row.csv": (KEEPER, N, (2, 2), 2, 7, "1 row of totals"),
    "totals-row-dash.csv": (KEEPER, N, (2, 2), 2, 7, "'Grand Total'"),
    "float-ids/*.csv": (KEEPER, {}, (2, 2), 2, 4, None),
    "reordered/*.csv": (KEEPER, {}, (2, 2), 2, 4, None),
    "yyyymmddhh.csv": (DATED, {}, (2, 2), 2, 2, None),
    "tenx": ((), {}, (3, 2), 3, 11, None),
    "docword.txt": ((), {}, (3, 5), 4, 13, None),
    "ratings.dat": (("1", "2"), {"count": "3"}, (2, 2), 3, 12, None),
    "wide-matrix.csv": ((), {}, (2, 3), 4, 11, None),
    "r-row-names.txt": (("user", "page"), N, (2, 2), 2, 7, None),
    "mail-dates.csv": (DATED, {}, (2, 2), 2, 2, None),
    "apache-dates.csv": (DATED, {}, (2, 2), 2, 2, None),
    "ctime-dates.csv": (DATED, {}, (2, 2), 2, 2, None),
    "empty-part/*": (KEEPER, {}, (2, 2), 2, 2, None),
    "lock-file/*": (KEEPER, {}, (2, 2), 2, 2, None),
    "nan-count.csv": (KEEPER, N, (2, 1), 2, 7, "an empty cell"),
    "otu-table.tsv": ((), {}, (2, 3), 5, 11, None),
    "repeated-header.csv": (KEEPER, {}, (2, 2), 2, 2, "repeats the header"),
    "query-output.csv": (KEEPER, {}, (2, 2), 2, 2, None),
    "notes-below.txt": (KEEPER, N, (2, 2), 2, 42, "2 lines of notes"),
    "unquoted.tsv": (KEEPER, {}, (4, 4), 4, 4, None),
    "rounded-ids.csv": (KEEPER, {}, (2, 2), 3, 3, "rounded some ids"),
    "past-midnight.csv": (("keeper", "t:hour-of-day"), {}, (2, 24), 3, 3, None),
    "dash-dates.csv": (DATED, {}, (2, 13), 3, 3, None),
    "documents.ldac": ((), {}, (3, 5), 6, 18, None),
}


@pytest.mark.parametrize("block", [None, 1])
@pytest.mark.parametrize("name", READ)
def test_the_right_tensor(read, cases, name, block):
    modes, options, shape, nnz, total, warning = READ[name]
    found = read(cases / name, *modes, block=block, **options)
    assert (found.tensor.shape, found.tensor.nnz, found.tensor.total) == (shape, nnz, total)
    assert [warning in message for message in found.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("name", "modes", "words"),
    [
        ("no-banner.mtx", (), ["%%MatrixMarket", "--layout"]),
        ("edges-with-times.txt", (), ["looks like times", "-m 3:day", "--layout"]),
        ("narrow-matrix.txt", (), ["dense matrix", "coordinates", "--layout"]),
        ("reordered/*.csv", ("1", "2"), ["another order", "by name"]),
    ],
)
def test_a_file_with_two_meanings_is_refused(read, cases, name, modes, words):
    message = read.refusal(cases / name, *modes)
    assert [word for word in words if word not in message] == []


def test_layout_settles_it(read, cases):
    dense = np.loadtxt(cases / "narrow-matrix.txt")
    found = read(cases / "narrow-matrix.txt", layout="matrix", block=1)
    assert found.cells == {at: dense[at] for at in zip(*dense.nonzero(), strict=True)}
    assert (found.tensor.shape, found.tensor.labels) == ((4, 3), (None, None))
    assert read(cases / "narrow-matrix.txt", layout="coordinates").tensor.total == 8
    assert read(cases / "no-banner.mtx", layout="coordinates").tensor.total == 11


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2,1709251205123\n2,1,1709251205999\n", "column 3 looks like times"),
        ("1 2 1709251205 1\n2 1 1709251999 4\n", "column 3 looks like times"),
        ("1 2 20240131\n2 1 20240201\n", "column 3 looks like times"),
        ("1 2 2019\n2 1 2020\n2 2 2020\n", "column 3 looks like times"),
        (
            "".join(f"{9 + n * 7 % 5} {8 + n * 3 % 7} {10 + n % 3}\n" for n in range(12)),
            "dense matrix",
        ),
        ("1 " * 40 + "\n", "--layout"),
        ("% asym positive\n1 2 1 1709251205\n", "-m 4:day"),
        ("% sym signed\n1 2 -1\n", "not counts"),
        ("1 1:2\n1 3:x\n", "line 2: '1 3:x' is not a list"),
        (",port,n\n3,22,5\n7,80,2\n", "which columns are its modes"),
        ("user,port,n\nann,22,5\nbo,80,2\n", "--layout"),
        (",a,b\nx,1,2\nx,3,4\n", "the label 'x' more than once"),
        (",a,b\nx,1,2\ny,3\n", "line 3: 2 cells"),
        (";a;b\nx;1.250;2\n", "line 2: '1.250'"),
    ],
)
def test_other_files_of_numbers_that_are_refused(read, text, words):
    assert words in read.refusal(text)


@pytest.mark.parametrize(
    ("text", "shape", "cells"),
    [
        ("MatrixMarket matrix coordinate pattern general\n2 3 1\n1 2\n", (2, 3), {(0, 1): 1}),
        ("% Matrix Market matrix coordinate real general\n2 3 1\n1 2 4\n", (2, 3), {(0, 1): 4}),
        ("% sym unweighted\n1 3\n2 2\n", (3, 3), {(0, 2): 1, (2, 0): 1, (1, 1): 1}),
        ("% asym unweighted\n1 3\n", (3, 3), {(0, 2): 1}),
        ("% bip positive\n% 1 2 4\n1 3 7\n", (2, 4), {(0, 2): 7}),
        ("+1 qid:3 1:2 3:1 # a\n-1\n2 2:5\n", (3, 3), {(0, 0): 2, (0, 2): 1, (2, 1): 5}),
        ("0\n1 2:6\n", (2, 3), {(1, 2): 6}),
    ],
)
def test_other_files_of_numbers(read, text, shape, cells):
    found = read(text)
    assert (found.tensor.shape, found.cells) == (shape, cells)


WIDE = {("x", "a"): 1, ("x", "b"): 2, ("y", "b"): 4}


@pytest.mark.parametrize(
    ("text", "has_warning"),
    [
        (",b,a\ny,4,0\nx,2,1\n", False),
        ('"a" "b"\n"x" 1 2\n"y" 0 4\n', False),
        ("Counts by shop\n\n;a;b\nx;1,0;2\ny;0;4\n", False),
        ("#OTU ID\ta\tb\ttaxonomy\nx\t1\t2\tk__B\ny\t0\t4\tk__A\n", False),
        (",a,b,\nx,1,2,\ny,0,4,\n", False),
        (",a,b,All\nx,1,2,3\ny,0,4,4\nAll,1,6,7\n", True),
        ("gene_id\ta\tb\nx\t1\t2\ny\t0\t4\n__no_feature\t9\t9\n", True),
        (",a,b\nx,1,2\ny,,4\n", True),
    ],
)
def test_wide_matrices(read, text, has_warning):
    found = read(text, block=1)
    assert (found.events, found.labels) == (WIDE, [["x", "y"], ["a", "b"]])
    assert len(found.warnings) == has_warning


def test_wide_matrices_with_words_like_totals_or_years(read):
    assert read(",all,sum,the\nx,1,2,3\ntotal,0,4,1\ny,1,1,1\n").tensor.shape == (3, 3)
    assert read('"#OTU ID"; "a";"b"\n7;1;2\n').events == {(7, "a"): 1, (7, "b"): 2}
    assert read("#gene\tcell\tcount\n2\t1\t5\n").cells == {(1, 0): 5}
    assert read(",a,b\n#x,1,2\n").events == {("#x", "a"): 1, ("#x", "b"): 2}
    assert read("shop_id,a,b\n7,1,2\n", layout="matrix").events == {(7, "a"): 1, (7, "b"): 2}
    assert read(",2019,2020\nx,1,2\n").labels == [["x"], [2019, 2020]]
    assert read("shop,a,b\nx,1,2\ny,0,4\n", layout="matrix").events == WIDE
    assert (
        read(pd.DataFrame({"b": [4, 2], "a": [0, 1]}, ["y", "x"]), layout="matrix").events == WIDE
    )


@pytest.mark.slow
def test_samples_are_refused_together_and_joined_by_label_one_by_one(tmp_path, cases):
    one, other = (shutil.copytree(cases / "tenx", tmp_path / name) for name in "ab")
    (other / "barcodes.tsv").unlink()
    (other / "barcodes.tsv.gz").write_bytes(gzip.compress(b"TTTT-1\nAAAA-1\n"))
    (other / "matrix.mtx").write_text((one / "matrix.mtx").read_text().replace("2 2 6", "2 2 9"))
    for sources in ([one, other], [one / "matrix.mtx", other / "matrix.mtx"]):
        with pytest.raises(InputError, match=r"separate matrices.*--append"):
            ingest(sources, tmp_path / "s")
    assert ingest(one, tmp_path / "s").mode_names == ("gene", "barcode")
    tensor = ingest(other, tmp_path / "s", append=True)
    assert tensor.labels[0].tolist() == ["G001", "G002", "G003"]
    assert tensor.labels[1].tolist() == ["AAAA-1", "AAAC-1", "AAAG-1", "TTTT-1"]
    assert tensor.to_coo().todense().tolist() == [[0, 4, 0, 4], [9, 0, 6, 0], [0, 1, 0, 1]]
    assert cp_apr(one, 1).model.labels[1].tolist() == ["AAAC-1", "AAAG-1"]


def test_zeek_logs_that_were_joined(read, cases):
    log = (cases / "zeek-conn.log").read_text().replace("Ca2", '"Ca2').replace("\t53\t", "\t-\t")
    found = read(log.replace("\t-\n", "\thttps\n") * 2, "uid", "service", count="id.resp_p")
    assert found.events == {("Ca1", "ssl"): 886, ('"Ca2', "https"): 886}
    assert "line 11" in found.warnings[0]
    for unset in ("-", "(empty)"):
        found = read(log.replace("\t-\n", f"\t{unset}\n"), "uid", "service")
        assert (unset not in found.labels[1], "empty cell" in found.warnings[0]) == (True, True)
    assert "line 19: other #fields" in read.refusal(log + log.replace("\tuid", "\tid"), "2", "3")


@pytest.mark.parametrize(
    ("rows", "total", "warning"),
    [
        ("a,x,3\na,y,1\na,Total,4\nb,x,2\nb,Total,2\nTotal,Total,6\n", 6, "3 rows of totals"),
        ("a,x,3\na,All ages,3\nb,y,2\nb,All ages,2\n", 5, "2 rows of totals"),
        ("a,x,3\nb,y,1\nTotal,x,2\n", 6, None),
        ("a,x,2\nb,y,1\nTotal,x,5\na,Total oil,4\n", 12, "'Total' was kept"),
        ("Shell,x,3\nTotal,x,3\n", 6, None),
        ("a,x,3\nb,y,4\nTotal,Total,8\n", 7, "1 row of totals"),
        ("a,x,3\nb,y,4\nTotal,x,8\n", 15, "'Total' was kept"),
    ],
)
def test_a_total_is_known_by_its_name_and_its_sum(read, rows, total, warning):
    found = read(f"k,s,n\n{rows}", "k", "s", count="n")
    assert found.tensor.total == total
    assert [warning in message for message in found.warnings] == [True] * bool(warning)


def test_totals_can_be_kept(read, cases):
    assert read(cases / "totals-row.csv", *KEEPER, **N, keep_totals=True).tensor.total == 14


@pytest.mark.parametrize(
    ("ids", "labels"),
    [
        ("1 1.0 10.0 2", [1, 2, 10]),
        ("1 1.0 n/a", ["1", "n/a"]),
        ("1 1.0 1.1", ["1", "1.0", "1.1"]),
        ("1.0 2.0", ["1.0", "2.0"]),
    ],
)
def test_integers_that_went_through_floats(read, ids, labels):
    assert read("k,s\n" + "".join(f"{n},x\n" for n in ids.split()), "k", "s").labels[0] == labels


@pytest.mark.parametrize("order", [1, -1])
def test_such_integers_join_in_an_append(tmp_path, cases, order):
    first, second = sorted((cases / "float-ids").iterdir())[::order]
    ingest(first, tmp_path / "s", modes=KEEPER)
    tensor = ingest(second, tmp_path / "s", append=True)
    assert (tensor.labels[0].tolist(), tensor.nnz) == ([1, 2], 2)


@pytest.mark.parametrize(
    "text",
    [
        " k | s \n---+---\n a | x\n b | y\n(2 rows)\n\n",
        "+---+---+\n| k | s |\n+---+---+\n| a | x |\n| b | y |\n+---+---+\n2 rows in set (0 sec)\n",
        "| k | s |\n|:--|--:|\n| a | x |\n| b | y |\n",
        "k   s   t\n--- --- ---\na   x   1\nb   y   2\n\n(2 rows affected)\n",
        "k,s\n--,--\na,x\n(1 row affected)\nk,s\n--,--\nb,y\n",
        "k,s\na,x\nb,y\n\nSource: Census, 2020\nAll rights reserved\n",
        '"k","s"\n"1","a","x"\n"2","b","y"\n',
        'k\ts\tt\na\tx\t"one\ntwo"\nb\ty\t"3\t4"\n',
        'k\ts\tt\tu\na\tx\t"one\ttwo"\nb\ty\t"\t\n',
    ],
)
@pytest.mark.parametrize("block", [None, 1])
def test_what_surrounds_a_table_is_no_event(read, text, block):
    assert read(text, "k", "s", block=block).events == {("a", "x"): 1, ("b", "y"): 1}


@pytest.mark.parametrize("last", ["5,records", "Note: call Bo,x", "--,--"])
def test_a_last_row_that_only_looks_like_it_is_an_event(read, last):
    assert read(f"k,s\na,x\n{last}\n", "k", "s").tensor.total == 2


def test_what_only_looks_like_it_is_refused(read):
    assert "line 3: 1 cell" in read.refusal("k,s\na,x\nb\n", "k", "s")
    assert "line 4: 1 cell" in read.refusal("k,s\na,x\n\nb\nc,y\n", "k", "s")
    assert "line 2: 3 cells" in read.refusal("k s\nAnn Lee x\nBo Wu y\n", "k", "s")
    assert "line 3 repeats the header with" in read.refusal("k,s\na,x\ns,k\ny,b\n", "k", "s")


CELL = st.text('ab" ', min_size=1, max_size=4).filter(
    lambda text: text.strip() == text and not (text[0] == text[-1] == '"' and len(text) > 1)
)


@given(st.lists(st.tuples(CELL, CELL), min_size=1, max_size=5), st.sampled_from([None, 1]))
def test_quotes_in_a_file_with_tabs_stay_in_their_cells(tmp_path_factory, rows, block):
    read = Reader(tmp_path_factory.mktemp("tabs"), writes_store=False)
    text = "k\ts\n" + "".join(f"{k}\t{s}\n" for k, s in rows)
    assert read(text, "k", "s", block=block).events == {row: rows.count(row) for row in rows}


@pytest.mark.parametrize(
    ("written", "hour"),
    [
        ("Mon, 14 May 2001 09:39:00 -0700 (PDT)", "2001-05-14T16"),
        ("14 May 2001 09:39 EST", "2001-05-14T14"),
        ("[10/Oct/2023:13:55:36 +0200]", "2023-10-10T11"),
        ("Mon Jan  8 10:15:00 2024", "2024-01-08T10"),
        ("Mon Jan 8 10:15:00 2024 +0100", "2024-01-08T09"),
        ("Wed Oct 10 20:19:24 +0000 2018", "2018-10-10T20"),
        ("Mon Jan  8 10:15:00 UTC 2024", "2024-01-08T10"),
        ("Mon Jan 08 2024 10:15:00 GMT+0100 (Central European Time)", "2024-01-08T09"),
        ("2024010113", "2024-01-01T13"),
        ("2024010124", "2024-01-02T00"),
        ("20240101131500123", "2024-01-01T13"),
        ("1701011205", "2023-11-26T15"),
    ],
)
def test_spellings_of_dates(read, written, hour):
    assert read(f'k,t\na,"{written}"\n', "k", "t:hour").labels[1] == [hour]


def test_one_bad_hour_does_not_make_unix_times(read):
    text = "k,t\na,2024010113\nb,2024013213\n"
    assert "line 3: '2024013213' is not a date" in read.refusal(text, "k", "t:day")
    assert read(text, "k", "t:day", on_bad_rows="warn").labels[1] == ["2024-01-01"]
    assert read(text, "k", "t:year", date_format="unix").labels[1] == ["2034"]


def test_times_of_day(read, cases):
    hours = {("ann", 23): 1, ("bob", 0): 1, ("bob", 1): 1}
    assert read(cases / "past-midnight.csv", "keeper", "t:hour-of-day").events == hours
    assert read("k,t\na,2:05 PM\n", "k", "t:hour-of-day").events == {("a", 14): 1}
    assert "Only the bin hour-of-day" in read.refusal(cases / "past-midnight.csv", *DATED)


def test_daylight_saving_after_2037(read, cases):
    how = {"timezone": "Europe/Paris"}
    assert read(cases / "dst-2040.csv", "keeper", "t:hour-of-day", **how).events == {("ada", 14): 2}
    text = "k,t\na,2100-03-28T00:59:59Z\nb,2100-03-28T01:00:00Z\n"
    assert read(text, "k", "t:hour-of-day", **how).events == {("a", 1): 1, ("b", 3): 1}


def test_a_stray_date(read, cases):
    lines = (cases / "stray-date.csv").read_text().splitlines()
    (line,) = (number for number, text in enumerate(lines[1:], 2) if ",2024-03" not in text)
    source = cases / "stray-date.csv", "zone", "at:hour"
    (warning,) = read(*source, block=64).warnings
    assert f"line {line} has a date in" in warning
    assert "between" in warning
    found = read(*source, between={"at": ("2024-03", "2024-03")})
    assert (found.tensor.shape[1], found.warnings) == (8 * 24 + 1, [])


def test_dates_that_are_only_sparse_are_no_strays(read):
    rows = "".join(f"a,{year}-01-01\n" for year in range(1990, 2024))
    assert read(f"k,t\n{rows}", "k", "t:day").warnings == []


def zipped(content, name="x"):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, zipped])
def test_a_file_that_grows_without_measure_is_refused(read, pack):
    assert "more than 500 times its size" in read.refusal(pack(b"\n" * 80 * 2**20))


def test_archives_that_lie_too_deep_are_refused(read):
    content = zipped(zipped(zipped(b"1 1 5\n")))
    assert read(content).cells == {(0, 0): 5}
    assert "archives deep" in read.refusal(zipped(content))


def test_a_table_with_too_many_columns_is_refused(read):
    assert "more than 500,000 cells" in read.refusal("a," * 500_000 + "\n", "x", "y")
