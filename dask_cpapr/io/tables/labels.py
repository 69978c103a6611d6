"""Deciding which labels and periods each mode of a table has, and in which order."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby, product
from operator import attrgetter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ZERO_COUNT, Guess, ParsedTensor, ReadContext
from dask_cpapr.io.options import option
from dask_cpapr.io.periods import Periods, period_labels
from dask_cpapr.io.tables import totals
from dask_cpapr.io.tables.columns import Mode
from dask_cpapr.io.tables.labelled_rows import (
    POOL,
    ChosenColumns,
    Events,
    LabelsFound,
    LabelTotals,
    gather_labels,
    require_room_for_labels,
)
from dask_cpapr.io.tables.notations import as_numpy
from dask_cpapr.io.tables.parsing import LINE, get_table, put_table
from dask_cpapr.io.tables.spellings import has_integers_in_two_ways, warn_of_spellings
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import bin_named
from dask_cpapr.utils.display import counted
from dask_cpapr.utils.labels import PLAIN_INTEGER

# A task takes up to this many times the bytes of the blocks that it loads.
_GROWTH = 16
_Label = tuple[int, str]  # the number of its set of labels, and its text


def label_rows(
    blocks: Sequence[ChosenColumns],
    modes: Sequence[Mode],
    sets: Sequence[Sequence[int]],
    context: ReadContext,
) -> ParsedTensor:
    piece_writer = context.piece_writer(len(modes))
    grouped = tuple(map(tuple, sets))
    groups = _groups(blocks, piece_writer.piece_size, context.executor.task_bytes // _GROWTH)
    firsts = [modes[members[0]] for members in sets]
    gathering = _Gathering([Events(group, grouped) for group in groups], firsts, context)
    labels_found = gathering.with_integers_alike()
    if blocks[0].counts and not context.options.keep_totals:
        labels_found = gathering.without_totals(labels_found)
    if least := context.options.min_count:
        labels_found = gathering.without_rare(labels_found, least)
    context.summary.left_out[ZERO_COUNT] += labels_found.zeros
    found: list[LabelTotals | Periods] = []
    labels: dict[int, np.ndarray] = {}
    for members, mode, one in zip(sets, firsts, labels_found.found, strict=True):
        if isinstance(one, LabelTotals):
            one, array = _sorted(one, mode, context)
        elif cycle := bin_named(str(mode.bin)).cycle:
            one, array = Periods.of(np.array(cycle)), np.array(cycle)
        else:
            strays = _strays(one, blocks, members, mode, labels_found.rows * len(members))
            array = period_labels(one.span, mode.spec, str(mode.bin), context, strays)
        found.append(one)
        labels |= dict.fromkeys(members, array)
        for pool in (POOL, pa.default_memory_pool()):
            pool.release_unused()
    ordered = [labels[number] for number in range(len(modes))]
    return ParsedTensor(
        gathering.keyed(found), [len(a) for a in ordered], [mode.name for mode in modes], ordered
    )


@dataclass
class _Gathering:
    """Passes over the rows. Each time labels are left out, the others' events are counted again,
    so that no label stays whose rows have all gone."""

    pieces: list[Events]
    modes: Sequence[Mode]  # the first of each set
    context: ReadContext

    def keyed(self, found: Sequence[LabelTotals | Periods]) -> list[Events]:
        writer = self.context.piece_writer(len(self.modes))
        keys = tuple(
            put_table(writer.new_file(), pa.table({"label": one.labels}))
            if isinstance(one, LabelTotals)
            else one.span.start
            for one in found
        )
        return [replace(piece, keys=keys) for piece in self.pieces]

    def with_integers_alike(self) -> LabelsFound:
        found = gather_labels(self.pieces, self.modes, self.context)
        mixed: list[int] = []
        for members, mode, one in zip(self.pieces[0].sets, self.modes, found.found, strict=True):
            if isinstance(one, LabelTotals) and has_integers_in_two_ways(one.labels):
                mixed += members
                evidence = f"Labels of {quoted(mode.name)} such as 1.0 were read as integers."
                self.context.guess(
                    f"type of {quoted(mode.name)}", Guess("integer", evidence, ""), "note"
                )
        self.pieces = [replace(piece, drops_point_zero=tuple(mixed)) for piece in self.pieces]
        return gather_labels(self.pieces, self.modes, self.context) if mixed else found

    def without_totals(self, found: LabelsFound) -> LabelsFound:
        """A label is judged in the tables that have it, and a store's earlier verdict stands."""
        own, context = _label_totals(found), self.context
        sets, stored = self.pieces[0].sets, context.stored_labels
        named = {
            (n, label)
            for n, one in own.items()
            for label in one.labels.filter(
                pc.match_substring_regex(one.labels, totals.PATTERN)
            ).to_pylist()
            if not (stored and (kept := stored[sets[n][0]]) is not None and label in kept.tolist())
        }
        earlier = context.guessed("totals") or []
        gone = self._with_labels(named)._totals(named, earlier, found) if named else set()
        for label in {label for _, label in named - gone} & set(earlier):
            context.summary.warnings.append(
                f"The label {quoted(label)} was kept, since its count is not the sum of the "
                "others. But the store left out its earlier rows as totals. If they were events, "
                f"ingest everything again with {option('keep_totals')}."
            )
        if not gone:
            return found
        rest, labels = self._only(found, _marks(own, gone)), sorted(label for _, label in gone)
        context.summary.left_out["a total"] += found.rows - rest.rows
        evidence = (
            f"Left out {counted(found.rows - rest.rows, 'row')} of totals, under "
            f"{quoted(labels[0])}, which would count the others twice."
        )
        context.guess("totals", Guess(labels, evidence, "keep_totals"), "warning")
        return rest

    def _with_labels(self, named: set[_Label]) -> "_Gathering":
        """The rows of the tables that have one of these labels."""
        tables: dict[int, list[Events]] = {}
        for piece in self.pieces:
            for table, blocks in groupby(piece.blocks, attrgetter("table")):
                tables.setdefault(table, []).append(replace(piece, blocks=tuple(blocks)))

        def has_one(pieces: list[Events]) -> bool:
            own = _label_totals(gather_labels(pieces, self.modes, self.context))
            return not all(mark.all() for mark in _marks(own, named).values())

        kept = [pieces for pieces in tables.values() if len(tables) == 1 or has_one(pieces)]
        return self if len(kept) == len(tables) else replace(self, pieces=list(chain(*kept)))

    def _totals(self, named: set[_Label], earlier: list[str], whole: LabelsFound) -> set[_Label]:
        """Those of the labels whose rows repeat the others."""
        is_whole = sum(piece.nnz for piece in self.pieces) == whole.rows
        found = whole if is_whole else gather_labels(self.pieces, self.modes, self.context)
        sets, own = self.pieces[0].sets, _label_totals(found)
        suspects = {
            (n, one.labels[at].as_py()): float(one.events[at])
            for n, one in own.items()
            for at in np.flatnonzero(~_marks(own, named)[n]).tolist()
            if 2 ** (len(sets) + 1) * one.events[at] >= one.events.sum() > one.events[at]
        }
        while suspects:
            rest = self._only(found, _marks(own, set(suspects)))
            # Totals in several modes count each other's rows too.
            times = 2 ** (len(suspects) - 1)
            sums = {
                (n, label): events
                for (n, label), events in suspects.items()
                if totals.is_sum(events, rest.events, times * len(sets[n]))
            }
            names = [label for _, label in sums or suspects]
            # A row that says Total in every mode is one, even if rounding spoils the sum.
            is_evident = (
                len({n for n, _ in suspects}) == len(own) > 1
                and all("total" in name.lower() for name in names)
                and math.isclose(min(suspects.values()), found.events - rest.events)
                and min(suspects.values()) >= rest.events
            )
            is_enough = rest.rows > 1 or set(names) <= set(earlier)
            if rest.rows and (is_evident or (len(sums) == len(suspects) and is_enough)):
                return set(suspects)
            if not sums and max(suspects.values()) >= rest.events and "total" in names[0].lower():
                self.context.summary.warnings.append(
                    f"The label {quoted(names[0])} was kept, since its count is not the sum of the "
                    f"others. If it is a total, leave out its rows with {option('exclude')}."
                )
            suspects = sums if len(sums) < len(suspects) else {}
        return set()

    def without_rare(self, found: LabelsFound, least: float) -> LabelsFound:
        own = _label_totals(found)
        common = self._only(found, {n: one.events >= least for n, one in own.items()})
        self.context.summary.left_out["a label under min_count"] += found.rows - common.rows
        if not common.rows:
            raise InputError(
                f"No row is left once labels with fewer than {least:g} events are left out. "
                f"Lower {option('min_count')}."
            )
        return common

    def _only(self, found: LabelsFound, is_kept: dict[int, np.ndarray]) -> LabelsFound:
        kept = [
            LabelTotals(one.labels.filter(is_kept[n]), one.events[is_kept[n]])
            if isinstance(one, LabelTotals)
            else one
            for n, one in enumerate(found.found)
        ]
        return gather_labels(self.keyed(kept), self.modes, self.context)


def _label_totals(found: LabelsFound) -> dict[int, LabelTotals]:
    return {n: one for n, one in enumerate(found.found) if isinstance(one, LabelTotals)}


def _marks(own: dict[int, LabelTotals], gone: set[_Label]) -> dict[int, np.ndarray]:
    """For each label, whether it is not among `gone`."""
    listed = {n: [label for number, label in gone if number == n] for n in own}
    return {
        n: ~as_numpy(pc.is_in(one.labels, pa.array(listed[n], one.labels.type)), False)
        for n, one in own.items()
    }


def _strays(
    periods: Periods, blocks: Sequence[ChosenColumns], members: Sequence[int], mode: Mode, rows: int
) -> str | None:
    """Where a few dates lie far from the others, if they do."""
    if (usual := periods.without_strays(rows)) is None:
        return None
    for block, member in product(blocks, members):
        table = get_table(block.file)
        own = table[block.modes[member]].to_numpy()
        is_stray = (own < usual.start) | (own >= usual.stop)
        is_stray &= (own >= periods.span.start) & (own < periods.span.stop)
        if is_stray[row := int(is_stray.argmax())]:
            stray, first, last = bin_named(str(mode.bin)).labels(
                np.array([own[row], usual[0], usual[-1]])
            )
            return (
                f"{block.place} {table[LINE][row].as_py()} has a date in {stray}, and nearly all "
                f"others lie from {first} to {last}"
            )
    return None


def _groups(
    blocks: Sequence[ChosenColumns], size: int, room: int
) -> Iterator[tuple[ChosenColumns, ...]]:
    group: list[ChosenColumns] = []
    rows = nbytes = 0
    for block in blocks:
        if group and (rows + block.rows > size or nbytes + block.nbytes > room):
            yield tuple(group)
            group, rows, nbytes = [], 0, 0
        group.append(block)
        rows, nbytes = rows + block.rows, nbytes + block.nbytes
    yield tuple(group)


def _sorted(found: LabelTotals, mode: Mode, context: ReadContext) -> tuple[LabelTotals, np.ndarray]:
    require_room_for_labels(found.labels, mode, context, are_kept=True)
    values = found.labels
    if pc.all(pc.match_substring_regex(values, f"^({PLAIN_INTEGER})$")).as_py():
        with suppress(pa.ArrowInvalid):  # past int64
            values = values.cast(pa.int64())
    else:
        warn_of_spellings(values, mode.name, context.summary)
    order = pc.sort_indices(values).to_numpy()
    array = values.take(order).to_numpy(zero_copy_only=False)
    return LabelTotals(found.labels.take(order), found.events[order]), array
