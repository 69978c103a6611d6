"""Adding columns to a frame or a file of events, from the cells of a model that its rows are in."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dask_cpapr.errors import InputError, warn
from dask_cpapr.io import formats
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.export import COMPRESSORS
from dask_cpapr.io.options import ReadOptions
from dask_cpapr.io.reading import Reading
from dask_cpapr.io.sources import open_tables
from dask_cpapr.io.tables.columns import is_among, position_in
from dask_cpapr.io.tables.frames import column_names, open_frame
from dask_cpapr.io.tables.model_rows import (
    RowCells,
    cells_by_line,
    rows_with_cells,
    with_all_columns,
)
from dask_cpapr.io.tables.table import Cells, Table
from dask_cpapr.model import KruskalModel
from dask_cpapr.runtime import Executor
from dask_cpapr.runtime.executor import ThreadExecutor
from dask_cpapr.store.location import Location, whole_file
from dask_cpapr.store.scratch import TemporaryStore
from dask_cpapr.utils.bins import bin_of

#: Given the cells of so many rows, the new columns.
NewColumns = Callable[[RowCells, int], pd.DataFrame]
#: Given the new columns, which rows to write.
RowChoice = Callable[[pd.DataFrame], np.ndarray]


def annotated_frame(
    frame: pd.DataFrame, model: KruskalModel, stored: dict[str, Any] | None, compute: NewColumns
) -> pd.DataFrame:
    """`stored` is the reading of the result, if there is one."""
    reading, names = _reading_for(model, stored), column_names(frame)
    reading.options["modes"] = _specs_among(names, reading, model)
    executor = ThreadExecutor(None, progress=False)
    with _context(reading, ReadOptions(on_bad_rows="warn"), executor, None) as context:
        table = open_frame(frame, context)
        (blocks,) = cells_by_line([table], model, context)
        none = RowCells(np.zeros(0, np.int64), np.zeros((len(model.shape), 0), np.int64))
        cells = RowCells(*map(np.hstack, zip(none, *blocks, strict=True)))
    added = compute(cells, len(frame))
    new_names = _unused_names(list(added), names)
    return frame.assign(
        **{new: added[old].array for new, old in zip(new_names, added, strict=True)}
    )


def annotate_files(
    locations: Sequence[Location],
    out: Location,
    model: KruskalModel,
    stored: dict[str, Any] | None,
    compute: NewColumns,
    choose: RowChoice,
    *,
    given: ReadOptions,
    executor: Executor,
    scratch: Location | None,
    overwrite: bool,
) -> None:
    """Write the rows that `choose` keeps as one table, a batch at a time."""
    is_parquet, compress = _written_format(out)
    with _context(_reading_for(model, stored), given, executor, scratch) as context:
        blocks = cells_by_line(open_tables(locations, context), model, context)
        tables = open_tables(locations, with_all_columns(context))
        names = list(tables[0].selection.names)
        empty = compute(RowCells(np.zeros(0, int), np.zeros((len(model.shape), 0), int)), 0)
        all_names = names + _unused_names(list(empty), names)

        def batches() -> Iterator[pa.Table]:
            for table, own in zip(tables, blocks, strict=True):
                order = _column_order(table, tables[0])
                for batch, cells in rows_with_cells(table, own):
                    added = compute(cells, len(batch.numbers))
                    columns = [*_plain_columns(batch, order, table.has_types), *_arrays(added)]
                    yield pa.table(columns, all_names).filter(choose(added))

        rows = batches()
        first = next(rows, None)
        if first is None:
            first = pa.table([pa.array([], pa.string())] * len(names) + _arrays(empty), all_names)
        try:
            with whole_file(out, overwrite) as raw, compress(raw) as file:
                alike = chain([first], (own.cast(first.schema) for own in rows))
                if is_parquet:
                    formats.parquet.write_tables(file, alike)
                else:
                    texts = [*names, *formats.delimited.texts_of(model)]
                    formats.delimited.write_tables(file, alike, texts)
        except pa.ArrowException as error:
            raise InputError(
                f"The columns of the events cannot be written to {out}: {error}. Write a .parquet "
                "file, and give each column one type in all sources."
            ) from None


def _written_format(out: Location) -> tuple[bool, Callable[[Any], Any]]:
    """Whether `out` is Parquet and not CSV, and what wraps the file to compress it."""
    stem, suffix = os.path.splitext(out.name.lower())
    if suffix in COMPRESSORS and stem.endswith(".csv"):
        return False, COMPRESSORS[suffix]
    if suffix not in (".csv", ".parquet", ".pq"):
        raise InputError(
            f"The name {out.name!r} does not say which format to write. End it in .csv, .csv.gz "
            "or .parquet."
        )
    return suffix != ".csv", nullcontext


def _reading_for(model: KruskalModel, stored: dict[str, Any] | None) -> Reading:
    """How the fit's table was read. If it had none, the columns are named as the modes."""
    if stored and stored["findings"]["bins"]:
        reading = Reading.recalled(stored, model).for_later_events()
        reading.options.setdefault("modes", reading.findings.columns)
    else:
        reading = Reading.recalled(None, model)
        bins = (bin_of(labels) for labels in model.labels)
        specs = [f"{n}:{bin}" if bin else n for n, bin in zip(model.mode_names, bins, strict=True)]
        reading = Reading({"modes": reading.options.get("modes", specs)})
    reading.findings.last_yearless = {}  # these are the fit's dates, and not later ones
    # Counts and shared labels do not change the cell that a row is in.
    unused = ("count", "undirected", "mode_names", "on_missing")
    return Reading(
        {name: value for name, value in reading.options.items() if name not in unused},
        replace(reading.findings, label_sets=None),
    )


def _specs_among(names: Sequence[str], reading: Reading, model: KruskalModel) -> list[Any]:
    """A frame may have its columns in another order than the file did, or named as the modes."""
    specs, findings = [], reading.findings
    for mode, spec in enumerate(reading.options["modes"]):
        bin = findings.bins[mode] if findings.bins else None
        columns = [*(findings.columns or ())[mode : mode + 1], model.mode_names[mode]]
        named = [f"{n}:{bin}" if bin and not n.endswith(f":{bin}") else n for n in columns]
        choices = [*named, spec] if position_in(spec) else [spec, *named]
        specs.append(next((own for own in choices if is_among(own, names)), spec))
    return specs


@contextmanager
def _context(
    reading: Reading, given: ReadOptions, executor: Executor, scratch: Location | None
) -> Iterator[ReadContext]:
    place = TemporaryStore(scratch)
    try:
        options = reading.completed(given)
        context = ReadContext(executor, place.location.parent, options, reading.findings)
        yield context
        context.summary.give_warnings()
    finally:
        place.remove()


def _unused_names(wanted: list[str], taken: Sequence[str]) -> list[str]:
    names = []
    for name in wanted:
        own = name
        while own in taken:
            own += "_"
        if own != name:
            warn(f"The events already have a column {name!r}, so the new one is called {own!r}.")
        names.append(own)
    return names


def _column_order(table: Table, first: Table) -> list[int]:
    ours, theirs = table.selection.names, first.selection.names
    if ours == theirs:
        return list(range(len(ours)))
    if sorted(ours) != sorted(set(theirs)):
        raise InputError(
            f"{table.name} and {first.name} have different columns, so they do not make one "
            "table. Run the command once for each."
        )
    return [ours.index(name) for name in theirs]


def _plain_columns(batch: Cells, order: list[int], has_types: bool) -> Iterator[pa.Array]:
    """In the same type for every batch. A text format gives text."""
    for column in (batch.columns[at] for at in order):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        yield column.cast(kind if has_types else pa.string())


def _arrays(frame: pd.DataFrame) -> list[pa.Array]:
    return [pa.array(frame[name], from_pandas=True) for name in frame]
