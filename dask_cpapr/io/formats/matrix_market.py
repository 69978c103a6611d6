"""Matrix Market files."""

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.number_lines import HeaderLines, NumberText, TextLayout
from dask_cpapr.io.text import line_error, quoted

_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric"),
)


def read(file: SourceFile, context: ReadContext) -> NumberText:
    return NumberText.of(file, context, _layout)


def _layout(header: HeaderLines) -> TextLayout:
    line, banner = header.banner
    words = banner.lower().partition("market")[2].split()
    if not banner.lstrip().startswith(("%", "#")):
        header.take("the banner")
    for word, allowed in zip([*words, "", "", "", ""], _WORDS, strict=False):
        if word not in allowed:
            raise line_error(
                header.file,
                line,
                f"a Matrix Market file of counts has {' or '.join(allowed)} where this has "
                f"{quoted(word)}.",
            )
    is_symmetric, is_dense = words[3] == "symmetric", words[1] == "array"
    if is_dense:
        rows, columns = header.shape(2)
        entries = rows * (rows + 1) // 2 if is_symmetric else rows * columns
    else:
        rows, columns, entries = header.integers(3, "the rows, the columns and the entries")
    if is_symmetric and rows != columns:
        raise header.line_error(
            f"a symmetric matrix cannot be {rows} x {columns}. Correct the header."
        )
    return TextLayout(
        header.line + 1,
        2,
        header.number_format(),
        header.checked([rows, columns]),
        entries,
        base=1,
        has_counts=words[2] != "pattern",
        is_symmetric=is_symmetric,
        dense_order="F" if is_dense else None,
    )
