"""Choosing the smoothing by the likelihood of held-out data."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dask_cpapr.errors import logger
from dask_cpapr.methods import CD
from dask_cpapr.model import KruskalModel
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem
from dask_cpapr.problem.splits import SPLITS, Split, usual_split
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.fit import fit_quietly
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.tensor import require_whole_counts

#: The amounts that are tried. Larger ones blur the components.
AMOUNTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
USUAL_SMOOTHING = 0.03
HELD_OUT = 0.2


def chosen_smoothing(problem: Problem, options: Options, called_at: float) -> float:
    require_whole_counts(problem.tensor, "smoothing='auto'")
    # Half of the time is left for the fit itself.
    deadline = math.inf if options.max_time is None else called_at + options.max_time / 2
    split_by = usual_split(problem, options)
    with SPLITS[split_by](problem, HELD_OUT, options.random_state) as split:
        return best_smoothing(split, options, deadline)


def best_smoothing(split: Split, options: Options, deadline: float = math.inf) -> float:
    """The amount under which short fits to the training data predict the rest best."""
    init = None if options.init == "sample" else options.init
    quick = Options(options.rank, CD.name, init, max_iter=50, ftol=1e-5)
    quick = replace(quick, random_state=options.random_state, fixed=options.fixed)
    quick = replace(quick, known=options.known)
    quick, training = replace(quick, dispersion=options.dispersion), split.training
    with (
        engine_for(training, quick) as engine,
        progress_bar(training.executor.progress, "smoothing", None, unit=" fits") as bar,
    ):

        def trial(alpha: float, start: Any) -> tuple[KruskalModel, float]:
            left = max(0.0, deadline - time.monotonic())
            model, theta, *_ = fit_quietly(
                engine, replace(quick, smoothing=alpha, init=start, max_time=left)
            )
            bar.update()
            return model, split.score(model, theta, is_smoothed=True)

        alpha = walk_amounts(trial, quick.init, lambda: time.monotonic() >= deadline)
    logger.info("Chose smoothing=%g at rank %d.", alpha, options.rank)
    return alpha


def walk_amounts(
    trial: Callable[[float, Any], tuple[KruskalModel, float]],
    start: Any,
    is_late: Callable[[], bool],
) -> float:
    """Go from the usual amount towards more, or else less, while the score of `trial` rises.

    Each trial starts from the best model so far, so that all compare one optimum.
    """
    place = first = AMOUNTS.index(USUAL_SMOOTHING)
    model, best = trial(USUAL_SMOOTHING, start)
    for step in (1, -1):
        while 0 <= place + step < len(AMOUNTS) and not is_late():
            other, score = trial(AMOUNTS[place + step], model)
            if not score > best:
                break
            place, best, model = place + step, score, other
        if place != first:
            break
    return AMOUNTS[place]
