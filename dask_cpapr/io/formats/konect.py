"""KONECT's lists of edges, whose first line says whether they have a direction."""

import re

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.number_lines import HeaderLines, NumberText, TextLayout
from dask_cpapr.io.options import option


def read(file: SourceFile, context: ReadContext) -> NumberText:
    return NumberText.of(file, context, _layout)


def _layout(header: HeaderLines) -> TextLayout:
    kind, weights = header.banner[1].lstrip("% \t").split()[:2]
    if len(header.cells()) > 3:
        raise InputError(
            f"{header.file} has times in column 4. To bin them, name the columns with "
            f"{option('modes')}: -m 1 -m 2 -m 4:day."
        )
    if "signed" in weights or weights == "dynamic":
        raise InputError(
            f"{header.file} has {weights} weights, which are not counts. To count its edges, name "
            f"the columns with {option('modes')}: -m 1 -m 2."
        )
    # An optional second line has the numbers of edges, rows and columns.
    sizes = "".join(header.comments[1:2]).lstrip("%").split()
    has_sizes = len(sizes) == 3 and all(re.fullmatch("[0-9]{1,100}", size) for size in sizes)
    return TextLayout(
        header.banner[0],
        2,
        header.number_format(),
        header.checked([int(size) for size in sizes[1:]]) if has_sizes else None,
        base=1,
        has_counts=len(header.cells()) == 3,
        is_symmetric=kind == "sym",
        is_square=kind != "bip",
    )
