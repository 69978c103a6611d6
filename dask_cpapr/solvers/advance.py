"""One sweep of any method, with safeguarded extrapolation (after Ang and Gillis, 2019)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dask_cpapr.engine.rounds import Engine
from dask_cpapr.model import normalise_columns
from dask_cpapr.result import SweepRecord
from dask_cpapr.solvers.mu import mu_sweep
from dask_cpapr.solvers.options import Options
from dask_cpapr.solvers.rows import WARM_UP_SWEEPS, row_sweep
from dask_cpapr.solvers.scoring import scored
from dask_cpapr.solvers.state import Point, Run, Sweep

# Two log-likelihoods this close differ by rounding alone, which varies with the partitions.
_ROUNDING = 1e-14
# Extrapolation leaves an entry at least this share of its value: a zero could make a rate 0.
_LEAST_SHARE = 0.1


def advance(engine: Engine, run: Run, options: Options, clock: Callable[[], float]) -> Run:
    """The run one sweep later."""
    is_warm = run.sweeps >= WARM_UP_SWEEPS
    is_leap = run.previous is not None and run.streak > 0
    start = _extrapolated(run) if is_leap else run.point
    if options.method == "mu":
        sweep = mu_sweep(engine, start, run.wants_more, options)
    else:
        modes = engine.job.modes
        sweep = row_sweep(engine, start, run.wants_more, options, is_warm=is_warm, modes=modes)
    del start
    if options.extrapolate or options.ftol is not None:
        sweep = sweep._replace(point=scored(engine, sweep.point))

    if is_leap and _is_worse(sweep.point, run.point):
        after = replace(run, previous=None, streak=0, gain=None)
    else:
        after = _accepted(run, sweep, options.extrapolate and is_warm)
    counts = sweep.kkt_violation, sweep.inner_steps, sweep.scooches
    record = SweepRecord(run.sweeps + 1, clock(), *counts, after.point.log_likelihood)
    run.records[run.sweeps :] = [record]
    return replace(after, sweeps=run.sweeps + 1)


def _accepted(run: Run, sweep: Sweep, leaps_next: bool) -> Run:
    old, new = run.point.log_likelihood, sweep.point.log_likelihood
    run = replace(
        run,
        point=sweep.point,
        wants_more=sweep.wants_more,
        gain=None if old is None or new is None else new - old,
        previous=run.point if leaps_next else None,
        streak=run.streak + 1 if leaps_next else 0,
        better=run.best if leaps_next and _is_worse(sweep.point, run.best) else None,
    )
    # What a scooch did is no direction to go on in.
    return replace(run, previous=None, streak=0) if sweep.scooches else run


def _is_worse(point: Point, other: Point) -> bool:
    assert point.log_likelihood is not None
    assert other.log_likelihood is not None
    slack = _ROUNDING * (abs(other.log_likelihood) + float(other.weights.sum()))
    return not point.log_likelihood >= other.log_likelihood - slack


def _extrapolated(run: Run) -> Point:
    """Go on along the last sweep's change, further the longer that has paid (as Nesterov does)."""
    assert run.previous is not None
    reach = run.streak / (run.streak + 2)

    def beyond(now: np.ndarray, before: np.ndarray) -> np.ndarray:
        ahead = now - before
        ahead *= reach
        ahead += now
        return np.maximum(ahead, now * _LEAST_SHARE, out=ahead)

    factors = list(map(beyond, run.point.factors, run.previous.factors))
    weights = beyond(run.point.weights, run.previous.weights)
    for factor in factors:
        normalise_columns(factor)
    return Point(weights, factors)
