"""From tables of events to pieces of nonzeros."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.options import TENSOR_OPTIONS, EveryColumn, option
from dask_cpapr.io.tables import counts, dates
from dask_cpapr.io.tables.columns import Mode, label_sets
from dask_cpapr.io.tables.interpretations import InterpretationChecks
from dask_cpapr.io.tables.labels import ChosenColumns, label_rows
from dask_cpapr.io.tables.parsing import COUNT, ParsedPart, Parser, TableBlock
from dask_cpapr.io.tables.table import Table
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.display import counted

_EMPTY_CELL = "an empty cell"


def read_tables(tables: Sequence[Table], context: ReadContext) -> ParsedTensor:
    options, first = context.options, tables[0]
    options.refuse(TENSOR_OPTIONS, f"{first.name} is read as a table, whose labels give its shape")
    modes = first.selection.modes
    if not any(mode.bin for mode in modes):
        options.refuse(["date_format", "timezone"], "no mode is a date bin, such as sent:month")
    dates.check_date_options(options)
    sets = label_sets(modes, options.same_labels, options.mode_names)
    for table in tables:
        if options.modes is None and _names(table.selection.modes) != _names(modes):
            raise InputError(
                f"{table.name} and {first.name} have different columns. "
                f"Name those that they share with {option('modes')}."
            )
    blocks = _parse(tables, context)
    if not any(block.rows for own in blocks for block in own):
        if isinstance(options, EveryColumn):
            return ParsedTensor([], [0] * len(modes), _names(modes), [[]] * len(modes))
        cause = "an empty cell in every row" if any(blocks) else "no rows"
        raise InputError(f"{first.name} has {cause}, so the tensor has no nonzeros.")
    chosen = {
        str(number): _decide(blocks, str(number), tables, context)
        for number, mode in enumerate(modes)
        if mode.bin
    }
    if first.selection.count is not None:
        chosen[COUNT] = _decide(blocks, COUNT, tables, context)

    def column(field: str, table: int, block: TableBlock) -> str:
        return block.columns[field, chosen[field][table]] if field in chosen else field

    rows = [
        ChosenColumns(
            block.file,
            block.rows,
            block.nbytes,
            tuple(column(str(number), table, block) for number in range(len(modes))),
            column(COUNT, table, block) if COUNT in chosen else None,
        )
        for table, own in enumerate(blocks)
        for block in own
        if block.rows
    ]
    return label_rows(rows, modes, sets, context)


def _names(modes: Iterable[Mode]) -> list[str]:
    return [mode.name for mode in modes]


def _parse(tables: Sequence[Table], context: ReadContext) -> list[list[TableBlock]]:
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
        context.summary.rows += outcome.repeated_headers
        context.summary.left_out["the header again"] += outcome.repeated_headers
    context.summary.warnings.extend(warnings.values())
    _summarise([block for own in blocks for block in own], context)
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
            f"{counted(empty, 'row')} {'was' if empty == 1 else 'were'} left out for an empty "
            f"cell; the first is at {cell}, in column {quoted(cell.text)}. To refuse such rows, "
            f"give {option('on_missing')} as error."
        )
    if cell := next((block.first_trimmed for block in blocks if block.first_trimmed), None):
        context.summary.notes.append(
            f"Blanks round labels were removed, the first at {cell}: {quoted(cell.text)}."
        )


def _decide(
    blocks: Sequence[Sequence[TableBlock]],
    field: str,
    tables: Sequence[Table],
    context: ReadContext,
) -> list[str]:
    """How `field` is read in each table. One that is ambiguous alone follows the others."""
    checks, allowed = [], []
    for table, own in zip(tables, blocks, strict=True):
        checks.append(InterpretationChecks())
        for block in own:
            checks[-1].add(block.checks[field])
        if field == COUNT:
            allowed.append(counts.choose_mark(checks[-1], context.options.decimal, table.delimiter))
        else:
            allowed.append(dates.choose_interpretation(checks[-1], context.options.date_format))
    chosen = []
    for table, own_checks, names in zip(tables, checks, allowed, strict=True):
        if len(names) > 1:
            agreed = [name for name in names if all(name not in e.failed for e in checks)]
            if not agreed or own_checks.disagreement(agreed):
                refusal = counts.ambiguous_mark if field == COUNT else dates.ambiguous_dates
                raise refusal(own_checks, names)
            names = agreed
        chosen.append(names[0])
        if field == COUNT:
            counts.add_notes(names[0], own_checks, table.delimiter, context.summary)
        elif context.options.date_format is None:
            name = table.selection.names[table.selection.modes[int(field)].column]
            column = f"{table.name}, column {quoted(name)}"
            dates.add_notes(names[0], own_checks, column, context.summary)
    return chosen
