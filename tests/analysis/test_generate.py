import tracemalloc

import dask.config
import numpy as np
import pytest
from helpers import cells, cli
from scipy import stats

from dask_cpapr import (
    InputError,
    KruskalModel,
    MemoryLimitError,
    StoreError,
    generate,
    load_model,
    open_tensor,
)
from dask_cpapr.analysis.generator import sample
from dask_cpapr.tensor import identity, margin

SHAPE = (30, 20, 10)


def test_the_model_follows_the_recipe():
    tensor, model = generate((4000, 3000), 10, 1000, random_state=0)
    assert (tensor.shape, tensor.total, model.rank) == ((4000, 3000), 1000, 10)
    assert model.weights.sum() == pytest.approx(1000)
    for factor in model.factors:
        np.testing.assert_allclose(factor.sum(axis=0), 1)
        entries = (factor / factor.max(axis=0) * 100).ravel()
        assert (entries > 1.05).mean() == pytest.approx(0.099, abs=0.001)
        assert entries[entries > 1.05].mean() == pytest.approx(50.5, abs=1.5)
        assert entries[entries <= 1.05].mean() == pytest.approx(0.5, abs=0.01)


def test_the_weights_are_uniform():
    weights = generate((2, 2), 2000, 10, random_state=0)[1].weights
    assert stats.kstest(weights / weights.max(), "uniform").pvalue > 0.01


def test_counts_follow_any_model():
    random = np.random.default_rng(0)
    factors = [random.random((size, 3)) * size for size in (6, 5, 4)]
    factors[1][4] = 0
    model = KruskalModel([1.0, 0.0, 3.0], factors, mode_names=["a", "b", "c"])
    tensor = sample(model, 300_000, seed=1)
    counts = tensor.to_coo().todense()
    means = np.einsum("r,ir,jr,kr->ijk", model.weights, *factors)
    assert tensor.mode_names == ("a", "b", "c")
    assert not counts[:, 4].any()
    expected = means[means > 0] * 300_000 / means.sum()
    assert 0.001 < stats.chisquare(counts[means > 0], expected).pvalue < 0.999


def test_a_long_mode_follows_its_column():
    column = np.tile([1.0, 0.0, 2.0, 5.0], 25_000)[:, np.newaxis]
    totals = margin(sample(KruskalModel([1.0], [[[1.0]], column]), 200_000, seed=0), 1)
    by_kind, by_tenth = totals.reshape(-1, 4).sum(axis=0), totals.reshape(10, -1).sum(axis=1)
    assert by_kind[1] == 0
    assert stats.chisquare(by_kind[[0, 2, 3]], [25_000, 50_000, 125_000]).pvalue > 0.001
    assert stats.chisquare(by_tenth).pvalue > 0.001


def test_blocks_are_independent():
    flat = np.ones((60_000, 2))
    tensor = sample(KruskalModel([1.0, 1.0], [flat, flat, flat]), 300_000, seed=0)
    assert tensor.nnz == 300_000


def test_one_seed_gives_one_tensor_anywhere(tmp_path, client):
    problem = ((300, 200, 100), 2, 200_000)
    in_memory, model = generate(*problem, random_state=5)
    with dask.config.set({"cpapr.block-size": 50_000}):
        cut_small, same = generate(*problem, store=tmp_path / "a", chunk_size=9999, random_state=5)
    on_cluster, _ = generate(*problem, store=tmp_path / "b", random_state=5, client=client)
    assert identity(in_memory) == identity(cut_small) == identity(on_cluster)
    assert identity(generate(*problem, random_state=6)[0]) != identity(in_memory)
    np.testing.assert_array_equal(model.factors[2], same.factors[2])
    open_tensor(tmp_path / "b").verify()


def test_memory_does_not_grow_with_the_events(tmp_path):
    def peak(events):
        tracemalloc.start()
        try:
            generate((3000, 2000, 1000), 4, events, store=tmp_path / str(events), random_state=0)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    with dask.config.set({"cpapr.block-size": 2**17, "num_workers": 1}):
        assert peak(1_600_000) < 1.3 * peak(400_000)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (((5,), 2, 10), InputError, "at least 2 modes"),
        ((SHAPE, 0, 10), InputError, "rank"),
        ((SHAPE, 2, 0), InputError, "events"),
        ((SHAPE, 2, 10.5), InputError, "events"),
        ((SHAPE, 2, 10**10), MemoryLimitError, "store="),
        (((10**9, 10**9), 50, 10), MemoryLimitError, "smaller shape or rank"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        generate(*arguments, memory_limit="2GiB")


def test_a_store_is_replaced_only_on_request(tmp_path):
    generate(SHAPE, 2, 100, store=tmp_path / "t")
    with pytest.raises(StoreError, match="overwrite"):
        generate(SHAPE, 2, 200, store=tmp_path / "t")
    generate(SHAPE, 2, 300, store=tmp_path / "t", overwrite=True)
    assert open_tensor(tmp_path / "t").total == 300


def test_the_command_writes_the_tensor_and_the_truth(tmp_path):
    words = ["--shape", "30,20,10", "--rank", 3, "--events", "2e3", "--truth", tmp_path / "truth"]
    facts = cli("generate", tmp_path / "t", *words, "--json").json
    tensor, model = generate(SHAPE, 3, 2000, random_state=facts["seed"])
    assert (facts["shape"], facts["nnz"], facts["total"]) == (list(SHAPE), tensor.nnz, 2000)
    assert cells(open_tensor(tmp_path / "t")) == cells(tensor)
    np.testing.assert_array_equal(load_model(tmp_path / "truth").factors[0], model.factors[0])

    taken = cli("generate", tmp_path / "other", *words)
    assert taken.status == 1
    assert "--force" in taken.err
    assert not (tmp_path / "other").exists()
    assert "overlap" in cli("generate", tmp_path / "truth", *words, "--force").err
    assert (
        "total 2,000 (seed 4)"
        in cli("generate", tmp_path / "t", *words, "--force", "--seed", 4).out
    )
    assert cli("generate", tmp_path / "t", *words, "--events", "1.5").status == 2
