"""Counting each event for both orders of a pair of modes."""

from dataclasses import dataclass

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.label_union import label_union, rows_among
from dask_cpapr.io.options import option
from dask_cpapr.store.scratch import Piece
from dask_cpapr.utils.labels import check_labels, check_mode_names
from dask_cpapr.utils.nonzeros import Nonzeros, fingerprint, other_order

# Fewer entries may all have their mirror images by chance.
_MANY_ENTRIES = 20


@dataclass(frozen=True)
class _Swapped:
    """The entries of a piece in the other order, without the self-pairs."""

    piece: Piece
    pair: list[int]

    @property
    def nnz(self) -> int:
        return self.piece.nnz

    def read(self) -> Nonzeros:
        return other_order(self.piece.read(), self.pair)

    def survey(self) -> tuple[int, int]:
        """The number of entries, and a sum that is 0 over all pieces if they hold both orders."""
        batch = self.read()
        batch = batch.take(np.flatnonzero(batch.counts))
        swapped = fingerprint(batch)
        batch.coords[self.pair] = batch.coords[self.pair[::-1]]
        return batch.nnz, swapped - fingerprint(batch)


def with_both_orders(parsed: ParsedTensor, context: ReadContext) -> ParsedTensor:
    if context.options.undirected is None:
        return parsed
    names = check_mode_names(parsed.mode_names, len(parsed.shape))
    pair = context.findings.undirected = context.options.undirected_pair(names)
    parsed = _with_same_rows(parsed, pair, context)
    swapped = [_Swapped(piece, pair) for piece in parsed.pieces]
    surveys = list(context.executor.map("count-pairs", _Swapped.survey, swapped))
    entries = sum(found for found, _ in surveys)
    context.summary.added += entries
    context.summary.notes.append("Each event counts for both orders of the undirected modes.")
    if entries >= _MANY_ENTRIES and not sum(change for _, change in surveys) % 2**64:
        context.summary.warnings.append(
            f"The source already has every entry in both orders, so {option('undirected')} doubles "
            "its counts. If it lists each event twice, keep one order only."
        )
    return parsed._replace(pieces=[*parsed.pieces, *swapped])


def _with_same_rows(parsed: ParsedTensor, pair: list[int], context: ReadContext) -> ParsedTensor:
    shape, labels = list(parsed.shape), list(check_labels(parsed.labels, parsed.shape))
    (first, second), sizes = (labels[mode] for mode in pair), [shape[mode] for mode in pair]
    if (first is None) != (second is None):
        raise InputError(
            f"Only one of the modes in {option('undirected')} has labels. Give both their labels."
        )
    if first is None or second is None:
        if sizes[0] != sizes[1] and not context.summary.has_open_shape:
            raise InputError(
                f"The modes in {option('undirected')} have {sizes[0]:,} and {sizes[1]:,} rows. If "
                f"they index the same things, give both one size with {option('shape')}."
            )
        shape[pair[0]] = shape[pair[1]] = max(sizes)
        return parsed._replace(shape=shape)
    if np.array_equal(first, second):
        return parsed
    shared = label_union(first, [second])
    rows: list[np.ndarray | None] = [None] * len(shape)
    for mode in pair:
        rows[mode], labels[mode], shape[mode] = (
            rows_among(labels[mode], shared),
            shared,
            len(shared),
        )
    return ParsedTensor(context.renumbered(parsed.pieces, rows), shape, parsed.mode_names, labels)
