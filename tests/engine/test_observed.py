"""Sums over the observed cells, against a dense mask."""

import numpy as np
import pandas as pd
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_cpapr import InputError
from dask_cpapr.engine import observed
from dask_cpapr.engine.observed import ObservedCells
from dask_cpapr.utils.missing import CellSet, HeldOutCells, simplest_tables


@st.composite
def shapes_and_tables(draw):
    shape = draw(st.lists(st.integers(1, 4), min_size=2, max_size=5))
    tables = []
    for _ in range(draw(st.integers(1, 5))):
        modes = draw(st.lists(st.sampled_from(range(len(shape))), min_size=1, unique=True))
        row = st.tuples(*(st.integers(0, shape[mode] - 1) for mode in modes))
        tables.append((modes, np.array(draw(st.lists(row, min_size=1, max_size=6)))))
    return shape, tables


def check_against_a_mask(shape, tables, held_out=None):
    frames = [pd.DataFrame(rows, columns=[f"mode{n}" for n in modes]) for modes, rows in tables]
    mask, simplest = reference.observed_cells(shape, frames), simplest_tables(tables)
    weights, factors = reference.random_start(shape, 3)
    every_cell = np.indices(shape).reshape(len(shape), -1)
    if tables:
        assert CellSet(simplest).contains(every_cell).tolist() == (~mask).ravel().tolist()
    cells = ObservedCells(shape, simplest, held_out)
    if held_out:
        mask = mask & ~held_out.contains(np.indices(shape))

    for mode in range(len(shape)):
        rows = reference.unfolded(mask, mode)
        expected = rows @ reference.pi(factors, mode)
        np.testing.assert_allclose(cells.shares(mode, factors), expected, atol=1e-12)
        assert cells.unobserved_rows(mode).tolist() == np.flatnonzero(~rows.any(axis=1)).tolist()
    rates = (factors[0] * weights) @ reference.pi(factors, 0).T
    assert cells.events(weights, factors) == pytest.approx(rates.ravel() @ mask.ravel(), abs=1e-11)


@settings(max_examples=80)
@given(shapes_and_tables())
def test_overlapping_tables_count_each_cell_once(case):
    check_against_a_mask(*case)


@given(shapes_and_tables(), st.booleans(), st.integers(2, 5), st.integers(0, 9))
def test_held_out_cells_are_left_out_too(case, has_tables, parts, seed):
    shape, tables = case
    check_against_a_mask(shape, tables * has_tables, HeldOutCells(parts, seed, tuple(shape)))


def test_fibres_in_all_three_directions_a_component_at_a_time(monkeypatch):
    monkeypatch.setattr(observed, "ENTRIES_AT_ONCE", 1)
    random = np.random.default_rng(0)
    tables = [(modes, random.integers(0, 5, (12, 2))) for modes in ([0, 1], [2, 1], [0, 2])]
    check_against_a_mask((5, 5, 5), tables)


def test_the_cost_follows_the_list_and_not_the_cells():
    size, rows = 10**6, np.arange(2000)
    crossing = np.column_stack([rows, np.zeros_like(rows)])  # 4 million cells lie in both tables
    tables = simplest_tables([([0, 1], crossing), ([2, 1], crossing)])
    cells = ObservedCells((size, 2, size), tables)

    found = cells.shares(1, [np.ones((size, 1)), np.ones((2, 1)), np.ones((size, 1))])

    assert found[:, 0].tolist() == [(size - 2000) ** 2, size**2]
    assert max(len(step.rows) for term in cells._terms[1] for step in term.steps) == 2000


def test_cells_are_found_in_a_shape_past_64_bits():
    top = 2**32 - 2
    cells = CellSet(simplest_tables([([0, 1, 2], np.array([[top, top, top], [top, 0, 1]]))]))
    asked = np.array([[top, top, top], [top, top, 1], [top, 0, 1], [0, 0, 1]], np.uint32).T
    assert cells.contains(asked).tolist() == [True, False, True, False]


def test_tables_that_overlap_too_much_are_refused(monkeypatch):
    monkeypatch.setattr(observed, "_MOST_JOINED_ROWS", 100)
    full = np.indices((6, 6)).reshape(2, -1).T
    cells = ObservedCells((7, 7, 7), simplest_tables((m, full) for m in ([0, 1], [1, 2], [0, 2])))
    with pytest.raises(InputError, match="overlap in 216 ways"):
        cells.shares(0, [np.ones((7, 1))] * 3)
