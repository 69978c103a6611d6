"""The labels in a folder from 10x Genomics, which holds a matrix of features by barcodes."""

import re
from collections.abc import Sequence

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import Guess, ParsedTensor, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.labelled_arrays import in_label_order
from dask_cpapr.io.text import TextFile
from dask_cpapr.utils.labels import UNKNOWN

_LABELS = re.compile(r"(features|genes|barcodes)\.tsv(\.(gz|bz2|xz|zst))?$")
_MATRIX = re.compile(r"matrix\.mtx(\.(gz|bz2|xz|zst))?$")


def label_files(files: Sequence[SourceFile]) -> list[SourceFile]:
    if not any(_MATRIX.search(file.name) for file in files):
        return []
    return [file for file in files if _LABELS.search(file.name)]


def with_labels(
    parsed: ParsedTensor, files: Sequence[SourceFile], context: ReadContext
) -> ParsedTensor:
    """Genes are labelled by their ids, since their symbols are not unique."""
    labels: list[np.ndarray | None] = [None, None]
    types: list[str] = []
    for file in files:
        mode = int("barcodes.tsv" in file.name.rpartition("/")[2])
        lines = TextFile(file, context, has_labels=True).lines()
        rows = [line.split("\t") for _, line in lines if line.strip()]
        ids = [cells[0].strip() for cells in rows]
        types = (
            types
            if mode
            else [cells[2].strip() if cells[2:] else "Gene Expression" for cells in rows]
        )
        if len(ids) != parsed.shape[mode] or labels[mode] is not None:
            raise InputError(
                f"{file} has {len(ids):,} labels, and the matrix has {parsed.shape[mode]:,} "
                f"{('rows', 'columns')[mode]}. Give the three files of one sample."
            )
        labels[mode] = np.array(ids, dtype=object)
    labelled = parsed._replace(mode_names=["gene", "barcode"], labels=labels)
    folder = files[0].location.parent
    return in_label_order(_of_chosen_type(labelled, types, folder, context), folder, context)


def _of_chosen_type(
    parsed: ParsedTensor, types: list[str], folder: object, context: ReadContext
) -> ParsedTensor:
    """Antibodies, guides and peaks are listed among the genes, but their counts are not alike."""
    kinds = list(dict.fromkeys(types))
    if context.options.variable is None:
        if len(kinds) > 1:
            evidence = (
                f"{folder} has features of the types {', '.join(map(repr, kinds))}. All were read."
            )
            context.guess("variable", Guess(kinds, evidence, "variable"), "note")
        return parsed
    is_kept = np.array(types) == context.options.chosen_variable(kinds, folder)
    (genes, barcodes), size = parsed.labels or (), int(is_kept.sum())
    pieces = context.renumbered(
        parsed.pieces, [np.where(is_kept, is_kept.cumsum() - 1, UNKNOWN), None]
    )
    return ParsedTensor(
        pieces, (size, parsed.shape[1]), parsed.mode_names, [genes[is_kept], barcodes]
    )
