"""Testing the series of one grouping against their forecasts."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from dask_cpapr.analysis.incidents.candidates import LEAST_EVENTS, candidates, past_days
from dask_cpapr.analysis.incidents.runs import DROP, RISE, SeriesTests
from dask_cpapr.analysis.series.forecaster import Forecaster, SeriesBlock
from dask_cpapr.analysis.series.recent import Grouping
from dask_cpapr.analysis.series.spread import Spread, log_tail, normal_scores

# However regular a series has been, a change is no incident unless it is this many standard
# deviations of a Poisson count. Timetables change in small ways all the time.
_LEAST_CHANGE = 3.0
_UNSEEN_BURSTS = 0.5  # a rate may be higher than the history shows, by this much over all of it
_SELDOM = 0.05  # of periods
_LEAST_EXTREME = 2.5


class Lengths(NamedTuple):
    """How much was seen of each new period, as shares of a whole one."""

    likely: np.ndarray
    longest: np.ndarray
    shortest: np.ndarray  # for any series, whose events may all come in the part that was not seen
    shortest_total: np.ndarray


@dataclass(frozen=True)
class DeviationTest:
    forecaster: Forecaster
    limit: float  # of `by_chance`, beyond which a test is of no interest
    groupings: int  # which share the chance equally, so that many cells do not drown the total
    lengths: Lengths

    @property
    def widths(self) -> tuple[int, ...]:
        """Whole days are tested too, since a change may be too slight to show in any one hour."""
        recent = self.forecaster.recent
        return (
            (1, recent.timeline.day) if min(recent.timeline.day, recent.new.periods) > 1 else (1,)
        )

    def run(self, grouping: Grouping, rows: np.ndarray) -> Iterator[SeriesTests]:
        """The tests of those `rows` of the grouping's series that may be within the limit."""
        recent, widths = self.forecaster.recent, np.array(self.widths)
        size, sums = len(rows), grouping.matrix()[rows]
        tests = 2 * self.groupings * len(widths) * size * -(-recent.new.periods // widths)
        freedom = np.array([self.forecaster.freedom(width) for width in widths])
        least = -special.stdtrit(freedom, (self.limit / tests).clip(max=0.5))
        kept = candidates(
            recent,
            sums @ recent.past.counts,
            sums @ recent.new.counts,
            self._least_rise(least.min()),
        )
        if not len(rows := rows[kept]):
            return
        counts, shares = (
            sums[kept] @ recent.new.counts,
            recent.observed_shares(recent.new, sums[kept]),
        )
        is_label = len(grouping.modes) == 1
        is_total = not grouping.modes and grouping.size == 1
        shortest = self.lengths.shortest_total if is_total else self.lengths.shortest
        suspects: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]] = []
        extremes = []
        for block in self.forecaster.blocks(grouping, rows):
            part, seen = (
                rows.searchsorted(block.rows),
                np.ones((len(block.rows), recent.new.periods)),
            )
            for period, share in shares.items():
                seen[:, period] = share[part].clip(0)
            own, means = counts[part].toarray(), block.ahead(recent.steps) * seen
            lately = block.lately(recent.steps) * seen
            scores, past = self._scores(block, own, means, lately, shortest, is_label)
            means *= self.lengths.likely
            extremes.append(past)
            found = np.flatnonzero((scores.max(3) > least[:, None, None]).any((0, 1)))
            suspects += zip(
                block.rows[found],
                own[found],
                means[found],
                scores[:, :, found].transpose(2, 0, 1, 3),
                strict=True,
            )
        inflation = self._inflation(np.max(extremes, 0), size)
        for series, own, means, scores in suspects:
            log_p = log_tail(scores / inflation[:, :, None], freedom[:, None, None])
            by_chance = np.where(scores > 0, np.exp(log_p) * tests[:, None, None], np.inf)
            for side, sign in enumerate((DROP, RISE)):
                yield SeriesTests(
                    grouping,
                    series,
                    sign,
                    own,
                    means,
                    self.widths,
                    log_p[:, side],
                    by_chance[:, side],
                )

    def _least_rise(self, score: float) -> float:
        """Fewer events than this have a lower `score`, even in a series that never had any."""
        recent, counts = self.forecaster.recent, LEAST_EVENTS * 1.2 ** np.arange(200)
        means = np.full(len(counts), _UNSEEN_BURSTS * recent.burst / recent.past.periods)
        scores = normal_scores(counts, means, np.array(recent.burst), RISE)
        return float(counts[max(0, int((scores > score).argmax()) - 1)])

    def _scores(
        self,
        block: SeriesBlock,
        counts: np.ndarray,
        means: np.ndarray,
        lately: np.ndarray,
        shortest: np.ndarray,
        is_label: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each width and side: each series' new scores, and each past day's highest score."""
        recent, new, past = self.forecaster.recent, [], []
        for width in self.widths:
            old, predicted = (
                x.reshape(*x.shape[:2], -1, width).sum(3) for x in (block.counts, block.means)
            )
            spread = Spread.of(old, predicted, recent.burst)
            spread = spread._replace(high=spread.high.clip(recent.burst))
            extra = _UNSEEN_BURSTS * recent.burst * width / recent.past.periods
            sides = (DROP, predicted, spread.low), (RISE, predicted + extra, spread.high)
            past.append([_score(old, m, r[..., None], sign).max((0, 2)) for sign, m, r in sides])

            # What has come on the same day of most recent weeks is normal, whatever the forecast.
            starts = np.arange(0, counts.shape[1], width)
            low, high = (
                nearer(*(np.add.reduceat(x * length, starts, 1) for x in (means, lately)))
                for nearer, length in ((np.fmin, shortest), (np.fmax, self.lengths.longest))
            )
            seen = np.add.reduceat(counts, starts, 1)
            spread = self.forecaster.widened(spread, high, recent.steps[starts])
            # The silence of a label that is seldom silent counts, however few its events were.
            is_silent = is_label & (seen == 0) & ((old == 0).mean((1, 2)) <= _SELDOM)[:, None]
            scores = (
                _score(seen, low, spread.low, DROP, is_silent),
                _score(seen, high + extra, spread.high, RISE),
            )
            new.append(np.repeat(scores, width, 2)[..., : counts.shape[1]])
        return np.array(new), np.array(past)

    def _inflation(self, extremes: np.ndarray, series: int) -> np.ndarray:
        """How much higher a median day's highest score was than chance would make it.

        Real counts have heavier tails than any formula, and among many series that shows daily.
        """
        recent = self.forecaster.recent
        tests = series * recent.timeline.day / np.array(self.widths)
        by_chance = (-special.ndtri(np.log(2) / tests)).clip(_LEAST_EXTREME)
        events = past_days(recent, sparse.csr_array(recent.past.counts.sum(axis=0)[None]))
        events = events.toarray()[0, -extremes.shape[2] :]
        is_busy = events >= np.median(events) / 4  # a weekend says little about weekdays
        return np.asarray(np.median(extremes[..., is_busy], 2) / by_chance[:, None]).clip(1)


def _score(
    counts: np.ndarray, means: np.ndarray, ratio: np.ndarray, sign: int, is_large: Any = False
) -> np.ndarray:
    is_large = is_large | (2 * special.kl_div(counts, means) >= _LEAST_CHANGE**2) & (
        abs(counts - means) >= LEAST_EVENTS - 0.5
    )
    return normal_scores(np.where(is_large, counts, means), means, ratio, sign)
