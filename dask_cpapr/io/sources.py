"""Handing a source to its reader."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from dask_cpapr.errors import InputError, NoEventsError
from dask_cpapr.io.arrays import (
    is_dask_array,
    is_instance,
    plain_array,
    read_array,
    read_array_file,
    read_dask_array,
)
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.coordinates import read_text_tensors
from dask_cpapr.io.detection import detect_format
from dask_cpapr.io.digests import KnownFiles
from dask_cpapr.io.files import NeedsScratch, SourceFile, identify
from dask_cpapr.io.formats import FORMATS, Format, frostt, tenx
from dask_cpapr.io.growing import read_whole_lines
from dask_cpapr.io.labelled_arrays import is_labelled_array, read_labelled_array
from dask_cpapr.io.listing import find_files
from dask_cpapr.io.number_lines import HeaderLines
from dask_cpapr.io.options import TABLE_OPTIONS, EveryColumn
from dask_cpapr.io.text import TextFile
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

_TEXT_OPTIONS = ("header", "encoding", "delimiter", "decimal")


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


def read_frame(path: Any, storage_options: StorageOptions, what: str) -> "pd.DataFrame":
    """All columns of a small table's file, with missing values for its empty cells."""
    import pandas as pd

    folder = TemporaryStore()
    try:
        executor = ThreadExecutor(None, progress=False)  # workers may not see the file
        context = ReadContext(executor, folder.location.parent, EveryColumn())
        file = _found_files(find_files([path], storage_options), context).data[0]
        format = FORMATS[detect_format(file, context) or "csv"]
        table = format.function(format.reader)(file, context)
        parts = [cells.columns for part in table.parts for cells in part()]
    finally:
        folder.remove()
    frame = pd.concat(
        pd.DataFrame({at: own.to_pandas() for at, own in part.items()}) for part in parts
    )
    return frame.rename(columns=dict(enumerate(table.selection.names))).reset_index(drop=True)


def read_object(source: Any, context: ReadContext) -> ParsedTensor:
    """A frame, several frames, or an array."""
    options, frames = (
        context.options,
        list(source) if isinstance(source, list | tuple) else [source],
    )
    is_matrix = options.layout == "matrix" and is_instance(source, "pandas", "DataFrame")
    if all(map(is_frame, frames)) and not is_matrix:
        from dask_cpapr.io.tables.events import read_tables
        from dask_cpapr.io.tables.frames import open_frame

        options.refuse(["variable"], "the source is a frame")
        names = [f"Frame {n}" for n in range(len(frames))] if len(frames) > 1 else ["The frame"]
        tables = [open_frame(f, context, name) for f, name in zip(frames, names, strict=True)]
        return read_tables(tables, context)
    if len(frames) > 1 and any(map(is_labelled_array, frames)):
        raise _several_samples("The arrays")
    unused = [*TABLE_OPTIONS, *_TEXT_OPTIONS, "index_base", "keep_totals"]
    if is_matrix or is_labelled_array(frames[0]):
        options.refuse(unused, "the source is an array")
        return read_labelled_array(frames[0], context)
    array = source if is_dask_array(source) else plain_array(source)
    options.refuse([*unused, "layout", "variable"], "the source is an array")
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
    found = [file for location in locations for file in identify(location, context)]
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
    options, names = context.options, {file: detect_format(file, context) for file in found.data}
    context.summary.empty_sources |= {file.name for file, name in names.items() if name is None}
    if not (formats := {file: FORMATS[name] for file, name in names.items() if name}):
        raise NoEventsError(
            f"{found.data[0]} has no nonzeros: it is empty, or holds only comments."
        )
    for file, format in formats.items():
        if format.refusal:
            raise InputError(f"{file} is {format.refusal}.")
        if format.holds == "table" and not takes_tables:
            raise table_needs_ingest(file)
    (first, format), *others = formats.items()
    holds = {own.holds for own in formats.values()}
    if first.kind not in ("mat", "npz", "h5ad"):
        options.refuse(["variable"], f"{first} holds no named arrays")
    if holds == {"table"}:
        if "xlsx" not in names.values():
            options.refuse(["sheet"], f"{first} is not a workbook")
        return _read_tables(formats, context)
    if (
        others
        and "table" not in holds
        and any(f.is_whole or f.holds == "tensor" for f in formats.values())
    ):
        raise _several_samples(f"{first} and {others[0][0]}")
    if others and holds != {"numbers"}:
        odd = next(file for file, own in formats.items() if own.holds != "numbers")
        raise InputError(
            f"{odd} cannot be read together with {others[0][0] if odd is first else first}: "
            "several sources must all be tables, or all be tensors in text."
        )
    options.refuse(TABLE_OPTIONS, f"{first} is a tensor, not a table")
    if first.kind != "text":
        options.refuse([*_TEXT_OPTIONS, "layout"], f"{first} is not text")
    if format.holds == "numbers":
        return _read_tensors(formats, found.maps, context)
    read = read_array_file if format.holds == "array" else format.function(format.reader)
    parsed = read(first, context)
    return frostt.with_labels(parsed, found.maps, context, may_grow=False) if found.maps else parsed


def _read_tables(formats: dict[SourceFile, Format], context: ReadContext) -> ParsedTensor:
    if context.scratch is None:
        raise NeedsScratch
    from dask_cpapr.io.tables.events import read_tables

    return read_tables(
        [f.function(f.reader)(file, context) for file, f in formats.items()], context
    )


def table_needs_ingest(source: object) -> InputError:
    return InputError(
        f"{source} is a table, whose columns must be named as modes first: "
        "tensor = dask_cpapr.ingest(table, 'tensor.zarr', modes=['column', ...])."
    )


def _read_tensors(
    formats: dict[SourceFile, Format], maps: Sequence[SourceFile], context: ReadContext
) -> ParsedTensor:
    texts = []
    for file, format in formats.items():
        text = TextFile(file, context, has_labels=False)
        with closing(HeaderLines(text, context.options)) as header:
            texts.append((text, format.function(format.reader)(header)))
    parsed = read_text_tensors(texts, context)
    may_grow = context.options.shape is None and texts[0][1].shape is None
    if maps and not frostt.is_map(maps[0]):
        return tenx.with_labels(parsed, maps, context)
    if maps:
        return frostt.with_labels(parsed, maps, context, may_grow=may_grow)
    try:
        beside = frostt.maps_beside(texts[0][0].file, context)
        return frostt.with_labels(parsed, beside, context, may_grow=may_grow) if beside else parsed
    except frostt.MapMismatch as mismatch:  # they may be another tensor's
        context.summary.warnings.append(f"{mismatch} So no labels were taken from that folder.")
        return parsed
