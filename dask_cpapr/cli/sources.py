"""Opening a command's source, which a saved result may say how to read."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dask_cpapr.cli.execution import RunKeywords, executor_of, location
from dask_cpapr.cli.options import modes_named
from dask_cpapr.errors import InputError
from dask_cpapr.options import NAMED_STARTS

if TYPE_CHECKING:
    from dask_cpapr.io.reading import Reading
    from dask_cpapr.tensor import CountTensor


@contextmanager
def opened_source(
    arguments: argparse.Namespace, where: RunKeywords, earlier: "Reading | None" = None
) -> Iterator["CountTensor"]:
    """The tensor in `arguments.source`: a store, or files that are ingested for the time being.

    Files are read as `earlier` ones were, except where a flag says otherwise.
    """
    from dask_cpapr.io.ingest import ingest_with_summary
    from dask_cpapr.io.listing import find_files
    from dask_cpapr.io.opening import read_if_small
    from dask_cpapr.io.options import ReadOptions
    from dask_cpapr.store.container import names_a_store
    from dask_cpapr.store.location import Location
    from dask_cpapr.store.scratch import TemporaryStore
    from dask_cpapr.tensor import open_tensor

    options, findings = ReadOptions.among(vars(arguments)), None
    if earlier is not None:
        options, findings = earlier.completed(options), earlier.findings
    paths, storage_options, chunk = (
        arguments.source,
        arguments.storage_options,
        arguments.chunk_size,
    )
    if stores := [path for path in paths if names_a_store(path, storage_options)]:
        if len(paths) > 1:
            raise InputError(f"{stores[0]} is a store, which must be the only source.")
        options.refuse(options.given(), "the source is already a store")
        if chunk is not None:
            raise InputError("--chunk-size does not apply: the source is already a store.")
        yield open_tensor(stores[0], storage_options=storage_options)
        return
    files, executor = find_files(paths, storage_options), executor_of(where)
    may_be_small = options.modes is None and chunk is None
    if may_be_small and (
        small := read_if_small(files, options, executor, takes_tables=True, findings=findings)
    ):
        yield small
        return
    place = TemporaryStore(Location.optional(arguments.scratch, storage_options))
    try:
        how = options, executor, storage_options
        more: dict[str, Any] = {"findings": findings, "allows_nan": hasattr(arguments, "missing")}
        yield ingest_with_summary(paths, place.location, *how, chunk_size=chunk, **more)[0]
    finally:
        place.remove()


def reading_like(
    model: object, arguments: argparse.Namespace, *, may_grow: bool = False
) -> "Reading | None":
    """What applies to `arguments.source` of how a result's own source was read."""
    from dask_cpapr.io.reading import Reading
    from dask_cpapr.result import FitResult

    if not isinstance(model, FitResult) or model.reading is None:
        return None
    reading = Reading.recalled(model.reading, model.model)
    paths = [str(location(arguments, path)) for path in arguments.source]
    if arguments.modes not in (None, reading.options.get("modes")):
        # The flags describe another table, whose labels must still mean the same.
        kept = {n: value for n, value in reading.options.items() if n in ("timezone", "undirected")}
        return replace(reading, options=kept)
    if "modes" in reading.options:  # which fix the order of the names
        reading.options["mode_names"] = model.model.mode_names
    if model.source and model.source["paths"] == paths and not may_grow:
        return reading
    if reading.findings.bins and not arguments.modes and "tns" in paths[0].split(".")[-2:]:
        return None  # the result is of a table, and these are coordinates, as export writes them
    return reading.for_later_events(may_grow=may_grow)


def source_of(
    arguments: argparse.Namespace, tensor: "CountTensor", earlier: "Reading | None"
) -> dict[str, Any]:
    """`FitResult.source`: the files that a command was given, and how it read them."""
    from dask_cpapr.io.options import ReadOptions
    from dask_cpapr.store.container import names_a_store

    def place(path: str) -> str:
        is_word = path in ("diagonal", "none", *NAMED_STARTS) and not os.path.exists(path)
        return path if is_word else str(location(arguments, path))

    def mode_name(text: str) -> str:
        return modes_named([text], tensor.mode_names)[0]

    options, init = ReadOptions.among(vars(arguments)), getattr(arguments, "init", None)
    is_store = names_a_store(arguments.source[0], arguments.storage_options)
    options = earlier.completed(options) if earlier and not is_store else options
    reading = {name: getattr(options, name) for name in options.given()}
    # A result has these modes as numbers from 0, which a flag would count from 1.
    if "undirected" in options.inherited:
        reading["undirected"] = [tensor.mode_names[mode] for mode in reading["undirected"]]
    if "same_labels" in options.inherited:
        reading["same_labels"] = [[tensor.mode_names[n] for n in g] for g in reading["same_labels"]]
    return {
        "paths": list(map(place, arguments.source)),
        "is_store": is_store,
        "reading": reading,
        "missing": list(map(place, arguments.missing or ())),
        "init": init and place(init),
        "known": {mode_name(mode): place(path) for mode, path in arguments.known or ()},
    }
