"""Algorithm 3 of Chi and Kolda (2012), in the paper's notation."""

import numpy as np

from dask_cpapr.engine.phi import Subproblem
from dask_cpapr.engine.placement import Engine
from dask_cpapr.kernels.rowmu import scooch
from dask_cpapr.options import Options
from dask_cpapr.solvers.sweep import Sweep
from dask_cpapr.state import Masks, Point


def mu_sweep(engine: Engine, start: Point, last_masks: Masks, options: Options) -> Sweep:
    """One outer iteration. The fit has converged if no violation reaches `tol`."""
    weights, A, phi_above_one = start.weights, list(start.factors), list(last_masks)
    worst, steps, scooches = 0.0, 0, 0
    for n in engine.job.modes:  # all but the fixed ones
        B, S = scooch(A[n], weights, phi_above_one[n], options.kappa, options.kappa_tol)
        Pi = Subproblem(engine, n, A, weights, S, options)
        for inner in range(options.inner_steps):
            Phi = Pi.phi(B)  # from the workers
            violation = Phi.kkt_violation(B, enough=options.inner_tol if inner else np.inf)
            steps += 1
            if inner == 0:
                worst = max(worst, violation)
            if violation < options.inner_tol:
                break
            Phi.multiply(B)
        A[n], weights = Pi.normalised(B)
        phi_above_one[n] = Phi.above_one(B)
        scooches += 0 if S is None else int(np.count_nonzero(S))
    return Sweep(Point(weights, A), phi_above_one, worst, steps, scooches)
