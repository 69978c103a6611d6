"""A log that is read while it is written, and again later, counts each of its lines once."""

import gzip
import json
import warnings

import dask.config
import pytest
from helpers import cli
from reading import assert_same_store

from dask_cpapr import InputError, ingest, open_tensor
from dask_cpapr.io import digests, sources
from dask_cpapr.tensor import container_of

HOW = {"modes": ["who", "at:day", "page"], "count": "n"}
LOG = "who,at,n,page\nbo,2024-01-13,2,home\ncy,2024-01-14,1,cart\n"
MORE = "ann,2024-01-15,3,home\n"
LONG = LOG + "bo,2024-01-13,1,home\n" * 300
PAIR = {"modes": ["a", "b"]}
MONTHS = {"modes": ["a", "b:month"]}
ZEEK = "#separator \\x09\n#fields\ta\tb\n"

# A bar marks each place at which the writer has paused.
LOGS = {
    "label": (LOG + "ann,2024-01-15,3,ho|m|e|\n|", HOW),
    "unreadable": (LOG + "ann,2024-0|1-15,3,home\nbo,2024-01-13,2,home", HOW),
    "count": ("a,b,n\nx,y,0.25\nx,y,0.5|625\n", PAIR | {"count": "n"}),
    "date": ("a,b\nx,1/14/2024\ny,1/15/20|24\n", MONTHS),
    "bad date": ("a,b\nx,2024-01-14\nx,2024|-02-15\n", MONTHS | {"on_bad_rows": "warn"}),
    "only row": ("a,b\nx,2024-01-1|5\n", {"modes": ["a", "b:day"]}),
    "integers": ("a,b\n9,10\n10,-|3\n", PAIR | {"same_labels": [("a", "b")]}),
    "quotes": ('a,b,c\nx,y,z\n"p\nq|",r,s\n"t\nu",v,w|w\n', {"modes": ["a", "b", "c"]}),
    "crlf": ("a,b\r\nx,y\r|\nx,z|z\r\n", PAIR),
    "lists": ("a,b\nx,p;q\ny,p;q|q;r\n", PAIR | {"split": {"b": ";"}}),
    "jsonl": ('{"a":1,"b":2}\n{"a":1,|"b":3}|\n{"a":2,"b":2}\n', PAIR),
    "zeek": (ZEEK + "x\ty\nx\tz|z\n#clo|se\n", PAIR),
    "tns": ("1 1 2\n2 |3 1|5\n4 1 1\n", {}),
    "konect": ("% sym unweighted\n1 2\n3 1|2\n", {}),
    "svmlight": ("1 1:2 3:1\n-1 2:1| 4:12\n1 1:1\n", {}),
    "matrix": ("gene_id,s1,s2\ng1,1,2\ng2,3,1|0\ng0,0,4\n", {}),
}


def follow(read, versions, options):
    """Append each version of a log, and compare the store with one ingest of the last."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for number, version in enumerate(versions):
            log = read.file(version, "log")
            if not number and "modes" not in options:
                ingest(
                    read.file(version[: version.rindex(b"\n") + 1], "log"), read.store, **options
                )
                read.file(version, "log")
            grown = ingest(log, read.store, append=True, **({} if number else options))
        assert_same_store(grown, ingest(log, read.folder / "whole", **options))


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in ("label", "quotes") else pytest.mark.slow) for n in LOGS],
)
def test_a_line_counts_once_wherever_the_writer_pauses(read, name):
    text, options = LOGS[name]
    parts = text.removesuffix("|").encode().split(b"|")
    follow(read, [b"".join(parts[: n + 1]) for n in range(len(parts))], options)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
def test_a_pause_within_a_character(read, encoding):
    whole = "a,b\nxé,y\nz,上上\n".encode(encoding)
    follow(read, [whole[:-3], whole], PAIR)


def test_small_blocks_on_a_cluster(read, client):
    ingest(read.file(LONG + MORE[:-2], "log.csv"), read.store, **HOW)
    log = read.file(LONG + MORE * 40, "log.csv")
    with dask.config.set({"cpapr.text-block-size": 500}):
        grown = ingest(log, read.store, append=True, client=client)
    assert_same_store(grown, ingest(log, read.folder / "whole", **HOW))


def meanwhile(monkeypatch, change):
    """Make a change once the size of the source is known, and before it is parsed."""
    detect, changes = sources.format_of, [change]

    def changed(*arguments, **options):
        while changes:
            changes.pop()()
        return detect(*arguments, **options)

    monkeypatch.setattr(sources, "format_of", changed)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("written", [0, 8, len(MORE) - 2])
def test_lines_that_come_during_the_read_are_left_for_later(read, monkeypatch, written):
    log = read.file(LOG + MORE[:written], "log.csv")
    meanwhile(monkeypatch, lambda: read.file(LOG + MORE * 2, "log.csv"))
    assert ingest(log, read.store, **HOW).total == 3
    assert ingest(log, read.store, append=True).total == 9


def test_a_compressed_log_that_gains_a_member(read, monkeypatch):
    first = gzip.compress(LOG.encode())
    log = read.file(first, "log.gz")
    meanwhile(monkeypatch, lambda: read.file(first + gzip.compress(MORE.encode()), "log.gz"))
    assert ingest(log, read.store, **HOW).total == 3
    assert ingest(log, read.store, append=True).total == 6


@pytest.mark.parametrize("other", [LOG[:14], LOG.replace("bo", "al") + MORE])
def test_a_rotation_during_the_read_is_refused(read, monkeypatch, other):
    log = read.file(LOG, "log.csv")
    meanwhile(monkeypatch, lambda: read.file(other, "log.csv"))
    with pytest.raises(InputError, match="changed while it was read"):
        ingest(log, read.store, **HOW)


def test_a_log_that_is_moved_away_during_the_read(read, monkeypatch):
    log = read.file(LOG, "log.csv")
    meanwhile(monkeypatch, log.unlink)
    with pytest.raises(InputError, match="changed while it was read"):
        ingest(log, read.store, **HOW)


@pytest.mark.parametrize(
    "line", [",2024-01-15,3,home\n", "bo,2024-03-15,3,home\n", "bo,soon,3,home\n"]
)
def test_new_lines_that_are_all_left_out(read, line):
    options = HOW | {"between": {"at": (None, "2024-01")}, "on_bad_rows": "warn"}
    ingest(read.file(LOG, "log.csv"), read.store, **options)
    with pytest.warns(UserWarning, match="left out for|Nothing was added") as caught:
        assert ingest(read.file(LOG + line, "log.csv"), read.store, append=True).total == 3
    assert any("Each new row was left out for a" in str(own.message) for own in caught)
    with pytest.raises(InputError, match="No row|every row"):
        ingest(read.file("who,at,n,page\n" + line, "other.csv"), read.store, append=True)


def test_only_an_append_leaves_a_broken_end_for_later(read):
    finished = read.file(LOG.replace("bo", "al")[:-1], "finished.csv")
    log = read.file(LOG + MORE[:8], "log.csv")
    with pytest.raises(InputError, match="log.csv, line 4"):
        ingest([finished, log], read.store, **HOW)
    with pytest.warns(UserWarning, match="The end of .*log.csv was left out.*line 4"):
        assert ingest([finished, log], read.store, append=True, **HOW).total == 6
    with pytest.raises(InputError, match="line 5: 'soon' is not a date"):
        ingest(read.file(LOG + MORE + "bo,soon,1,home\nbo", "log.csv"), read.store, append=True)


@pytest.mark.parametrize("block_bytes", [2**26, 4096])
def test_rotation_and_compression(read, monkeypatch, block_bytes):
    monkeypatch.setattr(digests, "_BLOCK_BYTES", block_bytes)
    logs = read.folder / "logs"
    ingest(read.file(LONG, "logs/log.csv"), read.store, **HOW)
    read.file(gzip.compress((LONG + MORE).encode()), "logs/log.csv.1.gz")
    read.file(LOG.replace("bo", "al"), "logs/log.csv")
    assert cli("ingest", logs, read.store, "--append", "--json").json["rows_read"] == 3
    quiet = cli("ingest", logs, read.store, "--append")
    assert (quiet.status, "Nothing was added" in quiet.err) == (0, True)
    read.file(LOG.replace("bo", "al") + MORE, "logs/log.csv")
    grown = ingest(logs, read.store, append=True)
    assert_same_store(grown, ingest(logs, read.folder / "whole", **HOW))
    for text in container_of(grown).read("sources"):  # as release 0.2 requires
        assert list(json.loads(text)) == ["name", "size", "content", "head"]


def test_other_copies_of_a_followed_log(read):
    ingest(read.file(LOG, "log.csv"), read.store, **HOW)
    with pytest.raises(InputError, match="not known which lines are new"):
        ingest([read.file(LOG + MORE * n, f"log.{n}") for n in (1, 2)], read.store, append=True)
    assert ingest(read.folder / "log.2", read.store, append=True).total == 9
    with pytest.warns(UserWarning, match="older copy|Nothing was added"):
        assert ingest(read.folder / "log.1", read.store, append=True).total == 9
    assert ingest(read.folder / "log.1", read.store, append=True, overwrite=True).total == 15


def test_a_short_file_with_another_name_may_begin_alike_by_chance(read):
    ingest(read.file(LOG, "monday.csv"), read.store, **HOW)
    with pytest.warns(UserWarning, match="begins with all of monday.csv.* from line 4"):
        assert ingest(read.file(LOG + MORE, "tuesday.csv"), read.store, append=True).total == 6


def test_a_file_that_declares_its_length_cannot_grow(read):
    matrix = "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 3\n"
    ingest(read.file(matrix), read.store)
    with pytest.raises(InputError, match="its format cannot gain lines"):
        ingest(read.file(matrix + "% checked\n"), read.store, append=True)


@pytest.mark.parametrize("text", [LONG, LONG + MORE])
def test_a_store_of_a_file_that_is_already_there(read, text):
    ingest(read.file(LONG, "log.csv"), read.store, **HOW)
    other = ingest(read.file(text, "log.csv.1"), read.folder / "other.zarr", **HOW)
    with pytest.raises(InputError, match="events of log.csv.1, which is already in the store"):
        ingest(read.folder / "other.zarr", read.store, append=True)
    assert open_tensor(read.store).total == 303
    assert ingest(other, read.store, append=True, overwrite=True).total == 303 + other.total


@pytest.mark.parametrize(
    ("ours", "theirs", "name"),
    [(LOG, LONG, "log.csv.1"), (LONG, LONG + MORE, "old.csv")],
    ids=["short", "renamed"],
)
def test_a_store_of_what_may_be_the_same_log(read, ours, theirs, name):
    ingest(read.file(ours, "log.csv"), read.store, **HOW)
    other = ingest(read.file(theirs, name), read.folder / "other.zarr", **HOW)
    with pytest.warns(UserWarning, match=f"events of {name}.* counted twice"):
        ingest(other, read.store, append=True)


def test_copies_of_a_log_that_are_counted_whole(read):
    copies = [read.file(LONG + MORE * n, f"log.{n}") for n in range(3)]
    with pytest.warns(UserWarning, match="log.2 begins with the same 4,096 bytes as log.1"):
        ingest(copies[1:], read.store, **HOW)
    with pytest.warns(UserWarning, match="log.0 begins with the same"):
        ingest(copies[0], read.store, append=True)
    wide = [read.file(f"a,b,{'c' * 5000}\nx,{label},z\n", f"{label}.csv") for label in "pq"]
    assert read(wide, "a", "b").warnings == []
