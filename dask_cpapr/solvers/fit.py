"""The loop of a fit: its stages, stopping, and the driver's copy of the state."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.engine.graph import ModelLost, is_on_driver
from dask_cpapr.engine.placement import Engine
from dask_cpapr.errors import CPAPRError, logger
from dask_cpapr.kernels.jit import compile_seconds
from dask_cpapr.model import KruskalModel, is_dead
from dask_cpapr.options import Options
from dask_cpapr.result import FitResult
from dask_cpapr.solvers.extrapolation import next_sweep
from dask_cpapr.solvers.rows import WARM_UP_SWEEPS
from dask_cpapr.solvers.sparsity import charges_for, with_supports
from dask_cpapr.solvers.stages import Stage, new_start, stages_of
from dask_cpapr.solvers.starts import revived, start_at
from dask_cpapr.solvers.sweep import kkt_violation_of, scored
from dask_cpapr.solvers.unmixing import unmixed
from dask_cpapr.state import FitState, Point, Start
from dask_cpapr.tensor import reading_of

_MOST_LOSSES = 8
# A stage that a sequel follows ends once a sweep gains this for each nonzero.
_LEAST_GAIN_BEFORE_SEQUEL = 5e-5


class Fit:
    """A fit under way. `state` is complete at every moment."""

    def __init__(
        self,
        engine: Engine,
        options: Options,
        state: FitState | None = None,
        *,
        called_at: float | None = None,
        backup_every: float = 60,
        least_gain: float = 0.0,
    ) -> None:
        """A stage also ends once a scored sweep gains less than `least_gain`."""
        self._least_gain = least_gain
        self.engine = engine
        self.options = options
        self._stages = stages_of(options)
        self.state = state or FitState(new_start(engine, options, self._stages[0], None, None))
        self._began = time.monotonic()
        self._called_at = self._began if called_at is None else called_at
        self._seconds_before = self.state.seconds
        self._compiled_before, self._compiled_on_workers = compile_seconds(), 0.0
        self._is_new = True
        self._backup_every, self._backed_up_at = backup_every, self._began
        # Only a row method on a cluster keeps its model where it can be lost.
        self._may_lose_model = not (options.solver.updates_on_driver or engine.executor.in_process)
        self._backup = self.state if self._may_lose_model else None
        self.state = self.state.with_arrays(_views)
        self._checked: tuple[np.ndarray, float] | None = None  # a point's weights, its violation

    @property
    def stage(self) -> Stage:
        return self._stages[self.state.stage]

    @property
    def _can_be_best(self) -> bool:
        stage = self.stage
        return stage.rank == self.options.rank and stage.sweeps > 0 and stage.source != "smooth"

    @property
    def is_backup_due(self) -> bool:
        return time.monotonic() - self._backed_up_at >= self._backup_every

    def run(self, after_sweep: Callable[["Fit"], bool]) -> str:
        """Sweep until there is a reason to stop, and return it. `after_sweep` can give one."""
        losses, last_backup = 0, None
        while True:
            try:
                reason = self._sweep_until_stop(after_sweep)
                self.score_trial()
                self.back_up()
                return reason
            except ModelLost:
                losses, last_backup = 1 + losses * (self._backup is last_backup), self._backup
                self.go_back()
                if losses == _MOST_LOSSES:
                    raise CPAPRError(
                        f"All workers were lost {losses} times before the fit could be backed up. "
                        "Lower checkpoint_every (--checkpoint-every), or see their logs."
                    ) from None

    def _sweep_until_stop(self, after_sweep: Callable[["Fit"], bool]) -> str:
        has_swept = False
        while True:
            self._use_objective_of(self.stage)
            reason = self._reason_to_end_start()
            if reason is not None and self.stage is self._stages[-1]:
                return reason
            limit = self.options.max_time
            if has_swept and limit is not None and time.monotonic() - self._called_at >= limit:
                if self.options.sparsity and not self.state.charges:  # the model needs its zeros
                    self._begin_sequel([stage.source for stage in self._stages].index("sparse"))
                return "max_time"
            if reason is not None:
                self._end_stage()
                continue
            start = next_sweep(self.engine, self.state.start, self.options, self._clock)
            seconds = start.records[start.sweeps - 1].seconds
            self.state, has_swept = replace(self.state, start=start, seconds=seconds), True
            if after_sweep(self):
                return "callback"
            if self._may_lose_model and self.is_backup_due:
                self.back_up()

    def _use_objective_of(self, stage: Stage) -> None:
        self.engine.objective = stage.objective(self.engine, self.options, self.state.charges)

    def back_up(self) -> FitState:
        """The state with all its arrays on the driver. The fit goes back to it if it must."""
        copy = self.state.with_arrays(self._fetched)
        self._backup = copy if self._may_lose_model else None
        self._backed_up_at = time.monotonic()
        return copy

    def restart_timer(self) -> None:
        """Count the time to the next backup from now, so that a slow write is not repeated."""
        self._backed_up_at = time.monotonic()

    def go_back(self) -> None:
        if self._backup is not None:
            lost, self.state = self.state.start.sweeps, self._backup.with_arrays(_views)
            logger.warning(
                "The workers that held the model of sweep %d are gone. Going back to sweep %d.",
                lost,
                self.state.start.sweeps,
            )

    def _fetched(self, values: Sequence[Any]) -> list[Any]:
        graph = self.engine.graph
        if all(map(is_on_driver, values)):  # so no worker is needed
            return graph.fetch(values)
        return self.engine.attempt(lambda: graph.fetch(values))

    def score_trial(self) -> None:
        """Score the start that is on trial, so that a checkpoint can tell the best so far."""
        start = self.state.start
        if self.state.best_start is not None and start.sweeps:
            self.state = replace(
                self.state, start=replace(start, point=scored(self.engine, start.point))
            )

    def result(self, stop_reason: str, *, is_scored: bool = True) -> FitResult:
        """The best model so far. Unless `is_scored`, the workers are not asked, and what
        is not yet known of it is NaN."""
        start, point = self.best_so_far(is_scored=is_scored)
        if self.options.known and is_scored:
            point = self._without_unused(point)
        likelihood = math.nan if point.log_likelihood is None else point.log_likelihood
        violation = self._violation(point) if is_scored else math.nan
        used = {"missing": self.engine.job.missing, "dispersion": point.dispersion}
        options = replace(self.options, sparsity=self.state.charges or self.options.sparsity)
        return FitResult(
            model=self.model_at(point, np.argsort(-point.weights, kind="stable")),
            converged=stop_reason == "converged",
            stop_reason=stop_reason,
            n_iter=start.sweeps,
            log_likelihood=likelihood,
            kkt_violation=violation,
            history=start.history,
            options=options.keywords() | used,
            start_scores=list(self.state.start_scores),
            reading=reading_of(self.engine.job.tensor),
        )

    def _without_unused(self, point: Point) -> Point:
        """`point` with a weight of exactly 0 for the known components that tend to it."""
        is_unused = is_dead(point.weights) & (point.weights > 0)
        is_unused[self.options.rank - self.options.learned :] = False
        if not is_unused.any():
            return point
        weights = np.where(is_unused, 0, point.weights)
        trial = scored(self.engine, Point(weights, point.factors, dispersion=point.dispersion))
        assert trial.log_likelihood is not None
        assert point.log_likelihood is not None
        # With counts far below 1, a component that small may be needed.
        is_needed = trial.log_likelihood < point.log_likelihood - point.weights[is_unused].sum() / 2
        return point if is_needed else trial

    def best_so_far(self, *, is_scored: bool = True) -> tuple[Start, Point]:
        """The best start of the wanted rank, and its best point."""
        start, best_start = self.state.start, self.state.best_start
        self._use_objective_of(self._stages[-1])
        point = scored(self.engine, start.best) if is_scored else start.best
        if best_start is not None and not self._beats_earlier_starts(point):
            start = best_start
            point = scored(self.engine, start.best) if is_scored else start.best
        return start, point

    def objective_reached(self) -> float:
        objective = self.best_so_far()[1].objective
        assert objective is not None
        return objective

    def _beats_earlier_starts(self, point: Point) -> bool:
        if point.objective is None or not self._can_be_best:
            return False
        return point.objective > max(self.state.start_scores)

    def model_at(self, point: Point, order: np.ndarray) -> KruskalModel:
        """The components of `point` in this `order`, with the tensor's names and labels."""
        tensor = self.engine.job.tensor
        factors = (factor.take(order, axis=1) for factor in self._fetched(point.factors))
        known = self.options.known
        names = known and [known.given_names(len(point.weights))[r] for r in order]
        named: dict[str, Any] = {"mode_names": tensor.mode_names, "labels": tensor.labels}
        return KruskalModel(point.weights[order], factors, names=names, **named)

    def _reason_to_end_start(self) -> str | None:
        start, options = self.state.start, self.options
        if start.sweeps and start.records[start.sweeps - 1].kkt_violation < options.tol:
            # The sweep measured each mode before the later ones moved, and perhaps in float32.
            if self._violation(start.best) < options.tol:
                return "converged"
            if start.better is not None:  # the scooch led somewhere worse: go back, without it
                shape, rank = self.engine.job.tensor.shape, self.stage.rank
                masks = [np.zeros((size, rank), bool) for size in shape]
                back = Start(start.better, masks, start.sweeps, records=start.records)
                self.state = replace(self.state, start=back)
        if start.gain is not None:
            assert start.point.log_likelihood is not None
            least = (options.ftol or 0) * abs(start.point.log_likelihood)
            if any(stage.is_sequel for stage in self._stages[self.state.stage + 1 :][:1]):
                least = max(least, _LEAST_GAIN_BEFORE_SEQUEL * self.engine.job.tensor.nnz)
            if abs(start.gain) < max(least, self._least_gain):
                return "ftol"
        return "max_iter" if start.sweeps >= self.stage.sweeps else None

    def _end_stage(self) -> None:
        if self._stages[self.state.stage + 1].is_sequel:
            self._begin_sequel(self.state.stage + 1)
            return
        state, best_start, scores = self.state, self.state.best_start, self.state.start_scores
        if self._can_be_best:
            start = replace(state.start, point=scored(self.engine, state.start.point))
            if best_start is None or self._beats_earlier_starts(start.best):
                best_start = start
            assert start.best.objective is not None
            scores = (*scores, start.best.objective)
        stage = self._stages[state.stage + 1]
        start = new_start(self.engine, self.options, stage, state.start, best_start)
        best_start = None if stage.source == "best" else best_start
        self.state = FitState(start, scores, best_start, state.seconds, state.stage + 1)

    def _begin_sequel(self, number: int) -> None:
        engine, options, stage, charges = (
            self.engine,
            self.options,
            self._stages[number],
            self.state.charges,
        )
        last, point = self.best_so_far()
        start = Start(point, last.phi_above_one)
        if stage.source == "sparse":
            charges = charges_for(engine, point, options)
        else:
            fetched = replace(point, factors=self._fetched(point.factors))
            start = start_at((revived if stage.source == "revive" else unmixed)(fetched, options))
        engine.objective = stage.objective(engine, options, charges)
        start = replace(start, sweeps=last.sweeps, records=last.records)
        if charges:
            start = with_supports(engine, start, options)
        elif options.is_scored:
            start = replace(start, point=scored(engine, start.point))
        self.state = replace(
            self.state, start=start, best_start=None, stage=number, charges=charges
        )

    def _violation(self, point: Point) -> float:
        if self._checked is None or self._checked[0] is not point.weights:
            self._checked = point.weights, kkt_violation_of(self.engine, point, self.options.eps)
        return self._checked[1]

    def _clock(self) -> float:
        """The seconds of fitting so far, without those of compiling."""
        now, executor = time.monotonic(), self.engine.executor
        # Kernels compile only in the warm-up, the sweep after it, or a resumed first sweep.
        if not executor.in_process and (self._is_new or self.state.start.sweeps <= WARM_UP_SWEEPS):
            self._compiled_on_workers = max(
                self._compiled_on_workers, self.engine.compile_seconds()
            )
        self._is_new, compiled = False, compile_seconds() - self._compiled_before
        fitting = now - self._began - compiled - self._compiled_on_workers
        return max(self.state.seconds, self._seconds_before + fitting)


def _views(arrays: Sequence[Any]) -> list[Any]:
    """Views of `arrays`. Workers hold a copy while an object lives, so a backup needs its own."""
    return [None if array is None else array.view() for array in arrays]


class Fitted(NamedTuple):
    model: KruskalModel  # with its components in the order of the start
    dispersion: float
    stop_reason: str
    objective: float  # NaN if no sweep was scored


def fit_quietly(
    engine: Engine,
    options: Options,
    after_sweep: Callable[[Fit], bool] = lambda _: False,
    least_gain: float = 0.0,
) -> Fitted:
    fit = Fit(engine, options, least_gain=least_gain)
    stop_reason = fit.run(after_sweep)
    _, point = fit.best_so_far(is_scored=fit.state.best_start is not None)
    model, objective = fit.model_at(point, np.arange(options.rank)), point.objective
    return Fitted(
        model, point.dispersion, stop_reason, math.nan if objective is None else objective
    )
