"""How much more than Poisson counts vary around a model's means."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from dask_cpapr.analysis.scoring.expected import ExpectedCounts
from dask_cpapr.engine.passes import scan
from dask_cpapr.model import KruskalModel
from dask_cpapr.problem.observed import observed_in
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import spans_for
from dask_cpapr.utils.missing import CellSet

_POWERS_OF_TEN = np.arange(-4.0, 9.0)
_SMALLEST_MEAN = 1e-280


def estimated_dispersion(expected: ExpectedCounts) -> float:
    """The likeliest theta for negative binomial counts with variance (1 + theta) times the mean.

    The empty cells' part of the likelihood follows from the sum of the means. Cells without a
    rate are left out.
    """
    total, model, executor = expected.events, expected.unlabelled_model(), expected.problem.executor
    spans = spans_for(expected.problem.tensor, executor)

    def likelihoods(powers: np.ndarray) -> np.ndarray:
        thetas = 10**powers
        task = partial(_of_nonzeros, thetas=thetas, untested=expected.untested)
        parts = scan("fit-dispersion", task, model, spans, executor)
        return sum(parts, -total * np.log1p(thetas) / thetas)

    if (best := int(likelihoods(_POWERS_OF_TEN).argmax())) == 0:
        return 0.0
    power, step = _POWERS_OF_TEN[best], 1.0
    for _ in range(2):
        powers = power + (step := step / 4) * np.arange(-4, 5)
        values = likelihoods(powers)
        power = powers[best := int(values[1:-1].argmax()) + 1]
    left, middle, right = values[best - 1 : best + 2]
    bend = left - 2 * middle + right
    shift = np.clip((left - right) / (2 * bend), -1, 1) if bend < 0 else 0  # the top of a parabola
    return float(10 ** (power + step * shift))


def _of_nonzeros(
    model: KruskalModel, pieces: Sequence[Piece], *, thetas: np.ndarray, untested: CellSet | None
) -> np.ndarray:
    """For each theta, what the nonzeros add to the log-likelihood of an empty tensor."""
    sums = np.zeros(len(thetas))
    for piece in pieces:
        coords, counts = observed_in(piece.read(), untested)
        means = model.predict(coords)
        is_rated = means > _SMALLEST_MEAN
        sums -= np.count_nonzero(is_rated & (counts == 1)) * np.log1p(thetas)
        several = np.flatnonzero(is_rated & (counts > 1))
        counts, means = counts[several].astype(np.float64), means[several]
        sums -= counts.sum() * np.log1p(1 / thetas)
        sums -= [special.betaln(counts, means / theta).sum() for theta in thetas]
    return sums
