"""Predicting each day of a series from the days before it, and then the week that follows.

Four simple forecasts are averaged. Each series weights them by how well they have done on it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dask_cpapr.analysis.series.outliers import Cleaned, root_distance

_SAME_DAYS, _MEDIAN_DAYS = 4, 7
_LASTING_DAYS, _LASTING_DISTANCE = 7, 3.0  # a change of level, in standard deviations
_FAST_DAYS, _SLOW_DAYS, _ERROR_DAYS = 2.0, 28.0, 14.0  # half-lives
# The bursts that it takes for a series' own level, or its own cycle, to count as much as the guide.
_LEVEL_BURSTS, _CYCLE_BURSTS = 4.0, 15.0
_OWN_SHARE = 0.1  # of a series' average, which is added to its guide
_PRIOR_WEIGHTS = np.array([0.05, 0.05, 0.1, 0.8])  # in the order of `predicted_means`
_MOST_EVIDENCE = 14.0  # the power of the ratio of two forecasts' errors, for a busy series


class Guide(NamedTuple):
    """Series that others are taken to follow, unless their own counts say otherwise."""

    counts: np.ndarray
    means: np.ndarray  # a week longer


def predicted_means(
    counts: np.ndarray, clean: Cleaned, guide: Guide | None, week: int, burst: float
) -> np.ndarray:
    """The result is a week longer than `counts`."""
    days, known = counts.shape[1], (~np.isnan(counts)).sum((1, 2), keepdims=True)
    average = np.nansum(clean.counts, (1, 2), keepdims=True) / known.clip(1)
    flat = average * np.ones((1, days + week, counts.shape[2]))
    fast, slow = _following(
        clean.counts, Guide(flat[:, :days], flat), burst, _FAST_DAYS, _SLOW_DAYS
    )
    guided = slow
    if guide:  # the model may give a series no events at all
        guide = Guide(*(own + _OWN_SHARE * flat[:, : own.shape[1]] for own in guide))
        guided = _following(clean.counts, guide, burst, _SLOW_DAYS)[0]
    # Without a cycle, a median of the last four periods would follow an incident after two.
    same = same_day_median(counts if week > 1 else clean.counts, week)
    forecasts = [np.where(np.isnan(same), slow, same), fast, slow, guided]
    weights = _weights([means[:, :days] for means in forecasts], counts, clean, burst)
    return np.asarray(np.einsum("fs,fsdp->sdp", weights, forecasts))


def _weights(
    forecasts: list[np.ndarray], counts: np.ndarray, clean: Cleaned, burst: float
) -> np.ndarray:
    """For each forecast and series. With few events, errors say little and the prior decides."""
    recency = 0.5 ** (np.arange(counts.shape[1])[::-1] / _ERROR_DAYS)

    def error(means: np.ndarray) -> np.ndarray:
        raw, usual = (abs(root_distance(x, means, 4 * burst)) for x in (counts, clean.counts))
        # Missing an outlier costs a fixed amount, however large it was.
        return np.asarray(
            np.nansum(np.minimum(raw, usual + np.sqrt(clean.limits) / 2), 2) @ recency + 1e-9
        )

    errors = np.array([error(means) for means in forecasts])
    evidence = (np.nansum(clean.counts, 2) / burst).clip(max=1) @ recency / recency.sum()
    weights = _PRIOR_WEIGHTS[:, None] ** (1 - evidence)
    weights *= (errors.min(0) / errors) ** (_MOST_EVIDENCE * evidence)
    return np.asarray(weights / weights.sum(0))


def same_day_median(counts: np.ndarray, week: int) -> np.ndarray:
    """For each day, and a week more: NaN if fewer than three earlier weeks show that day."""
    padded = np.pad(counts, ((0, 0), (_SAME_DAYS * week, 0), (0, 0)), constant_values=np.nan)
    days = counts.shape[1] + week
    same = np.array([padded[:, n * week :][:, :days] for n in range(_SAME_DAYS)])
    # Of three or four numbers, the median is the mean of those between the extremes.
    inner = np.nansum(same, 0) - np.fmin.reduce(same) - np.fmax.reduce(same)
    known = _SAME_DAYS - np.isnan(same).sum(0)
    return np.where(known > 2, inner.clip(0) / (known - 2).clip(1), np.nan)


def latest_week(counts: np.ndarray, means: np.ndarray, week: int, burst: float) -> np.ndarray:
    """What each day of the week has been like lately, or NaN. `means` are those of `counts`.

    That is its median, or its last count if the whole last week was off in one direction.
    """
    counts, length = (
        counts[:, -(_SAME_DAYS * week + _LASTING_DAYS) :],
        min(_LASTING_DAYS, counts.shape[1]),
    )
    # Without a cycle, a median of four periods would follow an incident after two.
    same = same_day_median(counts, week) * (1 if week > 1 else np.nan)
    usual, last = same[:, -week - length : -week], counts[:, -length:]
    usual = np.where(np.isnan(usual), means[:, -length:], usual)
    distances = root_distance(last.sum(2), usual.sum(2), burst) / np.sqrt(burst)
    days = (np.sum(sign * distances > _LASTING_DISTANCE, 1) for sign in (-1, 1))
    has_lasted = np.maximum(*days) >= _LASTING_DAYS
    return np.where(has_lasted[:, None, None], counts[:, -week:], same[:, -week:])


def _following(
    counts: np.ndarray, guide: Guide, burst: float, *half_lives: float
) -> list[np.ndarray]:
    """The guide's means, times the series' own cycle and its level at each half-life."""
    days = counts.shape[1]
    first = int(np.isnan(counts).all((0, 2)).argmin())
    week, prior = guide.means.shape[1] - days, _LEVEL_BURSTS * burst
    guided, counts = (
        np.where(np.isnan(counts), 0, np.nan_to_num(guide.counts)),
        np.nan_to_num(counts),
    )
    own, theirs = (_week_sums(x.sum(2), max(7, week), first) for x in (counts, guided))
    level = (own + prior) / (theirs + prior)
    cycle = _cycle(counts, guided * level[..., None], week, burst)[:, :days]
    # A sum over a week blurs a step of the level, which a median keeps.
    daily = (counts.sum(2) + prior) / ((guided * cycle).sum(2) + prior / level)
    level = ndimage.median_filter(daily, (1, _MEDIAN_DAYS), mode="mirror")
    cycle = _cycle(counts, guided * level[..., None], week, burst)
    own, theirs = counts.sum(2), (guided * cycle[:, :days]).sum(2)
    ages = np.arange(days + week).clip(max=days) - np.arange(days)[:, None] - 1.0
    decays = (np.where(ages >= 0, 0.5 ** (ages / half_life), 0) for half_life in half_lives)
    levels = ((own @ decay + prior) / (theirs @ decay + prior) for decay in decays)
    return [guide.means * cycle * level[..., None] for level in levels]


def _week_sums(counts: np.ndarray, week: int, first: int) -> np.ndarray:
    """Over the whole week that is nearest to each day, so that no weekday counts twice."""
    days, sums = counts.shape[1], np.pad(counts.cumsum(1), ((0, 0), (1, 0)))
    starts = (np.arange(days) - week // 2).clip(first).clip(0, max(0, days - week))
    return np.asarray(sums[:, (starts + week).clip(max=days)] - sums[:, starts])


def _cycle(counts: np.ndarray, means: np.ndarray, week: int, burst: float) -> np.ndarray:
    """Factors on `means`, for the time of day and then for the day of the week.

    Each day's come from the other days, so that its error is that of a real forecast.
    """
    prior, (series, _, day) = _CYCLE_BURSTS * burst, counts.shape
    shape = series, -1, week, day
    counts, means = (np.pad(x, ((0, 0), (0, week), (0, 0))).reshape(shape) for x in (counts, means))
    factors = np.ones_like(counts)
    for alike, within in [((1, 2), ())] * (day > 1) + [((1,), (3,))] * (week > 1):
        own, theirs = (x.sum(within, keepdims=True) for x in (counts, means * factors))
        own, theirs = ((x.sum(alike, keepdims=True) - x).clip(0) for x in (own, theirs))
        factors *= (own + prior) / (theirs + prior)
    return factors.reshape(series, -1, day)
