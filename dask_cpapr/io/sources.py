"""Handing a source to its reader."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from dask_cpapr.errors import InputError, NoEventsError
from dask_cpapr.io import formats
from dask_cpapr.io.arrays import (
    is_dask_array,
    is_instance,
    plain_array,
    read_array,
    read_dask_array,
)
from dask_cpapr.io.context import NeedsScratch, ParsedTensor, ReadContext
from dask_cpapr.io.coordinates import read_text_tensors
from dask_cpapr.io.digests import KnownFiles
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.format import Content, Format
from dask_cpapr.io.formats import frostt, tenx
from dask_cpapr.io.growing import read_whole_lines
from dask_cpapr.io.identify import identify
from dask_cpapr.io.known_formats import FORMATS, format_of
from dask_cpapr.io.labelled_arrays import is_labelled_array, read_labelled_array
from dask_cpapr.io.listing import find_files
from dask_cpapr.io.number_lines import NumberText
from dask_cpapr.io.options import MATRIX_OPTIONS, TABLE_OPTIONS, ReadOptions
from dask_cpapr.io.undirected import with_both_orders
from dask_cpapr.runtime.executor import ThreadExecutor
from dask_cpapr.store.container import is_store, names_a_store
from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import TemporaryStore
from dask_cpapr.tensor import (
    CountTensor,
    container_of,
    open_tensor,
    reopened,
    spans_for,
    undirected_modes,
)
from dask_cpapr.utils.checks import StorageOptions

if TYPE_CHECKING:
    import pandas as pd

    from dask_cpapr.io.tables.table import Table


class FoundFiles(NamedTuple):
    data: list[SourceFile]
    maps: list[SourceFile]  # of labels


@dataclass(frozen=True)
class Source:
    """What `ingest` was given: files, a stored tensor, or a frame or an array."""

    given: Any
    locations: Sequence[Location] = ()

    @classmethod
    def of(cls, source: Any, storage_options: StorageOptions) -> "Source":
        paths = paths_in(source)
        only = paths[0] if paths and len(paths) == 1 else source
        if isinstance(only, CountTensor):
            return cls(reopened(only, storage_options))
        if names_a_store(only, storage_options) and is_store(Location.parse(only, storage_options)):
            return cls(open_tensor(only, storage_options=storage_options))
        return cls(source, find_files(paths, storage_options) if paths else ())

    def files(self, context: ReadContext) -> FoundFiles:
        return _found_files(self.locations, context)

    def stored_files(self) -> KnownFiles:
        """If the source is a store, the files that it was made from."""
        return KnownFiles.of(
            container_of(self.given) if isinstance(self.given, CountTensor) else None
        )

    def read(
        self, files: FoundFiles, context: ReadContext
    ) -> tuple[ParsedTensor, list[SourceFile]]:
        """The tensor, and the files with the sizes that were read."""
        if isinstance(tensor := self.given, CountTensor):
            unused = set(context.options.given()) - {"mode_names"}
            context.options.refuse(unused, "the source is already a store")
            context.summary.rows = tensor.nnz
            context.findings.undirected = list(undirected_modes(tensor) or ()) or None
            spans = spans_for(tensor, context.executor)
            return ParsedTensor(spans, tensor.shape, tensor.mode_names, tensor.labels), []
        if files.data:
            return _read_found(files, context, takes_tables=True)
        return with_both_orders(read_object(self.given, context), context), []


def paths_in(source: Any) -> list[Any] | None:
    """The paths that `source` is, if it is any."""
    several = list(source) if isinstance(source, list | tuple) else [source]
    if not several:
        raise InputError("The list of sources is empty. If it came from a glob, nothing matched.")
    return several if all(isinstance(path, str | os.PathLike) for path in several) else None


def is_frame(source: Any) -> bool:
    if is_labelled_array(source):
        return False
    return hasattr(source, "__arrow_c_stream__") or any(
        is_instance(source, library, "DataFrame", "Series")
        for library in ("pandas", "dask.dataframe")
    )


def as_pandas(frame: Any) -> "pd.DataFrame":
    import pandas as pd
    import pyarrow as pa

    frame = frame.compute() if hasattr(frame, "__dask_graph__") else frame
    if not isinstance(frame, pd.DataFrame | pd.Series):
        frame = pa.table(frame).to_pandas()
    return pd.DataFrame(frame)


def open_tables(locations: Sequence[Location], context: ReadContext) -> list["Table"]:
    """The tables in the files that are not empty."""
    from dask_cpapr.io.tables.table import Table

    tables, files = [], _found_files(locations, context).data
    for file in files:
        format = format_of(file, context, is_table=True)
        if format and format.reader and not format.is_table:
            raise InputError(f"{file} is not a table. Save it as CSV or Parquet.")
        if format and isinstance(table := _content(file, format, context), Table):
            tables.append(table)
    if not tables:
        raise NoEventsError(f"{files[0]} is empty.")
    return tables


def read_frame(path: Any, storage_options: StorageOptions, what: str) -> "pd.DataFrame":
    """Every column of a table's file. Empty cells are missing, and a nameless column is ""."""
    import pandas as pd

    from dask_cpapr.io.tables.table import as_frame

    folder = TemporaryStore()
    try:
        executor = ThreadExecutor(None, progress=False)  # workers may not see the file
        context = ReadContext(executor, folder.location.parent, ReadOptions(header=True))
        frames = list(map(as_frame, open_tables(find_files([path], storage_options), context)))
    except InputError as error:
        raise InputError(f"{what} cannot be read. {error}") from error
    finally:
        folder.remove()
    return pd.concat(frames, ignore_index=True)


def read_object(source: Any, context: ReadContext) -> ParsedTensor:
    """A frame, several frames, or an array."""
    options = context.options
    frames = list(source) if isinstance(source, list | tuple) else [source]
    is_matrix = options.is_matrix and is_instance(source, "pandas", "DataFrame")
    if all(map(is_frame, frames)) and not is_matrix:
        from dask_cpapr.io.tables.events import read_tables
        from dask_cpapr.io.tables.frames import open_frame

        options.refuse_all_but([*TABLE_OPTIONS, "decimal"], "the source is a frame of events")
        names = [f"Frame {n}" for n in range(len(frames))] if len(frames) > 1 else ["The frame"]
        tables = [open_frame(f, context, name) for f, name in zip(frames, names, strict=True)]
        return read_tables(tables, context)
    if len(frames) > 1 and any(map(is_labelled_array, frames)):
        raise _several_samples("The arrays")
    options.refuse(["keep_totals"], "the source is an array")
    if is_matrix or is_labelled_array(frames[0]):
        own = MATRIX_OPTIONS if is_matrix else ["variable"]
        options.refuse_all_but([*own, "layout"], "the source is an array with labels")
        if is_instance(frames[0], "anndata", "AnnData"):
            return formats.h5ad.read_anndata(frames[0], context)
        return read_labelled_array(frames[0], context)
    array = source if is_dask_array(source) else plain_array(source)
    options.refuse_all_but(["shape"], "the source is an array")
    return read_dask_array(array, context) if is_dask_array(array) else read_array(array, context)


def _several_samples(sources: str) -> InputError:
    return InputError(
        f"{sources} are separate matrices, whose rows and columns need not be the same ones, so "
        "they are not added up. Ingest one, and add each other one with append=True (--append), "
        "which joins them by label if they have labels and by position if not."
    )


def read_files(
    locations: Sequence[Location], context: ReadContext, *, takes_tables: bool = True
) -> ParsedTensor:
    return _read_found(_found_files(locations, context), context, takes_tables=takes_tables)[0]


def _found_files(locations: Sequence[Location], context: ReadContext) -> FoundFiles:
    found = [file for location in locations for file in identify(location, context, FORMATS)]
    maps = [*filter(frostt.is_map, found), *tenx.label_files(found)]
    if maps and len(maps) == len(found):
        raise InputError(f"{maps[0]} holds labels only. Give the tensor's file with it.")
    return FoundFiles([file for file in found if file not in maps], maps)


def _read_found(
    found: FoundFiles, context: ReadContext, *, takes_tables: bool
) -> tuple[ParsedTensor, list[SourceFile]]:
    def read(files: list[SourceFile]) -> ParsedTensor:
        return read_as_is(FoundFiles(files, found.maps), context, takes_tables=takes_tables)

    return read_whole_lines(read, found.data, context)


def read_as_is(
    found: FoundFiles, context: ReadContext, *, takes_tables: bool = True
) -> ParsedTensor:
    """The tensor in files, whether or not their last lines are whole."""
    return with_both_orders(_read_by_format(found, context, takes_tables), context)


def _read_by_format(found: FoundFiles, context: ReadContext, takes_tables: bool) -> ParsedTensor:
    options = context.options
    is_table = options.modes is not None or options.count is not None
    detected = {file: format_of(file, context, is_table=is_table) for file in found.data}
    context.summary.empty_sources |= {file.name for file, own in detected.items() if own is None}
    if not (by_file := {file: own for file, own in detected.items() if own}):
        raise NoEventsError(
            f"{found.data[0]} has no nonzeros: it is empty, or holds only comments."
        )
    _check_together(by_file, takes_tables)
    first, format = next(iter(by_file.items()))
    taken = {name for own in by_file.values() for name in own.options}
    options.refuse_all_but(taken, f"{first} is {format.title}")
    if format.is_table and context.scratch is None:
        raise NeedsScratch
    contents: list[Any] = [_content(file, own, context) for file, own in by_file.items()]
    if format.is_table:
        from dask_cpapr.io.tables.events import read_tables

        return read_tables(contents, context)
    if isinstance(contents[0], NumberText):
        return _with_label_files(contents, found.maps, context)
    return (
        frostt.with_labels(contents[0], found.maps, context, may_grow=False)
        if found.maps
        else contents[0]
    )


def _content(file: SourceFile, format: Format, context: ReadContext) -> Content:
    if format.reader is None:
        raise InputError(f"{file} is {format.title}.")
    return format.reader().read(file, context)


def _check_together(by_file: dict[SourceFile, Format], takes_tables: bool) -> None:
    for file, format in by_file.items():
        if format.reader is None:
            raise InputError(f"{file} is {format.title}.")
        if format.is_table and not takes_tables:
            raise table_needs_ingest(file)
    first, *others = by_file
    tensors = [file for file, format in by_file.items() if not format.is_table]
    if 0 < len(tensors) < len(by_file):
        raise InputError(
            f"{next(file for file in by_file if file not in tensors)} cannot be read together "
            f"with {tensors[0]}: several sources must all be tables, or all be tensors in text."
        )
    if others and not all(by_file[file].has_parts for file in tensors):
        raise _several_samples(f"{first} and {others[0]}")


def table_needs_ingest(source: object) -> InputError:
    return InputError(
        f"{source} is a table, so it must be ingested first. If its rows are events, name the "
        "columns: tensor = dask_cpapr.ingest(table, 'tensor.zarr', modes=['column', ...]). If each "
        'cell is a count, give layout="matrix" in place of modes.'
    )


def _with_label_files(
    texts: Sequence[NumberText], maps: Sequence[SourceFile], context: ReadContext
) -> ParsedTensor:
    parsed, (text, layout) = read_text_tensors(texts, context), texts[0]
    may_grow = context.options.shape is None and layout.shape is None
    if maps and not frostt.is_map(maps[0]):
        return tenx.with_labels(parsed, maps, context)
    context.options.refuse(["variable"], f"{text.file} holds no named arrays")
    if maps:
        return frostt.with_labels(parsed, maps, context, may_grow=may_grow)
    try:
        beside = frostt.maps_beside(text.file, context)
        return frostt.with_labels(parsed, beside, context, may_grow=may_grow) if beside else parsed
    except frostt.MapMismatch as mismatch:  # they may be another tensor's
        context.summary.warnings.append(f"{mismatch} So no labels were taken from that folder.")
        return parsed
