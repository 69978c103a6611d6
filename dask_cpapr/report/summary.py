"""A fit in plain words: how it ended, what to beware of, and how to repeat it."""

import math
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dask_cpapr.model import KruskalModel
from dask_cpapr.report.views import ModelView, events_text
from dask_cpapr.result import FitResult
from dask_cpapr.tensor import CountTensor, thin_rows
from dask_cpapr.utils.display import count_text, counted
from dask_cpapr.utils.labels import Matcher
from dask_cpapr.utils.missing import MissingCells

_ALIKE = 0.9  # the product over the modes of the cosines between two components
_MOST_NAMED = 10
_FLAGS = {"random_state": "seed", "n_init": "starts"}
_ENDINGS = {
    "max_iter": ("It reached its limit", "Raise max_iter to go further."),
    "max_time": ("It ran out of time", "Raise max_time to go further."),
    "ftol": ("Its likelihood had nearly stopped rising", "Lower ftol to go further."),
    "callback": ("Its callback stopped it", ""),
    "interrupted": ("It was interrupted", ""),
}


def what_was_fitted(result: FitResult, view: ModelView, tensor: CountTensor | None) -> str:
    data = f"about {events_text(view.total)} events"
    if tensor is not None:
        data = f"{count_text(tensor.total)} events in {counted(tensor.nnz, 'nonzero cell')}"
    return f"A Poisson model with {counted(result.model.rank, 'component')} was fitted to {data}."


def how_it_ended(result: FitResult) -> tuple[str, str]:
    """The verdict, and what there is to add to it."""
    effort = counted(result.n_iter, "sweep")
    if result.history:
        effort += f" ({_duration(result.history[-1].seconds)})"
    if result.converged:
        return "The fit converged", f" after {effort}: no small change would improve it."
    cause, remedy = _ENDINGS.get(result.stop_reason, (f"It stopped by {result.stop_reason}", ""))
    advice = f". {cause} after {effort}, so the components may still change. {remedy}"
    return "The fit did not converge", advice.rstrip()


def cautions(
    result: FitResult, view: ModelView, shown: list[int], tensor: CountTensor | None
) -> list[tuple[str, str]]:
    """A heading and a paragraph for each thing that should temper trust in the model."""
    found = list(_row_cautions(view, result, tensor))
    is_dead = view.events <= min(0.5, 1e-4 * view.total)
    if dead := np.flatnonzero(is_dead).tolist():
        which = f"Component {dead[0]} explains"
        if len(dead) > 1:
            which = f"Components {_listed(dead, _MOST_NAMED)} explain"
        advice = "The labels listed there mean nothing. Try a lower rank or more starts."
        found.append(("Dead components", f"{which} next to no events. {advice}"))
    if pairs := _alike(view, [component for component in shown if not is_dead[component]]):
        named = "; ".join(f"{a} and {b}" for a, b in pairs[:_MOST_NAMED])
        more = f"; and {len(pairs) - _MOST_NAMED:,} more" if len(pairs) > _MOST_NAMED else ""
        advice = "Read each pair as one pattern, or try a lower rank."
        text = f"These are almost the same in every mode: {named}{more}. {advice}"
        found.append(("Nearly duplicate components", text))
    if not math.isfinite(result.log_likelihood):
        text = (
            "The model gives a rate of 0 to a cell that holds events, so its log-likelihood is "
            "minus infinity. Fit again from another start, with kappa above 0."
        )
        found.append(("Events that the model rules out", text))
    return found


def python_call(options: dict[str, Any]) -> list[str]:
    """The lines of the call that repeats the run."""
    words = [
        f"{name}=result.options[{name!r}]" if _is_object(value) else f"{name}={value!r}"
        for name, value in _given(options)
    ]
    return ["dask_cpapr.cp_apr(", *(f"    {word}," for word in ["tensor", *words]), ")"]


def command_line(options: dict[str, Any]) -> list[str]:
    """The lines of the command that repeats the run; none if that needs a model or a table."""
    if any(map(_is_object, options.values())):
        return []
    words = ["dask-cpapr fit STORE"]
    for name, value in _given(options):
        flag = _FLAGS.get(name, name.replace("_", "-"))
        if isinstance(value, bool):
            words.append(f"--{'' if value else 'no-'}{flag}")
        else:
            words.append(f"--{flag} {shlex.quote(str(value))}")
    return " \\\n    ".join(words).split("\n")


def _is_object(value: Any) -> bool:
    return isinstance(value, KruskalModel | MissingCells)


def _given(options: dict[str, Any]) -> list[tuple[str, Any]]:
    given = [(name, value) for name, value in options.items() if value is not None]
    given = [(name, value) for name, value in given if value or name not in ("search", "smoothing")]
    return sorted(given, key=lambda option: option[0] != "rank")


def _row_cautions(
    view: ModelView, result: FitResult, tensor: CountTensor | None
) -> Iterator[tuple[str, str]]:
    empty, thin, model, rank = [], [], result.model, result.model.rank
    for number, mode in enumerate(view.modes):
        if tensor is not None:
            unused, few = thin_rows(tensor, Matcher(tensor, model).modes().index(number), rank)
        else:  # a row has no more nonzeros than events, which a fitted model reproduces
            unused = int((mode.totals == 0).sum())
            few = int((mode.totals < rank - 0.5).sum()) - unused
        if unused:
            empty.append(f"{unused:,} of {mode.size:,} in {mode.name}")
        if few:
            thin.append(f"{few:,} of {mode.size:,} in {mode.name}")
    if thin:
        unit = "events" if tensor is None else "nonzero cells"
        text = (
            f"Some labels have fewer {unit} than the model has components: {_listed(thin)}. "
            "Their place in the components rests on little data. To leave rare labels out, "
            "ingest with min_count."
        )
        yield "Thin rows", text
    if empty:
        rate = "comes from smoothing alone" if result.options.get("smoothing") else "is 0"
        yield "Empty rows", f"Some labels have no events: {_listed(empty)}. Their rate {rate}."


def _alike(view: ModelView, components: list[int]) -> list[tuple[int, int]]:
    components = sorted(components)
    likeness = np.ones((len(components), len(components)))
    for mode in view.modes:
        products = np.zeros_like(likeness)
        for start in range(0, mode.size, 2**14):  # so that no large factor is copied whole
            block = mode.factor[start : start + 2**14, components]
            products += block.T @ block
        lengths = np.sqrt(products.diagonal())
        likeness *= products / np.outer(lengths, lengths)
    return [(components[a], components[b]) for a, b in np.argwhere(np.triu(likeness, 1) > _ALIKE)]


def _listed(items: Sequence[object], most: int | None = None) -> str:
    words = [str(item) for item in items[:most]]
    if len(words) < len(items):
        words.append(f"{len(items) - len(words):,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _duration(seconds: float) -> str:
    units = (("h", 3600), ("min", 60))
    unit, size = next((each for each in units if seconds >= 2 * each[1]), ("s", 1))
    return f"{events_text(seconds / size)}\N{NO-BREAK SPACE}{unit}"
