"""The second pass over a table: gathering each mode's labels, and numbering rows by them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ZERO_COUNT, ParsedTensor, ReadContext
from dask_cpapr.io.formats.frostt import PLAIN_INTEGER
from dask_cpapr.io.options import option
from dask_cpapr.io.periods import period_labels
from dask_cpapr.io.tables.columns import Mode
from dask_cpapr.io.tables.interpretations import as_numpy
from dask_cpapr.io.tables.parsing import get_table, put_table
from dask_cpapr.io.text import quoted
from dask_cpapr.store.location import Location
from dask_cpapr.utils.bins import BINS
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import Nonzeros

# Beyond its text: a Python string and a row of the index on the driver, a hash entry in a task.
_DRIVER_BYTES_PER_LABEL = 160
_TASK_BYTES_PER_LABEL = 64
# A task takes up to this many times the bytes of the blocks that it loads.
_GROWTH = 16
# Arrow's default pool keeps what each thread has freed, which for hash tables is a lot.
_POOL = pa.system_memory_pool()


class ChosenColumns(NamedTuple):
    """A block from the first pass, and its columns in the interpretations that were chosen."""

    file: Location
    rows: int
    nbytes: int
    modes: tuple[str, ...]
    counts: str | None
    in_range: tuple[str, ...] = ()  # for each range of `between`, whether a row lies in it


class LabelTotals(NamedTuple):
    labels: pa.Array
    events: np.ndarray


class LabelsFound(NamedTuple):
    rows: int
    zeros: int
    found: list[LabelTotals | range]  # per set of labels; a range of periods for dates


@dataclass(frozen=True)
class Events:
    """A piece of the tensor, once each mode has a file of labels or a first period."""

    blocks: tuple[ChosenColumns, ...]
    sets: tuple[tuple[int, ...], ...]
    keys: tuple[Location | int, ...] | None = None  # per set

    @property
    def nnz(self) -> int:
        return sum(block.rows for block in self.blocks)

    def read(self) -> Nonzeros:
        columns, counts = self._load()
        coords = self._indices(columns)
        batch = Nonzeros(coords, counts)
        return batch if coords.min() >= 0 else batch.take(np.flatnonzero(coords.min(axis=0) >= 0))

    def labels_found(self) -> LabelsFound:
        """What occurs in the rows whose labels are all known, or in all if none are yet."""
        columns, counts = self._load()
        kept = slice(None) if self.keys is None else self._indices(columns).min(axis=0) >= 0
        counts = counts[kept]
        found: list[LabelTotals | range] = []
        for modes in self.sets:
            all_totals, spans = [], []
            for labels, codes in (columns[mode] for mode in modes):
                codes = codes[kept]
                if labels is None:
                    spans.append(range(codes.min(), codes.max() + 1) if len(codes) else range(0))
                    continue
                used = np.flatnonzero(np.bincount(codes, minlength=len(labels)))
                events = np.bincount(codes, counts, minlength=len(labels))
                all_totals.append(
                    LabelTotals(pc.take(labels, used, memory_pool=_POOL), events[used])
                )
            found.append(_merged(all_totals) if all_totals else _covering(spans))
        return LabelsFound(len(counts), len(counts) - int(np.count_nonzero(counts)), found)

    def _load(self) -> tuple[list[tuple[pa.Array | None, np.ndarray]], np.ndarray]:
        """Per mode, labels and each row's place in them, or None and each row's period."""
        tables = [(get_table(block.file), block) for block in self.blocks]
        columns: list[tuple[pa.Array | None, np.ndarray]] = []
        for mode in range(len(self.blocks[0].modes)):
            arrays = [table[block.modes[mode]].chunk(0) for table, block in tables]
            if not pa.types.is_dictionary(arrays[0].type):
                columns.append((None, np.concatenate([array.to_numpy() for array in arrays])))
                continue
            starts = np.cumsum([0, *(len(array.dictionary) for array in arrays)]).tolist()
            codes = [a.indices.to_numpy() + start for a, start in zip(arrays, starts, strict=False)]
            columns.append(
                (pa.concat_arrays([a.dictionary for a in arrays], _POOL), np.concatenate(codes))
            )
        counts = [
            table[block.counts].to_numpy() if block.counts else np.ones(block.rows, np.uint8)
            for table, block in tables
        ]
        return columns, np.concatenate(counts)

    def _indices(self, columns: list[tuple[pa.Array | None, np.ndarray]]) -> np.ndarray:
        """The coordinates of each row, with -1 for a label that is left out."""
        assert self.keys is not None
        coords = np.empty((len(columns), self.nnz), np.int64)
        for modes, key in zip(self.sets, self.keys, strict=True):
            known = None if isinstance(key, int) else get_table(key)["label"]
            for mode in modes:
                labels, codes = columns[mode]
                if known is None:
                    coords[mode] = codes - key
                else:
                    rows = pc.index_in(labels, known, memory_pool=_POOL)
                    coords[mode] = as_numpy(rows, -1)[codes]
        return coords


def label_rows(
    blocks: Sequence[ChosenColumns],
    modes: Sequence[Mode],
    sets: Sequence[Sequence[int]],
    context: ReadContext,
) -> ParsedTensor:
    piece_writer = context.piece_writer(len(modes))
    grouped = tuple(map(tuple, sets))
    groups = _groups(blocks, piece_writer.piece_size, context.executor.task_bytes // _GROWTH)
    pieces = [Events(group, grouped) for group in groups]
    firsts = [modes[members[0]] for members in sets]

    def keyed(found: Sequence[LabelTotals | range]) -> list[Events]:
        keys = tuple(
            put_table(piece_writer.new_file(), pa.table({"label": one.labels}))
            if isinstance(one, LabelTotals)
            else one.start
            for one in found
        )
        return [replace(piece, keys=keys) for piece in pieces]

    labels_found = _gather_labels(pieces, firsts, context)
    if least := context.options.min_count:
        everything = labels_found.rows
        common = [_without_rare(one, least) for one in labels_found.found]
        # Counted again, so that no label stays whose events all went with rare ones.
        labels_found = _gather_labels(keyed(common), firsts, context)
        context.summary.left_out["a label under min_count"] += everything - labels_found.rows
        if not labels_found.rows:
            raise InputError(
                f"No row is left once labels with fewer than {least:g} events are left out. "
                f"Lower {option('min_count')}."
            )
    context.summary.left_out[ZERO_COUNT] += labels_found.zeros
    found: list[LabelTotals | range] = []
    labels: dict[int, np.ndarray] = {}
    for members, mode, one in zip(sets, firsts, labels_found.found, strict=True):
        if isinstance(one, LabelTotals):
            one, array = _sorted(one, mode, context)
        else:
            one = BINS[str(mode.bin)].cycle or one
            array = period_labels(one, mode.spec, str(mode.bin), context)
        found.append(one)
        labels |= dict.fromkeys(members, array)
        for pool in (_POOL, pa.default_memory_pool()):
            pool.release_unused()
    ordered = [labels[number] for number in range(len(modes))]
    return ParsedTensor(
        keyed(found), [len(a) for a in ordered], [mode.name for mode in modes], ordered
    )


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


def _gather_labels(
    pieces: Sequence[Events], modes: Sequence[Mode], context: ReadContext
) -> LabelsFound:
    rows = zeros = 0
    gathered: list[list[Any]] = [[] for _ in modes]
    executor = context.executor
    window = max(1, min(executor.slots, 4 * executor.driver_room // executor.task_bytes))
    for labels_found in executor.map("gather-labels", Events.labels_found, pieces, window=window):
        rows, zeros = rows + labels_found.rows, zeros + labels_found.zeros
        for mode, seen, one in zip(modes, gathered, labels_found.found, strict=True):
            seen.append(one)
            # Merging only when the totals have doubled keeps the work in proportion.
            if not mode.bin and sum(len(t.labels) for t in seen[1:]) > len(seen[0].labels):
                seen[:] = [_merged(seen)]
                _require_room(seen[0].labels, mode, context)
    found = [
        _covering(seen) if mode.bin else _merged(seen)
        for mode, seen in zip(modes, gathered, strict=True)
    ]
    _POOL.release_unused()
    return LabelsFound(rows, zeros, found)


def _require_room(
    labels: pa.Array, mode: Mode, context: ReadContext, *, are_kept: bool = False
) -> None:
    what = f"Holding {len(labels):,} labels of {quoted(mode.name)}"
    remedy = f"Use a coarser column, or leave out rare labels with {option('min_count')}"
    per_label = _DRIVER_BYTES_PER_LABEL if are_kept else _TASK_BYTES_PER_LABEL
    require(3 * labels.nbytes + per_label * len(labels), context.executor.driver_room, what, remedy)
    if are_kept:
        needed = 2 * labels.nbytes + _TASK_BYTES_PER_LABEL * len(labels)
        require(needed, context.executor.task_bytes, what, remedy, where="a task")


def _merged(all_totals: Sequence[LabelTotals]) -> LabelTotals:
    coded = pc.dictionary_encode(
        pa.concat_arrays([totals.labels for totals in all_totals], _POOL), memory_pool=_POOL
    )
    events = np.concatenate([totals.events for totals in all_totals])
    return LabelTotals(coded.dictionary, np.bincount(coded.indices.to_numpy(), events))


def _covering(spans: Sequence[range]) -> range:
    filled = [span for span in spans if span] or [range(0)]
    return range(min(span.start for span in filled), max(span.stop for span in filled))


def _without_rare(found: LabelTotals | range, least: float) -> LabelTotals | range:
    if isinstance(found, range):
        return found
    common = np.flatnonzero(found.events >= least)
    return LabelTotals(found.labels.take(common), found.events[common])


def _sorted(
    totals: LabelTotals, mode: Mode, context: ReadContext
) -> tuple[LabelTotals, np.ndarray]:
    _require_room(totals.labels, mode, context, are_kept=True)
    values = totals.labels
    if pc.all(pc.match_substring_regex(values, f"^({PLAIN_INTEGER})$")).as_py():
        with suppress(pa.ArrowInvalid):  # past int64
            values = values.cast(pa.int64())
    else:
        _note_look_alikes(values, mode, context)
    order = pc.sort_indices(values).to_numpy()
    array = values.take(order).to_numpy(zero_copy_only=False)
    return LabelTotals(totals.labels.take(order), totals.events[order]), array


def _note_look_alikes(labels: pa.Array, mode: Mode, context: ReadContext) -> None:
    folded = pc.utf8_trim_whitespace(pc.utf8_lower(pc.utf8_normalize(labels, "NFKC")))
    codes = pc.dictionary_encode(folded, memory_pool=_POOL).indices.to_numpy()
    if len(alike := np.flatnonzero(np.bincount(codes)[codes] > 1)):
        first = alike[pc.sort_indices(labels.take(alike))[0].as_py()]
        one, other, *_ = sorted(labels.filter(codes == codes[first]).to_pylist())
        context.summary.warnings.append(
            f"{len(alike):,} labels of {quoted(mode.name)} differ from another only in case, "
            f"blanks or Unicode form, such as {one[:50]!a} and {other[:50]!a}. They stay apart."
        )
