"""How alike two models are, whatever the order and scale of their components."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dask_cpapr.alignment import UNKNOWN, Matcher
from dask_cpapr.model import as_model

Parts = tuple[np.ndarray, Sequence[np.ndarray]]


class Matching(NamedTuple):
    """Component `first[p]` of one model is paired with `second[p]` of the other."""

    first: np.ndarray
    second: np.ndarray
    scores: np.ndarray  # of each pair
    cosines: np.ndarray  # shaped (modes, pairs)


def factor_match_score(a: Any, b: Any) -> float:
    """The paper's factor match score: 1 for equal models, 0 for models with nothing in common.

    A pair of components scores the product of the cosines between their columns, times the
    ratio of the smaller component's Euclidean norm to the larger's. The result is the mean
    over the pairs of the best one-to-one matching. With unequal ranks every component of the
    smaller model is paired, and the larger model's spare components do not count.

    Parameters
    ----------
    a, b : KruskalModel, FitResult, (weights, factors), or a pyttb or TensorLy model
        Two models, in either order. Modes are matched by name and rows by label, where both
        have them, and otherwise by position. A label that one model lacks counts as 0 there.

    Examples
    --------
    >>> factors = [[[1.0], [0.0]], [[1.0]]]
    >>> round(factor_match_score(([4.0], factors), ([3.0], factors)), 6)
    0.75
    """
    first, second = as_model(a, "a"), as_model(b, "b")
    alignment = Matcher(first, second, "the first model", "the second model").align()
    ours, theirs = list(first.factors), alignment.take(second.factors)
    for n, (mode, rows) in enumerate(zip(alignment.modes, alignment.rows, strict=True)):
        if rows is not None:
            only_theirs = np.delete(second.factors[mode], rows[rows != UNKNOWN], axis=0)
            ours[n] = np.concatenate([ours[n], np.zeros((len(only_theirs), first.rank))])
            theirs[n] = np.concatenate([theirs[n], only_theirs])
    matching = best_matching((first.weights, ours), (second.weights, theirs))
    return float(matching.scores.mean())


def best_matching(first: Parts, second: Parts) -> Matching:
    """The matching with the highest score. Entries may be negative, as least squares has them."""
    (sizes, units), (other_sizes, other_units) = _unit_columns(*first), _unit_columns(*second)
    cosines = np.abs([a.T @ b for a, b in zip(units, other_units, strict=True)]).clip(max=1)
    # The paper's 1 - |x - y| / max(x, y) is min / max; in logarithms no scale overflows.
    with np.errstate(invalid="ignore"):
        gaps = np.abs(sizes[:, np.newaxis] - other_sizes)
    # Two components that are both 0 everywhere are equal, whatever their columns hold.
    scores = np.where(np.isnan(gaps), 1, np.exp(-gaps) * cosines.prod(axis=0))
    rows, columns = linear_sum_assignment(scores, maximize=True)
    return Matching(rows, columns, scores[rows, columns], cosines[:, rows, columns])


def _unit_columns(
    weights: np.ndarray, factors: Sequence[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The logarithm of each component's norm, and the factors with columns of length 1."""
    units = []
    with np.errstate(divide="ignore"):
        log_norms = np.log(np.abs(weights))
        for factor in factors:
            largest = np.abs(factor).max(axis=0)
            unit = factor / np.where(largest > 0, largest, 1)
            lengths = np.sqrt(np.einsum("ir,ir->r", unit, unit))
            unit /= np.where(lengths > 0, lengths, 1)
            log_norms = log_norms + np.log(largest) + np.log(lengths)
            units.append(unit)
    return log_norms, units
