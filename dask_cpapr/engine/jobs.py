"""What a worker does with one partition in one round.

Each job takes its own options, the partition, that partition's rows of B, and the factors of
the other modes.
"""

import math

import numpy as np

from dask_cpapr.engine.loaded import Loaded
from dask_cpapr.engine.tree import Partial
from dask_cpapr.kernels import newton_rows as newton
from dask_cpapr.kernels.phi import add_phi, log_rate_sum
from dask_cpapr.kernels.rowmu import RowOptions, rowmu


def partial_phi(eps: float, partition: Loaded, B: np.ndarray, *factors: np.ndarray) -> Partial:
    Phi = np.full(B.shape, 0.0)  # pages of np.zeros fault twice: when read, and when written
    for block in partition:
        add_phi(block, factors, B, Phi, eps)
    return Partial([(partition.first, (Phi,))])


def partial_log_rates(_: None, partition: Loaded, B: np.ndarray, *factors: np.ndarray) -> Partial:
    return Partial(total=math.fsum(log_rate_sum(block, factors, B) for block in partition))


def partial_derivatives(
    eps: float, partition: Loaded, B: np.ndarray, *factors: np.ndarray
) -> Partial:
    """Phi and each row's Hessian; the one peak is the inverse of the smallest count."""
    Phi, Hessians, least = np.zeros(B.shape), np.zeros((len(B), B.shape[1] ** 2)), math.inf
    for block in partition:
        newton.add_derivatives(block, factors, B, Phi, Hessians, eps)
        least = min(least, float(block.counts.min()))
    return Partial([(partition.first, (Phi, Hessians))], peaks=(1 / least,))


def multiplicative_rows(
    options: RowOptions, partition: Loaded, B: np.ndarray, *factors: np.ndarray
) -> Partial:
    """The new rows and where their last Phi > 1; the peaks are the violation and the steps."""
    outputs = np.zeros(B.shape), np.zeros(B.shape, bool)
    peaks = [rowmu(block, factors, B, *outputs, options) for block in partition]
    return Partial([(partition.first, outputs)], peaks=tuple(map(max, zip(*peaks, strict=True))))


def newton_rows(
    how: tuple[str, RowOptions], partition: Loaded, B: np.ndarray, *factors: np.ndarray
) -> Partial:
    """As `multiplicative_rows`, by "cd" or "pdnr", which need no scooch."""
    method, options = how
    solved = np.zeros(B.shape)
    peaks = [newton.newton_rows(method, block, factors, B, solved, options) for block in partition]
    return Partial([(partition.first, (solved,))], peaks=tuple(map(max, zip(*peaks, strict=True))))
