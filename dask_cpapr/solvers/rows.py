"""The row methods. Rows are independent subproblems, so the model can stay on the workers."""

from typing import Any

import numpy as np

from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.rows import RowMethod, solve_mode
from dask_cpapr.engine.scores import log_scores
from dask_cpapr.methods import ROWMU
from dask_cpapr.options import Options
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
    kind, max_inner, tol = options.solver, options.inner_steps, options.inner_tol
    if kind.is_newton and is_warm:
        tol *= _NEWTON_MARGIN
    elif kind.is_newton:
        kind, max_inner = ROWMU, ROWMU.max_inner
    method = RowMethod(kind, max_inner, tol, options.eps, options.kappa, options.kappa_tol)
    weights: Any = start.weights
    counts: list[Any] = []
    A, masks = list(start.factors), list(last_masks)
    for n in engine.job.modes:
        is_empty = isinstance(masks[n], np.ndarray) and not masks[n].any()
        mask = None if kind.is_newton or is_empty else masks[n]
        A[n], weights, mask, found = solve_mode(engine, n, A, weights, mask, method)
        masks[n] = None if kind.is_newton else mask
        counts.append(found)
    wanted = [log_scores(engine, A, weights)] if options.is_scored else []
    (weights, *counts), *logs = engine.graph.run(engine.graph.read([weights, *counts]), *wanted)
    point = Point(weights, A, *(logs[0].total.tolist() if logs else ()))
    violations, steps, scooches = zip(*counts, strict=True)
    return Sweep(point, masks, max(violations), sum(steps), sum(scooches))
