"""A fit in plain words: how it ended, what to beware of, and how to repeat it."""

import math
from collections.abc import Iterator

import numpy as np

from dask_cpapr.analysis.matching import nearest_mixes
from dask_cpapr.groups import column_cosines, row_blocks
from dask_cpapr.model import is_absent, is_dead
from dask_cpapr.report.views import ModelView, listed_text, share_text
from dask_cpapr.result import FitResult, fitted_charges, fitted_dispersion, known_tables
from dask_cpapr.tensor import CountTensor, thin_rows
from dask_cpapr.utils.display import count_text, counted, events_text
from dask_cpapr.utils.labels import Matcher

_ALIKE = 0.9  # the product over the modes of the cosines between two components
_MOST_NAMED = 10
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
    kind = "negative binomial" if fitted_dispersion(result) else "Poisson"
    text = f"A {kind} model with {counted(result.model.rank, 'component')} was fitted to {data}."
    if known := sum(name is not None for name in view.given_names):
        absent = len(result.model.absent)
        text += f" The catalogue gave {known:,} of the components, with {absent or 'none'} absent."
    for mode, charge in fitted_charges(result).items():
        text += (
            f" In {result.model.mode_names[mode]}, a label is in a component only if that gains "
            f"{charge} in log-likelihood."
        )
    if view.pair is not None:
        names = view.modes[view.pair[0]].name
        text += (
            f" The modes {names} are undirected, so they are shown as one. The totals of the "
            "tensor and of its components count an event once for each of its two labels."
        )
    return text


def what_a_burst_is(result: FitResult) -> str | None:
    if not (theta := fitted_dispersion(result)):
        return None
    return (
        "A burst is a group of events in one cell that have one cause, such as the messages of one "
        "conversation. The fit counts bursts, so a large one weighs little more than a small one. "
        f"The dispersion, theta, is {_rounded(theta)}: the variance of a count is "
        f"{_rounded(1 + theta)} times that of independent events, and a burst holds "
        f"{_rounded(theta / math.log1p(theta))} events on average. A component's weight, shown as "
        "its events, is its number of bursts times that average. One with a few huge bursts holds "
        "more events than its weight says."
    )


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
    """A heading and a paragraph for each reason to be careful with the model."""
    found = list(_row_cautions(view, result, tensor))
    if dead := np.flatnonzero(is_dead(view.events) & ~is_absent(result.model)).tolist():
        which = f"Component {dead[0]} explains"
        if len(dead) > 1:
            which = f"Components {listed_text(dead, _MOST_NAMED)} explain"
        advice = "The labels listed there mean nothing. Try a lower rank or more starts."
        found.append(("Dead components", f"{which} next to no events. {advice}"))
    if pairs := _alike(view, sorted(set(shown) - set(dead))):
        named = "; ".join(f"{a} and {b}" for a, b in pairs[:_MOST_NAMED])
        more = f"; and {len(pairs) - _MOST_NAMED:,} more" if len(pairs) > _MOST_NAMED else ""
        advice = "Read each pair as one pattern, or try a lower rank."
        text = f"These are almost the same in every mode: {named}{more}. {advice}"
        found.append(("Nearly duplicate components", text))
    if mixes := _mixes_of_known(result, view):
        text = f"{'; '.join(mixes[:_MOST_NAMED])}. Such a component may be nothing new."
        found.append(("Mixes of known components", text))
    if not math.isfinite(result.log_likelihood):
        text = (
            "The model gives a rate of 0 to a cell that holds events, so its log-likelihood is "
            "minus infinity. Fit again from another start, with kappa above 0."
        )
        found.append(("Events that the model rules out", text))
    return found


def what_was_found(result: FitResult, view: ModelView) -> str | None:
    """How many components are stable; None if that was not measured."""
    if view.stability is None:
        return None
    stable, rank = view.stable, len(view.order)
    if not stable:
        return (
            "No component is stable: independent fits found other patterns. Rely on none of them."
        )
    if stable == rank:
        which = "The one component is" if rank == 1 else f"All {rank:,} components are"
        return f"{which} stable: independent fits found {'it' if rank == 1 else 'them'} again."
    share = share_text(view.shares[~view.is_unstable].sum())
    return (
        f"{stable:,} of the {rank:,} components {'is' if stable == 1 else 'are'} stable, with "
        f"{share} of the events. Independent fits did not find the rest again."
    )


def how_the_rank_was_chosen(result: FitResult) -> str | None:
    if result.ranks is None or result.explore_options is None:
        return None
    smoothing = f"The smoothing is {result.options['smoothing']:g}."
    tried = result.ranks["rank"].tolist()
    if result.explore_options["rank"] is not None:
        return f"The rank, {result.model.rank:,}, was given. {smoothing}"
    if result.rank_reason:
        return (
            f"{result.rank_reason} The ranks that were tried are {listed_text(tried)}. {smoothing}"
        )
    return (  # a result of release 0.2, which held out events
        f"Models were fitted to four fifths of the events, at rank {listed_text(tried)}. Rank "
        f"{result.model.rank:,} predicted the other fifth best, or as well as any higher one, and "
        f"was then fitted to all events. {smoothing}"
    )


def _row_cautions(
    view: ModelView, result: FitResult, tensor: CountTensor | None
) -> Iterator[tuple[str, str]]:
    empty, thin, model, rank = [], [], result.model, len(view.order)
    for mode in view.modes:
        if tensor is not None:
            own = Matcher(tensor, model).modes().index(mode.numbers[0])
            unused, few = thin_rows(tensor, own, rank)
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
            f"Some labels have fewer {unit} than the model has components: {listed_text(thin)}. "
            "Their place in the components rests on little data. To leave rare labels out, "
            "ingest with min_count."
        )
        yield "Thin rows", text
    if empty:
        rate = "comes from smoothing alone" if result.options.get("smoothing") else "is 0"
        yield "Empty rows", f"Some labels have no events: {listed_text(empty)}. Their rate {rate}."


def _mixes_of_known(result: FitResult, view: ModelView) -> list[str]:
    learned, found = [r for r in view.order if view.given_names[r] is None], []
    for name, table in known_tables(result).items() if learned else ():
        columns = result.model.factors[result.model.mode_names.index(name)][:, learned]
        for r, mix in zip(learned, nearest_mixes([columns], [table.to_numpy()]), strict=True):
            if mix is not None:
                found.append(f"In {name}, component {r} is nearly {mix.text(list(table))}")
    return found


def _alike(view: ModelView, components: list[int]) -> list[tuple[int, int]]:
    components = sorted(components)
    cosines = (
        column_cosines(block[:, components] for block in row_blocks(mode.factor))
        for mode in view.modes
    )
    likeness = np.prod(list(cosines), axis=0)
    return [(components[a], components[b]) for a, b in np.argwhere(np.triu(likeness, 1) > _ALIKE)]


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _duration(seconds: float) -> str:
    units = (("h", 3600), ("min", 60))
    unit, size = next((each for each in units if seconds >= 2 * each[1]), ("s", 1))
    return f"{events_text(seconds / size)}\N{NO-BREAK SPACE}{unit}"
