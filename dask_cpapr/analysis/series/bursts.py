"""How many events usually come together. A thin series has too few to show that by itself."""

import numpy as np
from scipy import sparse

from dask_cpapr.analysis.series.timeline import Timeline

_RARE = 3  # a rare cell has events in at most this many periods
_ENOUGH = 30  # nonzeros for one estimate
_LEAST_ESTIMATES = 5


def burst_size(counts: sparse.csr_array, timeline: Timeline) -> float:
    """The ratio of variance to mean where events are few, for a matrix of cells by periods.

    It is a median over stretches of days, so that an incident does not move it.
    """
    periods, cycle, busy = counts.shape[1], timeline.day * timeline.week, np.diff(counts.indptr)
    days, weeks = -(-periods // timeline.day), periods / cycle
    entries = counts[np.flatnonzero(busy <= periods / 2)].tocoo()
    busy = np.bincount(entries.row)[entries.row]
    # A cell that is busy in office hours only has large counts without any bursts.
    _, slots, active = np.unique(
        entries.row.astype(np.int64) * cycle + entries.col % cycle,
        return_inverse=True,
        return_counts=True,
    )
    is_kept = (active[slots] <= weeks / 2) | (busy <= min(_RARE, periods // 8))
    is_kept &= busy <= np.sort(busy[is_kept])[: _ENOUGH * days].max(initial=_RARE)
    means = (np.bincount(slots, entries.data)[slots] - entries.data) / max(1, weeks - 1)

    size = int(np.clip(is_kept.sum() // _ENOUGH, min(_LEAST_ESTIMATES, days), days))
    stretch, own = entries.col[is_kept] // timeline.day * size // days, entries.data[is_kept]
    squares, sums = (np.bincount(stretch, x, size) for x in (own * (own - means[is_kept]), own))
    return max(1.0, float(np.median(squares / sums.clip(1))))
