"""One sweep of any method, with safeguarded extrapolation (after Ang and Gillis, 2019)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dask_cpapr.engine.extrapolation import beyond, extrapolated
from dask_cpapr.engine.placement import Engine
from dask_cpapr.options import Options
from dask_cpapr.result import SweepRecord
from dask_cpapr.solvers import dispersion, sparsity
from dask_cpapr.solvers.mu import mu_sweep
from dask_cpapr.solvers.rows import WARM_UP_SWEEPS, row_sweep
from dask_cpapr.solvers.sweep import Sweep, scored, use_dispersion_of
from dask_cpapr.state import Point, Start

# Objectives this close differ only by rounding, which depends on the partitions.
_ROUNDING = 1e-14


def next_sweep(engine: Engine, start: Start, options: Options, clock: Callable[[], float]) -> Start:
    """The start one sweep later."""
    if options.dispersion == "auto" and not start.sweeps:
        start = dispersion.refitted(engine, start)
    use_dispersion_of(engine, start.point)
    is_warm = start.sweeps >= WARM_UP_SWEEPS
    is_extrapolated = start.previous is not None and start.accepted_sweeps > 0

    def sweep_once() -> Sweep:
        point = _extrapolated(engine, start, options.tol) if is_extrapolated else start.point
        own = options
        if engine.objective.forbids_zeros:
            if options.known:  # under the prior, an absent component would only approach 0
                is_absent = (point.weights < options.tol) & (
                    np.arange(len(point.weights)) < len(options.known)
                )
                point = replace(point, weights=np.where(is_absent, 0, point.weights))
            # No entry is 0, so none is scooched. Updates measure the gradient over the exposure.
            rows = max(engine.job.tensor.shape[mode] for mode in engine.job.modes)
            tol = options.tol / engine.objective.largest_exposure(rows, point.weights)
            own = replace(options, kappa=0.0, tol=tol)
        if options.solver.updates_on_driver:
            return mu_sweep(engine, point, start.phi_above_one, own)
        return row_sweep(engine, point, start.phi_above_one, own, is_warm=is_warm)

    sweep = engine.attempt(sweep_once)
    point = replace(sweep.point, dispersion=start.point.dispersion)
    sweep = sweep._replace(point=scored(engine, point) if options.is_scored else point)

    if is_extrapolated and _is_worse(sweep.point, start.point):
        after = replace(start, previous=None, accepted_sweeps=0, gain=None)
    else:
        after = _accepted(start, sweep, options.extrapolates and is_warm)
    if options.dispersion == "auto" and dispersion.is_due(start.sweeps + 1, sweep, options.tol):
        after = dispersion.refitted(engine, after)
        if options.is_scored:
            after = replace(after, point=scored(engine, after.point))
            if after.better is not None and not _is_worse(after.point, after.better):
                after = replace(after, better=None)
    if engine.objective.charges and sparsity.is_due(after, sweep, options):
        after = sparsity.with_supports(engine, after, options)
    counts = sweep.kkt_violation, sweep.inner_steps, sweep.scooches
    record = SweepRecord(start.sweeps + 1, clock(), *counts, after.point.log_likelihood)
    start.records[start.sweeps :] = [record]
    return replace(after, sweeps=start.sweeps + 1)


def _accepted(start: Start, sweep: Sweep, extrapolates_next: bool) -> Start:
    old, new = start.point.objective, sweep.point.objective
    start = replace(
        start,
        point=sweep.point,
        phi_above_one=sweep.phi_above_one,
        gain=None if old is None or new is None else new - old,
        previous=start.point if extrapolates_next else None,
        accepted_sweeps=start.accepted_sweeps + 1 if extrapolates_next else 0,
        better=start.best if extrapolates_next and _is_worse(sweep.point, start.best) else None,
    )
    # The change that a scooch made is not a useful direction to extrapolate in.
    return replace(start, previous=None, accepted_sweeps=0) if sweep.scooches else start


def _is_worse(point: Point, other: Point) -> bool:
    new, old = point.objective, other.objective
    assert new is not None
    assert old is not None
    return not new >= old - _ROUNDING * (abs(old) + float(other.weights.sum()))


def _extrapolated(engine: Engine, start: Start, tol: float) -> Point:
    """Extend the last sweep's change, by more the longer that has helped (as Nesterov does)."""
    assert start.previous is not None
    step = start.accepted_sweeps / (start.accepted_sweeps + 2)
    factors = list(start.point.factors)
    for n in engine.job.modes:
        factors[n] = extrapolated(engine, factors[n], start.previous.factors[n], step)
    weights = beyond(start.point.weights, start.previous.weights, step)
    if engine.objective.forbids_zeros:
        # Such a weight meets the KKT conditions. The gradient at a smaller one is mostly rounding.
        np.maximum(weights, np.minimum(start.point.weights, tol / 100), out=weights)
    return Point(weights, factors)
