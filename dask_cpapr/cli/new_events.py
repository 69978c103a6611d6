"""Shared code for the commands that fit new events to a saved model."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.execution import add_execution_arguments, add_force_argument
from dask_cpapr.cli.ingest import add_reading_arguments, opened_source
from dask_cpapr.cli.options import modes_named
from dask_cpapr.cli.output import show_message
from dask_cpapr.errors import InputError

if TYPE_CHECKING:
    from dask_cpapr.model import KruskalModel
    from dask_cpapr.tensor import CountTensor


def add_new_events_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs="+",
        metavar="SOURCE",
        help="the new events: a store, or files, which are read as the model's own were",
    )
    add("result", metavar="RESULT", help="a saved result or model")
    add(
        "--along",
        metavar="MODE",
        help="the mode with the new rows, by name or position from 1 (default: the mode of dates)",
    )
    add_force_argument(parser)
    add_reading_arguments(parser)
    add_execution_arguments(parser)


def check_model_path(arguments: argparse.Namespace) -> None:
    from dask_cpapr.store.container import check_writable
    from dask_cpapr.store.location import Location

    if arguments.out is not None:
        place = Location.parse(arguments.out, arguments.storage_options)
        check_writable(place, "model", arguments.force)


def save_model(model: "KruskalModel", arguments: argparse.Namespace) -> None:
    model.save(arguments.out, overwrite=arguments.force, storage_options=arguments.storage_options)
    show_message(f"Saved the model to {arguments.out}")


@contextmanager
def opened_new_events(
    arguments: argparse.Namespace, common: dict[str, Any], reading: dict[str, Any] | None = None
) -> Iterator[tuple["CountTensor", "KruskalModel", str]]:
    """The new tensor, the model, and the name of the tensor's mode that has the new rows."""
    from dask_cpapr.io.opening import load_model_and_reading
    from dask_cpapr.io.options import ReadOptions
    from dask_cpapr.io.remembered import Reading

    model, own = load_model_and_reading(arguments.result, arguments.storage_options)
    earlier = Reading.recalled(own or reading, model).for_later_events()
    options = earlier.completed(ReadOptions.among(vars(arguments)))
    with opened_source(arguments, common, options, earlier.findings) as tensor:
        if arguments.along is None:
            yield tensor, model, _mode_of_new_rows(tensor, model)
            return
        mode, *others = modes_named([arguments.along], tensor.mode_names)
        if others:
            raise InputError(f"--along takes one mode, not {arguments.along!r}.")
        yield tensor, model, mode


def _mode_of_new_rows(tensor: "CountTensor", model: "KruskalModel") -> str:
    """The one mode of periods, or else the one in which the model knows no row."""
    from dask_cpapr.utils.bins import bin_of
    from dask_cpapr.utils.labels import UNKNOWN, Matcher

    matcher = Matcher(tensor, model)
    modes = list(enumerate(matcher.modes()))

    def is_new(ours: int, theirs: int) -> bool:
        if tensor.labels[ours] is None or model.labels[theirs] is None:
            return tensor.shape[ours] != model.shape[theirs]
        rows = matcher.rows(ours, theirs)
        return rows is not None and rows.max() == UNKNOWN

    dated = [ours for ours, theirs in modes if bin_of(model.labels[theirs])]
    found = dated if len(dated) == 1 else [ours for ours, theirs in modes if is_new(ours, theirs)]
    if len(found) != 1:
        raise InputError(
            "It is not clear which mode has the new rows. Name it with --along: one of "
            f"{', '.join(map(repr, tensor.mode_names))}."
        )
    return tensor.mode_names[found[0]]
