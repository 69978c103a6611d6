"""UCI's bags of words: the numbers of documents, words and entries, and then the entries."""

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.number_lines import HeaderLines, NumberText, TextLayout


def read(file: SourceFile, context: ReadContext) -> NumberText:
    return NumberText.of(file, context, _layout)


def _layout(header: HeaderLines) -> TextLayout:
    documents, words, entries = (
        header.integers(1, f"the number of {what}")[0] for what in ("documents", "words", "entries")
    )
    shape, names = header.checked([documents, words]), ("document", "word")
    return TextLayout(
        header.line + 1, 2, header.number_format(), shape, entries, 1, mode_names=names
    )
