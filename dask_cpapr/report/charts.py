"""Line charts for the page: SVG that stretches to any width, with ticks in HTML that do not."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from dask_cpapr.report.views import ConvergenceView, ModeView, highest_by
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

    @property
    def widest_y_tick(self) -> str:
        return max((text for _, text in self.y_ticks), key=len)


def mode_chart(mode: ModeView, component: int | None, most_points: int) -> Chart:
    """A component's events and their band, or with None all events."""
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
    )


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
    )


def _x_ticks(end: float, *, is_whole: bool) -> Ticks:
    ticks = MaxNLocator(5, steps=[1, 2, 5], integer=is_whole).tick_values(0, end)
    return [(100 * tick / end, f"{tick:,.10g}") for tick in ticks if 0 <= tick <= end]


def convergence_chart(convergence: ConvergenceView, x: np.ndarray) -> Chart:
    """The KKT violation against `x`, the fit's sweeps or its seconds."""
    decades, end = convergence.highest - convergence.lowest, x.max() or 1

    def height(power: float | np.ndarray) -> float | np.ndarray:
        return (power - convergence.lowest) / decades

    across, up = x / end, np.asarray(height(np.log10(convergence.violations)))
    if len(x) > _MOST_SWEEPS_DRAWN:
        groups = np.arange(len(x)) * _MOST_SWEEPS_DRAWN // len(x)
        across = np.append(highest_by(groups, across), across[-1])
        up = np.append(highest_by(groups, up), up[-1])  # the last sweep is the one that counts
    powers = range(convergence.lowest, convergence.highest + 1, math.ceil(decades / 6))
    return Chart(
        line=_points(across, up),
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
