"""A model's log-likelihood on a tensor, and its factor match score with another model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.plan import Job
from dask_cpapr.errors import warn
from dask_cpapr.model import KruskalModel, as_model, normalised
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.observed import expected_events
from dask_cpapr.solvers.sweep import scored
from dask_cpapr.state import Point
from dask_cpapr.utils.checks import PathLike, StorageOptions
from dask_cpapr.utils.labels import Matcher, in_common_rows

Parts = tuple[np.ndarray, Sequence[np.ndarray]]


def log_likelihood(
    tensor: Any,
    model: Any,
    *,
    missing: Any = None,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> float:
    """Score how well a model explains a tensor. Higher is better.

    The score is the sum of x log m over the nonzeros, minus the sum of m over all cells, for counts
    x and expected counts m. As in pyttb and Tensor Toolbox, the constant sum of log x! is left out.
    It is this Poisson score even for a result with a dispersion.

    Modes are matched by name and rows by label, where both sides have them, and otherwise by
    position. A label that only the model has counts as a row without events.

    Parameters
    ----------
    tensor : CountTensor, path or array
        The counts.
    model : KruskalModel, FitResult or (weights, factors)
        The model. A pyttb or TensorLy model works too.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells that were not observed, as for `cp_apr`. Both sums leave them out. The default is
        those of the FitResult.
    scratch : path or URL, optional
        A folder for a temporary copy of a large tensor. Every worker must reach it. By default it
        is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    float
        Minus infinity if the model expects exactly 0 events in a cell that has some.

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([1.0], [[[1.0]], [[1.0], [2.0]]])
    >>> dask_cpapr.log_likelihood(np.array([[3, 0]]), model)
    -3.0
    """
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    problem = Problem.prepare(tensor, resources, model=model, missing=missing)
    tensor, model = problem.tensor, as_model(model)
    alignment = Matcher(tensor, model).align()
    if unknown := alignment.unknown_labels():
        warn(
            f"The model lacks some of the tensor's labels ({unknown}). It gives their cells no "
            "rate, so any event there makes the log-likelihood minus infinity. Fit those rows "
            "with fold_in, or leave them out of the tensor."
        )
    cells = problem.missing_in(tensor, is_quiet=not alignment.has_same_rows)
    # Each worker needs the other factors whole, but only its own rows of this one.
    longest = [tensor.shape.index(max(tensor.shape))]
    with problem.with_tensor(tensor, cells).observed() as observed:
        job = Job(observed.tensor, model.rank, longest, models=1, is_one_pass=True, missing=cells)
        with Engine(job, problem.executor) as engine:
            aligned = normalised(KruskalModel(model.weights, alignment.take(model.factors)))
            found = scored(engine, Point(aligned.weights, aligned.factors)).log_likelihood
    assert found is not None
    if alignment.has_same_rows:
        return found
    # The rows that only the model has expect events too.
    pairs = zip(tensor.labels, (model.labels[mode] for mode in alignment.modes), strict=True)
    whole = KruskalModel(
        model.weights,
        [model.factors[mode] for mode in alignment.modes],
        mode_names=tensor.mode_names,
        labels=[ours if theirs is None else theirs for ours, theirs in pairs],
    )
    in_whole = problem.missing_in(whole, is_quiet=True)
    return found + expected_events(aligned, cells) - expected_events(whole, in_whole)


class Matching(NamedTuple):
    """Component `first[p]` of one model is paired with `second[p]` of the other."""

    first: np.ndarray
    second: np.ndarray
    scores: np.ndarray  # of each pair
    cosines: np.ndarray  # shaped (modes, pairs)


def factor_match_score(a: Any, b: Any) -> float:
    """Score how similar two models are, by the factor match score of Chi and Kolda's paper.

    A pair of components scores the product of the cosines between their columns, times the ratio of
    the smaller component's Euclidean norm to the larger's. The result is the mean over the best
    one-to-one matching. If the ranks differ, the larger model's extra components do not count.

    Parameters
    ----------
    a, b : KruskalModel, FitResult or (weights, factors)
        Two models, in either order; pyttb and TensorLy models work too. Modes are matched by name
        and rows by label, where both have them, and otherwise by position. A label that one model
        lacks counts as 0 there.

    Returns
    -------
    float
        1 for equal models, and 0 for models with nothing in common.

    Examples
    --------
    >>> factors = [[[1.0], [0.0]], [[1.0]]]
    >>> round(dask_cpapr.factor_match_score(([4.0], factors), ([3.0], factors)), 6)
    0.75
    """
    first, second = as_model(a, "a"), as_model(b, "b")
    alignment = Matcher(first, second, "the first model", "the second model").align()
    places = zip(first.factors, alignment.modes, alignment.rows, strict=True)
    pairs = [in_common_rows(own, second.factors[mode], rows) for own, mode, rows in places]
    ours, theirs = zip(*pairs, strict=True)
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
