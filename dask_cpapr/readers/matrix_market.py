"""Matrix Market files."""

from dask_cpapr.readers.layout import Header, Layout
from dask_cpapr.readers.text import fault, quoted

BANNER = "%%matrixmarket"
_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric"),
)


def read_layout(header: Header, banner: str, line: int) -> Layout:
    words = banner.lower().split()[1:]
    for word, allowed in zip([*words, "", "", "", ""], _WORDS, strict=False):
        if word not in allowed:
            raise fault(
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
        raise header.fault(f"a symmetric matrix cannot be {rows} x {columns}. Correct the header.")
    return Layout(
        header.line + 1,
        2,
        header.spelling(),
        header.checked([rows, columns]),
        entries,
        base=1,
        has_counts=words[2] != "pattern",
        is_symmetric=is_symmetric,
        dense_order="F" if is_dense else None,
    )
