"""Detecting what a source is, and handing it to its reader."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from dask_cpapr.io.digests import FileDigest, read_digests
from dask_cpapr.io.files import NeedsScratch, SourceFile, find_files, identify
from dask_cpapr.io.formats import FORMATS, Format, frostt
from dask_cpapr.io.number_lines import HeaderLines, is_number
from dask_cpapr.io.options import TABLE_OPTIONS, TENSOR_OPTIONS, EveryColumn
from dask_cpapr.io.text import TextFile
from dask_cpapr.store.container import is_store, names_a_store
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor, container_of, open_tensor, reopened, spans_for
from dask_cpapr.utils.checks import StorageOptions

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

    def stored_digests(self) -> list[FileDigest]:
        """If the source is a store, the files that it was made from."""
        container = container_of(self.given) if isinstance(self.given, CountTensor) else None
        return [] if container is None else read_digests(container)

    def read(self, files: FoundFiles, context: ReadContext) -> ParsedTensor:
        if isinstance(tensor := self.given, CountTensor):
            unused = set(context.options.given()) - {"mode_names"}
            context.options.refuse(unused, "the source is already a store")
            context.summary.rows = tensor.nnz
            spans = spans_for(tensor, context.executor)
            return ParsedTensor(spans, tensor.shape, tensor.mode_names, tensor.labels)
        if files.data:
            return _read_found(files, context, takes_tables=True)
        return read_object(self.given, context)


def paths_in(source: Any) -> list[Any] | None:
    """The paths that `source` is, if it is any."""
    several = list(source) if isinstance(source, list | tuple) else [source]
    if not several:
        raise InputError("The list of sources is empty. If it came from a glob, nothing matched.")
    return several if all(isinstance(path, str | os.PathLike) for path in several) else None


def is_frame(source: Any) -> bool:
    return hasattr(source, "__arrow_c_stream__") or any(
        is_instance(source, library, "DataFrame", "Series")
        for library in ("pandas", "dask.dataframe")
    )


def read_object(source: Any, context: ReadContext) -> ParsedTensor:
    """A frame, several frames, or an array."""
    frames = list(source) if isinstance(source, list | tuple) else [source]
    if all(map(is_frame, frames)):
        from dask_cpapr.io.tables.events import read_tables
        from dask_cpapr.io.tables.frames import open_frame

        names = [f"Frame {n}" for n in range(len(frames))] if len(frames) > 1 else ["The frame"]
        tables = [open_frame(f, context, name) for f, name in zip(frames, names, strict=True)]
        return read_tables(tables, context)
    array = source if is_dask_array(source) else plain_array(source)
    context.options.refuse([*TABLE_OPTIONS, *_TEXT_OPTIONS, "index_base"], "the source is an array")
    return read_dask_array(array, context) if is_dask_array(array) else read_array(array, context)


def read_files(
    locations: Sequence[Location], context: ReadContext, *, takes_tables: bool = True
) -> ParsedTensor:
    return _read_found(_found_files(locations, context), context, takes_tables=takes_tables)


def _found_files(locations: Sequence[Location], context: ReadContext) -> FoundFiles:
    found = [file for location in locations for file in identify(location, context)]
    maps = [file for file in found if frostt.is_map(file)]
    if maps and len(maps) == len(found):
        raise InputError(f"{maps[0]} holds labels only. Give the tensor's file with it.")
    return FoundFiles([file for file in found if not frostt.is_map(file)], maps)


def _read_found(found: FoundFiles, context: ReadContext, *, takes_tables: bool) -> ParsedTensor:
    files, maps = found
    names = [_detect_format(file, context) for file in files]
    formats = [FORMATS[name] for name in names]
    for file, format in zip(files, formats, strict=True):
        if format.refusal:
            raise InputError(f"{file} is {format.refusal}.")
    holds = [format.holds for format in formats]
    if "table" in holds and not takes_tables:
        raise table_needs_ingest(files[holds.index("table")])
    if set(holds) == {"table"}:
        if context.scratch is None:
            raise NeedsScratch
        from dask_cpapr.io.tables.events import read_tables

        if "xlsx" not in names:
            context.options.refuse(["sheet"], f"{files[0]} is not a workbook")
        pairs = zip(files, formats, strict=True)
        return read_tables([f.function(f.reader)(file, context) for file, f in pairs], context)
    if len(files) > 1 and set(holds) != {"numbers"}:
        odd = next(file for file, held in zip(files, holds, strict=True) if held != "numbers")
        raise InputError(
            f"{odd} cannot be read together with {files[1] if odd is files[0] else files[0]}: "
            "several sources must all be tables, or all be tensors in text."
        )
    context.options.refuse(TABLE_OPTIONS, f"{files[0]} is a tensor, not a table")
    if holds[0] == "array":
        context.options.refuse(_TEXT_OPTIONS, f"{files[0]} is not text")
        parsed = read_array_file(files[0], context)
        return frostt.with_labels(parsed, maps, context, may_grow=False) if maps else parsed
    return _read_tensors(files, formats, maps, context)


def table_needs_ingest(source: object) -> InputError:
    return InputError(
        f"{source} is a table, whose columns must be named as modes first: "
        "tensor = dask_cpapr.ingest(table, 'tensor.zarr', modes=['column', ...])."
    )


def _detect_format(file: SourceFile, context: ReadContext) -> str:
    if file.kind != "text":
        return file.kind
    options = context.options
    with closing(HeaderLines(TextFile(file, context, has_labels=False), options)) as header:
        for name, format in FORMATS.items():
            if format.header and format.header(header):
                return name
        cells = header.cells()
    if options.modes is not None or options.count is not None or isinstance(options, EveryColumn):
        return "csv"
    is_tensor = not cells or any(name in options.given() for name in TENSOR_OPTIONS)
    # One bad cell among numbers is a fault in a tensor, not the sign of a table.
    return "tns" if is_tensor or 2 * sum(map(is_number, cells)) > len(cells) else "csv"


def _read_tensors(
    files: Sequence[SourceFile],
    formats: Sequence[Format],
    maps: Sequence[SourceFile],
    context: ReadContext,
) -> ParsedTensor:
    filled = []
    for number, (file, format) in enumerate(zip(files, formats, strict=True)):
        text = TextFile(file, context, has_labels=False)
        with closing(HeaderLines(text, context.options)) as header:
            if format.header or header.cells():
                filled.append((text, format.function(format.reader)(header)))
            else:
                context.summary.empty_files.add(number)
    if not filled:
        raise NoEventsError(f"{files[0]} has no nonzeros: it is empty, or holds only comments.")
    parsed = read_text_tensors(filled, context)
    may_grow = context.options.shape is None and filled[0][1].shape is None
    if maps:
        return frostt.with_labels(parsed, maps, context, may_grow=may_grow)
    try:
        beside = frostt.maps_beside(files[0], context)
        return frostt.with_labels(parsed, beside, context, may_grow=may_grow) if beside else parsed
    except frostt.MapMismatch as mismatch:  # they may be another tensor's
        context.summary.warnings.append(f"{mismatch} So no labels were taken from that folder.")
        return parsed
