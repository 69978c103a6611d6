"""Telling from the clock that a log has stopped."""

import numpy as np

from dask_cpapr.analysis.incidents.incident import Incident
from dask_cpapr.analysis.series.spread import Spread, log_tail, normal_scores
from dask_cpapr.watch.checks import Checker
from dask_cpapr.watch.course import Course
from dask_cpapr.watch.folder import WatchState
from dask_cpapr.watch.periods import WatchedPeriods
from dask_cpapr.watch.tracking import Finding, TrackedIncident

_ARRIVALS = 5  # whose median delay is the usual one
_LEAST_WAIT = 900.0  # seconds
_LOOKS = 50  # every quiet spell of a thin log is another chance to be wrong


def first_delays(periods: WatchedPeriods) -> list[float]:
    """A log that ended long ago is being replayed. Of any other, the delay is not known yet."""
    timeline, last = periods.timeline, len(periods.totals) - 1
    is_replay = timeline.bin and periods.age(last + timeline.window) > 0
    return [periods.age(last)] if is_replay else []


def note_arrival(state: WatchState, periods: WatchedPeriods, rows: np.ndarray) -> None:
    """Remember how late new periods come, since some logs are delivered once a night."""
    rows = rows[(periods.totals[rows] > 0) & (rows + periods.first >= state.stop)]
    if periods.timeline.bin and len(rows):
        state.delays = [*state.delays, periods.age(rows[0])][-_ARRIVALS:]


def overdue_rows(periods: WatchedPeriods, state: WatchState) -> range:
    """The periods after the last one, whose events should have come a whole period ago."""
    timeline, start = periods.timeline, len(periods.totals)
    is_known = any(
        own.is_silence and own.parts and own.whole.start >= state.stop for own in state.incidents
    )
    if not timeline.bin or is_known:
        return range(0)
    due = periods.clock - _LEAST_WAIT - max(0, float(np.median(state.delays or [0])))
    stop = int(timeline.row_at(np.array([int(due)]))[0]) - 1
    return range(start, min(stop, start + timeline.window))


def silence_in(rows: range, checker: Checker) -> TrackedIncident | None:
    """An incident, if it is unlikely that `rows` have no events."""
    new = checker.new_periods(rows)
    forecaster, recent = new.search.forecaster, new.search.recent
    total, steps = recent.grouping(()), recent.steps
    block = next(forecaster.blocks(total, np.array([0])))
    seen = np.ones(len(rows))
    for period, share in recent.observed_shares(recent.new, total.matrix()).items():
        seen[period] = max(0, share[0])
    means = block.ahead(steps) * seen
    least = np.fmin(means.sum(), (block.lately(steps) * seen).sum())
    ratio = Spread.of(block.counts, block.means, recent.burst).low.clip(1)
    score = normal_scores(np.zeros((1, 1)), np.full((1, 1), least), ratio, -1)
    log_p = float(log_tail(score, forecaster.freedom()).item())
    if (q := float(np.exp(log_p)) * _LOOKS) > checker.fdr:
        return None
    incident = Incident(
        "drop", {}, new.labels.item(0), len(rows), 0, float(means.sum()), log_p, q, None, None, {}
    )
    finding = Finding(checker.periods.first + rows.start, incident)
    return TrackedIncident(
        finding, [finding], Course.of(forecaster, total, 0, checker.periods.first), is_silence=True
    )
