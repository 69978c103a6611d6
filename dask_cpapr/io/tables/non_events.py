"""Lines that programs and people put around a table: rules, counts of rows, and notes."""

import re
from collections.abc import Sequence

_RULE = re.compile(r"[-=+:|_\s]*")
_ROW_COUNT = re.compile(
    r"\(?\d[\d,.]* (rows?|records?|row\(s\))( affected| selected| in set.*| returned)?\)?\.?",
    re.IGNORECASE,
)
_NOTE = re.compile(r"((data )?sources?|(foot)?notes?) ?:|©|copyright \W*\d{4}", re.IGNORECASE)


def is_rule(cells: Sequence[str]) -> bool:
    """Whether these cells are a line of dashes, as a database client draws it."""
    text = "".join(cells)
    return ("--" in text or "==" in text) and _RULE.fullmatch(text) is not None


def is_row_count(cells: Sequence[str]) -> bool:
    return _ROW_COUNT.fullmatch(" ".join(cells).strip()) is not None


def starts_a_note(cells: Sequence[str]) -> bool:
    return _NOTE.match(cells[0].strip()) is not None
