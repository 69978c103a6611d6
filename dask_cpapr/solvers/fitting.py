"""The loop of a fit: trials of the starts, sweeps, and the rules for stopping."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dask_cpapr.engine.rounds import Engine
from dask_cpapr.model import KruskalModel
from dask_cpapr.result import FitResult
from dask_cpapr.solvers.advance import advance
from dask_cpapr.solvers.options import Options
from dask_cpapr.solvers.scoring import kkt_violation_of, log_likelihood_of, scored
from dask_cpapr.solvers.starts import start_run, trial_sweeps
from dask_cpapr.solvers.state import FitState, Point, Run


class Fit:
    """A fit under way. `state` is complete at every moment."""

    def __init__(
        self,
        engine: Engine,
        options: Options,
        state: FitState | None = None,
        *,
        called_at: float | None = None,
    ) -> None:
        self.engine = engine
        self.options = options
        self.state = state or FitState(start_run(engine.job.tensor, options, 0))
        self._began = time.monotonic()
        self._called_at = self._began if called_at is None else called_at
        self._seconds_before = self.state.seconds
        self._checked: tuple[np.ndarray, float] | None = None  # a point's weights, its violation

    @property
    def is_in_trials(self) -> bool:
        return self.options.n_init > 1 and len(self.state.start_scores) < self.options.n_init

    def run(self, after_sweep: Callable[["Fit"], bool]) -> str:
        """Sweep until there is a reason to stop, and return it. `after_sweep` can give one."""
        has_swept = False
        while True:
            reason = self._reason_to_end_run()
            if reason is not None and self.is_in_trials:
                self._end_trial()
                continue
            if reason is not None:
                return reason
            limit = self.options.max_time
            if has_swept and limit is not None and time.monotonic() - self._called_at >= limit:
                return "max_time"
            self.engine.follow_workers()
            run = advance(self.engine, self.state.run, self.options, self._clock)
            self.state, has_swept = replace(self.state, run=run, seconds=self._clock()), True
            if after_sweep(self):
                return "callback"

    def score_trial(self) -> None:
        """Score the start that is on trial, so that a checkpoint can tell the best so far."""
        run = self.state.run
        if self.state.leader is not None and run.sweeps:
            self.state = replace(self.state, run=replace(run, point=scored(self.engine, run.point)))

    def result(self, stop_reason: str, *, is_scored: bool = True) -> FitResult:
        """The best model so far. Unless `is_scored`, the workers are not asked, and its
        log-likelihood and violation are NaN."""
        run, leader = self.state.run, self.state.leader
        likelihood = violation = math.nan
        if is_scored:
            likelihood = log_likelihood_of(self.engine, run.best)
        if leader is not None and not likelihood > max(self.state.start_scores):
            run, likelihood = leader, max(self.state.start_scores)
        if is_scored:
            violation = self._violation(run.best)
        return FitResult(
            model=self.model_at(run.best),
            converged=stop_reason == "converged",
            stop_reason=stop_reason,
            n_iter=run.sweeps,
            log_likelihood=likelihood,
            kkt_violation=violation,
            history=run.history,
            options=dict(vars(self.options)),
            start_scores=list(self.state.start_scores),
        )

    def model_at(self, point: Point) -> KruskalModel:
        """`point` with the tensor's names and labels, and its components by falling weight."""
        tensor, order = self.engine.job.tensor, np.argsort(-point.weights, kind="stable")
        factors = (factor.take(order, axis=1) for factor in point.factors)
        return KruskalModel(
            point.weights[order], factors, mode_names=tensor.mode_names, labels=tensor.labels
        )

    def _reason_to_end_run(self) -> str | None:
        run, options = self.state.run, self.options
        if run.sweeps and run.records[run.sweeps - 1].kkt_violation < options.tol:
            # The sweep measured each mode before the later ones moved, and perhaps in float32.
            if self._violation(run.best) < options.tol:
                return "converged"
            if run.better is not None:  # the scooch led somewhere worse: go back, without it
                masks = [np.zeros_like(mask) for mask in run.wants_more]
                back = Run(run.better, masks, run.sweeps, records=run.records)
                self.state = replace(self.state, run=back)
        if options.ftol is not None and run.gain is not None:
            assert run.point.log_likelihood is not None
            if abs(run.gain) < options.ftol * abs(run.point.log_likelihood):
                return "ftol"
        most = trial_sweeps(options.max_iter) if self.is_in_trials else options.max_iter
        return "max_iter" if run.sweeps >= most else None

    def _end_trial(self) -> None:
        state = self.state
        score = log_likelihood_of(self.engine, state.run.best)
        is_best = state.leader is None or score > max(state.start_scores)
        leader, scores = state.run if is_best else state.leader, (*state.start_scores, score)
        assert leader is not None
        if len(scores) == self.options.n_init:
            self.state = FitState(leader, scores, None, state.seconds)
        else:
            run = start_run(self.engine.job.tensor, self.options, len(scores))
            self.state = FitState(run, scores, leader, state.seconds)

    def _violation(self, point: Point) -> float:
        if self._checked is None or self._checked[0] is not point.weights:
            self._checked = point.weights, kkt_violation_of(self.engine, point, self.options.eps)
        return self._checked[1]

    def _clock(self) -> float:
        return self._seconds_before + time.monotonic() - self._began
