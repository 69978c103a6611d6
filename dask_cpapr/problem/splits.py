"""The two ways to split a tensor into training data and held-out data."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from dask_cpapr.options import Options
from dask_cpapr.problem import Problem
from dask_cpapr.problem.held_out_cells import CellSplit, split_cells
from dask_cpapr.problem.held_out_events import EventSplit, split_events
from dask_cpapr.tensor import undirected_modes

Split = CellSplit | EventSplit
SPLITS: dict[str, Callable[[Problem, float, int], AbstractContextManager[Split]]] = {
    "events": split_events,
    "cells": split_cells,
}


def usual_split(problem: Problem, options: Options) -> str:
    """Split events would put one burst, or one undirected event, on both sides."""
    return "cells" if options.dispersion or undirected_modes(problem.tensor) else "events"
