"""The row methods. Rows are independent subproblems, so a worker takes all their inner steps."""

from collections.abc import Sequence

import numpy as np

from dask_cpapr.engine.rounds import Engine
from dask_cpapr.engine.subproblem import Subproblem
from dask_cpapr.kernels.newton_rows import newton_update
from dask_cpapr.kernels.phi import kkt_violation, multiply
from dask_cpapr.model import normalise_columns
from dask_cpapr.solvers.options import MULTIPLICATIVE_STEPS, Options
from dask_cpapr.solvers.sweep import Sweep, scooch
from dask_cpapr.state import Masks, Point

#: From a random start, Newton steps set too many entries to 0 and end at poorer maxima.
WARM_UP_SWEEPS = 3
# Rows that stop just under `tol` are pushed back over it by the next mode's update.
_NEWTON_MARGIN = 0.1


def row_sweep(
    engine: Engine,
    start: Point,
    last_masks: Masks,
    options: Options,
    *,
    is_warm: bool,
    modes: Sequence[int],
) -> Sweep:
    """One outer iteration over `modes`; multiplicative, whatever the method, until `is_warm`."""
    method, max_inner, tol = "rowmu", options.max_inner, options.inner_tol
    if options.method != "rowmu" and is_warm:
        method, tol = options.method, tol * _NEWTON_MARGIN
    elif options.method != "rowmu":
        max_inner = MULTIPLICATIVE_STEPS
    weights, A, masks = start.weights, list(start.factors), list(last_masks)
    worst, steps, scooches = 0.0, 0, 0
    for n in modes:
        if method == "rowmu":
            B, moved = scooch(A[n], weights, masks[n], options)
        else:  # a Newton step can leave 0 by itself
            B, moved = A[n] * weights, 0
        Pi = Subproblem(engine, n, A, options.eps or 0.0)
        solved, masks[n], violation, taken = Pi.solve_light_rows(B, method, max_inner, tol)
        if (heavy := Pi.heavy_rows) is not None:
            solved[heavy], masks[n][heavy], *more = _solve_heavy_rows(
                Pi, B[heavy], method, max_inner, tol
            )
            violation, taken = max(violation, more[0]), max(taken, int(more[1]))
        weights, A[n] = normalise_columns(solved), solved
        worst, steps, scooches = max(worst, violation), steps + taken, scooches + moved
    return Sweep(Point(weights, A), masks, worst, steps, scooches)


def _solve_heavy_rows(
    Pi: Subproblem, B: np.ndarray, method: str, max_inner: int, tol: float
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """As `solve_light_rows`, with a round through the tree for each step.

    A round per coordinate would cost too much, so "cd" takes whole Newton steps here.
    """
    violations = []
    for _ in range(max_inner):
        Phi, *curvature = (Pi.heavy_phi(B),) if method == "rowmu" else Pi.heavy_derivatives(B)
        violations.append(kkt_violation(B, Phi))
        if violations[-1] < tol:
            break
        if method == "rowmu":
            Phi_or_one = Phi.copy()
            Phi_or_one[np.abs(np.minimum(B, 1 - Phi)).max(axis=1) < tol] = 1  # these have stopped
            multiply(B, Phi_or_one)
        else:
            newton_update(B, Phi, *curvature)  # type: ignore[arg-type]
    return B, Phi > 1, violations[0], len(violations)
