"""A range for every weight and factor entry, by Gibbs sampling from a fitted model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from dask_cpapr.engine.gibbs import Chain, Moments, next_draw
from dask_cpapr.engine.graph import ModelLost
from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.plan import Job
from dask_cpapr.errors import CPAPRError, InputError, logger
from dask_cpapr.io.ingest import as_tensor, check_tensor_first
from dask_cpapr.io.missing import missing_cells, read_missing
from dask_cpapr.model import KruskalModel, as_model
from dask_cpapr.result import FitResult, Intervals
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.observed import observed_part
from dask_cpapr.solvers.options import Options, check_smoothing
from dask_cpapr.solvers.starts import given_start
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor, require_whole_counts
from dask_cpapr.utils.checks import PathLike, StorageOptions, check_seed, nonnegative, whole_number
from dask_cpapr.utils.labels import Matcher
from dask_cpapr.utils.missing import MissingCells

LEVEL, DRAWS, SMOOTHING = 0.95, 300, 0.1
#: Draws that are not counted, while the sampler leaves the fitted model.
BURN_IN = 50
_MOST_LOSSES = 3


def intervals(
    tensor: Any,
    model: Any,
    *,
    level: float = LEVEL,
    draws: int = DRAWS,
    smoothing: float = SMOOTHING,
    random_state: Any = None,
    missing: Any = None,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Intervals:
    """How far each weight and factor entry of a fitted model could be from its value.

    The ranges hold if the rank and this optimum are right, and the counts are Poisson. They leave
    out other optima, and are too narrow for events that come in clumps.

    Parameters
    ----------
    tensor : the tensor that was fitted, in any form that `cp_apr` takes, with whole counts
    model : KruskalModel or FitResult
    level : the chance that a range holds the true value
    draws : the draws of the sampler that are counted; 50 more come first
    smoothing : the prior, as events added to every factor entry
    random_state : one seed gives the same ranges, on any workers
    missing : as for `cp_apr`; by default those of the FitResult
    scratch, client, memory_limit, storage_options, progress : as for `cp_apr`

    Returns
    -------
    Intervals
        `lower`, `mean` and `upper` each have `weights` and `factors`, in the model's order of
        components. Weights are events, and a factor's entries are shares of their column.

    Examples
    --------
    >>> counts = np.array([[40, 20], [30, 10]])
    >>> found = intervals(counts, cp_apr(counts, 1), random_state=0)
    >>> found.lower.weights.round(), found.upper.weights.round()
    (array([82.]), array([122.]))
    """
    check_tensor_first(tensor)
    if not 0 < nonnegative("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    draws, seed = whole_number("draws", draws), check_seed(random_state)
    if (alpha := check_smoothing(smoothing)) in (0, "auto"):
        raise InputError(f"intervals needs a smoothing above 0, such as 0.1, not {smoothing!r}.")
    if missing is None and isinstance(model, FitResult):
        missing = model.options.get("missing")
    model, items = as_model(model), read_missing(missing, storage_options)
    executor = executor_for(client, memory_limit, progress)
    tensor = as_tensor(tensor, executor, storage_options)
    require_whole_counts(tensor, "intervals")
    alignment = Matcher(tensor, model).align()
    if unknown := alignment.unknown_labels():
        raise InputError(
            f"The model lacks some of the tensor's labels ({unknown}). Give the tensor that it "
            "was fitted to."
        )
    start = KruskalModel(model.weights, alignment.take(model.factors))
    cells, folder = missing_cells(items, tensor), Location.optional(scratch, storage_options)
    with (
        observed_part(tensor, cells, executor, folder) as observed,
        progress_bar(executor.progress, "intervals", BURN_IN + draws, unit=" draws") as bar,
    ):
        options = Options(model.rank, init=start, smoothing=alpha, random_state=seed, missing=cells)
        found = sampled(observed, options, executor, level, draws, lambda: bar.update() and False)
    assert found is not None
    return found


def sampled(
    tensor: CountTensor,
    options: Options,
    executor: Executor,
    level: float,
    draws: int,
    after_draw: Callable[[], Any],
) -> Intervals | None:
    """Sample from `options.init` until `after_draw` gives a true value. None if no draw counted."""
    missing: MissingCells | None = options.missing
    # The start, two draws, two sets of moments, and the three models of the result.
    job = Job(tensor, options.rank, range(tensor.ndim), "rowmu", models=9, missing=missing)
    with Engine(job, executor) as engine:
        engine.smoothing = options.smoothing
        for _ in range(_MOST_LOSSES):
            try:
                moments, counted = _run_chain(engine, options, draws, after_draw)
                return _intervals(tensor, moments, counted, level) if counted else None
            except ModelLost:
                logger.warning("The workers that held the draws are gone. Sampling starts again.")
    raise CPAPRError(f"All workers were lost {_MOST_LOSSES} times while sampling. See their logs.")


def _run_chain(
    engine: Engine, options: Options, draws: int, after_draw: Callable[[], Any]
) -> tuple[list[Moments], int]:
    point = given_start(options).point
    chain, made = Chain(point.weights, point.factors, [None] * len(point.factors)), 0
    del point

    def draw() -> Chain:
        return next_draw(engine, chain, options.random_state, made, counts=made >= BURN_IN)

    while made < BURN_IN + draws:
        chain, made = engine.attempt(draw), made + 1
        if after_draw():
            break
    return engine.attempt(lambda: engine.graph.fetch(chain.moments)), max(0, made - BURN_IN)


def _intervals(tensor: CountTensor, moments: list[Moments], draws: int, level: float) -> Intervals:
    weights = _range(moments[-1].weights / draws, level)
    factors = [[part.clip(max=1) for part in _range(m.factor / draws, level)] for m in moments]
    lower, mean, upper = (
        KruskalModel(own, parts, mode_names=tensor.mode_names, labels=tensor.labels)
        for own, *parts in zip(weights, *factors, strict=True)
    )
    return Intervals(lower, mean, upper, level, draws)


def _range(moments: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The quantiles of a Gamma with this mean and mean square, and the mean between them."""
    mean, square = moments
    shape = mean**2 / np.maximum(square - mean**2, 1e-30 * square)
    lower, upper = (gammaincinv(shape, (1 + side * level) / 2) * mean / shape for side in (-1, 1))
    return np.minimum(lower, mean), mean, np.maximum(upper, mean)
