"""Matplotlib figures of a model and of its fit. None of them touches pyplot or rcParams."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.textpath import text_to_path
from matplotlib.ticker import EngFormatter, MaxNLocator, NullLocator, StrMethodFormatter

from dask_cpapr.errors import InputError, warn
from dask_cpapr.model import as_model
from dask_cpapr.report.views import (
    ModelView,
    ModeView,
    TopRow,
    check_result,
    convergence_view,
    share_text,
)
from dask_cpapr.result import FitResult
from dask_cpapr.utils.checks import as_list, mode_number, whole_number
from dask_cpapr.utils.display import printable

BLUE, PALE_BLUE, GREY, ORANGE = "#1f5fa8", "#c5dbf3", "#6b7280", "#c2570c"
_MOST_LETTERS = 200

_MOST_COMPONENTS = 100
_MOST_POINTS = 2000
_SMALL, _HEADING, _LARGE = 8.5, 9.5, 11  # points
# In inches. A layout engine would take minutes over hundreds of panels.
_LINE_PANEL, _NARROWEST, _WIDEST, _SHARE = 2.8, 1.6, 5.5, 0.75
_BAR, _GAP_ACROSS, _GAP_DOWN = 0.19, 0.55, 0.5
_LEFT, _RIGHT, _TOP, _BOTTOM = 1.75, 0.55, 0.5, 0.42

_PANELS = {
    "held_out_log_likelihood": "Held-out log-likelihood",
    "train_log_likelihood": "Training log-likelihood",
    "stability": "Stability between starts",
}


class NotebookFigure(Figure):
    """A figure that shows in a notebook although pyplot has never seen it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def hide_frame(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(color=GREY, length=2.5)


class Fonts:
    """Fonts that together can draw all of `texts`, with methods to measure and shorten a text."""

    def __init__(self, texts: Iterable[object]) -> None:
        default = font_manager.FontProperties()
        self._families = list(default.get_family())
        letters = {letter for text in texts for letter in printable(text)} | {"…"}
        self._missing = letters - _drawn_by(font_manager.findfont(default), letters)
        installed = sorted(font_manager.fontManager.ttflist, key=lambda f: "Sans" not in f.name)
        for font in installed:
            # The last resort "draws" every letter, as a box.
            is_plain = (font.style, font.weight) == ("normal", 400) and "Resort" not in font.name
            if self._missing and is_plain and (found := _drawn_by(font.fname, self._missing)):
                self._families.append(font.name)
                self._missing -= found

    def style(self, size: float) -> dict[str, Any]:
        """Text properties that keep Matplotlib from reading dollar signs as mathematics."""
        return {"family": self._families, "size": size, "parse_math": False, "usetex": False}

    def inches(self, text: object, size: float) -> float:
        font = font_manager.FontProperties(family=self._families, size=size)
        shown = self._spelled(text)[:_MOST_LETTERS]
        return text_to_path.get_text_width_height_descent(shown, font, ismath=False)[0] / 72

    def fitted(self, text: object, size: float, inches: float) -> str:
        """`text` as the fonts can draw it, shortened in the middle if it is too wide."""
        whole = shown = self._spelled(text)
        keep = min(len(whole), _MOST_LETTERS)
        while True:
            if keep < len(whole):
                tail = keep // 3
                shown = f"{whole[: keep - tail]}…{whole[len(whole) - tail :]}"
            width = self.inches(shown, size)
            if width <= inches or keep <= 1:
                return shown
            keep = min(keep - 1, int(keep * inches / width))

    def _spelled(self, text: object) -> str:
        """`text` with the code of each letter that no font has, rather than a box."""
        return "".join(ascii(c)[1:-1] if c in self._missing else c for c in printable(text))


def _drawn_by(path: str, letters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # removed since Matplotlib listed it, or only bitmaps
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def plot_components(
    model: Any,
    *,
    components: int | Iterable[int] | None = None,
    modes: int | str | Iterable[int | str] | None = None,
    k: int = 6,
) -> Figure:
    """Plot a model, with a row of panels for each component and a panel for each mode.

    A mode of dates is drawn as a line of the component's events, with a band if `explore` gave
    intervals. Any other mode with labels is a bar chart. A mode without labels is a line by index.
    A result's two undirected modes share one panel.

    Parameters
    ----------
    model : KruskalModel, FitResult or (weights, factors)
        The model. A pyttb or TensorLy model works too.
    components : int or list of int, optional
        The components to show, counted from 0. The default is up to 100, by weight, with the
        unstable ones last and without the absent ones.
    modes : str, int or list, optional
        The modes to show, by name or number. The default is all.
    k : int, default 6
        The most bars in a panel.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([8.0], [[[0.25], [0.75]], [[1.0]]])
    >>> dask_cpapr.plot_components(model).savefig("components.png")
    """
    result = model if isinstance(model, FitResult) else None
    model, k = as_model(model), whole_number("k", k)
    view = ModelView(model, result)
    rows = _chosen_components(components, view)
    columns = view.modes
    if modes is not None:
        chosen = [mode_number(mode, model.mode_names) for mode in _listed("modes", modes)]
        columns = list(dict.fromkeys(c for n in chosen for c in view.modes if n in c.numbers))
    top_rows = {(r, c): c.top_rows(r, k) for r in rows for c in columns if c.places is None}
    labels = [top_row.label for found in top_rows.values() for top_row in found]
    fonts = Fonts([*model.mode_names, *labels, *view.names])
    bars = max([5, *map(len, top_rows.values())])
    widths = []
    for mode in columns:
        names = {top_row.label for r in rows for top_row in top_rows.get((r, mode), ())}
        needs = [fonts.inches(name, _SMALL) + _SHARE + 0.01 for name in names]
        needs += [fonts.inches(mode.name, _LARGE)]
        widths.append(min(_WIDEST, max(*needs, _NARROWEST if mode.places is None else _LINE_PANEL)))
    figure, panels = _grid(len(rows), widths, bars * _BAR)
    for component, row in zip(rows, panels, strict=True):
        for mode, axes, width in zip(columns, row, widths, strict=True):
            if mode.places is None:
                _draw_bars(axes, top_rows[component, mode], bars, width, fonts)
            else:
                _draw_line(axes, mode, component)
        heading = f"Component {component}"
        for part in view.names[component].split(", ", 1):
            heading += f"\n{fonts.fitted(part, _HEADING, _LEFT - 0.5)}"
        heading += f"\n{share_text(view.shares[component])} of events"
        heading += "\nunstable" if view.is_unstable[component] else ""
        row[0].set_ylabel(heading, rotation=0, ha="left", va="top", **fonts.style(_HEADING))
        row[0].yaxis.set_label_coords((0.1 - _LEFT) / widths[0], 1)
    for mode, axes in zip(columns, panels[0], strict=True):
        title = fonts.fitted(mode.name, _LARGE, _WIDEST)
        axes.set_title(title, pad=14, **fonts.style(_LARGE))
    return figure


def plot_convergence(result: FitResult) -> Figure:
    """Plot a fit's KKT violation by sweep and by time, and its log-likelihood by sweep.

    The violation has a logarithmic scale, with 0 drawn on the lower edge. The log-likelihood is
    drawn only if the fit computed it, which it does with ``extrapolate`` or ``ftol``.

    Parameters
    ----------
    result : FitResult
        The fit to show.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> result = dask_cpapr.cp_apr(np.array([[4, 2], [2, 1]]), rank=1)
    >>> dask_cpapr.plot_convergence(result).savefig("convergence.png")
    """
    convergence = convergence_view(check_result(result))
    is_scored = bool(np.isfinite(convergence.log_likelihoods).any())
    figure = NotebookFigure(figsize=(12 if is_scored else 9, 3.6), layout="constrained")
    by_sweep, by_time, *third = figure.subplots(1, 2 + is_scored)
    by_time.sharey(by_sweep)
    by_time.tick_params(labelleft=False)
    by_sweep.set_yscale("log")
    by_sweep.set(ylim=(10.0**convergence.lowest, 10.0**convergence.highest), ylabel="KKT violation")
    by_sweep.yaxis.set_minor_locator(NullLocator())
    by_sweep.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5], integer=True, min_n_ticks=1))
    by_sweep.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    marker = "o" if len(convergence.sweeps) <= 40 else ""
    for axes, x, name in (
        (by_sweep, convergence.sweeps, "sweep"),
        (by_time, convergence.seconds, "seconds"),
    ):
        (line,) = axes.plot(x, convergence.violations, color=BLUE, lw=1.2, marker=marker, ms=3)
        line.set(clip_on=False, in_layout=False)  # a point on the edge shows whole
        if convergence.tol:
            axes.axhline(
                convergence.tol, color=ORANGE, ls="--", lw=1, label=f"tol = {convergence.tol:g}"
            )
        if not len(x):
            axes.text(0.5, 0.75, "No sweep was completed", ha="center", transform=axes.transAxes)
            axes.set_xticks([])
        axes.set_xlabel(name)
        hide_frame(axes)
    for axes in third:
        axes.sharex(by_sweep)
        axes.plot(convergence.sweeps, convergence.log_likelihoods, color=BLUE, marker=marker, ms=3)
        axes.set(xlabel="sweep", ylabel="log-likelihood")
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
        hide_frame(axes)
    if convergence.tol:  # above the panel, where it covers no line
        by_time.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    if len(convergence.sweeps) and not is_scored:
        note = "For a curve of the log-likelihood, fit with ftol=0."
        by_sweep.set_title(note, loc="left", size=_SMALL, color=GREY)
    return figure


def _listed(name: str, given: Any) -> list[Any]:
    if not (found := as_list(given)):
        raise InputError(f"{name} is empty, so there is nothing to plot. Leave it out to see all.")
    return found


def _chosen_components(components: Any, view: ModelView) -> list[int]:
    rank = len(view.events)
    if components is None:
        if len(view.order) > _MOST_COMPONENTS:
            warn(
                f"Only the {_MOST_COMPONENTS} largest of {len(view.order):,} components are "
                "plotted. Choose others with components=."
            )
        return view.order[:_MOST_COMPONENTS]
    chosen = [whole_number("A component", c, least=0) for c in _listed("components", components)]
    if max(chosen) >= rank:
        raise InputError(f"There is no component {max(chosen)}. They count from 0 to {rank - 1}.")
    return chosen


def _grid(rows: int, widths: list[float], panel_height: float) -> tuple[Figure, np.ndarray]:
    width = _LEFT + sum(widths) + (len(widths) - 1) * _GAP_ACROSS + _RIGHT
    height = _TOP + rows * (panel_height + _GAP_DOWN) - _GAP_DOWN + _BOTTOM
    figure = NotebookFigure(figsize=(width, height))
    figure.set_layout_engine("none")  # whatever rcParams ask for
    spacing = {
        "left": _LEFT / width,
        "right": 1 - _RIGHT / width,
        "top": 1 - _TOP / height,
        "bottom": _BOTTOM / height,
        "wspace": _GAP_ACROSS / np.mean(widths),
        "width_ratios": widths,
        "hspace": _GAP_DOWN / panel_height,
    }
    return figure, figure.subplots(rows, len(widths), squeeze=False, gridspec_kw=spacing)


def _draw_bars(axes: Axes, top_rows: list[TopRow], bars: int, width: float, fonts: Fonts) -> None:
    shares = [top_row.share for top_row in top_rows]
    axes.barh(range(len(top_rows)), shares, height=0.86, color=PALE_BLUE)
    axes.set(xlim=(0, max(shares, default=1)), ylim=(bars - 0.5, -0.5), xticks=[])
    axes.spines[:].set_visible(False)
    # The labels lie on the bars, where they have the panel's whole width.
    axes.set_axisbelow(False)
    axes.grid(False)
    axes.tick_params(axis="y", length=0, pad=-3)
    names = [fonts.fitted(top_row.label, _SMALL, width - _SHARE) for top_row in top_rows]
    axes.set_yticks(range(len(names)), names, ha="left", **fonts.style(_SMALL))
    style: dict[str, Any] = fonts.style(_SMALL) | {"transform": axes.get_yaxis_transform()}
    for place, share in enumerate(shares):
        axes.text(0.985, place, share_text(share), ha="right", va="center_baseline", **style)


def _draw_line(axes: Axes, mode: ModeView, component: int) -> None:
    places, own, band = mode.curves(component, _MOST_POINTS)
    top = max(curve.max() for curve in (own, *band))
    axes.plot(places, own, color=BLUE, lw=1.3 if len(own) < 300 else 0.6, zorder=3)
    if band:
        axes.fill_between(places, band[0], band[1], color=PALE_BLUE, lw=0)
    axes.set(xlim=(0, places[-1]), ylim=(0, 1.04 * top or 1))
    axes.set_xticks(*zip(*mode.ticks(letters=46), strict=True))
    axes.yaxis.set_major_locator(MaxNLocator(3))
    axes.yaxis.set_major_formatter(EngFormatter(sep="") if top >= 1000 else "{x:g}")
    axes.tick_params(labelsize=7.5)
    hide_frame(axes)


def plot_ranks(table: pd.DataFrame, best_rank: int) -> Figure:
    """A panel per score in `select_rank`'s table. Fits that did not converge are hollow."""
    table = table.sort_values("rank")
    unfinished = table[~table["converged"].astype(bool)]
    columns = [column for column in _PANELS if table[column].notna().any()]
    figure = NotebookFigure(figsize=(3.8 * len(columns), 3.4), layout="constrained")
    panels = figure.subplots(1, len(columns), squeeze=False)[0]
    for axes, column in zip(panels, columns, strict=True):
        axes.plot(table["rank"], table[column], "o-", color=BLUE)
        if len(unfinished):
            hollow = {"color": BLUE, "markerfacecolor": "white", "label": "did not converge"}
            axes.plot(unfinished["rank"], unfinished[column], "o", **hollow)
        axes.axvline(best_rank, color=ORANGE, ls="--", lw=1, label=f"best rank: {best_rank}")
        axes.set(title=_PANELS[column], xlabel="rank")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
        if column == "stability":
            axes.set_ylim(0, 1.05)
        hide_frame(axes)
    panels[0].legend(framealpha=1, edgecolor="none")
    return figure
