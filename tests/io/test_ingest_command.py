import inspect

import pytest
from helpers import cli

from dask_cpapr import ingest, open_tensor

TEXT = "from,to,n\na,b,2\na,b,1\n,b,1\nb,c,0\nc,a,1.5\n"
FLAGS = ["-m", "from", "--mode", "to", "--count", "n", "--same-labels", "from,to"]


def test_the_account(read):
    outcome = cli("ingest", read.file(TEXT), read.store, *FLAGS, "--json")
    account = outcome.json
    assert account.pop("warnings")[0] in outcome.err
    assert account == {
        "store": read.store.as_posix(),
        "shape": [3, 3],
        "nnz": 2,
        "total": 4.5,
        "mode_names": ["from", "to"],
        "density": pytest.approx(2 / 9),
        "rows_read": 5,
        "rows_left_out": {"an empty cell": 1, "a count of 0": 1},
        "duplicates_summed": 1,
        "empty_rows": [1, 1],
        "thin_rows": [2, 2],
        "notes": [],
    }
    assert "Read 5 rows; left out 1 with an empty cell, 1 with a count of 0" in outcome.err
    assert "from: of 3 rows, 1 empty and 2 thin" in outcome.err


def test_mirrored_entries_are_not_taken_for_duplicates(read, cases):
    account = cli("ingest", cases / "symmetric-pattern.mtx", read.store, "--json").json
    assert (account["rows_read"], account["duplicates_summed"]) == (3, 0)


def test_nothing_is_overwritten_unasked(read, cases):
    assert "2 x 3 x 4, 3 nonzeros, total 8" in cli("ingest", cases / "plain.tns", read.store).out
    other = ["ingest", cases / "plain.tns", read.store, "--shape", "9,9,9", "--index-base", "1,0,1"]
    refused = cli(*other)
    assert (refused.status, open_tensor(read.store).shape) == (1, (2, 3, 4))
    assert "--force" in refused.err
    assert cli(*other, "--force", "--json").json["shape"] == [9, 9, 9]

    second_source = read.file(TEXT)  # as when STORE is forgotten
    assert cli("ingest", cases / "plain.tns", second_source, "--force").status == 1
    assert second_source.read_text() == TEXT


def test_every_keyword_has_a_flag():
    usage = cli("ingest", "--help").out
    renamed = {"modes": "mode", "overwrite": "force", "client": "scheduler"}
    for name in list(inspect.signature(ingest).parameters)[2:]:
        assert f"--{renamed.get(name, name).replace('_', '-')}" in usage


def test_other_commands_ingest_for_the_time_being(read):
    scratch = read.folder / "scratch"
    fit = cli("fit", read.file(TEXT), *FLAGS, "--rank", 1, "--scratch", scratch, "--json").json
    assert fit["weights"] == pytest.approx([4.5])
    assert not list(scratch.iterdir())
    assert "Its columns are 'from', 'to', 'n'" in cli("fit", read.file(TEXT), "--rank", 1).err


def test_reading_flags_do_not_apply_to_a_store(read, cases):
    read(cases / "plain.tns")
    outcome = cli("fit", read.store, "--rank", 1, "--index-base", 0)
    assert outcome.status == 1
    assert "--index-base) does not apply" in outcome.err
