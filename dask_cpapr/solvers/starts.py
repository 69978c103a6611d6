"""The models from which a fit starts."""

from collections.abc import Collection
from itertools import pairwise

import numpy as np

from dask_cpapr.errors import InputError, logger, warn
from dask_cpapr.model import (
    KruskalModel,
    component_totals,
    normalise_columns,
    normalised,
    raise_entries,
)
from dask_cpapr.options import Options
from dask_cpapr.state import Point, Start
from dask_cpapr.tensor import CountTensor, margin
from dask_cpapr.utils.labels import UNKNOWN, Matcher


def matched_init(tensor: CountTensor, init: KruskalModel, fixed: Collection[int]) -> KruskalModel:
    """A copy of `init` in the tensor's modes and rows, without names or labels.

    A row that `init` lacks starts with its share of all events, in every component alike.
    """
    alignment = Matcher(tensor, init, model_name="init").align(allow_new_modes=True)
    factors = alignment.take(init.factors)
    for mode, rows in enumerate(alignment.rows):
        if rows is not None and (is_new := rows == UNKNOWN).any():
            if mode in fixed:
                raise InputError(
                    f"Mode {tensor.mode_names[mode]!r} is fixed, but init lacks some of the "
                    f"tensor's labels ({alignment.unknown_labels()}). Do not fix that mode, or use "
                    "fold_in, which leaves out their events."
                )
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
        raise InputError(
            "init is 0 in every cell, and updates cannot move away from that. Give positive rates."
        )
    for mode in fixed:
        if not (is_used := matched.factors[mode].any(axis=0)).all():
            raise InputError(
                f"Column {is_used.argmin()} of init is 0 in the fixed mode "
                f"{tensor.mode_names[mode]!r}. Leave that component out, and lower the rank."
            )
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


def random_start(tensor: CountTensor, options: Options, rank: int, number: int) -> Start:
    """Start `number` of a fit. Its fixed modes repeat the learned columns of `init`."""
    random = np.random.default_rng(np.random.SeedSequence(options.random_state, spawn_key=[number]))
    factors = []
    for mode, size in enumerate(tensor.shape):
        if mode in (options.fixed or ()):
            assert isinstance(options.init, KruskalModel)
            columns = np.arange(rank)
            columns[options.rank :] -= options.learned
            factor = options.init.factors[mode][:, columns]
        else:
            factor = random.random((size, rank))
            np.subtract(1, factor, out=factor)  # never 0
        normalise_columns(factor)
        factors.append(factor)
    weights = np.full(rank, tensor.total / rank)
    if options.known:
        options.known.impose(weights, factors)
    return start_at(Point(weights, factors))


def after_known(learned: Point, tensor: CountTensor, options: Options) -> Start:
    """A random start of the known components, and then these learned ones."""
    point, count = random_start(tensor, options, options.rank, 0).point, len(learned.weights)
    point.weights[-count:] = learned.weights * count / options.rank
    for factor, columns in zip(point.factors, learned.factors, strict=True):
        factor[:, -count:] = columns
    return start_at(point)


def revived(point: Point, options: Options) -> Point:
    """`point` with new events for the known components that smoothing has nearly emptied.

    The prior keeps those down, and it is strongest in the first sweeps, while theta is large.
    """
    weights, factors = point.weights.copy(), [factor.copy() for factor in point.factors]
    added = float(options.smoothing) * sum(map(len, factors))
    for r in np.flatnonzero(weights[: len(options.known)] < added).tolist():
        weights[r] = point.weights.mean() / 10
        for mode in set(range(len(factors))) - set(options.fixed or ()):
            factors[mode][:, r] = 1 / len(factors[mode])
    options.known.impose(weights, factors)
    return Point(weights, factors, dispersion=point.dispersion)


def given_start(options: Options) -> Start:
    assert isinstance(options.init, KruskalModel)
    model, alpha = normalised(options.init), float(options.smoothing)
    if alpha:  # its objective must be finite. No smoothed fit has an entry this small.
        model.weights[model.weights == 0] = alpha
        for mode, factor in enumerate(model.factors):
            if mode not in (options.fixed or ()):
                raise_entries(factor, 0.5 * alpha / (model.weights + alpha * len(factor)))
    if options.known:
        options.known.impose(model.weights, model.factors)
    return start_at(Point(model.weights, model.factors))


def start_at(point: Point) -> Start:
    """A start from factors on the driver."""
    return Start(point, [np.zeros(factor.shape, bool) for factor in point.factors])
