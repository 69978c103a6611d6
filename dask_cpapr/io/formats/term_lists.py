"""LDA-C and svmlight: a line for each document, with a term:count for each of its terms.

A line starts with the number of its terms in LDA-C, and with a class in svmlight.
"""

import re
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.arrays import shape_for
from dask_cpapr.io.context import ZERO_COUNT, Guess, ParsedTensor, PieceWriter, ReadContext
from dask_cpapr.io.coordinates import Shifted, given_bases
from dask_cpapr.io.files import ALL_LINES, SourceFile
from dask_cpapr.io.options import option
from dask_cpapr.io.text import TextBlock, TextFile, line_error, quoted
from dask_cpapr.store.scratch import Piece
from dask_cpapr.utils.nonzeros import COUNT_RULE, Nonzeros, first_bad_count

_LINE = re.compile(rb"([^\s:]*(?=\s|$))?\s*(?:qid:\d+\s*)?(.*)")
# One pattern for a whole list would keep a state for each of its pairs.
_NOT_A_PAIR = re.compile(rb"\s(?!\d{1,10}:[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?(?:\s|$))\S")


class _Documents(NamedTuple):
    pieces: list[Piece]
    documents: int
    zeros: int
    terms: tuple[int, ...]  # the lowest and the highest, if there are any
    is_counted: bool  # whether each line starts with the number of its terms


def read(file: SourceFile, context: ReadContext) -> ParsedTensor:
    parse = partial(_parse, piece_writer=context.piece_writer(2), wanted=file.lines)
    # Every line is parsed, since a document's row is its place in the file.
    text = TextFile(replace(file, lines=ALL_LINES), context, has_labels=False)
    blocks = list(context.map("parse-text", parse, text.blocks(1)))
    terms = [term for block in blocks for term in block.terms]
    is_ldac = all(block.is_counted for block in blocks)
    given = given_bases(context.options.index_base, 2, file) or context.findings.index_base
    base = given[1] if given else int(not is_ldac and min(terms) > 0)
    if min(terms) < base:
        raise InputError(f"{file} has a term 0. Give {option('index_base')} as 0.")
    context.findings.index_base = context.findings.index_base or [base, base]
    kind = "LDA-C" if is_ldac else "svmlight, without its classes"
    guess = Guess(base, f"{file} was read as {kind}, with terms from {base}.", "index_base")
    context.guess("index_base", guess, "note")
    context.summary.rows += sum(piece.nnz for block in blocks for piece in block.pieces)
    context.summary.left_out[ZERO_COUNT] += sum(block.zeros for block in blocks)
    *starts, documents = np.cumsum([0, *(block.documents for block in blocks)]).tolist()
    pieces = [
        Shifted(piece, (-start, base))
        for block, start in zip(blocks, starts, strict=True)
        for piece in block.pieces
    ]
    shape = shape_for((documents, max(terms) + 1 - base), context)
    return ParsedTensor(pieces, shape, ["document", "term"])


def _parse(block: TextBlock, piece_writer: PieceWriter, wanted: range) -> _Documents:
    lists, lines, is_counted = [], [], True
    for line, text in enumerate(block.read().split(b"\n"), block.first_line):
        if text := text.partition(b"#")[0].strip():
            if (found := _LINE.fullmatch(text)) is None or _NOT_A_PAIR.search(b" " + found[2]):
                problem = f"{quoted(text.decode())} is not a list of term:count. Correct the line."
                raise line_error(block.file, line, problem)
            lists.append(found[2])
            lines.append(line)
            is_counted &= found[1] == b"%d" % found[2].count(b":")
    numbers = np.array(b" ".join(lists).replace(b":", b" ").split(), np.float64)
    terms, counts = numbers[::2].astype(np.int64), numbers[1::2]
    rows = np.arange(len(lists)).repeat([pairs.count(b":") for pairs in lists] or 0)
    if (bad := first_bad_count(counts)) is not None:
        raise line_error(
            block.file, lines[rows[bad]], f"the count is {counts[bad]:g}. {COUNT_RULE}"
        )
    kept = np.flatnonzero(np.array([line in wanted for line in lines], bool)[rows])
    pieces = piece_writer.put(Nonzeros(np.array([rows, terms]), counts).take(kept))
    ends = (int(terms.min()), int(terms.max())) if len(terms) else ()
    return _Documents(pieces, len(lists), int((counts[kept] == 0).sum()), ends, is_counted)
