import csv

import numpy as np
import pandas as pd
import pytest
import pyttb
import scipy.io
import tensorly
from helpers import cli, random_counts
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, export, load_model
from dask_cpapr.io import writing
from dask_cpapr.io.formats import matlab


@pytest.fixture
def model():
    rng = np.random.default_rng(1)
    return KruskalModel(
        [7.25, 1 / 3],
        [rng.random((3, 2)) ** 40 for _ in range(3)],
        mode_names=["who", "hour", "place"],
        labels=[["00501", "café", 'say "a,\nb"'], [-1, 5, 6], None],
    )


@st.composite
def models(draw):
    rank, numbers = draw(st.integers(1, 4)), st.floats(0, 1e308)
    shape = draw(st.lists(st.integers(1, 5), min_size=2, max_size=4))
    factors = [draw(arrays(float, (size, rank), elements=numbers)) for size in shape]
    return KruskalModel(draw(arrays(float, rank, elements=numbers)), factors)


def assert_holds(model, weights, factors):
    np.testing.assert_array_equal(weights, model.weights, strict=True)
    for factor, expected in zip(factors, model.factors, strict=True):
        np.testing.assert_array_equal(factor, expected, strict=True)


@given(models(), st.integers(1, 12), st.sampled_from(["", ".gz", ".bz2", ".xz"]))
def test_ktensor_round_trips_at_any_block_size(tmp_path, monkeypatch, model, block, packing):
    monkeypatch.setattr(writing, "_NUMBERS_PER_BLOCK", block)
    export(model, tmp_path / f"m.ktensor{packing}", overwrite=True)
    back = load_model(tmp_path / f"m.ktensor{packing}")
    assert_holds(model, back.weights, back.factors)


@given(models())
def test_pyttb_reads_a_ktensor_value_for_value(tmp_path, model):
    assert export(model, tmp_path / "m.tns", overwrite=True) == "ktensor"
    theirs = pyttb.import_data(str(tmp_path / "m.tns"))
    assert_holds(model, theirs.weights, theirs.factor_matrices)


@pytest.mark.parametrize("block", [1, 1000])
@pytest.mark.parametrize("name", ["m.csv", "m.csv.gz", "M.PARQUET"])
def test_tables_hold_every_entry(tmp_path, monkeypatch, model, name, block):
    monkeypatch.setattr(writing, "_NUMBERS_PER_BLOCK", block)
    export(model, tmp_path / name)
    if "csv" in name:
        table = pd.read_csv(
            tmp_path / name, dtype={"label": str}, converters={"value": float, "weight": float}
        )
    else:
        table = pd.read_parquet(tmp_path / name)
    assert list(table) == ["component", "weight", "mode", "index", "label", "value"]
    modes = [rows for _, rows in table.groupby("mode", sort=False)]
    factors = [rows.pivot(index="index", columns="component", values="value") for rows in modes]
    assert_holds(model, table.groupby("component").weight.first(), factors)
    assert [rows.label.unique().tolist() for rows in modes] == [
        ["00501", "café", 'say "a,\nb"'],
        ["-1", "5", "6"],
        ["0", "1", "2"],
    ]


def test_labels_in_a_csv_are_not_formulas(tmp_path):
    labels = ["=1+1", "@me", "-2+3", "+x", " =A1", "\t1", "\r=1", "＝1", "a=b", "-2.5"]
    factors = [np.ones((len(labels), 1)), [[1.0]]]
    model = KruskalModel([1], factors, mode_names=["=user", "page"], labels=[labels, None])
    export(model, tmp_path / "m.csv")
    with open(tmp_path / "m.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))[:-1]
    assert [row["label"] for row in rows] == [f"'{text}" for text in labels[:-2]] + labels[-2:]
    assert {row["mode"] for row in rows} == {"'=user"}
    export(model, tmp_path / "m.parquet")
    assert pd.read_parquet(tmp_path / "m.parquet").label.tolist()[:-1] == labels


def test_a_csv_is_marked_as_utf8_only_where_that_matters(tmp_path, model):
    export(model, tmp_path / "accents.csv")
    export((model.weights, model.factors), tmp_path / "plain.csv")
    assert (tmp_path / "accents.csv").read_bytes().startswith(b'\xef\xbb\xbf"component"')
    assert (tmp_path / "plain.csv").read_bytes().startswith(b'"component"')


def test_npz_loads_without_pickle(tmp_path, model):
    export(model, tmp_path / "m.npz")
    with np.load(tmp_path / "m.npz", allow_pickle=False) as found:
        assert_holds(model, found["weights"], [found[f"factor_{mode}"] for mode in range(3)])
        assert found["mode_names"].tolist() == ["who", "hour", "place"]
        assert found["labels_0"].tolist() == model.labels[0].tolist()
        assert found["labels_1"].tolist() == [-1, 5, 6]
        assert "labels_2" not in found


def test_mat_holds_the_arguments_of_ktensor(tmp_path, model):
    export(model, tmp_path / "m.mat")
    found = scipy.io.loadmat(tmp_path / "m.mat")
    assert (found["lambda"].shape, found["U"].shape) == ((2, 1), (3, 1))
    assert_holds(model, found["lambda"][:, 0], found["U"][:, 0])
    assert [name[0] for name in found["mode_names"][:, 0]] == ["who", "hour", "place"]
    who, hour, place = found["labels"][:, 0]
    assert [label[0] for label in who[:, 0]] == model.labels[0].tolist()
    assert (hour[:, 0].tolist(), place.size) == ([-1, 5, 6], 0)


def test_a_model_too_large_for_mat_is_refused(tmp_path, monkeypatch, model):
    monkeypatch.setattr(matlab, "_MAT_VARIABLE_BYTES", 100)
    with pytest.raises(InputError, match="Export as ktensor"):
        export(model, tmp_path / "m.mat")
    assert not list(tmp_path.iterdir())


def test_the_command_takes_a_result_a_model_or_a_ktensor_file(tmp_path):
    result = dask_cpapr.cp_apr(random_counts((4, 3, 2), 3), 1, random_state=0)
    result.save(tmp_path / "result")
    result.model.save(tmp_path / "model")
    export(result, tmp_path / "text.txt")
    for source in ("result", "model", "text.txt"):
        out = tmp_path / f"{source}.out"
        told = cli("export", tmp_path / source, out, "--format", "ktensor", "--json").json
        assert told == {"path": out.as_posix(), "format": "ktensor"}
        back = load_model(out)
        assert_holds(result.model, back.weights, back.factors)


def test_pyttb_and_tensorly_get_copies_with_the_same_means(model):
    means = model.predict(np.indices(model.shape))
    theirs, other = model.to_pyttb(), model.to_tensorly()
    np.testing.assert_allclose(theirs.full().data, means, rtol=1e-13)
    np.testing.assert_allclose(tensorly.cp_to_tensor(other), means, rtol=1e-13)
    for array in (theirs.weights, *theirs.factor_matrices, other.weights, *other.factors):
        array[:] = 0
    np.testing.assert_array_equal(model.predict(np.indices(model.shape)), means)


@pytest.mark.parametrize("convert", [KruskalModel.to_pyttb, KruskalModel.to_tensorly])
def test_their_models_serve_as_init_and_can_be_exported(tmp_path, convert):
    start = KruskalModel([2, 1], [np.random.default_rng(n).random((3, 2)) for n in range(3)])
    counts, options = random_counts((3, 3, 3), 4), {"callback": lambda record: True}
    expected = dask_cpapr.cp_apr(counts, 2, init=start, **options).model
    found = dask_cpapr.cp_apr(counts, 2, init=convert(start), **options).model
    assert_holds(expected, found.weights, found.factors)
    export(convert(start), tmp_path / "m.ktensor")
    back = load_model(tmp_path / "m.ktensor")
    assert_holds(start, back.weights, back.factors)
