"""The cells whose counts a model explains least."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.analysis.comparison import Comparison, model_for, summed
from dask_cpapr.analysis.dispersion import check_dispersion, estimated_dispersion
from dask_cpapr.analysis.surprises import CountTest, find_surprises
from dask_cpapr.errors import InputError, warn
from dask_cpapr.io.ingest import as_tensor, check_tensor_first
from dask_cpapr.io.missing import missing_cells, read_missing
from dask_cpapr.model import as_model
from dask_cpapr.runtime import executor_for
from dask_cpapr.solvers.observed import observed_pieces
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import require_whole_counts
from dask_cpapr.utils.checks import (
    PathLike,
    StorageOptions,
    between_0_and_1,
    brief,
    mode_number,
    one_of,
    whole_number,
)
from dask_cpapr.utils.labels import Matcher
from dask_cpapr.utils.memory import require

_USUAL_K = 100


def anomalies(
    tensor: Any,
    model: Any,
    *,
    k: int | None = _USUAL_K,
    dispersion: float | str = 0.0,
    fdr: float | None = None,
    by: Any = None,
    direction: str = "high",
    skip_unrated: bool = False,
    missing: Any = None,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The `k` cells whose counts are most surprising under the model.

    Parameters
    ----------
    tensor : whatever `cp_apr` takes, with whole counts
        The fitted tensor or a new one, whose rows are matched to the model's by label.
    model : KruskalModel or FitResult
    k : the most cells to return, or None for no limit
    dispersion : float or "auto"
        With 0, counts are Poisson. With theta above 0, they are negative binomial with a variance
        of 1 + theta times the mean. "auto" takes the theta that fits this tensor best.
    fdr : float, optional
        Keep only the discoveries at this false discovery rate, by Benjamini and Hochberg's rule
        over all cells, the empty ones too. Adds the column `q`.
    by : a mode or a list of modes, optional
        Sum the counts and the means over all other modes, and test the sums.
    direction : "high" or "low"
        "low" looks for fewer events than expected, in empty cells too. A label that only the
        model has counts as a row without events, unless it is a date.
    skip_unrated : bool
        A cell has no rate if the model lacks one of its labels or gives it a mean of exactly 0.
        Such cells come first, with `expected` 0 and `log_p` minus infinity, unless this is set.
    missing : as for `cp_apr`; these cells are never listed or summed
    scratch : where the sums of a large tensor are sorted for `by`; beside it unless given
    client, memory_limit, storage_options, progress : as for `cp_apr`

    Returns
    -------
    DataFrame
        Indexed by the modes' labels, or by coordinates in a mode without them. `log_p` is the
        natural logarithm of the chance of `count` or more events when `expected` are expected;
        for "low", of `count` or fewer. The lowest comes first; among equals, the largest count.
        `q` is the lowest `fdr` that would keep the cell. `attrs["dispersion"]` is theta.

    Examples
    --------
    >>> model = KruskalModel([1.0], [[[1.0], [1.0]], [[2.0], [2.0]]])
    >>> anomalies(np.array([[2, 1], [9, 3]]), model, k=1).round(2).to_dict("index")
    {(1, 0): {'count': 9, 'expected': 2.0, 'log_p': -8.35}}
    >>> anomalies(np.array([[0, 0], [2, 3]]), model, by=0, direction="low", fdr=0.05).index.tolist()
    [0]
    """
    check_tensor_first(tensor)
    k = None if k is None else whole_number("k", k)
    theta = check_dispersion(dispersion)
    fdr = None if fdr is None else between_0_and_1("fdr", fdr)
    is_low = one_of("direction", direction, ("high", "low")) == "low"
    folder = Location.optional(scratch, storage_options)
    executor = executor_for(client, memory_limit, progress)
    tensor, model = as_tensor(tensor, executor, storage_options), as_model(model)
    require_whole_counts(tensor, "anomalies")
    kept = None if by is None else _kept_modes(by, tensor.mode_names)
    if fdr is None and not is_low:
        listed = min(k or tensor.nnz, tensor.nnz)
        needed = listed * 8 * (tensor.ndim + 3) * (4 + 2 * executor.slots)
        require(needed, executor.driver_room, f"A list of {listed:,} cells", "Lower k")

    alignment = Matcher(tensor, model).align()
    counts_empty_cells = is_low or theta is None or fdr is not None or kept is not None
    aligned = model_for(model, alignment, executor, with_empty_rows=counts_empty_cells)
    if not (skip_unrated or is_low) and (unknown := alignment.unknown_labels()):
        effect = "Their cells have no rate and come first" if kept is None else "Their events count"
        warn(
            f"The model lacks some of the tensor's labels ({unknown}). {effect}; leave them out "
            "with skip_unrated=True (--skip-unrated)."
        )
    if cells := missing_cells(read_missing(missing, storage_options), aligned):
        observed_pieces(tensor, cells, executor)  # for its warning
    comparison = Comparison(tensor, aligned, cells)
    with ExitStack() as stack:
        if kept is not None:
            left_out = alignment if skip_unrated else None
            comparison = stack.enter_context(summed(comparison, kept, executor, folder, left_out))
        theta = estimated_dispersion(comparison, executor) if theta is None else theta
        found = find_surprises(comparison, CountTest(theta, is_low, k, fdr, skip_unrated), executor)
    if found.q is not None and k == _USUAL_K < len(found.q):
        warn(f"Only the first {k} of {len(found.q):,} discoveries are listed. Raise k (-k).")
    table = found.table(comparison.model, len(kept or tensor.shape))
    table.attrs["dispersion"] = theta
    return table


def _kept_modes(by: Any, mode_names: Sequence[str]) -> list[int]:
    given = list(by) if np.iterable(by) and not isinstance(by, str) else [by]
    modes = [mode_number(mode, mode_names) for mode in given]
    if not modes or len(set(modes)) < len(modes):
        raise InputError(f"by must name one mode or more, each of them once, not {brief(by)}.")
    return modes
