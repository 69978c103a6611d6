"""The driver's Phi, kept in the parts in which it arrives, since joining them would copy it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_cpapr.engine.new_rows import SMALL_FACTOR
from dask_cpapr.engine.partitions import as_index
from dask_cpapr.kernels.phi import kkt_violation, multiply

#: Ascending rows of B, and their rows of Phi.
Part = tuple[np.ndarray, np.ndarray]


class PhiRows(NamedTuple):
    parts: Sequence[Part]  # together they hold each row once
    map: Callable[..., list[Any]]  # as `WorkerState.map`, on the driver

    def kkt_violation(self, B: np.ndarray, enough: float) -> float:
        """The largest abs(min(B, 1 - Phi)), or the first that is found to be `enough`."""
        if enough == np.inf:
            return float(max(self._each(lambda rows, Phi: kkt_violation(B, Phi, rows), B)))
        worst = 0.0
        for rows, Phi in self.parts:
            if (worst := max(worst, kkt_violation(B, Phi, rows, enough))) >= enough:
                break
        return worst

    def multiply(self, B: np.ndarray) -> None:
        """B *= Phi"""
        self._each(lambda rows, Phi: multiply(B, Phi, rows), B)

    def above_one(self, B: np.ndarray) -> np.ndarray:
        mask = np.empty(B.shape, bool)
        self._each(lambda rows, Phi: mask.__setitem__(as_index(rows), Phi > 1), B)
        return mask

    def joined(self, B: np.ndarray) -> np.ndarray:
        whole = np.empty(B.shape)
        self._each(lambda rows, Phi: whole.__setitem__(as_index(rows), Phi), B)
        return whole

    def _each(self, function: Callable[[np.ndarray, np.ndarray], Any], B: np.ndarray) -> list[Any]:
        return self.map(lambda part: function(*part), self.parts, is_small=B.size < SMALL_FACTOR)
