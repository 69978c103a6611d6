"""Partitions, tiles, the tree and streaming, each against what it must preserve."""

from collections import Counter
from itertools import pairwise

import dask.config
import numpy as np
import pytest
import reference
from hypothesis import assume, given
from hypothesis import strategies as st

from dask_cpapr import cp_apr, generate
from dask_cpapr.engine.loaded import read_block
from dask_cpapr.engine.partitions import row_groups
from dask_cpapr.engine.tree import Partial, join
from dask_cpapr.kernels.layout import tiled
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
    st.sampled_from([None, 1, 4]),
    st.integers(1, 9),
    st.integers(1, 50),
)
def test_partitions_hold_every_nonzero_once(sizes, heavy_row, count, block_size):
    assume(any(sizes))
    found = Counter()
    copy = sorted_copy(matrix_with_rows(sizes), 0)
    for name, group in row_groups(copy, len(sizes), heavy_row).items():
        numbers = group.take(np.arange(len(sizes)))
        partitions = group.partitions(count, block_size)
        assert 1 <= len(partitions) <= count
        overlap = 0 if name == "light" else 1
        assert all(b.first >= a.stop - overlap for a, b in pairwise(partitions))
        for partition in partitions:
            for block in map(read_block, partition.blocks):
                found += entries(block, numbers[partition.first : partition.stop])
                if name == "light":
                    whole = [sizes[row] for row in numbers[partition.first + block.rows]]
                    assert np.diff(block.starts).tolist() == whole
                else:
                    assert len(block.counts) <= block_size
    assert found == Counter((i, j, 1 + j % 7) for i, n in enumerate(sizes) for j in range(n))


def test_partitions_are_even_when_one_row_holds_half():
    sizes = [100] * 50 + [10_000] + [100] * 50
    (group,) = row_groups(sorted_copy(matrix_with_rows(sizes), 0), len(sizes), None).values()
    for partition in group.partitions(8, 10**6):
        assert partition.blocks[0][0].nnz == pytest.approx(2500, rel=0.03)


def test_tiles_reorder_and_lose_nothing():
    tensor, _ = generate((5, 300, 200), 2, 30_000, random_state=0)
    (partition,) = row_groups(sorted_copy(tensor, 0), 5, None)["all"].partitions(1, 10**6)
    block = read_block(partition.blocks[0])
    in_tiles = tiled(block, (300, 200), row_bytes=2**12)
    assert len(in_tiles.rows) > 10 * len(block.rows)
    assert entries(in_tiles) == entries(block)
    for start, stop in pairwise(in_tiles.starts.tolist()):
        assert np.ptp(in_tiles.others[start:stop], axis=0).max() < 128


def test_the_tree_adds_shared_rows_and_changes_no_input():
    def partial(first, *values):
        matrix = np.array(values, float)[:, None]
        matrix.flags.writeable = False
        return Partial([(first, (matrix,))], total=len(values), peaks=(first, -first))

    parts = [partial(0, 1, 2), partial(1, 10), partial(1, 100, 3), partial(5, 4), partial(5, 40, 6)]
    for joined in (join(*parts), join(join(*parts[:2]), join(*parts[2:]))):
        rows = [(first + n, v) for first, (m,) in joined.ranges for n, v in enumerate(m[:, 0])]
        assert rows == [(0, 1), (1, 112), (2, 3), (5, 44), (6, 6)]
        assert (joined.total, joined.peaks) == (8, (5, 0))


def test_a_fit_in_tiles_follows_the_reference():
    X = np.random.default_rng(0).poisson(0.5, (3, 1500, 40))
    init = reference.random_start(X.shape, 100)  # rows of 800 bytes: several tiles
    with dask.config.set({"cpapr.partitions": 2}):
        result = cp_apr(X, 100, init=init, max_iter=1, max_inner=3)
    expected = reference.algorithm_3(X, init, max_iter=1, max_inner=3)
    reference.assert_same_model(result.model, expected)
