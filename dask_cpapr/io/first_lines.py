"""Recognising text formats by their first lines."""

import re
from collections.abc import Callable

from dask_cpapr.io.number_lines import HeaderLines

#: Names of a first column that mark a table as a matrix.
MATRIX_CORNER = r"(?i:#? ?(otu|asv|gene|feature|taxon|transcript)[ _.-]?(id|name)?)"


def first_line(pattern: str) -> Callable[[HeaderLines], object]:
    return lambda lines: re.match(pattern, lines.peek())


def banner(pattern: str) -> Callable[[HeaderLines], object]:
    return lambda lines: re.match(pattern, lines.banner[1].lstrip(), re.IGNORECASE)


def is_w3c_log(lines: HeaderLines) -> bool:
    """Given a delimiter or a header, it is read as plain delimited text."""
    is_open = lines.options.delimiter is None and lines.options.header is None
    return is_open and any(line.startswith("#Fields:") for line in lines.comments)


def is_docword(lines: HeaderLines) -> bool:
    cells = [lines.first_cells(skip) for skip in range(4)]
    return list(map(len, cells)) == [1, 1, 1, 3] and all(own[0].isdigit() for own in cells)


def has_terms(lines: HeaderLines) -> bool:
    firsts = (lines.line_start(skip).partition("#")[0] for skip in range(20))
    pattern = r"\s*([-+]?[\d.,]+\s+)?(qid:\d+\s+)?(\d+:[-+\d.eE]+\s*)+"
    found = next((line for line in firsts if len(line.split()) != 1 or ":" in line), "")
    return re.fullmatch(pattern, " ".join(found.split()[:4])) is not None


def has_matrix_comment(lines: HeaderLines) -> bool:
    cells = re.split(r"\s*[\t,;|]\s*", "".join(lines.comments[-1:]).replace('"', "").strip(" \t,;"))
    return len(cells) > 1 and is_matrix_header(cells) and lines.options.layout != "coordinates"


def is_matrix_header(names: list[str]) -> bool:
    """Whether the first name is that of a matrix's rows, and the last is not that of counts."""
    is_count = re.fullmatch(r"(?i)n|x|counts?|values?|freq\w*|weights?|abundance|reads", names[-1])
    return re.fullmatch(MATRIX_CORNER, names[0]) is not None and not is_count
