"""The first pass over a table: cells become coded labels, periods and counts, in scratch files."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import PieceWriter
from dask_cpapr.io.options import EveryColumn, ReadOptions, option
from dask_cpapr.io.tables import counts, dates
from dask_cpapr.io.tables.columns import Selection
from dask_cpapr.io.tables.notations import (
    Cell,
    ParsedValues,
    NotationChecks,
    as_numpy,
    check_notations,
    is_text,
)
from dask_cpapr.io.tables.table import Cells, Part
from dask_cpapr.io.tables.zones import as_text
from dask_cpapr.io.text import quoted
from dask_cpapr.store.location import Location, damaged, explained
from dask_cpapr.utils.bins import BINS
from dask_cpapr.utils.nonzeros import narrow_counts

COUNT, LINE = "count", "line"
# How R, SQL and spreadsheets write an empty number or date. As labels these are kept.
NO_VALUE = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "None", "NaT", "\\N", "NaN", "nan")


def range_field(number: int) -> str:
    return f"between-{number}"


class TableBlock(NamedTuple):
    """Parsed rows. A field is a mode's number, COUNT, or a `range_field`."""

    file: Location
    rows: int
    nbytes: int
    columns: dict[tuple[str, str], str]  # the file's column for each field and notation
    checks: dict[str, NotationChecks]
    empty_rows: int
    first_empty: Cell | None
    first_trimmed: Cell | None
    place: str


class ParsedPart(NamedTuple):
    blocks: list[TableBlock]
    warnings: list[str]
    repeated_headers: int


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
        warnings: list[str] = []
        blocks, repeated, size = [], 0, self.piece_writer.piece_size
        for cells in part():
            warnings.extend(cells.warnings)
            repeated += cells.repeated_headers
            for start in range(0, len(cells.numbers), size):
                columns = {at: column.slice(start, size) for at, column in cells.columns.items()}
                blocks.append(
                    self._parse(Cells(columns, cells.place, cells.numbers[start:][:size]))
                )
        pa.default_memory_pool().release_unused()
        return ParsedPart(blocks, warnings, repeated)

    def _parse(self, cells: Cells) -> TableBlock:
        coded = {at: self._code(at, cells) for at in cells.columns}
        is_empty = np.logical_or.reduce([column.is_empty for column in coded.values()])
        first_empty = None
        if is_empty[row := int(is_empty.argmax())]:
            name = next(self.selection.names[at] for at in coded if coded[at].is_empty[row])
            first_empty = Cell(int(cells.numbers[row]), cells.place, name)
            if self.options.on_missing == "error":
                remedy = f"leave such rows out by giving {option('on_missing')} as warn"
                if isinstance(self.options, EveryColumn):
                    remedy = "put such rows in a second table without that column"
                raise InputError(
                    f"{first_empty}: the cell in column {quoted(name)} is empty. Fill it in, or "
                    f"{remedy}."
                )
        kept = np.flatnonzero(~is_empty) if first_empty else slice(None)
        numbers = cells.numbers[kept]
        arrays = {LINE: pa.array(numbers.astype(np.min_scalar_type(cells.numbers[-1])))}
        columns: dict[tuple[str, str], str] = {}
        checks: dict[str, NotationChecks] = {}
        trimmed: list[Cell] = []

        def add(field: str, at: int, notations: dict[str, ParsedValues]) -> None:
            values, codes = coded[at].values, coded[at].codes[kept]
            alternatives = [counts.MARKS] if field == COUNT else dates.CONFUSABLE
            is_tolerant = self.options.on_bad_rows == "warn"
            rows = values, codes, cells.place, numbers
            checks[field] = check_notations(
                notations, alternatives, *rows, counts_failures=is_tolerant
            )
            names = list(notations)
            possible = names if is_tolerant else checks[field].possible(names)
            for name in possible:
                own = notations[name]
                same = next(n for n in possible if _are_equal(notations[n], own))
                columns[field, name] = f"{field} {same}"
                if same == name:
                    is_bad = ~own.is_valid[codes] if name in checks[field].failed else None
                    arrays[f"{field} {name}"] = pa.array(own.values[codes], mask=is_bad)

        for number, mode in enumerate(self.selection.modes):
            column = coded[mode.column]
            if mode.bin:
                period, needs_day = BINS[mode.bin].period, mode.bin != "hour-of-day"
                periods = self._dates(column.values, mode.column, period, cells, needs_day)
                add(str(number), mode.column, periods)
                continue
            codes = column.codes[kept]
            labels = self._labels(column.values, mode.column, cells)
            arrays[str(number)] = pa.DictionaryArray.from_arrays(codes, labels, safe=False)
            if column.is_trimmed.any() and len(rows := np.flatnonzero(column.is_trimmed[codes])):
                label = labels[int(codes[rows[0]])].as_py()
                trimmed.append(Cell(int(numbers[rows[0]]), cells.place, label))
        for number, (column_at, first, last) in enumerate(self.selection.between):
            in_range = self._dates(
                coded[column_at].values, column_at, partial(_lies_between, first, last), cells
            )
            add(range_field(number), column_at, in_range)
        if (at := self.selection.count) is not None:
            add(COUNT, at, self._counts(coded[at].values, at, cells))
        table = pa.table(arrays)
        file = put_table(self.piece_writer.new_file(), table)
        left_out = len(cells.numbers) - len(numbers), first_empty, min(trimmed, default=None)
        return TableBlock(file, len(numbers), table.nbytes, columns, checks, *left_out, cells.place)

    def _code(self, at: int, cells: Cells) -> _Coded:
        column = cells.columns[at]
        try:
            values, codes = _distinct(column)
        except pa.ArrowException:
            raise self._wrong_type(at, column.type, "labels, dates or counts", cells) from None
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

    def _dates(
        self,
        values: pa.Array,
        at: int,
        convert: Callable[[np.ndarray], np.ndarray],
        cells: Cells,
        needs_day: bool = True,
    ) -> dict[str, ParsedValues]:
        """Each notation of a column of dates, with `convert` applied to its seconds."""
        wanted, zone = self.options.date_format, self.options.timezone
        notations = dates.read_dates(values, wanted, zone, needs_day=needs_day)
        if notations is None:
            raise self._wrong_type(at, values.type, "dates", cells)
        unread = convert(np.zeros(1, np.int64)).repeat(len(values))
        return {
            name: ParsedValues(convert(seconds) if is_valid.any() else unread, is_valid)
            for name, (seconds, is_valid) in notations.items()
        }

    def _counts(self, values: pa.Array, at: int, cells: Cells) -> dict[str, ParsedValues]:
        notations = counts.read_counts(values, self.options.decimal)
        if notations is None:
            raise self._wrong_type(at, values.type, "counts", cells)
        return {
            name: ParsedValues(narrow_counts(own), ok)
            for name, (own, ok) in notations.items()
        }

    def _wrong_type(self, at: int, kind: pa.DataType, use: str, cells: Cells) -> InputError:
        return InputError(
            f"{cells.place} {cells.numbers[0]}: column {quoted(self.selection.names[at])} has the "
            f"type {kind}, whose values cannot serve as {use}. Convert it, or name another."
        )


def _are_equal(one: ParsedValues, other: ParsedValues) -> bool:
    return all(map(np.array_equal, one, other))


def _lies_between(first: int, last: int, seconds: np.ndarray) -> np.ndarray:
    return (seconds >= first) & (seconds <= last)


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
