"""From tables of events to pieces of nonzeros."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from dask_cpapr.display import counted
from dask_cpapr.errors import InputError
from dask_cpapr.readers.job import Job, Parsed
from dask_cpapr.readers.options import TENSOR_OPTIONS, option
from dask_cpapr.readers.tables import counts, dates
from dask_cpapr.readers.tables.columns import Mode, label_sets
from dask_cpapr.readers.tables.labelling import Rows, label_rows
from dask_cpapr.readers.tables.parsing import COUNT, Block, Outcome, Parser
from dask_cpapr.readers.tables.readings import Evidence
from dask_cpapr.readers.tables.table import Table
from dask_cpapr.readers.text import quoted

_EMPTY_CELL = "an empty cell"


def read_tables(tables: Sequence[Table], job: Job) -> Parsed:
    options, first = job.options, tables[0]
    options.refuse(TENSOR_OPTIONS, f"{first.name} is read as a table, whose labels give its shape")
    modes = first.selection.modes
    if not any(mode.bin for mode in modes):
        options.refuse(["date_format", "timezone"], "no mode is a date bin, such as sent:month")
    dates.check_date_options(options)
    sets = label_sets(modes, options.same_labels)
    for table in tables:
        if options.modes is None and _names(table.selection.modes) != _names(modes):
            raise InputError(
                f"{table.name} and {first.name} have different columns. "
                f"Name those that they share with {option('modes')}."
            )
    blocks = _parse(tables, job)
    if not any(block.rows for own in blocks for block in own):
        cause = "an empty cell in every row" if any(blocks) else "no rows"
        raise InputError(f"{first.name} has {cause}, so the tensor has no nonzeros.")
    chosen = {
        str(number): _decide(blocks, str(number), tables, job)
        for number, mode in enumerate(modes)
        if mode.bin
    }
    if first.selection.count is not None:
        chosen[COUNT] = _decide(blocks, COUNT, tables, job)

    def column(field: str, table: int, block: Block) -> str:
        return block.columns[field, chosen[field][table]] if field in chosen else field

    rows = [
        Rows(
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
    return label_rows(rows, modes, sets, job)


def _names(modes: Iterable[Mode]) -> list[str]:
    return [mode.name for mode in modes]


def _parse(tables: Sequence[Table], job: Job) -> list[list[Block]]:
    """The blocks of each table. Many small files are parsed side by side."""
    shelf = job.shelf(len(tables[0].selection.modes))
    parsers = [Parser(t.selection, job.options, shelf, t.is_typed_in) for t in tables]
    tasks = (
        (number, partial(parsers[number], part))
        for number, table in enumerate(tables)
        for part in table.parts
    )
    outcomes = list(job.map("parse-table", _run, tasks))
    for number, table in enumerate(tables):
        if table.delayed_parts:
            from dask import delayed

            parse = delayed(parsers[number].__call__, pure=False)
            found = job.executor.compute([parse(part) for part in table.delayed_parts])
            outcomes.extend((number, outcome) for outcome in found)
    blocks: list[list[Block]] = [[] for _ in tables]
    warnings: dict[int, str] = {}
    for number, outcome in outcomes:
        blocks[number].extend(outcome.blocks)
        for warning in outcome.warnings:
            warnings.setdefault(number, warning)
        job.account.rows += outcome.repeated_headers
        job.account.left_out["the header again"] += outcome.repeated_headers
    job.account.warnings.extend(warnings.values())
    _account_for([block for own in blocks for block in own], job)
    return blocks


def _run(task: tuple[int, Callable[[], Outcome]]) -> tuple[int, Outcome]:
    number, parse = task
    return number, parse()


def _account_for(blocks: Sequence[Block], job: Job) -> None:
    empty = sum(block.empty_rows for block in blocks)
    job.account.rows += empty + sum(block.rows for block in blocks)
    job.account.left_out[_EMPTY_CELL] += empty
    if cell := next((block.first_empty for block in blocks if block.first_empty), None):
        job.account.warnings.append(
            f"{counted(empty, 'row')} {'was' if empty == 1 else 'were'} left out for an empty "
            f"cell; the first is at {cell}, in column {quoted(cell.text)}. To refuse such rows, "
            f"give {option('on_missing')} as error."
        )
    if cell := next((block.first_trimmed for block in blocks if block.first_trimmed), None):
        job.account.notes.append(
            f"Blanks round labels were removed, the first at {cell}: {quoted(cell.text)}."
        )


def _decide(
    blocks: Sequence[Sequence[Block]], field: str, tables: Sequence[Table], job: Job
) -> list[str]:
    """The reading of `field` in each table. One that is ambiguous alone follows the others."""
    evidence, allowed = [], []
    for table, own in zip(tables, blocks, strict=True):
        evidence.append(Evidence())
        for block in own:
            evidence[-1].add(block.evidence[field])
        if field == COUNT:
            allowed.append(counts.choose_mark(evidence[-1], job.options.decimal, table.delimiter))
        else:
            allowed.append(dates.choose_reading(evidence[-1], job.options.date_format))
    chosen = []
    for table, own_evidence, names in zip(tables, evidence, allowed, strict=True):
        if len(names) > 1:
            agreed = [name for name in names if all(name not in e.refuted for e in evidence)]
            if not agreed or own_evidence.dispute(agreed):
                refusal = counts.ambiguous_mark if field == COUNT else dates.ambiguous_reading
                raise refusal(own_evidence, names)
            names = agreed
        chosen.append(names[0])
        if field == COUNT:
            counts.account_for(names[0], own_evidence, table.delimiter, job.account)
        elif job.options.date_format is None:
            name = table.selection.names[table.selection.modes[int(field)].column]
            column = f"{table.name}, column {quoted(name)}"
            dates.account_for(names[0], own_evidence, column, job.account)
    return chosen
