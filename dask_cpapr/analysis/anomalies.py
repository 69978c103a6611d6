"""The cells whose counts a model explains least."""

from collections.abc import Iterable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from dask_cpapr.engine.passes import scan
from dask_cpapr.errors import warn
from dask_cpapr.io.ingest import as_tensor, check_tensor_first
from dask_cpapr.io.missing import missing_cells, read_missing
from dask_cpapr.model import KruskalModel, as_model, model_bytes
from dask_cpapr.runtime import executor_for
from dask_cpapr.solvers.observed import observed_pieces
from dask_cpapr.store.scratch import Piece
from dask_cpapr.tensor import CountTensor, require_whole_counts, spans_for
from dask_cpapr.utils.checks import StorageOptions, whole_number
from dask_cpapr.utils.labels import Matcher
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import Nonzeros

_SMALLEST_EXACT_MEAN = 1e-290

_SMALLEST_DIRECT = 1e-280
_LARGE_COUNT = 1e4
_FAR = 4.0  # standard deviations, from which on the continued fraction is exact at this depth
_DEPTH = 64


class _ScoredCells(NamedTuple):
    """Scored cells, one along the last axis of each array."""

    coords: np.ndarray
    counts: np.ndarray
    expected: np.ndarray
    log_p: np.ndarray

    def take(self, positions: np.ndarray) -> "_ScoredCells":
        return _ScoredCells(*(array.take(positions, axis=-1) for array in self))


def anomalies(
    tensor: Any,
    model: Any,
    *,
    k: int = 100,
    skip_unrated: bool = False,
    missing: Any = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The `k` cells whose counts are most surprisingly high under the model.

    Parameters
    ----------
    tensor : whatever `cp_apr` takes, with whole counts
        The fitted tensor or a new one, whose rows are matched to the model's by label.
    model : KruskalModel or FitResult
    k : the most cells to return
    skip_unrated : bool
        A cell has no rate if the model lacks one of its labels or gives it a mean of exactly 0.
        Such cells come first, with `expected` 0 and `log_p` minus infinity, unless this is set.
    missing : as for `cp_apr`; these cells are never listed
    client, memory_limit, storage_options, progress : as for `cp_apr`

    Returns
    -------
    DataFrame
        Indexed by the modes' labels, or by coordinates in a mode without them. `log_p` is the
        natural logarithm of the chance of `count` or more events when `expected` are expected.
        The lowest comes first; among equals, the largest count.

    Examples
    --------
    >>> model = KruskalModel([1.0], [[[1.0], [1.0]], [[2.0], [2.0]]])
    >>> anomalies(np.array([[2, 1], [9, 3]]), model, k=1).round(2).to_dict("index")
    {(1, 0): {'count': 9, 'expected': 2.0, 'log_p': -8.35}}
    """
    check_tensor_first(tensor)
    k = whole_number("k", k)
    executor = executor_for(client, memory_limit, progress)
    tensor, model = as_tensor(tensor, executor, storage_options), as_model(model)
    require_whole_counts(tensor, "anomalies")
    k = min(k, tensor.nnz)
    needed = k * 8 * (tensor.ndim + 3) * (4 + 2 * executor.slots)
    require(needed, executor.driver_room, f"A list of {k:,} cells", "Lower k")

    alignment = Matcher(tensor, model).align()
    needed = 2 * model_bytes(tensor.shape, model.rank)
    require(needed, executor.driver_room, "The model's rows for this tensor", "Score it in parts")
    aligned = KruskalModel(model.weights, alignment.take(model.factors))
    if not skip_unrated and (unknown := alignment.unknown_labels()):
        warn(
            f"The model lacks some of the tensor's labels ({unknown}). Their cells have no rate "
            "and come first; leave them out with skip_unrated=True (--skip-unrated)."
        )
    cells = missing_cells(read_missing(missing, storage_options), tensor)
    pieces = (cells and observed_pieces(tensor, cells, executor)) or spans_for(tensor, executor)
    search = partial(_search, k=k, skip_unrated=skip_unrated)
    found = scan("score-cells", search, aligned, pieces, executor)
    return _table(_merged(found, k), tensor)


def _search(
    model: KruskalModel, pieces: Sequence[Piece], *, k: int, skip_unrated: bool
) -> _ScoredCells:
    def candidates(piece: Piece) -> _ScoredCells:
        cells = _scored(model, piece.read())
        if skip_unrated:
            cells = cells.take(np.flatnonzero(cells.log_p > -np.inf))
        return _least_likely(cells, k)

    return _merged(map(candidates, pieces), k)


def _scored(model: KruskalModel, batch: Nonzeros) -> _ScoredCells:
    means = model.predict(batch.coords)
    with np.errstate(divide="ignore"):
        log_means = np.log(means)
        # A product of small entries can underflow, and yet the cell has a rate.
        if len(tiny := np.flatnonzero(means < _SMALLEST_EXACT_MEAN)):
            coords, sums = batch.coords[:, tiny], np.full(len(tiny), -np.inf)
            for component, weight in enumerate(model.weights):
                entries = (
                    f[rows, component] for f, rows in zip(model.factors, coords, strict=True)
                )
                sums = np.logaddexp(sums, np.log(weight) + sum(map(np.log, entries)))
            log_means[tiny] = sums
    log_p = log_tail(batch.counts, means, log_means)
    return _ScoredCells(batch.coords, batch.counts.astype(np.int64), means, log_p)


def _least_likely(cells: _ScoredCells, k: int) -> _ScoredCells:
    """The first `k` by log_p and then by falling count. Ties keep their order."""
    if len(cells.log_p) > k:
        cells = cells.take(np.flatnonzero(cells.log_p <= np.partition(cells.log_p, k - 1)[k - 1]))
    return cells.take(np.lexsort((-cells.counts, cells.log_p))[:k])


def _merged(parts: Iterable[_ScoredCells], k: int) -> _ScoredCells:
    def join(first: _ScoredCells, second: _ScoredCells) -> _ScoredCells:
        arrays = (np.concatenate(pair, axis=-1) for pair in zip(first, second, strict=True))
        return _least_likely(_ScoredCells(*arrays), k)

    return reduce(join, parts)


def _table(cells: _ScoredCells, tensor: CountTensor) -> pd.DataFrame:
    levels = [
        indices.astype(np.int64) if labels is None else labels[indices]
        for indices, labels in zip(cells.coords, tensor.labels, strict=True)
    ]
    return pd.DataFrame(
        {"count": cells.counts, "expected": cells.expected, "log_p": cells.log_p},
        index=pd.MultiIndex.from_arrays(levels, names=tensor.mode_names),
    )


def log_tail(counts: np.ndarray, means: np.ndarray, log_means: np.ndarray) -> np.ndarray:
    """log P(X >= count) for positive counts. `log_means` tells means too small for a float."""
    counts = counts.astype(np.float64)
    tails = special.gammainc(counts, means)
    with np.errstate(divide="ignore"):
        logs = np.log(tails)
    near_one = np.flatnonzero(tails > 0.99)
    logs[near_one] = np.log1p(-special.gammaincc(counts[near_one], means[near_one]))
    # SciPy's value underflows, and for large counts its series is cut short before that.
    is_far = (counts > _LARGE_COUNT) & (counts - means > _FAR * np.sqrt(counts))
    far = np.flatnonzero(is_far | (tails < _SMALLEST_DIRECT))
    counts, means = counts[far], means[far]
    logs[far] = _log_mass(counts, means, log_means[far]) + np.log(_tail_over_mass(counts, means))
    return logs


def _log_mass(counts: np.ndarray, means: np.ndarray, log_means: np.ndarray) -> np.ndarray:
    """log P(X = count)."""
    logs = counts * log_means - means - special.gammaln(counts + 1)
    # Near a large count those terms cancel; with Stirling's series the large parts never form.
    close = np.flatnonzero((counts > _LARGE_COUNT) & (means > counts / 2))
    count = counts[close]
    gap = means[close] - count
    logs[close] = count * np.log1p(gap / count) - gap
    logs[close] -= np.log(2 * np.pi * count) / 2 + 1 / (12 * count)
    return logs


def _tail_over_mass(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """P(X >= x) / P(X = x) = x / (x - m + m / (x - m + 1 + 2m / (x - m + 2 + ...)))."""
    excess = counts - means
    fraction = excess + _DEPTH
    for level in range(_DEPTH, 0, -1):
        fraction = excess + (level - 1) + level * means / fraction
    return counts / fraction
