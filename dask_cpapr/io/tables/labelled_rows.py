"""The second pass over a table: finding the labels in parsed rows, and numbering rows by them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.options import option
from dask_cpapr.io.periods import Periods
from dask_cpapr.io.tables.columns import Field, Mode
from dask_cpapr.io.tables.notations import as_numpy
from dask_cpapr.io.tables.parsing import get_table
from dask_cpapr.io.tables.spellings import without_point_zero
from dask_cpapr.io.text import quoted
from dask_cpapr.store.location import Location
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import Nonzeros

# Beyond its text: a Python string and a row of the index on the driver, a hash entry in a task.
_DRIVER_BYTES_PER_LABEL = 160
_TASK_BYTES_PER_LABEL = 64
# Arrow's default pool keeps what each thread has freed, which for hash tables is a lot.
POOL = pa.system_memory_pool()


class ChosenColumns(NamedTuple):
    """A block from the first pass, and its columns in the notations that were chosen."""

    file: Location
    rows: int
    nbytes: int
    modes: tuple[str, ...]
    counts: str | None
    place: str  # such as "events.csv, line"
    in_range: tuple[str, ...] = ()  # for each range of `between`, whether a row lies in it
    table: int = 0  # its number among the sources
    #: The columns of dates without a year, each with its field and the year of its first date.
    yearless: tuple[tuple[str, Field, int], ...] = ()
    number: int = 0  # among the blocks of its table


class LabelTotals(NamedTuple):
    labels: pa.Array
    events: np.ndarray


class LabelsFound(NamedTuple):
    rows: int
    zeros: int
    events: float
    found: list[LabelTotals | Periods]  # per set of labels


@dataclass(frozen=True)
class Events:
    """A piece of the tensor, once each mode has a file of labels or a first period."""

    blocks: tuple[ChosenColumns, ...]
    sets: tuple[tuple[int, ...], ...]
    keys: tuple[Location | int, ...] | None = None  # per set
    drops_point_zero: tuple[int, ...] = ()  # the modes in which 1.0 is the label 1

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
        found: list[LabelTotals | Periods] = []
        for modes in self.sets:
            all_totals, spans = [], []
            for labels, codes in (columns[mode] for mode in modes):
                codes = codes[kept]
                if labels is None:
                    spans.append(Periods.of(codes))
                    continue
                used = np.flatnonzero(np.bincount(codes, minlength=len(labels)))
                events = np.bincount(codes, counts, minlength=len(labels))
                all_totals.append(
                    LabelTotals(pc.take(labels, used, memory_pool=POOL), events[used])
                )
            found.append(_merged(all_totals) if all_totals else Periods.joined(spans))
        zeros = len(counts) - int(np.count_nonzero(counts))
        return LabelsFound(len(counts), zeros, float(counts.sum(dtype=np.float64)), found)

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
            labels = pa.concat_arrays([array.dictionary for array in arrays], POOL)
            labels = without_point_zero(labels) if mode in self.drops_point_zero else labels
            columns.append((labels, np.concatenate(codes)))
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
                    rows = pc.index_in(labels, known, memory_pool=POOL)
                    coords[mode] = as_numpy(rows, -1)[codes]
        return coords


def gather_labels(
    pieces: Sequence[Events], modes: Sequence[Mode], context: ReadContext
) -> LabelsFound:
    rows, zeros, events = 0, 0, 0.0
    gathered: list[list[Any]] = [[] for _ in modes]
    executor = context.executor
    window = max(1, min(executor.slots, 4 * executor.driver_room // executor.task_bytes))
    for labels_found in executor.map("gather-labels", Events.labels_found, pieces, window=window):
        rows, zeros = rows + labels_found.rows, zeros + labels_found.zeros
        events += labels_found.events
        for mode, seen, one in zip(modes, gathered, labels_found.found, strict=True):
            seen.append(one)
            # Merging only when the totals have doubled keeps the work in proportion.
            if not mode.bin and sum(len(t.labels) for t in seen[1:]) > len(seen[0].labels):
                seen[:] = [_merged(seen)]
                require_room_for_labels(seen[0].labels, mode, context)
    found = [
        Periods.joined(seen) if mode.bin else _merged(seen)
        for mode, seen in zip(modes, gathered, strict=True)
    ]
    POOL.release_unused()
    return LabelsFound(rows, zeros, events, found)


def require_room_for_labels(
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
        pa.concat_arrays([own.labels for own in all_totals], POOL), memory_pool=POOL
    )
    events = np.concatenate([own.events for own in all_totals])
    return LabelTotals(coded.dictionary, np.bincount(coded.indices.to_numpy(), events))
