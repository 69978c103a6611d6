"""`explore`: the rank, the smoothing, a good optimum, stabilities and intervals in one call."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.analysis import intervals
from dask_cpapr.analysis.rank import RankSearch
from dask_cpapr.analysis.schedule import BAR_STEPS, Schedule
from dask_cpapr.analysis.scores import best_matching
from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.plan import require_room_for_model
from dask_cpapr.errors import ConvergenceWarning, FitInterrupted, warn
from dask_cpapr.io.opening import check_tensor_first
from dask_cpapr.methods import CD
from dask_cpapr.model import KruskalModel, model_bytes
from dask_cpapr.options import ExploreOptions, Options
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.held_out import SplitSpan, held_out_score, split_events
from dask_cpapr.problem.observed import warn_of_unobserved_rows
from dask_cpapr.result import FitResult, Intervals
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.fit import Fit, fit_quietly
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.smoothing import AMOUNTS, HELD_OUT, USUAL_SMOOTHING, walk_amounts
from dask_cpapr.tensor import require_whole_counts
from dask_cpapr.utils.checks import PathLike, StorageOptions

_Split = tuple[Problem, list[SplitSpan]]  # the training events and the others

_BAR = "{desc} |{bar}| {percentage:.0f}% {elapsed}"
_TRIAL_SWEEPS, _TRIAL_FTOL = 40, 1e-5
_SEARCH_ROUNDS, _INDEPENDENT_FITS = 3, 2
# Up to this many nonzeros, compiling kernels for each rank would take longer than it saves.
_FEW_NONZEROS = 10**6
_LEAST_DRAWS = 50
# Ranks are compared under this smoothing, unless it would add more than this share to the events.
_RANK_SMOOTHING, _MOST_ADDED = 0.1, 0.3
# The share of the events that each independent fit does not see.
_LEFT_OUT = 0.3
# A search holds about a dozen models of twice the rank.
_MODELS_AT_ONCE = 32


def explore(
    tensor: Any,
    *,
    rank: int | None = None,
    max_rank: int = ExploreOptions.max_rank,
    max_time: float | None = None,
    missing: Any = None,
    random_state: Any = None,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> FitResult:
    """Find the patterns in a tensor of counts, and how far each can be trusted.

    This chooses the rank and the smoothing on held-out events, and searches for a good fit to all
    events. It then checks which components independent fits find again, and samples intervals.

    Parameters
    ----------
    tensor : CountTensor, path or array
        Whole counts.
    rank : int, optional
        The number of components. By default it is chosen.
    max_rank : int, default 50
        The highest rank to try. It is lowered if memory cannot hold about 32 models of that rank.
    max_time : float, optional
        About how many seconds to take. ``result.notes`` and a warning say what was cut short.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells that were not observed, as for `cp_apr`.
    random_state : int or NumPy generator, optional
        The seed. ``result.explore_options`` has the seed that was used.
    scratch : path or URL, optional
        A folder for temporary copies of a large tensor. Every worker must reach it. By default it
        is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    FitResult
        With ``stability``, ``intervals``, ``ranks`` and ``notes`` filled in.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C. If the model had been fitted by then, the exception's ``result`` has it.

    Examples
    --------
    >>> tensor, _ = dask_cpapr.generate((30, 25, 20), rank=3, events=10_000, random_state=0)
    >>> result = dask_cpapr.explore(tensor, random_state=0)
    >>> result.model.rank, bool((result.stability > 0.8).all())
    (3, True)
    """
    began = time.monotonic()
    check_tensor_first(tensor)
    options = ExploreOptions(
        rank=rank, max_rank=max_rank, max_time=max_time, random_state=random_state, missing=missing
    )
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    return explore_since(began, tensor, options.checked(), resources)


def explore_since(
    began: float, tensor: Any, asked: ExploreOptions, resources: Resources
) -> FitResult:
    """`explore`, with `max_time` counted from the `time.monotonic()` value `began`."""
    problem = Problem.prepare(tensor, resources, missing=asked.missing)
    executor = problem.executor
    require_whole_counts(problem.tensor, "explore")
    require_room_for_model(problem.tensor, asked.rank or 1, executor)
    warn_of_unobserved_rows(problem.missing, range(problem.tensor.ndim), is_smoothed=True)
    with progress_bar(executor.progress, "explore", BAR_STEPS, bar_format=_BAR, miniters=0) as bar:
        executor.progress = False  # this bar is the only one
        with problem.observed() as observed:
            exploration = _Exploration(observed, asked, Schedule(bar, began, asked.max_time))
            result = exploration.run()
    for note in exploration.limits:
        warn(note, ConvergenceWarning)
    return result


class _Exploration:
    def __init__(self, problem: Problem, asked: ExploreOptions, schedule: Schedule) -> None:
        self._problem, self._asked, self._schedule = problem, asked, schedule
        self._tensor, self._seed = problem.tensor, asked.random_state
        self._skipped: list[str] = []
        self.limits: list[str] = []

    def run(self) -> FitResult:
        with self._split(0) as split:
            model, ranks = self._choose_rank(split)
            alpha = self._choose_smoothing(model, split)
        asked = vars(self._asked) | {"missing": self._problem.missing}
        result = replace(self._optimum(model, alpha), ranks=ranks, explore_options=asked)
        del model
        try:
            result = replace(result, stability=self._stability(result))
            result = replace(result, intervals=self._intervals(result))
        except KeyboardInterrupt:
            left = "intervals" if result.stability is not None else "stability and the intervals"
            notes = (*self.limits, f"The run was interrupted, so it lacks the {left}.")
            raise FitInterrupted(replace(result, notes=notes)) from None
        if self._skipped:
            self.limits.append(
                f"To keep to max_time={self._asked.max_time:g}, {'; '.join(self._skipped)}. "
                "Raise max_time (--max-time) for a complete answer."
            )
        return replace(result, notes=tuple(self.limits))

    @contextmanager
    def _split(self, number: int) -> Iterator[_Split]:
        seed, fraction = self._seed_for(number), _LEFT_OUT if number else HELD_OUT
        with split_events(self._problem, fraction, seed) as parts:
            yield parts

    def _seed_for(self, number: int) -> int:
        return int(np.random.SeedSequence(self._seed, spawn_key=(5, number)).generate_state(1)[0])

    def _options(self, rank: int, alpha: float, init: KruskalModel | None = None) -> Options:
        return Options(rank, CD.name, init, random_state=self._seed, smoothing=alpha)

    def _engine(self, problem: Problem, options: Options) -> Engine:
        return engine_for(problem, options, is_any_rank=self._tensor.nnz <= _FEW_NONZEROS)

    def _trial_model(self, problem: Problem, options: Options) -> KruskalModel:
        options = replace(options, max_iter=_TRIAL_SWEEPS, ftol=_TRIAL_FTOL)
        with self._engine(problem, options) as engine:
            return fit_quietly(engine, options, self._schedule.step)[0]

    def _trial(
        self, split: _Split, rank: int, alpha: float, start: KruskalModel | None
    ) -> tuple[KruskalModel, float]:
        model = self._trial_model(split[0], self._options(rank, alpha, start))
        return model, held_out_score(model, *split, is_smoothed=True)

    def _choose_rank(self, split: _Split) -> tuple[KruskalModel, pd.DataFrame]:
        """The model of the training events at the chosen rank, and the table of ranks."""
        self._schedule.begin("rank")

        def trial(rank: int, start: KruskalModel | None) -> tuple[KruskalModel, float]:
            self._schedule.say(f"trying rank {rank}")
            most = _MOST_ADDED * split[0].tensor.total / (rank * sum(self._tensor.shape))
            return self._trial(split, rank, min(_RANK_SMOOTHING, max(most, AMOUNTS[0])), start)

        if (rank := self._asked.rank) is not None:
            model, score = trial(rank, None)
            return model, _table({rank: score})
        most = self._highest_rank()
        search = RankSearch(trial, most)
        is_whole = search.run(self._schedule.is_late)
        rank = search.best_rank
        if not is_whole or self._schedule.has_run_late:
            self._skipped.append(
                f"the choice of rank stopped after trying up to {max(search.scores)}"
            )
        elif rank == 1 and most > 1:
            self.limits.append(
                "The data is too thin, or too even, to show any pattern beyond its totals: no rank "
                "above 1 predicts held-out events better. Use coarser labels or date bins, leave "
                "out rare labels with min_count (--min-count), or add events."
            )
        elif rank == most:
            limit = "max_rank" if most == self._asked.max_rank else "what memory allows"
            self.limits.append(
                f"The rank reached {limit}, which is {most}: more components may predict held-out "
                "events better still. That is common where events come in bursts. Rely on the "
                "stable components, or give rank (--rank) or a higher max_rank (--max-rank)."
            )
        return search.models[rank], _table(search.scores)

    def _highest_rank(self) -> int:
        """`max_rank`, or the rank at which the largest fit would fill the driver's memory."""
        fitting = self._problem.executor.driver_room // (
            _MODELS_AT_ONCE * model_bytes(self._tensor.shape, 1)
        )
        return int(min(self._asked.max_rank, max(1, fitting)))

    def _choose_smoothing(self, model: KruskalModel, split: _Split) -> float:
        self._schedule.begin("smoothing")
        if self._schedule.is_late():
            self._skipped.append(f"the smoothing was not chosen but set to {USUAL_SMOOTHING:g}")
            return USUAL_SMOOTHING
        trial = partial(self._trial, split, model.rank)
        return walk_amounts(trial, model, self._schedule.is_late)

    def _optimum(self, of_training: KruskalModel, alpha: float) -> FitResult:
        def fitted(options: Options) -> tuple[FitResult, float]:
            with self._engine(self._problem, options) as engine:
                fit = Fit(engine, options)
                reason = fit.run(self._schedule.step)
                result = fit.result("max_time" if reason == "callback" else reason)
                return result, fit.objective_reached()

        rank = of_training.rank
        self._schedule.begin("optimum")
        self._schedule.say(f"searching at rank {rank}")
        found = fitted(replace(self._options(rank, alpha), search=_SEARCH_ROUNDS * (rank > 1)))
        if found[0].stop_reason == "max_time":
            self._skipped.append("the search for an optimum stopped early")
            found = max(found, fitted(self._options(rank, alpha, of_training)), key=itemgetter(1))
        return found[0]

    def _stability(self, result: FitResult) -> np.ndarray | None:
        """Each component's mean score with its match in fits to random parts of the events."""
        self._schedule.begin("stability")
        model, scores = result.model, []
        own = self._options(model.rank, result.options["smoothing"])
        for number in range(1, _INDEPENDENT_FITS + 1):
            if self._schedule.is_late():
                break
            options = replace(own, random_state=self._seed_for(number), search=2 * (model.rank > 1))
            with self._split(number) as (part, _):
                other = self._trial_model(part, options)
            weights = other.weights / (1 - _LEFT_OUT)
            if not self._schedule.has_run_late:
                matching = best_matching((model.weights, model.factors), (weights, other.factors))
                scores.append(matching.scores)
        if len(scores) < _INDEPENDENT_FITS:
            cut = "rests on one independent fit" if scores else "was not measured"
            self._skipped.append(f"the stability {cut}")
        return np.mean(scores, axis=0) if scores else None

    def _intervals(self, result: FitResult) -> Intervals | None:
        self._schedule.begin("intervals")
        found = None
        if not self._schedule.is_late():
            # On thin data, a stronger prior than the fit's would let small components die.
            alpha = min(max(result.options["smoothing"], USUAL_SMOOTHING), intervals.SMOOTHING)
            options = self._options(result.model.rank, alpha, result.model)
            how = intervals.LEVEL, intervals.DRAWS, self._schedule.step
            found = intervals.sampled(self._problem, options, *how)
        if found is None or found.draws < _LEAST_DRAWS:
            self._skipped.append("the intervals were left out")
            return None
        if found.draws < intervals.DRAWS:
            self._skipped.append(f"the intervals rest on {found.draws} draws")
        return _holding(found, result.model)


def _holding(found: Intervals, model: KruskalModel) -> Intervals:
    """`found`, widened to hold the fitted values, since the optimum is not a typical draw."""
    for bound, widen in ((found.lower, np.minimum), (found.upper, np.maximum)):
        for own, fitted in zip(
            (bound.weights, *bound.factors), (model.weights, *model.factors), strict=True
        ):
            widen(own, fitted, out=own)
    return found


def _table(scores: dict[int, float]) -> pd.DataFrame:
    return pd.DataFrame(sorted(scores.items()), columns=["rank", "held_out_log_likelihood"])
