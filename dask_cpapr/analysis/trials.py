"""The short fits by which `explore` makes its choices."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from dask_cpapr.analysis.saved_fits import SavedFits
from dask_cpapr.analysis.schedule import Schedule
from dask_cpapr.analysis.scores import Parts, best_matching
from dask_cpapr.known import Known
from dask_cpapr.methods import CD
from dask_cpapr.model import KruskalModel, is_dead
from dask_cpapr.options import ExploreOptions, Options
from dask_cpapr.problem import Problem
from dask_cpapr.problem.splits import SPLITS, Split
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.runtime.executor import ThreadExecutor
from dask_cpapr.solvers.fit import Fit, Fitted, fit_quietly
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.sample import in_part
from dask_cpapr.solvers.smoothing import AMOUNTS
from dask_cpapr.state import Charges
from dask_cpapr.tensor import CountTensor, undirected_modes
from dask_cpapr.utils.missing import HeldOutCells, MissingCells

INDEPENDENT_FITS = 3
_SEARCH_ROUNDS, _INDEPENDENT_ROUNDS = 3, 2
# The share of the data that scores a fit, and the share that an independent fit does not see.
_HELD_OUT, _LEFT_OUT = 0.1, 0.25
# A short fit ends once a sweep gains this for each nonzero. A share of the log-likelihood would
# end it too early where counts are large.
_SWEEPS, _LEAST_GAIN = 40, 5e-5
_LONGER_IF_KNOWN = 4
# A matrix is fitted to a catalogue with this charge. Without it the components that are absent
# would fit noise, and new ones would drift into mixes with known ones.
_CHARGE = 5.0
# Ranks are compared under this smoothing, unless it would add more than this for each nonzero.
_SMOOTHING, _MOST_ADDED = 0.1, 0.3
# Up to this many nonzeros, a sweep's messages on a cluster take longer than its arithmetic.
_FEW_FOR_A_CLUSTER = 500_000
# With fewer nonzeros than this, too few cells are held out to score a fit, so events are.
_TOO_FEW_CELLS = 100


@dataclass(frozen=True)
class ShortFit:
    problem: Problem
    options: Options
    nnz: int  # before any cells were held out

    def run(self, after_sweep: Callable[[Fit], bool]) -> Fitted:
        # A search is not cut short, so that it takes the same path as a full fit with its options.
        least_gain = 0 if self.options.search == _SEARCH_ROUNDS else _LEAST_GAIN * self.nnz
        with engine_for(self.problem, self.options) as engine:
            return fit_quietly(engine, self.options, after_sweep, least_gain)

    def for_worker(self, seconds: float | None) -> "SentFit":
        problem, options = self.problem, replace(self.options, max_time=seconds)
        return SentFit(problem.tensor, problem.missing, problem.held_out, options, self.nnz)


@dataclass(frozen=True)
class SentFit:
    """A `ShortFit` without the driver's threads, which cannot be sent."""

    tensor: CountTensor
    missing: MissingCells | None
    held_out: HeldOutCells | None
    options: Options
    nnz: int

    def run(self) -> tuple[Fitted, int]:
        """The fit, and the number of its sweeps."""
        problem = Problem(self.tensor, executor_for(progress=False), held_out=self.held_out)
        fit = ShortFit(problem.with_tensor(self.tensor, self.missing), self.options, self.nnz)
        sweeps = count()
        return fit.run(lambda _: next(sweeps) < 0), next(sweeps)


class Trials:
    """Here a rank counts only the learned components. Each fit has the `known` ones as well."""

    def __init__(
        self, problem: Problem, asked: ExploreOptions, schedule: Schedule, saved: SavedFits
    ) -> None:
        self.known: Known | None = asked.known
        self._tensor = tensor = problem.tensor
        #: The cluster, if fits are so small that each is one task there.
        self._workers: Executor | None = None
        if tensor.nnz <= _FEW_FOR_A_CLUSTER and not problem.executor.in_process:
            self._workers, threads = problem.executor, ThreadExecutor(None, progress=False)
            problem = replace(problem, executor=threads).with_tensor(tensor, problem.missing)
        self.problem, self.schedule, self.asked, self._saved = problem, schedule, asked, saved
        has_few_cells = tensor.nnz < _TOO_FEW_CELLS and not undirected_modes(tensor)
        self.split_by = "events" if has_few_cells else "cells"

    def on_part(self, part: Problem, share: float) -> "Trials":
        """The same trials on a `share` of the events."""
        asked = replace(self.asked, dispersion=in_part(self.asked.dispersion, share))
        return Trials(part, asked, self.schedule, self._saved)

    def options(self, rank: int, alpha: float | None = None) -> Options:
        """Those of a fit from a random start. The default smoothing is that for comparing ranks."""
        rank += len(self.known or ())
        if alpha is None:
            most = _MOST_ADDED * self._tensor.nnz / (rank * sum(self._tensor.shape))
            alpha = min(_SMOOTHING, max(most, AMOUNTS[0]))
        seed, theta = self.asked.random_state, self.asked.dispersion
        options = Options(rank, CD.name, random_state=seed, smoothing=alpha, dispersion=theta)
        mode = self.known.mode_of_matrix if self.known else None
        return replace(
            options, known=self.known, sparsity=None if mode is None else {1 - mode: _CHARGE}
        )

    def search_options(self, rank: int, alpha: float | None = None) -> Options:
        return replace(self.options(rank, alpha), search=_SEARCH_ROUNDS * self._needs_search(rank))

    def _needs_search(self, rank: int) -> bool:
        return rank > (0 if self.known else 1)

    def plain_fit(self, known: Known | None, start: KruskalModel) -> tuple[KruskalModel, float]:
        """A fit to all cells without smoothing, and its objective."""
        options = replace(self.options(1, 0.0), rank=start.rank, known=known, init=start)
        fitted = self.fit(self.problem, replace(options, sparsity=None), _SWEEPS)
        return fitted.model, fitted.objective

    def fit(self, problem: Problem, options: Options, sweeps: int | None = None) -> Fitted:
        return self.fit_all([(problem, options)], sweeps)[0]

    def fit_all(
        self, fits: Sequence[tuple[Problem, Options]], sweeps: int | None = None
    ) -> list[Fitted]:
        """Small fits run side by side on a cluster's workers."""
        sweeps = sweeps or _SWEEPS * (_LONGER_IF_KNOWN if self.known else 1)
        asked = [
            ShortFit(own, replace(options, max_iter=sweeps), self._tensor.nnz)
            for own, options in fits
        ]
        found = [self._saved.fitted(fit.problem, fit.options) for fit in asked]
        left = [number for number, own in enumerate(found) if own is None]
        if self._workers and len(left) > 1:
            tasks = [asked[number].for_worker(self.schedule.seconds_left()) for number in left]
            done = self._workers.map("trial-fit", SentFit.run, tasks)
            results = (self._counted(*own) for own in done)
        else:
            results = (asked[number].run(self.schedule.step) for number in left)
        for number, fitted in zip(left, results, strict=True):
            found[number] = fitted
            if fitted.stop_reason not in ("callback", "max_time"):
                self._saved.put_fitted(asked[number].problem, asked[number].options, fitted)
        return [own for own in found if own]

    def _counted(self, fitted: Fitted, sweeps: int) -> Fitted:
        self.schedule.count(sweeps, self._tensor.nnz)
        self.schedule.is_late()
        return fitted

    @contextmanager
    def split(self, number: int, fraction: float = _HELD_OUT) -> Iterator[Split]:
        with SPLITS[self.split_by](self.problem, fraction, self._seed(number)) as split:
            yield split

    def independent_split(self, number: int) -> AbstractContextManager[Split]:
        return self.split(100 + number, _LEFT_OUT)

    def scored(
        self,
        split: Split,
        rank: int,
        alpha: float | None,
        start: KruskalModel | None,
        *,
        rounds: int = 0,
    ) -> tuple[KruskalModel, float]:
        """A fit to the training data, with this many `rounds` of search, and its score."""
        return self.scored_all([split], rank, alpha, [start], rounds=rounds)[0]

    def scored_all(
        self,
        splits: Sequence[Split],
        rank: int,
        alpha: float | None,
        starts: Sequence[KruskalModel | None],
        *,
        rounds: int = 0,
    ) -> list[tuple[KruskalModel, float]]:
        options = replace(self.options(rank, alpha), search=rounds * self._needs_search(rank))
        pairs = zip(splits, starts, strict=True)
        fits = self.fit_all(
            [(split.training, replace(options, init=start)) for split, start in pairs]
        )
        return [
            (own.model, split.score(own.model, own.dispersion, is_smoothed=not options.sparsity))
            for split, own in zip(splits, fits, strict=True)
        ]

    def independent_fits(
        self,
        rank: int,
        alpha: float | None = None,
        starts: Sequence[KruskalModel] = (),
        charges: Charges | None = None,
        *,
        with_whole: bool = False,
    ) -> list[KruskalModel]:
        """Searches from other seeds, each on a random part of the data, while there is time.

        `starts` are earlier ones, which are only continued under `alpha` and `charges`. With
        `with_whole`, a search on all the data follows them.
        """

        def fit_of(number: int, stack: ExitStack) -> tuple[Problem, Options]:
            if number == INDEPENDENT_FITS:
                return self.problem, self.search_options(rank, alpha)
            options = replace(self.options(rank, alpha), random_state=self._seed(100 + number))
            options = replace(options, sparsity=charges or options.sparsity)
            if starts:
                options = replace(options, init=starts[number])
            else:
                options = replace(options, search=_INDEPENDENT_ROUNDS * self._needs_search(rank))
            return stack.enter_context(self.independent_split(number)).training, options

        models, numbers = [], range((len(starts) or INDEPENDENT_FITS) + with_whole)
        for batch in [numbers] if self._workers else [[number] for number in numbers]:
            if self.schedule.is_late():
                break
            with ExitStack() as stack:
                fits = self.fit_all([fit_of(number, stack) for number in batch])
            models += [fit.model for fit in fits if fit.stop_reason not in ("callback", "max_time")]
        return models

    def _seed(self, number: int) -> int:
        stream = np.random.SeedSequence(self.asked.random_state, spawn_key=(5, number))
        return int(stream.generate_state(1)[0])


def stability(model: KruskalModel, others: list[KruskalModel]) -> np.ndarray:
    """Each component's median score with its partners, so that one poor optimum does not count."""

    def parts(own: KruskalModel) -> Parts:
        # One huge burst scales all the weights of the fits that see it.
        return own.weights / own.weights.sum(), own.factors

    pairs = (best_matching(parts(model), parts(own)) for own in others)
    scores = np.median([np.bincount(own.first, own.scores, model.rank) for own in pairs], axis=0)
    return np.where(is_dead(model.weights), 0.0, scores)  # all dead components look alike
