"""Finding the columns that the user named."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dask_cpapr.errors import InputError
from dask_cpapr.io.options import EveryColumn, ReadOptions, Spec, option, split_bin
from dask_cpapr.io.tables.between import seconds_between
from dask_cpapr.io.text import above_limit, quoted
from dask_cpapr.utils.bins import BINS
from dask_cpapr.utils.checks import check_shape

MOST_COLUMNS = 500_000
_MOST_LISTED = 40


class Mode(NamedTuple):
    name: str
    spec: str
    column: int
    bin: str | None


@dataclass(frozen=True)
class Selection:
    names: tuple[str, ...]  # of all the table's columns
    modes: tuple[Mode, ...]
    count: int | None
    between: tuple[tuple[int, int, int], ...] = ()  # a column, and the first and last second
    separators: tuple[str | None, ...] = ()  # per mode

    @property
    def wanted(self) -> list[int]:
        return sorted({*(mode.column for mode in self.modes), *self.measured})

    @property
    def measured(self) -> set[int]:
        """The columns of dates and counts, whose text is not kept."""
        counts = [] if self.count is None else [self.count]
        ranged = (column for column, _, _ in self.between)
        return {*(mode.column for mode in self.modes if mode.bin), *counts, *ranged}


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

    def found(spec: Spec) -> Mode:
        if (mode := _mode(spec, names, titles, source)) is None:
            raise _no_such_column(spec, shown, len(names), source)
        return mode

    count = None
    if options.count is not None:
        count = _find(options.count, names, source)
        if count is None:
            raise _no_such_column(options.count, shown, len(names), source)
    if isinstance(options, EveryColumn):
        modes = [Mode(name, name, at, None) for at, name in enumerate(titles) if names[at].strip()]
    elif options.modes is None:
        if count is None:
            raise InputError(
                f"{source} is a table, so say which columns are its modes with {option('modes')}, "
                f"and any column of counts with {option('count')}. If each cell is a count, give "
                f"{option('layout')} as matrix. {_listing(shown, len(names))}"
            )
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
        raise InputError(
            f"{option('split')} names {quoted(titles[min(odd)])}, which is not a mode of labels. "
            "Name a column that is a mode, and not a date or the count."
        )
    separators = tuple(None if mode.bin else split.get(mode.column) for mode in modes)
    return Selection(titles, _named_apart(modes), count, between, separators)


def given_specs(options: ReadOptions) -> list[Spec]:
    count = () if options.count is None else (options.count,)
    return [*(options.modes or ()), *count, *(options.between or ())]


def position_in(spec: Spec) -> int | None:
    """The position, from 1, that `spec` gives unless a column has that name."""
    return _position(split_bin(spec)[0]) if isinstance(spec, str) else None


def is_among(spec: Spec, names: Sequence[str]) -> bool:
    folded = {folded_name(name) for name in names}
    return folded_name(str(spec)) in folded or folded_name(split_bin(str(spec))[0]) in folded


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


def _mode(spec: Spec, names: Sequence[str], titles: Sequence[str], source: object) -> Mode | None:
    stem, bin = split_bin(str(spec))
    for wanted, its_bin in [(spec, None), *([(stem, bin)] if bin else [])]:
        if (column := _find(wanted, names, source)) is not None:
            is_named = folded_name(str(wanted)) == folded_name(names[column])
            name = str(wanted).strip() if is_named else ""
            return Mode(name or titles[column], str(spec), column, its_bin)
    stem, colon, tail = str(spec).rpartition(":")
    if colon and _find(stem, names, source) is not None:
        raise InputError(f"There is no date bin {quoted(tail)}. Choose from {', '.join(BINS)}.")
    return None


def _find(spec: Spec, names: Sequence[str], source: object) -> int | None:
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
    plain = [mode.name for mode in modes if not (mode.bin and BINS[mode.bin].cycle)]
    names = [
        f"{mode.name}:{mode.bin}"
        if mode.bin and (BINS[mode.bin].cycle or plain.count(mode.name) > 1)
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
