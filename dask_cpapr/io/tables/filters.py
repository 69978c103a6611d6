"""`where` and `exclude`: keeping rows by the values of their cells."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.io.options import option
from dask_cpapr.io.tables.columns import RowFilter, Selection
from dask_cpapr.io.tables.notations import NO_VALUE, as_numpy
from dask_cpapr.io.text import quoted

_MOST_EXAMPLES, _MOST_LOOKED_UP = 100, 5


class ValuesSeen(NamedTuple):
    """For one filter, the values that occurred, and some cells that are like the others."""

    found: set[str | None]
    examples: set[str]


def matching(
    rule: RowFilter, texts: pa.Array, codes: np.ndarray, is_label: bool
) -> tuple[np.ndarray, ValuesSeen]:
    """For each row, whether its cell is among the values. The cells are `texts[codes]`."""
    wanted = [value for value in rule.values if value is not None]
    # A label such as NA is kept as written, but in any other column it stands for an empty cell.
    empty = [] if None not in rule.values else [""] if is_label else NO_VALUE
    listed, texts = _comparable(pa.array([*wanted, *empty], texts.type)), _comparable(texts)
    places = as_numpy(pc.index_in(texts, listed), -1)
    hits = np.flatnonzero(as_numpy(pc.is_in(listed, texts), False))
    found = {wanted[at] if at < len(wanted) else None for at in hits}
    examples: set[str] = set()
    for value in [value for value in wanted if value not in found][:_MOST_LOOKED_UP]:
        for ends in (value,), (value[:3], value[-3:]), ("",):
            for end in ends:
                alike = texts.filter(pc.match_substring(texts, end, ignore_case=True))
                folded = {text.casefold(): text for text in alike[:_MOST_EXAMPLES].to_pylist()}
                examples.update(
                    folded[n] for n in get_close_matches(value.casefold(), folded, cutoff=0)
                )
    return places[codes] >= 0, ValuesSeen(found, examples)


def _comparable(texts: pa.Array) -> pa.Array:
    """With one spelling for 200, 200.0 and 2e+02. An id such as 007 or 1.10 stays as it is."""
    texts = pc.utf8_trim_whitespace(pc.utf8_normalize(texts, "NFKC"))
    is_float = pc.match_substring_regex(texts, r"^-?(\d{1,15}\.0+|\d(\.\d+)?[eE][-+]\d\d?)$")
    if not pc.any(is_float).as_py():
        return texts
    numbers = pc.if_else(is_float, texts, None).cast(pa.float64()).to_pylist()
    plain = [x if x is None else str(int(x)) if x.is_integer() else repr(x) for x in numbers]
    return pc.coalesce(pa.array(plain, texts.type), texts)


def unseen_values(selection: Selection, blocks: Sequence[Sequence[ValuesSeen]]) -> Iterable[str]:
    """A message for each value of `where` that no block has."""
    for number, rule in enumerate(selection.filters):
        found = set().union(*(seen[number].found for seen in blocks))
        examples = sorted(set().union(*(seen[number].examples for seen in blocks)))
        folded = {example.casefold(): example for example in examples}
        for value in rule.values if rule.keeps else ():
            if value not in found:
                near = (
                    get_close_matches((value or "").casefold(), folded, cutoff=0) if value else []
                )
                yield (
                    f"No row has {quoted(value) if value else 'an empty cell'} in column "
                    f"{quoted(selection.title(rule.column))}, as {option('where')} asks."
                    + f" The nearest are {', '.join(quoted(folded[n]) for n in near)}."
                    * bool(near)
                )
