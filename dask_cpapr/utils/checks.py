"""Checks of arguments, and the limits that the manual states.

`--help` imports this module, so it does not import NumPy until a check needs it.
"""

import math
import os
import secrets
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from dask_cpapr.errors import AbsurdSizeError, InputError

PathLike = str | os.PathLike[str]
StorageOptions = dict[str, Any] | None

MAX_MODES = 32
MAX_MODE_SIZE = 2**32 - 1
MAX_RANK = 10_000


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {brief(value)}.")
    return int(value)


def nonnegative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of at least 0, not {brief(value)}.")
    return float(value)


def between_0_and_1(name: str, value: Any, example: float = 0.05) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as {example}, not {brief(value)}.")
    return float(value)


def amount_or_auto(name: str, value: Any, meaning: str) -> float | str:
    if isinstance(value, str) and value == "auto":
        return value
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not (value == 0 or 1e-12 <= float(value) <= 1e12):
        raise InputError(
            f"{name} must be 'auto', 0, or a number from 1e-12 to 1e12, not {brief(value)}. "
            f"It is {meaning}."
        )
    return float(value)


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}, not {brief(value)}.")
    return value


def as_list(value: Any) -> list[Any]:
    """The items of an argument that may be one item or several."""
    try:
        items = iter([value] if isinstance(value, str) else value)
    except TypeError:
        return [value]
    return list(items)


def check_rank(rank: Any, name: str = "rank") -> int:
    checked = whole_number(name, rank)
    if checked > MAX_RANK:
        raise AbsurdSizeError(
            f"Rank {checked:,} is above the limit of {MAX_RANK:,}. Pick a smaller rank; "
            "most data needs fewer than 100 components."
        )
    return checked


def check_shape(shape: Any) -> tuple[int, ...]:
    if (given := as_list(shape)) and given[0] is shape:
        raise InputError(f"shape must hold one size per mode, not {brief(shape)}.")
    sizes = tuple(whole_number("Each size in the shape", size) for size in given)
    if len(sizes) < 2:
        raise InputError(f"A tensor needs at least 2 modes, and this has {len(sizes)}.")
    if len(sizes) > MAX_MODES:
        raise AbsurdSizeError(
            f"{len(sizes):,} modes are above the limit of {MAX_MODES}. Each row of the input "
            "should be one event or nonzero, with a column per mode."
        )
    if max(sizes) > MAX_MODE_SIZE:
        raise AbsurdSizeError(
            f"A mode of size {max(sizes):,} is above the limit of {MAX_MODE_SIZE:,}. If its "
            "indices are identifiers, ingest the data as a table, whose labels are renumbered."
        )
    return sizes


def check_seed(random_state: Any) -> int:
    """The integer seed that stands for `random_state`, so that a run can be repeated."""
    from numpy.random import Generator, RandomState

    if random_state is None:
        return secrets.randbits(32)
    if isinstance(random_state, Generator):
        return int(random_state.integers(2**32))
    if isinstance(random_state, RandomState):
        return int(random_state.randint(2**31))
    return whole_number("random_state", random_state, least=0)


def mode_number(mode: Any, mode_names: Sequence[str]) -> int:
    """The position of a mode that is given by name or by number."""
    if isinstance(mode, str) and mode in mode_names:
        return list(mode_names).index(mode)
    is_number = isinstance(mode, Integral) and not isinstance(mode, bool)
    if is_number and -len(mode_names) <= mode < len(mode_names):
        return int(mode) % len(mode_names)
    raise InputError(
        f"There is no mode {brief(mode)}. Give a number from 0 to {len(mode_names) - 1} "
        f"or one of {', '.join(map(repr, mode_names))}."
    )


def brief(value: Any) -> str:
    """A short form of `value`, for an error message."""
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__}"
