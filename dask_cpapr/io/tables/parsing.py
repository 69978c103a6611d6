"""The first pass over a table: cells become coded labels, periods and counts, in scratch files."""

from collections import Counter
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io import overlaps
from dask_cpapr.io.context import PieceWriter
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.tables import counts, dates
from dask_cpapr.io.tables.columns import COUNT, Field, Selection
from dask_cpapr.io.tables.fields import DatedRows, ParsedFields, label_hashes
from dask_cpapr.io.tables.filters import ValuesSeen, matching
from dask_cpapr.io.tables.notations import (
    NO_VALUE,
    Cell,
    NotationChecks,
    ParsedValues,
    as_numpy,
    is_text,
)
from dask_cpapr.io.tables.table import Cells, Part
from dask_cpapr.io.tables.years import YearlessSpan
from dask_cpapr.io.tables.zones import as_text
from dask_cpapr.io.text import quoted
from dask_cpapr.store.location import Location, damaged, explained

LINE = "line"
REPEATED_HEADER, UNMATCHED, FILTERED = (
    "the header again",
    "no match of the pattern",
    "a value that is not wanted",
)


class TableBlock(NamedTuple):
    """Parsed rows."""

    file: Location
    rows: int
    nbytes: int
    columns: dict[tuple[str, str], str]  # the file's column for each field and notation
    checks: dict[str, NotationChecks]
    empty_rows: int
    first_empty: Cell | None
    first_trimmed: Cell | None
    place: str
    yearless: dict[str, YearlessSpan]  # by field
    dated_rows: dict[str, DatedRows]  # by the notation of the first mode of dates


class ParsedPart(NamedTuple):
    blocks: list[TableBlock]
    warnings: list[str]
    left_out: Counter[str]  # before the blocks were made
    unmatched: list[Cell]
    values_seen: list[list[ValuesSeen]]


class _Coded(NamedTuple):
    values: pa.Array  # distinct, or nearly
    codes: np.ndarray
    is_empty: np.ndarray  # per row
    is_trimmed: np.ndarray  # per value


@dataclass(frozen=True)
class Parser:
    selection: Selection
    options: ReadOptions
    piece_writer: PieceWriter
    is_typed_in: bool

    def __call__(self, part: Part) -> ParsedPart:
        parsed, size = ParsedPart([], [], Counter(), [], []), self.piece_writer.piece_size
        for cells in part():
            parsed.warnings.extend(cells.warnings)
            parsed.unmatched.extend(cells.first_unmatched)
            parsed.left_out.update(
                {REPEATED_HEADER: cells.repeated_headers, UNMATCHED: cells.unmatched}
            )
            for start in range(0, len(cells.numbers), size):
                columns = {at: column.slice(start, size) for at, column in cells.columns.items()}
                rows = Cells(columns, cells.place, cells.numbers[start:][:size])
                rows = self._filtered(self._with_joined(rows), parsed)
                parsed.blocks.extend([self._parse(rows)] if len(rows.numbers) else [])
        pa.default_memory_pool().release_unused()
        return parsed

    def _with_joined(self, cells: Cells) -> Cells:
        def text(at: int) -> pa.Array:
            values, codes, is_empty, _ = self._code(at, cells)
            # A typed column of days may be one of times at midnight.
            texts = pc.replace_substring_regex(
                self._labels(values, at, cells), r"(\d)[ T]00:00:00$", r"\1"
            )
            return pc.if_else(is_empty, None, texts.take(codes))

        for at, parts in enumerate(self.selection.joined, len(self.selection.names)):
            blank = pa.scalar(" ", pa.large_string())
            cells.columns[at] = pc.binary_join_element_wise(*map(text, parts), blank)
        return cells

    def _filtered(self, cells: Cells, parsed: ParsedPart) -> Cells:
        """This comes first, so that a row which is not wanted may hold anything."""
        if not self.selection.filters:
            return cells
        is_kept, seen = np.ones(len(cells.numbers), bool), []
        labels = {mode.column for mode in self.selection.modes if not mode.bin}
        for rule in self.selection.filters:
            values, codes = self._distinct(rule.column, cells)
            values = pc.if_else(values.is_null(nan_is_null=True), None, values)
            texts = self._labels(values, rule.column, cells)
            is_match, own = matching(rule, texts, codes, rule.column in labels)
            is_kept &= is_match == rule.keeps
            seen.append(own)
        parsed.values_seen.append(seen)
        parsed.left_out[FILTERED] += int((~is_kept).sum())
        columns = {at: _filter(cells.columns[at], is_kept) for at in self.selection.needed}
        return Cells(columns, cells.place, cells.numbers[is_kept])

    def _parse(self, cells: Cells) -> TableBlock:
        coded = {at: self._code(at, cells) for at in sorted(self.selection.needed)}
        is_empty = np.logical_or.reduce([column.is_empty for column in coded.values()])
        first_empty = None
        if is_empty[row := int(is_empty.argmax())]:
            name = next(self.selection.title(at) for at in coded if coded[at].is_empty[row])
            first_empty = Cell(int(cells.numbers[row]), cells.place, name)
            if self.options.on_missing == "error":
                raise InputError(
                    f"{first_empty}: the cell in column {quoted(name)} is empty. Fill it in, or "
                    f"leave such rows out by giving {option('on_missing')} as warn."
                )
        kept = np.flatnonzero(~is_empty) if first_empty else slice(None)
        numbers, codes = cells.numbers[kept], {at: own.codes[kept] for at, own in coded.items()}
        arrays = {LINE: pa.array(numbers.astype(np.min_scalar_type(cells.numbers[-1])))}
        trimmed, hashes = [], np.zeros(len(numbers), np.uint64)
        for number, mode in enumerate(self.selection.modes):
            if mode.bin:
                continue
            column, own = coded[mode.column], codes[mode.column]
            labels = self._labels(column.values, mode.column, cells)
            arrays[str(number)] = pa.DictionaryArray.from_arrays(own, labels, safe=False)
            hashes = (
                overlaps.mixed(hashes, label_hashes(labels)[own])
                if self.selection.dated
                else hashes
            )
            if column.is_trimmed.any() and len(rows := np.flatnonzero(column.is_trimmed[own])):
                trimmed.append(
                    Cell(int(numbers[rows[0]]), cells.place, labels[int(own[rows[0]])].as_py())
                )
        fields = ParsedFields(arrays, self.options)
        for field in self.selection.fields.values():
            values = coded[field.column].values
            fields.add(
                field,
                self._notations(field, values, cells),
                values,
                codes[field.column],
                cells.place,
                numbers,
            )
        table = pa.table(arrays)
        file = put_table(self.piece_writer.new_file(), table)
        left_out = len(cells.numbers) - len(numbers), first_empty, min(trimmed, default=None)
        dated = fields.dated_rows(self.selection, codes, hashes)
        found = fields.columns, fields.checks, *left_out, cells.place, fields.yearless, dated
        return TableBlock(file, len(numbers), table.nbytes, *found)

    def _distinct(self, at: int, cells: Cells) -> tuple[pa.Array, np.ndarray]:
        try:
            return _distinct(cells.columns[at])
        except pa.ArrowException:
            raise self._wrong_type(
                at, cells.columns[at].type, "labels, dates or counts", cells
            ) from None

    def _code(self, at: int, cells: Cells) -> _Coded:
        values, codes = self._distinct(at, cells)
        is_empty = as_numpy(values.is_null(nan_is_null=True), True)
        is_trimmed = np.zeros(len(values), bool)
        if is_text(values):
            bare = pc.utf8_trim_whitespace(values)
            is_measured = at in self.selection.measured
            is_empty = is_empty | as_numpy(
                pc.is_in(bare, pa.array(NO_VALUE if is_measured else [""], bare.type)), True
            )
            for mode, separator in zip(
                self.selection.modes, self.selection.separators, strict=True
            ):
                if mode.column == at and separator is not None:  # a list may have no items
                    items = pc.utf8_trim_whitespace(pc.replace_substring(values, separator, ""))
                    is_empty = is_empty | as_numpy(pc.equal(items, ""), True)
            if is_measured or self.is_typed_in:
                is_trimmed = as_numpy(pc.not_equal(bare, values), False)
                values = pc.if_else(is_empty, None, bare)
        return _Coded(values, codes, is_empty[codes], is_trimmed)

    def _labels(self, values: pa.Array, at: int, cells: Cells) -> pa.Array:
        try:
            text = as_text(values)
        except pa.ArrowException:
            raise self._wrong_type(at, values.type, "labels", cells) from None
        if pa.types.is_floating(values.type):  # pandas makes floats of integers with a gap
            wide = as_numpy(values.cast(pa.float64()), np.nan)
            is_whole = (wide == np.floor(wide)) & (np.abs(wide) <= 2**53)
            whole = pa.array(np.where(is_whole, wide, 0).astype(np.int64)).cast(text.type)
            text = pc.if_else(is_whole, whole, text)
        elif pa.types.is_decimal(values.type):
            text = pa.array(
                [None if v is None else plain_digits(v) for v in values.to_pylist()], text.type
            )
        elif pa.types.is_temporal(values.type):  # the same label whatever the unit
            text = pc.replace_substring_regex(text, r"(?:\.0+|(\.\d*[1-9])0*)($|[-+Z])", r"\1\2")
        return text.fill_null("")

    def _notations(self, field: Field, values: pa.Array, cells: Cells) -> dict[str, ParsedValues]:
        if field.is_date:
            found = dates.read_dates(values, self.options, field.bin)
        else:
            found = counts.read_counts(values, self.options.decimal, is_count=field.name == COUNT)
        if found is None:
            use = "dates" if field.is_date else "numbers" if field.bin else "counts"
            raise self._wrong_type(field.column, values.type, use, cells)
        return found

    def _wrong_type(self, at: int, kind: pa.DataType, use: str, cells: Cells) -> InputError:
        return InputError(
            f"{cells.place} {cells.numbers[0]}: column {quoted(self.selection.title(at))} has the "
            f"type {kind}, whose values cannot serve as {use}. Convert it, or name another."
        )


def _filter(column: pa.Array | pa.ChunkedArray, is_kept: np.ndarray) -> pa.Array:
    is_view = pa.types.is_string_view(column.type)  # which Arrow cannot filter
    return (column.cast(pa.large_string()) if is_view else column).filter(is_kept)


def _distinct(column: pa.Array | pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """A column's distinct values, and each row's place among them."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):  # a long value is not copied for each of its rows
        used = column.indices.dictionary_encode(null_encoding="encode")
        values, codes = _distinct(without_views(column).dictionary.take(used.dictionary))
        return values, codes[used.indices.to_numpy()]
    if isinstance(column.type, pa.BaseExtensionType) or pa.types.is_duration(column.type):
        column = _plain(column)
    if pa.types.is_null(column.type) or pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    elif pa.types.is_float16(column.type):
        column = column.cast(pa.float32())
    encoded = column.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()


def without_views(column: pa.Array) -> pa.Array:
    """Polars gives its categories as string views, which Arrow can neither take nor join."""
    if not pa.types.is_dictionary(column.type) or not pa.types.is_string_view(
        column.type.value_type
    ):
        return column
    return pa.DictionaryArray.from_arrays(column.indices, column.dictionary.cast(pa.large_string()))


def plain_digits(number: Decimal) -> str:
    """A decimal as a label: no exponent, and no zeros after the point of a whole number."""
    is_whole = number.is_finite() and number == number.to_integral_value()
    return str(int(number)) if is_whole else format(number, "f")


def _plain(column: pa.Array) -> pa.Array:
    """Periods, intervals, durations and UUIDs as text, since their storage means nothing."""
    name = getattr(column.type, "extension_name", "")
    # As Python objects, durations would be spelled one way in nanoseconds and another in the rest.
    needs_pandas = name.startswith("pandas.") or pa.types.is_duration(column.type)
    values = column.to_pandas() if needs_pandas else column.to_pylist()
    is_there = as_numpy(column.is_valid(), False)
    return pa.array([str(v) if there else None for v, there in zip(values, is_there, strict=True)])


def put_table(file: Location, table: pa.Table) -> Location:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    with explained("write", file):
        file.write(memoryview(sink.getvalue()))
    return file


def get_table(file: Location) -> pa.Table:
    with explained("read", file):
        data = file.read()
    try:
        return pa.ipc.open_stream(data).read_all()
    except (pa.ArrowException, OSError):
        raise damaged(file, "was cut short") from None
