"""The search for the rank with the best score, on made-up scores."""

import math

import numpy as np
import pytest

from dask_cpapr import KruskalModel
from dask_cpapr.analysis.rank.search import RankSearch


def searched(score, most=50):
    def trial(rank, starts):
        assert starts is None or [start.rank for start in starts] == [rank]
        tried.append(rank)
        model = KruskalModel(np.ones(rank), [np.full((3, rank), 1 / 3)] * 2)
        return [model], score(rank, starts is None)

    tried, search = [], RankSearch(trial, most)
    assert search.run(lambda: False)
    return search, tried


@pytest.mark.parametrize("best", range(1, 51))
def test_the_search_finds_the_peak_of_the_scores_in_few_trials(best):
    # Spare components gain a little.
    search, tried = searched(lambda rank, _: min(100 * (rank - best), rank - best))

    # Within a tenth of the limit, the search settles for the limit.
    assert search.best_rank == (best if best <= 45 else 50)
    # Growth tries 1, 4, 8, 16, 32 and 50. Each later trial halves one of the two gaps beside the
    # best, which start at 16 and 18 or less. Last, both neighbours of the best are tried again.
    assert len(tried) <= 6 + math.ceil(math.log2(16)) + math.ceil(math.log2(18)) + 2


def test_a_rank_that_lost_by_a_poor_optimum_is_tried_again():
    def score(rank, is_random):
        return min(100 * (rank - 8), 8 - rank) - 50 * (rank == 8 and is_random)

    assert searched(score)[0].best_rank == 8


def test_a_score_that_rises_ever_more_slowly_has_no_clear_peak():
    slow, _ = searched(lambda rank, _: -1e4 / math.sqrt(rank) - 20 * rank)
    sharp, _ = searched(lambda rank, _: 1e3 * min(rank, 12))

    assert 20 < slow.best_rank < 50
    assert not slow.has_clear_peak
    assert sharp.has_clear_peak
    assert sharp.rank_with_half_the_gain == pytest.approx(6.5)
