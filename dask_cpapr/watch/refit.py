"""Fitting the model of a watch to the latest periods, so that a fit takes no longer with age."""

import warnings

import numpy as np

from dask_cpapr.analysis.explore import explore
from dask_cpapr.analysis.series.recent import read_periods
from dask_cpapr.errors import ConvergenceWarning
from dask_cpapr.io.reading import Reading
from dask_cpapr.options import ExploreOptions
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.result import FitResult
from dask_cpapr.solvers.api import cp_apr
from dask_cpapr.tensor import CountTensor, reading_of, set_reading, tensor_in_memory
from dask_cpapr.watch.folder import WatchState
from dask_cpapr.watch.periods import WatchedPeriods

_REFIT_DAYS = 7
_FTOL, _MAX_ITER = 1e-6, 200


def is_due(periods: WatchedPeriods, state: WatchState) -> bool:
    """A model is renewed once a week, and sooner while the history is short."""
    return state.stop - state.fitted_until >= min(
        _REFIT_DAYS * periods.timeline.day, state.explored_periods
    )


def refitted(
    problem: Problem,
    periods: WatchedPeriods,
    state: WatchState,
    old: FitResult | None,
    options: ExploreOptions,
    resources: Resources,
) -> FitResult:
    """A model of the checked periods. The rank is chosen again when those have doubled."""
    stop = state.stop - periods.first
    rows = range(max(0, stop - periods.timeline.window), stop)
    tensor, where = _tensor_of(problem, periods.mode, rows), vars(resources)
    state.fitted_until = state.stop
    with warnings.catch_warnings(
        action="ignore", category=ConvergenceWarning
    ):  # a guide may be rough
        if (
            old is None
            or len(rows) >= 2 * state.explored_periods
            or options.rank not in (None, old.model.rank)
        ):
            state.explored_periods = len(rows)
            return explore(
                tensor,
                rank=options.rank,
                max_time=options.max_time,
                random_state=options.random_state,
                **where,
            )
        kept = {name: old.options[name] for name in ("smoothing", "dispersion")}
        return cp_apr(
            tensor,
            old.model.rank,
            method="cd",
            init=old.model,
            ftol=_FTOL,
            max_iter=_MAX_ITER,
            max_time=options.max_time,
            random_state=options.random_state,
            **kept,
            **where,
        )


def _tensor_of(problem: Problem, mode: int, rows: range) -> CountTensor:
    """The events in `rows`, without the labels that have none there."""
    tensor, batch = problem.tensor, read_periods(problem, mode, rows)
    findings = Reading.recalled(reading_of(tensor), tensor).findings
    labels = [np.asarray(own) for own in tensor.labels]
    labels[mode] = labels[mode][rows.start : rows.stop]
    for modes in findings.label_sets or ():
        if mode not in modes and not (findings.bins and findings.bins[modes[0]]):
            used, places = np.unique(batch.coords[modes], return_inverse=True)
            batch.coords[modes] = places.reshape(len(modes), -1)
            for own in modes:
                labels[own] = labels[own][used]
    part = tensor_in_memory(batch, [len(own) for own in labels], tensor.mode_names, labels)
    set_reading(part, reading_of(tensor))
    return part
