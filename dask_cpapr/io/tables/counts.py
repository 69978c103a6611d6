"""A column of counts, as people and spreadsheets write numbers."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import Guess, ReadContext
from dask_cpapr.io.options import option
from dask_cpapr.io.tables.notations import (
    LEAVE_OUT,
    NotationChecks,
    ParsedValues,
    as_numpy,
    is_text,
)
from dask_cpapr.io.text import quoted
from dask_cpapr.utils import nonzeros
from dask_cpapr.utils.nonzeros import COUNT_RULE

MARKS = (".", ",")
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}’"


def _pattern(decimal: str, thousands: str) -> str:
    spacer = f"[{thousands}{_SPACERS}]"
    # India groups by two, but for the last three digits.
    grouped = rf"[1-9]\d{{0,2}}(({spacer}\d{{3}})*|({spacer}\d\d)*){spacer}\d{{3}}"
    return rf"^[-+]?((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d{{1,3}})?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def without_mark(number: str) -> str:
    """A number from a typed file, written so that both decimal marks read it the same way."""
    match = re.fullmatch(r"(\d+)\.(\d+)(?:[eE]([-+]?\d{1,3}))?", number)
    return f"{match[1]}{match[2]}e{int(match[3] or 0) - len(match[2])}" if match else number


def read_counts(
    values: pa.Array, decimal: str | None, *, is_count: bool = True
) -> dict[str, ParsedValues] | None:
    """A notation per decimal mark; None if the column's type is not for numbers."""
    marks = [decimal] if decimal else MARKS
    if is_text(values):
        return {mark: _notation(_numbers(values, mark), is_count) for mark in marks}
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    if not any(is_kind(values.type) for is_kind in kinds):
        return None
    return dict.fromkeys(marks, _notation(values.cast(pa.float64(), safe=False), is_count))


def choose_mark(
    checks: NotationChecks, decimal: str | None, delimiter: str | None, *, is_count: bool
) -> list[str]:
    """The decimal marks that a file allows: one, unless it is truly ambiguous."""
    possible = checks.possible([decimal] if decimal else MARKS)
    if not possible:
        cell, earlier = max(checks.failed.values()), min(checks.failed.values())
        if not is_count:
            raise InputError(
                f"{cell}: {quoted(cell.text)} is not a number like the others, so it has no bin of "
                f"that width. For dates, name a bin such as hour. {LEAVE_OUT}"
            )
        text = pa.array([cell.text])
        is_number = any(_notation(_numbers(text, mark)).is_valid[0] for mark in MARKS)
        if is_number and decimal:
            problem = f"does not have the {option('decimal')} mark {decimal!r}. Correct it."
        elif is_number and earlier != cell:
            problem = (
                f"has another decimal mark than {quoted(earlier.text)} at {earlier}. "
                "Write the counts in one way."
            )
        else:
            problem = f"is not a count. {COUNT_RULE}"
        raise InputError(
            f"{cell}: {quoted(cell.text)} {problem} {LEAVE_OUT} Their cells then count as 0, "
            f"unless you name them in the fit's {option('missing')}."
        )
    disagreement = checks.disagreement(possible)
    # 1.234 is a plain number, except among semicolons, which go with decimal commas.
    if disagreement and (delimiter == ";" or (delimiter != "," and "," in disagreement[1].text)):
        return possible
    return possible[:1]


def record_mark(
    mark: str, checks: NotationChecks, delimiter: str | None, context: ReadContext
) -> None:
    """Record a guess if the file allows both decimal marks, and the usual one was assumed."""
    if disagreement := checks.disagreement(checks.possible(MARKS)):
        _, cell = disagreement
        evidence = f"{cell}: {quoted(cell.text)} was read with {mark!r} as the decimal mark."
        guess = Guess(mark, evidence, "decimal")
        context.guess("decimal", guess, "note" if delimiter in (",", None) else "warning")


def ambiguous_mark(checks: NotationChecks, possible: list[str]) -> InputError:
    disagreement = checks.disagreement(possible)
    assert disagreement is not None
    _, cell = disagreement
    return InputError(
        f"{cell}: the mark in {quoted(cell.text)} may be for decimals or for thousands, and no "
        f"other count settles it. Give {option('decimal')} as '.' or ','."
    )


def _numbers(text: pa.Array, mark: str) -> pa.Array:
    valid = pc.if_else(pc.match_substring_regex(text, _PATTERNS[mark]), text, None)
    thousands = "," if mark == "." else "."
    bare = pc.replace_substring_regex(valid, rf"^\+|[{thousands}{_SPACERS}]", "")
    return pc.replace_substring(bare, ",", ".").cast(pa.float64())


def _notation(numbers: pa.Array, is_count: bool = True) -> ParsedValues:
    values = as_numpy(numbers, np.nan)
    is_valid = nonzeros.is_count(values) if is_count else np.isfinite(values)
    return ParsedValues(np.where(is_valid, values, 0), is_valid)
