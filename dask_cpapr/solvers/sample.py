"""The start `init="sample"`: a search on a small part of the events, continued on larger ones."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dask_cpapr.engine.components import merged_model
from dask_cpapr.methods import CD
from dask_cpapr.model import KruskalModel, with_values
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem
from dask_cpapr.problem.sample import part_of, part_sizes, shares_for
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.fit import Fit, Fitted, fit_quietly
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.stages import begins_at
from dask_cpapr.state import FitState

QuickFit = Callable[[Problem, Options], Fitted]

# Rows that have no event in a part must keep a rate.
_SMOOTHING = 0.03
_FIRST_SWEEPS, _LATER_SWEEPS, _LEAST_GAIN = 40, 4, 5e-5  # the gain is for each nonzero
_ROUNDS = 2  # of search, which cost little on a part


def sampled_state(problem: Problem, options: Options, called_at: float) -> FitState:
    """A tensor that is too small to have a part is searched whole."""
    # Half of the time is left for the fit itself.
    deadline = np.inf if options.max_time is None else called_at + options.max_time / 2
    quick = Options(options.rank, CD.name, n_init=options.n_init, random_state=options.random_state)
    quick = replace(quick, search=options.search or _ROUNDS, max_iter=_FIRST_SWEEPS)
    quick = replace(quick, smoothing=max(_SMOOTHING, float(options.smoothing)))
    quick = replace(quick, known=options.known, dispersion=options.dispersion)
    shares = shares_for(problem, part_sizes(problem.tensor))
    with progress_bar(problem.executor.progress, "sample", None, unit=" sweeps") as bar:

        def fit(own: Problem, options: Options) -> Fitted:
            def after_sweep(_: Fit) -> bool:
                bar.update()
                return time.monotonic() >= deadline

            with engine_for(own, options) as engine:
                return fit_quietly(engine, options, after_sweep, _LEAST_GAIN * own.tensor.nnz)

        if not shares:
            return begins_at(_searched(problem, quick, fit), options)
        with part_of(problem, shares[0], part_seed(options.random_state, 0)) as part:
            model = _searched(
                part, replace(quick, dispersion=in_part(quick.dispersion, shares[0])), fit
            )
        start = replace(quick, init=scaled(model, 1 / shares[0]))
        return begins_at(through_parts(problem, shares[1:], start, fit), options)


def _searched(problem: Problem, options: Options, fit: QuickFit) -> KruskalModel:
    """A search merges small components away first, and in a part all the more. So a wider fit is
    also merged in the way that spares them."""
    found, known = fit(problem, options), options.rank - options.learned
    if options.learned and found.stop_reason != "callback":
        plain = replace(options, search=0, n_init=1)
        wide = fit(problem, replace(plain, rank=options.rank + options.learned)).model
        start = merged_model(wide, options.rank, is_per_event=True, known=known)
        found = max(found, fit(problem, replace(plain, init=start)), key=lambda own: own.objective)
    return found.model


def through_parts(
    problem: Problem, shares: Sequence[float], options: Options, fit: QuickFit
) -> KruskalModel:
    """Continue `options.init` on each part in turn. It and the result suit all events."""
    model, short = options.init, replace(options, search=0, n_init=1, max_iter=_LATER_SWEEPS)
    assert isinstance(model, KruskalModel)
    for number, share in enumerate(shares, 100):
        own = replace(short, init=scaled(model, share), dispersion=in_part(short.dispersion, share))
        with part_of(problem, share, part_seed(options.random_state, number)) as part:
            model = scaled(fit(part, own).model, 1 / share)
    return model


def part_seed(seed: int, number: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=(7, number)).generate_state(1)[0])


def in_part(dispersion: float | str, share: float) -> float | str:
    return dispersion if isinstance(dispersion, str) else dispersion * share


def scaled(model: KruskalModel, factor: float) -> KruskalModel:
    return with_values(model, model.weights * factor, model.factors)
