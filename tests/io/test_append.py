"""An append gives the store that one ingest of everything would."""

import gzip
import shutil
import tracemalloc
from pathlib import Path

import dask.config
import numpy as np
import pandas as pd
import pytest
from helpers import cells, cli, random_counts
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import assert_same_store

from dask_cpapr import InputError, StoreError, generate, ingest, open_tensor
from dask_cpapr.io import digests
from dask_cpapr.store.sort import Sort
from dask_cpapr.tensor import container_of

FIRST_RELEASE = Path(__file__).parents[1] / "stored" / "format-1" / "tensor.zarr"
JANUARY = "who,page,at,n\nbo,home,2024-01-13,2\ncy,cart,2024-01-20,1\n"
APRIL = "who,page,at,n\nann,home,2024-04-02,5\nbo,home,2024-01-30,1\n"
HOW = {"modes": ["who", "page", "at:month"], "count": "n"}


@pytest.fixture
def store(read):
    read(read.file(JANUARY, "january.csv"), *HOW["modes"], count="n")
    return read.store


def tables(labels):
    row = st.tuples(labels, labels, st.integers(0, 70), st.sampled_from([0, 1, 2, 200, 0.5]))
    return st.lists(row, min_size=1, max_size=25).map(
        lambda rows: pd.DataFrame(
            [(a, b, pd.Timestamp("2023-12-01") + pd.Timedelta(days=d), n) for a, b, d, n in rows],
            columns=["a", "b", "at", "n"],
        ).astype({"n": float})
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=15)
@given(
    first=tables(st.sampled_from(["2", "9", "10"])),
    later=st.lists(tables(st.sampled_from(["1", "9", "10", "30", "é"])), min_size=1, max_size=2),
    bin=st.sampled_from(["year", "quarter", "month", "week", "hour", "day-of-week"]),
    is_shared=st.booleans(),
    chunk=st.sampled_from([2, 5, None]),
    block=st.sampled_from([4, None]),
)
def test_appends_equal_one_ingest(tmp_path_factory, first, later, bin, is_shared, chunk, block):
    folder, first.loc[0, "n"] = tmp_path_factory.mktemp("append"), 0.5 if chunk == 5 else 1
    how = {"modes": ["a", "b", f"at:{bin}"], "count": "n", "chunk_size": chunk}
    how["same_labels"] = [("a", "b")] if is_shared else None
    wanted = ingest([first, *later], folder / "whole", **how)
    ingest(first, folder / "grown", **how)
    with dask.config.set({"cpapr.block-size": block}):
        for table in later:
            grown = ingest(table, folder / "grown", append=True)
    assert_same_store(grown, wanted)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_long_rows_wider_types_and_a_larger_shape(tmp_path, client, on_cluster, monkeypatch):
    old, new = random_counts((2, 250, 3), seed=1), random_counts((3, 260, 3), 0.4, seed=2) * 100
    ingest(old, tmp_path / "grown", chunk_size=32)
    sorted_sizes, sort = [], Sort.__call__

    def watched(self, pieces, executor):
        sorted_sizes.append(sum(piece.nnz for piece in pieces))
        return sort(self, pieces, executor)

    monkeypatch.setattr(Sort, "__call__", watched)
    with dask.config.set({"cpapr.block-size": 100}):
        grown = ingest(new, tmp_path / "grown", append=True, client=client if on_cluster else None)
    assert sorted_sizes == [np.count_nonzero(new)] * 3
    new[:2, :250] += old
    assert_same_store(grown, ingest(new, tmp_path / "whole"))
    assert container_of(grown).array("counts-0").chunk == 32


def test_fractions_that_add_up_to_whole_counts(tmp_path):
    ingest(np.array([[0.5, 2]]), tmp_path / "grown")
    grown = ingest(np.array([[1.5, 0]]), tmp_path / "grown", append=True)
    assert_same_store(grown, ingest(np.array([[2, 2]]), tmp_path / "whole"))


@pytest.mark.slow
def test_new_labels_on_a_cluster_and_on_s3(read, client, s3):
    files = [read.file(JANUARY, "january.csv"), read.file(APRIL, "april.csv")]
    common = {"client": client, "storage_options": s3}
    ingest(files[0], "s3://bucket/grown", **HOW, **common)
    grown = ingest(files[1], "s3://bucket/grown", append=True, **common)
    assert_same_store(grown, ingest(files, read.store, **HOW))
    with pytest.raises(InputError, match="already in the store"):
        ingest(files[1], "s3://bucket/grown", append=True, **common)


def test_the_store_remembers_how_it_was_read(read):
    how = {"modes": ["2", "1", "3:day"], "count": "4", "header": False, "delimiter": "|"}
    how |= {"timezone": "Asia/Tokyo", "split": {"1": ","}, "on_bad_rows": "warn"}
    how |= {"mode_names": ["to", "from", "day"], "same_labels": [("to", "from")]}
    old = read.file("a,b|c|13/01/2024 20:00Z|2\n", "old.txt")
    new = read.file("d,a|b|02/02/2024 20:00Z|3\nd|b|never|1\n", "new.txt")  # ambiguous alone
    ingest(old, read.store, **how)
    with pytest.raises(InputError, match="'never' is not a date"):
        ingest(new, read.store, append=True, on_bad_rows="error")
    with pytest.warns(UserWarning, match="1 row was left out"):
        grown, whole = (
            ingest(new, read.store, append=True),
            ingest([old, new], read.folder / "w", **how),
        )
    assert_same_store(grown, whole)
    assert grown.labels[2][-1] == "2024-02-03"
    frame = pd.DataFrame([["a", "e", pd.Timestamp("2024-01-20"), 7]], columns=list("wxyz"))
    assert ingest(frame, read.store, append=True).total == grown.total + 7


def test_the_index_base_is_remembered(read):
    assert read("0 0 1\n1 2 3\n").cells == {(0, 0): 1, (1, 2): 3}
    grown = ingest(read.file("1 2 4\n3 1 1\n", "more.tns"), read.store, append=True)
    assert (grown.shape, cells(grown)) == ((4, 3), {(0, 0): 1, (1, 2): 7, (3, 1): 1})


@pytest.mark.parametrize("block_bytes", [2**26, 16])
def test_a_file_is_known_by_its_content(read, monkeypatch, block_bytes):
    monkeypatch.setattr(digests, "_BLOCK_BYTES", block_bytes)
    ingest(read.file(JANUARY, "january.csv"), read.store, **HOW)
    ingest(read.file(APRIL, "april.csv"), read.store, append=True)
    for name, content in {"copy.csv": JANUARY, "log.1.gz": gzip.compress(APRIL.encode())}.items():
        with pytest.raises(InputError, match=r"already in the store, under the name .*--force"):
            ingest(read.file(content, name), read.store, append=True)
    assert open_tensor(read.store).total == 9
    assert ingest(read.folder / "april.csv", read.store, append=True, overwrite=True).total == 15
    assert ingest(read.file(APRIL[:-2] + "3\n", "april.csv"), read.store, append=True).total == 23
    twins = [read.file(APRIL[:-2] + "4\n", name) for name in ("one.csv", "two.csv")]
    with pytest.raises(InputError, match="two.csv is a copy of one.csv"):
        ingest(twins, read.store, append=True)
    ingest(read.store, read.folder / "copy.zarr")
    with pytest.raises(InputError, match="already in the store"):
        ingest(read.folder / "january.csv", read.folder / "copy.zarr", append=True)


def test_a_day_without_events_changes_nothing(read, store):
    before = sorted(store.iterdir())
    with pytest.warns(UserWarning, match="Nothing was added"):
        assert ingest(read.file("who,page,at,n\n"), store, append=True).total == 3
    assert sorted(store.iterdir()) == before
    for text in (APRIL, APRIL.replace(",5", ",6")):  # an empty part may come again
        ingest([read.file("who,page,at,n\n"), read.file(text, "a.csv")], store, append=True)
    assert open_tensor(store).total == 16


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (APRIL, {"modes": ["who", "page", "at:day"]}, "bins 'at' by month, not by day"),
        (APRIL, {"modes": ["page", "who", "at:month"]}, "in the store's order"),
        (APRIL, {"modes": ["who", "page"]}, "names 2 columns, but the tensor has 3"),
        (APRIL, {"same_labels": [("who", "page")]}, "Leave out same_labels"),
        (APRIL, {"timezone": "Asia/Tokyo"}, "binned in UTC"),
        (APRIL, {"min_count": 2}, "keeps every label"),
        (APRIL, {"mode_names": ["a", "b", "c"]}, "Leave out mode_names"),
        (APRIL + "bo,home,soon,1\n", {}, "line 4: 'soon' is not a date"),
        ("who,at,n\nbo,2024-01-01,1\n", {}, "no column 'page'"),
        (np.ones((2, 2, 1)), {}, "the source has no labels"),
    ],
)
def test_what_would_make_another_tensor_is_refused(read, store, source, options, message):
    before = sorted(store.iterdir())
    with pytest.raises(InputError, match=message):
        ingest(
            read.file(source) if isinstance(source, str) else source, store, append=True, **options
        )
    assert sorted(store.iterdir()) == before


def test_a_store_without_its_rare_labels_is_refused(read):
    read(JANUARY, "who", "page", count="n", min_count=2)
    with pytest.raises(InputError, match="lacks the events of rare labels"):
        ingest(read.file(APRIL), read.store, append=True)


def test_only_an_append_with_modes_makes_a_new_store(read):
    with pytest.raises(StoreError, match="does not exist"):
        ingest(read.file(APRIL), read.store, append=True)
    assert not read.store.exists()
    assert ingest(read.file(APRIL), read.store, append=True, **HOW).total == 6


def test_a_far_date_brings_a_warning(read, store):
    with pytest.warns(UserWarning, match="649 periods from 1970-01 to 2024-01"):
        ingest(read.file("who,page,at,n\nbo,home,1970-01-01,1\n"), store, append=True)


def test_a_store_of_the_first_release(read):
    store, old = shutil.copytree(FIRST_RELEASE, read.store), open_tensor(FIRST_RELEASE)
    counted = read.file("who,port,at,n\nAda,53,2024-06-01,4\nNA,22,2024-01-09,2\n")
    with pytest.raises(InputError, match="such as 'n'.*--count.*-m who -m port -m at:month"):
        ingest(counted, store, append=True)
    with pytest.raises(InputError, match="does not bin 'at' by day"):
        ingest(counted, store, append=True, modes=["who", "port", "at:day"])
    with pytest.warns(UserWarning, match="does not say how its events were read"):
        ingest(counted, store, append=True, count="n")
    grown = ingest(read.file("who,port,at,n\nAda,53,2024-06-02,1\n"), store, append=True)
    rows = [
        (*(own[i] for own, i in zip(old.labels, at, strict=True)), n)
        for at, n in cells(old).items()
    ]
    rows += [("Ada", 53, "2024-06", 5), ("NA", 22, "2024-01", 2)]
    table = pd.DataFrame(rows, columns=["who", "port", "at", "n"])
    assert_same_store(
        grown, ingest(table, read.folder / "w", modes=["who", "port", "at:month"], count="n")
    )


def test_memory_does_not_follow_the_store(tmp_path):
    old, _ = generate(
        (900, 800, 700), 2, 1_500_000, store=tmp_path / "s", random_state=0, chunk_size=2**14
    )
    with dask.config.set({"cpapr.block-size": 2**14}):
        tracemalloc.start()
        try:
            grown = ingest(np.ones((901, 3, 3)), tmp_path / "s", append=True)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert grown.total == old.total + 901 * 9
    assert peak < 4 * old.nnz  # one copy of the nonzeros takes 5 bytes for each


def test_the_command(read, store):
    april = read.file(APRIL, "april.csv")
    facts = cli("ingest", april, store, "--append", "--json").json
    assert (facts["shape"], facts["total"], facts["duplicates_summed"]) == ([3, 2, 4], 9, 1)
    again = cli("ingest", april, store, "--append")
    assert (again.status, "already in the store" in again.err) == (1, True)
    assert "Appended to" in cli("ingest", april, store, "--append", "--force").out
