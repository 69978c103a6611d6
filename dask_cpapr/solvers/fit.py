"""The loop of a fit: trials of the starts, stopping, progress, callbacks and interrupts."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dask_cpapr.engine.graph import ModelLost, is_on_driver
from dask_cpapr.engine.placement import Engine
from dask_cpapr.errors import ConvergenceWarning, CPAPRError, FitInterrupted, logger, warn
from dask_cpapr.model import KruskalModel
from dask_cpapr.result import FitResult, SweepRecord
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.checkpoint import Checkpoint
from dask_cpapr.solvers.extrapolation import next_sweep
from dask_cpapr.solvers.options import Options
from dask_cpapr.solvers.starts import new_start, trial_sweeps
from dask_cpapr.solvers.sweep import kkt_violation_of, log_likelihood_of, scored
from dask_cpapr.state import FitState, Point, Start
from dask_cpapr.utils.display import counted

Callback = Callable[[SweepRecord], Any]
_MOST_LOSSES = 8
_BAR = "{desc}: sweep {n}/{total} |{bar}| {elapsed}{postfix}"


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
    ) -> None:
        self.engine = engine
        self.options = options
        self.state = state or FitState(new_start(engine.job.tensor, options, 0))
        self._began = time.monotonic()
        self._called_at = self._began if called_at is None else called_at
        self._seconds_before = self.state.seconds
        self._backup_every, self._backed_up_at = backup_every, self._began
        # Only a row method on a cluster keeps its model where it can be lost.
        self._may_lose_model = options.method != "mu" and not engine.executor.in_process
        self._backup = self.state if self._may_lose_model else None
        self.state = self.state.with_arrays(_views)
        self._checked: tuple[np.ndarray, float] | None = None  # a point's weights, its violation

    @property
    def is_in_trials(self) -> bool:
        return self.options.n_init > 1 and len(self.state.start_scores) < self.options.n_init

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
            reason = self._reason_to_end_start()
            if reason is not None and self.is_in_trials:
                self._end_trial()
                continue
            if reason is not None:
                return reason
            limit = self.options.max_time
            if has_swept and limit is not None and time.monotonic() - self._called_at >= limit:
                return "max_time"
            start = next_sweep(self.engine, self.state.start, self.options, self._clock)
            self.state, has_swept = replace(self.state, start=start, seconds=self._clock()), True
            if after_sweep(self):
                return "callback"
            if self._may_lose_model and self.is_backup_due:
                self.back_up()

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
        """The best model so far. Unless `is_scored`, the workers are not asked, and its
        log-likelihood and violation are NaN."""
        start, best_start = self.state.start, self.state.best_start
        likelihood = violation = math.nan
        if is_scored:
            likelihood = log_likelihood_of(self.engine, start.best)
        if best_start is not None and not likelihood > max(self.state.start_scores):
            start, likelihood = best_start, max(self.state.start_scores)
        if is_scored:
            violation = self._violation(start.best)
        return FitResult(
            model=self.model_at(start.best),
            converged=stop_reason == "converged",
            stop_reason=stop_reason,
            n_iter=start.sweeps,
            log_likelihood=likelihood,
            kkt_violation=violation,
            history=start.history,
            options=dict(vars(self.options)),
            start_scores=list(self.state.start_scores),
        )

    def model_at(self, point: Point) -> KruskalModel:
        """`point` with the tensor's names and labels, and its components by falling weight."""
        tensor, order = self.engine.job.tensor, np.argsort(-point.weights, kind="stable")
        factors = (factor.take(order, axis=1) for factor in self._fetched(point.factors))
        return KruskalModel(
            point.weights[order], factors, mode_names=tensor.mode_names, labels=tensor.labels
        )

    def _reason_to_end_start(self) -> str | None:
        start, options = self.state.start, self.options
        if start.sweeps and start.records[start.sweeps - 1].kkt_violation < options.tol:
            # The sweep measured each mode before the later ones moved, and perhaps in float32.
            if self._violation(start.best) < options.tol:
                return "converged"
            if start.better is not None:  # the scooch led somewhere worse: go back, without it
                masks = [
                    np.zeros((size, options.rank), bool) for size in self.engine.job.tensor.shape
                ]
                back = Start(start.better, masks, start.sweeps, records=start.records)
                self.state = replace(self.state, start=back)
        if options.ftol is not None and start.gain is not None:
            assert start.point.log_likelihood is not None
            if abs(start.gain) < options.ftol * abs(start.point.log_likelihood):
                return "ftol"
        most = trial_sweeps(options.max_iter) if self.is_in_trials else options.max_iter
        return "max_iter" if start.sweeps >= most else None

    def _end_trial(self) -> None:
        state = self.state
        score = log_likelihood_of(self.engine, state.start.best)
        is_best = state.best_start is None or score > max(state.start_scores)
        best_start = state.start if is_best else state.best_start
        scores = (*state.start_scores, score)
        assert best_start is not None
        if len(scores) == self.options.n_init:
            self.state = FitState(best_start, scores, None, state.seconds)
        else:
            start = new_start(self.engine.job.tensor, self.options, len(scores))
            self.state = FitState(start, scores, best_start, state.seconds)

    def _violation(self, point: Point) -> float:
        if self._checked is None or self._checked[0] is not point.weights:
            self._checked = point.weights, kkt_violation_of(self.engine, point, self.options.eps)
        return self._checked[1]

    def _clock(self) -> float:
        return self._seconds_before + time.monotonic() - self._began


def _views(arrays: Sequence[Any]) -> list[Any]:
    """Workers hold an array for as long as the object lives, which a backup must not prolong."""
    return [None if array is None else array.view() for array in arrays]


def run_fit(fit: Fit, checkpoint: Checkpoint | None, callback: Callback | None) -> FitResult:
    """Run `fit` to its end. However that comes, the checkpoint is written first."""
    tensor, options, executor = fit.engine.job.tensor, fit.options, fit.engine.executor

    def after_sweep(fit: Fit) -> bool:
        start = fit.state.start
        record = start.records[start.sweeps - 1]
        trial = f"start {len(fit.state.start_scores) + 1}/{options.n_init}"
        bar.set_description_str(trial if fit.is_in_trials else "fit", refresh=False)
        bar.set_postfix_str(f"KKT violation {record.kkt_violation:.1e}", refresh=False)
        bar.update(start.sweeps - bar.n)
        if checkpoint is not None and fit.is_backup_due:
            fit.score_trial()
            save()
        return callback is not None and bool(callback(record))

    def save() -> None:
        if checkpoint is not None:
            checkpoint.save(tensor, options, fit.back_up())
            fit.restart_timer()

    def is_saved() -> bool:
        return checkpoint is not None and checkpoint.holds(fit.state)

    appearance = {"bar_format": _BAR, "initial": fit.state.start.sweeps, "miniters": 0}
    with _sigterm_as_interrupt(checkpoint is not None):
        try:
            with progress_bar(executor.progress, "fit", options.max_iter, **appearance) as bar:
                stop_reason = fit.run(after_sweep)
            save()
            result = fit.result(stop_reason)
        except KeyboardInterrupt:
            _fetch_last_sweep(fit)
            with suppress(KeyboardInterrupt):  # a second Ctrl-C gives up the write, not the model
                save()
            result = _interrupted_result(fit, save)
            raise FitInterrupted(result, is_in_checkpoint=is_saved()) from None
        except Exception:
            if checkpoint is not None:
                _fetch_last_sweep(fit)
                save()
            raise
    if stop_reason in ("max_iter", "max_time"):
        warn(_not_converged_message(result, is_saved()), ConvergenceWarning)
    return result


def _fetch_last_sweep(fit: Fit) -> None:
    """Bring the state to the driver. If the workers cannot give it, go back to the last backup."""
    fit.engine.executor.seconds_to_wait = 0  # whatever ended the fit may have ended the workers
    try:
        fit.back_up()
    except (KeyboardInterrupt, CPAPRError, ModelLost):
        fit.go_back()


def _interrupted_result(fit: Fit, save: Callable[[], None]) -> FitResult:
    logger.info("Stopping after sweep %d.", fit.state.start.sweeps)
    try:
        if fit.state.best_start is not None:
            fit.score_trial()
            save()
        return fit.result("interrupted", is_scored=fit.state.start.sweeps > 0)
    except (KeyboardInterrupt, CPAPRError):
        return fit.result("interrupted", is_scored=False)


def _not_converged_message(result: FitResult, has_checkpoint: bool) -> str:
    limit, options = result.stop_reason, result.options
    remedy = f"Raise {limit} (--{limit.replace('_', '-')})"
    remedy += " and the checkpoint resumes" if has_checkpoint else ""
    if options["method"] in ("mu", "rowmu"):
        remedy += (
            ", or use method='cd' (--method cd), which reaches a small violation far sooner "
            "than multiplicative updates do"
        )
    else:
        remedy += ", or try a lower rank: spare components converge slowly"
    return (
        f"The fit stopped at {limit}={options[limit]:g}, after {counted(result.n_iter, 'sweep')}, "
        f"with a KKT violation of {result.kkt_violation:.2g} "
        f"(tol={options['tol']:g}). {remedy}."
    )


@contextmanager
def _sigterm_as_interrupt(is_wanted: bool) -> Iterator[None]:
    """Let SIGTERM end the fit as Ctrl-C does, unless the program has its own use for it."""
    is_ours = (
        is_wanted
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    )
    if is_ours:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
