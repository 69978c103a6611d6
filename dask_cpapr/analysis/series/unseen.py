"""The cells that say nothing about new periods: the rest of a day, a change of clocks, holidays."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from dask_cpapr.analysis.series.recent import read_periods
from dask_cpapr.analysis.series.timeline import Timeline
from dask_cpapr.errors import InputError
from dask_cpapr.io.missing import missing_cells, read_missing
from dask_cpapr.io.period_times import PeriodTimes
from dask_cpapr.model import KruskalModel, normalised
from dask_cpapr.problem import Problem
from dask_cpapr.tensor import CountTensor, container_of, margin, reading_of
from dask_cpapr.utils.checks import StorageOptions, brief
from dask_cpapr.utils.labels import Labelled, Matcher
from dask_cpapr.utils.missing import MissingCells, in_both_orders, simplest_tables

HOUR = 3600
_PARTS = {"day": "hour-of-day", "week": "day-of-week", "year": "month-of-year"}
_CUT_SHORT = 2.0  # standard deviations below what the earlier parts suggest
_LEAST_UNSEEN_ROWS = 7.0  # if fewer were due after the last one, their absence may be chance
_PERIOD = re.compile(r"\d{4}(-(Q\d|W\d\d|\d\d(-\d\d(T\d\d(:\d\d)?)?)?))?")


@dataclass(frozen=True)
class IgnoringProblem(Problem):
    """A problem with more missing cells than the call or its result names."""

    ignored: Sequence[Any] = ()

    @classmethod
    def of(cls, problem: Problem, ignored: Sequence[Any]) -> "IgnoringProblem":
        return cls(**{f.name: getattr(problem, f.name) for f in fields(Problem)}, ignored=ignored)

    def missing_in(self, target: Labelled, *, is_quiet: bool = False) -> MissingCells | None:
        own = super().missing_in(target, is_quiet=is_quiet)
        if (more := missing_cells(self.ignored, target, is_quiet=True)) is None:
            return own
        more.tables = simplest_tables([*more.tables.items(), *(own.tables.items() if own else ())])
        return in_both_orders(more, pair) if (pair := self.pair_in(target)) else more


def read_ignore(given: Any, options: StorageOptions) -> list[Any]:
    """The items of `ignore=`."""
    with _as_ignore():
        return read_missing(given, options)


@contextmanager
def _as_ignore() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"ignore (--ignore) takes the form of missing. {error}") from error


def ignored_in(given: Sequence[Any], tensor: CountTensor, mode: int) -> list[Any]:
    """The items of `read_ignore`, in which a date stands for all the periods of its day."""
    with _as_ignore():
        missing_cells(items := list(given), tensor, is_quiet=True)
    timeline, name = Timeline.of(tensor.labels[mode], tensor.shape[mode]), tensor.mode_names[mode]
    for at, item in enumerate(items):
        if timeline.bin and isinstance(item, pd.DataFrame) and name in item and len(item):
            periods = item[name].map(lambda value: _periods_in(value, timeline))
            items[at] = item.assign(**{name: periods}).explode(name)
    return items


def _periods_in(value: Any, timeline: Timeline) -> list[str]:
    if _PERIOD.fullmatch(text := str(value)) and len(text) == len(
        timeline.labels_of(np.array([0]))[0]
    ):
        return [text]
    try:
        span = pd.Period(text.removesuffix(" 00:00:00") if timeline.day == 1 else text)
        if not re.match(r"\d{4}(-|$)", text):  # pandas would guess the order of day and month
            raise ValueError(text)
    except ValueError:
        raise InputError(
            f"ignore has {brief(value)} where a date should be. Write it as 2024-12-25, or as "
            "2024-12-25T09 for an hour."
        ) from None
    ends = np.array([span.start_time, span.end_time], "M8[s]").astype(np.int64)
    first, last = timeline.row_at(ends)
    return list(timeline.labels_of(np.arange(first, last + 1)))


def part_mode(tensor: CountTensor, mode: int) -> int | None:
    """The mode that divides the periods of `mode`, as the hour of the day divides days."""
    reading = reading_of(tensor)
    bins = (reading and reading["findings"]["bins"]) or [None] * tensor.ndim
    wanted = _PARTS.get(bins[mode] or "")
    return bins.index(wanted) if wanted and wanted in bins else None


def unseen_parts(
    problem: Problem, model: KruskalModel, mode: int, row: int, *, at_start: bool = False
) -> list[pd.DataFrame]:
    """The parts of one period that come after its last event, or before its first."""
    tensor = problem.tensor
    if (part := part_mode(tensor, mode)) is None:
        return []
    batch = read_periods(problem, mode, range(row, row + 1))
    counts = np.bincount(batch.coords[part], batch.counts, tensor.shape[part])
    matcher, model = Matcher(tensor, model), normalised(model)
    theirs = matcher.modes()[part]
    usual = model.factors[theirs] @ model.weights
    usual = usual if (rows := matcher.rows(part, theirs)) is None else usual[rows]
    order = np.arange(len(counts))[:: -1 if at_start else 1]
    unseen = order[parts_seen(counts[order], usual[order]) :]
    return _cells(tensor, {part: unseen, mode: np.full(len(unseen), row)})


def parts_seen(counts: np.ndarray, usual: np.ndarray) -> int:
    """How many parts of a period are whole. The last one with events is not, if it has too few."""
    last = int(np.flatnonzero(counts).max(initial=0))
    share = usual[last] / max(usual[: last + 1].sum(), 1e-300)
    expected = share * counts.sum() if last else usual[0] / usual.sum() * counts.sum()
    return last + int(counts[last] >= expected - _CUT_SHORT * np.sqrt(expected * (1 - share)))


def unseen_share(
    tensor: CountTensor, mode: int, history: CountTensor, *, at_start: bool = False
) -> float | None:
    """The share of its last period, or of its first, that the tensor seems to lack.

    That follows from when the events of a period usually come. None if their times are not known.
    """
    timeline = Timeline.of(tensor.labels[mode], tensor.shape[mode])
    own, earlier = (PeriodTimes.read(container_of(each)) for each in (tensor, history))
    if own is None or timeline.bin is None:
        return None
    row, second = (0, own.first) if at_start else (timeline.size - 1, own.last)
    usual = own if earlier is None or history is tensor else PeriodTimes.joined([own, earlier])
    if usual is None or timeline.row_at(np.array([second]))[0] != row:
        return None
    share = (usual.share_before if at_start else usual.share_after)(second, timeline.bin)
    # Each row has its own time, however large its count.
    rows = margin(tensor, mode)[row] * own.rows.sum() / tensor.total
    return share if share * rows >= _LEAST_UNSEEN_ROWS * (1 - share) else 0.0


def days_of_changed_length(tensor: CountTensor, mode: int, rows: range) -> np.ndarray:
    """Whether each of `rows` is a day of 23 or 25 hours that the tensor does not tell apart."""
    timeline = Timeline.of(tensor.labels[mode], tensor.shape[mode])
    if timeline.bin != "day" or part_mode(tensor, mode) is not None:
        return np.zeros(len(rows), bool)
    return np.isin(
        rows, timeline.row_at(np.array(list(clock_changes(tensor, timeline, rows)), np.int64))
    )


def changed_hours(tensor: CountTensor, mode: int, rows: range) -> list[pd.DataFrame]:
    """The hours that a change of clocks repeats or skips, if the tensor tells hours apart."""
    timeline, part = Timeline.of(tensor.labels[mode], tensor.shape[mode]), part_mode(tensor, mode)
    hours = np.array(list(clock_changes(tensor, timeline, rows)), np.int64)
    if len(hours) and timeline.day > 1:
        periods = timeline.row_at(hours)[:, None] + np.arange(timeline.day // 24)
        return _cells(tensor, {mode: periods[(periods >= 0) & (periods < timeline.size)]})
    if len(hours) and part is not None and timeline.bin == "day":
        return _cells(tensor, {part: hours // HOUR % 24, mode: timeline.row_at(hours)})
    return []


def clock_changes(tensor: CountTensor, timeline: Timeline, rows: range) -> Iterator[int]:
    """The local hours within `rows` that come twice or not at all, in seconds since 1970."""
    reading = reading_of(tensor)
    name = reading and reading["options"].get("timezone")
    if not name or name[0] in "+-" or timeline.bin not in ("day", "hour", "minute") or not rows:
        return
    zone, (start, stop) = ZoneInfo(name), timeline.starts(np.array([rows.start, rows.stop]))
    for hour in range(start // HOUR * HOUR, stop, HOUR):
        # A change may last half an hour, or begin between two hours.
        times = (datetime(1970, 1, 1) + timedelta(seconds=hour + s) for s in (0, HOUR - 1))
        if any(zone.utcoffset(time) != zone.utcoffset(time.replace(fold=1)) for time in times):
            yield hour


def _cells(tensor: CountTensor, rows: dict[int, np.ndarray]) -> list[pd.DataFrame]:
    columns = {tensor.mode_names[n]: np.asarray(tensor.labels[n])[own] for n, own in rows.items()}
    return [frame] if len(frame := pd.DataFrame(columns)) else []
