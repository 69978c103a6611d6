import errno
import gzip
import json
import os
import tracemalloc
from operator import getitem

import dask
import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest
import pyttb
import s3fs
import scipy.io
import sparse
from helpers import cells, cli, posix_only
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, MemoryLimitError, StoreError, export
from dask_cpapr.tensor import tensor_in_memory
from dask_cpapr.utils.nonzeros import Nonzeros

P = {(0, 0, 0): 2, (1, 1, 3): 5, (1, 2, 0): 1}
P_TEXT = "1 1 1 2\n2 2 4 5\n2 3 1 1\n"
MODEL = KruskalModel([2.0], [[[1.0]], [[0.5], [0.5]]])


def make(entries, shape, **names):
    batch = Nonzeros(np.array(list(entries)).T, np.array(list(entries.values())))
    return tensor_in_memory(batch, shape, **names)


@st.composite
def tensors(draw):
    sizes = st.integers(1, 5) | st.sampled_from([256, 65536])
    shape = draw(st.lists(sizes, min_size=2, max_size=3))
    whole = st.integers(1, 9) | st.integers(1, 2**45)
    counts = draw(st.sampled_from([whole, st.floats(1e-30, 1e30)]))
    places = st.tuples(*(st.integers(0, size - 1) | st.just(size - 1) for size in shape))
    return make(draw(st.dictionaries(places, counts, min_size=2 - (min(shape) < 2))), shape)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "x.zarr"
    return dask_cpapr.generate((30, 20, 10), 2, 900, store=path, random_state=0)[0], path


@pytest.mark.parametrize("name", ["x.tns", "x.tns.gz", "x.sptensor", "x.npz", "x.mat"])
@settings(max_examples=15)
@given(tensor=tensors(), block=st.integers(1, 6))
def test_round_trips_through_ingest_at_any_block_size(tmp_path, name, tensor, block):
    with dask.config.set({"cpapr.block-size": block}):
        export(tensor, tmp_path / name, overwrite=True)
    back = dask_cpapr.ingest(tmp_path / name, tmp_path / "back.zarr", overwrite=True)
    assert (back.shape, cells(back)) == (tensor.shape, cells(tensor))


@given(tensors().filter(lambda tensor: tensor.nnz > 1))  # pyttb cannot read a lone nonzero
def test_pyttb_reads_a_sptensor_value_for_value(tmp_path, tensor):
    export(tensor, tmp_path / "x.tns", format="sptensor", overwrite=True)
    theirs = pyttb.import_data(str(tmp_path / "x.tns"))
    assert theirs.shape == tensor.shape
    found = zip(map(tuple, theirs.subs.tolist()), theirs.vals[:, 0].tolist(), strict=True)
    assert dict(found) == cells(tensor)


def test_tns_is_plain_and_keeps_empty_rows_with_one_zero(tmp_path):
    export(make(P, (2, 3, 4)), tmp_path / "tight.tns")
    export(make(P, (2, 7, 4)), tmp_path / "roomy.tns.gz")
    assert (tmp_path / "tight.tns").read_text() == P_TEXT
    assert (
        gzip.decompress((tmp_path / "roomy.tns.gz").read_bytes()).decode() == P_TEXT + "2 7 4 0\n"
    )


def test_sparse_and_scipy_read_npz_and_mat(tmp_path):
    tensor = make(P, (5, 3, 6))
    export(tensor, tmp_path / "x.npz")
    export(tensor, tmp_path / "x.mat")
    np.testing.assert_array_equal(
        sparse.load_npz(tmp_path / "x.npz").todense(), tensor.to_coo().todense()
    )
    found = scipy.io.loadmat(tmp_path / "x.mat")
    assert found["subs"].tolist() == [[1, 1, 1], [2, 2, 4], [2, 3, 1]]
    assert (found["vals"].tolist(), found["shape"].tolist()) == ([[2], [5], [1]], [[5, 3, 6]])


@pytest.mark.parametrize("name", ["x.parquet", "x.csv"])
def test_labelled_tables_round_trip_through_ingest(tmp_path, name):
    modes, labels = ["who", "sent:month"], [["00501", "NA", 'é,"\nx'], ["2024-01", "2024-02"]]
    tensor = make({(0, 1): 300, (1, 0): 1, (2, 1): 4}, (3, 2), mode_names=modes, labels=labels)
    with dask.config.set({"cpapr.block-size": 2}):
        export(tensor, tmp_path / name)
    back = dask_cpapr.ingest(tmp_path / name, tmp_path / "back.zarr", modes=modes, count="count")
    assert cells(back) == cells(tensor)
    assert [found.tolist() for found in back.labels] == labels


def test_tables_keep_counts_apart_from_a_mode_called_count(tmp_path):
    tensor = make(P, (2, 3, 9), mode_names=["count", "=b", "c"], labels=[["@x", "y"], None, None])
    export(tensor, tmp_path / "x.parquet")
    export(tensor, tmp_path / "x.csv")
    assert pd.read_parquet(tmp_path / "x.parquet").to_dict("list") == {
        "count": ["@x", "y", "y"],
        "=b": [0, 1, 2],
        "c": [0, 3, 0],
        "count_": [2, 5, 1],
    }
    metadata = pyarrow.parquet.read_schema(tmp_path / "x.parquet").metadata
    assert json.loads(metadata[b"shape"]) == [2, 3, 9]
    lines = (tmp_path / "x.csv").read_text().splitlines()
    assert lines[:2] == ['"count","\'=b","c","count_"', '"\'@x",0,0,2']


def test_memory_does_not_grow_with_the_tensor(tmp_path):
    tensor, _ = dask_cpapr.generate((200,) * 3, 2, 10**6, store=tmp_path / "x", random_state=0)
    tracemalloc.start()
    try:
        with dask.config.set({"cpapr.block-size": 2**14}):
            export(tensor, tmp_path / "x.tns")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * tensor.nnz < (tmp_path / "x.tns").stat().st_size
    with pytest.raises(MemoryLimitError, match="written in blocks"):
        export(tensor, tmp_path / "x.npz", memory_limit="64MiB")


def test_a_cluster_writes_the_same_file(tmp_path, stored, client):
    export(stored[0], tmp_path / "threads.tns.gz")
    with dask.config.set({"cpapr.block-size": 100}):
        export(stored[1], tmp_path / "cluster.tns.gz", client=client)
    assert (tmp_path / "cluster.tns.gz").read_bytes() == (tmp_path / "threads.tns.gz").read_bytes()


@pytest.mark.parametrize(
    ("is_model", "name", "format", "message"),
    [
        (False, "x.dat", None, "does not say which format"),
        (False, "x.gz", None, "does not say which format"),
        (False, "x.ktensor", None, "is a tensor, which the ktensor format cannot hold"),
        (True, "x.tns", "tns", "is a model, which the tns format cannot hold"),
        (True, "x.csv", "xlsx", "format must be one of"),
        (True, "x.parquet.gz", None, "compressed already"),
        (False, "x.tns.zip", "tns", "Cannot write .zip"),
    ],
)
def test_a_wrong_format_is_refused(tmp_path, stored, is_model, name, format, message):
    with pytest.raises(InputError, match=message):
        export(MODEL if is_model else stored[0], tmp_path / name, format=format)
    assert not list(tmp_path.iterdir())


@posix_only
def test_nothing_is_replaced_unasked(tmp_path, stored):
    out = tmp_path / "x.tns"
    out.write_text("mine")
    out.chmod(0o600)
    refused = cli("export", stored[1], out)
    assert (refused.status, out.read_text()) == (1, "mine")
    assert "--force" in refused.err
    assert cli("export", stored[1], out, "--force").out == f"Wrote {out} as tns\n"
    assert np.loadtxt(out)[:, -1].sum() == 900
    assert out.stat().st_mode & 0o777 == 0o600


@posix_only
def test_only_a_file_is_ever_replaced(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    os.mkfifo(tmp_path / "pipe.csv")
    for name in ("folder.csv", "pipe.csv"):
        with pytest.raises(InputError, match="is not a file"):
            export(MODEL, tmp_path / name, overwrite=True)


@posix_only
def test_new_folders_are_made_and_links_are_followed(tmp_path):
    real, link = tmp_path / "a" / "b" / "m[1].csv", tmp_path / "link.ktensor"
    export(MODEL, real)
    link.symlink_to(real)
    export(MODEL, link, overwrite=True)
    assert link.is_symlink()
    assert real.read_text().startswith("ktensor")
    with pytest.raises(StoreError, match="not a writable folder"):
        export(MODEL, real / "m.csv")


@pytest.mark.parametrize("on_s3", [False, True])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, s3, on_s3):
    def fill_the_disk(file, *others):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = "s3://bucket/failed-export" if on_s3 else str(tmp_path)
    options = {"storage_options": s3, "overwrite": True}
    export(MODEL, f"{folder}/x.tns", **options)
    monkeypatch.setattr("dask_cpapr.io.formats.frostt.write_tensor", fill_the_disk)
    with pytest.raises(StoreError, match="Free some space"):
        export(make(P, (2, 3, 4)), f"{folder}/x.tns", **options)
    left = s3fs.S3FileSystem(**s3).ls(folder, refresh=True) if on_s3 else os.listdir(folder)
    assert [os.path.basename(name) for name in left] == ["x.tns"]
    assert dask_cpapr.load_model(f"{folder}/x.tns", storage_options=s3).weights.tolist() == [2]


@pytest.mark.parametrize("name", ["x.tns.gz", "x.csv", "x.parquet", "x.npz", "x.mat"])
def test_a_url_gets_the_same_tensor(tmp_path, stored, s3, name):
    url = f"s3://bucket/exports/{name}"
    export(stored[0], url, storage_options=s3)
    with pytest.raises(InputError, match="already exists"):
        export(stored[0], url, storage_options=s3)
    (tmp_path / name).write_bytes(s3fs.S3FileSystem(**s3).cat_file(url))
    is_table = name in ("x.csv", "x.parquet")
    columns = {"modes": stored[0].mode_names, "count": "count"} if is_table else {}
    back = dask_cpapr.ingest(tmp_path / name, tmp_path / "back.zarr", **columns)
    # Read as a table, the indices become labels.
    rows = back.labels if is_table else [range(size) for size in back.shape]
    found = {tuple(map(getitem, rows, cell)): count for cell, count in cells(back).items()}
    assert found == cells(stored[0])


def test_the_command_converts_a_tensor_file(tmp_path, cases):
    assert cli("export", cases / "zero-based.tns", tmp_path / "x.sptensor").status == 0
    assert (tmp_path / "x.sptensor").read_text() == f"sptensor\n3\n2 3 4\n3\n{P_TEXT}"
    missing = cli("export", tmp_path / "absent.zarr", tmp_path / "y.tns")
    assert missing.status == 1
    assert "does not exist" in missing.err
