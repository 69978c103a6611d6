"""What a notebook shows of a model and of a result."""

from dask_cpapr.model import KruskalModel
from dask_cpapr.report.findings import findings_of
from dask_cpapr.report.views import ModelView, listed_text, share_text
from dask_cpapr.result import FitResult
from dask_cpapr.utils.display import counted, events_text, html_table, shape_text, stability_text

_MOST_ROWS, _LABELS = 20, 3


def model_html(model: KruskalModel, result: FitResult | None = None) -> str:
    view = ModelView(model, result)
    header = ["component", "name", "events", *(mode.name for mode in view.modes)]
    rows = []
    for component in sorted(view.order)[:_MOST_ROWS]:
        row = [component, view.names[component], events_text(view.events[component])]
        for mode in view.modes:
            labels = mode.top_rows(component, _LABELS, has_small=True)
            row.append(", ".join(f"{own.label} ({share_text(own.share)})" for own in labels))
        if view.stability is not None:
            warning = " (unstable)" if view.is_unstable[component] else ""
            row.append(stability_text(view.stability[component]) + warning)
        rows.append(row)
    caption = f"KruskalModel of rank {model.rank}, {shape_text(model.shape)}"
    caption += f": the first {_MOST_ROWS} components" * (len(view.order) > _MOST_ROWS)
    caption += f". Absent: {listed_text(model.absent, _MOST_ROWS)}" * bool(model.absent)
    return html_table(caption, header + ["stability"] * (view.stability is not None), rows)


def result_html(result: FitResult, outcome: str) -> str:
    findings = findings_of(result, ModelView(result.model, result), result.groups)
    rows = [
        (
            own.group,
            own.name + " (unstable)" * own.is_unstable,
            listed_text(own.components),
            own.sentence,
        )
        for own in findings[:_MOST_ROWS]
    ]
    caption = f"{counted(len(findings), 'finding')}" + f", the first {_MOST_ROWS}" * (
        len(findings) > _MOST_ROWS
    )
    fit = result.options["method"], f"{result.log_likelihood:.8g}", f"{result.kkt_violation:.2g}"
    title = " ".join(filter(None, [f"FitResult, {outcome}.", result.rank_reason, *result.notes]))
    return (
        html_table(title, ("method", "log-likelihood", "KKT violation"), [fit])
        + html_table(caption, ("group", "name", "components", "what it is"), rows)
        + model_html(result.model, result)
    )
