"""The series that are worth a forecast. Most cells are too thin to have an incident."""

import numpy as np
from scipy import sparse, special

from dask_cpapr.analysis.series.recent import Recent

LEAST_EVENTS = 3  # fewer are never an incident
_LATEST_DAYS = 4
_EXTREMES = 20  # series for each past day


def _by_day(counts: sparse.csr_array, day: int, start: int = 0) -> sparse.csr_array:
    """Series by days. The first day lacks `start` periods."""
    entries = counts.tocoo()
    shape = counts.shape[0], -(-(counts.shape[1] + start) // day)
    return sparse.csr_array(
        (entries.data, (entries.row, (entries.col + start) // day)), shape=shape
    )


def past_days(recent: Recent, counts: sparse.csr_array) -> sparse.csr_array:
    """In the days of a forecast, the last of which ends with the history."""
    return _by_day(counts, recent.timeline.day, -recent.past.periods % recent.timeline.day)


def candidates(
    recent: Recent, past: sparse.csr_array, new: sparse.csr_array, least_rise: float
) -> np.ndarray:
    """Series that may rise or drop, and those that show how extreme each past day was."""
    day, week = recent.timeline.day, recent.timeline.week
    may_rise = _by_day(new, day).max(axis=1).toarray().ravel() >= least_rise
    past = past_days(recent, past)
    # Only a series that has events on most days, or on most of these weekdays, can lack them.
    back = np.arange(-past.shape[1], 0)
    is_like = np.isin(back % week, recent.steps // day % week) & (back >= -_LATEST_DAYS * week)
    days = (past >= LEAST_EVENTS) @ (is_like | (back >= -_LATEST_DAYS)).astype(float)
    days[np.diff(past.indptr) >= 0.9 * len(back)] = len(back)
    is_kept = may_rise | (days >= min(2, len(back)))

    entries = past.tocoo()
    others = (past.sum(axis=1)[entries.row] - entries.data + recent.burst / 2) / len(back)
    order = np.lexsort(
        (-special.kl_div(entries.data, others) * (entries.data > others), entries.col)
    )
    places = np.arange(len(order)) - entries.col[order].searchsorted(entries.col[order])
    is_kept[entries.row[order[places < _EXTREMES]]] = True
    return np.flatnonzero(is_kept)
