"""The keywords that say how a source is read, checked before any work."""

import codecs
import datetime
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from numbers import Integral, Number
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.utils.bins import is_bin
from dask_cpapr.utils.checks import as_list, brief, check_shape, nonnegative, one_of, whole_number
from dask_cpapr.utils.labels import check_mode_names

TABLE_OPTIONS = (
    *("modes", "count", "same_labels", "min_count", "date_format", "timezone", "on_bad_rows"),
    *("between", "split", "where", "exclude", "year"),
)
TENSOR_OPTIONS = ("shape", "index_base", "layout")
MATRIX_OPTIONS = ("label_columns", "skip_columns")
TEXT_OPTIONS = ("header", "encoding", "delimiter", "decimal")
_FOR_ANY_SOURCE = ("mode_names", "undirected", "on_missing", "keep_totals")
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}

#: A column as the user names it. Only a string can be a position.
Spec = str | int


class Default(str):
    """An argument's default. An append must know whether the caller gave that same value."""


WARN, ERROR = Default("warn"), Default("error")


@dataclass(frozen=True)
class ReadOptions:
    """The reading keywords of `ingest`."""

    modes: Sequence[Spec] | None = None
    count: Spec | None = None
    same_labels: Sequence[Sequence[Spec]] | None = None
    shape: Sequence[int] | None = None
    index_base: int | Sequence[int] | None = None
    min_count: float | None = None
    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    sheet: str | None = None
    on_missing: str = WARN
    on_bad_rows: str = ERROR
    between: Mapping[str, Sequence[Any]] | None = None
    split: Mapping[str, str] | None = None
    keep_totals: bool | None = None
    layout: str | None = None
    variable: str | None = None
    mode_names: Sequence[str] | None = None
    undirected: Sequence[Spec] | None = None
    where: Mapping[str, Sequence[str | None]] | None = None
    exclude: Mapping[str, Sequence[str | None]] | None = None
    pattern: str | None = None
    year: int | None = None
    label_columns: Sequence[Spec] | None = None
    skip_columns: Sequence[Spec] | None = None
    #: The options that came from a store. They are ignored where they do not apply.
    inherited: Collection[str] = ()
    #: Whether `modes` was guessed from a tensor that does not record how it was read.
    is_guessed: bool = False
    #: Whether a table's other columns are read too, to be written out again.
    reads_all_columns: bool = False

    def __post_init__(self) -> None:
        keep = partial(object.__setattr__, self)  # the way to tidy a field of a frozen class
        if self.mode_names is not None:
            names = _several("mode_names", self.mode_names)
            keep("mode_names", list(check_mode_names(names, len(self.modes or names))))
        if isinstance(compiled := getattr(self, "pattern"), re.Pattern):  # noqa: B009
            keep("pattern", "(?i)" * bool(compiled.flags & re.IGNORECASE) + compiled.pattern)
        for name in (
            "encoding",
            "delimiter",
            "date_format",
            "timezone",
            "sheet",
            "variable",
            "pattern",
        ):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value):
                raise InputError(f"{name} must be a string or None, not {brief(value)}.")
        checks: dict[str, Callable[[Any], Any]] = {
            "modes": _modes,
            "count": partial(_spec, "count"),
            "same_labels": _groups,
            "undirected": _pair,
            "shape": check_shape,
            "index_base": _bases,
            "min_count": partial(nonnegative, "min_count"),
            "header": partial(_flag, "header"),
            "keep_totals": partial(_flag, "keep_totals"),
            "layout": partial(one_of, "layout", choices=("coordinates", "matrix")),
            "encoding": _encoding,
            "delimiter": _delimiter,
            "decimal": partial(one_of, "decimal", choices=(".", ",")),
            "between": partial(
                self._by_column, "between", _range, "'sent': ('2024-01', '2024-06')"
            ),
            "split": partial(self._by_column, "split", _separator, "'authors': ';'"),
            **{
                n: partial(self._by_column, n, _values, "'status': [200]")
                for n in ("where", "exclude")
            },
            **{name: partial(_specs, name) for name in MATRIX_OPTIONS},
            "year": _year,
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                keep(name, check(value))
        for name in ("on_missing", "on_bad_rows"):
            one_of(name, getattr(self, name), ("warn", "error"))

    def _by_column(self, name: str, check: Any, example: str, given: Any) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            raise InputError(f"{name} must be a dict such as {{{example}}}, not {brief(given)}.")
        columns = dict(zip(self.mode_names or (), self.modes or (), strict=False))
        if name in ("where", "exclude"):  # these compare cells, not periods
            columns = {key: split_bin(str(spec))[0] for key, spec in columns.items()}
        return {str(columns.get(key, _spec(name, key))): check(given[key]) for key in given}

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "ReadOptions":
        """The options among the arguments of a command or of `ingest`."""
        return cls(**{name: arguments[name] for name in _DEFAULTS if name in arguments})

    @property
    def is_matrix(self) -> bool:
        return self.layout == "matrix" or bool(self.label_columns or self.skip_columns)

    def given(self) -> list[str]:
        return [name for name, default in _DEFAULTS.items() if getattr(self, name) != default]

    def stated(self) -> dict[str, Any]:
        """The options that the caller gave, also where they equal their defaults."""
        values = {name: getattr(self, name) for name in _DEFAULTS}
        return {n: value for n, value in values.items() if not isinstance(value, Default | None)}

    def mode_position(self, name: str, spec: Spec, names: Sequence[str]) -> int:
        """Which of the modes `names` is meant by an entry of the option `name`."""
        if isinstance(spec, int) and 0 <= spec < len(names):
            return spec
        specs = [str(own) for own in self.modes or ()]
        stems = [split_bin(own)[0] for own in specs]
        # As in other flags, "1" is the first mode, unless such numbers already stand for columns.
        numbers = [] if any(map(str.isdigit, stems)) else [str(n + 1) for n in range(len(names))]
        for spellings in (names, specs, stems, (self.mode_names or ())[: len(names)]):
            if spellings.count(str(spec)) == 1:
                return spellings.index(str(spec))
        if spec in numbers:
            return int(spec) - 1
        raise InputError(
            f"{option(name)} names {spec!r}, which is not one of the modes: "
            f"{', '.join(map(repr, names))}."
        )

    def undirected_pair(self, names: Sequence[str]) -> list[int]:
        pair = {self.mode_position("undirected", spec, names) for spec in self.undirected or ()}
        if len(pair) == 1:
            raise InputError(f"{option('undirected')} names one mode twice. Name two modes.")
        return sorted(pair)

    def chosen_variable(self, names: Sequence[Any], source: object) -> Any:
        """The one of a source's arrays that is meant."""
        if self.variable in names or (self.variable is None and len(names) == 1):
            return self.variable or names[0]
        problem = "no array of counts" if not names else f"the arrays {', '.join(map(repr, names))}"
        remedy = f"Choose one with {option('variable')}" if names else "Save the counts as numbers"
        raise InputError(f"{source} holds {problem}. {remedy}.")

    def refuse_all_but(self, names: Collection[str], reason: str) -> None:
        self.refuse(set(_DEFAULTS) - {*names, *_FOR_ANY_SOURCE}, reason)

    def refuse(self, names: Collection[str], reason: str) -> None:
        """Fail if one of `names` was given: it would be ignored."""
        for name in self.given():
            if name in names and name not in self.inherited:
                raise InputError(f"{option(name)} does not apply: {reason}. Leave it out.")


_NOT_KEYWORDS = ("inherited", "is_guessed", "reads_all_columns")
_DEFAULTS = {f.name: f.default for f in fields(ReadOptions) if f.name not in _NOT_KEYWORDS}


def option(name: str) -> str:
    """A keyword and its flag, for a message."""
    return f"{name} ({'-m' if name == 'modes' else '--' + name.replace('_', '-')})"


def split_bin(spec: str) -> tuple[str, str | None]:
    stem, colon, tail = spec.rpartition(":")
    return (stem, tail.lower()) if colon and is_bin(tail.lower()) else (spec, None)


def _several(name: str, value: Any) -> list[Any]:
    if isinstance(value, str | bytes | set | dict) or not np.iterable(value):
        raise InputError(f"{name} must be a list, with an entry per mode, not {brief(value)}.")
    return list(value)


def _spec(name: str, value: Any) -> Spec:
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise InputError(f"{name} takes the names of columns, not {brief(value)}.")
    return str(value) if isinstance(value, str) else int(value)


def _modes(value: Any) -> list[Spec]:
    modes = [_spec("modes", spec) for spec in _several("modes", value)]
    check_shape([1] * len(modes))
    return modes


def _specs(name: str, value: Any) -> list[Spec]:
    return [_spec(name, spec) for spec in as_list(value)]


def _values(given: Any) -> list[str | None]:
    """As the text of cells, so that 404 finds "404"."""

    def text(value: Any) -> str | None:
        if value is None or str(value) in ("<NA>", "NaT", "") or value != value:
            return None
        if not isinstance(value, str | Number | np.generic | datetime.date):
            raise InputError(f"where and exclude take a list of cells' values, not {brief(value)}.")
        return str(value).lower() if isinstance(value, bool | np.bool_) else str(value).strip()

    return list(dict.fromkeys(map(text, as_list(given))))


def _year(value: Any) -> int:
    if not 1000 <= whole_number("year", value) <= 9000:
        raise InputError(f"{option('year')} must have four digits, such as 2024, not {value}.")
    return int(value)


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True, False or None, not {brief(value)}.")
    return bool(value)


def _groups(value: Any) -> list[list[Spec]]:
    groups = _several("same_labels", value)
    if groups and all(isinstance(member, str | Integral) for member in groups):
        groups = [groups]
    checked = [[_spec("same_labels", m) for m in _several("same_labels", g)] for g in groups]
    if any(len(set(group)) < 2 for group in checked):
        raise InputError(
            f"Each group in {option('same_labels')} needs two modes or more, such as "
            "[('sender', 'receiver')] or --same-labels sender,receiver."
        )
    return checked


def _pair(value: Any) -> list[Spec]:
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray) or len(value) != 2:
        raise InputError(
            f"{option('undirected')} takes two modes, such as ('a', 'b') or --undirected a,b, "
            f"not {brief(value)}."
        )
    return [_spec("undirected", spec) for spec in value]


def _range(value: Any) -> list[str | None]:
    ends = list(value) if isinstance(value, tuple | list) else []
    kinds = str | Integral | datetime.date | np.datetime64 | None
    if len(ends) != 2 or not all(isinstance(end, kinds) for end in ends):
        raise InputError(
            f"{option('between')} takes a first and a last date for each column, or None for an "
            f"open end, not {brief(value)}."
        )
    return [None if end is None else str(end).strip() for end in ends]


def _separator(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise InputError(
            f"{option('split')} takes the text between a cell's items, such as ';', "
            f"not {brief(value)}."
        )
    return value


def _bases(value: Any) -> int | tuple[int, ...]:
    bases = list(value) if np.iterable(value) else [value]
    if not bases or not all(isinstance(base, Integral) and base in (0, 1) for base in bases):
        raise InputError(f"index_base must be 0, 1 or one of those per mode, not {brief(value)}.")
    return tuple(map(int, bases)) if np.iterable(value) else int(value)


def _encoding(name: str) -> str:
    try:
        "".encode(name)  # also refuses codecs that are not for text
        return codecs.lookup(name).name
    except (LookupError, ValueError):
        raise InputError(
            f"There is no encoding {brief(name)}. Give a name such as utf-8, cp1252 or shift_jis."
        ) from None


def _delimiter(text: str) -> str:
    delimiter = _DELIMITERS.get(text, text)
    if delimiter == "::":
        return delimiter
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(
            f"delimiter must be one ASCII character, '::', 'tab' or 'space', not {brief(text)}."
        )
    return delimiter
