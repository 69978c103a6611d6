"""`explore`: the rank, the smoothing, a good optimum, stabilities and intervals in one call."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from dask_cpapr.analysis import intervals
from dask_cpapr.analysis.part_search import PartSearch, independent_on_all, search_on_parts
from dask_cpapr.analysis.rank.choice import RankChoice
from dask_cpapr.analysis.rank.presence import with_absent
from dask_cpapr.analysis.rotations import FixedEntries
from dask_cpapr.analysis.saved_fits import KIND, SavedFits
from dask_cpapr.analysis.schedule import BAR_STEPS, Schedule
from dask_cpapr.analysis.trials import INDEPENDENT_FITS, Trials, stability
from dask_cpapr.engine.plan import require_room_for_model
from dask_cpapr.errors import ConvergenceWarning, FitInterrupted, warn
from dask_cpapr.io.catalogues import read_catalogues
from dask_cpapr.io.opening import check_tensor_first
from dask_cpapr.model import KruskalModel, model_bytes
from dask_cpapr.options import ExploreOptions, Options
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.known import (
    known_of,
    matched_options,
    unexplained_rows,
    without_unexplained,
)
from dask_cpapr.problem.observed import warn_of_unobserved_rows
from dask_cpapr.result import FitResult, Intervals
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.fit import Fit
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.run import showing_compiles
from dask_cpapr.solvers.smoothing import USUAL_SMOOTHING
from dask_cpapr.store.container import check_writable
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import require_whole_counts
from dask_cpapr.utils.checks import PathLike, StorageOptions
from dask_cpapr.utils.display import counted

_BAR = "{desc} |{bar}| {percentage:.0f}% {elapsed}{postfix}"
_LEAST_DRAWS = 50
# A search holds about a dozen models of twice the rank.
_MODELS_AT_ONCE = 32


def explore(
    tensor: Any,
    *,
    rank: int | None = None,
    max_rank: int = ExploreOptions.max_rank,
    max_time: float | None = None,
    missing: Any = None,
    dispersion: float | str = ExploreOptions.dispersion,
    known: Mapping[Any, Any] | None = None,
    sparsity: Mapping[Any, float | str] | None = None,
    random_state: Any = None,
    checkpoint: PathLike | None = None,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> FitResult:
    """Find the patterns in a tensor of counts, and how far each can be trusted.

    This allows for bursts, chooses the rank and the smoothing on held-out cells, and searches for a
    good fit to all cells. It then checks which components independent fits find again, and samples
    intervals.

    Parameters
    ----------
    tensor : CountTensor, path or array
        Whole counts.
    rank : int, optional
        The number of components. By default it is chosen. It counts the known ones too.
    max_rank : int, default 50
        The most components to learn. It is lowered if memory cannot hold about 32 such models.
    max_time : float, optional
        About how many seconds to take. ``result.notes`` and a warning say what was cut short.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells that were not observed, as for `cp_apr`.
    dispersion : float or "auto", default "auto"
        Theta, for events that come in bursts, as for `cp_apr`. With 0 the model is Poisson.
    known : dict, optional
        Catalogues of components by mode, as for `cp_apr`. Those that the data does not need get a
        weight of 0. Only the number of new components is chosen, and it may be 0.
    sparsity : dict, optional
        Charges for the nonzero entries of some modes, as for `cp_apr`. They apply once the rank is
        chosen.
    random_state : int or NumPy generator, optional
        The seed. ``result.explore_options`` has the seed that was used.
    checkpoint : path or URL, optional
        Every fit is saved here as it ends. The same call then resumes, and gives the same result.
        Only `max_time` and where it runs may change.
    scratch : path or URL, optional
        A folder for temporary copies of a large tensor. Every worker must reach it. By default it
        is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    FitResult
        With ``stability``, ``intervals``, ``ranks``, ``rank_reason`` and ``notes`` filled in.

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
        rank, max_rank, max_time, random_state, dispersion, missing, known, sparsity
    )
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    return explore_since(began, tensor, options, resources, checkpoint)


def explore_since(
    began: float,
    tensor: Any,
    given: ExploreOptions,
    resources: Resources,
    checkpoint: PathLike | None,
) -> FitResult:
    """`explore`, with `max_time` counted from the `time.monotonic()` value `began`."""
    asked, place = given.checked(), Location.optional(checkpoint, resources.storage_options)
    if place is not None:
        check_writable(place, KIND, overwrite=True)
    tables = asked.known and read_catalogues(asked.known, resources.storage_options)
    problem = Problem.prepare(tensor, resources, missing=asked.missing)
    executor = problem.executor
    require_whole_counts(problem.tensor, "explore")
    known = known_of(problem, tables)
    widest = Options(asked.rank or len(known or ()) + 1, sparsity=asked.sparsity)
    asked = replace(
        asked, known=known, sparsity=matched_options(widest, problem.tensor, known).sparsity
    )
    require_room_for_model(problem.tensor, widest.rank, executor)
    problem = without_unexplained(problem, known, widest.rank)
    warn_of_unobserved_rows(problem.missing, range(problem.tensor.ndim), is_smoothed=True)
    saved = SavedFits(place)
    asked = saved.begin(problem, asked, has_seed=given.random_state is not None)
    with progress_bar(executor.progress, "explore", BAR_STEPS, bar_format=_BAR, miniters=0) as bar:
        executor.progress = False  # this bar is the only one
        with problem.observed() as observed, showing_compiles(bar):
            exploration = _Exploration(observed, asked, Schedule(bar, began, asked.max_time), saved)
            result = exploration.run()
    for note in exploration.limits:
        warn(note, ConvergenceWarning)
    return result


class _Exploration:
    def __init__(
        self, problem: Problem, asked: ExploreOptions, schedule: Schedule, saved: SavedFits
    ) -> None:
        self._asked, self._schedule, self._saved = asked, schedule, saved
        self._trials, self._known = Trials(problem, asked, schedule, saved), len(asked.known or ())
        # A small tensor's is on the driver's threads, so parts are made from the one given.
        self._given, self._problem = problem, self._trials.problem
        may_learn_none = asked.known and not unexplained_rows(asked.known, problem.tensor)
        self._choice = RankChoice(self._trials, least=0 if may_learn_none else 1)
        self._part: PartSearch | None = None
        self.limits: list[str] = []

    def _fit_after_part(self, most: int) -> FitResult | None:
        # Whether a known component is absent must be tested on all events anyway.
        self._part = None if self._known else search_on_parts(self._given, self._trials, most)
        if self._part is None:
            return None
        self._choice = self._part.choice
        return self._optimum(self._part.smoothing, self._part.start)

    def _fit_whole(self, most: int) -> FitResult:
        self._schedule.plan(self._problem.tensor.nnz, self._problem.tensor.nnz)
        self._choice.decide(most)
        if self._known:
            self._choice.drop_absent()
            if self._schedule.has_run_late:
                self._schedule.skipped.append("some known components were not tested for absence")
        alpha = self._choice.best_smoothing()
        self._schedule.begin("optimum")
        result = self._optimum(alpha)
        if not self._schedule.is_late() and self._choice.drop_dead(result.model):
            result = self._optimum(alpha)
        return result

    def run(self) -> FitResult:
        most = self._highest_rank()
        result = self._fit_after_part(most) or self._fit_whole(most)
        self._note_limits_of_rank(most)
        keywords = {
            "missing": self._problem.missing,
            "known": (known := self._asked.known) and known.keyword(),
        }
        result = replace(
            result,
            ranks=self._choice.table(),
            rank_reason=self._choice.reason()
            + (self._part.reason if self._part and self._asked.rank is None else ""),
            explore_options=vars(self._asked) | keywords,
        )
        try:
            result = self._with_stability(result)
            result = replace(result, intervals=self._intervals(result))
        except KeyboardInterrupt:
            left = "intervals" if result.stability is not None else "stability and the intervals"
            notes = (*self.limits, f"The run was interrupted, so it lacks the {left}.")
            result = with_absent(replace(result, notes=notes), known)
            raise FitInterrupted(result, self._saved.has_result) from None
        if skipped := self._schedule.skipped:
            self.limits.append(
                f"To keep to max_time={self._asked.max_time:g}, {'; '.join(skipped)}. "
                "Raise max_time (--max-time) for a complete answer."
            )
        return with_absent(replace(result, notes=tuple(self.limits)), known)

    def _note_limits_of_rank(self, most: int) -> None:
        choice = self._choice
        if choice.decided_by in ("user", "time"):
            return
        if choice.rank == 1 and most > 1 and not self._known:
            self.limits.append(
                "The data is too thin, or too even, to show any pattern beyond its totals: no rank "
                "above 1 predicts held-out cells better. Use coarser labels or date bins, leave "
                "out rare labels with min_count (--min-count), or add events."
            )
        elif choice.rank == most:
            limit = "max_rank" if most == self._asked.max_rank else "what memory allows"
            self.limits.append(
                f"The rank reached {limit}, which is {most}: more components may predict held-out "
                "cells better still. Rely on the stable components, or give rank (--rank) or a "
                "higher max_rank (--max-rank)."
            )

    def _highest_rank(self) -> int:
        """`max_rank`, or the rank at which the largest fit would fill the driver's memory."""
        fitting = self._problem.executor.driver_room // (
            _MODELS_AT_ONCE * model_bytes(self._problem.tensor.shape, 1)
        )
        return int(min(self._asked.max_rank, max(1, fitting - self._known)))

    def _optimum(self, alpha: float, start: KruskalModel | None = None) -> FitResult:
        def fitted(options: Options) -> tuple[FitResult, float]:
            if (saved := self._saved.result(self._problem, options)) is not None:
                return saved, math.inf
            with engine_for(self._problem, options) as engine:
                fit = Fit(engine, options)
                reason = fit.run(self._schedule.step)
                result = fit.result("max_time" if reason == "callback" else reason)
                if reason != "callback":
                    self._saved.put_result(self._problem, options, result)
                return result, fit.objective_reached()

        options = self._trials.search_options(self._choice.rank, alpha)
        options = replace(options, init=start, search=0) if start else options
        self._schedule.say("fitting all events" if start else f"searching at rank {options.rank}")
        asked = self._sparsity_for(options)
        found = fitted(options := replace(options, sparsity=asked or options.sparsity))
        if found[0].stop_reason == "max_time":
            self._schedule.skipped.append("the search for an optimum stopped early")
            if start is None:
                continued = fitted(replace(options, init=self._choice.start, search=0))
                found = max(found, continued, key=itemgetter(1))
        if options.sparsity and not asked:
            # The charge only served to separate the columns, so the other mode is fitted without.
            start = options.known.in_front(found[0].model)
            fixed = [options.known.mode_of_matrix]
            found = fitted(replace(options, init=start, fixed=fixed, sparsity=None, search=0))
        return found[0]

    def _sparsity_for(self, options: Options) -> dict[int, float | str] | None:
        """A mode may have turned out to have no learned column."""
        asked = (self._asked.sparsity or {}).items()
        return {
            mode: charge for mode, charge in asked if mode not in options.unfitted_modes
        } or None

    def _with_stability(self, result: FitResult) -> FitResult:
        self._schedule.begin("stability")
        alpha, charges = result.options["smoothing"], result.options["sparsity"]
        if self._part is None:
            others = self._choice.independent_fits(alpha, charges)
        else:
            others = independent_on_all(self._trials, self._part, result)
        if len(others) < INDEPENDENT_FITS:
            cut = f"rests on {counted(len(others), 'independent fit')}"
            self._schedule.skipped.append(f"the stability {cut if others else 'was not measured'}")
        if not others:
            return result
        scores = stability(result.model, others)
        self._choice.record(result.model, scores)
        return replace(result, stability=scores, ranks=self._choice.table())

    def _intervals(self, result: FitResult) -> Intervals | None:
        self._schedule.begin("intervals")
        found = None
        if not self._schedule.is_late():
            # On thin data, a stronger prior than the fit's would let small components die.
            alpha = min(max(result.options["smoothing"], USUAL_SMOOTHING), intervals.SMOOTHING)
            options = replace(self._trials.options(self._choice.rank, alpha), init=result.model)
            options = replace(options, dispersion=result.options["dispersion"])
            how = intervals.LEVEL, intervals.DRAWS, self._schedule.step
            found = intervals.sampled(
                self._problem,
                options,
                *how,
                FixedEntries.of(result),
                may_settle=self._part is not None,
            )
        is_cut = self._schedule.has_run_late
        if found is None or (is_cut and found.draws < _LEAST_DRAWS):
            self._schedule.skipped.append("the intervals were left out")
            return None
        if is_cut and found.draws < intervals.DRAWS:
            self._schedule.skipped.append(f"the intervals rest on {found.draws} draws")
        return _holding(found, result.model)


def _holding(found: Intervals, model: KruskalModel) -> Intervals:
    """`found`, widened to hold the fitted values, since the optimum is not a typical draw."""
    for bound, widen in ((found.lower, np.minimum), (found.upper, np.maximum)):
        for own, fitted in zip(
            (bound.weights, *bound.factors), (model.weights, *model.factors), strict=True
        ):
            widen(own, fitted, out=own)
    return found
