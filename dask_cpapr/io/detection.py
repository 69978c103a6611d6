"""Detecting the format of a text file from its first lines."""

from contextlib import closing

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.formats import FORMATS
from dask_cpapr.io.number_lines import HeaderLines, is_number
from dask_cpapr.io.options import TENSOR_OPTIONS, EveryColumn, option
from dask_cpapr.io.text import TextFile


def detect_format(file: SourceFile, context: ReadContext) -> str | None:
    """A name in `FORMATS`; None if the file is empty."""
    if file.kind != "text":
        return file.kind
    options = context.options
    is_table = options.modes is not None or options.count is not None
    is_table = is_table or isinstance(options, EveryColumn)
    with closing(HeaderLines(TextFile(file, context, has_labels=False), options)) as header:
        for name, format in FORMATS.items():
            if not format.header or (name == "wide" and options.layout == "coordinates"):
                continue
            if not format.header(header):
                continue
            if not (is_table and format.may_be_table):
                return name
            is_symmetric = name == "konect" and header.banner[1].lstrip("% ").startswith("sym")
            if is_symmetric and not options.undirected:
                context.summary.warnings.append(
                    f"{file} is undirected, but with {option('modes')} each line counts in one "
                    f"direction only. To count both, give {option('undirected')}."
                )
        first, *below = (header.first_cells(skip) for skip in range(3))
        if not (header.banner[1] if is_table else first):
            return None
        has_corner = header.peek()[:1] in ",;\t" or not is_number(first[0]) if first else False
    if is_table:
        return "csv"
    if options.layout == "matrix":
        return "wide"
    if any(name in options.given() for name in TENSOR_OPTIONS):
        return "tns"
    labelled = [bool(cells) and not is_number(cells[0]) for cells in below]
    # One bad cell among numbers is a fault in a tensor, not the sign of a table.
    if 2 * sum(map(is_number, first)) > len(first) and not (
        labelled[0] and (labelled[1] or has_corner)
    ):
        return "tns"
    return "wide" if FORMATS["wide"].function("is_evident")(file, context) else "csv"
