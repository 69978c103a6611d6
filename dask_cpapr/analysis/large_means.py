"""Listing the cells with a large mean, without visiting the others.

A mean of at least t has a component that gives at least t / rank. Within one component the
rows can be sorted, so the cells above such a bound are found directly.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dask_cpapr.model import KruskalModel, component_means

_NUMBERS_PER_BATCH = 2**20


def cells_with_mean_from(
    model: KruskalModel, rows: range, least: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In batches, the coordinates and means of the cells in `rows` of mode 0 that reach `least`."""
    size = max(1, _NUMBERS_PER_BATCH // model.rank)
    first = model.factors[0][rows.start : rows.stop]
    for component, weight in enumerate(model.weights):
        columns = [weight * first[:, component], *(f[:, component] for f in model.factors[1:])]
        for coords in _products_from(columns, 0.999 * least / model.rank, size):
            coords[0] += rows.start
            terms = component_means(model, coords)
            means = terms.sum(axis=1)
            # Each cell is listed under its largest component only.
            own = np.flatnonzero((terms.argmax(axis=1) == component) & (means >= least))
            yield coords[:, own], means[own]


def _products_from(columns: Sequence[np.ndarray], least: float, size: int) -> Iterator[np.ndarray]:
    """The ways to take one entry from each column, so that their product is at least `least`."""
    largest = np.array([column.max() for column in columns])
    if not largest.prod() >= least:
        return
    orders = []
    for column, top in zip(columns, largest, strict=True):
        usable = np.flatnonzero(column >= top * (least / largest.prod()))
        orders.append(usable[np.argsort(-column[usable])])
    # In each column, what an entry costs against taking the largest.
    costs = [
        np.log(top / column[order])
        for column, top, order in zip(columns, largest, orders, strict=True)
    ]

    def extend(coords: np.ndarray, slack: np.ndarray) -> Iterator[np.ndarray]:
        if (mode := len(coords)) == len(columns):
            yield coords
            return
        choices = costs[mode].searchsorted(slack, "right")
        ends = choices.cumsum()
        for start in range(0, int(ends[-1]), size):
            positions = np.arange(start, min(start + size, ends[-1]))
            prefixes = ends.searchsorted(positions, "right")
            picks = positions - (ends - choices)[prefixes]
            longer = np.vstack([coords[:, prefixes], orders[mode][picks]])
            yield from extend(longer, slack[prefixes] - costs[mode][picks])

    yield from extend(np.empty((0, 1), np.int64), np.log([largest.prod()]) - np.log(least))
