"""The range of dates that `between` keeps, in seconds on the clock by which events are binned."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.options import option
from dask_cpapr.io.tables.zones import local_seconds
from dask_cpapr.io.text import quoted
from dask_cpapr.utils.bins import EARLIEST, LATEST

_WITHOUT_OFFSET = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d{1,9})?)?)?)?)?)?")


def seconds_between(first: str | None, last: str | None, zone: str | None) -> tuple[int, int]:
    """The first and the last second to keep. An end such as 2024-03 includes all of March."""
    low = EARLIEST if first is None else _seconds_of(first, zone)[0]
    high = LATEST if last is None else _seconds_of(last, zone)[1]
    if low > high:
        raise InputError(f"{option('between')} starts at {first} and ends at {last}. Swap them.")
    return low, high


def _seconds_of(text: str, zone: str | None) -> tuple[int, int]:
    with suppress(ValueError):
        if _WITHOUT_OFFSET.fullmatch(text):
            period = np.datetime64(text.partition(".")[0])
            start, stop = np.array([period, period + 1]).astype("M8[s]").astype(np.int64).tolist()
            return start, stop - 1
        if (instant := datetime.fromisoformat(text)).tzinfo is not None:
            second = int(local_seconds(np.array([instant.timestamp() // 1], np.int64), zone)[0])
            return second, second
    raise InputError(
        f"{option('between')} takes dates such as 2024, 2024-03, 2024-03-31 or "
        f"2024-03-31T18:00, not {quoted(text)}."
    )
