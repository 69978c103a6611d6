"""`explore` and `match` with a catalogue, and the names on every output."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from catalogues import cosine, planted_catalogue
from helpers import cli, labelled
from hypothesis import given
from hypothesis import strategies as st

import dask_cpapr as cp

DATA = planted_catalogue(decoys=4)
DECOYS = ["S6", "S7", "S8", "S9"]


@pytest.mark.parametrize("left_out", [[], ["S0", "S1"]])
def test_explore_finds_what_is_absent_and_what_is_new(left_out, tmp_path):
    known = {"kind": DATA.catalogue.drop(columns=left_out)}
    result = cp.explore(DATA.tensor, known=known, max_rank=4, random_state=0)
    model = result.model
    assert (model.rank, sorted(model.absent), result.notes) == (10, DECOYS, ())
    assert f"needs {len(left_out)} new components" in result.rank_reason
    assert (
        cosine(DATA.catalogue.to_numpy()[:, :6], model.factors[0][:, :6]).max(axis=1).min() > 0.99
    )
    assert (result.stability[:6] > 0.9).all()
    assert (result.intervals.upper.weights[6:] == 0).all()
    assert result.ranks["rank"].min() == 10 - len(left_out)
    result.save(tmp_path / "result")
    saved = cp.load_result(tmp_path / "result")
    pd.testing.assert_frame_equal(
        saved.explore_options["known"]["kind"], known["kind"], check_index_type=False
    )
    again = cp.cp_apr(DATA.tensor, **saved.options)
    assert again.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-3)


def test_explore_adds_to_the_catalogue_of_a_tensor():
    tensor, truth = cp.generate((30, 25, 20), rank=4, events=40_000, random_state=3)
    columns = np.hstack(
        [truth.factors[0][:, :3], np.random.default_rng(0).dirichlet(np.full(30, 0.2), 2).T]
    )
    known = {0: pd.DataFrame(columns, columns=list("abcyz"))}
    result = cp.explore(tensor, known=known, sparsity={1: "auto"}, random_state=0)
    assert (result.model.rank, sorted(result.model.absent)) == (6, ["y", "z"])
    assert cp.match(result, truth)["score"].min() > 0.97


def test_select_rank_counts_the_known_components():
    known = {"kind": DATA.catalogue[["S2", "S3", "S4", "S5"]]}
    assert (
        cp.select_rank(DATA.tensor, range(4, 9), known=known, n_init=1, random_state=0).best_rank
        == 6
    )


def model_of(columns, labels, **named):
    rank = columns.shape[1]
    factors, names = [columns, np.ones((1, rank))], ["kind", "sample"]
    return cp.KruskalModel(np.ones(rank), factors, mode_names=names, labels=[labels, None], **named)


@given(st.permutations(range(5)), st.permutations(range(8)), st.integers(1, 5))
def test_match_undoes_any_order_of_components_and_rows(order, rows, rank):
    random, labels = np.random.default_rng(0), np.array(list("abcdefgh"))
    factors = [random.random((8, 5)), random.random((3, 5))]
    a = cp.KruskalModel(np.ones(5), factors, mode_names=["x", "y"], labels=[labels, None])
    kept = order[:rank]
    turned = [factors[1][:, kept], factors[0][rows][:, kept]]
    b = cp.KruskalModel(
        np.arange(rank) + 9, turned, mode_names=["y", "x"], labels=[None, labels[rows]]
    )
    table = cp.match(a, b)
    pairs = table.dropna(subset="b")
    assert [kept[number] for number in pairs["b"]] == pairs["a"].tolist()
    np.testing.assert_allclose(pairs[["score", "x", "y"]], 1)
    assert sorted(table["a"][table["b"].isna()]) == sorted(order[rank:])
    assert sorted(cp.match(b, a).query("a.isna()")["b"]) == sorted(order[rank:])


def test_match_counts_a_lacking_label_as_zero_and_skips_other_periods():
    named = {"mode_names": ["who", "day"]}
    a = cp.KruskalModel([1], [[[3], [4]], [[1]]], labels=[["p", "q"], ["Mon"]], **named)
    b = cp.KruskalModel([1], [[[12], [5]], [[1]]], labels=[["q", "r"], ["Tue"]], **named)
    table = cp.match(a, b)
    assert "day" not in table
    assert table.loc[0, "score"] == pytest.approx(4 / 5 * 12 / 13)
    with pytest.raises(cp.InputError, match="'Tue', for example"):
        cp.match(a, b, modes=["day"])


def test_match_names_a_mix_and_only_a_mix():
    table = DATA.catalogue
    other = np.random.default_rng(5).dirichlet(np.full(len(table), 0.3))
    columns = np.column_stack([table["S4"], table[["S1", "S7", "S2"]] @ [0.5, 0.3, 0.2], other])
    found = (
        cp.match(model_of(columns, table.index), table.iloc[::-1]).dropna(subset="a").set_index("a")
    )
    assert found.loc[0, "b"] == "S4"
    assert found["mix"].dropna().to_dict() == {1: "50% S1 + 30% S7 + 20% S2"}
    assert found.loc[1, "mix_score"] == pytest.approx(1)


def test_names_are_distinct_and_set_components_apart():
    columns = np.array([[6, 6, 6], [4, 0, 0], [0, 2, 2], [0, 2, 2.0]])
    model = model_of(columns, ["busy", "own", "p", "q"])
    assert model.names[0].startswith("own")
    assert len(set(model.names)) == 3
    with pytest.raises(cp.InputError, match="different names"):
        model_of(columns, None, names=["a", "a", None])


SPELLINGS = {
    "commas": lambda table, path: table.to_csv(path),
    "tabs and a name": lambda table, path: table.to_csv(path, sep="\t", index_label="Type"),
    "decimal commas": lambda table, path: table.to_csv(
        path, sep=";", decimal=",", encoding="utf-8-sig"
    ),
    "R": lambda table, path: table.to_csv(path, sep="\t", index_label=False),
    "turned": lambda table, path: table.T.to_csv(path),
    "more label columns": lambda table, path: (
        table.reset_index(names="full")
        .assign(part="x", last=None)[["part", "full", *table, "last"]]
        .to_csv(path, index=False)
    ),
    "parquet": lambda table, path: table.to_parquet(path),
    "xlsx": lambda table, path: table.to_excel(path, engine="openpyxl"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_catalogue_is_read_as_it_was_saved(spelling, tmp_path):
    path = tmp_path / ("table.xlsx" if spelling == "xlsx" else "table.txt")
    SPELLINGS[spelling](DATA.catalogue.iloc[::-1], path)
    found = cp.cp_apr(DATA.tensor, 10, method="cd", known={"kind": path}).options["known"]["kind"]
    assert list(found) == list(DATA.catalogue)
    np.testing.assert_allclose(found, DATA.catalogue, rtol=1e-12)


def test_numbers_can_be_the_labels_of_a_catalogue(tmp_path):
    tensor = labelled(np.array([[30, 60], [10, 20]]), port=[22, 443], host=["a", "b"])
    table = pd.DataFrame({"port": [443, 22], "usual": [1, 3]})
    table.to_csv(tmp_path / "ports.csv", index=False)
    for given_table in (table, table.set_index("port"), tmp_path / "ports.csv"):
        model = cp.cp_apr(tensor, 1, known={"port": given_table}).model
        assert (model.names, model.factors[0].ravel().tolist()) == (["usual"], [0.75, 0.25])


@pytest.mark.slow
def test_the_commands_and_every_output_keep_the_names(tmp_path):
    odd, out = "=<b>$x$", tmp_path / "result"
    table = DATA.catalogue.rename(columns={"S2": odd})
    table.drop(columns="S0").to_csv(catalogue := tmp_path / "catalogue.csv")
    table.to_csv(whole := tmp_path / "whole.csv")
    pd.DataFrame(DATA.counts, table.index.rename("kind")).add_prefix("s").to_csv(tmp_path / "x.csv")
    flags = ["--known", f"kind={catalogue}", "--sparsity", "2=9", "--method", "cd", "--seed", 0]
    words = ["fit", tmp_path / "x.csv", "--layout", "matrix", "--rank", 10, *flags]
    fit = cli(*words, "--out", out, "--report", tmp_path / "page.html")
    assert f"({odd}):" in fit.out
    assert "Absent (4): " in fit.out
    assert sorted(cli("top", out, "--json").json["absent"]) == DECOYS
    assert odd in cli("info", out).out
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "=&lt;b&gt;$x$" in page
    assert odd not in page
    assert "4 absent components" in page
    assert "Dead components" not in page
    assert "--sparsity column=9.0" in page

    model = cp.load_model(out)
    for suffix in ("csv", "parquet", "npz", "mat"):
        cp.export(out, tmp_path / f"model.{suffix}")
    assert f"'{odd}" in set(pd.read_csv(tmp_path / "model.csv")["name"])
    assert pd.read_parquet(tmp_path / "model.parquet")["name"].unique().tolist() == model.names
    assert np.load(tmp_path / "model.npz")["names"].tolist() == model.names
    assert (
        scipy.io.loadmat(tmp_path / "model.mat", squeeze_me=True)["names"].tolist() == model.names
    )
    assert model.to_xarray()["name"].to_numpy().tolist() == model.names
    figure = cp.plot_components(model)
    figure.savefig(tmp_path / "plot.png")
    assert sum(odd in axes.get_ylabel() for axes in figure.axes) == 1

    pairs = cli("match", out, whole, "--json").json["matches"]
    assert [own["b"] for own in pairs if own["a_name"] not in (None, own["b"])] == ["S0"]
    assert "No partner for 4 components of b: S6, S7" in cli("match", out, f"kind={whole}").out
    assert cli("match", out, out, "-m", "1").status == 0
    assert cli(*words, "--sparsity", "5").status == 2
