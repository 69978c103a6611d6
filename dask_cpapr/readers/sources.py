"""Telling sources apart, and handing each to its reader.

Readers are imported where they are needed, so that a small .tns loads neither Arrow nor pandas.
"""

import os
from collections.abc import Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any

from dask_cpapr.errors import InputError
from dask_cpapr.readers import frostt, matrix_market, toolbox
from dask_cpapr.readers.arrays import (
    is_dask_array,
    is_instance,
    plain_array,
    read_array,
    read_dask_array,
)
from dask_cpapr.readers.coordinates import read_text_tensors
from dask_cpapr.readers.files import NeedsScratch, SourceFile, identify
from dask_cpapr.readers.job import Job, Parsed
from dask_cpapr.readers.layout import Header, Layout
from dask_cpapr.readers.number_lines import is_number
from dask_cpapr.readers.options import TABLE_OPTIONS, TENSOR_OPTIONS
from dask_cpapr.readers.text import TextFile
from dask_cpapr.store.location import Location

if TYPE_CHECKING:
    from dask_cpapr.readers.tables.table import Table

_TEXT_OPTIONS = ("header", "encoding", "delimiter", "decimal")
_ARRAY_FILES = ("npz", "npy", "mat")
_UNREAD = {
    "tar": "a tar archive. Unpack it first",
    "xls": "an old or encrypted Office file. Save it as xlsx or CSV",
    "ods": "an OpenDocument file. Save it as xlsx or CSV",
    "hdf5": "an HDF5 file. Load it and pass the array, or save it as .npz",
    "feather": "an Arrow file. Pass pyarrow.feather.read_table(path), or save it as Parquet",
    "pickle": "a pickle, which could run code and is never loaded. Save it as .npz or Parquet",
    "json": "a JSON array. Write an object per line, as jq -c '.[]' does",
}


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


def read_object(source: Any, job: Job) -> Parsed:
    """A frame, several frames, or an array."""
    frames = list(source) if isinstance(source, list | tuple) else [source]
    if all(map(is_frame, frames)):
        from dask_cpapr.readers.tables.events import read_tables
        from dask_cpapr.readers.tables.frames import open_frame

        names = [f"Frame {n}" for n in range(len(frames))] if len(frames) > 1 else ["The frame"]
        tables = [open_frame(f, job, name) for f, name in zip(frames, names, strict=True)]
        return read_tables(tables, job)
    array = source if is_dask_array(source) else plain_array(source)
    job.options.refuse([*TABLE_OPTIONS, *_TEXT_OPTIONS, "index_base"], "the source is an array")
    return read_dask_array(array, job) if is_dask_array(array) else read_array(array, job)


def read_files(locations: Sequence[Location], job: Job, *, takes_tables: bool = True) -> Parsed:
    found = [file for location in locations for file in identify(location, job)]
    maps = [file for file in found if frostt.is_map(file)]
    files = [file for file in found if not frostt.is_map(file)]
    if not files:
        raise InputError(f"{maps[0]} holds labels only. Give the tensor's file with it.")
    forms = [_form(file, job) for file in files]
    for file, form in zip(files, forms, strict=True):
        if form in _UNREAD:
            raise InputError(f"{file} is {_UNREAD[form]}.")
    are_tables = [form not in (*_ARRAY_FILES, "tensor") for form in forms]
    if any(are_tables) and not takes_tables:
        raise table_needs_ingest(files[are_tables.index(True)])
    if all(are_tables):
        if job.scratch is None:
            raise NeedsScratch
        from dask_cpapr.readers.tables.events import read_tables

        if "xlsx" not in forms:
            job.options.refuse(["sheet"], f"{files[0]} is not a workbook")
        return read_tables(
            [_open_table(*pair, job) for pair in zip(files, forms, strict=True)], job
        )
    if len(files) > 1 and set(forms) != {"tensor"}:
        odd = next(file for file, form in zip(files, forms, strict=True) if form != "tensor")
        raise InputError(
            f"{odd} cannot be read together with {files[1] if odd is files[0] else files[0]}: "
            "several sources must all be tables, or all be tensors in text."
        )
    job.options.refuse(TABLE_OPTIONS, f"{files[0]} is a tensor, not a table")
    if forms[0] in _ARRAY_FILES:
        from dask_cpapr.readers.array_files import read_array_file

        job.options.refuse(_TEXT_OPTIONS, f"{files[0]} is not text")
        parsed = read_array_file(files[0], job)
        return frostt.with_labels(parsed, maps, job, may_grow=False) if maps else parsed
    return _read_tensors(files, maps, job)


def table_needs_ingest(source: object) -> InputError:
    return InputError(
        f"{source} is a table, whose columns must be named as modes first: "
        "tensor = dask_cpapr.ingest(table, 'tensor.zarr', modes=['column', ...])."
    )


def _form(file: SourceFile, job: Job) -> str:
    if file.kind != "text":
        return file.kind
    options, text = job.options, TextFile(file, job, has_labels=False)
    if _banner(text):
        return "tensor"
    with closing(Header(text, options)) as header:
        first, cells = header.peek().lstrip(), header.cells()
        if cells and cells[0].lower() in toolbox.KEYWORDS and _is_one_number(header.cells(1)):
            return "tensor"
        if first.startswith("{") and first[1:].lstrip()[:1] in ('"', "}", ""):
            return "jsonl"
        if first.startswith("[") and first[1:].lstrip()[:1] in ("{", ""):
            return "json"
        if options.modes is not None or options.count is not None:
            return "delimited"
        is_tensor = not cells or any(name in options.given() for name in TENSOR_OPTIONS)
        # One bad cell among numbers is a fault in a tensor, not the sign of a table.
        return "tensor" if is_tensor or 2 * sum(map(is_number, cells)) > len(cells) else "delimited"


def _is_one_number(cells: Sequence[str]) -> bool:
    """Or nothing, as in a file that was cut short."""
    return len(cells) <= 1 and all(map(is_number, cells))


def _banner(text: TextFile) -> tuple[str, int] | None:
    number, line = next(((n, line) for n, line in text.lines() if line.strip()), (0, ""))
    return (line, number) if line.lstrip().lower().startswith(matrix_market.BANNER) else None


def _open_table(file: SourceFile, form: str, job: Job) -> "Table":
    from dask_cpapr.readers.tables import delimited, excel, json_lines, parquet

    if form == "parquet":
        return parquet.open_parquet(file, job)
    if form == "xlsx":
        return excel.open_workbook(file, job)
    opener = json_lines.open_json_lines if form == "jsonl" else delimited.open_delimited
    return opener(TextFile(file, job, has_labels=True), job)


def _read_layout(text: TextFile, job: Job) -> Layout | None:
    with closing(Header(text, job.options)) as header:
        if banner := _banner(text):
            return matrix_market.read_layout(header, *banner)
        if not (cells := header.cells()):
            return None
        reader = toolbox if cells[0].lower() in toolbox.KEYWORDS else frostt
        return reader.read_layout(header)


def _read_tensors(files: Sequence[SourceFile], maps: Sequence[SourceFile], job: Job) -> Parsed:
    texts = [TextFile(file, job, has_labels=False) for file in files]
    filled = [(text, layout) for text in texts if (layout := _read_layout(text, job))]
    if not filled:
        raise InputError(f"{files[0]} has no nonzeros: it is empty, or holds only comments.")
    parsed = read_text_tensors(filled, job)
    may_grow = job.options.shape is None and filled[0][1].shape is None
    if maps:
        return frostt.with_labels(parsed, maps, job, may_grow=may_grow)
    try:
        beside = frostt.maps_beside(files[0], job)
        return frostt.with_labels(parsed, beside, job, may_grow=may_grow) if beside else parsed
    except frostt.MapMismatch as mismatch:  # they may be another tensor's
        job.account.warnings.append(f"{mismatch} So no labels were taken from that folder.")
        return parsed
