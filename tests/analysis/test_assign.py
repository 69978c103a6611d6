"""From a result back to the rows of the data: `assign`, its command, and `predict` by label."""

import gzip
import tracemalloc

import dask.config
import numpy as np
import pandas as pd
import pytest
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, assign

MODES, ADDED = ["user", "port", "when:day"], ["component", "probability", "expected"]


def log(rows, seed=0):
    random = np.random.default_rng(seed)
    team = random.integers(0, 2, rows)
    users = np.array([["007", "Zoë", "=1+1"], ["bo", "cy, jr", "di"]])
    when = pd.Timestamp("2024-03-10") + pd.to_timedelta(random.integers(0, 120, rows), "h")
    return pd.DataFrame(
        {
            "note": [f"n{row}" for row in range(rows)],
            "when": when,
            "user": users[team, random.integers(0, 3, rows)],
            "port": 80 + team + random.integers(0, 2, rows),
        }
    )


def fitted(source, folder, **options):
    tensor = dask_cpapr.ingest(source, folder / "x", **{"modes": MODES} | options)
    result = dask_cpapr.cp_apr(tensor, 2, method="cd", smoothing=0.1, random_state=0)
    result.save(folder / "result")
    return result


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("assign")


@pytest.fixture(scope="module")
def result(folder):
    return fitted(log(600), folder)


def terms_by_hand(model, *labels):
    """Each row's expected count in each component."""
    terms = model.weights
    for factor, own, wanted in zip(model.factors, model.labels, labels, strict=True):
        terms = terms * pd.DataFrame(factor, own).loc[list(wanted)].to_numpy()
    return terms


def terms_of(model, events):
    days = events["when"].dt.strftime("%Y-%m-%d")
    return terms_by_hand(model, events["user"], events["port"], days)


def assert_assigned(table, terms):
    assert table["component"].tolist() == terms.argmax(axis=1).tolist()
    np.testing.assert_allclose(table["expected"], terms.sum(axis=1))
    np.testing.assert_allclose(table["probability"], terms.max(axis=1) / terms.sum(axis=1))


@given(st.lists(st.integers(0, 99), max_size=20), st.permutations(["note", "when", "user", "port"]))
def test_rows_keep_their_index_order_and_columns(result, rows, columns):
    events = log(100, seed=1).iloc[rows][list(columns)]
    table = assign(events, result)
    assert list(table) == [*columns, *ADDED]
    pd.testing.assert_frame_equal(table[list(columns)], events)
    assert_assigned(table, terms_of(result.model, events))


def test_unknown_labels_and_empty_cells_get_missing_values(result):
    events = log(5)
    events.loc[1, "user"], events.loc[2, "user"] = "nobody", None
    events.loc[3, "when"] = pd.Timestamp("2024-04-01")
    table = assign(events, result)
    assert table[ADDED].isna().sum(axis=1).tolist() == [0, 3, 3, 3, 0]


def test_dates_are_read_as_the_fit_read_them(tmp_path):
    events = log(600)
    written = events.assign(when=events["when"].dt.strftime("%d/%m/%Y %H:%M+00:00"))
    result = fitted(written, tmp_path, timezone="Asia/Tokyo", date_format="%d/%m/%Y %H:%M%z")
    local = events.assign(when=events["when"] + pd.Timedelta(hours=9))
    terms = terms_of(result.model, local)
    assert_assigned(assign(written, dask_cpapr.load_result(tmp_path / "result")), terms)
    aware = events.assign(when=events["when"].dt.tz_localize("UTC"))
    for model in (result.model, dask_cpapr.load_model(tmp_path / "result")):
        np.testing.assert_allclose(model.predict(aware), terms.sum(axis=1))


def test_a_row_with_a_list_sums_over_its_items(tmp_path):
    events = log(600)
    events.loc[0, "user"] = "bo;di"
    result = fitted(events, tmp_path, split={"user": ";"})
    both = terms_of(result.model, pd.concat([events[:1].assign(user=u) for u in ("bo", "di")]))
    assert_assigned(assign(events[:1], result), both.sum(axis=0, keepdims=True))


def test_an_undirected_pair_has_one_answer_for_both_orders(tmp_path):
    events = log(600).assign(peer=log(600, seed=5)["user"])
    result = fitted(events, tmp_path, modes=["user", "peer", "port"], undirected=("user", "peer"))
    swapped = events.rename(columns={"user": "peer", "peer": "user"})
    pd.testing.assert_frame_equal(assign(events, result)[ADDED], assign(swapped, result)[ADDED])


def test_a_column_of_the_events_is_never_replaced(result):
    with pytest.warns(UserWarning, match="already have a column 'expected'"):
        table = assign(log(3).assign(expected="mine"), result)
    assert table["expected"].tolist() == ["mine"] * 3
    assert (table["expected_"] > 0).all()


def test_wrong_events_are_refused(result):
    with pytest.raises(InputError, match="must be a DataFrame"):
        assign("events.csv", result)
    with pytest.raises(InputError, match="port"):
        assign(log(3).drop(columns="port"), result)


@pytest.mark.parametrize("source", ["a.csv", "a.jsonl", "a.parquet"])
@pytest.mark.parametrize("out", ["b.csv", "b.csv.gz", "b.parquet"])
def test_the_command_gives_every_row_in_order(result, folder, tmp_path, source, out):
    events, source, out = log(900, seed=2), tmp_path / source, tmp_path / out
    if source.suffix == ".jsonl":
        events.to_json(source, orient="records", lines=True, date_format="iso")
    else:
        getattr(events, f"to_{source.suffix[1:]}")(source, index=False)
    with dask.config.set({"cpapr.text-block-size": 4000}):
        told = cli("assign", source, folder / "result", "--out", out, "--json").json
    assert (told["rows"], told["written"], told["unassigned"]) == (900, 900, 0)
    table = (
        pd.read_parquet(out) if out.suffix == ".parquet" else pd.read_csv(out, dtype={"user": str})
    )
    assert table["note"].tolist() == events["note"].tolist()
    assert_assigned(table, terms_of(result.model, events))
    if out.suffix == ".gz":  # a spreadsheet must not run a label
        assert "'=1+1" in gzip.decompress(out.read_bytes()).decode()


def test_the_command_keeps_one_components_rows_and_replaces_nothing(result, folder, tmp_path):
    events, out = log(200), tmp_path / "out.csv"
    events.to_csv(tmp_path / "a.csv", index=False)
    words = "assign", tmp_path / "a.csv", folder / "result", "--out", out, "--component"
    wanted = events["note"][terms_of(result.model, events).argmax(axis=1) == 1].tolist()
    assert cli(*words, 1).status == 0
    assert "--force" in cli(*words, 0).err
    assert pd.read_csv(out)["note"].tolist() == wanted
    assert cli(*words, result.model.names[1], "--force").status == 0
    assert pd.read_csv(out)["note"].tolist() == wanted
    assert "from 0 to 1" in cli(*words, 2, "--force").err


@pytest.mark.slow
def test_the_command_holds_only_a_part_of_a_large_file(result, folder, tmp_path):
    log(400_000).to_csv(source := tmp_path / "a.csv", index=False)
    words = "assign", source, folder / "result", "--out", tmp_path / "out.csv", "--force"
    with dask.config.set({"cpapr.text-block-size": 200_000}):
        cli(*words)  # the imports
        tracemalloc.start()
        assert cli(*words, "--json").json["written"] == 400_000
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < source.stat().st_size / 2


def test_predict_takes_labels_and_dates_and_sums_over_the_modes_that_are_left_out(result):
    events, model = log(50, seed=3), result.model
    np.testing.assert_allclose(model.predict(events), terms_of(model, events).sum(axis=1))
    dense = np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)
    users = pd.DataFrame({"user": model.labels[0][::-1]})
    np.testing.assert_allclose(model.predict(users), dense.sum(axis=(1, 2))[::-1])
    for day in ("2024-03-11", "2024-03-11 17:30", pd.Period("2024-03-11")):
        found = model.predict(pd.DataFrame({"when": [day], "port": [81]}))
        assert found == pytest.approx([dense[:, 1, 1].sum()])


def test_predict_names_what_it_does_not_know(result):
    with pytest.raises(InputError, match="no label 'eve' in the mode 'user'"):
        result.model.predict(pd.DataFrame({"user": ["bo", "eve"]}))
    with pytest.raises(InputError, match=r"2024-05-01.*forecast"):
        result.model.predict(pd.DataFrame({"when": ["2024-05-01"]}))
    with pytest.raises(InputError, match="No column of the frame is named as a mode"):
        result.model.predict(pd.DataFrame({"name": ["bo"]}))
    with pytest.warns(UserWarning, match="If 'User' holds its labels"):
        result.model.predict(pd.DataFrame({"User": ["bo"], "port": [80]}))


def test_predict_still_takes_a_frame_of_coordinates():
    model = KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
    assert model.predict(pd.DataFrame([[0, 1], [0, 0]])).tolist() == [2, 6]
