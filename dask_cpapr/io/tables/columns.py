"""Finding the columns that the user named."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.options import ReadOptions, Spec, option, split_bin
from dask_cpapr.io.tables.between import seconds_between
from dask_cpapr.io.text import above_limit, quoted
from dask_cpapr.utils.bins import BINS, bin_named
from dask_cpapr.utils.checks import check_shape
from dask_cpapr.utils.nonzeros import narrow_counts

COUNT = "count"
MOST_COLUMNS = 500_000
_MOST_LISTED = 40


class Mode(NamedTuple):
    name: str
    spec: str
    column: int
    bin: str | None


class Field(NamedTuple):
    """A use of a column whose dates or numbers must be parsed."""

    name: str  # a mode's number, COUNT, or that of a range of `between`
    column: int
    bin: str | None = None
    between: tuple[int, int] | None = None  # the first and the last second

    @property
    def is_date(self) -> bool:
        return self.between is not None or self.bin in BINS

    def periods(self, values: np.ndarray) -> np.ndarray:
        """What is kept of the values: their periods, or whether they lie in the range."""
        if self.between is not None:
            return (values >= self.between[0]) & (values <= self.between[1])
        return bin_named(self.bin).period(values) if self.bin else narrow_counts(values)


class RowFilter(NamedTuple):
    column: int
    values: Sequence[str | None]
    keeps: bool


@dataclass(frozen=True)
class Selection:
    """The columns that are used. Without any modes, that is all of them."""

    names: tuple[str, ...]  # of all the table's columns
    modes: tuple[Mode, ...] = ()
    count: int | None = None
    between: tuple[tuple[int, int, int], ...] = ()  # a column, and the first and last second
    separators: tuple[str | None, ...] = ()  # per mode
    filters: tuple[RowFilter, ...] = ()
    #: Columns that are made by joining others. They follow the table's own.
    joined: tuple[tuple[int, ...], ...] = ()
    nameless: tuple[int, ...] = ()  # whose names were made up
    reads_all_columns: bool = False

    @cached_property
    def fields(self) -> dict[str, Field]:
        found = [Field(str(n), m.column, m.bin) for n, m in enumerate(self.modes) if m.bin]
        found += [
            Field(f"between-{n}", at, None, (a, b)) for n, (at, a, b) in enumerate(self.between)
        ]
        found += [] if self.count is None else [Field(COUNT, self.count)]
        return {field.name: field for field in found}

    @property
    def dated(self) -> Field | None:
        """The first mode of dates. One whose bin wraps around counts only if there is no other."""
        dated = [field for field in self.fields.values() if field.bin in BINS]
        return min(dated, key=lambda field: bool(BINS[str(field.bin)].cycle), default=None)

    @property
    def needed(self) -> set[int]:
        """The columns in which a row may have no empty cell."""
        return {mode.column for mode in self.modes} | {own.column for own in self.fields.values()}

    @property
    def used(self) -> list[int]:
        """The columns that a row must have."""
        used = self._own([*self.needed, *(rule.column for rule in self.filters)])
        return sorted(used if self.modes else range(len(self.names)))

    @property
    def wanted(self) -> list[int]:
        return list(range(len(self.names))) if self.reads_all_columns else self.used

    @property
    def measured(self) -> set[int]:
        """The columns of dates and numbers, whose text is not kept."""
        columns = {field.column for field in self.fields.values()}
        return columns | self._own(columns)

    def title(self, column: int) -> str:
        return "+".join(self.names[at] for at in self.parts(column))

    def parts(self, column: int) -> tuple[int, ...]:
        return (column,) if column < len(self.names) else self.joined[column - len(self.names)]

    def _own(self, columns: Iterable[int]) -> set[int]:
        return {at for column in columns for at in self.parts(column)}


def check_width(cells: int, place: object) -> None:
    if cells > MOST_COLUMNS:
        excess = f"a row has more than {MOST_COLUMNS:,} cells"
        raise above_limit(place, excess, "Write a row for each nonzero instead.")


def select(
    names: Sequence[str], options: ReadOptions, source: object, *, has_names: bool = True
) -> Selection:
    """The columns of `options` among `names`, which are all blank if there is no header."""
    check_width(len(names), source)
    titles = tuple(name.strip() or f"column{at + 1}" for at, name in enumerate(names))
    shown = titles if has_names else None

    joined: list[tuple[int, ...]] = []

    def found(spec: Spec) -> Mode:
        if (mode := _mode(spec, names, titles, joined, source)) is None:
            raise _no_such_column(spec, shown, len(names), source)
        return mode

    count = None
    if options.count is not None:
        count = find_column(options.count, names, source)
        if count is None:
            raise _no_such_column(options.count, shown, len(names), source)
    if options.modes is None:
        if count is None:
            nameless = (at for at, name in enumerate(names) if not (has_names and name.strip()))
            return Selection(titles, nameless=tuple(nameless))
        check_shape([1] * (len(names) - 1))
        modes = [Mode(name, name, at, None) for at, name in enumerate(titles) if at != count]
    else:
        modes = [found(spec) for spec in options.modes]
    between = tuple(
        (found(spec).column, *seconds_between(first, last, options.timezone))
        for spec, (first, last) in (options.between or {}).items()
    )
    split = {found(spec).column: separator for spec, separator in (options.split or {}).items()}
    if odd := set(split) - {mode.column for mode in modes if not mode.bin}:
        title = Selection(titles, joined=tuple(joined)).title(min(odd))
        raise InputError(
            f"{option('split')} names {quoted(title)}, which is not a mode of labels. "
            "Name a column that is a mode, and not a date or the count."
        )
    separators = tuple(None if mode.bin else split.get(mode.column) for mode in modes)
    filters = tuple(
        RowFilter(found(spec).column, values, keeps)
        for rules, keeps in ((options.where, True), (options.exclude, False))
        for spec, values in (rules or {}).items()
    )
    chosen = _named_apart(modes), count, between, separators, filters, tuple(joined)
    return Selection(titles, *chosen, reads_all_columns=options.reads_all_columns)


def given_specs(options: ReadOptions) -> list[Spec]:
    count = () if options.count is None else (options.count,)
    by_column = (options.between, options.where, options.exclude)
    return [*(options.modes or ()), *count, *(spec for own in by_column for spec in own or ())]


def position_in(spec: Spec) -> int | None:
    """The last position that `spec` gives, if it gives nothing but positions."""
    parts = split_bin(spec)[0].split("+") if isinstance(spec, str) else [""]
    positions = [_position(part) or 0 for part in parts]
    return max(positions) if all(positions) else None


def is_among(spec: Spec, names: Sequence[str]) -> bool:
    folded, stem = {folded_name(name) for name in names}, split_bin(str(spec))[0]
    return any(
        set(map(folded_name, own)) <= folded for own in ([str(spec)], [stem], stem.split("+"))
    )


def no_modes(selection: Selection, source: object) -> InputError:
    names = None if len(selection.nameless) == len(selection.names) else selection.names
    return InputError(
        f"{source} is a table, so say which columns are its modes with {option('modes')}, and any "
        f"column of counts with {option('count')}. If each cell is a count, give "
        f"{option('layout')} as matrix, and name the columns that hold none in "
        f"{option('label_columns')} or {option('skip_columns')}. "
        f"{_listing(names, len(selection.names))}"
    )


def label_sets(modes: Sequence[Mode], options: ReadOptions) -> list[list[int]]:
    """The modes, grouped by the set of labels that they share."""
    sets, names = [{number} for number in range(len(modes))], [mode.name for mode in modes]
    groups = [
        {options.mode_position("same_labels", spec, names) for spec in group}
        for group in options.same_labels or ()
    ]
    for members in filter(None, [*groups, set(options.undirected_pair(names))]):
        joined = set().union(*(found for found in sets if found & members))
        sets = [found for found in sets if not found & members] + [joined]
        if len({modes[number].bin for number in joined}) > 1:
            listed = " and ".join(quoted(modes[number].spec) for number in sorted(joined))
            raise InputError(f"{listed} are not binned alike, so they cannot share labels.")
    return sorted(sorted(found) for found in sets)


def _mode(
    spec: Spec,
    names: Sequence[str],
    titles: Sequence[str],
    joined: list[tuple[int, ...]],
    source: object,
) -> Mode | None:
    """This adds to `joined` if `spec` joins columns."""
    stem, bin = split_bin(str(spec))
    for wanted, its_bin in [(spec, None), *([(stem, bin)] if bin else [])]:
        if (column := find_column(wanted, names, source)) is not None:
            is_named = folded_name(str(wanted)) == folded_name(names[column])
            name = str(wanted).strip() if is_named else ""
            return Mode(name or titles[column], str(spec), column, its_bin)
    found = [find_column(part, names, source) for part in stem.split("+") if part]
    if len(parts := tuple(at for at in found if at is not None)) == len(found) > 1:
        joined += [] if parts in joined else [parts]
        name = "+".join(titles[at] for at in parts)
        return Mode(name, str(spec), len(names) + joined.index(parts), bin)
    stem, colon, tail = str(spec).rpartition(":")
    if colon and find_column(stem, names, source) is not None:
        raise InputError(
            f"There is no date bin {quoted(tail)}. Choose from {', '.join(BINS)}, or give the "
            "width of a bin of numbers."
        )
    return None


def find_column(spec: Spec, names: Sequence[str], source: object) -> int | None:
    exact = [at for at, name in enumerate(names) if name == str(spec)]
    near = [at for at, name in enumerate(names) if folded_name(name) == folded_name(str(spec))]
    if len(found := exact or near) > 1:
        raise InputError(
            f"{source} has {len(found)} columns called {quoted(str(spec))}. Give one by its "
            f"position: {' or '.join(repr(str(at + 1)) for at in found)}."
        )
    if found:
        return found[0]
    position = _position(spec) if isinstance(spec, str) else None
    return position - 1 if position and position <= len(names) else None


def _named_apart(modes: Sequence[Mode]) -> tuple[Mode, ...]:
    for number, mode in enumerate(modes):
        if any((mode.column, mode.bin) == (other.column, other.bin) for other in modes[:number]):
            raise InputError(f"{quoted(mode.spec)} is given as a mode twice. Give it once.")
    plain = [mode.name for mode in modes if not (mode.bin and bin_named(mode.bin).cycle)]
    names = [
        f"{mode.name}:{mode.bin}"
        if mode.bin and (bin_named(mode.bin).cycle or plain.count(mode.name) > 1)
        else mode.name
        for mode in modes
    ]
    return tuple(
        mode._replace(name=f"{name}-{mode.column + 1}" if names.count(name) > 1 else name)
        for mode, name in zip(modes, names, strict=True)
    )


def _position(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 10 else None


def folded_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _no_such_column(
    spec: Spec, names: Sequence[str] | None, width: int, source: object
) -> InputError:
    hint = ""
    if isinstance(spec, int) or _position(spec) == 0:
        hint = " Positions are strings that count from '1'."
    elif width == 1:
        hint = f" If the cells were not separated correctly, give {option('delimiter')}."
    return InputError(f"{source} has no column {spec!r}. {_listing(names, width)}{hint}")


def _listing(names: Sequence[str] | None, width: int) -> str:
    if names is None:
        return f"It has no header, so its columns are the positions 1 to {width}."
    more = f" and {width - _MOST_LISTED:,} more" if width > _MOST_LISTED else ""
    return f"Its columns are {', '.join(map(quoted, names[:_MOST_LISTED]))}{more}."
