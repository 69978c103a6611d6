"""The periods of a date mode: their labels, and a warning if most of them are empty by mistake."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import AbsurdSizeError
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.options import option
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import bin_named
from dask_cpapr.utils.memory import require

_BYTES_PER_PERIOD = 320
_MOST_PERIODS = 20_000_000  # 38 years of minutes
# A mode is stretched if it gains this many empty periods, and becomes this many times as long.
_MANY_PERIODS, _MANY_TIMES = 50, 4
# Stray dates are at most one row in `_FEW`, in at most `_ENDS` periods at either end.
_FEW, _ENDS = 20, 256


class Periods(NamedTuple):
    """The earliest and the latest periods that hold rows, ascending, and how many each holds."""

    periods: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, periods: np.ndarray) -> "Periods":
        """From each row's period."""
        return cls(*np.unique(periods, return_counts=True))._ends()

    @classmethod
    def joined(cls, parts: Sequence["Periods"]) -> "Periods":
        periods, places = np.unique(np.concatenate([p.periods for p in parts]), return_inverse=True)
        return cls(periods, np.bincount(places, np.concatenate([p.rows for p in parts])))._ends()

    @property
    def span(self) -> range:
        return range(self.periods[0], self.periods[-1] + 1) if len(self.periods) else range(0)

    def without_strays(self, rows: int) -> range | None:
        """The span of all but a few of the `rows`, if those few make it many times as long."""
        few = min(max(1, rows // _FEW), rows // 4)
        low, high = (
            min(int(own.cumsum().searchsorted(few, "right")), _ENDS - 1)
            for own in (self.rows, self.rows[::-1])
        )
        high = len(self.periods) - 1 - high
        needed = int(self.periods[high] - self.periods[low]) + 1
        gaps = np.flatnonzero(np.diff(self.periods) > needed)
        first = self.periods[gaps[gaps < low].max(initial=-1) + 1]
        usual = range(
            first, self.periods[gaps[gaps >= high].min(initial=len(self.periods) - 1)] + 1
        )
        return usual if _is_stretched(len(usual), self.span) else None

    def _ends(self) -> "Periods":
        middle = slice(_ENDS, max(_ENDS, len(self.periods) - _ENDS))
        return Periods(*(np.delete(array, middle) for array in self))


def period_labels(
    span: range, name: str, bin: str, context: ReadContext, strays: str | None = None
) -> np.ndarray:
    """`strays` says where a few dates lie far from the others."""
    what = f"{quoted(name)}, with {_described(span, bin)},"
    if strays:
        context.summary.warnings.append(
            f"{strays}. So {quoted(name)} has {_described(span, bin)}, most of them empty. To "
            f"leave out stray dates, give {option('between')}."
        )
        what = f"{strays}. So {what}"
    remedy = f"Correct stray dates or drop them with {option('between')}, take a coarser bin"
    if len(span) > _MOST_PERIODS:
        raise AbsurdSizeError(f"{what} is above the limit of {_MOST_PERIODS:,}. {remedy}.")
    require(_BYTES_PER_PERIOD * len(span), context.executor.driver_room, what, remedy)
    return bin_named(bin).labels(np.arange(span.start, span.stop))


def warn_of_gap(filled: int, span: range, name: str, bin: str, context: ReadContext) -> None:
    """Warn if old and new events, which cover `filled` periods, lie far apart."""
    if _is_stretched(filled, span):
        context.summary.warnings.append(
            f"The new dates lie far from the store's, so {quoted(name)} now has "
            f"{_described(span, bin)}, most of them empty."
        )


def _is_stretched(needed: int, span: range) -> bool:
    return len(span) >= max(needed + _MANY_PERIODS, needed * _MANY_TIMES)


def _described(span: range, bin: str) -> str:
    first, last = bin_named(bin).labels(np.array([span[0], span[-1]]))
    return f"{len(span):,} periods from {first} to {last}"
