"""A range for every weight and factor entry, by Gibbs sampling from a fitted model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from dask_cpapr.analysis.rotations import FixedEntries, with_rotations
from dask_cpapr.engine.gibbs import Chain, Moments, next_draw
from dask_cpapr.engine.graph import ModelLost
from dask_cpapr.engine.objective import Objective
from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.plan import Job
from dask_cpapr.errors import CPAPRError, InputError, logger, warn
from dask_cpapr.methods import ROWMU
from dask_cpapr.model import KruskalModel, as_model, given_names, is_absent, normalised
from dask_cpapr.options import Options, check_dispersion, check_smoothing
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.result import Intervals, fitted_dispersion
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.dispersion import with_best_dispersion
from dask_cpapr.solvers.starts import given_start
from dask_cpapr.tensor import CountTensor, require_whole_counts, undirected_modes
from dask_cpapr.utils.checks import (
    PathLike,
    StorageOptions,
    between_0_and_1,
    check_seed,
    whole_number,
)
from dask_cpapr.utils.labels import Matcher

LEVEL, DRAWS, SMOOTHING = 0.95, 300, 0.1
#: Draws that are not counted, while the sampler leaves the fitted model.
BURN_IN = 50
# Where each row has many events, a few draws may be enough. They are doubled until the gap between
# their halves is at most this share of the variance.
_SHORT_BURN_IN, _FIRST_HALF, _SETTLED = 4, 10, 0.1
_MOST_LOSSES = 3
# A prior that favours zeros leaves the upper end too low for an entry with few events. So that end
# allows for this many more, as the exact interval of a Poisson count allows for one more.
_ALLOWANCE = 0.05
# Above this theta, Poisson ranges are clearly too narrow.
_CLEAR_BURSTS = 0.5


def intervals(
    tensor: Any,
    model: Any,
    *,
    level: float = LEVEL,
    draws: int = DRAWS,
    smoothing: float = SMOOTHING,
    dispersion: float | str | None = None,
    random_state: Any = None,
    missing: Any = None,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Intervals:
    """Estimate a range for each weight and factor entry of a fitted model.

    The ranges assume that the rank is right, and that the fit found the right optimum. Those of a
    matrix also cover the other factorizations that fit it as well. A result's known columns and
    the zeros of its sparse modes are taken as certain.

    Parameters
    ----------
    tensor : CountTensor, path or array
        The whole counts that were fitted.
    model : KruskalModel or FitResult
        The fitted model, from which the sampler starts.
    level : float, default 0.95
        The probability that a range holds the true value.
    draws : int, default 300
        How many draws of the sampler are counted. Another 50 are made first and discarded.
    smoothing : float, default 0.1
        The prior, as events added to every factor entry.
    dispersion : float or "auto", optional
        Theta, for events that come in bursts, as for `cp_apr`. The default is that of the
        FitResult, or else 0.
    random_state : int or NumPy generator, optional
        The seed. It gives the same ranges on any workers.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells that were not observed, as for `cp_apr`. The default is those of the FitResult.
    scratch : path or URL, optional
        A folder for a temporary copy of a large tensor. Every worker must reach it. By default it
        is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    Intervals
        Its ``lower``, ``mean`` and ``upper`` each have ``weights`` and ``factors``, in the model's
        order of components. Weights are events, and factor entries are shares of their column.

    Examples
    --------
    >>> counts = np.array([[40, 20], [30, 10]])
    >>> found = dask_cpapr.intervals(counts, dask_cpapr.cp_apr(counts, 1), random_state=0)
    >>> found.lower.weights.round(), found.upper.weights.round()
    (array([82.]), array([122.]))
    """
    between_0_and_1("level", level, LEVEL)
    draws, seed = whole_number("draws", draws), check_seed(random_state)
    if (alpha := check_smoothing("smoothing", smoothing)) in (0, "auto"):
        raise InputError(f"intervals needs a smoothing above 0, such as 0.1, not {smoothing!r}.")
    theta = fitted_dispersion(model) if dispersion is None else dispersion
    theta = check_dispersion("dispersion", theta)
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    problem = Problem.prepare(tensor, resources, model=model, missing=missing)
    tensor, model = problem.tensor, as_model(model)
    require_whole_counts(tensor, "intervals")
    alignment = Matcher(tensor, model).align()
    if unknown := alignment.unknown_labels():
        raise InputError(
            f"The model lacks some of the tensor's labels ({unknown}). Give the tensor that it "
            "was fitted to."
        )
    start = KruskalModel(model.weights, alignment.take(model.factors), names=given_names(model))
    fixed = FixedEntries.of(problem.result).in_modes(alignment.modes, range(model.rank))
    with (
        problem.observed() as observed,
        progress_bar(problem.executor.progress, "intervals", BURN_IN + draws, unit=" draws") as bar,
    ):
        options = Options(model.rank, init=start, smoothing=alpha, random_state=seed)
        if theta == "auto":
            start, theta = _with_dispersion(observed, options)
        elif dispersion is None and not theta:
            _warn_of_bursts(_with_dispersion(observed, options)[1])
        options = replace(options, init=start, dispersion=theta)
        found = sampled(observed, options, level, draws, lambda: bar.update() and False, fixed)
    assert found is not None
    return found


def _with_dispersion(problem: Problem, options: Options) -> tuple[KruskalModel, float]:
    """`options.init` with the scale and the theta that suit it."""
    assert isinstance(options.init, KruskalModel)
    tensor, point = problem.tensor, given_start(options).point
    job = Job(tensor, options.rank, [0], models=2, missing=problem.missing, has_dispersion=True)
    with Engine(job, problem.executor) as engine:
        best = engine.attempt(lambda: with_best_dispersion(engine, point))
    start = normalised(options.init)  # as it was, since `point` has no zeros
    start.weights *= best.weights.sum() / point.weights.sum()
    return start, best.dispersion


def _warn_of_bursts(theta: float) -> None:
    if theta > _CLEAR_BURSTS:
        warn(
            f"The counts vary {1 + theta:.3g} times as much as a Poisson model allows, so these "
            "ranges are too narrow. Fit with dispersion='auto', or use explore."
        )


def sampled(
    problem: Problem,
    options: Options,
    level: float,
    draws: int,
    after_draw: Callable[[], Any],
    fixed: FixedEntries,
    *,
    may_settle: bool = False,
) -> Intervals | None:
    """Sample from `options.init` until `after_draw` gives a true value. None if no draw counted.

    With `may_settle`, sampling also ends once the two halves of the draws agree.
    """
    assert isinstance(options.init, KruskalModel)
    model, tensor = normalised(options.init), problem.tensor
    # Components that a fit has left without events are not sampled.
    kept = np.flatnonzero(
        ~(model.weights == 0 if fixed.sparse_modes else is_absent(model))
    ).tolist()
    start = KruskalModel(model.weights[kept], [factor[:, kept] for factor in model.factors])
    options = replace(options, rank=len(kept), init=start, known=None)
    own = fixed.in_modes(range(tensor.ndim), kept)
    if (found := _sampled(problem, options, level, draws, after_draw, own, may_settle)) is None:
        return None

    def whole(part: KruskalModel) -> KruskalModel:
        named: dict[str, Any] = {"mode_names": tensor.mode_names, "labels": tensor.labels}
        bound = KruskalModel(model.weights, model.factors, names=given_names(model), **named)
        for ours, theirs in zip(
            (bound.weights, *bound.factors), (part.weights, *part.factors), strict=True
        ):
            ours[..., kept] = theirs
        for mode, columns in fixed.known.items():
            bound.factors[mode][:, columns] = model.factors[mode][:, columns]
        return bound

    return replace(
        found, lower=whole(found.lower), mean=whole(found.mean), upper=whole(found.upper)
    )


def _sampled(
    problem: Problem,
    options: Options,
    level: float,
    draws: int,
    after_draw: Callable[[], Any],
    fixed: FixedEntries,
    may_settle: bool,
) -> Intervals | None:
    tensor = problem.tensor
    # The start, two draws, and three sets of moments; later the three models of the result.
    job = Job(tensor, options.rank, range(tensor.ndim), ROWMU, models=9, missing=problem.missing)
    with Engine(job, problem.executor) as engine:
        alpha, theta = float(options.smoothing), float(options.dispersion)
        objective = replace(engine.objective, smoothing=alpha, dispersion=theta, known=fixed.known)
        engine.objective = objective = replace(
            objective, charges=dict.fromkeys(fixed.sparse_modes, 0)
        )
        for _ in range(_MOST_LOSSES):
            try:
                parts = _run_chain(engine, options, draws, after_draw, may_settle)
                if not parts:
                    return None
                found = _intervals(tensor, objective, parts, level)
                return with_rotations(found, objective.dispersion, fixed)
            except ModelLost:
                logger.warning("The workers that held the draws are gone. Sampling starts again.")
    raise CPAPRError(f"All workers were lost {_MOST_LOSSES} times while sampling. See their logs.")


def _run_chain(
    engine: Engine, options: Options, draws: int, after_draw: Callable[[], Any], may_settle: bool
) -> dict[int, list[Moments]]:
    """By the number of draws counted, the moments halfway and at the end."""
    point = given_start(options).point
    assert isinstance(options.init, KruskalModel)
    for mode, (factor, given) in enumerate(zip(point.factors, options.init.factors, strict=True)):
        own = (
            slice(None)
            if mode in engine.objective.charges
            else engine.objective.known.get(mode, [])
        )
        factor[:, own] = given[:, own]
    bursts = point.weights * engine.objective.c
    chain, made = Chain(bursts, point.factors, [None] * len(point.factors)), 0
    kept: dict[int, Any] = {}
    burn_in, half = (_SHORT_BURN_IN, _FIRST_HALF) if may_settle else (BURN_IN, draws // 2)
    is_over = False
    del point

    def draw() -> Chain:
        return next_draw(engine, chain, options.random_state, made, counts=made >= burn_in)

    def fetched() -> dict[int, list[Moments]]:
        return engine.attempt(lambda: {n: engine.graph.fetch(own) for n, own in kept.items()})

    while not is_over:
        chain, made = engine.attempt(draw), made + 1
        counted = made - burn_in
        is_over = bool(after_draw()) or counted == draws
        if counted > 0 and (is_over or counted == half):
            kept[counted] = chain.moments
        elif may_settle and counted == 2 * half:
            kept[counted] = chain.moments
            if not (is_over := _has_settled(fetched())):
                del kept[half]
                half = counted
    return fetched()


def _mean_and_variances(sums: np.ndarray, early_sums: np.ndarray, draws: int, early: int) -> Any:
    """The mean, the variance, and what the variance lacks.

    Successive draws are similar. The gap between the two halves estimates the error of their mean.
    It counts twice, because their variance is also too low by that much.
    """
    mean, square = sums / draws
    return mean, square - mean**2, 2 * (early_sums[0] / early - mean) ** 2


def _has_settled(parts: dict[int, list[Moments]]) -> bool:
    early, draws = sorted(parts)
    for late, half in zip(parts[draws], parts[early], strict=True):
        mean, variance, lack = _mean_and_variances(late.factor, half.factor, draws, early)
        if np.average(lack / variance.clip(1e-300), weights=mean) > _SETTLED:
            return False
    return True


def _intervals(
    tensor: CountTensor, objective: Objective, parts: dict[int, list[Moments]], level: float
) -> Intervals:
    early, draws = min(parts), max(parts)
    pair = undirected_modes(tensor)

    def moments(sums: np.ndarray, early_sums: np.ndarray, mode: int | None) -> Any:
        mean, variance, lack = _mean_and_variances(sums, early_sums, draws, early)
        # An undirected event is in two rows of a paired mode, but twice in any other total.
        copies = 2 if pair and mode not in pair else 1
        return mean, copies * np.maximum(variance + lack, 1e-30 * (variance + mean**2))

    bursts, variance = moments(parts[draws][-1].weights, parts[early][-1].weights, None)
    # The mean size of a burst is estimated too. This is its relative variance.
    c, copies = objective.c, 2 if pair else 1
    variance += bursts**2 * copies * (c * (1 + objective.dispersion) - 1) / bursts.sum()
    weights = _gamma_range(bursts / c, variance / c**2, level, 0.0)
    factors = []
    for mode, (late, half) in enumerate(zip(parts[draws], parts[early], strict=True)):
        shares, variance = moments(late.factor, half.factor, mode)
        factors.append(
            [end.clip(max=1) for end in _gamma_range(shares, variance, level, _ALLOWANCE)]
        )
    lower, mean, upper = (
        KruskalModel(own, columns, mode_names=tensor.mode_names, labels=tensor.labels)
        for own, *columns in zip(weights, *factors, strict=True)
    )
    return Intervals(lower, mean, upper, level, draws)


def _gamma_range(
    mean: np.ndarray, variance: np.ndarray, level: float, allowance: float
) -> tuple[np.ndarray, ...]:
    """The quantiles of a Gamma with this mean and variance, and the mean between them."""
    shape = (mean**2).clip(min=1e-300) / variance.clip(min=1e-300)  # a fixed zero has neither
    lower = gammaincinv(shape, (1 - level) / 2) * mean / shape
    upper = gammaincinv(shape + allowance, (1 + level) / 2) * mean / shape
    return np.minimum(lower, mean), mean, np.maximum(upper, mean)
