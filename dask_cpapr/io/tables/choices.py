"""Choosing, once all blocks are parsed, how each table's dates and numbers are read."""

from collections.abc import Sequence

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.tables import counts, dates, years
from dask_cpapr.io.tables.columns import Field
from dask_cpapr.io.tables.date_checks import doubts
from dask_cpapr.io.tables.notations import NotationChecks
from dask_cpapr.io.tables.parsing import TableBlock
from dask_cpapr.io.tables.table import Table
from dask_cpapr.io.text import quoted
from dask_cpapr.store.location import Location

Blocks = Sequence[Sequence[TableBlock]]  # of each table


def choose(
    field: Field, blocks: Blocks, tables: Sequence[Table], context: ReadContext
) -> list[str]:
    """The notation of `field` in each table.

    A table that is ambiguous alone follows the others, and those already in the store.
    """
    options, findings = context.options, context.findings
    checks = [_checks_of(field, own, context) for own in blocks]
    allowed = [
        dates.choose_notation(own, options.date_format, options.year, field.bin)
        if field.is_date
        else counts.choose_mark(own, options.decimal, table.delimiter, is_count=field.bin is None)
        for table, own in zip(tables, checks, strict=True)
    ]
    is_first = field.name not in findings.ruled_out
    ruled_out = set(findings.ruled_out.get(field.name, ())).union(*(c.failed for c in checks))
    findings.ruled_out[field.name] = sorted(ruled_out)
    chosen, together = [], NotationChecks()
    for table, own, names in zip(tables, checks, allowed, strict=True):
        if len(names) > 1:
            agreed = [name for name in names if name not in ruled_out]
            if not agreed or own.disagreement(agreed):
                raise (dates.ambiguous_dates if field.is_date else counts.ambiguous_mark)(
                    own, names
                )
            names = agreed
        chosen.append(names[0])
        together.add(own)
        title = table.selection.title(table.selection.fields[field.name].column)
        column = f"{table.name}, column {quoted(title)}"
        if not field.is_date:
            counts.record_mark(names[0], own, table.delimiter, context)
        elif options.date_format is None:
            dates.record_notation(names[0], own, column, context)
    # The first files show best what a column is like. A later one may hold a single period.
    for name in dict.fromkeys(chosen) if field.is_date else ():
        bin = field.bin if is_first else None
        for doubt in doubts(name, together, bin, is_given=options.date_format is not None):
            context.summary.warnings.append(f"{column} {doubt}")
    return chosen


def _checks_of(field: Field, blocks: Sequence[TableBlock], context: ReadContext) -> NotationChecks:
    checks, options = NotationChecks(), context.options
    for block in blocks:
        checks.add(block.checks[field.name])
    if field.is_date and options.date_format is None and blocks:
        dates.rule_out_unix_times(checks)
    if options.on_bad_rows != "warn":
        return checks
    if field.is_date:
        return checks.without_bad_rows(dates.candidates(options.date_format, options.year))
    return checks.without_bad_rows([options.decimal] if options.decimal else counts.MARKS)


def chosen_years(
    field: Field, notations: Sequence[str], blocks: Blocks, context: ReadContext
) -> dict[Location, int]:
    """By the file of each block whose dates lack their year, the year of its first."""
    pairs = zip(blocks, notations, strict=True)
    tables = [
        [b for b in own if name == dates.NO_YEAR and b.yearless.get(field.name)]
        for own, name in pairs
    ]
    spans = [[block.yearless[field.name] for block in own] for own in tables]
    if (year := context.options.year) is None or not any(spans):
        return {}
    last_read = context.findings.last_yearless
    after = last_read.get(field.name) if "year" in context.options.inherited else None
    found = {
        block.file: first
        for own, firsts in zip(tables, years.first_years(spans, year, after), strict=True)
        for block, first in zip(own, firsts, strict=True)
    }
    ends = (found[b.file] * years.YEAR + b.yearless[field.name].last for own in tables for b in own)
    last_read[field.name] = max(last_read.get(field.name, 0), *ends)
    return found
