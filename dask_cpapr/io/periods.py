"""The periods of a date mode: their labels, and a warning if most of them are empty by mistake."""

import numpy as np

from dask_cpapr.errors import AbsurdSizeError
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.options import option
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import BINS
from dask_cpapr.utils.checks import MAX_MODE_SIZE
from dask_cpapr.utils.memory import require

_BYTES_PER_PERIOD = 320
# A mode is stretched if it gains so many empty periods, and becomes so many times as long.
_MANY_PERIODS, _MANY_TIMES = 50, 4


def period_labels(span: range, name: str, bin: str, context: ReadContext) -> np.ndarray:
    what = f"{quoted(name)}, with {_described(span, bin)},"
    remedy = f"Correct any stray date or cut it with {option('between')}, take a coarser bin"
    if len(span) > MAX_MODE_SIZE:
        raise AbsurdSizeError(f"{what} is above the limit of {MAX_MODE_SIZE:,}. {remedy}.")
    require(_BYTES_PER_PERIOD * len(span), context.executor.driver_room, what, remedy)
    return BINS[bin].labels(np.arange(span.start, span.stop))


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
    first, last = BINS[bin].labels(np.array([span[0], span[-1]]))
    return f"{len(span):,} periods from {first} to {last}"
