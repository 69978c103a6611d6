"""Keeping the fit of a period from explaining away a burst in that period.

Where one cell holds most of a component, a fit explains any count there by raising that
component. So the cell's mean is bounded by what the period's other cells say of the component.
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
class BoundedMeans:
    """The means of a folded-in model whose factors' columns sum to 1."""

    mode: int
    busiest: np.ndarray  # per component, its most events in one earlier period
    theta: float
    doubt: float = 1e-4  # the probability that a component's true size exceeds its bound

    def __call__(self, model: KruskalModel, batch: Nonzeros) -> np.ndarray:
        means = model.predict(batch.coords)
        high = np.flatnonzero(batch.counts > np.maximum(means / 2, 1))
        for start in range(0, len(high), _CELLS_PER_BATCH):
            cells = high[start : start + _CELLS_PER_BATCH]
            means[cells] = self._bounded(model, batch.take(cells))
        return means

    def _bounded(self, model: KruskalModel, batch: Nonzeros) -> np.ndarray:
        events = model.factors[self.mode][batch.coords[self.mode]] * model.weights
        terms = component_means(model, batch.coords)
        shares = terms / np.where(events > 0, events, 1)
        own = terms * (batch.counts / terms.sum(axis=1))[:, np.newaxis]
        cells, components = large = np.nonzero(shares > _SMALL_SHARE)
        others, spread = (events - own)[large].clip(0), 1 + self.theta
        most = spread * special.gammainccinv(others / spread + 1, self.doubt)
        # If the other cells expect next to nothing, the earlier periods give the scale.
        rest = np.maximum(1 - shares[large], 1 / (self.busiest[components] + others + 1))
        terms[cells, components] = np.minimum(terms[large], shares[large] * most / rest)
        return np.asarray(terms.sum(axis=1))
