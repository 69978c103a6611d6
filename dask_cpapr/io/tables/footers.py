"""Leaving out the notes, and the count of rows, that follow a delimited table."""

from dataclasses import dataclass

from dask_cpapr.io.context import ReadSummary
from dask_cpapr.io.tables.columns import Selection
from dask_cpapr.io.tables.non_events import is_row_count, is_rule, starts_a_note
from dask_cpapr.io.tables.records import COMMENT_MARKS, Quoting, rows_in
from dask_cpapr.io.tables.table import TextRow
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.display import counted

_LONGEST_FOOTER = 2**15


@dataclass(frozen=True)
class WithoutFooter:
    """A record splitter that holds back what could be a footer, until the file ends or goes on.

    A footer begins after a blank line, or with a rule, a count or a word such as "Source:". A
    short last line without any of those is left to be refused, as the file may be cut short.
    """

    quoting: Quoting
    selection: Selection
    name: str
    summary: ReadSummary

    def __call__(self, data: bytes, is_last: bool) -> tuple[bytes, bytes]:
        records, rest = self.quoting(data, is_last)
        cut = records.find(b"\n", -_LONGEST_FOOTER) + 1 if len(records) > _LONGEST_FOOTER else 0
        while records.count(b'"', cut) % 2:
            cut = records.index(b"\n", cut) + 1
        tail = records[cut:]
        line, footer = self._footer(list(rows_in(tail, 0, self.quoting.delimiter)))
        end = len(records) - len(tail.split(b"\n", line)[-1])
        if not is_last or rest:
            return records[:end], records[end:] + rest
        if notes := [row for row in footer if not (is_rule(row.cells) or is_row_count(row.cells))]:
            self.summary.warnings.append(
                f"{self.name}: left out {counted(len(notes), 'line')} of notes below the table, "
                f"from {quoted(' '.join(notes[0].cells))} on."
            )
        return records[:end], b""

    def _footer(self, rows: list[TextRow]) -> tuple[int, list[TextRow]]:
        """The line after the last that is surely part of the table, and the rows from there."""
        start = len(rows)
        for at in reversed(range(len(rows))):
            cells, end_of_previous = rows[at].cells, rows[at - 1].next_line if at else 0
            is_event = self.selection.used[-1] < len(cells) <= len(self.selection.names)
            is_apart = rows[at].line > end_of_previous
            if is_event:  # by its number of cells, so only clear signs count
                is_counted = is_row_count(cells) and cells[0].startswith("(")
                if not (is_counted or (is_apart and starts_a_note(cells))):
                    break
                start = at
            elif (
                is_row_count(cells)
                or is_rule(cells)
                or starts_a_note(cells)
                or (is_apart and not cells[0].startswith(COMMENT_MARKS))
            ):
                start = at
        return (rows[start - 1].next_line if start else 0), rows[start:]
