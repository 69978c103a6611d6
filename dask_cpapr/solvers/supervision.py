"""What goes on around the sweeps: progress, the callback, checkpoints, interrupts, warnings."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dask_cpapr.display import counted
from dask_cpapr.errors import ConvergenceWarning, CPAPRError, FitInterrupted, warn
from dask_cpapr.result import FitResult, SweepRecord
from dask_cpapr.runtime.progress import progress_bar
from dask_cpapr.solvers.checkpoint import Checkpoint
from dask_cpapr.solvers.fitting import Fit

logger = logging.getLogger("dask_cpapr")

Callback = Callable[[SweepRecord], Any]
_BAR = "{desc}: sweep {n}/{total} |{bar}| {elapsed}{postfix}"


def supervise(fit: Fit, checkpoint: Checkpoint | None, callback: Callback | None) -> FitResult:
    """Run `fit` to its end. However that comes, the checkpoint is written first."""
    tensor, options, executor = fit.engine.job.tensor, fit.options, fit.engine.executor

    def after_sweep(fit: Fit) -> bool:
        run = fit.state.run
        record = run.records[run.sweeps - 1]
        start = f"start {len(fit.state.start_scores) + 1}/{options.n_init}"
        bar.set_description_str(start if fit.is_in_trials else "fit", refresh=False)
        bar.set_postfix_str(f"KKT violation {record.kkt_violation:.1e}", refresh=False)
        bar.update(run.sweeps - bar.n)
        if checkpoint is not None and checkpoint.is_due:
            fit.score_trial()
            save()
        return callback is not None and bool(callback(record))

    def save() -> None:
        if checkpoint is not None:
            checkpoint.save(tensor, options, fit.state)

    def is_saved() -> bool:
        return checkpoint is not None and checkpoint.holds(fit.state)

    appearance = {"bar_format": _BAR, "initial": fit.state.run.sweeps, "miniters": 0}
    with _sigterm_as_interrupt(checkpoint is not None):
        try:
            with progress_bar(executor.progress, "fit", options.max_iter, **appearance) as bar:
                stop_reason = fit.run(after_sweep)
            fit.score_trial()
            save()
            result = fit.result(stop_reason)
        except KeyboardInterrupt:
            with suppress(KeyboardInterrupt):  # a second Ctrl-C gives up the write, not the model
                save()
            result = _salvage(fit, save)
            raise FitInterrupted(result, is_in_checkpoint=is_saved()) from None
        except Exception:
            save()
            raise
    if stop_reason in ("max_iter", "max_time"):
        warn(_shortfall(result, is_saved()), ConvergenceWarning)
    return result


def _salvage(fit: Fit, save: Callable[[], None]) -> FitResult:
    logger.info("Stopping after sweep %d.", fit.state.run.sweeps)
    fit.engine.executor.seconds_to_wait = 0  # the same signal may have ended the workers
    try:
        if fit.state.leader is not None:
            fit.score_trial()
            save()
        return fit.result("interrupted", is_scored=fit.state.run.sweeps > 0)
    except (KeyboardInterrupt, CPAPRError):
        return fit.result("interrupted", is_scored=False)


def _shortfall(result: FitResult, has_checkpoint: bool) -> str:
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
