"""What every reader is given, and what it hands back: pieces of nonzeros and a summary."""

import logging
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from dask_cpapr.errors import InputError, logger, warn
from dask_cpapr.io.options import ReadOptions, option
from dask_cpapr.io.period_times import PeriodTimes
from dask_cpapr.runtime import Executor
from dask_cpapr.store.location import Location
from dask_cpapr.store.renumbering import Renumbered, RowMaps
from dask_cpapr.store.scratch import InMemory, Piece, spill
from dask_cpapr.store.sort import piece_size
from dask_cpapr.tensor import CountTensor, density, thin_rows
from dask_cpapr.utils.display import count_text, counted, printable, shape_text
from dask_cpapr.utils.labels import Labels
from dask_cpapr.utils.memory import MIB
from dask_cpapr.utils.nonzeros import Nonzeros
from dask_cpapr.utils.settings import setting

ZERO_COUNT = "a count of 0"
# A row is thin if it has fewer nonzeros than the rank. That is not known yet, so this is typical.
_THIN = 10
_MOST_REMARKS = 10

Item = TypeVar("Item")
Result = TypeVar("Result")

# Parsing a block of short lines takes up to this many times its size.
_GROWTH = 48


class AllRowsLeftOut(InputError):
    """A table has rows, but none of them is an event."""


class NeedsScratch(Exception):
    """This source cannot be read without a scratch folder."""


class Guess(NamedTuple):
    """Something about a source that was detected, because its option was not given."""

    value: Any
    evidence: str  # a sentence
    option: str  # that overrides it, or "" if none does

    def __str__(self) -> str:
        remedy = f" If that is wrong, give {option(self.option)}." if self.option else ""
        return self.evidence + remedy


@dataclass
class ReadSummary:
    rows: int = 0
    added: int = 0  # entries that symmetry implies, and further items of lists
    left_out: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    empty_sources: set[str] = field(default_factory=set)  # the names of files without rows
    has_open_shape: bool = False  # whether the shape is only that of the largest indices
    nnz_before: int = 0  # in the store, before an append
    checksums: list[tuple[str, np.ndarray]] = field(default_factory=list)  # see `overlaps`
    times: PeriodTimes | None = None
    nan_cells: list[np.ndarray] = field(default_factory=list)  # their coordinates

    def give_warnings(self) -> None:
        for message in _few(self.warnings):
            warn(printable(message))

    def facts(self, tensor: CountTensor) -> dict[str, Any]:
        rows = [thin_rows(tensor, mode, _THIN) for mode in range(tensor.ndim)]
        kept = self.rows + self.added - self.left_out.total()
        return {
            **{name: getattr(tensor, name) for name in ("shape", "nnz", "total", "mode_names")},
            "density": density(tensor),
            "rows_read": self.rows,
            "rows_left_out": dict(+self.left_out),
            "duplicates_summed": kept - (tensor.nnz - self.nnz_before),
            "empty_rows": [empty for empty, _ in rows],
            "thin_rows": [thin for _, thin in rows],
            "notes": _few(self.notes),
            "warnings": _few(self.warnings),
        }

    def log(self, tensor: CountTensor) -> None:
        if not logger.isEnabledFor(logging.INFO):
            return
        facts = self.facts(tensor)
        reasons = [f"{rows:,} with {reason}" for reason, rows in facts["rows_left_out"].items()]
        lines = [
            *facts["notes"],
            f"Read {counted(self.rows, 'row')}; left out {', '.join(reasons) or 'none'}; "
            f"summed {counted(facts['duplicates_summed'], 'duplicate')}.",
            f"Shape {shape_text(tensor.shape)}, {counted(tensor.nnz, 'nonzero')}, "
            f"total {count_text(tensor.total)}, density {facts['density']:.3g}.",
        ]
        for name, size, empty, thin in zip(
            tensor.mode_names, tensor.shape, facts["empty_rows"], facts["thin_rows"], strict=True
        ):
            if empty or thin:
                lines.append(
                    f"  {name}: of {counted(size, 'row')}, {empty:,} empty and {thin:,} thin "
                    f"(under {_THIN} nonzeros)"
                )
        for line in lines:
            logger.info("%s", printable(line))


def _few(remarks: list[str]) -> list[str]:
    """The first few distinct remarks, so that a thousand files do not print a thousand lines."""
    distinct = list(dict.fromkeys(remarks))
    more = len(distinct) - _MOST_REMARKS
    return distinct[:_MOST_REMARKS] + ([f"And {more:,} more remarks."] if more > 0 else [])


@dataclass
class Findings:
    """What reading found out about its source. A store remembers it, for later appends."""

    bins: list[str | None] | None = None  # per mode; None unless the source is a table
    label_sets: list[list[int]] | None = None
    columns: list[str] | None = None  # the modes' names in the table
    #: For each field of dates or counts, the notations that some file has ruled out.
    ruled_out: dict[str, list[str]] = field(default_factory=dict)
    index_base: list[int] | None = None
    undirected: list[int] | None = None  # the positions of the two modes
    #: By subject, the first guess of each kind. A later file follows it unless it plainly cannot.
    guesses: dict[str, Guess] = field(default_factory=dict)
    #: For each field of dates without a year, the latest; see `tables.years`.
    last_yearless: dict[str, int] = field(default_factory=dict)


class ParsedTensor(NamedTuple):
    """The arguments of `TensorBuilder.build`."""

    pieces: Sequence[Piece]
    shape: Sequence[int]
    mode_names: Sequence[str] | None = None
    labels: Sequence[Any] | None = None

    def renamed(self, mode_names: Sequence[str] | None) -> "ParsedTensor":
        return self._replace(mode_names=mode_names or self.mode_names)


@dataclass(frozen=True)
class PieceWriter:
    """Where tasks put what they have parsed: a scratch folder, or memory if there is none."""

    folder: Location | None
    piece_size: int

    def new_file(self) -> Location:
        assert self.folder is not None
        return self.folder / f"parsed-{uuid.uuid4().hex}"

    def put(self, batch: Nonzeros) -> list[Piece]:
        if self.folder is None:
            return [InMemory(batch)]
        spilled, size = spill(self.new_file(), batch), self.piece_size
        return [spilled.between(start, start + size) for start in range(0, batch.nnz, size)]


@dataclass(frozen=True)
class ReadContext:
    executor: Executor
    scratch: Location | None
    options: ReadOptions
    findings: Findings = field(default_factory=Findings)
    summary: ReadSummary = field(default_factory=ReadSummary)
    is_append: bool = False  # so that a later one can read what this one leaves
    stored_labels: Labels = ()  # of the store that is appended to
    allows_nan: bool = False  # in arrays, whose fit names its missing cells

    def guess(
        self, subject: str, guess: Guess, remark: Literal["note", "warning"] | None = None
    ) -> None:
        """Record a guess. A doubt that the store has settled needs no second warning."""
        is_settled = bool(self.stored_labels) and self.guessed(subject) == guess.value
        self.findings.guesses.setdefault(subject, guess)
        if remark == "warning" and not is_settled:
            self.summary.warnings.append(str(guess))
        elif remark:
            self.summary.notes.append(str(guess))

    def guessed(self, subject: str) -> Any:
        """What was guessed for an earlier file, or None."""
        earlier = self.findings.guesses.get(subject)
        return earlier and earlier.value

    def piece_writer(self, ndim: int) -> PieceWriter:
        return PieceWriter(self.scratch, piece_size(self.executor, ndim))

    def renumbered(self, pieces: Iterable[Piece], rows: Sequence[np.ndarray | None]) -> list[Piece]:
        """`pieces` with each mode's indices looked up in `rows`. UNKNOWN leaves a row out."""
        maps = RowMaps(rows, None if self.executor.in_process else self.scratch)
        return [Renumbered(piece, maps) for piece in pieces]

    @property
    def block_bytes(self) -> int:
        by_memory = min(self.executor.task_bytes, self.executor.driver_room) // _GROWTH
        return setting("text-block-size") or max(2**16, min(4 * MIB, by_memory))

    def map(
        self, name: str, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[Result]:
        """Run tasks on blocks. Of several faults in the input, the earliest is raised."""
        # The driver holds two windows, and on a cluster their pickled copies too.
        room = self.executor.driver_room // (16 * self.block_bytes)
        window = max(1, min(4 * self.executor.slots, room))
        for result in self.executor.map(name, partial(_attempt, function), items, window=window):
            if isinstance(result, InputError):
                raise result
            yield result


def _attempt(function: Callable[[Item], Result], item: Item) -> Result | InputError:
    try:
        return function(item)
    except InputError as error:
        return error
