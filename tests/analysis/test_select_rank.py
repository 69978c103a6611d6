import tracemalloc
from collections import Counter

import dask.config
import numpy as np
import pandas as pd
import pytest
from helpers import cells, cli
from scipy import stats

from dask_cpapr import ConvergenceWarning, InputError, KruskalModel, generate, select_rank
from dask_cpapr.engine import passes
from dask_cpapr.io.opening import as_tensor
from dask_cpapr.problem import Problem
from dask_cpapr.problem.held_out_events import EventSplit, split
from dask_cpapr.runtime import executor_for
from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import read_all
from dask_cpapr.tensor import tensor_in_memory

PROBLEM = ((40, 30, 20), 3, 20_000)


def sides(tensor, seed=0, fraction=0.2):
    parts = split(tensor, fraction, seed, executor_for())
    return [tensor_in_memory(read_all(side), tensor.shape) for side in parts]


def test_the_split_is_binomial_and_loses_no_event():
    tensor = as_tensor(np.full((8, 4096), 6), executor_for(), None)
    training, held = sides(tensor, fraction=0.3)
    assert Counter(cells(training)) + Counter(cells(held)) == cells(tensor)
    drawn = held.to_coo().todense()
    expected = stats.binom.pmf(range(7), 6, 0.3) * drawn.size
    assert stats.chisquare(np.bincount(drawn.ravel()), expected).pvalue > 0.001
    assert np.abs(np.corrcoef(drawn) - np.eye(8)).max() < 0.06
    assert cells(sides(tensor, seed=1, fraction=0.3)[1]) != cells(held)
    with dask.config.set({"cpapr.block-size": 5000}):
        assert cells(sides(tensor, fraction=0.3)[1]) == cells(held)


def test_the_held_out_score_is_finite_where_the_model_has_no_rate():
    tensor, truth = generate((90, 8, 7), 2, 300, random_state=0)
    training, held = sides(tensor)
    kept, unseen = training.to_coo().todense(), held.to_coo().todense()
    # A fit gives no rate to a row whose events were all held out, and nor do the plain margins.
    is_new = ~kept.any(axis=(1, 2))
    assert unseen[is_new].any()
    truth.factors[0][is_new] = 0
    factors = [factor / factor.sum(axis=0) for factor in truth.factors]
    margins = [kept.sum(axis=axes) + 0.5 for axes in [(1, 2), (0, 2), (0, 1)]]
    background = np.einsum("i,j,k->ijk", *(m / m.sum() for m in margins)) * kept.sum()
    means = (0.999 * np.einsum("r,ir,jr,kr->ijk", truth.weights, *factors) + background / 1000) / 4
    executor = executor_for()
    parts = split(tensor, 0.2, 0, executor)[1]
    model = KruskalModel(truth.weights, factors)
    score = EventSplit(Problem(training, executor), parts).score(model, 0, is_smoothed=False)
    assert np.isfinite(score)
    assert score == pytest.approx((unseen * np.log(means) - means).sum())


def test_the_true_rank_wins_and_is_stable():
    found = select_rank(generate(*PROBLEM, random_state=1)[0], [5, 2, 3, 4, 3], random_state=0)
    table = found.table.set_index("rank")
    assert found.best_rank == 3
    assert table.index.tolist() == [2, 3, 4, 5]
    assert table["train_log_likelihood"].is_monotonic_increasing
    assert table["stability"][3] > 0.99 > table["stability"][5]
    assert table["converged"].all()
    assert "Best rank: 3" in repr(found)
    assert "held_out_log_likelihood" in found._repr_html_()
    drawn = [list(line.get_xdata()) for axes in found.plot().axes for line in axes.lines]
    assert [2, 3, 4, 5] in drawn


def test_one_seed_gives_one_table_anywhere(tmp_path, client, monkeypatch):
    stored, _ = generate(*PROBLEM, store=tmp_path / "t.zarr", random_state=1)
    options = {"ranks": [2, 3], "n_init": 2, "max_iter": 4}
    with pytest.warns(ConvergenceWarning, match="rank 2, 3") as caught:
        in_memory = select_rank(stored.to_coo(), **options)
    assert len(caught) == 1
    assert not in_memory.table["converged"].any()
    monkeypatch.setattr(passes, "_MOST_IN_MEMORY", 0)
    with dask.config.set({"cpapr.block-size": 3000}), pytest.warns(ConvergenceWarning):
        afar = select_rank(stored, random_state=in_memory.random_state, client=client, **options)
    pd.testing.assert_frame_equal(afar.table, in_memory.table, rtol=1e-6)
    assert [path.name for path in tmp_path.iterdir()] == ["t.zarr"]


def test_a_store_on_s3_is_split_beside_itself(s3, monkeypatch):
    url = "s3://bucket/ranks/t.zarr"
    generate(*PROBLEM, store=url, storage_options=s3, random_state=1)
    folder, seen = Location.parse(url, s3).parent, []
    monkeypatch.setattr(passes, "_MOST_IN_MEMORY", 0)
    options = {"n_init": 1, "callback": lambda _: seen.append(len(folder.entries()))}
    assert select_rank(url, [1, 3], storage_options=s3, random_state=0, **options).best_rank == 3
    assert set(seen) == {2}
    assert folder.entries() == ["t.zarr"]


def test_the_split_does_not_hold_the_tensor(tmp_path):
    tensor, _ = generate((900, 800, 700), 4, 800_000, store=tmp_path / "t", chunk_size=2**14)
    executor = executor_for()
    executor.driver_room = 2**24
    with dask.config.set({"cpapr.block-size": 2**14}):
        kept = split(tensor, 0.2, 0, executor)[0]
        tracemalloc.start()
        try:
            with passes.temporary_tensor(
                tensor, kept, tensor.shape, executor, None, if_empty=""
            ) as training:
                assert training.total == pytest.approx(640_000, abs=2000)
                assert tracemalloc.get_traced_memory()[1] < 10 * tensor.nnz
        finally:
            tracemalloc.stop()


def test_scratch_is_cleared_after_a_failure(tmp_path, monkeypatch):
    def fail(record):
        assert any((tmp_path / "scratch").iterdir())
        raise KeyboardInterrupt

    monkeypatch.setattr(passes, "_MOST_IN_MEMORY", 0)
    with pytest.raises(KeyboardInterrupt):
        select_rank(generate(*PROBLEM)[0], [2, 3], scratch=tmp_path / "scratch", callback=fail)
    assert not any((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ranks": 5}, "range"),
        ({"ranks": []}, "range"),
        ({"ranks": "2-5"}, "range"),
        ({"ranks": [0, 1]}, "rank must"),
        ({"ranks": range(1, 10**12)}, "above the limit"),
        ({"held_out": 1}, "between 0 and 1"),
        ({"held_out": 1e-9}, "one side of the split"),
        ({"held_out": 1 - 1e-9}, "one side of the split"),
        ({"n_init": 0}, "n_init"),
        ({"checkpoint": "somewhere"}, "one fit"),
        ({"maxiter": 3}, "option 'maxiter'"),
        ({"method": "newton"}, "method"),
        ({"tensor": np.full((3, 3), 1.5)}, "whole counts"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        select_rank(**{"tensor": np.ones((3, 3)), "ranks": [1], "random_state": 0} | options)


def test_the_command_prints_the_table_and_draws_it(tmp_path):
    tensor, _ = generate(*PROBLEM, store=tmp_path / "t.zarr", random_state=1)
    words = ["select-rank", tmp_path / "t.zarr", "--ranks", "1-5:2,2", "--seed", 3, "--starts", 1]
    plot = ["--plot", tmp_path / "ranks.png"]
    facts = cli(*words, *plot, "--json").json
    table = select_rank(tensor, [1, 2, 3, 5], random_state=3, n_init=1).table
    assert (facts["best_rank"], facts["seed"]) == (3, 3)
    pd.testing.assert_frame_equal(pd.DataFrame(facts["table"]).astype(table.dtypes), table)
    assert (tmp_path / "ranks.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in cli(*words, *plot).err
    assert "Best rank: 3" in cli(*words, *plot, "--force").out
    assert ".png" in cli(*words, "--plot", tmp_path / "ranks.doc").err
    for ranks in ["5-2", "0-3", "two", "2-4:0"]:
        assert cli(*words, "--ranks", ranks).status == 2
