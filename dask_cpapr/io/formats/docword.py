"""UCI's bags of words: the numbers of documents, words and entries, and then the entries."""

from dask_cpapr.io.number_lines import HeaderLines, TextLayout


def read_layout(header: HeaderLines) -> TextLayout:
    documents, words, entries = (
        header.integers(1, f"the number of {what}")[0] for what in ("documents", "words", "entries")
    )
    shape, names = header.checked([documents, words]), ("document", "word")
    return TextLayout(
        header.line + 1, 2, header.number_format(), shape, entries, 1, mode_names=names
    )
