"""The plot of a comparison of ranks."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from dask_cpapr.report.figures import BLUE, ORANGE, NotebookFigure, unframe

_PANELS = {
    "held_out_log_likelihood": "Held-out log-likelihood",
    "train_log_likelihood": "Training log-likelihood",
    "stability": "Stability between starts",
}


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
        unframe(axes)
    panels[0].legend(framealpha=1, edgecolor="none")
    return figure
