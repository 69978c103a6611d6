"""Partitions, their placement and the tree, each against what it must preserve."""

from collections import Counter
from itertools import pairwise

import dask.config
import numpy as np
import pytest
import reference
from hypothesis import assume, given
from hypothesis import strategies as st

from dask_cpapr import cp_apr
from dask_cpapr.engine.partitions import row_groups
from dask_cpapr.engine.placement import PartitionId, assign
from dask_cpapr.engine.tree import Partial, join
from dask_cpapr.kernels import rowmu
from dask_cpapr.runtime.executor import Worker
from dask_cpapr.tensor import sorted_copy, tensor_in_memory
from dask_cpapr.utils.nonzeros import Nonzeros

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")


def matrix_with_rows(sizes):
    coords = np.array([(i, j) for i, size in enumerate(sizes) for j in range(size)]).T
    return tensor_in_memory(Nonzeros(coords, 1 + coords[1] % 7), (len(sizes), max(sizes)))


def entries(block, row_numbers=None):
    rows = np.repeat(block.rows, np.diff(block.starts.astype(int))).astype(int)
    rows = rows if row_numbers is None else row_numbers[rows]
    return Counter(zip(rows.tolist(), *block.others.T.tolist(), block.counts.tolist(), strict=True))


@given(
    st.lists(st.sampled_from([0, 0, 1, 2, 5, 40]), min_size=1, max_size=30),
    st.sampled_from([1000, 1, 4]),
    st.integers(1, 9),
    st.integers(1, 50),
)
def test_partitions_hold_every_nonzero_once(sizes, heavy_row, count, block_size):
    assume(any(sizes))
    found = Counter()
    copy = sorted_copy(matrix_with_rows(sizes), 0)
    for name, group in row_groups(copy, heavy_row).items():
        partitions = group.partitions(count, block_size)
        assert 1 <= len(partitions) <= count
        overlap = 0 if name == "whole" else 1
        assert all(b.first >= a.first + len(a.rows) - overlap for a, b in pairwise(partitions))
        for partition in partitions:
            assert (group.rows[partition.first :][: len(partition.rows)] == partition.rows).all()
            for block in partition:
                found += entries(block, partition.rows)
                if name == "whole":
                    whole = [sizes[row] for row in partition.rows[block.rows]]
                    assert np.diff(block.starts).tolist() == whole
                else:
                    assert len(block.counts) <= block_size
    assert found == Counter((i, j, 1 + j % 7) for i, n in enumerate(sizes) for j in range(n))


def test_partitions_are_even_when_one_row_holds_half():
    sizes = [100] * 50 + [10_000] + [100] * 50
    for group in row_groups(sorted_copy(matrix_with_rows(sizes), 0), 1000).values():
        for partition in group.partitions(4, 10**6):
            assert partition.spans[0][0].nnz == pytest.approx(2500, rel=0.03)


@given(st.integers(2, 9), st.integers(0, 8))
def test_a_change_of_workers_moves_only_what_it_must(count, which):
    group = row_groups(sorted_copy(matrix_with_rows([3] * 2400), 0), 1000)["whole"]
    partitions = {
        PartitionId(1, 0, "whole", n): p for n, p in enumerate(group.partitions(12 * count, 10**6))
    }

    def placed(names, before):
        owners = assign(
            partitions, [Worker(n, 1, 0) for n in names], {n: before.get(n, ()) for n in names}
        )
        assert sorted(key for own in owners.values() for key in own) == sorted(partitions)
        assert max(map(len, owners.values())) <= len(partitions) // len(names) + 1
        return {name: set(own) for name, own in owners.items()}

    names = [f"worker {n}" for n in range(count)]
    first = placed(names, {})
    fewer = placed([name for name in names if name != names[which % count]], first)
    assert all(own >= first[name] for name, own in fewer.items())
    more = placed([*names, "new"], first)
    assert all(more[name] <= first[name] for name in names)
    assert len(more["new"]) >= len(partitions) // (count + 1) - count


def test_the_tree_adds_shared_rows_and_changes_no_input():
    def partial(first, *values):
        matrix = np.array(values, float)[:, None]
        matrix.flags.writeable = False
        return Partial([(first, (matrix,))], total=len(values), peak=first)

    parts = [partial(0, 1, 2), partial(1, 10), partial(1, 100, 3), partial(5, 4), partial(5, 40, 6)]
    for joined in (join(*parts), join(join(*parts[1::2]), join(*parts[::2]))):
        rows = [(first + n, v) for first, (m,) in joined.ranges for n, v in enumerate(m[:, 0])]
        assert rows == [(0, 1), (1, 112), (2, 3), (5, 44), (6, 6)]
        assert (joined.total, joined.peak) == (8, 5)


@pytest.mark.parametrize("method", ["mu", "rowmu"])
@pytest.mark.parametrize("rank", [3, 131])
def test_rows_too_long_to_gather_follow_the_reference(monkeypatch, method, rank):
    monkeypatch.setattr(rowmu, "GATHERED_BYTES", 40 * 8 * (4 if rank == 3 else 160))  # 40 nonzeros
    X = reference.planted_counts()
    init, options = reference.random_start(X.shape, rank), {"max_iter": 2, "tol": 0}
    result = cp_apr(X, rank, method=method, init=init, extrapolate=False, **options)
    reference.assert_same_model(result.model, reference.algorithm_3(X, init, **options))


def test_no_digit_of_mu_depends_on_how_many_steps_it_computes_ahead(monkeypatch):
    def fit(steps):
        monkeypatch.setattr("dask_cpapr.engine.plan._AHEAD_BYTES", (steps - 1) * 8 * 3 * 12)
        return cp_apr(X, 3, max_iter=2, tol=0, random_state=0).model

    X = np.random.default_rng(0).poisson(2, (12, 11, 10))  # rows of several chunks
    reference.assert_same_model(fit(3), fit(10), 0)


@pytest.mark.parametrize(
    ("rank", "any_rank", "dtype"),
    [(1, 10**6, "float64"), (7, 10**6, "float64"), (7, 0, "float64"), (7, 0, "float32")],
)
@pytest.mark.parametrize("method", ["mu", "rowmu"])
def test_rows_of_every_length_follow_the_reference(method, rank, any_rank, dtype):
    random = np.random.default_rng(0)
    X = random.integers(1, 4, (70, 9, 8)) * (
        np.arange(72).reshape(9, 8) < np.arange(70)[:, None, None]
    )
    init, options = reference.random_start(X.shape, rank), {"max_iter": 2, "tol": 0}
    with dask.config.set({"cpapr.any-rank": any_rank}):
        result = cp_apr(
            X, rank, method=method, init=init, extrapolate=False, dtype=dtype, **options
        )
    expected = reference.algorithm_3(X, init, **options)
    reference.assert_same_model(result.model, expected, 1e-4 if dtype == "float32" else 1e-9)


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_kernels_for_one_rank_agree_with_those_for_any(method):
    X, fits = reference.planted_counts(), []
    options = {"max_iter": 6, "dispersion": 2.0, "smoothing": 0.1, "random_state": 0}
    for any_rank in (0, 10**6):
        with dask.config.set({"cpapr.any-rank": any_rank, "cpapr.split-row": 60}):
            fits.append(cp_apr(X, 7, method=method, **options))
    reference.assert_same_model(fits[0].model, fits[1].model, 1e-7)
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)


@pytest.mark.parametrize("room", [0, 1500, 10**6])
def test_mu_follows_the_reference_however_many_steps_it_computes_ahead(monkeypatch, room):
    monkeypatch.setattr("dask_cpapr.engine.plan._AHEAD_BYTES", room)
    X = reference.planted_counts()
    init, options = reference.random_start(X.shape, 3), {"max_inner": 25, "tol": 1e-3}
    expected, result = reference.algorithm_3(X, init, **options), cp_apr(X, 3, init=init, **options)
    reference.assert_same_model(result.model, expected)
    assert [record.inner_steps for record in result.history] == expected.inner_steps
