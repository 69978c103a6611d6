"""Results made to order, so that a page or a plot has known content."""

import json
import re
from html import unescape

import numpy as np
from helpers import labelled

from dask_cpapr import FitResult, KruskalModel, cp_apr
from dask_cpapr.result import SweepRecord

MONTHS = [f"{year}-{month:02}" for year in range(2021, 2025) for month in range(1, 13)]


def result_of(model, violations=(1.0, 1e-2, 1e-5), tol=1e-4, **changes):
    history = [SweepRecord(k, k / 4, kkt, 3, 0, None) for k, kkt in enumerate(violations, 1)]
    fields = {
        "converged": True,
        "stop_reason": "converged",
        "n_iter": len(history),
        "log_likelihood": -12.5,
        "kkt_violation": 1e-5,
        "history": history,
        "options": {"rank": model.rank, "method": "mu", "init": None, "tol": tol},
        "start_scores": [],
    }
    return FitResult(model=model, **(fields | changes))


def shop():
    """Component 1 is the larger, and the columns of the last factor sum to 2."""
    people = [[0.75, 0], [0.25, 0.5], [0, 0.5]]
    months = [[0.5, 0.125], [0.5, 0.125], [0, 0.75]]
    return KruskalModel(
        [200, 600],
        [people, months, [[2, 0], [0, 1], [0, 1]]],
        mode_names=["person", "sent:month", "aisle"],
        labels=[["Ann", "Joanna", "Zoë"], ["2024-01", "2024-02", "2024-04"], None],
    )


def timetable():
    """A result and its tensor: quiet Sundays, no events on 6 February, and half on 14 March."""
    days = (np.datetime64("2024-01-01") + np.arange(91)).astype(str)
    daily = np.where(np.arange(91) % 7 == 6, 200, 1000)
    daily[[36, 73, 50]] = 0, 500, 1600
    counts = np.outer([0.5, 0.3, 0.2], daily).round()
    tensor = labelled(counts, carrier=["AA", "BB", "CC"], day=days)
    return cp_apr(tensor, 1, random_state=0), tensor


def with_labels(labels, name="label"):
    """A rank-1 model whose first mode has `labels`, each with a smaller share than the last."""
    column = np.linspace(2, 1, len(labels))[:, np.newaxis]
    factors = [column / column.sum(), [[1.0]]]
    return KruskalModel([1000], factors, mode_names=[name, "other"], labels=[labels, ["x"]])


def text_of(page, part):
    """The words in the element with the id `part`, or in the header."""
    opening = "<(header)>" if part == "header" else f'<(\\w+)[^>]* id="{part}"[^>]*>'
    inside = re.search(f"{opening}(.*?)</\\1>", page, re.DOTALL).group(2)
    return " ".join(unescape(re.sub("<[^>]*>", "", inside.replace("</td>", " "))).split())


def index_of(page):
    """The search index as {mode: {label: [events, component, per cent, ...]}}."""
    modes = json.loads(re.search('<script id="index"[^>]*>(.*?)</script>', page).group(1))
    return {name: {label: rest for label, *rest in rows} for name, rows in modes}
