"""Taking out of a store the events of a line that was read before it was whole.

A log whose writer pauses within a line looks like a finished file without a last line end. So the
line counts, until an append finds that it has become longer.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import Findings, ParsedTensor, ReadContext, ReadSummary
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.sources import FoundFiles, read_as_is
from dask_cpapr.io.unread import Unread
from dask_cpapr.store.renumbering import Renumbered, RowMaps
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, margin, spans_for
from dask_cpapr.utils.bins import bin_named
from dask_cpapr.utils.labels import UNKNOWN, rows_of_labels, typed_labels
from dask_cpapr.utils.nonzeros import Nonzeros, concatenate, group_starts, narrow_counts, sort_order

# What a line means can depend on its neighbours: alone, 2024 is a date, and among days a bad row.
_NEIGHBOURS = 50
_ROUNDING = 1e-12


@dataclass(frozen=True)
class _Reduced:
    piece: Piece
    taken: Nonzeros

    @property
    def nnz(self) -> int:
        return self.piece.nnz

    def read(self) -> Nonzeros:
        batch = self.piece.read()
        is_hit = np.isin(batch.coords[0], self.taken.coords[0]).any()
        return _difference(batch, self.taken) if is_hit else batch


def without_half_lines(
    old: CountTensor,
    parts: Sequence[Unread],
    maps: list[SourceFile],
    findings: Findings,
    context: ReadContext,
) -> ParsedTensor | None:
    """`old` as if the lines that `parts` complete had not been read; None if that is `old`."""
    context = replace(context, findings=findings)
    batches = []
    for file, _, start, ends_half_line in parts:
        if start and ends_half_line:
            line, earlier = file.lines.start, replace(file, stop=start.size)
            ranges = (range(max(1, line - _NEIGHBOURS), stop) for stop in (line + 1, line))
            found = (FoundFiles([replace(earlier, lines=lines)], maps) for lines in ranges)
            batches.append(_difference(*(_nonzeros(files, old, context) for files in found)))
    if not any(batch.nnz for batch in batches):
        return None
    taken, labels = concatenate(batches), list(old.labels)
    context.summary.notes.append("A line that was read before it was whole was counted anew.")
    rows: list[np.ndarray | None] = [None] * old.ndim
    for modes in findings.label_sets or ():
        own, bin = labels[modes[0]], findings.bins and findings.bins[modes[0]]
        if own is None or (bin and bin_named(bin).cycle):
            continue
        events = sum(margin(old, mode) for mode in modes)
        gone = sum(np.bincount(taken.coords[mode], taken.counts, len(own)) for mode in modes)
        new_labels, new_rows = _remaining(own, np.asarray(events), np.asarray(gone), bool(bin))
        for mode in modes:
            labels[mode], rows[mode] = new_labels, new_rows
    pieces = context.renumbered(
        (_Reduced(s, taken) for s in spans_for(old, context.executor)), rows
    )
    shape = [size if own is None else len(own) for size, own in zip(old.shape, labels, strict=True)]
    return ParsedTensor(pieces, shape, old.mode_names, labels)


def _remaining(
    labels: np.ndarray, events: np.ndarray, gone: np.ndarray, are_periods: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The labels that do not owe their place to what is `gone`, and each row's new place."""
    is_filled = events - gone > _ROUNDING * events
    is_kept = is_filled | (gone == 0)
    if are_periods:  # they have no gaps, so only an end can go, with the empty periods next to it
        after_first, before_last = is_filled.cumsum() > 0, is_filled[::-1].cumsum()[::-1] > 0
        is_kept = (after_first | is_kept[0]) & (before_last | is_kept[-1])
    kept, rows = labels[is_kept], np.full(len(labels), UNKNOWN)
    if kept.dtype == object and not are_periods:
        kept = typed_labels(kept.tolist())  # the half line may have held the only text
    kept, rows[is_kept] = np.unique(kept, return_inverse=True)
    return kept, rows


def _nonzeros(files: FoundFiles, old: CountTensor, context: ReadContext) -> Nonzeros:
    """The events in `files`, in the rows of `old`."""
    batches = [Nonzeros(np.empty((old.ndim, 0), np.int64), np.empty(0))]
    inherited = {*context.options.inherited, "on_bad_rows"}
    options = replace(context.options, on_missing="warn", on_bad_rows="warn", inherited=inherited)
    own = replace(
        context, options=options, findings=deepcopy(context.findings), summary=ReadSummary()
    )
    try:
        parsed = read_as_is(files, own)
    except InputError:  # every row was left out
        return batches[0]
    pairs = zip(old.labels, parsed.labels or [None] * old.ndim, strict=True)
    rows = RowMaps([None if a is None or b is None else rows_of_labels(a, b) for a, b in pairs])
    return concatenate(batches + [Renumbered(piece, rows).read() for piece in parsed.pieces])


def _difference(batch: Nonzeros, taken: Nonzeros) -> Nonzeros:
    """The cells that are still positive once `taken` is subtracted."""
    both = concatenate([batch, Nonzeros(taken.coords, -taken.counts.astype(np.float64))])
    if not both.nnz:
        return both
    coords, counts = both.take(sort_order(both.coords, range(len(both.coords))))
    starts = group_starts(coords)
    sums = np.add.reduceat(counts, starts)
    is_left = sums > _ROUNDING * np.add.reduceat(np.abs(counts), starts)
    return Nonzeros(coords[:, starts[is_left]], narrow_counts(sums[is_left]))
