"""A start from the leading singular vectors (NNDSVD; Boutsidis and Gallopoulos, 2008).

The matrix is the tensor summed over all modes but its two longest. Its SVD is randomised (Halko,
Martinsson and Tropp, 2011), so it takes only products with that matrix, of one pass each.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_cpapr.engine.components import Seed, random_columns
from dask_cpapr.engine.partitions import Partition
from dask_cpapr.engine.phi import phi_of
from dask_cpapr.engine.placement import Engine, Precision, other_factors
from dask_cpapr.engine.row_sums import row_sums
from dask_cpapr.model import normalise_columns
from dask_cpapr.runtime.worker_state import WorkerState
from dask_cpapr.state import Point

EXTRA_VECTORS = 10
_POWER_ITERATIONS = 5
# A direction whose squared length is under this share of the largest is rounding.
_LEAST_EIGENVALUE = 1e-13


def svd_point(engine: Engine, rank: int, seed: Seed) -> Point:
    graph, tensor = engine.graph, engine.job.tensor
    left, right = sorted(np.argsort(tensor.shape, kind="stable")[-2:].tolist())

    def product(mode: int, other: int, vectors: Any) -> Any:
        arguments = tensor.shape, other, vectors, engine.precision.double
        return row_sums(engine, "multiply-rows", mode, _product_terms, *arguments)

    def orthonormal(vectors: Any) -> Any:
        # One worker decides, since CPUs that differ could choose other signs.
        return graph.keep(_times, vectors, graph.first("orthonormalise", _whitening, vectors))[0]

    (V,) = graph.keep(_random_vectors, seed, (tensor.shape[right], rank + EXTRA_VECTORS))
    for number in range(_POWER_ITERATIONS):
        U = orthonormal(product(left, right, orthonormal(V) if number else V))
        V = product(right, left, U)
        graph.run()  # frees the earlier vectors
    (sides,) = graph.run(graph.first("choose-signs", _nonnegative_sides, U, V, rank))

    mean = tensor.total / (tensor.shape[left] * tensor.shape[right])
    vectors = {left: (U, sides[0]), right: (V, sides[1])}
    made = [
        graph.keep(_factor, seed, mode, (size, rank), mean, *vectors.get(mode, ()), outputs=2)
        for mode, size in enumerate(tensor.shape)
    ]
    (sums,) = graph.run(graph.read([made[left][1], made[right][1]]))
    weights = sums[0] * sums[1]
    return Point(weights * (tensor.total / weights.sum()), [factor for factor, _ in made])


def _random_vectors(_: WorkerState, seed: Seed, shape: tuple[int, int]) -> np.ndarray:
    return random_columns(seed, 2**16, shape) - 0.5


def _product_terms(
    state: WorkerState,
    mode: int,
    shape: tuple[int, ...],
    other: int,
    vectors: np.ndarray,
    precision: Precision,
) -> Callable[[Partition], np.ndarray]:
    width = vectors.shape[1]
    factors = [np.broadcast_to(1.0, (size, width)) for size in shape]
    factors[other] = vectors
    others = other_factors(state, mode, factors, precision)
    # With every rate taken as 1, Phi is the sum of the counts times Pi.
    return lambda partition: phi_of(partition, others, np.zeros((len(partition.rows), width)), 1.0)


def _times(_: WorkerState, vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.asarray(vectors @ matrix)


def _singular(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, largest first, and the right singular vectors; 0 where there is none."""
    peak = np.abs(vectors).max()
    scaled = vectors / peak
    squares, directions = np.linalg.eigh(scaled.T @ scaled)
    is_real = squares > _LEAST_EIGENVALUE * squares[-1]
    return peak * np.sqrt(np.where(is_real, squares, 1))[::-1], (directions * is_real)[:, ::-1]


def _whitening(_: WorkerState, vectors: np.ndarray) -> np.ndarray:
    values, directions = _singular(vectors)
    return np.asarray(directions / values)


def _nonnegative_sides(
    _: WorkerState, U: np.ndarray, V: np.ndarray, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Given that the matrix is about U V^T: two matrices, whose products with U and with V have
    the start's columns as their positive parts."""
    directions = _singular(V)[1][:, :rank]

    def lengths(vectors: np.ndarray) -> np.ndarray:
        columns = vectors @ directions
        return np.array([np.linalg.norm(np.maximum(sign * columns, 0), axis=0) for sign in (1, -1)])

    lefts, rights = lengths(U), lengths(V)
    larger = (lefts * rights).argmax(axis=0), np.arange(rank)
    left, right, signed = lefts[larger], rights[larger], directions * (1 - 2 * larger[0])
    # Both sides get the same length, as the numbers that fill their zeros have one scale.
    balance = np.sqrt(np.divide(right, left, out=np.ones(rank), where=left * right > 0))
    return signed * balance, signed / balance


def _factor(
    _: WorkerState,
    seed: Seed,
    mode: int,
    shape: tuple[int, int],
    mean: float,
    vectors: np.ndarray | None = None,
    side: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A normalised factor and its column sums. No entry is 0, which an update could not leave."""
    A = random_columns(seed, mode, shape)
    if vectors is not None and side is not None:
        columns = vectors @ side
        is_kept = columns > 1e-6 * columns.max(axis=0).clip(min=0)
        A = np.where(is_kept, columns, A * 2 * min(mean, mean**0.5))
    return A, normalise_columns(A)
