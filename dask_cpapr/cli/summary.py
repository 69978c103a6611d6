"""Models and results as the commands print them."""

from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.output import show
from dask_cpapr.display import count_text, counted, printable

if TYPE_CHECKING:
    from dask_cpapr.model import KruskalModel
    from dask_cpapr.result import FitResult


def model_facts(model: "KruskalModel") -> dict[str, Any]:
    return {name: getattr(model, name) for name in ("shape", "mode_names", "rank", "weights")}


def result_facts(result: "FitResult") -> dict[str, Any]:
    names = "converged", "stop_reason", "n_iter", "log_likelihood", "kkt_violation", "start_scores"
    facts = {name: getattr(result, name) for name in names} | model_facts(result.model)
    return facts | {"options": plain_options(result.options)}


def plain_options(options: dict[str, Any]) -> dict[str, Any]:
    return options | {"init": None if options.get("init") is None else "a given model"}


def result_line(result: "FitResult") -> str:
    ending = "Converged" if result.converged else f"Stopped ({result.stop_reason})"
    return (
        f"{ending} after {counted(result.n_iter, 'sweep')} of "
        f"{result.options['method']} with seed {result.options['random_state']}: "
        f"log-likelihood {result.log_likelihood:.10g}, KKT violation {result.kkt_violation:.3g}"
    )


def show_components(model: "KruskalModel", k: int) -> None:
    """Each component's share of the events, and its `k` largest rows in each mode."""
    from dask_cpapr.model import normalised, top_labels

    events = normalised(model).weights
    names = [printable(name) for name in model.mode_names]
    width = max(map(len, names))
    for component, count in enumerate(events.tolist()):
        share = count / (events.sum() or 1)
        show(f"Component {component}: {count_text(count)} events ({share:.1%})")
        for mode, name in enumerate(names if count else ()):
            found = top_labels(model, mode, component, k)
            leaders = [f"{printable(label)} ({_percent(part)})" for label, part in found if part]
            show(f"  {name:<{width}}  {', '.join(leaders)}")
        show()


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" if share >= 0.0005 else "<0.1%"
