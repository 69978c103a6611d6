"""Rounding errors do not decide the order of equal values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dask_cpapr.utils.order import falling_order, rounded, top_rows


@given(
    counts=st.lists(st.integers(-5, 5), min_size=1, max_size=30),
    scale=st.sampled_from([1e-200, 1 / 3, 0.1, 1, 1e200]),
    k=st.integers(1, 40),
    seed=st.integers(0, 2**32),
)
def test_the_order_is_that_of_the_exact_values(counts, scale, k, seed):
    errors = np.random.default_rng(seed).uniform(-1e-15, 1e-15, len(counts))
    values = np.array(counts) * scale * (1 + errors)
    expected = sorted(range(len(counts)), key=lambda row: (-counts[row], row))
    assert falling_order(values).tolist() == expected
    assert top_rows(values, k).tolist() == expected[:k]


def test_a_difference_in_the_eighth_digit_counts():
    assert falling_order([1, 1 + 1e-8, 1e-300, 1.00000001e-300]).tolist() == [1, 0, 3, 2]


def test_rounding_keeps_special_values_and_its_argument():
    values = np.array([0, np.inf, -np.inf, np.nan, -1 / 3])
    assert rounded(values) == pytest.approx(values, rel=1e-9, nan_ok=True)
    assert values[-1] == -1 / 3
