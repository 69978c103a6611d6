"""Line charts for the page: SVG that stretches to any width, with ticks in HTML that do not."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dask_cpapr.report.departures import TotalsOverTime
from dask_cpapr.report.views import ConvergenceView, ModeView, round_up
from dask_cpapr.utils.display import events_text

_WIDTH, _HEIGHT = 1000, 200  # of the view box in the template
_MOST_SWEEPS_DRAWN = 500

Ticks = list[tuple[float, str]]  # per cent along the axis, and text


@dataclass(frozen=True)
class Chart:
    line: str
    x_ticks: Ticks
    y_ticks: Ticks
    area: str = ""  # a polygon behind the line
    marks: Sequence[tuple[float, float]] = ()  # per cent along and up; the first stands out
    threshold: float | None = None  # per cent up the axis
    others: Mapping[str, str] = field(default_factory=dict)  # paths behind the line, by class
    #: What a reader is told of each point of the line: its name, and its value in each series.
    point_names: Sequence[str] = ()
    readings: Mapping[str, np.ndarray] = field(default_factory=dict)
    axis: str = ""  # charts with the same point names share this

    @property
    def readings_text(self) -> str:
        return ";".join(f"{name}:{numbers_text(own)}" for name, own in self.readings.items())

    @property
    def widest_y_tick(self) -> str:
        return max((text for _, text in self.y_ticks), key=len)


def numbers_text(values: np.ndarray) -> str:
    """Whole from 100 on, and with three digits below. NaN is left blank."""
    return ",".join(
        "" if math.isnan(x) else f"{x:.0f}" if abs(x) >= 100 else f"{x:.3g}"
        for x in values.tolist()
    )


def mode_chart(mode: ModeView, component: int, most_points: int) -> Chart:
    """A component's events and their band."""
    assert mode.places is not None
    places, events, band = mode.curves(component, most_points)
    top, across, area = max(curve.max() for curve in (events, *band)) or 1, places / places[-1], ""
    if band:
        area = _points(np.append(across, across[::-1]), np.append(band[0], band[1][::-1]) / top)
    return Chart(
        line=_points(across, events / top),
        x_ticks=[(100 * place / mode.places[-1], text) for place, text in mode.ticks(letters=26)],
        y_ticks=[(0, "0"), (100, events_text(top))],
        area=area,
        point_names=mode.point_names(most_points),
        readings=dict(zip(("events", "from", "to"), (events, *band), strict=False)),
        axis=f"mode{mode.numbers[0]}",
    )


def timeline_chart(timeline: TotalsOverTime) -> Chart:
    """Where several periods share a point, it shows the one that departs most."""
    mode, marked = timeline.mode, timeline.departures(-1) + timeline.departures(1)
    assert mode.places is not None
    points = mode.places * _WIDTH // (mode.places[-1] + 1)
    rows = _highest_of_each(points, np.abs(timeline.scores))
    series = {name: own[rows] for name, own in timeline.series.items()}
    top = max(np.nanmax(own, initial=0) for own in series.values()) or 1
    across, up = mode.places / mode.places[-1], np.nan_to_num(timeline.counts) / top
    return Chart(
        line=_points(across[rows], up[rows]),
        x_ticks=[(100 * place / mode.places[-1], text) for place, text in mode.ticks(letters=40)],
        y_ticks=[(0, "0"), (100, events_text(top))],
        marks=[(100 * across[row], 100 * min(up[row], 1)) for row in marked],
        others={name: _path(across[rows], series[name] / top) for name in list(series)[1:]},
        point_names=[mode.period_name(mode.label(row)) for row in rows],
        readings=series,
        axis=f"total{mode.numbers[0]}",
    )


def _highest_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The place of each group's highest value."""
    order = np.lexsort((-values, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]


def _path(across: np.ndarray, up: np.ndarray) -> str:
    """A line with gaps where `up` is NaN."""
    runs = np.ma.clump_unmasked(np.ma.masked_invalid(up))
    return "".join(f"M{_points(across[run], up[run])}" for run in runs)


def rank_chart(ranks: np.ndarray, scores: np.ndarray, chosen: int) -> Chart:
    """What each rank gains over the first on the held-out data."""
    gains = scores - scores[0]
    low, high = gains.min(), max(gains.max(), gains.min() + 1)
    across, up = ranks / ranks.max(), (gains - low) / (high - low)
    order = np.argsort(ranks != chosen, kind="stable")
    return Chart(
        line=_points(across, up),
        x_ticks=_x_ticks(ranks.max(), is_whole=True),
        y_ticks=[(0, f"{low:,.0f}"), (100, f"{high:,.0f}")],
        marks=list(zip(100 * across[order], 100 * up[order], strict=True)),
        point_names=[f"rank {rank}" for rank in ranks],
        readings={"gain": gains},
        axis="rank",
    )


def _x_ticks(end: float, *, is_whole: bool) -> Ticks:
    step = round_up(max(end / 5, is_whole))
    return [(100 * n * step / end, f"{n * step:,.10g}") for n in range(int(end / step) + 1)]


def convergence_chart(convergence: ConvergenceView, x: np.ndarray) -> Chart:
    """The KKT violation against `x`, the fit's sweeps or its seconds."""
    decades, end = convergence.highest - convergence.lowest, x.max() or 1

    def height(power: float | np.ndarray) -> float | np.ndarray:
        return (power - convergence.lowest) / decades

    across, up = x / end, np.asarray(height(np.log10(convergence.violations)))
    groups = np.arange(len(x)) * min(len(x), _MOST_SWEEPS_DRAWN) // len(x)
    drawn = np.union1d(_highest_of_each(groups, up), [len(x) - 1])  # the last one counts most
    powers = range(convergence.lowest, convergence.highest + 1, math.ceil(decades / 6))
    return Chart(
        line=_points(across[drawn], up[drawn]),
        point_names=[f"sweep {sweep:,.0f}" for sweep in convergence.sweeps[drawn]],
        readings={"violation": convergence.exact[drawn], "seconds": convergence.seconds[drawn]},
        axis="sweep" if x is convergence.sweeps else "seconds",
        x_ticks=_x_ticks(end, is_whole=x is convergence.sweeps),
        y_ticks=[(100 * float(height(p)), f"1e{p}" if p else "1") for p in powers],
        threshold=100 * float(height(math.log10(convergence.tol))) if convergence.tol else None,
    )


def _points(across: np.ndarray, up: np.ndarray) -> str:
    points = [f"{x * _WIDTH:.0f},{(1 - y) * _HEIGHT:.0f}" for x, y in zip(across, up, strict=True)]
    return " ".join(points * 2 if len(points) == 1 else points)  # a line of no length is a dot


def course_chart(
    counts: np.ndarray, band: np.ndarray, marked: np.ndarray, names: Sequence[str]
) -> Chart:
    """A series, with NaN where it was not observed, against the two rows of `band`."""
    top, is_seen = max(np.nanmax(counts, initial=1), band.max()), ~np.isnan(counts)
    across = np.linspace(0, 1, len(counts))
    ticks = np.unique(np.linspace(0, len(counts) - 1, 3).astype(int))
    return Chart(
        line=_points(across[is_seen], counts[is_seen] / top),
        x_ticks=[(100 * across.item(at), names[at]) for at in ticks],
        y_ticks=[(0, "0"), (100, events_text(top))],
        area=_points(np.append(across, across[::-1]), np.append(band[0], band[1][::-1]) / top),
        marks=list(
            zip(100 * across[marked & is_seen], 100 * counts[marked & is_seen] / top, strict=True)
        ),
    )
