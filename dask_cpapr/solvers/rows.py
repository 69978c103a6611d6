"""The row methods. Rows are independent subproblems, so the model can stay on the workers."""

from typing import Any

from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.rows import RowMethod, solve_mode
from dask_cpapr.engine.scores import log_scores
from dask_cpapr.solvers.options import MULTIPLICATIVE_STEPS, Options
from dask_cpapr.solvers.sweep import Sweep
from dask_cpapr.state import Masks, Point

#: From a random start, Newton steps set too many entries to 0 and end at poorer maxima.
WARM_UP_SWEEPS = 3
# Rows that stop just under `tol` are pushed back over it by the next mode's update.
_NEWTON_MARGIN = 0.1


def row_sweep(
    engine: Engine, start: Point, last_masks: Masks, options: Options, *, is_warm: bool
) -> Sweep:
    """One outer iteration, as one graph. It is multiplicative for all methods until `is_warm`."""
    name, max_inner, tol = "rowmu", options.max_inner, options.inner_tol
    if options.method != "rowmu" and is_warm:
        name, tol = options.method, tol * _NEWTON_MARGIN
    elif options.method != "rowmu":
        max_inner = MULTIPLICATIVE_STEPS
    method = RowMethod(name, max_inner, tol, options.eps, options.kappa, options.kappa_tol)
    weights: Any = start.weights
    counts: list[Any] = []
    A, masks = list(start.factors), list(last_masks)
    for n in engine.job.modes:
        A[n], weights, mask, found = solve_mode(engine, n, A, weights, masks[n], method)
        masks[n] = mask if name == "rowmu" else None
        counts.append(found)
    wanted = [log_scores(engine, A, weights)] if options.is_scored else []
    (weights, *counts), *logs = engine.graph.run(engine.graph.read([weights, *counts]), *wanted)
    point = Point(weights, A, *(logs[0].total.tolist() if logs else ()))
    violations, steps, scooches = zip(*counts, strict=True)
    return Sweep(point, masks, max(violations), sum(steps), sum(scooches))
