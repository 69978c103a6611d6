"""The models from which a fit starts."""

from itertools import pairwise

import numpy as np

from dask_cpapr.errors import InputError, logger, warn
from dask_cpapr.model import KruskalModel, component_totals, normalise_columns, normalised
from dask_cpapr.solvers.options import Options
from dask_cpapr.state import Point, Start
from dask_cpapr.tensor import CountTensor, margin
from dask_cpapr.utils.labels import UNKNOWN, Matcher

_TRIAL_SWEEPS = 10


def trial_sweeps(max_iter: int) -> int:
    """How long each of several starts runs before the best is picked."""
    return min(_TRIAL_SWEEPS, max_iter)


def matched_init(tensor: CountTensor, init: KruskalModel) -> KruskalModel:
    """A copy of `init` in the tensor's modes and rows, without names or labels.

    A row that `init` lacks starts with its share of all events, in every component alike.
    """
    alignment = Matcher(tensor, init, model_name="init").align(allow_new_modes=True)
    factors = alignment.take(init.factors)
    for mode, rows in enumerate(alignment.rows):
        if rows is not None and (is_new := rows == UNKNOWN).any():
            shares = margin(tensor, mode)[is_new] / tensor.total
            factors[mode][is_new] = np.outer(shares, init.factors[alignment.modes[mode]].sum(0))
            if is_new.all():
                warn(
                    f"init has none of the tensor's labels in mode {tensor.mode_names[mode]!r}, "
                    "so that mode starts from the rows' totals. To match rows by position, pass "
                    "init=(model.weights, model.factors)."
                )
    if unknown := alignment.unknown_labels():
        logger.info("init lacks some labels (%s). They start from their totals.", unknown)
    matched = KruskalModel(init.weights, factors)
    if not component_totals(matched).any():
        raise InputError("init is 0 in every cell, which no update can leave. Give positive rates.")
    if pair := _identical_components(matched):
        warn(
            f"Components {pair[0]} and {pair[1]} of init are identical in every mode. Updates "
            "treat them alike, so the fit can converge without ever separating them. Leave out "
            "init for a random start, or multiply its factors by random numbers."
        )
    return matched


def _identical_components(model: KruskalModel) -> tuple[int, int] | None:
    """Two live components whose columns differ only in scale, if there are any."""
    alive, random = np.flatnonzero(component_totals(model)), np.random.default_rng(0)
    sums = [factor.sum(axis=0) for factor in model.factors]
    # Identical components have the same random projection, so they sort next to each other.
    projections = sum(
        (random.random(len(factor)) @ factor)[alive] / total[alive]
        for factor, total in zip(model.factors, sums, strict=True)
    )
    for a, b in pairwise(alive[np.argsort(projections, kind="stable")].tolist()):
        columns = zip(model.factors, sums, strict=True)
        if all(np.allclose(f[:, a] / s[a], f[:, b] / s[b], 1e-12, 0) for f, s in columns):
            return min(a, b), max(a, b)
    return None


def new_start(tensor: CountTensor, options: Options, number: int) -> Start:
    """Start `number` of a fit: `init` if it is the first and there is one, else random."""
    if number == 0 and options.init is not None:
        return start_from(options.init)
    random = np.random.default_rng(np.random.SeedSequence(options.random_state, spawn_key=[number]))
    factors = []
    for size in tensor.shape:
        factor = random.random((size, options.rank))
        np.subtract(1, factor, out=factor)  # never 0
        normalise_columns(factor)
        factors.append(factor)
    return _fresh(Point(np.full(options.rank, tensor.total / options.rank), factors))


def start_from(model: KruskalModel) -> Start:
    model = normalised(model)
    return _fresh(Point(model.weights, model.factors))


def _fresh(point: Point) -> Start:
    return Start(point, [np.zeros(factor.shape, bool) for factor in point.factors])
