"""The models from which a fit starts."""

import numpy as np

from dask_cpapr.model import KruskalModel, normalise_columns, normalised
from dask_cpapr.solvers.options import Options
from dask_cpapr.solvers.state import Point, Run
from dask_cpapr.tensor import CountTensor

_TRIAL_SWEEPS = 10


def trial_sweeps(max_iter: int) -> int:
    """How long each of several starts runs before the best is picked."""
    return min(_TRIAL_SWEEPS, max_iter)


def start_run(tensor: CountTensor, options: Options, number: int) -> Run:
    """Start `number` of a fit: `init` if it is the first and there is one, else random."""
    if number == 0 and options.init is not None:
        return run_from(options.init)
    random = np.random.default_rng(np.random.SeedSequence(options.random_state, spawn_key=[number]))
    factors = []
    for size in tensor.shape:
        factor = random.random((size, options.rank))
        np.subtract(1, factor, out=factor)  # never 0
        normalise_columns(factor)
        factors.append(factor)
    return _fresh(Point(np.full(options.rank, tensor.total / options.rank), factors))


def run_from(model: KruskalModel) -> Run:
    start = normalised(model)
    return _fresh(Point(start.weights, start.factors))


def _fresh(point: Point) -> Run:
    return Run(point, [np.zeros(factor.shape, bool) for factor in point.factors])
