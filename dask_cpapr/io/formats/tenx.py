"""The labels in a folder from 10x Genomics, which holds a matrix of features by barcodes."""

import re
from collections.abc import Sequence

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.labelled_arrays import in_label_order
from dask_cpapr.io.text import TextFile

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
    for file in files:
        mode = int("barcodes.tsv" in file.name.rpartition("/")[2])
        lines = TextFile(file, context, has_labels=True).lines()
        ids = [line.partition("\t")[0].strip() for _, line in lines if line.strip()]
        if len(ids) != parsed.shape[mode] or labels[mode] is not None:
            raise InputError(
                f"{file} has {len(ids):,} labels, and the matrix has {parsed.shape[mode]:,} "
                f"{('rows', 'columns')[mode]}. Give the three files of one sample."
            )
        labels[mode] = np.array(ids, dtype=object)
    labelled = parsed._replace(mode_names=["gene", "barcode"], labels=labels)
    return in_label_order(labelled, files[0].location.parent, context)
