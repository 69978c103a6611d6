"""When the zeros of the sparse modes are chosen, and under which charges.

Sweeps keep those zeros. A choice between sweeps may drop entries and bring others back, and a fit
converges only at a point where one has just been made.
"""

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.supports import with_chosen_support
from dask_cpapr.errors import logger
from dask_cpapr.options import Options
from dask_cpapr.runtime.worker_state import WorkerState
from dask_cpapr.solvers.dispersion import with_best_dispersion
from dask_cpapr.solvers.sweep import Sweep, scored, use_dispersion_of
from dask_cpapr.state import Charges, Point, Start
from dask_cpapr.tensor import has_whole_counts

_SWEEPS_APART = 5
# "auto" expects this share of the entries that it keeps to be there by chance.
_FALSE_SHARE = 0.01
_FIRST_CHARGE = 4.0


def is_due(start: Start, sweep: Sweep, options: Options) -> bool:
    """Whether the supports are chosen after the sweep that led to `start`."""
    number, likelihood = start.sweeps + 1, start.point.log_likelihood or 0
    has_stalled = start.gain is not None and abs(start.gain) < (options.ftol or 0) * abs(likelihood)
    return has_stalled or not number % _SWEEPS_APART or sweep.kkt_violation < options.tol


def with_supports(engine: Engine, start: Start, options: Options) -> Start:
    """`start` after a choice in each sparse mode."""
    point, masks = start.point, list(start.phi_above_one)
    use_dispersion_of(engine, point)

    def choose() -> Point:
        factors, weights = list(point.factors), point.weights
        for n in engine.objective.charges:
            factors[n], weights = with_chosen_support(engine, n, factors, weights, options.eps)
        if options.solver.updates_on_driver:
            factors = engine.graph.fetch(factors)
        return Point(weights, factors, dispersion=point.dispersion)

    for mode in engine.objective.charges:  # or the scooch would move the new zeros
        shape = engine.job.tensor.shape[mode], len(point.weights)
        masks[mode] = np.zeros(shape, bool) if options.solver.updates_on_driver else None
    new = scored(engine, engine.attempt(choose)) if options.is_scored else engine.attempt(choose)
    gain = start.gain
    if not (gain is None or point.objective is None or new.objective is None):
        gain += new.objective - point.objective
    return replace(start, point=new, gain=gain, phi_above_one=masks, better=None)


def charges_for(engine: Engine, point: Point, options: Options) -> Charges:
    """The charges that were asked for, with each "auto" chosen at a fit that has none."""
    assert options.sparsity is not None
    return {
        mode: _chosen_charge(engine, point, mode, options) if asked == "auto" else float(asked)
        for mode, asked in options.sparsity.items()
    }


def _chosen_charge(engine: Engine, point: Point, mode: int, options: Options) -> float:
    """The charge at which a small share of the entries that are kept gain it by chance.

    By chance, an entry gains half the square of a normal number, if that is positive. Counts that
    vary more than the fit allows for multiply that gain.
    """
    scale, objective, graph = 1.0, engine.objective, engine.graph
    if has_whole_counts(engine.job.tensor):
        theta = engine.attempt(lambda: with_best_dispersion(engine, point)).dispersion
        scale = max(1.0, (1 + theta) / (1 + point.dispersion))

    def count_kept() -> int:
        factor, weights = with_chosen_support(engine, mode, point.factors, point.weights, None)
        return int(graph.run(graph.first("count-entries", _nonzeros, factor, weights))[0])

    first = {mode: _FIRST_CHARGE * scale}
    engine.objective = replace(objective, charges=first, dispersion=point.dispersion)
    kept = engine.attempt(count_kept)
    engine.objective = objective
    rows = sum(len(group.rows) for group in engine.groups[mode].values())
    zeros = max(rows * len(point.weights) - kept, kept / 10)
    charge = scale * NormalDist().inv_cdf(_FALSE_SHARE * kept / zeros) ** 2 / 2
    charge = round(charge, 2 - math.floor(math.log10(charge)))
    logger.info("Chose a charge of %g for %r.", charge, engine.job.tensor.mode_names[mode])
    return charge


def _nonzeros(_: WorkerState, A: np.ndarray, weights: np.ndarray) -> int:
    return int(np.count_nonzero(A, axis=0)[weights > 0].sum())
