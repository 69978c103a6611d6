"""The rows of a table, each with the cells of a model that it counts for.

The table is read twice. The first pass is that of `ingest`, so dates and labels mean what they did
in the fit. The second reads every column, and finds each row's cells by its line number.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import AllRowsLeftOut, ReadContext
from dask_cpapr.io.options import option
from dask_cpapr.io.tables import dates
from dask_cpapr.io.tables.columns import Selection, no_modes
from dask_cpapr.io.tables.events import kept_rows, parse_tables
from dask_cpapr.io.tables.labelled_rows import ChosenColumns
from dask_cpapr.io.tables.notations import as_numpy
from dask_cpapr.io.tables.parsing import LINE, get_table
from dask_cpapr.io.tables.spellings import without_point_zero
from dask_cpapr.io.tables.table import Cells, Table
from dask_cpapr.runtime.executor import read_ahead
from dask_cpapr.utils.bins import bin_named
from dask_cpapr.utils.labels import UNKNOWN, Labelled, as_text, rows_of_labels


class RowCells(NamedTuple):
    """A row that holds lists has several cells, and a row that has none is not listed."""

    rows: np.ndarray  # for each cell, ascending
    coords: np.ndarray  # shaped (modes, cells)

    def split_before(self, row: int) -> tuple["RowCells", "RowCells"]:
        at = self.rows.searchsorted(row)
        return (
            RowCells(self.rows[:at], self.coords[:, :at]),
            RowCells(self.rows[at:], self.coords[:, at:]),
        )


def cells_by_line(
    tables: Sequence[Table], model: Labelled, context: ReadContext
) -> list[Iterator[RowCells]]:
    """For each table, its cells in blocks. A row is known by its line number or position."""
    selection = tables[0].selection
    if not selection.modes:
        raise no_modes(selection, tables[0].name)
    if len(selection.modes) != len(model.shape):
        raise InputError(
            f"{option('modes')} names {len(selection.modes)} columns, but the model has the modes "
            f"{list(model.mode_names)}. Name one column for each."
        )
    dates.check_date_options(context.options)
    blocks, kept = parse_tables(tables, context), []
    if any(block.rows for own in blocks for block in own):
        try:
            kept = kept_rows(blocks, tables, context)
        except AllRowsLeftOut as error:
            context.summary.warnings.append(str(error))
    # `kept_rows` puts the blocks that needed more work last.
    kept.sort(key=lambda block: block.number)
    finder = _RowFinder(model, selection)
    return [
        map(finder.cells_of, [block for block in kept if block.table == number])
        for number in range(len(tables))
    ]


def rows_with_cells(table: Table, blocks: Iterator[RowCells]) -> Iterator[tuple[Cells, RowCells]]:
    """All columns of `table` in batches, with each cell's row counted from the batch's first."""
    waiting = RowCells(np.zeros(0, np.int64), np.zeros((len(table.selection.modes), 0), np.int64))
    for batch in read_ahead(cells for part in table.parts for cells in part()):
        if not len(batch.numbers):
            continue
        stop = int(batch.numbers[-1]) + 1
        while (not len(waiting.rows) or waiting.rows[-1] < stop) and (more := next(blocks, None)):
            waiting = RowCells(*(np.hstack(both) for both in zip(waiting, more, strict=True)))
        own, waiting = waiting.split_before(stop)
        yield batch, own._replace(rows=batch.numbers.searchsorted(own.rows))


def with_all_columns(context: ReadContext) -> ReadContext:
    """For the second pass, whose remarks would repeat those of the first."""
    options = replace(context.options, reads_all_columns=True)
    return ReadContext(context.executor, context.scratch, options, context.findings)


class _RowFinder:
    def __init__(self, model: Labelled, selection: Selection) -> None:
        pairs = zip(model.labels, model.shape, strict=True)
        self._labels = [np.arange(size) if own is None else own for own, size in pairs]
        self._bins = [mode.bin for mode in selection.modes]
        self._texts = [pa.array(as_text(own), pa.large_string()) for own in self._labels]

    def cells_of(self, block: ChosenColumns) -> RowCells:
        table = get_table(block.file)
        columns = (table[name].combine_chunks() for name in block.modes)
        coords = np.array([self._rows(mode, column) for mode, column in enumerate(columns)])
        is_known = (coords != UNKNOWN).all(axis=0)
        return RowCells(table[LINE].to_numpy()[is_known].astype(np.int64), coords[:, is_known])

    def _rows(self, mode: int, column: pa.Array) -> np.ndarray:
        if bin := self._bins[mode]:
            periods, codes = np.unique(column.to_numpy(), return_inverse=True)
            return np.asarray(
                rows_of_labels(self._labels[mode], bin_named(bin).labels(periods))[codes]
            )
        # A frame keeps the blanks that are trimmed in a file, and may write 1 as 1.0.
        texts, known = column.dictionary, self._texts[mode]
        rows = pc.index_in(texts, known)
        if rows.null_count:
            bare = without_point_zero(pc.utf8_trim_whitespace(texts))
            rows = pc.coalesce(rows, pc.index_in(bare, without_point_zero(known)))
        return np.asarray(as_numpy(rows, UNKNOWN)[column.indices.to_numpy()])
