"""Adding the events of a source to a store."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from dask_cpapr.errors import InputError, NoEventsError, warn
from dask_cpapr.io.context import AllRowsLeftOut, Findings, ParsedTensor, ReadContext, ReadSummary
from dask_cpapr.io.digests import KnownFiles
from dask_cpapr.io.half_lines import without_half_lines
from dask_cpapr.io.label_union import joined_rows
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.reading import Reading
from dask_cpapr.io.sources import Source
from dask_cpapr.io.unread import (
    as_read,
    check_shared_files,
    unread_parts,
    warn_of_same_starts,
    with_rows_read,
    without_copies,
)
from dask_cpapr.runtime import Executor
from dask_cpapr.store.builder import TensorBuilder
from dask_cpapr.store.container import Container
from dask_cpapr.store.merge import merge_into
from dask_cpapr.tensor import CountTensor, label_bytes, reading_of, tensor_in
from dask_cpapr.utils import display
from dask_cpapr.utils.bins import bin_named
from dask_cpapr.utils.checks import brief
from dask_cpapr.utils.labels import UNKNOWN, rows_of_labels
from dask_cpapr.utils.memory import require

_AGAIN = "ingest all the events again"


class NothingAddedWarning(UserWarning):
    """An append found no new events."""


def append_to(
    container: Container,
    source: Source,
    given: ReadOptions,
    builder: TensorBuilder,
    executor: Executor,
    *,
    is_forced: bool,
) -> tuple[CountTensor, ReadSummary]:
    """Replace the store of `container` by one with the events of `source` too."""
    old = tensor_in(container)
    reading = Reading.recalled(reading_of(old), old)
    options = reading.completed(given)
    _check_options(options, reading, old)
    findings = deepcopy(reading.findings)
    context = ReadContext(
        executor, builder.scratch, options, findings, is_append=True, stored_labels=old.labels
    )
    context.summary.nnz_before = old.nnz
    files, known, brought = source.files(context), KnownFiles.of(container), source.stored_files()
    counted = KnownFiles() if is_forced else known
    check_shared_files(brought, counted, context)
    parts = []
    try:
        parts = unread_parts(files.data, counted, context)
        parts = parts if is_forced else without_copies(parts, context, is_strict=True)
        parsed, read = source.read(files._replace(data=[part.file for part in parts]), context)
    except (NoEventsError, AllRowsLeftOut) as error:
        is_log = bool(parts) and all(part.start for part in parts)
        if isinstance(error, AllRowsLeftOut):
            if not is_log:  # a whole file without an event suggests a wrong option
                raise
            left_out = ", or ".join(why for why, rows in context.summary.left_out.items() if rows)
            context.summary.warnings.append(f"Each new row was left out for {left_out}.")
        reason = f"{parts[0].file} has no new events." if is_log else error
        context.summary.give_warnings()
        context.summary.warnings.append(message := f"{reason} Nothing was added.")
        warn(display.printable(message), NothingAddedWarning)
        builder.writer.discard()
        return old, context.summary
    parts = as_read(parts, read, context)
    if not is_forced:
        warn_of_same_starts([part for part in parts if not part.start], known, context)
    known = with_rows_read(known, context, is_quiet=is_forced)
    reading = _settled(reading, old, parsed, context)
    require(
        2 * label_bytes(old), executor.driver_room, "Joining the labels", "Use a coarser column"
    )
    corrected = without_half_lines(old, parts, files.maps, reading.findings, context)
    stored = corrected or ParsedTensor((), old.shape, old.mode_names, old.labels)
    joined = joined_rows(stored, parsed, reading.findings, context)
    _warn_of_same_cells(old, parsed, context)
    context.summary.give_warnings()
    pieces = context.renumbered(parsed.pieces, joined.new_rows)
    starts = {part.digest.content: part.start.content for part in parts if part.start}
    (known + KnownFiles([part.digest for part in parts], starts) + brought).put(builder.writer)
    if "shape" in reading.options:
        reading.options["shape"] = list(joined.shape)
    builder = replace(
        builder,
        chunk_size=builder.chunk_size or _chunk_size(container),
        attributes={"reading": reading.stored()},
    )
    shape, labels, old_rows, _ = joined
    if corrected:  # a merge can only add
        pieces += context.renumbered(corrected.pieces, old_rows)
        merged = builder.build(pieces, shape, old.mode_names, labels)
    else:
        merged = merge_into(builder, container, old_rows, pieces, shape, labels)
    return tensor_in(merged), context.summary


def _warn_of_same_cells(old: CountTensor, parsed: ParsedTensor, context: ReadContext) -> None:
    """Two samples of single cells share barcodes by chance, and default names always."""
    if context.findings.columns is not None or parsed.labels is None:
        return
    for name, ours, theirs in zip(old.mode_names, old.labels, parsed.labels, strict=True):
        if name not in ("barcode", "obs") or ours is None or theirs is None:
            continue
        if len(same := theirs[rows_of_labels(ours, theirs) != UNKNOWN]):
            context.summary.warnings.append(
                f"The store already has {display.counted(len(same), 'label')} of {name!r}, such as "
                f"{brief(same.item(0))}, so their counts were summed. If they are other cells, "
                "give each sample's names a prefix of its own."
            )


def _check_options(options: ReadOptions, reading: Reading, old: CountTensor) -> None:
    """Refuse options under which the old events would have made another tensor."""
    if "min_count" in reading.options:
        raise InputError(
            f"The store was made with {option('min_count')}, so it lacks the events of rare "
            f"labels that new events could make common. To append, {_AGAIN} without it."
        )
    options.refuse(["min_count"], "an append keeps every label, as the store did")
    if options.mode_names and tuple(options.mode_names) != old.mode_names:
        raise InputError(
            f"The store's modes are called {', '.join(map(repr, old.mode_names))}. "
            f"Leave out {option('mode_names')}."
        )
    zone = reading.options.get("timezone", "UTC")
    if not reading.is_inferred and (options.timezone or "UTC") != zone:
        raise InputError(
            f"The store's times are binned in {zone}. Leave out {option('timezone')}, or {_AGAIN}."
        )


def _settled(
    reading: Reading, old: CountTensor, parsed: ParsedTensor, context: ReadContext
) -> Reading:
    """What the new store remembers, once the source is known to have the old one's modes."""
    found, names = context.findings, list(parsed.mode_names or ())
    if len(parsed.shape) != old.ndim:
        raise InputError(
            f"The source has {len(parsed.shape)} modes, and the store has {old.ndim}: "
            f"{', '.join(map(repr, old.mode_names))}. Give events with the same modes."
        )
    if found.undirected != (pair := reading.options.get("undirected")):
        own = " and ".join(repr(old.mode_names[mode]) for mode in pair or ())
        state = f"undirected in {own}" if pair else "directed"
        raise InputError(
            f"The store is {state}, and the source is not. Append files without "
            f"{option('undirected')}, or {_AGAIN}."
        )
    expected = reading.findings.columns or list(old.mode_names)
    is_moved = any(name in expected and expected[n] != name for n, name in enumerate(names))
    is_other = context.options.count is not None and not context.options.modes and names != expected
    if is_moved or is_other:
        raise InputError(
            f"The source's modes are {', '.join(map(repr, names))}, and the store's are "
            f"{', '.join(map(repr, expected))}. Name the columns in the store's order with "
            f"{option('modes')}."
        )
    if reading.is_inferred and parsed.labels is not None and found.columns is None:
        return reading  # another store says nothing about how files are read
    if reading.is_inferred:
        _check_inferred(old, context)
        return Reading.of(context.options, found)
    if reading.findings.bins is not None and parsed.labels is None:
        raise InputError(
            "The store was made from a table, and the source has no labels. Give a table."
        )
    if reading.findings.bins is not None:
        _check_same_modes(reading.findings, found, old)
    earlier = reading.findings
    kept = replace(found, bins=earlier.bins, label_sets=earlier.label_sets, columns=earlier.columns)
    return Reading(reading.options, kept)


def _check_same_modes(earlier: Findings, found: Findings, old: CountTensor) -> None:
    for name, bin, new in zip(old.mode_names, earlier.bins or (), found.bins or (), strict=True):
        if bin != new:
            raise InputError(
                f"The store bins {name!r} by {bin or 'nothing'}, not by {new or 'nothing'}. "
                f"Leave out {option('modes')}, or {_AGAIN}."
            )
    if earlier.label_sets != found.label_sets:
        raise InputError(
            f"Other modes share their labels in the store. Leave out {option('same_labels')}, "
            f"or {_AGAIN}."
        )


def _check_inferred(old: CountTensor, context: ReadContext) -> None:
    """Check what can be checked against a store that does not say how it was read."""
    found, options = context.findings, context.options
    for modes in found.label_sets or ():
        own = [old.labels[mode] for mode in modes]
        if not all(np.array_equal(own[0], labels) for labels in own):  # type: ignore[arg-type]
            raise InputError(
                f"The store's modes do not share their labels. Leave out {option('same_labels')}."
            )
    for name, labels, bin in zip(old.mode_names, old.labels, found.bins or (), strict=False):
        if not bin or labels is None:
            continue
        if not bin_named(bin).has_periods(labels):
            raise InputError(
                f"The store does not bin {name!r} by {bin}: its first label there is "
                f"{labels.item(0)!r}. Give {option('modes')} as when it was made."
            )
    if found.columns is None and not options.given() and found.index_base is None:
        return  # an array can be read in one way only
    used = ", ".join(f"{name}={getattr(options, name)!r}" for name in options.given())
    context.summary.warnings.append(
        "The store does not say how its events were read, or from which files. The source was "
        f"read with {used or 'no options'}, which the store now remembers."
    )


def _chunk_size(container: Container) -> int | None:
    """The size that was asked for, or else the store's own if its nonzeros fill a chunk."""
    chunk = container.array("counts-0").chunk
    return container.attributes.get("chunk_size") or (
        chunk if chunk < container.attributes["nnz"] else None
    )
