"""Line charts for the page: SVG that stretches to any width, with ticks in HTML that do not."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.ticker import MaxNLocator

from dask_cpapr.report.views import ConvergenceView, ModeView, events_text, highest_by

_WIDTH, _HEIGHT = 1000, 200  # of the view box in the template
_MOST_SWEEPS_DRAWN = 500

Ticks = list[tuple[float, str]]  # per cent along the axis, and text


@dataclass(frozen=True)
class Chart:
    line: str
    x_ticks: Ticks
    y_ticks: Ticks
    area: str = ""
    divisor: int = 1
    threshold: float | None = None  # per cent up the axis

    @property
    def widest_y_tick(self) -> str:
        return max((text for _, text in self.y_ticks), key=len)


def mode_chart(mode: ModeView, component: int, most_points: int) -> Chart:
    assert mode.places is not None
    places, own, total, divisor = mode.curves(component, most_points)
    top = max(own.max(), total.max() / divisor if mode.is_time else 0) or 1
    across = places / places[-1]
    return Chart(
        line=_points(across, own / top),
        x_ticks=[(100 * place / mode.places[-1], text) for place, text in mode.ticks(letters=26)],
        y_ticks=[(0, "0"), (100, events_text(top))],
        area=_points(across, total / divisor / top) if mode.is_time else "",
        divisor=divisor,
    )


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
    locator = MaxNLocator(5, steps=[1, 2, 5], integer=x is convergence.sweeps)
    ticks = [tick for tick in locator.tick_values(0, end) if 0 <= tick <= end]
    powers = range(convergence.lowest, convergence.highest + 1, math.ceil(decades / 6))
    return Chart(
        line=_points(across, up),
        x_ticks=[(100 * tick / end, f"{tick:,.10g}") for tick in ticks],
        y_ticks=[(100 * float(height(p)), f"1e{p}" if p else "1") for p in powers],
        threshold=100 * float(height(math.log10(convergence.tol))) if convergence.tol else None,
    )


def _points(across: np.ndarray, up: np.ndarray) -> str:
    points = [f"{x * _WIDTH:.0f},{(1 - y) * _HEIGHT:.0f}" for x, y in zip(across, up, strict=True)]
    return " ".join(points * 2 if len(points) == 1 else points)  # a line of no length is a dot
