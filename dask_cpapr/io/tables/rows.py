"""Giving dates their years, leaving out bad rows and those outside `between`, and splitting lists.

This comes after the first pass, since which rows are bad depends on how the whole file is read.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import PieceWriter
from dask_cpapr.io.options import option
from dask_cpapr.io.tables.labelled_rows import ChosenColumns
from dask_cpapr.io.tables.notations import as_numpy
from dask_cpapr.io.tables.parsing import LINE, get_table, put_table
from dask_cpapr.io.tables.years import in_years
from dask_cpapr.io.text import above_limit

_MOST_COMBINATIONS = 100_000_000


class RowsKept(NamedTuple):
    blocks: list[ChosenColumns]
    bad: int
    outside: int
    added: int  # by splitting lists


class _Items(NamedTuple):
    """The items of a column of lists. Each row's are `sizes` consecutive ones from `starts`."""

    labels: pa.Array
    starts: np.ndarray
    sizes: np.ndarray


@dataclass(frozen=True)
class RowRules:
    separators: Sequence[str | None]  # per mode
    piece_writer: PieceWriter
    is_tolerant: bool

    def __call__(self, block: ChosenColumns) -> RowsKept:
        counts = [block.counts] if block.counts else []
        table = get_table(block.file).select([*block.modes, *counts, *block.in_range, LINE])
        for name, field, first_year in block.yearless:
            seconds, is_valid = in_years(as_numpy(table[name].combine_chunks(), 0), first_year)
            if not (is_valid.all() or self.is_tolerant):
                raise InputError(
                    f"{block.place} {table[LINE][int(is_valid.argmin())]}: 29 February falls in a "
                    f"year that has none. Correct {option('year')}."
                )
            is_bad = ~is_valid | table[name].is_null().to_numpy()
            periods = pa.array(field.periods(seconds), mask=is_bad)
            table = table.set_column(table.schema.get_field_index(name), name, periods)
        table = table.drop_null()
        readable = len(table)
        for name in block.in_range:
            table = table.filter(table[name])
        table = table.drop_columns(list(block.in_range)).combine_chunks()
        blocks = []
        for part in self._split(table, block) if len(table) else ():
            file = put_table(self.piece_writer.new_file(), part)
            blocks.append(
                block._replace(file=file, rows=len(part), nbytes=part.nbytes, in_range=())
            )
        added = sum(kept.rows for kept in blocks) - len(table)
        return RowsKept(blocks, block.rows - readable, readable - len(table), added)

    def _split(self, table: pa.Table, block: ChosenColumns) -> Iterator[pa.Table]:
        """A row for each way to pick one item from each list of a row."""
        lists = {
            name: _items(table[name].chunk(0), separator)
            for name, separator in zip(block.modes, self.separators, strict=True)
            if separator is not None
        }
        if not lists:
            yield table
            return
        ways = np.prod([items.sizes for items in lists.values()], axis=0, dtype=float)
        if ways[row := int(ways.argmax())] > _MOST_COMBINATIONS:
            raise above_limit(
                f"{block.place} {table[LINE][row]}",
                f"its lists give more than {_MOST_COMBINATIONS:,} combinations of items",
                f"Shorten them, or name fewer columns in {option('split')}.",
            )
        ends = ways.astype(np.int64).cumsum()
        size = self.piece_writer.piece_size
        for start in range(0, int(ends[-1]), size):
            positions = np.arange(start, min(start + size, ends[-1]))
            rows = ends.searchsorted(positions, "right")
            choices, part = ends[rows] - 1 - positions, table.take(rows)
            for name, items in lists.items():
                choices, item = np.divmod(choices, items.sizes[rows])
                column = items.labels.take(items.starts[rows] + item).dictionary_encode()
                part = part.set_column(part.schema.get_field_index(name), name, column)
            yield part


def _items(column: pa.DictionaryArray, separator: str) -> _Items:
    lists = pc.split_pattern(column.dictionary, separator)
    labels = pc.utf8_trim_whitespace(lists.flatten())
    is_filled = as_numpy(pc.not_equal(labels, ""), False)
    owners = pc.list_parent_indices(lists).to_numpy()[is_filled]
    sizes, codes = np.bincount(owners, minlength=len(lists)), column.indices.to_numpy()
    return _Items(labels.filter(is_filled), (sizes.cumsum() - sizes)[codes], sizes[codes])
