"""Forecasting the series of a tensor's recent periods, with a model as the guide for thin ones."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_cpapr.analysis.series.means import Guide, latest_week, predicted_means
from dask_cpapr.analysis.series.outliers import at_root_distance, cleaned
from dask_cpapr.analysis.series.recent import Grouping, Recent
from dask_cpapr.analysis.series.spread import Spread, bounds, recurring_errors
from dask_cpapr.model import KruskalModel, normalised
from dask_cpapr.utils.labels import Matcher

_BLOCK = 2**17  # numbers in one array
_SPLIT_STEPS = 5
_FIRST_DAYS = 7  # whose forecasts rest on too little to show the usual error
_LEAST_FREEDOM, _MOST_FREEDOM = 4.0, 30.0
_DRIFT_DAYS = 28.0  # this far ahead, the variance has doubled
# How far off a forecast may be, as a share of the mean, while the cycle is not known.
_NEVER_SEEN, _SEEN_ONCE = 0.5, 0.15


class SeriesBlock(NamedTuple):
    """Some series, and their forecasts. The first two arrays are for measuring the error."""

    rows: np.ndarray
    counts: np.ndarray  # shaped (series, days, periods in a day)
    means: np.ndarray  # each from the days before
    next_week: np.ndarray  # shaped (series, periods)
    last_weeks: np.ndarray  # the same, as the latest weeks were, or NaN

    def ahead(self, steps: np.ndarray) -> np.ndarray:
        """The means of later periods. The first after the history is step 0."""
        return self.next_week[:, steps % self.next_week.shape[1]]

    def means_at(self, steps: np.ndarray) -> np.ndarray:
        """As `ahead`, where a step below 0 is one of the past periods."""
        past = self.means.reshape(len(self.means), -1)
        return np.where(steps < 0, past[:, steps.clip(-past.shape[1], -1)], self.ahead(steps))

    def lately(self, steps: np.ndarray) -> np.ndarray:
        return self.last_weeks[:, steps % self.last_weeks.shape[1]]


class Forecaster:
    def __init__(self, recent: Recent, model: KruskalModel) -> None:
        self.recent, self._timeline, model = recent, recent.timeline, normalised(model)
        matcher = Matcher(recent.axes, model, "the history")
        alignment = matcher.align(skip=matcher.modes()[recent.mode], allow_new_modes=True)
        self._factors, self._weights = alignment.take(model.factors), model.weights
        self._days = -(-recent.past.periods // self._timeline.day)
        self._tried_days = max(1, self._days - min(_FIRST_DAYS, self._days // 3 + 1))

    def freedom(self, width: int = 1) -> float:
        """The degrees of freedom of a spread. A robust estimate uses only part of its data."""
        return min(
            _MOST_FREEDOM, _LEAST_FREEDOM + self._tried_days * self._timeline.day / width / 2
        )

    def blocks(self, grouping: Grouping, rows: np.ndarray) -> Iterator[SeriesBlock]:
        """The forecasts for `rows` of the series."""
        recent, sums = self.recent, grouping.matrix()[rows]
        series, shares = sums @ recent.past.counts, recent.observed_shares(recent.past, sums)
        size = max(1, _BLOCK // max(recent.past.periods, recent.new.periods))
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            counts = self._in_days(series[part].toarray(), {p: s[part] for p, s in shares.items()})
            means = self._predicted(counts, self._guide(grouping, rows[part])).means
            days = counts.shape[1]
            tried, week = slice(days - self._tried_days, days), self._timeline.week
            same = latest_week(counts, means[:, :days], week, recent.burst)
            ahead = (own.reshape(len(means), -1) for own in (means[:, days:], same))
            yield SeriesBlock(rows[part], counts[:, tried], means[:, tried], *ahead)

    def usual_interval(self, block: SeriesBlock, steps: np.ndarray, level: float) -> np.ndarray:
        """Its two ends, for periods without an incident. Steps below 0 are past periods."""
        means, tail = block.means_at(steps), (1 - level) / 2
        low, high = self.widened(
            Spread.of(block.counts, block.means, self.recent.burst), means, steps
        )
        return np.array(
            [
                bounds(means, low, self.freedom(), tail),
                bounds(means, high, self.freedom(), 1 - tail),
            ]
        )

    def interval(
        self, block: SeriesBlock, steps: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """It also reaches as far as the incidents that come often, as storms do."""
        means, burst = block.ahead(steps), self.recent.burst
        below, above = recurring_errors(block.counts, block.means, burst, (1 - level) / 2)
        lower, upper = self.usual_interval(block, steps, level)
        lowest, highest = (at_root_distance(means, own, burst) for own in (-below, above))
        return np.minimum(lower, lowest).round(), np.maximum(upper, highest).round()

    def widened(self, spread: Spread, means: np.ndarray, steps: np.ndarray) -> Spread:
        """`spread` for `means` that lie `steps` periods after the history."""
        drift = 1 + steps.clip(0) // self._timeline.day / _DRIFT_DAYS
        periods, timeline = self.recent.past.periods, self._timeline
        lacking = max(0, 1 - periods / timeline.enough)
        error = _SEEN_ONCE if periods >= timeline.day * timeline.week > 1 else _NEVER_SEEN
        return Spread(*(own * drift + lacking * error**2 * means for own in spread))

    @cached_property
    def main_components(self) -> np.ndarray:
        """For each cell, the component that gives it the most events, or -1 if none gives any."""
        rates = self._cell_loadings * self._weights
        return np.where(rates.any(axis=1), rates.argmax(axis=1), -1)

    @cached_property
    def _cell_loadings(self) -> np.ndarray:
        modes = self.recent.other_modes
        return self._loadings(modes, self.recent.cells[list(modes)])

    def _loadings(self, modes: tuple[int, ...], keys: np.ndarray) -> np.ndarray:
        """Each series' share of each component."""
        shares = np.ones((keys.shape[1], len(self._weights)))
        for mode, rows in zip(modes, keys, strict=True):
            shares *= self._factors[mode][rows]
        return shares

    def _guide(self, grouping: Grouping, rows: np.ndarray) -> Guide | None:
        if not grouping.modes:
            return None
        shares = self._loadings(grouping.modes, grouping.keys[:, rows])
        if (pair := self.recent.pair) and not set(pair) & set(grouping.modes):
            shares /= 2
        return Guide(*(np.tensordot(shares, own, 1) for own in self._components))

    @cached_property
    def _components(self) -> Guide:
        """Each component's events. The model may not know the latest periods, so they are split."""
        recent, loadings = self.recent, self._cell_loadings
        by_period = sparse.csr_array(recent.past.counts.T)
        events = np.tile(self._weights, (recent.past.periods, 1))
        for period, (start, stop) in enumerate(
            zip(by_period.indptr, by_period.indptr[1:], strict=False)
        ):
            own, counts = loadings[by_period.indices[start:stop]], by_period.data[start:stop]
            for _ in range(_SPLIT_STEPS):
                events[period] *= (counts / (own @ events[period]).clip(1e-250)) @ own
        shares = recent.observed_shares(recent.past, sparse.csr_array(loadings.T > 0) * loadings.T)
        return self._predicted(self._in_days(events.T, shares), None)

    def _predicted(self, counts: np.ndarray, guide: Guide | None) -> Guide:
        week, burst = self._timeline.week, self.recent.burst
        clean = cleaned(counts, week, burst)
        return Guide(clean.counts, predicted_means(counts, clean, guide, week, burst))

    def _in_days(self, counts: np.ndarray, shares: dict[int, np.ndarray]) -> np.ndarray:
        """Whole weeks that end with the history. A period that was mostly observed is scaled up."""
        for period, share in shares.items():
            counts[:, period] /= np.where(share > 0.5, share, np.nan)
        day, week = self._timeline.day, self._timeline.week
        padded = np.pad(
            counts, ((0, 0), (-counts.shape[1] % (day * week), 0)), constant_values=np.nan
        )
        return padded.reshape(len(counts), -1, day)
