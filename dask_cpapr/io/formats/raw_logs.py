"""Logs that are read by a regular expression: a line is a row, and a named group is a column."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.options import option
from dask_cpapr.io.tables.columns import select
from dask_cpapr.io.tables.notations import BAD_ROWS_SHOWN, LEAVE_OUT, Cell, as_numpy
from dask_cpapr.io.tables.table import Cells, Table
from dask_cpapr.io.text import TextBlock, TextFile, quoted

_QUOTED = r'(?:[^"\\]|\\.)*'
# The common and the combined format, perhaps after a virtual host. A request may be garbage.
_ACCESS = (
    r"^(?:(?P<server>\S+:\d+) )?(?P<host>\S+) (?P<ident>\S+) (?P<user>[^\[]+) \[(?P<time>[^\]]+)\] "
    rf'"(?:(?P<method>[A-Z]+) (?P<path>(?:[^ "?\\]|\\.)*)(?:\?(?P<query>(?:[^ "\\]|\\.)*))?'
    rf'(?: (?P<protocol>{_QUOTED}))?|{_QUOTED})" (?P<status>\d{{3}}|-) (?:(?P<bytes>\d+)|-)'
    rf'(?: "(?P<referer>{_QUOTED})" "(?P<agent>{_QUOTED})")?'
)
# RFC 3164 and RFC 5424, and the former with the times of the latter, as rsyslog writes it.
_SYSLOG = (
    r"^(?:<\d+>(?:1 )?)?(?P<time>[A-Za-z]{3} +\d\d? \d\d:\d\d:\d\d(?:\.\d+)?|\d{4}-\d\d-\d\dT\S+) "
    r"(?P<host>\S+) (?P<program>[^\s:\[]*)(?:[\[ ](?P<pid>\d+)\]?)?:? *(?P<message>.*)"
)
READY_PATTERNS = {"apache": _ACCESS, "nginx": _ACCESS, "syslog": _SYSLOG}
# An escape, a class of characters, or the start of a group.
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]\\])*\]|\((?!\?)|\(\?<(?=\w)", re.DOTALL)


def read(file: SourceFile, context: ReadContext) -> Table:
    given = str(context.options.pattern)
    # Arrow allows only named groups, and in Python's spelling.
    groups = {"(": "(?:", "(?<": "(?P<"}
    pattern = _TOKEN.sub(
        lambda token: groups.get(token[0], token[0]), READY_PATTERNS.get(given, given)
    )
    selection = select(_group_names(pattern), context.options, "The pattern")
    is_tolerant = context.options.on_bad_rows == "warn"
    blocks = TextFile(file, context, has_labels=True).blocks(1)
    parts = (partial(_rows, pattern, selection.wanted, is_tolerant, block) for block in blocks)
    return Table(str(file), selection, parts)


def _group_names(pattern: str) -> list[str]:
    try:
        names = [group.name for group in pc.extract_regex(pa.array([""]), pattern).type]
    except pa.ArrowException as error:
        raise InputError(
            f"{option('pattern')} cannot be used: {error}. It is in the syntax of RE2, which has "
            "no lookaround and no references to groups."
        ) from None
    if not names:
        raise InputError(
            f"{option('pattern')} must be one of {', '.join(READY_PATTERNS)}, or name a group for "
            r"each column, as in (?P<user>\S+) (?P<action>\S+)."
        )
    return names


def _rows(pattern: str, wanted: list[int], is_tolerant: bool, block: TextBlock) -> Iterator[Cells]:
    lines = pc.split_pattern(pa.array([block.read()[:-1]], pa.large_string()), "\n").flatten()
    matches, place = pc.extract_regex(lines, pattern), f"{block.file}, line"
    is_filled = as_numpy(pc.not_equal(pc.ascii_trim_whitespace(lines), ""), False)
    is_row = as_numpy(matches.is_valid(), False) & is_filled
    others = np.flatnonzero(is_filled & ~is_row).tolist()
    bad = [Cell(block.first_line + at, place, lines[at].as_py()) for at in others[:BAD_ROWS_SHOWN]]
    if bad and not is_tolerant:
        raise InputError(
            f"{bad[0]}: {quoted(bad[0].text)} does not match {option('pattern')}. {LEAVE_OUT}"
        )
    columns = {at: matches.field(at).filter(is_row) for at in wanted}
    numbers = block.first_line + np.flatnonzero(is_row)
    yield Cells(columns, place, numbers, unmatched=len(others), first_unmatched=tuple(bad))
