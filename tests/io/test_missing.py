"""The forms of `missing=`, and the calls that take it."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reference
from helpers import cli

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, cp_apr
from dask_cpapr.io.missing import missing_cells, read_missing

PEOPLE = ["007", "NA", "ann", "bö"]
MONTHS = ["2001-01", "2001-02", "2001-03"]


@pytest.fixture(scope="module")
def mail(tmp_path_factory):
    rows = [(a, b, f"{month}-15") for a in PEOPLE for b in PEOPLE for month in MONTHS]
    frame = pd.DataFrame(rows, columns=["sender", "receiver", "sent"])
    frame["n"] = np.random.default_rng(0).integers(1, 9, len(frame))
    store = tmp_path_factory.mktemp("mail") / "mail.zarr"
    return dask_cpapr.ingest(frame, store, modes=["sender", "receiver", "sent:month"], count="n")


def tables(given, target):
    found = missing_cells(read_missing(given, None), target)
    return {modes: table.tolist() for modes, table in found.tables.items()}


@pytest.mark.parametrize(
    "month",
    [
        "2001-02",
        pd.Period("2001-02"),
        pd.Timestamp("2001-02-17 10:00"),
        pd.Timestamp("2001-02-28 23:00", tz="America/Chicago"),
        datetime.date(2001, 2, 1),
    ],
)
def test_a_period_may_be_its_label_or_a_date_in_it(mail, month):
    frame = pd.DataFrame({"sent": [month], "sender": pd.Categorical(["ann"])})
    assert tables(frame, mail) == {(0, 2): [[2, 1]]}


@pytest.mark.parametrize(
    "form", ["csv", "utf-16 tsv", "parquet", "xlsx", "jsonl", "arrow", "series"]
)
@pytest.mark.parametrize("columns", [["receiver"], ["receiver", "sent"]])
def test_files_and_other_frames_keep_their_labels(mail, form, columns, tmp_path):
    frame = pd.DataFrame({"receiver": ["bö", "007", "NA"], "sent": "2001-03"})[columns]
    given = tmp_path / "missing"
    if form == "csv":
        frame.to_csv(given, index=False)
    elif form == "utf-16 tsv":
        frame.to_csv(given, index=False, sep="\t", encoding="utf-16")
    elif form == "jsonl":
        frame.to_json(given, orient="records", lines=True)
    elif form == "parquet":
        frame.to_parquet(given)
    elif form == "xlsx":
        frame.to_excel(given := given.with_suffix(".xlsx"), index=False)
    else:
        given = pa.table(frame) if form == "arrow" else frame.squeeze("columns")

    expected = {(1,): [[0], [1], [3]]} if len(columns) == 1 else {(1, 2): [[0, 2], [1, 2], [3, 2]]}
    assert tables(given, mail) == expected


def test_a_file_may_have_other_case_unnamed_columns_or_no_rows(mail, tmp_path):
    (path := tmp_path / "missing.csv").write_text(",SENDER,Sent,\n0,ann,2001-02,\n")
    assert tables(path, mail) == {(0, 2): [[2, 1]]}
    path.write_text("sender,sent\n")
    assert missing_cells(read_missing(path, None), mail) is None


def test_the_diagonal_joins_the_modes_that_share_labels(mail):
    assert tables("diagonal", mail) == {(0, 1): [[0, 0], [1, 1], [2, 2], [3, 3]]}
    square = KruskalModel([1], [np.ones((2, 1)), np.ones((3, 1)), np.ones((2, 1))])
    assert tables(["diagonal"], square) == {(0, 2): [[0, 0], [1, 1]]}
    for shape, message in [((2, 3), "No two modes"), ((2, 2, 2), "unclear which")]:
        with pytest.raises(InputError, match=message):
            cp_apr(np.ones(shape), 1, missing="diagonal")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.DataFrame({"day": ["2001-01"]}), "each must name a different mode: 'sender'"),
        (pd.DataFrame({"sender": ["ann", None]}), "empty cell.*second table"),
        (
            pd.DataFrame({"sent": ["Feb 2001"]}),
            "'Feb 2001' in 'sent', whose labels look like '2001-01'",
        ),
        (pd.DataFrame({"sent": MONTHS}), "Every count of the tensor lies in a missing cell"),
        (np.ones((2, 2), bool), "missing must be a DataFrame"),
        ("diagonl", "table of missing cells cannot be read"),
    ],
)
@pytest.mark.filterwarnings("ignore:Counts in missing cells")
def test_bad_tables_are_refused(mail, given, message):
    with pytest.raises(InputError, match=message):
        cp_apr(mail, 1, missing=given)


@pytest.mark.parametrize("row", [-1, 2, 0.5, "x"])
def test_coordinates_must_be_rows_of_the_mode(row):
    with pytest.raises(InputError, match="numbers from 0 to 1"):
        cp_apr(np.ones((2, 3)), 1, missing=pd.DataFrame({"mode0": [0, row]}))


def test_an_empty_table_changes_nothing(mail):
    result = cp_apr(mail, 1, missing=pd.DataFrame({"sent": []}), random_state=0)
    assert result.options["missing"] is None


def test_unknown_labels_ignored_counts_and_unobserved_rows_are_all_reported(mail):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        result = cp_apr(mail, 1, missing=pd.DataFrame({"sent": ["2001-02", "1999-01"]}))

    counts = mail.to_coo().todense()
    first, second, third = (str(warning.message) for warning in caught)
    assert "Left out 1 row of missing" in first
    assert f"ignored: {counts[:, :, 1].sum()} of the total of {counts.sum()}" in second
    assert "no observed cell (1 in 'sent', such as '2001-02')" in third
    assert result.model.factors[2][1, 0] == 0
    assert result.model.labels[2].tolist() == MONTHS


@pytest.mark.filterwarnings("ignore:Counts in missing cells")
def test_scores_and_anomalies_leave_out_the_missing_cells(mail, tmp_path):
    counts, observed = mail.to_coo().todense(), ~np.eye(4, dtype=bool)[:, :, np.newaxis]
    result = cp_apr(mail, 2, method="cd", missing="diagonal", random_state=0)

    found = dask_cpapr.log_likelihood(mail, result, missing="diagonal")
    assert found == pytest.approx(reference.objective(counts, result.model, observed))
    listed = dask_cpapr.anomalies(mail, result, missing=result.options["missing"]).index
    assert len(listed) == 12 * 3
    assert all(sender != receiver for sender, receiver, _ in listed)

    # Without one person, the model still expects that person's events off the diagonal.
    frame = pd.DataFrame([(*cell, 1) for cell in listed if "ann" not in cell])
    frame.columns = [*mail.mode_names, "n"]
    fewer = dask_cpapr.ingest(frame, tmp_path / "fewer.zarr", count="n")
    ones = np.ones_like(counts)
    ones[2] = ones[:, 2] = 0
    expected = reference.objective(ones, result.model, observed)
    for given in ("diagonal", result.options["missing"]):
        assert dask_cpapr.log_likelihood(fewer, result, missing=given) == pytest.approx(expected)

    result.save(tmp_path / "result.zarr")
    store = mail._container.location.url
    cells = cli(
        "anomalies", store, tmp_path / "result.zarr", "--missing", "diagonal", "--json"
    ).json
    assert len(cells["anomalies"]) == 12 * 3


def test_select_rank_does_not_spend_components_on_missing_cells():
    counts = reference.planted_counts((20, 15, 10), 2, 20_000)
    counts[:10, :7] = 0
    first, second = np.indices((10, 7)).reshape(2, -1)
    missing = pd.DataFrame({"mode0": first, "mode1": second})
    options = {"random_state": 0, "n_init": 2, "smoothing": "auto"}

    found = dask_cpapr.select_rank(counts, range(1, 5), missing=missing, **options)

    assert found.best_rank == 2
    assert (found.table["smoothing"] > 0).all()
    assert dask_cpapr.select_rank(counts, range(1, 5), **options).best_rank == 4
