from itertools import permutations

import numpy as np
import pytest

from dask_cpapr import InputError, KruskalModel, factor_match_score
from dask_cpapr.analysis.scores import best_matching


def random_model(rank, seed, shape=(7, 6, 5)):
    random = np.random.default_rng(seed)
    return KruskalModel(random.random(rank), [random.random((size, rank)) ** 4 for size in shape])


def pair_score(a, r, b, s):
    """The formula of the paper's appendix."""
    size, other_size, score = a.weights[r], b.weights[s], 1
    for x, y in zip(a.factors, b.factors, strict=True):
        length, other_length = np.linalg.norm(x[:, r]), np.linalg.norm(y[:, s])
        size, other_size = size * length, other_size * other_length
        score *= x[:, r] @ y[:, s] / (length * other_length)
    return score * (1 - abs(size - other_size) / max(size, other_size))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("smaller", "larger"), [(1, 1), (4, 4), (2, 5)])
def test_the_score_is_the_best_over_all_matchings(smaller, larger, seed):
    a, b = random_model(smaller, seed), random_model(larger, seed + 100)
    best = max(
        np.mean([pair_score(a, r, b, s) for r, s in enumerate(chosen)])
        for chosen in permutations(range(larger), smaller)
    )
    assert factor_match_score(a, b) == pytest.approx(best, rel=1e-12)
    assert factor_match_score(b, a) == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("scale", [3.0, 1e200])
def test_order_and_scale_do_not_matter(scale):
    model, order = random_model(4, 0), [2, 0, 3, 1]
    first, second, third = (factor[:, order] for factor in model.factors)
    same = (model.weights[order], [first * scale, second / scale, third])
    assert 1 - 1e-12 < factor_match_score(model, same) <= 1


def test_a_dead_component_matches_only_another():
    model = random_model(4, 0)
    no_weight = KruskalModel(model.weights * [1, 1, 1, 0], model.factors)
    no_column = KruskalModel(model.weights, [model.factors[0] * [1, 1, 1, 0], *model.factors[1:]])
    assert factor_match_score(model, no_weight) == pytest.approx(0.75)
    assert factor_match_score(model, no_column) == pytest.approx(0.75)
    assert factor_match_score(no_weight, no_column) == pytest.approx(1)


def test_the_matching_pairs_columns_of_either_sign():
    model, order = random_model(3, 0), [1, 2, 0]
    flipped = [f[:, order] * sign for f, sign in zip(model.factors, (-1, -1, 1), strict=True)]
    matching = best_matching((model.weights, model.factors), (model.weights[order], flipped))
    assert matching.second.tolist() == [2, 0, 1]
    np.testing.assert_allclose(matching.cosines, 1)


def test_other_shapes_and_other_things_are_refused():
    with pytest.raises(InputError, match="7 x 6 x 5 and 7 x 6"):
        factor_match_score(random_model(2, 0), random_model(2, 0, (7, 6)))
    with pytest.raises(InputError, match="b must be a KruskalModel"):
        factor_match_score(random_model(2, 0), "model.zarr")
