"""The sample files, and the public data."""

import math

import numpy as np
import pytest
from helpers import cli
from reading import P

from dask_cpapr import InputError, cp_apr


@pytest.mark.parametrize("name", ["plain", "windows", "savetxt", "commas"])
@pytest.mark.parametrize("block", [None, 1])
def test_spellings_of_one_tensor(read, cases, name, block):
    found = read(cases / f"{name}.tns", block=block)
    assert (found.cells, found.tensor.shape, found.warnings) == (P, (2, 3, 4), [])


def test_a_zero_shifts_every_mode_and_says_so(read, cases):
    found = read(cases / "zero-based.tns")
    assert (found.cells, found.tensor.shape) == (P, (2, 3, 4))
    assert "counting from 0" in found.warnings[0]
    assert read(cases / "zero-based.tns", index_base=0).warnings == []


@pytest.mark.parametrize("name", ["order-and-shape-header", "extended-frostt"])
def test_a_declared_shape_keeps_its_empty_rows(read, cases, name):
    found = read(cases / f"{name}.tns")
    assert (found.cells, found.tensor.shape) == (P, (5, 3, 6))
    factors = cp_apr(found.tensor, 1, random_state=0).model.factors
    assert not factors[0][2:].any()
    assert not factors[2][[1, 2, 4, 5]].any()


def test_duplicates_are_summed_past_their_own_type(read, cases):
    assert read(cases / "duplicates.tns").cells == {(0, 0, 0): 300, (1, 1, 1): 1}


def test_an_explicit_zero_sets_the_shape_only(read, cases):
    tensor = read(cases / "explicit-zero.tns").tensor
    assert (tensor.shape, tensor.nnz) == ((3, 3, 3), 2)
    assert all(np.isfinite(f).all() for f in cp_apr(tensor, 1, random_state=0).model.factors)


def test_one_nonzero(cases):
    assert cp_apr(cases / "one-nonzero.tns", 1).model.weights == pytest.approx([7])


def test_more_cells_than_int64_counts(read, cases):
    tensor = read(cases / "huge-shape.tns").tensor
    assert math.prod(tensor.shape) == 3_000_000**3
    result = cp_apr(tensor, 1, random_state=0)
    assert result.model.weights == pytest.approx([6])
    assert result.log_likelihood == pytest.approx(-6.706698, abs=1e-6)


def test_a_symmetric_pattern_is_mirrored(read, cases):
    found = read(cases / "symmetric-pattern.mtx")
    assert found.tensor.shape == (3, 3)
    assert found.cells == dict.fromkeys([(0, 0), (0, 1), (1, 0), (1, 2), (2, 1)], 1)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("bad-empty", "no nonzeros"),
        ("bad-negative", "line 2: the count is -1"),
        ("bad-fractional-index", "line 2: the index 1.5"),
        ("bad-nan", "line 3: the count is nan"),
        ("bad-ragged", "line 3: 3 numbers"),
        ("bad-out-of-range", "line 6: index 3 is out of range"),
        ("bad-truncated", "4 nonzeros declared, 2 found"),
    ],
)
def test_broken_files_are_refused_and_leave_nothing(read, cases, name, message):
    for block in (None, 3):
        refusal = read.refusal(cases / f"{name}.tns", block=block)
        assert f"{name}.tns" in refusal
        assert message in refusal
    assert not list(read.folder.iterdir())
    with pytest.raises(InputError, match=message):
        cp_apr(cases / f"{name}.tns", 1)


def test_labels_stay_text(read, cases):
    found = read(cases / "labels-stay-text.csv", "country", "postcode", count="units")
    assert found.labels == [["NA", "US", "null"], ["00501", "1E5", "501"]]
    assert found.events == {("NA", "00501"): 5, ("US", "501"): 1, ("null", "1E5"): 4}


@pytest.mark.parametrize("block", [None, 1])
def test_a_french_spreadsheet(read, cases, block):
    found = read(cases / "spreadsheet.csv", "Région", "Produit", count="Quantité", block=block)
    assert found.events == {("Île-de-France", "café"): 4, ("Bretagne", "thé; vert"): 2}
    assert found.tensor.mode_names == ("Région", "Produit")
    (warning,) = found.warnings
    assert "Windows-1252" in warning


def test_offsets_go_to_utc(read, cases):
    found = read(cases / "offsets.csv", "user", "page", "at:month")
    assert found.labels[2] == ["2024-02", "2024-03", "2024-04"]
    assert found.events == {("u1", "home", "2024-02"): 2, ("u2", "cart", "2024-04"): 1}
    assert found.tensor.mode_names == ("user", "page", "at")


def test_the_order_of_a_date_needs_evidence(read, cases):
    modes = ("user", "page", "at:month")
    assert read(cases / "day-first.csv", *modes, block=1).labels[2] == ["2024-04"]
    refusal = read.refusal(cases / "bad-ambiguous-dates.csv", *modes)
    assert "line 2: is '03/04/2024' day first or month first?" in refusal
    assert "date_format" in refusal


def test_empty_cells(read, cases):
    found = read(cases / "empty-cells.csv", "user", "page", count="n", block=1)
    (warning,) = found.warnings
    assert found.tensor.total == 5
    assert "2 rows were left out" in warning
    assert "line 3" in warning
    refusal = read.refusal(cases / "empty-cells.csv", "user", "page", count="n", on_missing="error")
    assert "line 3: the cell in column 'user' is empty" in refusal


def test_markup_stays_as_typed(read, cases):
    found = read(cases / "markup-labels.csv", "user", "page")
    assert set(found.events) == {
        ("=1+1", "<b>home</b>"),
        ("@me", "$x_{$"),
        ("-2+3", "[red]cart[/red]"),
    }


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("pyttb-sptensor.tns", ((5, 4, 3), 18, 171)),
        ("sparten-zero-slice.tns", ((5, 4, 3), 14, 132)),
        ("genten-sptensor.txt", ((4, 3, 2), 5, 15)),
        ("pyttb-dense.tns", ((3, 3, 3), 27, 378)),
        ("splatt-small4.tns", ((2, 2, 3, 3), 8, 25)),
    ],
)
def test_files_of_other_programs(read, shared_data, name, facts):
    tensor = read(shared_data / "peer-files" / name).tensor
    assert (tensor.shape, tensor.nnz, tensor.total) == facts


def test_other_programs_bases_and_orders(read, shared_data):
    folder = shared_data / "peer-files"
    expected = read(folder / "pyttb-sptensor.tns").cells
    assert read(folder / "sparten-zero-based.tns").cells == expected
    assert read(folder / "pyttb-dense.tns").cells[1, 0, 0] == 2
    (warning,) = read(folder / "splatt-small4-zero-based.tns").warnings
    assert "No 0 was seen in mode 0, mode 1, mode 2" in warning
    assert "1,1,1,0" in warning
    expected = read(folder / "splatt-small4.tns").cells
    assert read(folder / "splatt-small4-zero-based.tns", index_base=(1, 1, 1, 0)).cells == expected


@pytest.mark.parametrize(
    ("name", "modes", "facts"),
    [
        ("enron/messages.csv", "sender receiver sent:month", ([152, 154, 44], 10_709, 38_388)),
        ("icews/events.tsv.gz", "1 2 3 4:month", ([4019, 211, 3660, 132], 43_531, 46_275)),
        ("enron/enron.tns", "", ([105, 105, 28], 8540, 33_079)),
    ],
)
def test_public_data_from_one_command(tmp_path, shared_data, name, modes, facts):
    flags = [word for mode in modes.split() for word in ("-m", mode)]
    account = cli("ingest", shared_data / name, tmp_path / "t.zarr", *flags, "--json").json
    assert (account["shape"], account["nnz"], account["total"]) == facts
    assert account["warnings"] == []
