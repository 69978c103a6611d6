"""The names of modes, the labels of rows, and the rule that matches a model to a tensor by them.

Modes match by name if both have the same names, and otherwise by position. Rows match by label
if both have labels in that mode, and otherwise by position.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.utils.bins import BINS
from dask_cpapr.utils.checks import brief, mode_number
from dask_cpapr.utils.display import shape_text

if TYPE_CHECKING:
    import pandas as pd

Labels = tuple[np.ndarray | None, ...]

UNKNOWN = -1
PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,18}"
POINT_ZERO = rf"^({PLAIN_INTEGER})\.0$"


def check_mode_names(mode_names: Sequence[str] | None, ndim: int) -> tuple[str, ...]:
    if mode_names is None:
        return tuple(f"mode{mode}" for mode in range(ndim))
    names = (mode_names,) if isinstance(mode_names, str) else tuple(map(str, mode_names))
    if len(names) != ndim or len(set(names)) != ndim:
        raise InputError(f"mode_names must hold {ndim} different names, not {list(names)}.")
    return names


def check_labels(labels: Sequence[Any] | None, shape: Sequence[int]) -> Labels:
    """Per mode None, or an array of int64, of float64 or of Python strings."""
    if labels is None:
        return (None,) * len(shape)
    if len(labels) != len(shape):
        raise InputError(f"labels must hold {len(shape)} entries, an array or None per mode.")
    checked = tuple(None if given is None else label_array(given) for given in labels)
    for mode, (array, size) in enumerate(zip(checked, shape, strict=True)):
        if array is not None and array.shape != (size,):
            raise InputError(f"Mode {mode} has {size} rows but {array.size} labels.")
    return checked


def label_array(given: Any) -> np.ndarray:
    array = np.asarray(given)
    if array.dtype.kind == "f":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind in "iu" and array.max(initial=0) < 2**63:
        return array.astype(np.int64, copy=False)
    if array.dtype == object and all(type(label) is str for label in array.flat):
        return array
    source = array if array.dtype.kind == "M" else np.asarray(given, dtype=object)
    return np.array([str(label) for label in source.flat], dtype=object).reshape(array.shape)


def spellings(values: "pd.Index") -> Iterator[np.ndarray]:
    """The labels that `values` could be. A date stands for the period that holds it."""
    import pandas as pd

    values = pd.Index(values.tolist())  # without categories, and with the type of its objects
    yield label_array(values.map(str) if values.dtype.kind in "Mb" else values)
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if values.inferred_type in ("datetime64", "datetime", "date"):
        seconds = pd.DatetimeIndex(values).tz_localize(None).to_numpy().astype("M8[s]").view("i8")
        yield from (bin.labels(bin.period(seconds)) for bin in BINS.values() if not bin.cycle)


def joined_labels(columns: Sequence[Iterable[object]]) -> np.ndarray:
    """One label for each row, from the several columns that name it."""
    return np.array([" ".join(map(str, own)).strip() for own in zip(*columns, strict=True)], object)


def typed_labels(lines: Sequence[str]) -> np.ndarray:
    """Integers if all are written as plain integers, and otherwise the texts."""
    plain = re.compile(PLAIN_INTEGER)
    if all(plain.fullmatch(line) and abs(int(line)) < 2**63 for line in lines):
        return np.array(lines, dtype=np.int64)
    return np.array(lines, dtype=object)


class Labelled(Protocol):
    """A tensor or a model."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def mode_names(self) -> tuple[str, ...]: ...

    @property
    def labels(self) -> Labels: ...


@dataclass(frozen=True)
class Alignment:
    """Where the modes and rows of a target lie in a model."""

    target: Labelled
    modes: list[int]  # for each mode of the target, the model's
    rows: list[np.ndarray | None]  # for each row, the model's or UNKNOWN; None if they are the same

    @property
    def has_same_rows(self) -> bool:
        return all(rows is None for rows in self.rows)

    def take(self, factors: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The model's factors in the target's modes and rows, with 0 in rows that it lacks."""
        taken = []
        for mode, rows in zip(self.modes, self.rows, strict=True):
            taken.append(factors[mode] if rows is None else factors[mode][rows])
            if rows is not None:
                taken[-1][rows == UNKNOWN] = 0
        return taken

    def unknown_labels(self) -> str:
        """The labels that the model lacks, for a message; empty if there are none."""
        parts = []
        for mode, rows in enumerate(self.rows):
            if rows is not None and (labels := self.target.labels[mode]) is not None:
                name, new = self.target.mode_names[mode], labels[rows == UNKNOWN]
                if len(new):
                    parts.append(f"{len(new):,} in {name!r}, such as {brief(new.item(0))}")
        return "; ".join(parts)


@dataclass(frozen=True)
class Matcher:
    """Matches `model` to `target`. Messages call them by the two names."""

    target: Labelled
    model: Labelled
    target_name: str = "the tensor"
    model_name: str = "the model"

    def align(self, *, skip: int | None = None, allow_new_modes: bool = False) -> Alignment:
        """The alignment, which leaves out the rows of the model's mode `skip`.

        A mode with no label in common is refused, unless `allow_new_modes`.
        """
        modes = self.modes()
        rows = [None if m == skip else self.rows(n, m) for n, m in enumerate(modes)]
        new = [n for n, found in enumerate(rows) if found is not None and found.max() == UNKNOWN]
        if new and (not allow_new_modes or len(new) == len(modes)):
            raise self._no_common_label(new[0], modes[new[0]])
        return Alignment(self.target, modes, rows)

    def modes(self) -> list[int]:
        """For each mode of the target, the model's."""
        ours, theirs = self.target.mode_names, self.model.mode_names
        target, model = self.target_name, self.model_name
        if len(ours) != len(theirs):
            raise InputError(
                f"{_sentence(target)} has {len(ours)} modes, but {model} has {len(theirs)}: their "
                f"shapes are {shape_text(self.target.shape)} and {shape_text(self.model.shape)}. "
                f"Give {target} the same modes: {', '.join(map(repr, theirs))}."
            )
        if set(ours) == set(theirs):
            return [theirs.index(name) for name in ours]
        if any(name in theirs and theirs[mode] != name for mode, name in enumerate(ours)):
            raise InputError(
                f"The modes of {target} are {list(ours)}, but those of {model} are "
                f"{list(theirs)}. Give {target} {model}'s names, or {model}'s order."
            )
        return list(range(len(ours)))

    def model_mode(self, mode: int | str) -> int:
        """The model's mode that has this number, or this name in the target or in the model."""
        if isinstance(mode, str) and mode in self.target.mode_names:
            return self.modes()[self.target.mode_names.index(mode)]
        return mode_number(mode, self.model.mode_names)

    def rows(self, mode: int, model_mode: int) -> np.ndarray | None:
        """One entry of `Alignment.rows`."""
        theirs, name = self.model.labels[model_mode], self.target.mode_names[mode]
        if theirs is None or (ours := self.target.labels[mode]) is None:
            if self.target.shape[mode] != self.model.shape[model_mode]:
                raise InputError(
                    f"{_sentence(self.model_name)} has shape {shape_text(self.model.shape)}, but "
                    f"{self.target_name} has shape {shape_text(self.target.shape)}. Without labels "
                    f"in both, the rows of mode {name!r} match by position, so give "
                    f"{self.target_name} {self.model_name}'s shape; for a coordinate file, use "
                    "shape= (--shape)."
                )
            return None
        ours, theirs = comparable(ours, theirs)
        if np.array_equal(ours, theirs):
            return None
        return rows_of_labels(theirs, ours, f"{_sentence(self.model_name)}, in mode {name!r},")

    def shared_rows(self, mode: int, model_mode: int) -> np.ndarray | None:
        """As `rows`, for a mode that must have a label in common."""
        rows = self.rows(mode, model_mode)
        if rows is not None and rows.max() == UNKNOWN:
            raise self._no_common_label(mode, model_mode)
        return rows

    def _no_common_label(self, mode: int, model_mode: int) -> InputError:
        ours, theirs = self.target.labels[mode], self.model.labels[model_mode]
        assert ours is not None
        assert theirs is not None
        return InputError(
            f"{_sentence(self.model_name)} knows none of {self.target_name}'s labels in mode "
            f"{self.target.mode_names[mode]!r}: it has {brief(theirs.item(0))}, for example, where "
            f"{self.target_name} has {brief(ours.item(0))}. Check the order of the modes. If these "
            "are new rows, such as a later month, fit them with "
            f"fold_in(tensor, model, {self.model.mode_names[model_mode]!r}). To match rows by "
            "position, pass (model.weights, model.factors)."
        )


def in_common_rows(
    ours: np.ndarray, theirs: np.ndarray, rows: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Two factors in the rows of both, where `rows` has the place of each of ours in theirs."""
    if rows is None:
        return ours, theirs
    only_theirs = np.delete(theirs, rows[rows != UNKNOWN], axis=0)
    shared = np.where(rows[:, np.newaxis] == UNKNOWN, 0.0, theirs[rows])
    return np.pad(ours, ((0, len(only_theirs)), (0, 0))), np.concatenate([shared, only_theirs])


def modes_share_rows(owner: Labelled, first: int, second: int) -> bool:
    a, b = owner.labels[first], owner.labels[second]
    if a is None or b is None:
        return a is b and owner.shape[first] == owner.shape[second]
    return bool(np.array_equal(a, b))


def rows_of_labels(labels: np.ndarray, wanted: np.ndarray, owner: str = "A mode") -> np.ndarray:
    """The place of each of `wanted` among `labels`, or UNKNOWN."""
    import pandas as pd

    labels, wanted = comparable(labels, wanted)
    index = pd.Index(labels, dtype=labels.dtype)
    if not index.is_unique:
        raise InputError(
            f"{owner} has the label {brief(index[index.duplicated()].tolist()[0])} twice, so rows "
            "cannot be matched by label. Give each row a label of its own."
        )
    return np.asarray(index.get_indexer(pd.Index(wanted, dtype=wanted.dtype)))


def comparable(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # One label such as "n/a" makes a whole column text, in one file and not in the next.
    if (first.dtype == object) == (second.dtype == object):
        return first, second
    first, second = _without_point_zero(first), _without_point_zero(second)
    is_mixed = (first.dtype == object) != (second.dtype == object)
    return (as_text(first), as_text(second)) if is_mixed else (first, second)


def _without_point_zero(labels: np.ndarray) -> np.ndarray:
    """Integers, if an export has written them all as 1.0."""
    if labels.dtype == object and all(re.match(POINT_ZERO, text) for text in labels):
        return typed_labels([text.removesuffix(".0") for text in labels])
    return labels


def _sentence(name: str) -> str:
    """`name` at the start of a sentence. An argument's name, such as init, keeps its case."""
    return f"T{name[1:]}" if name.startswith("the ") else name


def as_text(labels: np.ndarray) -> np.ndarray:
    if labels.dtype == object:
        return labels
    return np.array([str(number).removesuffix(".0") for number in labels.tolist()], dtype=object)
