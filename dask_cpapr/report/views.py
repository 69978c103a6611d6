"""The numbers and labels that the plots and the report show of a model and its fit."""

import calendar
import math
import re
from collections.abc import Callable, Sequence
from datetime import date
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel, component_totals, given_names, is_absent
from dask_cpapr.result import STABLE, FitResult, Intervals, binning_in, undirected_in
from dask_cpapr.utils.bins import bin_named
from dask_cpapr.utils.checks import brief
from dask_cpapr.utils.names import distinctive_rows
from dask_cpapr.utils.order import rounded, top_rows

_TIME_UNIT = re.compile(r"(^|[^a-z])(year|quarter|month|week|weekday|day|hour|minute)$")
_START_OF_PERIOD = re.compile(r"(-01|-Q1|-W01|[T :]00)+")
_PERIOD_NAMES = {
    "day-of-week": tuple(calendar.day_abbr),
    "month-of-year": tuple(calendar.month_abbr)[1:],
}
_MOST_PERIODS, _LONGEST_CYCLE = 2**40, 366


class TopRow(NamedTuple):
    row: int
    label: str
    share: float  # of the component
    bounds: tuple[float, float] | None = None  # of that share


class Curves(NamedTuple):
    """Events along an ordered mode. A point that stands for several rows is their highest."""

    places: np.ndarray
    events: np.ndarray
    band: tuple[np.ndarray, ...] = ()  # their lower and upper bounds, if known


class ModeView:
    """One mode: a line over time, a profile over its indices, or a list of labels.

    Two undirected modes are shown as one, with the mean of their factors.
    """

    def __init__(
        self,
        model: KruskalModel,
        numbers: Sequence[int],
        events: np.ndarray,
        intervals: Intervals | None,
        bin: str | None = None,
    ) -> None:
        def factor_of(own: KruskalModel) -> np.ndarray:
            first, *second = (own.factors[number] for number in numbers)
            return (first + second[0]) / 2 if second else first

        self.numbers, self._sides = numbers, [model.factors[number] for number in numbers]
        self._bounds = [factor_of(intervals.lower), factor_of(intervals.upper)] if intervals else []
        self.name = " and ".join(model.mode_names[number] for number in numbers)
        self.factor, self.labels = factor_of(model), model.labels[numbers[0]]
        self.size = len(self.factor)
        self._point_names: dict[int, list[str]] = {}
        sums = self.factor.sum(axis=0)
        #: What turns a row of the factor into its events in each component.
        self.scale = events / np.where(sums > 0, sums, 1)
        #: Where each row lies on an axis from 0, if the mode is drawn along one.
        self.places = _places(self.name, self.labels, self.size)
        is_binned = bool(bin and bin_named(bin).width and self.size > 1)  # empty bins have rows
        self.places = np.arange(self.size) if is_binned else self.places
        self.is_time = self.places is not None and self.labels is not None
        #: Whether its periods come round again, as the hours of a day do.
        self.is_cycle = False
        if self.is_time and self.labels is not None and self.labels.dtype != object:
            self.is_cycle = not is_binned and self.labels.max() <= _LONGEST_CYCLE

    @cached_property
    def totals(self) -> np.ndarray:
        """The events in each row, over all components."""
        return self.factor @ self.scale

    def label(self, row: int) -> str:
        return str(row if self.labels is None else self.labels[row])

    def top_rows(
        self, component: int, k: int, *, has_small: bool = False, is_distinctive: bool = False
    ) -> list[TopRow]:
        """Up to `k` labels. Unless it `has_small`, none is negligible next to the first."""
        column = np.ascontiguousarray(self.factor[:, component])
        rows = top_rows(column, k)
        if is_distinctive:
            rows = distinctive_rows(column, self.totals / (self.totals.sum() or 1), k)
        shares = column[rows] / (column.sum() or 1)
        least = 0 if has_small else min(5e-4, shares[0] / 100)
        found = zip(rows.tolist(), shares.tolist(), strict=True)
        return [
            TopRow(row, self.label(row), share, self._bounds_at(row, component))
            for row, share in found
            if share > least
        ]

    def two_groups(self, component: int) -> list[list[str]]:
        """The first labels at each end of a pair, if the two mostly differ."""
        ends = [factor[:, component] for factor in self._sides]
        if len(ends) < 2 or np.minimum(*ends).sum() >= 0.5:
            return []
        return [
            [self.label(row) for row in top_rows(end, 3) if end[row] >= end.max() / 10]
            for end in ends
        ]

    def _bounds_at(self, row: int, component: int) -> tuple[float, float] | None:
        found = [float(bound[row, component]) for bound in self._bounds]
        return (found[0], found[1]) if found else None

    def curves(self, component: int, most_points: int) -> Curves:
        assert self.places is not None
        step = self._step(most_points)
        columns = [f[:, component] * self.scale[component] for f in (self.factor, *self._bounds)]
        events, *band = (highest_by(self.places // step, column) for column in columns)
        return Curves(np.arange(len(events)) * step, events, tuple(band))

    def _step(self, most_points: int) -> int:
        assert self.places is not None
        return math.ceil((self.places[-1] + 1) / most_points)

    def point_names(self, most_points: int) -> list[str]:
        """What each point of `curves` stands for."""
        if most_points not in self._point_names:
            assert self.places is not None
            step = self._step(most_points)
            starts = self.places.searchsorted(np.arange(self.places[-1] // step + 2) * step)
            self._point_names[most_points] = [self._span_name(*own) for own in pairwise(starts)]
        return self._point_names[most_points]

    def _span_name(self, start: int, stop: int) -> str:
        first, last = (self.period_name(self.label(row)) for row in (start, stop - 1))
        if start == stop:
            return f"between {last} and {first}"
        return first if stop - start == 1 else f"the highest of {first} to {last}"

    def ticks(self, letters: int) -> list[tuple[int, str]]:
        """Places and their labels, as many as fit in a line of `letters`."""
        assert self.places is not None
        rows, texts = self._tick_candidates
        span = int(self.places[-1])
        width = 1.5 + max(map(len, self._tick_text(texts[-1]).split("\n")))
        least_gap = span * width / max(letters - width, width)
        if self.is_time:
            places, chosen = self.places[rows], [0]
            while (at := places.searchsorted(places[chosen[-1]] + least_gap)) < len(rows):
                chosen.append(at)
            ticks = [(int(places[at]), texts[at]) for at in chosen]
        else:
            ticks = [(row, row) for row in range(0, self.size, int(round_up(max(1, least_gap))))]
        if len(ticks) < 2:
            ticks = [(0, self.label(0)), (span, self.label(-1) if self.is_time else span)]
        return [(place, self._tick_text(text)) for place, text in ticks]

    def period_name(self, label: Any) -> str:
        """The name of a weekday or a month, if that is what a label's number stands for."""
        names = _PERIOD_NAMES.get(self.name.rpartition(":")[2], ())
        return {str(number): name for number, name in enumerate(names, 1)}.get(
            str(label), str(label)
        )

    def _tick_text(self, label: Any) -> str:
        """An index with its thousands marked, or a date with its time on a second line."""
        if not self.is_time:
            return f"{int(label):,}"
        day, *time = re.split(r"(?<=\d)[T ]", self.period_name(label))
        return f"{day}\n{time[0]}{':00' * (len(time[0]) == 2)}" if time else day

    @cached_property
    def _tick_candidates(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows that may carry a tick, and their texts: for dates, where a longer period begins."""
        rows = np.arange(self.size)
        if self.labels is None or self.labels.dtype != object:
            return rows, rows if self.labels is None else self.labels
        for separator in re.finditer(r"[-:]|(?<=\d)[T ]", self.labels[0]):
            periods = self.labels.astype(f"U{separator.start()}")
            is_new = np.append(False, periods[1:] != periods[:-1])
            is_new[0] = bool(_START_OF_PERIOD.fullmatch(self.labels[0], separator.start()))
            if is_new.sum() >= 3:
                return rows[is_new], periods[is_new]
        return rows, self.labels


class ModelView:
    """A model in events, whether or not its columns sum to 1."""

    def __init__(
        self,
        model: KruskalModel,
        result: FitResult | None = None,
        reading: dict[str, Any] | None = None,
    ) -> None:
        """`result` adds its `reading`, and what `explore` found out about the model."""
        self._model, reading = model, result.reading if result else reading
        self.stability, self.intervals = (
            (result.stability, result.intervals) if result else (None, None)
        )
        self.events = component_totals(model)
        self.total = float(self.events.sum())
        self.shares = self.events / (self.total or 1)
        self.is_unstable = np.zeros(model.rank, bool)
        if self.stability is not None:
            self.is_unstable = (self.stability < STABLE) & ~is_absent(model)
        #: The components by falling weight, the stable ones first, without the absent ones.
        order = np.lexsort((-rounded(self.events), self.is_unstable))
        self.order: list[int] = order[~is_absent(model)[order]].tolist()
        self.stable = len(self.order) - int(self.is_unstable.sum())
        self.given_names, self.pair = given_names(model), undirected_in(reading)
        binning = binning_in(reading)
        pair = list(self.pair or ())
        groups = [pair if n in pair else [n] for n in range(len(model.shape)) if n not in pair[1:]]
        self.modes = [
            ModeView(model, own, self.events, self.intervals, binning and binning.bins[own[0]])
            for own in groups
        ]

    @cached_property
    def names(self) -> list[str]:
        return self._model.names


def highest_by(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The highest value for each number up to the last of `groups`, which are in order."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    highest = np.zeros(groups[-1] + 1)
    highest[groups[starts]] = np.maximum.reduceat(values, starts)
    return highest


def share_text(share: float) -> str:
    if share >= 0.0995 or share == 0:
        return f"{share:.0%}"
    if share < 1e-6:
        return "<0.0001%"
    return f"{share:.1%}" if share >= 0.001 else f"{100 * share:.1g}%"


def listed_text(items: Sequence[object], most: int | None = None, word: str = "and") -> str:
    words = [str(item) for item in items[:most]]
    if len(words) < len(items):
        words.append(f"{len(items) - len(words):,} more")
    return f" {word} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def round_up(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is not below `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least)


def _places(name: str, labels: np.ndarray | None, size: int) -> np.ndarray | None:
    if size < 2:
        return None
    if labels is None:
        return np.arange(size)
    is_unit = _TIME_UNIT.search(name.lower()) is not None
    if labels.dtype.kind == "i" and is_unit:
        periods: np.ndarray | None = labels
    else:
        periods = _periods(labels) if labels.dtype == object else None
    if periods is None or not (periods[1:] > periods[:-1]).all():
        return None
    span = int(periods[-1]) - int(periods[0])
    # Four digits may be a postcode, but then they skip numbers, as the years of a bin never do.
    is_code = not is_unit and len(labels[0]) == 4 and (span >= size or labels[0] < "1000")
    return None if is_code or span > _MOST_PERIODS else periods - periods[0]


def _calendar_periods(labels: np.ndarray) -> np.ndarray:
    return labels.astype(str).astype("datetime64").astype(np.int64)


def _quarters(labels: np.ndarray) -> np.ndarray:
    return np.array([4 * int(label[:4]) + int(label[6]) for label in labels])


def _weeks(labels: np.ndarray) -> np.ndarray:
    return np.array([date.fromisoformat(label).toordinal() // 7 for label in labels])


_PERIOD_PATTERNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d){0,2})?)?)?": _calendar_periods,
    r"\d{4}-Q[1-4]": _quarters,
    r"\d{4}-W\d\d": _weeks,
}


def _periods(labels: np.ndarray) -> np.ndarray | None:
    """The running number of each label's period, if all are ISO dates of one kind."""
    for pattern, numbered in _PERIOD_PATTERNS.items():
        matches = re.compile(pattern, re.ASCII).fullmatch
        if all(len(label) == len(labels[0]) and matches(label) for label in labels):
            try:
                return numbered(labels)
            except ValueError:  # such as the season 2023-24
                return None
    return None


class ConvergenceView(NamedTuple):
    """The KKT violation of each sweep, held between two powers of ten for a log scale."""

    sweeps: np.ndarray
    seconds: np.ndarray
    violations: np.ndarray
    lowest: int
    highest: int
    tol: float
    log_likelihoods: np.ndarray  # NaN where a sweep was not scored
    exact: np.ndarray  # the violations as they were, with NaN for infinity


def check_result(result: Any) -> FitResult:
    if not isinstance(result, FitResult):
        raise InputError(
            f"Expected a FitResult, as cp_apr and load_result return, not {brief(result)}. "
            "For a model alone, use plot_components."
        )
    return result


def convergence_view(result: FitResult) -> ConvergenceView:
    rows = [(each.iteration, each.seconds, each.kkt_violation) for each in result.history]
    sweeps, seconds, violations = np.array(rows, dtype=float).reshape(-1, 3).T
    tol = result.options["tol"]
    known = np.append(violations, tol)
    powers = np.log10(known[(known > 0) & (known < np.inf)]).clip(-200, 200)
    # Strictly beyond the values, so that 0 and infinity have an edge of their own to lie on.
    lowest = math.ceil(min(powers, default=0)) - 1
    highest = math.floor(max(powers, default=0)) + 1
    held = np.nan_to_num(violations, nan=np.inf).clip(10.0**lowest, 10.0**highest)
    likelihoods = np.array([each.log_likelihood for each in result.history], dtype=float)
    likelihoods[np.isinf(likelihoods)] = np.nan
    exact = np.where(np.isinf(violations), np.nan, violations)
    return ConvergenceView(sweeps, seconds, held, lowest, highest, tol, likelihoods, exact)
