"""Printing: results to standard output, everything else to standard error."""

import json
import math
import os
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TextIO

from dask_cpapr.utils.display import counted, events_text, printable, stability_text

if TYPE_CHECKING:
    from dask_cpapr.model import KruskalModel
    from dask_cpapr.result import FitResult


class GuardedStream:
    """Standard output or error, whose failure is noted in `error` and does not end the work.

    Whoever reads a pipe may close it at any time, as `head` does.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or open(os.devnull, "w")  # noqa: SIM115
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError as error:
            self._give_up(error)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        self.error = error
        # Python flushes the stream again when it exits, and worker processes inherit it.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())


def show(text: str = "") -> None:
    _write(text, sys.stdout)


def show_message(text: str) -> None:
    if "tqdm" not in sys.modules:
        _write(text, sys.stderr)
        return
    with sys.modules["tqdm"].tqdm.external_write_mode(file=sys.stderr):  # clears a progress bar
        _write(text, sys.stderr)


def show_json(document: dict[str, Any]) -> None:
    print(json.dumps(_plain(document), allow_nan=False))


def show_outcome(arguments: Any, facts: dict[str, Any], text: str) -> None:
    if arguments.json:
        show_json(facts)
    else:
        show(text)


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]], align: str = "") -> None:
    """Print columns; `align` has a "<" or ">" for each, and the default is "<"."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for cell, width, side in zip(line, widths, align.ljust(len(line), "<"), strict=True):
            padding = " " * (width - _width(cell))
            cells.append(padding + cell if side == ">" else cell + padding)
        show("  ".join(cells).rstrip())


def _write(text: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    safe = "\n".join(map(printable, text.split("\n")))
    print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _width(text: str) -> int:
    spacing = (letter for letter in text if not unicodedata.combining(letter))
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in spacing)


def _plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def tensor_facts(tensor: Any) -> dict[str, Any]:
    return {name: getattr(tensor, name) for name in ("shape", "nnz", "total", "mode_names")}


def model_facts(model: "KruskalModel") -> dict[str, Any]:
    from dask_cpapr.model import given_names

    named = ("names", "absent") if any(given_names(model)) else ("names",)
    return {n: getattr(model, n) for n in ("shape", "mode_names", "rank", "weights", *named)}


def result_facts(result: "FitResult") -> dict[str, Any]:
    names = "converged", "stop_reason", "n_iter", "log_likelihood", "kkt_violation", "start_scores"
    facts = {name: getattr(result, name) for name in (*names, "groups")}
    facts |= model_facts(result.model)
    if result.explore_options is not None:
        found, ranks = result.intervals, result.ranks
        facts |= {"stability": result.stability, "notes": result.notes}
        facts["rank_reason"] = result.rank_reason
        facts["ranks"] = None if ranks is None else ranks.to_dict("records")
        facts["weight_intervals"] = found and [found.lower.weights, found.upper.weights]
    return facts | {"options": plain_options(result.options)}


def plain_options(options: dict[str, Any]) -> dict[str, Any]:
    """`options` with words in place of the starting model, the catalogues and the missing cells."""
    init, missing = options.get("init"), options.get("missing")
    plain = options | {"init": init if isinstance(init, str | None) else "a given model"}
    if known := options.get("known"):
        plain["known"] = {
            mode: counted(table.shape[1], "component") for mode, table in known.items()
        }
    return plain if missing is None else plain | {"missing": missing.description}


def result_line(result: "FitResult") -> str:
    ending = "Converged" if result.converged else f"Stopped ({result.stop_reason})"
    used = [f"seed {result.options['random_state']}"]
    used += [f"{n} {x:g}" for n in ("smoothing", "dispersion") if (x := result.options.get(n))]
    for mode, charge in (result.options.get("sparsity") or {}).items():
        used.append(f"sparsity {charge} in {printable(result.model.mode_names[mode])}")
    return (
        f"{ending} after {counted(result.n_iter, 'sweep')} of {result.options['method']} with "
        f"{' and '.join(used)}: "
        f"log-likelihood {result.log_likelihood:.10g}, KKT violation {result.kkt_violation:.3g}"
    )


def show_components(
    model: "KruskalModel",
    k: int,
    result: "FitResult | None" = None,
    most: int | None = None,
    *,
    is_distinctive: bool = False,
) -> None:
    """Each component's share of the events, and its `k` largest rows in each mode.

    If `result` knows their stability, the stable ones come first.
    """
    from dask_cpapr.report.views import ModelView

    view = ModelView(model, result)
    stability, bounds = view.stability, view.intervals
    width = max(len(printable(mode.name)) for mode in view.modes)
    for component in sorted(view.order, key=lambda own: (view.is_unstable[own], own))[:most]:
        count = view.events[component]
        line = f"Component {component} ({printable(view.names[component])}): "
        line += f"{events_text(count)} events ({view.shares[component]:.1%})"
        if bounds is not None:
            low, high = (events_text(b.weights[component]) for b in (bounds.lower, bounds.upper))
            line += f", likely {low} to {high}"
        if stability is not None:
            verdict = "unstable" if view.is_unstable[component] else "stable"
            line += f"; {verdict} ({stability_text(stability[component])})"
        show(line)
        for mode in view.modes if count else ():
            rows = mode.top_rows(component, k, has_small=True, is_distinctive=is_distinctive)
            largest = ", ".join(f"{printable(row.label)} ({_percent(row.share)})" for row in rows)
            show(f"  {printable(mode.name):<{width}}  {largest}")
        show()
    if most is not None and len(view.order) > most:
        rest = counted(len(view.order) - most, "component")
        show(f"The report and dask-cpapr top list the other {rest}.")
    if model.absent:
        show(f"Absent ({len(model.absent):,}): {', '.join(map(printable, model.absent))}")
    if stability is not None:
        show(f"Stable components: {view.stable} of {len(view.order)}.")


def show_groups(result: "FitResult") -> None:
    """The groups that have several components."""
    if len({*(groups := result.groups).tolist()}) == len(groups):
        return
    from dask_cpapr.report.findings import findings_of
    from dask_cpapr.report.views import ModelView, listed_text

    for finding in findings_of(result, ModelView(result.model, result), groups):
        if len(finding.components) > 1:
            members, name = listed_text(sorted(finding.components)), printable(finding.name)
            show(f"Components {members} are one pattern, group {finding.group} ({name}).")


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{share:.1%}" if share >= 0.0005 else "<0.1%"
