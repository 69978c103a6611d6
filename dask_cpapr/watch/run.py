"""One run of a watch.

The store takes each line once, and the state says how much of the store has been checked. Each is
replaced whole. So a run may be killed at any point, and the next one does what was left.
"""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_cpapr.analysis.series.unseen import ignored_in
from dask_cpapr.errors import InputError, StoreError, logger
from dask_cpapr.io.append import NothingAddedWarning
from dask_cpapr.io.context import AllRowsLeftOut
from dask_cpapr.io.ingest import ingest_with_summary
from dask_cpapr.io.options import ReadOptions
from dask_cpapr.io.unread import AlreadyStored
from dask_cpapr.options import ExploreOptions
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.result import FitResult
from dask_cpapr.runtime import executor_for
from dask_cpapr.store.container import holds_commit
from dask_cpapr.store.location import Location, explained
from dask_cpapr.store.locks import writer_lock
from dask_cpapr.store.models import load_result
from dask_cpapr.tensor import CountTensor, identity, open_tensor, require_whole_counts
from dask_cpapr.watch import refit, silence
from dask_cpapr.watch.checks import Checker, changed_rows, days_of
from dask_cpapr.watch.course import Course
from dask_cpapr.watch.folder import WatchFolder, WatchState
from dask_cpapr.watch.periods import WatchedPeriods
from dask_cpapr.watch.tracking import TrackedIncident

MOST_COURSES = 50


@dataclass(frozen=True)
class WatchOptions:
    reading: ReadOptions
    fitting: ExploreOptions
    along: Callable[[Sequence[str]], str | None] = lambda mode_names: None
    ignored: Sequence[Any] = ()
    fdr: float = 0.05
    chunk_size: int | None = None


@dataclass(frozen=True)
class WatchOutcome:
    is_first: bool
    new_events: int
    incidents: list[TrackedIncident]  # those to announce
    tensor: CountTensor
    bin: str | None  # of the dates


def watch(
    folder: WatchFolder,
    sources: Sequence[str],
    options: WatchOptions,
    resources: Resources,
    clock: Callable[[], float],
    announce: Callable[[WatchOutcome], bool],
) -> WatchOutcome:
    """`announce` says whether the incidents reached the user. If not, the next run has them."""
    folder.check_usable()
    options.reading.refuse(["min_count"], "a watch keeps every label, since a rare one may grow")
    with ExitStack() as stack:
        with explained("write", folder.location):
            stack.enter_context(writer_lock(folder.location))
        run = _WatchRun(folder, sources, options, resources, clock())
        outcome = run.check()
        if announce(outcome) and outcome.incidents:
            for own in outcome.incidents:
                own.announced_periods = own.whole.incident.periods
            folder.write_state(run.state)
        run.refit_if_due()  # last, so that no incident waits for it
    return outcome


class _WatchRun:
    def __init__(
        self,
        folder: WatchFolder,
        sources: Sequence[str],
        options: WatchOptions,
        resources: Resources,
        now: float,
    ) -> None:
        self._folder, self._options, self._resources = folder, options, resources
        state = folder.read_state()
        if state and not holds_commit(folder.events):
            raise StoreError(
                f"{folder.events} is missing. Restore it, or start again in a new folder."
            )
        self._is_first = state is None
        try:
            tensor = self._appended(sources)
            require_whole_counts(tensor, "watch")
            along = options.along(tensor.mode_names)
            self._periods = periods = WatchedPeriods.of(
                tensor, along or (state.mode if state else None), now
            )
        except InputError:
            if self._is_first and self._made_store:  # so that other flags can be tried
                folder.events.discard()
            raise
        name, self._fingerprint = tensor.mode_names[periods.mode], identity(tensor)["fingerprint"]
        if state is None:
            delays = silence.first_delays(periods)
            state = WatchState(
                name,
                periods.bin,
                periods.first,
                periods.totals,
                self._fingerprint,
                now,
                delays=delays,
            )
            folder.write_state(state)
        elif name != state.mode:
            raise InputError(f"This watch has its periods in {state.mode!r}. Leave out --along.")
        elif (
            periods.bin != state.bin
            or periods.first > state.first
            or tensor.total < state.totals.sum()
        ):
            raise StoreError(
                f"{folder.events} lacks events that this watch has checked. Restore it, or start "
                "again in a new folder."
            )
        self.state, self._problem = state, Problem.prepare(tensor, resources)
        self._ignored = ignored_in(options.ignored, tensor, periods.mode)

    def _appended(self, sources: Sequence[str]) -> CountTensor:
        resources, store = self._resources, self._folder.events
        self._made_store = not holds_commit(store)
        executor = executor_for(resources.client, resources.memory_limit, resources.progress)
        scratch = Location.optional(resources.scratch, resources.storage_options)
        how = self._options.reading, executor, resources.storage_options
        if self._made_store and self._options.reading.modes is None:
            raise InputError("The first run needs the modes, such as -m host -m port -m time:hour.")
        with nullcontext() if self._is_first else _only_warnings():
            try:
                more: dict[str, Any] = {"scratch": scratch, "chunk_size": self._options.chunk_size}
                return ingest_with_summary(sources, store, *how, append=True, **more)[0]
            except AlreadyStored:
                pass
            except AllRowsLeftOut as error:
                if self._made_store:
                    raise
                logger.warning("%s Nothing was added.", error)
        return open_tensor(store.url)

    def check(self) -> WatchOutcome:
        state, periods = self.state, self._periods
        new_events = int(periods.totals.sum() - state.totals.sum() * (not self._is_first))
        is_unfinished = not (holds_commit(self._folder.model) and self._folder.page.exists())
        if not holds_commit(self._folder.model):
            self._fit(None)
        if has_news := self._fingerprint != state.fingerprint:
            self._check_changes()
        elif not is_unfinished and (rows := silence.overdue_rows(periods, state)):
            if found := silence.silence_in(rows, self._checker):
                state.incidents.append(found)
            has_news = found is not None
        if has_news or is_unfinished:
            self._save()
        due = [own for own in state.incidents if own.is_due(periods.timeline.day)]
        due.sort(key=lambda own: own.whole.incident.q)
        return WatchOutcome(self._is_first, new_events, due, periods.tensor, periods.timeline.bin)

    def refit_if_due(self) -> None:
        if refit.is_due(self._periods, self.state):
            self._fit(self._result)

    def _check_changes(self) -> None:
        state, periods = self.state, self._periods
        rows = changed_rows(periods, state)
        silence.note_arrival(state, periods, rows)
        if len(rows) and rows[-1] >= (stop := state.stop - periods.first) and state.is_last_open:
            rows = np.append(rows, stop - 1)  # it has ended now, so it can have a drop
        for day in days_of(rows, periods):
            self._checker.check(day, state)
        for own in state.incidents:
            own.sum_up()
        state.first, state.totals, state.fingerprint = (
            periods.first,
            periods.totals,
            self._fingerprint,
        )

    def _save(self) -> None:
        from dask_cpapr.watch.page import write_page  # a run with nothing new needs no Matplotlib

        state, periods = self.state, self._periods
        stop = len(periods.totals)
        shortage = periods.timeline.shortage(stop)
        if stop > 1:
            new = self._checker.new_periods(range(stop - 1, stop))
            total = new.search.recent.grouping(())
            state.total_course = Course.of(new.search.forecaster, total, 0, periods.first)
            state.is_last_open = new.ends_early
        if shortage and self._is_first:
            logger.warning("%s", shortage)
        state.checked_at = periods.now
        state.incidents.sort(key=lambda own: (own.whole.stop, -own.whole.incident.q))
        for own in state.incidents[:-MOST_COURSES]:
            own.course = None
        # The page comes first, since only the state makes the next run do this again.
        write_page(self._folder, state, periods, shortage)
        self._folder.write_state(state)

    def _fit(self, old: FitResult | None) -> None:
        how = self._options.fitting, self._resources
        with _only_warnings():
            result = refit.refitted(self._problem, self._periods, self.state, old, *how)
        result.save(self._folder.model.url, overwrite=True)
        self._folder.write_state(self.state)

    @cached_property
    def _result(self) -> FitResult:
        return load_result(self._folder.model.url)

    @cached_property
    def _checker(self) -> Checker:
        return Checker(
            self._problem, self._periods, self._result.model, self._ignored, self._options.fdr
        )


@contextmanager
def _only_warnings() -> Iterator[None]:
    """Cron mails whatever a command prints, so only what needs attention is printed."""
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore", category=NothingAddedWarning):
            yield
    finally:
        logger.setLevel(level)
