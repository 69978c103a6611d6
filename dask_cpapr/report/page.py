"""write_report: a result as one HTML file that needs nothing else."""

import base64
import hashlib
import os
from dataclasses import dataclass
from typing import Any

from markupsafe import Markup

from dask_cpapr._version import __version__
from dask_cpapr.errors import InputError
from dask_cpapr.problem import Resources
from dask_cpapr.report import repeat, summary
from dask_cpapr.report.charts import (
    Chart,
    convergence_chart,
    mode_chart,
    rank_chart,
    timeline_chart,
)
from dask_cpapr.report.evidence import Evidence, evidence_for
from dask_cpapr.report.findings import findings_of
from dask_cpapr.report.search import LEAST_PART, SearchIndex, build_axes, build_index
from dask_cpapr.report.templates import asset, template_named
from dask_cpapr.report.views import ModelView, ModeView, TopRow, check_result, convergence_view
from dask_cpapr.result import STABLE, FitResult
from dask_cpapr.store.location import Location, check_file_path, whole_file
from dask_cpapr.store.models import load_result
from dask_cpapr.utils.checks import PathLike, StorageOptions

_PAGE_BYTES = 4_700_000  # the index takes what the rest leaves
_LEAST_INDEX_BYTES = 300_000
_MOST_COMPONENTS = 200
# Per panel, and over the whole page: with many panels each gets less.
_LABELS, _ALL_LABELS = 8, 5000
_MORE_LABELS, _ALL_MORE_LABELS = 42, 4000
_POINTS, _ALL_POINTS = 400, 60_000
_SCRIPTS = "plots.js", "tables.js", "search.js", "folding.js"


@dataclass(frozen=True)
class _Panel:
    mode: ModeView
    top_rows: list[TopRow]
    more_rows: list[TopRow]
    chart: Chart | None


_Cards = dict[int, list[_Panel]]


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
        The tensor that was fitted. With it, the report also has the observed totals, and the most
        surprising counts.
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
    view = ModelView(result.model, result)
    resources = Resources(client, memory_limit, storage_options, progress)
    page = _render(result, view, evidence_for(result, view, tensor, resources), title)
    with whole_file(location, overwrite) as file:
        file.write(page)


def _render(result: FitResult, view: ModelView, evidence: Evidence, title: str | None) -> bytes:
    tensor, convergence, shown = (
        evidence.tensor,
        convergence_view(result),
        view.order[:_MOST_COMPONENTS],
    )
    script, source = "".join(map(asset, _SCRIPTS)), repeat.source_of(result, tensor)
    findings = findings_of(result, view, groups := result.groups)
    timelines = list(map(timeline_chart, evidence.timelines))
    sweeps = {
        name: convergence_chart(convergence, x)
        for name, x in (("sweep", convergence.sweeps), ("seconds", convergence.seconds))
        if len(x)
    }
    ranks = None
    if result.ranks is not None and len(result.ranks) > 1:
        columns = (result.ranks[name].to_numpy() for name in ("rank", "held_out_log_likelihood"))
        ranks = rank_chart(next(columns), next(columns), result.model.rank)
    content: dict[str, Any] = {
        "result": result,
        "tensor": tensor,
        "view": view,
        "given_title": title,
        "found": summary.what_was_found(result, view),
        "rank_choice": summary.how_the_rank_was_chosen(result),
        "rank_chart": ranks,
        "timelines": list(zip(evidence.timelines, timelines, strict=True)),
        "groups": groups,
        "all_findings": len(findings),
        "least_stability": STABLE,
        "fitted": summary.what_was_fitted(result, view, tensor),
        "bursts": summary.what_a_burst_is(result),
        "ending": summary.how_it_ended(result),
        "cautions": summary.cautions(result, view, shown, tensor),
        "convergence": sweeps,
        "anomalies": evidence.anomalies,
        "python_call": repeat.python_call(result, source),
        "command_line": repeat.command_line(result, source),
        "least_part": LEAST_PART,
        "version": __version__,
        "style": Markup(asset("page.css")),
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    template = template_named("page.html")

    def page(index: SearchIndex) -> bytes:
        return template.render(content, index=index).encode(errors="backslashreplace")

    has_more = True
    while True:
        cards = _cards(view, shown, has_more=has_more)
        panels = [panel for own in cards.values() for panel in own]
        charts = [ranks, *timelines, *sweeps.values(), *(panel.chart for panel in panels)]
        content.update(
            {
                "cards": cards,
                "findings": findings[: len(shown)],
                "axes": build_axes(view, [chart for chart in charts if chart], cards),
                "most_labels": sum(_label_counts(view, shown, has_more)),
            }
        )

        room = _PAGE_BYTES - len(page(SearchIndex(Markup(), [0] * len(view.modes))))
        if room >= _LEAST_INDEX_BYTES or len(shown) <= 1:
            return page(build_index(view, _listed_rows(view, cards), room))
        # This happens only with many modes of very long labels.
        shown, has_more = shown if has_more else shown[: len(shown) // 2], False


def _label_counts(view: ModelView, shown: list[int], has_more: bool) -> tuple[int, int]:
    """The labels that a panel shows at first, and those that it shows on request."""
    panels = max(1, len(shown)) * len(view.modes)
    more = min(_MORE_LABELS, _ALL_MORE_LABELS // panels) * has_more
    return min(_LABELS, max(2, _ALL_LABELS // panels)), more


def _cards(view: ModelView, shown: list[int], *, has_more: bool) -> _Cards:
    labels, more = _label_counts(view, shown, has_more)
    lines = len(shown) * sum(mode.places is not None for mode in view.modes)
    points = min(_POINTS, max(24, _ALL_POINTS // max(1, lines)))

    def panel(mode: ModeView, component: int) -> _Panel:
        chart = None if mode.places is None else mode_chart(mode, component, points)
        if mode.is_time:
            return _Panel(mode, mode.top_rows(component, 1), [], chart)
        first = min(labels, 3) if chart else labels
        rows = mode.top_rows(component, labels + more)
        return _Panel(mode, rows[:first], rows[first:], chart)

    return {component: [panel(mode, component) for mode in view.modes] for component in shown}


def _listed_rows(view: ModelView, cards: _Cards) -> list[dict[int, list[int]]]:
    listed: dict[ModeView, dict[int, list[int]]] = {mode: {} for mode in view.modes}
    for component, panels in cards.items():
        for panel in panels:
            for top_row in panel.top_rows:
                listed[panel.mode].setdefault(top_row.row, []).append(component)
    return list(listed.values())
