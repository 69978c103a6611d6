"""`explore`, `intervals` and `select_rank` on counts that come in bursts."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import cli
from scipy import stats

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, cp_apr, explore, intervals, select_rank
from dask_cpapr.analysis.scores import best_matching
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.held_out_cells import split_cells

SIZES = {
    "logarithmic": lambda size: np.random.default_rng(0).logseries(50 / 51, size),
    "zipf": lambda size: np.random.default_rng(0).zipf(1.8, size),
}


def planted(sizes, seed=1):
    """Counts of 4,000 bursts, and their factors with equal weights."""
    factors = dask_cpapr.generate((60, 50, 30), 4, 1, random_state=seed)[1].factors
    truth = KruskalModel(np.full(4, 1000.0), factors)
    bursts = np.random.default_rng(seed).poisson(reference.means(truth))
    return reference.in_bursts(bursts, SIZES[sizes]), truth


@pytest.mark.slow
@pytest.mark.parametrize("sizes", SIZES)
def test_explore_finds_the_planted_rank_and_bounds_it(sizes):
    held = []
    for seed in (1, 2, 3):  # one problem has too few large entries to measure a share
        counts, truth = planted(sizes, seed)

        result = explore(counts, random_state=0)

        assert result.model.rank == 4
        pairs = best_matching(*((np.ones(4), model.factors) for model in (truth, result.model)))
        assert pairs.cosines.prod(axis=0).mean() > 0.95
        assert result.model.weights == pytest.approx(counts.sum() / 4, rel=0.15)
        assert result.options["dispersion"] > 30
        assert result.rank_reason.startswith("The held-out score decided the rank")
        assert result.ranks.set_index("rank")["stable"][4] == 1
        held.append(reference.coverage(result.intervals, truth, result.model)[1])
    assert 0.88 <= np.mean(held) <= 0.99


def test_theta_is_near_0_for_many_events_in_a_small_matrix_and_the_rank_does_not_run_up():
    tensor, _ = dask_cpapr.generate((40, 60), 4, 5_000_000, random_state=0)
    result = explore(tensor, random_state=0)
    assert result.model.rank == 4
    assert result.options["dispersion"] < 0.1


@pytest.mark.slow
def test_stability_decides_where_patterns_split_into_ever_finer_ones():
    # Each of four blocks is a smooth ridge, which any number of components only approximates.
    random, place = np.random.default_rng(0), np.arange(30)
    gaps = np.minimum(gap := abs(place[:, np.newaxis] - place), 30 - gap)
    ridge = 0.5 + np.exp(-((gaps / 3) ** 2))
    means = np.einsum("ij,k->ijk", np.kron(np.eye(4), ridge), np.full(6, 10.0))

    result = explore(random.poisson(means), max_rank=24, random_state=0)

    scores = result.ranks.set_index("rank")["held_out_log_likelihood"]
    assert result.model.rank == 4 < scores.idxmax()
    assert result.rank_reason.startswith("Stability decided the rank. More than 4 components")
    assert (result.stability > 0.9).all()


def test_poisson_intervals_of_bursts_warn_and_the_option_mends_them():
    counts, truth = planted("logarithmic")
    model = cp_apr(counts, 4, method="cd", init=truth, dispersion="auto").model

    with pytest.warns(UserWarning, match="ranges are too narrow"):
        narrow = intervals(counts, model, random_state=0)
    wide = intervals(counts, model, dispersion="auto", random_state=0)

    assert reference.coverage(narrow, truth, model)[1] < 0.5
    assert 0.88 <= reference.coverage(wide, truth, model)[1] <= 0.99


def test_select_rank_needs_held_out_cells_to_stop():
    counts, _ = planted("logarithmic")
    how = {"ranks": [2, 4, 8], "n_init": 1, "search": 1, "smoothing": 0.1, "random_state": 0}

    assert select_rank(counts, **how).best_rank == 8
    assert select_rank(counts, dispersion="auto", **how).best_rank == 4
    with pytest.raises(InputError, match="split_by must be"):
        select_rank(counts, split_by="rows", **how)


@pytest.mark.parametrize("density", [0.02, 3])  # cells are summed in closed form, or listed
@pytest.mark.filterwarnings("ignore:Counts in missing cells")
def test_the_score_of_held_out_cells_is_that_of_a_dense_mask(density):
    random, shape, theta = np.random.default_rng(0), (20, 20, 9), 2.0
    model = KruskalModel(*reference.random_start(shape, 2))
    M = reference.means(model) * (scale := density * np.prod(shape) / reference.means(model).sum())
    model, X = KruskalModel(model.weights * scale, model.factors), random.poisson(M)
    table = pd.DataFrame({"mode0": [1, 2, 3], "mode2": [0, 0, 5]})
    observed = reference.observed_cells(shape, [table])

    with (
        Problem.prepare(X, Resources(), missing=table).observed() as problem,
        split_cells(problem, 0.2, 3) as split,
    ):
        score = split.score(model, theta, is_smoothed=True)
        is_held = split.training.held_out.contains(np.indices(shape))
        training = split.training.tensor.to_coo().todense()

    assert is_held.mean() == pytest.approx(0.2)
    assert (is_held == is_held.transpose(1, 0, 2)).all()
    assert (training == X * observed * ~is_held).all()
    totals = [training.sum(axis=others) + 0.5 for others in ((1, 2), (0, 2), (0, 1))]
    usual = training.sum() * np.einsum("i,j,k->ijk", *(rows / rows.sum() for rows in totals))
    chances = 0.01 * usual / (usual + X) / (usual + X + 1)
    for weight, excess in (0.7, theta), (0.2, theta + 0.01 * M), (0.09, theta + 0.3 * M):
        chances += weight * stats.nbinom.pmf(X, M / excess, 1 / (1 + excess))
    logs = np.log(chances)
    if density < 1:
        logs[X == 0] = stats.nbinom.logpmf(0, M / theta, 1 / (1 + theta))[X == 0]
    assert score == pytest.approx(logs[is_held & observed].sum(), rel=1e-9)


def test_an_undirected_log_gives_its_groups_and_the_command_says_why(tmp_path):
    random = np.random.default_rng(0)
    groups = random.integers(3, size=1500)
    a, b = 12 * groups + random.integers(12, size=(2, 1500))
    log = pd.DataFrame({"a": a, "b": b, "hour": random.integers(8, size=1500)})
    log["n"] = random.logseries(0.95, 1500)
    log[a != b].to_csv(path := tmp_path / "contacts.csv", index=False)
    words = ["-m", "a", "-m", "b", "-m", "hour", "--count", "n", "--undirected", "a,b"]

    printed = cli("explore", path, *words, "--seed", 0, "--out", tmp_path / "result.zarr").out

    result = dask_cpapr.load_result(tmp_path / "result.zarr")
    largest = pd.Series(result.model.factors[0].argmax(axis=1))
    assert result.model.rank == largest.nunique() == 3
    assert (largest.groupby(result.model.labels[0] // 12).nunique() == 1).all()
    assert result.rank_reason in " ".join(printed.split())
