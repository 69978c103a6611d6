"""Whatever is written is read back the same."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import cells
from hypothesis import example, given
from hypothesis import strategies as st
from reading import Reader

import dask_cpapr as cp
from dask_cpapr.io.opening import as_tensor
from dask_cpapr.runtime import executor_for
from dask_cpapr.utils.bins import BINS


@pytest.mark.parametrize("bin", [*BINS, "300", "0.25"])
@given(st.integers(-2 * 10**9, 4 * 10**9), st.lists(st.integers(0, 9), min_size=1, max_size=4))
def test_the_labels_of_periods(tmp_path_factory, bin, start, steps):
    parse = Reader(tmp_path_factory.mktemp("periods"), writes_store=False)
    step = {"year": 3e7, "quarter": 8e6, "month": 3e6, "week": 6e5, "day": 9e4}.get(bin, 61)
    at = start + np.array(steps) * int(step)
    frame = pd.DataFrame({"k": "x", "at": at.astype("M8[s]") if bin in BINS else at})
    first = parse(frame, "k", f"at:{bin}")
    text = "k,at,n\n" + "".join(f"x,{period},{n}\n" for (_, period), n in first.events.items())
    again = parse(text, "k", f"at:{bin}", count="n")
    assert (again.labels, again.cells) == (first.labels, first.cells)


@given(
    st.lists(st.integers(1, 12), min_size=2, max_size=3),
    st.sampled_from([1, 3, 1900, 2000, 20_240_101, 1.7e9, 0.25]),
    st.sampled_from([0.2, 1.0]),
    st.integers(0, 99),
)
@example([2, 2], 1, 0.2, 0)
def test_tns_files(tmp_path_factory, shape, least, density, seed):
    random = np.random.default_rng(seed)
    counts = (least + random.integers(0, 9, shape)) * (random.random(shape) < density)
    counts[(-1,) * len(shape)] = least
    cp.export(counts, path := tmp_path_factory.mktemp("tns") / "x.tns")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tensor = as_tensor(path, executor_for(None, None, False), None)
    assert (tensor.shape, cells(tensor)) == (
        counts.shape,
        {tuple(at): counts[tuple(at)] for at in np.argwhere(counts)},
    )


SIZES = st.integers(1, 13)
STEPS = st.sampled_from(["MS", "ME", "YS", "W", "D", "6h", "s", "ms"])
COORDINATES = st.one_of(
    st.builds(lambda n, step: pd.date_range("2023-11-30", periods=n, freq=step), SIZES, STEPS),
    st.builds(lambda n: pd.timedelta_range(0, periods=n, freq="1470min"), SIZES),
    st.builds(lambda n: [f"{k:04}" for k in range(1, n + 1)], SIZES),
    st.builds(lambda n: np.arange(n) / 4, SIZES),
    st.builds(lambda n: np.arange(2000, 2000 + n), SIZES),
)


@given(COORDINATES)
def test_the_coordinates_of_xarray(values):
    array = xarray.DataArray(np.ones((2, len(values))), {"k": ["a", "b"], "x": values})
    array = array * (1 + np.arange(len(values)))
    found = cp.cp_apr(array, 1).model.to_xarray()
    assert found["x"].dtype.kind.replace("O", "U") == array["x"].dtype.kind
    assert (found["x"].to_numpy() == array["x"].to_numpy()).all()
    assert (np.diff(found["x_factor"][:, 0]) > 0).all()
