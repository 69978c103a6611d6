"""Shared code for the commands that fit new events to a saved model."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.execution import RunKeywords, add_execution_arguments
from dask_cpapr.cli.ingest import add_reading_arguments
from dask_cpapr.cli.options import add_missing_argument, modes_named
from dask_cpapr.cli.sources import opened_source
from dask_cpapr.errors import InputError

if TYPE_CHECKING:
    from dask_cpapr.model import KruskalModel
    from dask_cpapr.tensor import CountTensor


def add_new_events_arguments(
    parser: argparse.ArgumentParser, events: str = "the new events"
) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs="+",
        metavar="SOURCE",
        help=f"{events}: a store, or files, which are read as the model's own were",
    )
    add("result", metavar="RESULT", help="a saved result or model")
    add(
        "--along",
        metavar="MODE",
        help="the mode with the new rows, by name or position from 1 (default: the mode of dates)",
    )
    add_missing_argument(parser)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


@contextmanager
def opened_new_events(
    arguments: argparse.Namespace, where: RunKeywords, history: "CountTensor | None" = None
) -> Iterator[tuple["CountTensor", Any, str]]:
    """The new tensor, the result or model, and the name of the mode that has the new rows."""
    from dask_cpapr.io.opening import load_result_or_model
    from dask_cpapr.io.reading import Reading
    from dask_cpapr.model import as_model
    from dask_cpapr.tensor import reading_of

    saved = load_result_or_model(arguments.result, arguments.storage_options)
    model, stored = as_model(saved), getattr(saved, "reading", None)
    earlier = Reading.recalled(stored or (reading_of(history) if history else None), model)
    with opened_source(arguments, where, earlier.for_later_events()) as tensor:
        given = _mode_of_new_rows(tensor, model) if arguments.along is None else arguments.along
        mode, *others = modes_named([given], tensor.mode_names)
        if others:
            raise InputError(f"--along takes one mode, not {given!r}.")
        yield tensor, saved, mode


def _mode_of_new_rows(tensor: "CountTensor", model: "KruskalModel") -> str:
    """The one mode of periods, or else the one in which the model knows no row."""
    from dask_cpapr.tensor import reading_of
    from dask_cpapr.utils.bins import bin_named, bin_of
    from dask_cpapr.utils.labels import UNKNOWN, Matcher

    matcher = Matcher(tensor, model)
    modes = list(enumerate(matcher.modes()))

    def is_new(ours: int, theirs: int) -> bool:
        if tensor.labels[ours] is None or model.labels[theirs] is None:
            return tensor.shape[ours] != model.shape[theirs]
        rows = matcher.rows(ours, theirs)
        return rows is not None and rows.max() == UNKNOWN

    bins = (reading_of(tensor) or {}).get("findings", {}).get("bins") or [None] * tensor.ndim
    dated = [ours for ours, theirs in modes if bin_of(model.labels[theirs])]
    dated = dated or [ours for ours, bin in enumerate(bins) if bin and bin_named(bin).width]
    found = dated if len(dated) == 1 else [ours for ours, theirs in modes if is_new(ours, theirs)]
    if len(found) != 1:
        raise InputError(
            "It is not clear which mode has the new rows. Name it with --along: one of "
            f"{', '.join(map(repr, tensor.mode_names))}."
        )
    return tensor.mode_names[found[0]]
