"""Choosing, once all blocks are parsed, how each table's dates and counts are read."""

from collections.abc import Sequence

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.tables import counts, dates
from dask_cpapr.io.tables.columns import Selection
from dask_cpapr.io.tables.notations import NotationChecks
from dask_cpapr.io.tables.parsing import COUNT, TableBlock, range_field
from dask_cpapr.io.tables.table import Table
from dask_cpapr.io.text import quoted


def measured_columns(selection: Selection) -> dict[str, int]:
    """The column of each field that holds dates or counts."""
    fields = {str(number): mode.column for number, mode in enumerate(selection.modes) if mode.bin}
    fields |= {range_field(number): own[0] for number, own in enumerate(selection.between)}
    return fields if selection.count is None else fields | {COUNT: selection.count}


def choose(
    field: str,
    blocks: Sequence[Sequence[TableBlock]],
    tables: Sequence[Table],
    context: ReadContext,
) -> list[str]:
    """How `field` is read in each table.

    A table that is ambiguous alone follows the others, and those already in the store.
    """
    options = context.options
    checks = [_checks_of(field, own, context) for own in blocks]
    allowed = [
        counts.choose_mark(own, options.decimal, table.delimiter)
        if field == COUNT
        else dates.choose_notation(own, options.date_format)
        for table, own in zip(tables, checks, strict=True)
    ]
    ruled_out = set(context.findings.ruled_out.get(field, ())).union(*(c.failed for c in checks))
    context.findings.ruled_out[field] = sorted(ruled_out)
    chosen = []
    for table, own, names in zip(tables, checks, allowed, strict=True):
        if len(names) > 1:
            agreed = [name for name in names if name not in ruled_out]
            if not agreed or own.disagreement(agreed):
                refusal = counts.ambiguous_mark if field == COUNT else dates.ambiguous_dates
                raise refusal(own, names)
            names = agreed
        chosen.append(names[0])
        if field == COUNT:
            counts.add_notes(names[0], own, table.delimiter, context.summary)
        elif options.date_format is None:
            name = table.selection.names[measured_columns(table.selection)[field]]
            dates.add_notes(names[0], own, f"{table.name}, column {quoted(name)}", context.summary)
    return chosen


def _checks_of(
    field: str, blocks: Sequence[TableBlock], context: ReadContext
) -> NotationChecks:
    checks, options = NotationChecks(), context.options
    for block in blocks:
        checks.add(block.checks[field])
    if field != COUNT and options.date_format is None and blocks:
        dates.rule_out_unix_times(checks)
    if options.on_bad_rows != "warn":
        return checks
    wanted = options.decimal if field == COUNT else options.date_format
    every = counts.MARKS if field == COUNT else dates.DATE_FORMATS
    return checks.without_bad_rows([wanted] if wanted else every)
