"""write_report: a result as one HTML file that needs nothing else."""

import base64
import hashlib
import math
import os
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from dask_cpapr._version import __version__
from dask_cpapr.analysis.anomalies import anomalies
from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.observed import MissingCellsWarning
from dask_cpapr.report import repeat, summary
from dask_cpapr.report.charts import Chart, convergence_chart, mode_chart, rank_chart
from dask_cpapr.report.search import LEAST_PART, SearchIndex, build_index
from dask_cpapr.report.templates import asset, template_named
from dask_cpapr.report.views import ModelView, ModeView, TopRow, check_result, convergence_view
from dask_cpapr.result import STABLE, FitResult
from dask_cpapr.store.location import Location, check_file_path, whole_file
from dask_cpapr.store.models import load_result
from dask_cpapr.tensor import CountTensor, has_whole_counts
from dask_cpapr.utils.checks import PathLike, StorageOptions
from dask_cpapr.utils.labels import Matcher

_PAGE_BYTES = 4_500_000  # the index takes what the rest leaves
_LEAST_INDEX_BYTES = 300_000
_MOST_COMPONENTS = 200
_ANOMALIES = 25
# Per panel, and over the whole page: with many panels each gets less.
_LABELS, _ALL_LABELS = 8, 5000
_POINTS, _ALL_POINTS = 300, 80_000


@dataclass(frozen=True)
class _Panel:
    mode: ModeView
    top_rows: list[TopRow]
    chart: Chart | None


_Cards = dict[int, list[_Panel]]


class _Anomaly(NamedTuple):
    labels: tuple[Any, ...]
    observed: int
    expected: float
    chance: str


def write_report(
    result: FitResult | PathLike,
    path: PathLike,
    *,
    tensor: Any = None,
    title: str | None = None,
    overwrite: bool = False,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> None:
    """Write a result as one HTML file, which opens offline and is small enough to mail.

    Parameters
    ----------
    result : FitResult or path
        The result, or the path of a saved one.
    path : path or URL
        The file to write.
    tensor : CountTensor, path or array, optional
        The tensor that was fitted. With it, the report also lists the most surprising counts.
    title : str, optional
        The heading of the page. The default is the names of the modes.
    overwrite : bool, default False
        Whether to replace a file at `path`.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Examples
    --------
    >>> tensor, _ = dask_cpapr.generate((30, 25, 20), rank=3, events=10_000, random_state=0)
    >>> result = dask_cpapr.cp_apr(tensor, rank=3, method="cd", random_state=0)
    >>> dask_cpapr.write_report(result, "report.html", tensor=tensor)
    """
    check_file_path(location := Location.parse(path, storage_options), overwrite)
    if isinstance(result, str | os.PathLike):
        result = load_result(result, storage_options=storage_options)
    result = check_result(result)
    if not isinstance(title, str | None):
        raise InputError(f"title must be a string, not a {type(title).__name__}.")
    cells = None
    if tensor is not None:
        resources = Resources(client, memory_limit, storage_options, progress)
        tensor = Problem.prepare(tensor, resources, model=result).tensor
        _check_was_fitted(tensor, result.model)
        if has_whole_counts(tensor):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MissingCellsWarning)  # the fit has given it
                table = anomalies(tensor, result, k=_ANOMALIES, **vars(resources))
            cells = [
                _Anomaly(labels, count, expected, _chance_text(log_p))
                for labels, count, expected, log_p in table.itertuples(name=None)
            ]
    page = _render(result, tensor, title, cells)
    with whole_file(location, overwrite) as file:
        file.write(page)


def _check_was_fitted(tensor: CountTensor, model: KruskalModel) -> None:
    alignment = Matcher(tensor, model, model_name="the result").align(allow_new_modes=True)
    for mode, rows in enumerate(alignment.rows):
        is_reordered = rows is None or np.array_equal(
            np.sort(rows), np.arange(model.shape[alignment.modes[mode]])
        )
        if not is_reordered:
            raise InputError(
                f"The tensor and the result have different labels in mode "
                f"{tensor.mode_names[mode]!r}. Give the tensor that was fitted; to score new "
                "data, use anomalies."
            )


def _render(
    result: FitResult,
    tensor: CountTensor | None,
    title: str | None,
    unlikely: list[_Anomaly] | None,
) -> bytes:
    view, convergence = ModelView(result.model, result), convergence_view(result)
    shown = view.order[:_MOST_COMPONENTS]
    script, source = asset("search.js") + asset("folding.js"), repeat.source_of(result, tensor)
    ranks = None
    if result.ranks is not None and len(result.ranks) > 1:
        columns = (result.ranks[name].to_numpy() for name in ("rank", "held_out_log_likelihood"))
        ranks = rank_chart(next(columns), next(columns), result.model.rank)
    content = {
        "result": result,
        "tensor": tensor,
        "view": view,
        "given_title": title,
        "found": summary.what_was_found(result, view),
        "rank_choice": summary.how_the_rank_was_chosen(result),
        "rank_chart": ranks,
        "totals": [(mode, mode_chart(mode, None, _POINTS)) for mode in view.modes if mode.is_time],
        "least_stability": STABLE,
        "fitted": summary.what_was_fitted(result, view, tensor),
        "bursts": summary.what_a_burst_is(result),
        "ending": summary.how_it_ended(result),
        "cautions": summary.cautions(result, view, shown, tensor),
        "convergence": {
            name: convergence_chart(convergence, x)
            for name, x in (("sweep", convergence.sweeps), ("seconds", convergence.seconds))
            if len(x)
        },
        "anomalies": unlikely,
        "python_call": repeat.python_call(result, source),
        "command_line": repeat.command_line(result, source),
        "least_part": LEAST_PART,
        "version": __version__,
        "style": Markup(asset("page.css")),
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    template = template_named("page.html")

    def page(cards: _Cards, index: SearchIndex) -> bytes:
        return template.render(content, cards=cards, index=index).encode(errors="backslashreplace")

    while True:
        cards = _cards(view, shown)
        room = _PAGE_BYTES - len(page(cards, SearchIndex(Markup(), [0] * len(view.modes))))
        if room >= _LEAST_INDEX_BYTES or len(shown) == 1:
            return page(cards, build_index(view, _listed_rows(cards), room))
        shown = shown[: len(shown) // 2]  # only with many modes of very long labels


def _cards(view: ModelView, shown: list[int]) -> _Cards:
    panels = len(shown) * len(view.modes)
    labels = min(_LABELS, max(2, _ALL_LABELS // panels))
    points = min(_POINTS, max(24, _ALL_POINTS // panels))

    def panel(mode: ModeView, component: int) -> _Panel:
        if mode.places is None:
            return _Panel(mode, mode.top_rows(component, labels), None)
        top_rows = mode.top_rows(component, 1 if mode.is_time else min(labels, 3))
        return _Panel(mode, top_rows, mode_chart(mode, component, points))

    return {component: [panel(mode, component) for mode in view.modes] for component in shown}


def _listed_rows(cards: _Cards) -> list[dict[int, list[int]]]:
    listed: dict[ModeView, dict[int, list[int]]] = {}
    for component, panels in cards.items():
        for panel in panels:
            rows = listed.setdefault(panel.mode, {})
            for top_row in panel.top_rows:
                rows.setdefault(top_row.row, []).append(component)
    return list(listed.values())


def _chance_text(log_p: float) -> str:
    """A chance that may be too small for a float."""
    if log_p > math.log(0.001) or log_p == -math.inf:
        return f"{math.exp(log_p):.2g}"
    return f"1e{round(log_p / math.log(10))}"
