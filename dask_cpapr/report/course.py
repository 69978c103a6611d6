"""The course of a fit, as plots and pages show it."""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.checks import brief
from dask_cpapr.errors import InputError
from dask_cpapr.result import FitResult


class Course(NamedTuple):
    """The KKT violation of each sweep, held between two powers of ten for a log scale."""

    sweeps: np.ndarray
    seconds: np.ndarray
    violations: np.ndarray
    lowest: int
    highest: int
    tol: float


def check_result(result: Any) -> FitResult:
    if not isinstance(result, FitResult):
        raise InputError(
            f"Expected a FitResult, as cp_apr and load_result return, not {brief(result)}. "
            "For a model alone, use plot_components."
        )
    return result


def course_of(result: FitResult) -> Course:
    rows = [(each.iteration, each.seconds, each.kkt_violation) for each in result.history]
    sweeps, seconds, violations = np.array(rows, dtype=float).reshape(-1, 3).T
    tol = result.options["tol"]
    known = np.append(violations, tol)
    powers = np.log10(known[(known > 0) & (known < np.inf)]).clip(-200, 200)
    # Strictly beyond the values, so that 0 and infinity have an edge of their own to lie on.
    lowest = math.ceil(min(powers, default=0)) - 1
    highest = math.floor(max(powers, default=0)) + 1
    held = np.nan_to_num(violations, nan=np.inf).clip(10.0**lowest, 10.0**highest)
    return Course(sweeps, seconds, held, lowest, highest, tol)
