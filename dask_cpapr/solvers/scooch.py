"""The step that frees entries which a multiplicative update would keep at zero."""

import numpy as np

from dask_cpapr.solvers.options import Options


def scooch(
    A: np.ndarray, weights: np.ndarray, phi_above_one: np.ndarray, options: Options
) -> tuple[np.ndarray, int]:
    """B = (A + S) diag(weights), and the number of entries moved.

    S is kappa where an entry is about 0 although its gradient, 1 - Phi, asks for more.
    """
    is_inadmissible = (options.kappa_tol > A) & phi_above_one
    moved = int(np.count_nonzero(is_inadmissible)) if options.kappa else 0
    if not moved:
        return A * weights, 0
    B = A.copy()
    B[is_inadmissible] += options.kappa
    B *= weights
    return B, moved
