"""Time zones."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.utils.bins import DAY, EARLIEST, LATEST

# Arrow knows the listed changes of clocks, which end in 2037, and not the rule for later years.
_YEAR_2037 = 2_114_380_800
_QUARTER_HOUR = 900  # clocks change only at multiples of this


def on_clock(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    """Instants as the clocks in `zone` show them."""
    if zone is None:
        return seconds
    instants = pa.array(seconds.clip(EARLIEST - DAY, LATEST + DAY), pa.timestamp("s", zone))
    shown = pc.local_timestamp(instants).cast(pa.int64()).to_numpy()
    late = np.flatnonzero((seconds >= _YEAR_2037) & (seconds <= LATEST - DAY))
    if not len(late) or zone[0] in "+-":
        return shown
    quarters, places = np.unique(seconds[late] // _QUARTER_HOUR, return_inverse=True)
    start, rules = datetime.fromtimestamp(0, UTC), ZoneInfo(zone)
    times = (start + timedelta(seconds=_QUARTER_HOUR * n) for n in quarters.tolist())
    offsets = np.array([time.astimezone(rules).utcoffset() for time in times], "m8[s]")
    shown = shown.copy()
    shown[late] = seconds[late] + offsets.astype(np.int64)[places]
    return shown
