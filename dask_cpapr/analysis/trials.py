"""The short fits by which `explore` makes its choices."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dask_cpapr.analysis.schedule import Schedule
from dask_cpapr.analysis.scores import Parts, best_matching
from dask_cpapr.engine.placement import Engine
from dask_cpapr.known import Known
from dask_cpapr.methods import CD
from dask_cpapr.model import KruskalModel, is_dead
from dask_cpapr.options import ExploreOptions, Options
from dask_cpapr.problem import Problem
from dask_cpapr.problem.splits import SPLITS, Split
from dask_cpapr.runtime.executor import ThreadExecutor
from dask_cpapr.solvers.fit import Fit, Fitted, fit_quietly
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.smoothing import AMOUNTS
from dask_cpapr.state import Charges
from dask_cpapr.tensor import undirected_modes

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
# Up to this many nonzeros, compiling kernels for each rank would take longer than it saves.
_FEW_NONZEROS = 10**6
# Up to this many, the messages of a sweep on a cluster take longer than the driver's threads do.
_FEW_FOR_A_CLUSTER = 500_000
# With fewer nonzeros than this, too few cells are held out to score a fit, so events are.
_TOO_FEW_CELLS = 100


class Trials:
    """Here a rank counts only the learned components. Each fit has the `known` ones as well."""

    def __init__(
        self, problem: Problem, asked: ExploreOptions, schedule: Schedule, known: Known | None
    ) -> None:
        self.known = known
        self._tensor = tensor = problem.tensor
        if tensor.nnz <= _FEW_FOR_A_CLUSTER and not problem.executor.in_process:
            threads = ThreadExecutor(None, progress=False)
            problem = replace(problem, executor=threads).with_tensor(tensor, problem.missing)
        self.problem, self.schedule, self._asked = problem, schedule, asked
        has_few_cells = tensor.nnz < _TOO_FEW_CELLS and not undirected_modes(tensor)
        self.split_by = "events" if has_few_cells else "cells"

    def options(self, rank: int, alpha: float | None = None) -> Options:
        """Those of a fit from a random start. The default smoothing is that for comparing ranks."""
        rank += len(self.known or ())
        if alpha is None:
            most = _MOST_ADDED * self._tensor.nnz / (rank * sum(self._tensor.shape))
            alpha = min(_SMOOTHING, max(most, AMOUNTS[0]))
        seed, theta = self._asked.random_state, self._asked.dispersion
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
        with self.engine(
            self.problem, options := replace(options, max_iter=_SWEEPS, sparsity=None)
        ) as engine:
            fit = Fit(engine, options, least_gain=_LEAST_GAIN * self._tensor.nnz)
            fit.run(self.schedule.step)
            return fit.model_at(
                fit.best_so_far()[1], np.arange(start.rank)
            ), fit.objective_reached()

    def engine(self, problem: Problem, options: Options) -> Engine:
        return engine_for(problem, options, is_any_rank=self._tensor.nnz <= _FEW_NONZEROS)

    def fit(self, problem: Problem, options: Options) -> Fitted:
        options = replace(options, max_iter=_SWEEPS * (_LONGER_IF_KNOWN if self.known else 1))
        # A search is not cut short, so that it takes the same path as a full fit with its options.
        least_gain = 0 if options.search == _SEARCH_ROUNDS else _LEAST_GAIN * self._tensor.nnz
        with self.engine(problem, options) as engine:
            return fit_quietly(engine, options, self.schedule.step, least_gain)

    @contextmanager
    def split(self, number: int, fraction: float = _HELD_OUT) -> Iterator[Split]:
        with SPLITS[self.split_by](self.problem, fraction, self._seed(number)) as split:
            yield split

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
        options = replace(
            self.options(rank, alpha), init=start, search=rounds * self._needs_search(rank)
        )
        model, theta, _ = self.fit(split.training, options)
        return model, split.score(model, theta, is_smoothed=not options.sparsity)

    def independent_fits(
        self,
        rank: int,
        alpha: float | None = None,
        starts: Sequence[KruskalModel] = (),
        charges: Charges | None = None,
    ) -> list[KruskalModel]:
        """Searches from other seeds, each on a random part of the data, while there is time.

        `starts` are earlier ones, which are only continued under `alpha` and `charges`.
        """
        models = []
        for number in range(INDEPENDENT_FITS):
            if self.schedule.is_late():
                break
            options = replace(self.options(rank, alpha), random_state=self._seed(100 + number))
            options = replace(options, sparsity=charges or options.sparsity)
            if starts:
                options = replace(options, init=starts[number])
            else:
                options = replace(options, search=_INDEPENDENT_ROUNDS * self._needs_search(rank))
            with self.split(100 + number, _LEFT_OUT) as split:
                model = self.fit(split.training, options).model
            if not self.schedule.has_run_late:
                models.append(model)
        return models

    def _seed(self, number: int) -> int:
        stream = np.random.SeedSequence(self._asked.random_state, spawn_key=(5, number))
        return int(stream.generate_state(1)[0])


def stability(model: KruskalModel, others: list[KruskalModel]) -> np.ndarray:
    """Each component's median score with its partners, so that one poor optimum does not count."""

    def parts(own: KruskalModel) -> Parts:
        # One huge burst scales all the weights of the fits that see it.
        return own.weights / own.weights.sum(), own.factors

    scores = np.median([best_matching(parts(model), parts(own)).scores for own in others], axis=0)
    return np.where(is_dead(model.weights), 0.0, scores)  # all dead components look alike
