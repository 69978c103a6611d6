"""With `undirected`, an event counts for both orders of two modes."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli
from reading import assert_same_store

from dask_cpapr import InputError, ingest, open_tensor
from dask_cpapr.tensor import reading_of, undirected_modes

CALLS = "at,a,b\n2024-01-01,bo,ann\n2024-01-01,ann,bo\n2024-01-02,cy,cy\n2024-01-02,bo,di\n"
MODES = ["at:day", "a", "b"]
BOTH_ORDERS = {(0, 0): 1, (0, 2): 5, (2, 0): 5}


def doubled(text):
    table = pd.DataFrame([line.split(",") for line in text.split()[1:]], columns=["at", "a", "b"])
    return pd.concat([table, table[table.a != table.b].rename(columns={"a": "b", "b": "a"})])


def test_appends_equal_a_table_that_was_doubled_by_hand(read):
    flags = [f"--mode={mode}" for mode in MODES]
    log = read.file(CALLS + "2024-01-03,ann,e", "calls.csv")
    facts = cli("ingest", log, read.store, *flags, "--undirected", "b,a", "--json").json
    assert (facts["rows_read"], facts["total"], facts["duplicates_summed"]) == (5, 9, 2)
    whole = CALLS + "2024-01-03,ann,ed\n2024-01-03,al,bo\n"
    grown = ingest(read.file(whole, "calls.csv"), read.store, append=True)
    wanted = ingest(doubled(whole), read.folder / "w", modes=MODES, same_labels=[("a", "b")])
    assert_same_store(grown, wanted)
    assert reading_of(open_tensor(read.store))["options"]["undirected"] == [1, 2]
    assert (undirected_modes(grown), undirected_modes(wanted)) == ((1, 2), None)
    for source, store, options in [
        (doubled(CALLS), read.folder / "w", {"undirected": ("a", "b")}),
        (wanted, read.store, {}),
        (grown, read.folder / "w", {}),
    ]:
        with pytest.raises(InputError, match="directed.*, and the source is not"):
            ingest(source, store, append=True, **options)
    assert undirected_modes(ingest(grown, read.folder / "copy")) == (1, 2)


def test_with_other_reading_options(parse):
    text = "1,x,2;3,4\n2,x,2,1\n9,x,1,1\n"
    options = {"count": "4", "split": {"3": ";"}, "min_count": 2, "header": False}
    options["mode_names"] = ["from", "kind", "to"]
    for pair in [("1", "3"), ("from", "to"), (0, 2)]:
        assert parse(text, "1", "2", "3", undirected=pair, **options).events == {
            **dict.fromkeys([(1, "x", 2), (2, "x", 1), (1, "x", 3), (3, "x", 1)], 4),
            (2, "x", 2): 1,
        }


@pytest.mark.parametrize(
    "source",
    [
        "1 1 1\n1 3 5\n",
        "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n1 1 1\n3 1 5\n",
        "%%MatrixMarket matrix array real symmetric\n3 3\n1\n0\n5\n0\n0\n0\n",
        np.array([[1, 0, 2], [0, 0, 0], [3, 0, 0]]),
    ],
)
def test_tensors_and_arrays(parse, source):
    found = parse(source, undirected=("1", "2"))
    assert (found.cells, found.tensor.shape) == (BOTH_ORDERS, (3, 3))


def test_a_labelled_matrix_joins_its_rows_and_columns(parse):
    frame = pd.DataFrame([[1, 0], [2, 3]], index=["c", "b"], columns=["a", "b"])
    found = parse(frame, layout="matrix", undirected=("row", "column"))
    assert found.labels == [["a", "b", "c"]] * 2
    assert found.cells == {(0, 2): 1, (2, 0): 1, (0, 1): 2, (1, 0): 2, (1, 1): 3}


def test_a_source_with_both_orders_brings_a_warning(parse):
    assert (
        "already has every entry in both" in parse(np.ones((6, 6)), undirected=(0, 1)).warnings[0]
    )
    assert parse(np.triu(np.ones((9, 9))), undirected=(0, 1)).warnings == []


@pytest.mark.parametrize(
    ("source", "modes", "pair", "message"),
    [
        (CALLS, MODES, "ab", "takes two modes"),
        (CALLS, MODES, ("a", "b", "at"), "takes two modes"),
        (CALLS, MODES, ("a", 1), "one mode twice"),
        (CALLS, MODES, ("a", "c"), "undirected .* names 'c', which is not one of the modes"),
        (CALLS, MODES, ("a", "at"), "not binned alike"),
        (np.ones((2, 3)), (), (0, 1), "have 2 and 3 rows"),
    ],
)
def test_what_cannot_be_a_pair_is_refused(parse, source, modes, pair, message):
    with pytest.raises(InputError, match=message):
        parse(source, *modes, undirected=pair)
