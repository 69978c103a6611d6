"""From tables of events to pieces of nonzeros."""

import shlex
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from dask_cpapr.errors import InputError, NoEventsError
from dask_cpapr.io.context import AllRowsLeftOut, ParsedTensor, ReadContext
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.overlaps import summed
from dask_cpapr.io.period_times import PeriodTimes
from dask_cpapr.io.tables import dates
from dask_cpapr.io.tables.choices import choose, chosen_years
from dask_cpapr.io.tables.columns import COUNT, Mode, Selection, folded_name, label_sets, no_modes
from dask_cpapr.io.tables.filters import unseen_values
from dask_cpapr.io.tables.labelled_rows import ChosenColumns
from dask_cpapr.io.tables.labels import label_rows
from dask_cpapr.io.tables.notations import BAD_ROWS_SHOWN, Cell
from dask_cpapr.io.tables.parsing import FILTERED, UNMATCHED, ParsedPart, Parser, TableBlock
from dask_cpapr.io.tables.rows import RowRules
from dask_cpapr.io.tables.table import Table
from dask_cpapr.io.tables.years import in_years
from dask_cpapr.io.text import quoted
from dask_cpapr.store.location import Location
from dask_cpapr.utils.display import counted

_EMPTY_CELL = "an empty cell"
_BAD_ROW = "a date or count that cannot be read"
_OUTSIDE = "a date outside between"
_SO_NO_NONZEROS = "so the tensor has no nonzeros."


def read_tables(tables: Sequence[Table], context: ReadContext) -> ParsedTensor:
    options, first = context.options, tables[0]
    if not (modes := first.selection.modes):
        raise no_modes(first.selection, first.name)
    if not any(field.is_date for field in first.selection.fields.values()):
        options.refuse(
            ["date_format", "timezone", "year"], "no mode is a date bin, such as sent:month"
        )
    dates.check_date_options(options)
    if options.is_guessed and options.count is None:
        _refuse_other_columns(first, options)
    sets = label_sets(modes, options)
    for table in tables:
        if options.modes is None and _names(table.selection.modes) != _names(modes):
            raise InputError(
                f"{table.name} and {first.name} have different columns. "
                f"Name those that they share with {option('modes')}."
            )
        _check_same_order(table, first)
    blocks = parse_tables(tables, context)
    _summarise([block for own in blocks for block in own], context)
    if not any(block.rows for own in blocks for block in own):
        if context.summary.left_out[FILTERED]:
            # The store's own choice of rows may well leave nothing of a later file.
            is_inherited = not {"where", "exclude"} & set(options.given()) - set(options.inherited)
            raise (NoEventsError if is_inherited else AllRowsLeftOut)(
                f"No row of {first.name} passes {option('where')} and {option('exclude')}. "
                + " ".join(context.summary.warnings[:3])
            )
        if context.summary.left_out[UNMATCHED]:
            raise AllRowsLeftOut(
                f"No line of {first.name} matches {option('pattern')}. Correct it."
            )
        if any(blocks):
            raise AllRowsLeftOut(f"{first.name} has an empty cell in every row, {_SO_NO_NONZEROS}")
        raise NoEventsError(f"{first.name} has no rows, {_SO_NO_NONZEROS}")
    found = context.findings
    found.bins, found.label_sets, found.columns = [mode.bin for mode in modes], sets, _names(modes)
    context.summary.empty_sources |= {
        t.name for t, own in zip(tables, blocks, strict=True) if not own
    }
    return label_rows(kept_rows(blocks, tables, context), modes, sets, context)


def _check_same_order(table: Table, first: Table) -> None:
    """Columns that are given by position must be the same columns in each table."""

    def used(selection: Selection) -> list[str]:
        count = [] if selection.count is None else [selection.count]
        return [
            folded_name(selection.title(at))
            for at in [*(m.column for m in selection.modes), *count]
        ]

    ones, others = table.doubtful_row, first.doubtful_row
    if ones != others and sorted(ones) == sorted(others):
        raise InputError(
            f"{table.name} and {first.name} seem to have the same header in another order. Give "
            f"{option('modes')} by name or, if those lines are events, header=False (--no-header)."
        )
    names = [{folded_name(name) for name in own.selection.names} for own in (table, first)]
    for ours, theirs in zip(used(table.selection), used(first.selection), strict=True):
        if ours != theirs and (ours in names[1] or theirs in names[0]):
            raise InputError(
                f"{table.name} and {first.name} have their columns in another order: one has "
                f"{quoted(ours)} where the other has {quoted(theirs)}. Give {option('modes')} by "
                "name, not by position."
            )


def _refuse_other_columns(table: Table, options: ReadOptions) -> None:
    names, wanted = table.selection.names, table.selection.wanted
    if others := [name for at, name in enumerate(names) if at not in wanted]:
        flags = " ".join(f"-m {shlex.quote(str(spec))}" for spec in options.modes or ())
        raise InputError(
            f"It is not recorded how the earlier events were read, and {table.name} has other "
            f"columns than the modes, such as {quoted(others[0])}. If one holds counts, name it "
            f"with {option('count')}. If each row is one event, name the modes: {flags}."
        )


def kept_rows(
    blocks: Sequence[Sequence[TableBlock]], tables: Sequence[Table], context: ReadContext
) -> list[ChosenColumns]:
    """The rows that become events, with each column in the notation chosen for it."""
    selection = tables[0].selection
    modes = [str(number) for number in range(len(selection.modes))]
    fields = selection.fields
    ranges = [name for name, field in fields.items() if field.between]
    chosen = {name: choose(field, blocks, tables, context) for name, field in fields.items()}
    first_years = {
        name: chosen_years(field, chosen[name], blocks, context) for name, field in fields.items()
    }
    rows: list[ChosenColumns] = []
    unfinished: list[ChosenColumns] = []
    bad_cells: list[Cell] = []
    for table, own in enumerate(blocks):
        names = {field: choices[table] for field, choices in chosen.items()}
        if selection.dated:
            name = selection.dated.name
            _note_dated_rows(own, names[name], first_years[name], tables[table], context)
        for number, block in enumerate(block for block in own if block.rows):
            columns = {field: block.columns[field, name] for field, name in names.items()}
            bad = [c for f, name in names.items() for c in block.checks[f].bad_cells.get(name, ())]
            bad_cells = [*bad_cells, *sorted({cell.number: cell for cell in bad}.values())]
            del bad_cells[BAD_ROWS_SHOWN:]
            yearless = tuple(
                (columns[name], fields[name], years[block.file])
                for name, years in first_years.items()
                if block.file in years
            )
            (unfinished if bad or ranges or yearless or any(selection.separators) else rows).append(
                ChosenColumns(
                    block.file,
                    block.rows,
                    block.nbytes,
                    tuple(columns.get(field, field) for field in modes),
                    columns.get(COUNT),
                    block.place,
                    tuple(columns[field] for field in ranges),
                    table,
                    yearless,
                    number,
                )
            )
    rules, summary = (
        RowRules(
            selection.separators,
            context.piece_writer(len(modes)),
            context.options.on_bad_rows == "warn",
        ),
        context.summary,
    )
    for kept in context.executor.map("select-rows", rules, unfinished):
        rows += kept.blocks
        summary.left_out.update({_BAD_ROW: kept.bad, _OUTSIDE: kept.outside})
        summary.added += kept.added
    _report_left_out(bad_cells, bool(rows), context)
    return rows


def _note_dated_rows(
    blocks: Sequence[TableBlock],
    notation: str,
    first_years: dict[Location, int],
    table: Table,
    context: ReadContext,
) -> None:
    summary, found = (
        context.summary,
        {b.file: b.dated_rows[notation] for b in blocks if notation in b.dated_rows},
    )
    summary.checksums.append((table.name, summed([own.checksums for own in found.values()])))
    for file, (_, times) in found.items():
        if times and file in first_years:
            first, last = in_years(np.array(times[:2]), first_years[file]).values.tolist()
            times = PeriodTimes(first, last, times.rows)
        summary.times = PeriodTimes.joined([summary.times, times])


def _report_left_out(bad_cells: Sequence[Cell], any_is_kept: bool, context: ReadContext) -> None:
    bad, outside = (context.summary.left_out[reason] for reason in (_BAD_ROW, _OUTSIDE))
    shown = "; ".join(f"{cell}: {quoted(cell.text)}" for cell in bad_cells)
    if not any_is_kept and outside:
        raise AllRowsLeftOut(f"No row has its date in the range of {option('between')}. Widen it.")
    if not any_is_kept:
        raise AllRowsLeftOut(
            f"No row has dates and counts that can be read, {_SO_NO_NONZEROS} See {shown}. Check "
            f"the columns, or give {option('date_format')}."
        )
    if bad:
        context.summary.warnings.append(
            f"{_rows_were(bad)} left out for {_BAD_ROW}{', first' if bad > 1 else ''} at {shown}."
        )
    if outside and "between" in context.options.inherited:
        context.summary.warnings.append(
            f"{_rows_were(outside)} left out, since the store was made with {option('between')}. "
            "To keep them, give a wider range."
        )


def _rows_were(rows: int) -> str:
    return f"{counted(rows, 'row')} {'was' if rows == 1 else 'were'}"


def _names(modes: Iterable[Mode]) -> list[str]:
    return [mode.name for mode in modes]


def parse_tables(tables: Sequence[Table], context: ReadContext) -> list[list[TableBlock]]:
    """The blocks of each table. Many small files are parsed side by side."""
    piece_writer = context.piece_writer(len(tables[0].selection.modes))
    parsers = [Parser(t.selection, context.options, piece_writer, t.is_typed_in) for t in tables]
    tasks = (
        (number, partial(parsers[number], part))
        for number, table in enumerate(tables)
        for part in table.parts
    )
    outcomes = list(context.map("parse-table", _run, tasks))
    for number, table in enumerate(tables):
        if table.delayed_parts:
            from dask import delayed

            parse = delayed(parsers[number].__call__, pure=False)
            found = context.executor.compute([parse(part) for part in table.delayed_parts])
            outcomes.extend((number, outcome) for outcome in found)
    blocks: list[list[TableBlock]] = [[] for _ in tables]
    warnings: dict[int, str] = {}
    for number, outcome in outcomes:
        blocks[number].extend(outcome.blocks)
        for warning in outcome.warnings:
            warnings.setdefault(number, warning)
        context.summary.rows += outcome.left_out.total()
        context.summary.left_out += outcome.left_out
    context.summary.warnings.extend(warnings.values())
    if lines := [cell for _, outcome in outcomes for cell in outcome.unmatched][:BAD_ROWS_SHOWN]:
        context.summary.warnings.append(
            f"{_rows_were(context.summary.left_out[UNMATCHED])} left out for {UNMATCHED}, first at "
            f"{'; '.join(f'{cell}: {quoted(cell.text)}' for cell in lines)}."
        )
    seen = [own for _, outcome in outcomes for own in outcome.values_seen]
    if seen and "where" not in context.options.inherited:
        context.summary.warnings[:0] = unseen_values(tables[0].selection, seen)
    return blocks


def _run(task: tuple[int, Callable[[], ParsedPart]]) -> tuple[int, ParsedPart]:
    number, parse = task
    return number, parse()


def _summarise(blocks: Sequence[TableBlock], context: ReadContext) -> None:
    empty = sum(block.empty_rows for block in blocks)
    context.summary.rows += empty + sum(block.rows for block in blocks)
    context.summary.left_out[_EMPTY_CELL] += empty
    if cell := next((block.first_empty for block in blocks if block.first_empty), None):
        context.summary.warnings.append(
            f"{_rows_were(empty)} left out for an empty cell; the first is at {cell}, in column "
            f"{quoted(cell.text)}. To refuse such rows, give {option('on_missing')} as error."
        )
    if cell := next((block.first_trimmed for block in blocks if block.first_trimmed), None):
        context.summary.notes.append(
            f"Spaces around labels were removed, the first at {cell}: {quoted(cell.text)}."
        )
