"""Logs and exports as programs write them: each is read rightly, or with a warning or a refusal."""

import gzip
import json
import warnings

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import s3fs
import scipy.sparse
from helpers import cells, cli

import dask_cpapr as cp
from dask_cpapr import InputError, ingest


def times(*texts):
    return "who\tat\n" + "".join(f"x\t{text}\n" for text in texts)


def filled(found):
    return [period for _, period in sorted(found.events)]


@pytest.mark.parametrize(
    ("texts", "bin", "options", "periods"),
    [
        (["2020-W52", "2020W53", "2021-W02-3"], "week", {}, ["2020-W52", "2020-W53", "2021-W02"]),
        (["2024-Q1", "Q3 2024"], "quarter", {}, ["2024-Q1", "2024-Q3"]),
        (["202401", "202452"], "week", {"date_format": "yyyyww"}, ["2024-W01", "2024-W52"]),
        (["2024/01"], "week", {"date_format": "%G/%V"}, ["2024-W01"]),
        (["Mar 4, 2024 @ 10:00:01.123"], "hour", {}, ["2024-03-04T10"]),
        (
            ["2024-10-26 10:00:01.1 CEST", "2024-10-27 10:00:02 CET"],
            "hour",
            {},
            ["2024-10-26T08", "2024-10-27T09"],
        ),
        (["Mon Mar  4 10:00:01 AEDT 2024"], "hour", {}, ["2024-03-03T23"]),
        (["2024-07-01 10:00 IST"], "minute", {"timezone": "Asia/Kolkata"}, ["2024-07-01T10:00"]),
        (["2024-07-01 10:00 CST"], "hour", {"timezone": "Asia/Shanghai"}, ["2024-07-01T10"]),
        (["13361968800000000"], "day", {"date_format": "webkit"}, ["2024-06-04"]),
        (["133619688000000000"], "day", {"date_format": "filetime"}, ["2024-06-04"]),
        (["638530920000000000"], "day", {"date_format": "dotnet"}, ["2024-06-04"]),
        (
            ["24/03/09", "24/03/11"],
            "day",
            {"date_format": "year-first"},
            ["2024-03-09", "2024-03-11"],
        ),
        (
            ["20240304T2330Z"],
            "day",
            {"date_format": "%Y%m%dT%H%MZ", "timezone": "Asia/Tokyo"},
            ["2024-03-05"],
        ),
        (
            ["Dec 31 23:59:01", "Jan  1 00:10:44", "Dec 31 23:59:59", "Jan  3 01:00:00"],
            "day",
            {"year": 2022},
            ["2022-12-31", "2023-01-01", "2023-01-03"],
        ),
        (
            ["12-31 10:00:00.123", "02-29 10:00:00.5"],
            "day",
            {"year": 2023},
            ["2023-12-31", "2024-02-29"],
        ),
        (
            ["31|12", "01|01"],
            "day",
            {"year": 2023, "date_format": "%d|%m"},
            ["2023-12-31", "2024-01-01"],
        ),
        (["Dec 31 23:59:01"], "hour-of-day", {}, [23]),
        (["0", "23"], "hour-of-day", {}, [0, 23]),
        (["-0.1", "0.3", "0.39"], "0.1", {}, [-0.1, 0.3]),
        (["299", "900"], "300", {}, [0, 900]),
    ],
    ids=str,
)
@pytest.mark.parametrize("block", [None, 1])
def test_times_that_are_read(parse, texts, bin, options, periods, block):
    found = parse(times(*texts), "who", f"at:{bin}", block=block, **options)
    assert (filled(found), found.warnings) == (periods, [])


@pytest.mark.parametrize(
    ("texts", "bin", "options", "words"),
    [
        (
            ["24/03/09 10:00", "24/03/10 11:20", "24/03/11 09:05"],
            "day",
            {},
            "year may come first.*date_format",
        ),
        (
            ["13361968800000000", "13362055200000000"],
            "day",
            {},
            "in 2393.*1601.*date_format.*webkit",
        ),
        (["133619688000000000"], "day", {}, "in 1974.*filetime"),
        (["2567-03-04"], "day", {}, "only dates in 2567"),
        (["Dec 30", "Dec 31"], "day", {"date_format": "%b %d"}, "put in 1900.*year"),
        (["2024-03-04", "2024-03-05"], "hour", {}, "no times of day.*Date\\+Time"),
        (["2024-03-04 00:00:00"], "hour-of-day", {}, "no times of day"),
        (["202401", "202402", "202403"], "week", {}, "whole months.*date_format.*yyyyww"),
        (["2024-01", "2024-02"], "day", {}, "whole months"),
        (["2024-W02", "2024-W03"], "day", {}, "whole weeks"),
        (["2021", "2022"], "month", {}, "whole years"),
    ],
    ids=str,
)
def test_unlikely_times_bring_one_warning(parse, texts, bin, options, words):
    (warning,) = parse(times(*texts), "who", f"at:{bin}", **options).warnings
    assert pd.Series([warning]).str.contains(words).all(), warning


@pytest.mark.parametrize(
    ("texts", "bin", "options", "words"),
    [
        (["Dec 30 22:10:01"], "day", {}, "line 2.* has no year.*--year"),
        (["Feb 28 10:00:00", "Feb 29 10:00:00"], "day", {"year": 2023}, "line 3: 29 February"),
        (["2024-07-01 10:00 IST"], "day", {}, "IST.*--timezone"),
        (["2024-01-01", "today"], "day", {"date_format": "%Y-%m-%d"}, "'today' is not a date"),
        (["2021-W53"], "week", {}, "is not a date"),
        (["2024-01-01"], "300", {}, "not a number"),
        (["5"], "0", {}, "no date bin '0'"),
    ],
    ids=str,
)
def test_times_that_are_refused(parse, texts, bin, options, words):
    with pytest.raises(InputError, match=words):
        parse(times(*texts), "who", f"at:{bin}", **options)


def test_years_go_on_over_rotated_files_and_appends(read):
    old, new = times("Dec 20 01:00:00", "Dec 31 01:00:00"), times("Jan  2 01:00:00")
    files = [read.file(new, "syslog"), read.file(old, "syslog.1")]
    assert filled(read(files, "who", "at:month", year=2023)) == ["2023-12", "2024-01"]
    for month in ("Jun", "Nov", "Feb"):
        tensor = ingest(read.file(times(f"{month} 10 01:00:00")), read.store, append=True)
    assert tensor.labels[1][[0, -1]].tolist() == ["2023-12", "2025-02"]


@pytest.mark.parametrize(
    ("header", "row", "spec", "period"),
    [
        ("Date,Time", "2024-03-04,09:15:00", "Date+Time:minute", "2024-03-04T09:15"),
        ("Date,Time", "13/03/2024,9:15 PM", "2+3:hour", "2024-03-13T21"),
        ("Date,Hour", "2024-03-04,9", "date+hour:hour", "2024-03-04T09"),
        ("d,hhmm", "20240304,915", "d+hhmm:minute", "2024-03-04T09:15"),
        ("y,m,d", "2013,2,8", "y+m+d:day", "2013-02-08"),
        ("y,m,d,h,i", "2013,2,8,5,7", "y+m+d+h+i:minute", "2013-02-08T05:07"),
        ("first,last", "Ann,Lee", "first+last", "Ann Lee"),
        ("a,b,a+b", "1,2,own", "a+b", "own"),
    ],
)
def test_joined_columns(parse, header, row, spec, period):
    found = parse(f"who,{header}\nx,{row}\n", "who", spec)
    assert (found.labels[1], found.warnings) == ([period], [])


def test_typed_columns_are_joined_too(parse):
    at = pd.to_datetime(["2024-03-04 09:15", "2024-03-05 00:00"])
    for day in (at.date, at.normalize()):
        frame = pd.DataFrame({"who": "x", "day": day, "time": at.time})
        assert filled(parse(frame, "who", "day+time:hour")) == ["2024-03-04T09", "2024-03-05T00"]


def test_bins_of_numbers_grow_by_appending(read):
    read(times(10, 650), "who", "at:300")
    tensor = ingest(read.file(times(-1, 1300), "more"), read.store, append=True)
    assert tensor.labels[1].tolist() == [-300, 0, 300, 600, 900, 1200]
    assert tensor.to_coo().todense().tolist() == [[1, 1, 0, 1, 0, 1]]


FRAME = pd.DataFrame(
    {
        "host": ["a", "a", "b", "NA", "c"],
        "at": ["2024-01-01", "2024-01-02", "2024-01-02", "2024-01-03", "never"],
        "status": [200, 404, 200, 200, 500],
        "left": [5.5, None, 1, 2, None],
    }
)


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "jsonl"])
@pytest.mark.parametrize(
    ("options", "hosts"),
    [
        ({"where": {"status": [200, "404"]}}, ["NA", "a", "a", "b"]),
        ({"where": {"status": 200}, "exclude": {"host": ["b", None]}}, ["NA", "a"]),
        ({"exclude": {"left": [None]}}, ["NA", "a", "b"]),
        ({"where": {"left": [1, 5.5]}}, ["a", "b"]),
    ],
    ids=str,
)
def test_rows_are_chosen_by_value_before_they_are_parsed(parse, kind, options, hosts):
    source = {
        "frame": FRAME,
        "csv": FRAME.to_csv(index=False, na_rep="NA"),
        "parquet": FRAME.to_parquet(),
        "jsonl": FRAME.to_json(orient="records", lines=True),
    }[kind]
    found = parse(source, "host", "at:day", block=20, **options)
    assert (sorted(host for host, _ in found.events), found.warnings) == (hosts, [])


def test_a_number_matches_however_it_is_written(parse):
    rows = "".join(
        f"{n},x,{text}\n" for n, text in enumerate(["200", "200.00", "2e+02", "0200", "20"])
    )
    assert parse(f"n,k,v\n{rows}", "n", "k", where={"v": [200]}).labels[0] == [0, 1, 2]


def test_a_value_that_never_occurs(read):
    log = read.file("host,page\nweb-1,/a\nweb-2,/b\nmail,/c\n", "log.csv")
    (warning,) = read(log, "host", "page", where={"host": ["mail", "Web1"]}).warnings
    assert "'Web1' in column 'host'" in warning
    assert "nearest are 'web-1'" in warning
    with pytest.warns(UserWarning, match="Nothing was added"):
        ingest(read.file("host,page\nweb-1,/a\n", "quiet.csv"), read.store, append=True)
    assert (
        ingest(read.file("host,page\nx,/a\nmail,/d\n", "next.csv"), read.store, append=True).total
        == 2
    )
    assert "nearest are 'mail'" in read.refusal(log, "host", "page", where={"host": ["mial"]})
    assert "no column 'nope'" in read.refusal(log, "host", "page", exclude={"nope": [1]})


ACCESS = (
    '10.0.0.1 - - [04/Mar/2024:10:00:01 +0100] "GET /a?q=\\"1\\" HTTP/1.1" 200 12 "-" "\\"x"\n'
    'example.org:443 ::1 - ann lee [04/Mar/2024:11:00:01 +0100] "POST /b HTTP/2.0" 404 -\n'
    '10.0.0.3 - - [04/Mar/2024:11:30:00 +0100] "\\x16\\x03" 400 0 "-" "-"\n'
)
SYSLOG = (
    "Dec 31 23:59:01 gate sshd[12]: Failed password\n"
    "<13>Jan  1 00:10:44 gate kernel: [ 1.5] eth0: up\n"
)


@pytest.mark.parametrize("name", ["apache", "nginx"])
def test_access_logs(parse, name):
    found = parse(ACCESS, "host", "status", "time:hour", pattern=name)
    assert sorted(found.events) == [
        ("10.0.0.1", 200, "2024-03-04T09"),
        ("10.0.0.3", 400, "2024-03-04T10"),
        ("::1", 404, "2024-03-04T10"),
    ]
    assert parse(ACCESS, "path", "method", pattern=name).labels == [["/a", "/b"], ["GET", "POST"]]


def test_syslog_and_lines_that_do_not_match(parse):
    how = {"pattern": "syslog", "year": 2023}
    wanted = {("sshd", "2023-12-31"): 1, ("kernel", "2024-01-01"): 1}
    assert parse(SYSLOG, "program", "time:day", **how).events == wanted
    modern = "<34>1 2024-01-01T22:14:15.003Z gate su 77 ID47 - failed\n"
    assert parse(modern, "program", "pid", pattern="syslog").events == {("su", 77): 1}
    broken = SYSLOG + "\n  at Main.java\n"
    assert "line 4: '  at Main.java'" in parse.refusal(broken, "program", "time:day", **how)
    found = parse(broken, "program", "time:day", on_bad_rows="warn", block=1, **how)
    assert (found.events, "1 row was left out" in found.warnings[0]) == (wanted, True)


def test_patterns_of_ones_own(parse):
    pattern = r"(INFO|WARN) \((?<user>[^()]+)\) (?P<did>\w+)"
    assert parse("x INFO (ann) came\n", "user", "did", pattern=pattern).events == {
        ("ann", "came"): 1
    }
    slow = "a" * 100_000 + "\n"  # this would never end with backtracking
    assert "does not match" in parse.refusal(slow, "a", "b", pattern="(?P<a>(a+)+)(?P<b>b)")
    assert "RE2" in parse.refusal(slow, "a", "b", pattern="(?P<a>a)(?=b)")
    assert "apache, nginx, syslog" in parse.refusal(slow, "a", "b", pattern="apach")


def test_the_commands_remember_the_new_options(tmp_path, client):
    (log := tmp_path / "log").write_text(SYSLOG * 3 + "Jan  1 01:00:00 gate a,b: x\n")
    (later := tmp_path / "later").write_text(
        "Jan  2 01:00:00 gate sshd: x\nJan  2 01:00:00 gate a,b: x\n"
    )
    flags = ["-m", "program", "-m", "time:day", "--pattern", "syslog", "--year", 2023]
    flags += ["--exclude", 'program="a,b"', "--exclude", "program=cron", "--where", "host=gate"]
    out, page = tmp_path / "result", tmp_path / "page.html"
    assert cli("fit", log, *flags, "--rank", 1, "--out", out, "--report", page).status == 0
    assert "--exclude &#39;program=&#34;a,b&#34;,cron&#39;" in page.read_text(encoding="utf-8")
    cli("fold-in", later, out, "--out", tmp_path / "model")
    model = cp.load_model(tmp_path / "model")
    assert (model.labels[1].tolist(), model.weights.round().tolist()) == (["2024-01-02"], [1])
    how = cp.load_result(out).source["reading"]
    assert ingest(log, tmp_path / "store", client=client, **how).total == 6


@pytest.mark.parametrize("delimiter", [" ", "\t"])
def test_logs_with_a_line_of_fields(parse, delimiter):
    head = "#Version: 1.0\n#Fields: date time c-ip cs-uri-stem\n"
    rows = "2024-03-04 00:00:01 10.0.0.7 /a\n2024-03-04 01:00:01 10.0.0.8 /b\n".replace(
        " ", delimiter
    )
    found = parse(head + rows + head + rows, "c-ip", "cs-uri-stem", "date+time:hour")
    assert found.events == {
        ("10.0.0.7", "/a", "2024-03-04T00"): 2,
        ("10.0.0.8", "/b", "2024-03-04T01"): 2,
    }


GENES = (
    "Geneid\tChr\tLength\ta.bam\tb.bam\ng1\t1;1\t801\t3\t0\ng2\tX\t702\t5\t7\ng3\t2\t401\t0\t2\n"
)


def test_columns_of_a_matrix_that_hold_no_counts(parse):
    assert "skip_columns" in parse.refusal(GENES)
    assert "skip_columns" in parse.refusal(GENES, layout="matrix")
    assert "no column 'Size'" in parse.refusal(GENES, skip_columns=["Size"])
    for name in ("Length", "bp"):
        (warning,) = parse(GENES.replace("Length", name), skip_columns="Chr").warnings
        assert f"{name!r} does not look like the other columns" in warning
    frame = pd.read_csv(parse.file(GENES), sep="\t")
    for source in ("# featureCounts\n" + GENES, frame):
        found = parse(source, label_columns=["Geneid", "Chr"], skip_columns=["Length"])
        assert (found.labels, found.tensor.total) == (
            [["g1 1;1", "g2 X", "g3 2"], ["a.bam", "b.bam"]],
            17,
        )
    found = parse(GENES, skip_columns=["2", "3"])
    assert (found.labels[0], found.tensor.total, found.warnings) == (["g1", "g2", "g3"], 17, [])
    with pytest.raises(InputError, match='layout="matrix"'):
        cp.cp_apr(frame, 1)


def log_of(first, last, step="h"):
    at = pd.date_range("2024-03-01", periods=24 * 40, freq="h")
    frame = pd.DataFrame({"host": [f"h{n % 7}" for n in range(len(at))], "at": at.floor(step)})
    return frame[(at >= first) & (at < last)]


def test_a_copy_among_the_sources_is_left_out(read):
    old = log_of("2024-03-01", "2024-03-03").to_csv(index=False)
    read.file(old, "logs/access.1.csv")
    read.file(gzip.compress(old.encode()), "logs/access.1.csv.gz")
    read.file(log_of("2024-03-03", "2024-03-04").to_csv(index=False), "logs/access.csv")
    found = read(read.folder / "logs", "host", "at:day")
    assert (found.tensor.total, ["is a copy" in own for own in found.warnings]) == (72, [True])
    for day in (1, 2):  # equal files of a partitioned table are other rows
        read.file(log_of("2024-03-01", "2024-03-02").to_parquet(), f"table/site={day}/0.parquet")
    found = read(read.folder / "table", "site", "at:day")
    assert (found.tensor.total, found.warnings) == (48, [])


@pytest.mark.parametrize("bin", ["hour", "day", "month"])
def test_exports_that_overlap(read, bin):
    first, second = log_of("2024-03-01", "2024-03-08"), log_of("2024-03-04", "2024-03-11")
    words = "repeats events .* 96 rows from 2024-03-04.* to 2024-03-07.*between"
    files = [read.file(first.to_csv(index=False), "a.csv"), read.file(second.to_parquet(), "b")]
    with pytest.warns(UserWarning, match=words):
        ingest(files, read.folder / "together", modes=["host", f"at:{bin}"])
    read(first, "host", f"at:{bin}")
    with pytest.warns(UserWarning, match=words):
        ingest(files[1], read.store, append=True)
    read(first, "host", f"at:{bin}")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ingest(second, read.store, append=True, between={"at": ("2024-03-08", None)})
        ingest(first.assign(host="other"), read.store, append=True)


@pytest.mark.parametrize(
    ("first", "second", "total"),
    [
        ("all,x,5\nb,x,1\nc,x,2\n", "all,y,3\nb,y,1\nc,y,2\n", 14),
        ("Total,x,3\nb,x,1\nc,x,2\n", "b,y,4\nc,y,5\n", 12),
        ("Total,x,3\nb,x,1\nc,x,2\n", "Total,y,4\nb,y,4\n", 7),
        ("b,x,1\nc,x,2\n", "Total,y,9\nb,y,4\nc,y,5\n", 12),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_totals_are_judged_alike_together_and_appended(read, first, second, total):
    files = [read.file(f"k,day,n\n{rows}", f"{n}.csv") for n, rows in enumerate((first, second))]
    together = read(files, "k", "day", count="n").cells
    read(files[0], "k", "day", count="n")
    assert cells(ingest(files[1], read.store, append=True)) == together
    assert sum(together.values()) == total


def test_a_store_keeps_its_guesses_and_info_shows_them(read):
    first = read("from,to\na;1,b\na;1,b\nc;2,b\nc;2,b\nc,b\n", "1", "2")
    assert "taken as a header" in first.warnings[0]
    for name, text in {"again": "from,to\nd;3,e\n", "short": "f;4,g\nf;4,g\n"}.items():
        tensor = ingest(read.file(text, name), read.store, append=True)
    assert (tensor.labels[1].tolist(), tensor.total) == (["b", "e", "g"], 8)
    guesses = cli("info", read.store, "--json").json["guesses"]
    assert (guesses["header"]["value"], guesses["delimiter"]["value"]) == (["from", "to"], ",")
    assert "cells were split at ','. (--delimiter)" in cli("info", read.store).out


def test_an_appended_list_of_terms_has_the_stores_base(read):
    read("1 0:2 3:1\n")
    assert cells(ingest(read.file("1 1:7\n", "more"), read.store, append=True))[0, 1] == 7


def test_rounded_ids(parse):
    assert "rounded some ids" in parse("id,k\n9.06e+17,a\n", "id", "k").warnings[0]
    assert (
        "rounded some ids"
        in parse(pd.DataFrame({"id": [9.06e17], "k": "a"}), "id", "k").warnings[0]
    )


def test_unobserved_cells_of_an_array(tmp_path):
    counts = np.outer([1.0, 2, 3], [5, 10, 20])
    counts[2, 1] = np.nan
    np.save(path := tmp_path / "x.npy", counts)
    (table := tmp_path / "missing.csv").write_text("mode0,mode1\n2,1\n")
    for source in (counts, np.ma.masked_invalid(counts), path):
        result = cp.cp_apr(source, 1, method="cd", missing=table, tol=1e-9)
        assert result.model.predict([2, 1]) == pytest.approx(30)
        assert cp.log_likelihood(source, result) == pytest.approx(result.log_likelihood)
        for missing in (None, pd.DataFrame({"mode0": [0]})):
            with pytest.raises(InputError, match=r"at \(2, 1\).*missing"):
                cp.cp_apr(source, 1, missing=missing)
    assert cli("fit", path, "--rank", 1, "--missing", table).status == 0
    assert "--missing" in cli("ingest", path, tmp_path / "store").err


def test_single_cells(read):
    read.file("g1\tA\tGene Expression\nab\tCD3\tAntibody Capture\n", "one/features.tsv")
    read.file("AAAC-1\n", "one/barcodes.tsv")
    read.file(
        "%%MatrixMarket matrix coordinate integer general\n2 1 2\n1 1 3\n2 1 90\n", "one/matrix.mtx"
    )
    notes = cli("ingest", read.folder / "one", read.folder / "all", "--json").json["notes"]
    assert "'Antibody Capture'" in notes[0]
    assert read(read.folder / "one", variable="Gene Expression").events == {("g1", "AAAC-1"): 3}

    data = anndata.AnnData(scipy.sparse.csr_matrix([[4.0, 0, 1], [0, 2, 0]]))
    read(data)
    with pytest.warns(UserWarning, match="already has 2 labels of 'obs'"):
        ingest(data, read.store, append=True)
    data.raw = data.copy()
    data = data[:, :2].copy()
    data.X = data.X.log1p()
    data.write_h5ad(path := read.folder / "cells.h5ad")
    assert "'raw/X'" in cli("ingest", path, read.folder / "logs", "--json").json["notes"][0]
    for source in (data, path):
        assert read(source, variable="raw/X").cells == {(0, 0): 4, (0, 2): 1, (1, 1): 2}


def test_the_layout_of_anndata_before_0_7(read):
    matrix = scipy.sparse.csr_matrix([[4.0, 0], [0, 2]])
    with h5py.File(path := read.folder / "old.h5ad", "w") as root:
        for name, labels in {"obs": "pq", "var": "gh", "raw.var": "rs"}.items():
            root[name] = np.array([(own, 1) for own in labels], [("index", "S2"), ("n", "i4")])
        root["X"], group = np.log1p(matrix.toarray()), root.create_group("raw.X")
        group.attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        for name in ("data", "indices", "indptr"):
            group[name] = getattr(matrix, name)
    assert read(path).labels == [["p", "q"], ["g", "h"]]
    assert read(path, variable="raw/X").events == {("p", "r"): 4, ("q", "s"): 2}


@pytest.mark.parametrize("log", ["_spark_metadata/0", "day=1/_committed_7"])
def test_only_the_files_that_spark_committed_are_read(read, log):
    for name in ("live", "stale"):
        read.file(pd.DataFrame({"k": [name]}).to_parquet(), f"out/day=1/part-{name}.parquet")
    entry = {"path": "s3a://bucket/out/day=1/part-live.parquet", "action": "add"}
    commit = {"added": ["part-live.parquet"], "removed": ["part-stale.parquet"]}
    read.file(f"v1\n{json.dumps(entry)}" if "metadata" in log else json.dumps(commit), f"out/{log}")
    assert read(read.folder / "out", "k", "day").events == {("live", 1): 1}
    read.file("{broken", f"out/{log}")
    assert "live files" in read.refusal(read.folder / "out", "k", "day")


def test_a_hudi_table_at_a_url_is_refused(s3, tmp_path):
    fs = s3fs.S3FileSystem(**s3)
    fs.pipe("bucket/hudi/.hoodie/hoodie.properties", b"x")
    fs.pipe("bucket/hudi/2024/03/a.parquet", FRAME.to_parquet())
    with pytest.raises(InputError, match="Hudi"):
        ingest("s3://bucket/hudi", tmp_path / "store", modes=["host", "status"], storage_options=s3)
