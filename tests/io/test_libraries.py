"""What other libraries hold and write, made here with those libraries."""

import datetime
from decimal import Decimal

import dask.config
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import s3fs
import scipy.io
import scipy.sparse
from helpers import posix_only
from reading import Reader

from dask_cpapr import InputError, KruskalModel, cp_apr, ingest

ONE = pd.DataFrame({"k": ["a"], "s": ["x"]})
X = np.array([[0, 2, 1], [3, 0, 0]])
CELLS = {(0, 1): 2, (0, 2): 1, (1, 0): 3}


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path, writes_store=False)


def put(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(table), path)
    return path


def test_a_delta_table_is_refused_with_a_remedy_that_works(read):
    from deltalake import DeltaTable, write_deltalake

    folder = read.folder / "delta"
    write_deltalake(folder, pa.table(ONE), partition_by="s")
    write_deltalake(folder, pa.table(ONE.assign(k="b")), mode="overwrite")
    for source in (
        folder,
        folder / "**/*.parquet",
        folder / "s=x",
        list(folder.rglob("*.parquet")),
    ):
        assert "is a Delta Lake table" in read.refusal(source, "k", "s")
    assert read(DeltaTable(folder).to_pyarrow_dataset().to_table(), "k", "s").events == {
        ("b", "x"): 1
    }


@pytest.mark.parametrize(
    ("mark", "data", "kind"),
    [
        (".hoodie/hoodie.properties", "2024/01", "Hudi"),
        ("metadata/v1.metadata.json", "data/d=1", "Iceberg"),
    ],
)
def test_other_versioned_tables(read, mark, data, kind):
    read.file("{}", f"table/{mark}")
    put(ONE, read.folder / "table" / data / "0.parquet")
    assert f"{kind} table" in read.refusal(read.folder / "table", "k", "s")


@pytest.mark.parametrize("pattern", ["", "*", "**/*.parquet", "**/*"])
def test_sparks_marks_and_temporary_files_are_skipped(read, pattern):
    for name in (
        "part-0.parquet",
        "_temporary/0/part-0.parquet",
        ".staging/1.parquet",
        "_metadata",
    ):
        put(ONE, read.folder / "out" / name)
    read.file("", "out/_SUCCESS")
    assert read(read.folder / "out" / pattern, "k", "s").tensor.total == 1


def test_a_glob_may_ask_for_a_hidden_name(read):
    put(ONE, read.folder / "_raw" / "_0.parquet")
    assert read(read.folder / "_raw" / "_*.parquet", "k", "s").tensor.total == 1


@posix_only
def test_links_are_followed_and_each_file_counts_once(read):
    put(ONE, read.folder / "elsewhere" / "0.parquet")
    put(ONE, read.folder / "logs" / "jan" / "0.parquet")
    for name, target in {"feb": "elsewhere", "latest": "logs/jan", "jan/up": "logs"}.items():
        (read.folder / "logs" / name).symlink_to(read.folder / target)
    for pattern in ("", "*/*.parquet", "**/*.parquet"):
        assert read(read.folder / "logs" / pattern, "k", "s").tensor.total == 2


def test_folder_markers_and_caches_on_s3(tmp_path, s3):
    fs = s3fs.S3FileSystem(**s3)
    fs.pipe("bucket/marked/a/0.csv", b"k,s\na,x\n")
    for key in ("marked/", "marked/a/", "marked/a_$folder$"):
        fs.call_s3("put_object", Bucket="bucket", Key=key, Body=b"")
    how = {"modes": ["k", "s"], "storage_options": s3, "overwrite": True}
    for source in ("s3://bucket/marked", "s3://bucket/marked/a/*"):
        assert ingest(source, tmp_path / "s", **how).total == 1
    with pytest.raises(InputError, match="Write to s3://bucket/cached"):
        ingest(X, "simplecache::s3://bucket/cached", storage_options={"s3": s3})
    assert not fs.exists("bucket/cached")


def test_int96_times_are_instants_and_do_not_wrap(read):
    times = [datetime.datetime(2024, 12, 31, 20), datetime.datetime(9999, 12, 31)]
    path = read.folder / "spark.parquet"
    pq.write_table(
        pa.table({"k": ["a", "b"], "t": times}),
        path,
        use_deprecated_int96_timestamps=True,
        store_schema=False,
    )
    found = read(path, "k", "t:year", timezone="Asia/Tokyo")
    assert found.events == {("a", "2025"): 1, ("b", "9999"): 1}


def test_periods_in_parquet_where_pandas_has_not_met_them(tmp_path, client):
    frame = pd.DataFrame({"k": ["a", "b"], "t": pd.period_range("2024-01", periods=2, freq="M")})
    frame.to_parquet(tmp_path / "p.parquet")
    tensor = ingest(tmp_path / "p.parquet", tmp_path / "s", modes=["k", "t"], client=client)
    assert tensor.labels[1].tolist() == ["2024-01", "2024-02"]


def test_decimals_are_plain_digits(read):
    numbers = [Decimal("0E-10"), Decimal("12.0000000000"), Decimal("1E-10")]
    frame = pd.DataFrame({"k": numbers, "s": "x"})
    for source in (frame, put(frame, read.folder / "d.parquet")):
        assert read(source, "k", "s").labels[0] == ["0", "0.0000000001", "12"]


def test_times_of_day_as_types(read):
    table = pa.table({"k": ["a"], "t": [datetime.time(14, 5)]})
    assert read(table, "k", "t:hour-of-day").events == {("a", 14): 1}


def test_categories_of_polars(read):
    import polars as pl

    schema = {"k": pl.Categorical, "s": pl.Enum(["y", "x", "unused"])}
    frame = pl.DataFrame({"k": ["b", "a", "b"], "s": ["x", "y", "x"]}, schema)
    frame.write_parquet(read.folder / "p.parquet")
    for source in (frame, read.folder / "p.parquet"):
        assert read(source, "k", "s").events == {("b", "x"): 2, ("a", "y"): 1}


def test_xarray_in_and_out(read):
    import xarray as xr

    coords = {"who": ["bo", "ann"], "day": pd.date_range("2024-01-30", periods=3)}
    array = xr.DataArray(X, coords, ["who", "day"], name="n")
    events = {("bo", "2024-01-31"): 2, ("bo", "2024-02-01"): 1, ("ann", "2024-01-30"): 3}
    for source in (array, array.chunk(1), array.to_dataset()):
        found = read(source)
        assert (found.events, found.tensor.mode_names) == (events, ("who", "day"))
    assert found.labels[0] == ["ann", "bo"]
    assert read(xr.DataArray([1, 2], dims="a") * xr.DataArray([3], dims="b")).cells == {
        (0, 0): 3,
        (1, 0): 6,
    }
    both = xr.Dataset({"n": array, "m": 2 * array})
    assert "'n', 'm'. Choose one with variable" in read.refusal(both)
    assert read(both, variable="m").tensor.total == 12
    fitted = cp_apr(array, 2, method="cd", search=1, random_state=0).model.to_xarray()
    means = (fitted.weights * fitted.who_factor * fitted.day_factor).sum("component")
    xr.testing.assert_allclose(means.sel(who=array.who, day=array.day), array, atol=1e-3)


@pytest.mark.parametrize(
    ("labels", "starts"),
    [
        (["2023-Q4", "2024-Q1"], ["2023-10-01", "2024-01-01"]),
        (["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        (["2024-02-03T23", "2024-02-04T00"], ["2024-02-03 23:00", "2024-02-04 00:00"]),
    ],
)
def test_periods_become_dates(labels, starts):
    names = {"mode_names": ["component", "weights"], "labels": [labels, None]}
    dataset = KruskalModel([1.0], [np.ones((2, 1))] * 2, **names).to_xarray()
    assert dataset.indexes["component"].tolist() == pd.to_datetime(starts).tolist()
    assert dataset["weights_"].dims == ("component_",)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
def test_anndata(read, kind):
    import anndata

    names = {"obs": pd.DataFrame(index=["c2", "c1"]), "var": pd.DataFrame(index=["g1", "g2", "g3"])}
    data = anndata.AnnData(kind(X), layers={"counts": kind(3 * X)}, **names)
    data.write_h5ad(path := read.folder / "cells.h5ad")
    with dask.config.set({"cpapr.block-size": 2}):
        for source in (data, path, anndata.read_h5ad(path, backed="r")):
            assert read(source).events == {("c2", "g2"): 2, ("c2", "g3"): 1, ("c1", "g1"): 3}
            assert read(source, variable="counts").tensor.total == 18
    data.var_names = ["g1", "g1", "g3"]
    assert "var_names_make_unique" in read.refusal(data)


PAIR = {"subs": np.argwhere(X) + 1.0, "vals": X[X > 0] * 1.0}


@pytest.mark.parametrize(
    "variables",
    [
        {"X": X},
        {"X": scipy.sparse.csc_array(X * 1.0), "rank": 2, "title": "counts", "years": [2019, 2020]},
        PAIR | {"other": np.ones((2, 2))},
        {"T": PAIR | {"size": [2, 3]}, "rank": 2},
    ],
)
def test_matlab_files(read, variables):
    scipy.io.savemat(path := read.folder / "x.mat", variables)
    assert read(path).cells == CELLS


def test_matlab_7_3_with_several_arrays(read):
    import h5py

    matrix, path = scipy.sparse.csc_array(X * 1.0), read.folder / "x.mat"
    with h5py.File(path, "w", userblock_size=512) as root:
        root["dense"], root["title"] = X.T * 1.0, np.ones((4, 4), "u2")
        root["S/data"], root["S/ir"], root["S/jc"] = matrix.data, matrix.indices, matrix.indptr
        root["S"].attrs["MATLAB_sparse"] = 2
        for name, kind in {"dense": "double", "S": "double", "title": "char"}.items():
            root[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert "the arrays 'S', 'dense'. Choose one with variable" in read.refusal(path)
    assert read(path, variable="dense").cells == read(path, variable="S").cells == CELLS
