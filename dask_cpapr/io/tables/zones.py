"""Time zones."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_cpapr.utils.bins import DAY, EARLIEST, LATEST


def on_clock(seconds: np.ndarray, zone: str | None) -> np.ndarray:
    """Instants as the clocks in `zone` show them."""
    if zone is None:
        return seconds
    instants = pa.array(seconds.clip(EARLIEST - DAY, LATEST + DAY), pa.timestamp("s", zone))
    return pc.local_timestamp(instants).cast(pa.int64()).to_numpy()
