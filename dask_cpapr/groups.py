"""Groups of components that are parts of one larger pattern.

A component is one choice from each mode. So a school class that meets in lessons and again at
lunch takes two components, which have the same pupils and differ only in time.
"""

from collections.abc import Iterable

import numpy as np

from dask_cpapr.model import KruskalModel, component_totals, given_names, is_dead
from dask_cpapr.utils.missing import Pair
from dask_cpapr.utils.order import falling_order

# Two columns are alike if they come this far from chance towards being equal.
_ALIKE = 0.5
# In one of those modes, they must also share this much that other components do not.
_SHARED = 0.25
# Where all components are nearly the same, small differences neither join nor part them.
_SMALL_DIFFERENCE = 0.1
_ROWS_AT_ONCE = 2**14


def row_blocks(factor: np.ndarray) -> Iterable[np.ndarray]:
    """So that no large factor is copied whole."""
    return (factor[start : start + _ROWS_AT_ONCE] for start in range(0, len(factor), _ROWS_AT_ONCE))


def column_cosines(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """Between each two columns of a matrix that is given in blocks of rows."""
    products = np.asarray(sum(block.T @ block for block in blocks))
    lengths = np.sqrt(products.diagonal()).clip(min=1e-150)
    return np.asarray(products / lengths / lengths[:, np.newaxis])


def component_groups(model: KruskalModel, pair: Pair | None) -> np.ndarray:
    """Join the groups that are most alike on average, for as long as any two are alike."""
    events, likeness = component_totals(model), _likeness(model, pair)
    is_alone = is_dead(events) | np.array([name is not None for name in given_names(model)])
    likeness[is_alone], likeness[:, is_alone] = -np.inf, -np.inf
    np.fill_diagonal(likeness, -np.inf)
    groups, sizes = np.arange(model.rank), np.ones(model.rank)
    while likeness.max() >= 1:
        a, b = divmod(int(likeness.argmax()), model.rank)
        likeness[a] = likeness[:, a] = np.average(likeness[[a, b]], 0, sizes[[a, b]])
        likeness[b] = likeness[:, b] = -np.inf
        groups[groups == b], sizes[a] = a, sizes[a] + sizes[b]
    groups = np.unique(groups, return_inverse=True)[1]
    return np.asarray(falling_order(np.bincount(groups, events)).argsort()[groups])


def _likeness(model: KruskalModel, pair: Pair | None) -> np.ndarray:
    """At least 1 for two components that are alike in all modes but one."""
    events, alike, shared = component_totals(model), [], []
    for mode in range(len(model.shape)):
        # Either mode of an undirected pair stands for both, so a difference there counts twice.
        sides = [model.factors[n] for n in (pair if pair and mode in pair else [mode])]
        sums = np.sum([side.sum(axis=0) for side in sides], axis=0).clip(min=1e-300)
        shares = (sum(blocks) / sums for blocks in zip(*map(row_blocks, sides), strict=True))
        # Square roots let all of a column's labels count, and not only its largest.
        cosines = column_cosines(np.sqrt(np.column_stack([own, own @ events])) for own in shares)
        chance = np.outer(cosines[-1, :-1], cosines[-1, :-1])
        scale = 1 - chance + _SMALL_DIFFERENCE
        alike.append(1 - (1 - cosines[:-1, :-1]) / scale)
        shared.append((cosines[:-1, :-1] - chance) / scale)
    return np.asarray(np.minimum(np.sort(alike, axis=0)[1] / _ALIKE, np.max(shared, 0) / _SHARED))


def grouped_model(model: KruskalModel, groups: np.ndarray) -> KruskalModel:
    """A component for each group, with the group's events in every row of every mode."""
    events, is_member = component_totals(model), groups[:, np.newaxis] == np.unique(groups)
    totals, names = events @ is_member, given_names(model)
    parts = is_member * events[:, np.newaxis] / totals.clip(min=1e-300)
    factors = [f @ (parts / f.sum(axis=0).clip(min=1e-300)[:, np.newaxis]) for f in model.factors]
    return KruskalModel(
        totals,
        factors,
        mode_names=model.mode_names,
        labels=model.labels,
        names=[names[first] for first in is_member.argmax(axis=0)],
    )
