"""Running a fit for a user: progress, callbacks, checkpoints and interrupts."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

from dask_cpapr.engine.graph import ModelLost
from dask_cpapr.errors import ConvergenceWarning, CPAPRError, FitInterrupted, logger, warn
from dask_cpapr.kernels.jit import on_first_compile
from dask_cpapr.methods import METHODS
from dask_cpapr.result import FitResult, SweepRecord
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.checkpoint import Checkpoint
from dask_cpapr.solvers.fit import Fit
from dask_cpapr.utils.display import counted
from dask_cpapr.utils.system import stop_signals_as_interrupts

Callback = Callable[[SweepRecord], Any]
_BAR = "{desc}: sweep {n}/{total} |{bar}| {elapsed}{postfix}"


def run_fit(fit: Fit, checkpoint: Checkpoint | None, callback: Callback | None) -> FitResult:
    """Run `fit` to its end. Whatever ends it, the checkpoint is written first."""
    options, executor = fit.options, fit.engine.executor

    def after_sweep(fit: Fit) -> bool:
        start = fit.state.start
        record = start.records[start.sweeps - 1]
        bar.set_description_str(fit.stage.title, refresh=False)
        bar.set_postfix_str(f"KKT violation {record.kkt_violation:.1e}", refresh=False)
        bar.update(start.sweeps - bar.n)
        if checkpoint is not None and fit.is_backup_due:
            fit.score_trial()
            save()
        return callback is not None and bool(callback(record))

    def save() -> None:
        if checkpoint is not None:
            checkpoint.save(options, fit.back_up())
            fit.restart_timer()

    def is_saved() -> bool:
        return checkpoint is not None and checkpoint.holds(fit.state)

    appearance = {"bar_format": _BAR, "initial": fit.state.start.sweeps, "miniters": 0}
    with nullcontext() if checkpoint is None else stop_signals_as_interrupts():
        try:
            with (
                progress_bar(executor.progress, "fit", options.max_iter, **appearance) as bar,
                showing_compiles(bar),
            ):
                stop_reason = fit.run(after_sweep)
            save()
            result = fit.result(stop_reason)
        except KeyboardInterrupt:
            _fetch_last_sweep(fit)
            with suppress(KeyboardInterrupt):  # a second Ctrl-C skips the write but keeps the model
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


def showing_compiles(bar: Any) -> AbstractContextManager[None]:
    """Let a progress bar say why the first sweep on a machine is slow."""

    def show() -> None:
        bar.delay = 0
        bar.set_postfix_str("compiling for this CPU, only this once")

    return on_first_compile(show)


def _fetch_last_sweep(fit: Fit) -> None:
    """Bring the state to the driver. If the workers cannot give it, go back to the last backup."""
    fit.engine.executor.seconds_to_wait = 0  # whatever ended the fit may have ended the workers
    try:
        with suppress(CPAPRError):  # no worker is left, but the last one may have handed it over
            fit.back_up()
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
    if not METHODS[options["method"]].is_newton:
        remedy += (
            ", or use method='cd' (--method cd), which reaches a small violation far sooner "
            "than multiplicative updates do"
        )
    else:
        remedy += ", or try a lower rank: needless components converge slowly"
    return (
        f"The fit stopped at {limit}={options[limit]:g}, after {counted(result.n_iter, 'sweep')}, "
        f"with a KKT violation of {result.kkt_violation:.2g} "
        f"(tol={options['tol']:g}). {remedy}."
    )
