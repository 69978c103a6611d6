"""The table of formats, and the detection of a text file's. To add one, give its module a row."""

from contextlib import closing
from functools import partial

from dask_cpapr.io import first_lines, formats
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.first_lines import banner, first_line
from dask_cpapr.io.format import Format
from dask_cpapr.io.number_lines import HeaderLines, is_number
from dask_cpapr.io.options import (
    MATRIX_OPTIONS,
    TABLE_OPTIONS,
    TENSOR_OPTIONS,
    TEXT_OPTIONS,
    option,
)
from dask_cpapr.io.text import TextFile

_TABLE = (*TABLE_OPTIONS, *TEXT_OPTIONS)
_LOG = (*TABLE_OPTIONS, "encoding", "decimal")
_NUMBERS = (*TENSOR_OPTIONS, *TEXT_OPTIONS)
_ARRAYS = ("shape", "index_base", "variable")
_TENSOR = "a tensor, not a table"
_plain_text = partial(Format, is_text=True, has_labels=False)

FORMATS = {
    "tns": _plain_text(
        _TENSOR, lambda: formats.frostt, _NUMBERS, lambda: formats.frostt, has_parts=True
    ),
    "mtx": Format(
        _TENSOR,
        lambda: formats.matrix_market,
        (*_NUMBERS, "variable"),
        header=banner(r"[%# ]*matrix ?market\s+(matrix|vector)\b|%%matrixmarket"),
    ),
    "konect": Format(
        _TENSOR,
        lambda: formats.konect,
        _NUMBERS,
        header=banner(r"% *(a?sym|bip) +\w+"),
        may_be_table=True,
        has_parts=True,
    ),
    "docword": Format(
        _TENSOR, lambda: formats.docword, _NUMBERS, header=first_lines.is_docword, may_be_table=True
    ),
    "terms": Format(
        _TENSOR,
        lambda: formats.term_lists,
        _NUMBERS,
        header=first_lines.has_terms,
        may_be_table=True,
    ),
    "wide": Format(
        "read as a matrix",
        lambda: formats.wide,
        (*TEXT_OPTIONS, *MATRIX_OPTIONS, "layout"),
        header=first_lines.has_matrix_comment,
        may_be_table=True,
    ),
    "zeek": Format("a Zeek log", lambda: formats.field_logs, _LOG, header=banner("#separator ")),
    "w3c": Format("a W3C log", lambda: formats.field_logs, _LOG, header=first_lines.is_w3c_log),
    "raw": Format("read by a pattern", lambda: formats.raw_logs, (*_LOG, "pattern")),
    "sptensor": _plain_text(
        _TENSOR,
        lambda: formats.tensor_toolbox,
        _NUMBERS,
        lambda: formats.tensor_toolbox,
        header=lambda lines: lines.begin_with_keyword(("sptensor", "tensor", "matrix", "ktensor")),
        has_parts=True,
        suffixes=(".txt",),
    ),
    "ktensor": _plain_text(
        "a model", model_writer=lambda: formats.tensor_toolbox, suffixes=(".txt", ".tns")
    ),
    "csv": Format(
        "read as a table",
        lambda: formats.delimited,
        _TABLE,
        lambda: formats.delimited,
        lambda: formats.delimited,
        is_text=True,
    ),
    "jsonl": Format(
        "JSON Lines", lambda: formats.json_lines, _LOG, header=first_line(r'\s*\{\s*("|\}|$)')
    ),
    "parquet": Format(
        "a Parquet table",
        lambda: formats.parquet,
        _TABLE,
        lambda: formats.parquet,
        lambda: formats.parquet,
        signature=rb"PAR1[\x00-\x08\x15]",
        suffixes=(".pq",),
    ),
    "xlsx": Format(
        "a workbook",
        lambda: formats.excel,
        (*_TABLE, "sheet"),
        members=lambda names: "xl/workbook.xml" in names,
    ),
    "npy": Format(
        "a dense array", lambda: formats.numpy_files, ("shape",), signature=rb"\x93NUMPY"
    ),
    "npz": Format(
        "an archive of arrays",
        lambda: formats.numpy_files,
        _ARRAYS,
        lambda: formats.numpy_files,
        lambda: formats.numpy_files,
        members=lambda names: bool(names) and all(name.endswith(".npy") for name in names),
    ),
    "mat": Format(
        "a MATLAB file",
        lambda: formats.matlab,
        _ARRAYS,
        lambda: formats.matlab,
        lambda: formats.matlab,
        signature=rb"MATLAB \d\.\d MAT-file",
    ),
    "h5ad": Format("an HDF5 file", lambda: formats.h5ad, _ARRAYS, signature=rb"\x89HDF"),
    "tar": Format("a tar archive. Unpack it first", signature=rb"(?s).{257}ustar(\0|  \0)"),
    "xls": Format(
        "an old or encrypted Office file. Save it as xlsx or CSV", signature=rb"\xd0\xcf\x11\xe0"
    ),
    "ods": Format(
        "an OpenDocument file. Save it as xlsx or CSV",
        members=lambda names: "content.xml" in names and "mimetype" in names,
    ),
    "feather": Format(
        "an Arrow file. Pass pyarrow.feather.read_table(path), or save it as Parquet",
        signature=rb"ARROW1\0",
    ),
    "pickle": Format(
        "a pickle, which could run code and is never loaded. Save it as .npz or Parquet",
        signature=rb"\x80[\x02-\x05]",
    ),
    "json": Format(
        "a JSON array. Write an object per line, as jq -c '.[]' does",
        header=first_line(r"\s*\[\s*(\{|$)"),
    ),
}


def format_of(file: SourceFile, context: ReadContext, *, is_table: bool) -> Format | None:
    """None if the file is empty. Text that no row recognises is .tns if it holds numbers."""
    options = context.options
    if file.kind != "text":
        return FORMATS[file.kind]
    with closing(HeaderLines(TextFile(file, context, has_labels=False), options)) as header:
        if options.pattern is not None:
            return FORMATS["raw"] if header.banner[1] else None
        for name, format in FORMATS.items():
            if not (format.header and format.header(header)):
                continue
            if not (is_table and format.may_be_table):
                return format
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
        return FORMATS["csv"]
    if options.is_matrix:
        return FORMATS["wide"]
    if any(name in options.given() for name in TENSOR_OPTIONS):
        return FORMATS["tns"]
    labelled = [bool(cells) and not is_number(cells[0]) for cells in below]
    # One bad cell among numbers is a fault in a tensor, not the sign of a table.
    if 2 * sum(map(is_number, first)) > len(first) and not (
        labelled[0] and (labelled[1] or has_corner)
    ):
        return FORMATS["tns"]
    is_wide = context.guessed("layout") == "matrix" or formats.wide.is_evident(file, context)
    return FORMATS["wide" if is_wide else "csv"]
