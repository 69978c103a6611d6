"""Keeping the fit of a period from explaining away a very high count in that period.

Where one cell holds most of a component, a fit explains any count there by raising that
component. So the cell's mean is capped by what the period's other cells say of the component.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_cpapr.model import KruskalModel, component_means
from dask_cpapr.utils.nonzeros import Nonzeros

# Below this share of a component, a cell has little effect on the fit.
_SMALL_SHARE = 0.05
_CELLS_PER_BATCH = 2**14


@dataclass(frozen=True)
class CappedMeans:
    """The means of a folded-in model."""

    mode: int
    # Both have a row for each new period and a column for each component, and count only the
    # tested cells: the others are no evidence of how busy a period is.
    events: np.ndarray
    busiest: np.ndarray  # the most events in one earlier period
    theta: float
    chance_above: float = 1e-4  # the probability that a component's true size exceeds its cap

    def at(self, model: KruskalModel, batch: Nonzeros) -> np.ndarray:
        means = model.predict(batch.coords)
        high = np.flatnonzero(batch.counts > np.maximum(means / 2, 1))
        for start in range(0, len(high), _CELLS_PER_BATCH):
            cells = high[start : start + _CELLS_PER_BATCH]
            means[cells] = self._capped(model, batch.take(cells))
        return means

    def _capped(self, model: KruskalModel, batch: Nonzeros) -> np.ndarray:
        events, busiest = (own[batch.coords[self.mode]] for own in (self.events, self.busiest))
        # The model of an undirected tensor has each component twice, once for each order.
        terms = component_means(model, batch.coords).reshape(batch.nnz, -1, events.shape[1]).sum(1)
        shares = terms / np.where(events > 0, events, 1)
        own = terms * (batch.counts / terms.sum(axis=1))[:, np.newaxis]
        large = np.nonzero(shares > _SMALL_SHARE)
        others, spread = (events - own)[large].clip(0), 1 + self.theta
        most = spread * special.gammainccinv(others / spread + 1, self.chance_above)
        # If the other cells expect next to nothing, the earlier periods give the scale.
        rest = np.maximum(1 - shares[large], 1 / (busiest[large] + others + 1))
        terms[large] = np.minimum(terms[large], shares[large] * most / rest)
        return np.asarray(terms.sum(axis=1))
