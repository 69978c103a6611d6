"""The cells whose counts a model explains least."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import pandas as pd

from dask_cpapr.analysis.scoring.discoveries import CountTest, unlikely_cells
from dask_cpapr.analysis.scoring.dispersion import estimated_dispersion
from dask_cpapr.analysis.scoring.expected import ExpectedCounts
from dask_cpapr.errors import InputError, warn
from dask_cpapr.model import as_model
from dask_cpapr.options import check_dispersion
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.observed import observed_pieces
from dask_cpapr.result import fitted_dispersion
from dask_cpapr.tensor import require_whole_counts
from dask_cpapr.utils.checks import (
    PathLike,
    StorageOptions,
    as_list,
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
    dispersion: float | str | None = None,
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
    """List the cells whose counts are most surprising under a model.

    Parameters
    ----------
    tensor : CountTensor, path or array
        Whole counts: the tensor that was fitted, or a new one whose rows are matched to the model's
        by label.
    model : KruskalModel or FitResult
        The model that gives each cell's expected count.
    k : int or None, default 100
        The most cells to list, or None for all.
    dispersion : float or "auto", optional
        With 0, counts are Poisson. With a value theta above 0, they are negative binomial, with a
        variance of 1 + theta times the mean. "auto" estimates theta from this tensor. The default
        is the theta of the FitResult, or 0.
    fdr : float, optional
        List only the cells that are significant at this false discovery rate, by Benjamini and
        Hochberg's rule over all cells, including the empty ones. This adds the column ``q``.
    by : str, int or list, optional
        The modes to keep. Counts and expected counts are summed over the other modes, and the sums
        are tested.
    direction : {"high", "low"}, default "high"
        "low" looks for fewer events than expected, in empty cells too. A label that only the model
        has then counts as a row without events, unless it is a date.
    skip_unrated : bool, default False
        Leave out the cells with no rate: those with a label that the model lacks, or an expected
        count of exactly 0. Otherwise they come first, with a ``log_p`` of minus infinity.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells that were not observed, as for `cp_apr`. They are never listed or summed. The default
        is those of the FitResult.
    scratch : path or URL, optional
        A folder for the sums that `by` makes of a large tensor. Every worker must reach it. By
        default it is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    pandas.DataFrame
        The most surprising cell first, indexed by labels, or by indices in a mode without labels.
        ``log_p`` is the natural logarithm of the probability of ``count`` or more events when
        ``expected`` are expected; for "low", of ``count`` or fewer. ``q`` is the lowest `fdr` that
        would keep the cell. ``attrs["dispersion"]`` is theta. In an undirected tensor, each pair is
        tested and listed once.

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([1.0], [[[1.0], [1.0]], [[2.0], [2.0]]])
    >>> dask_cpapr.anomalies(np.array([[2, 1], [9, 3]]), model, k=1).round(2).to_dict("index")
    {(1, 0): {'count': 9, 'expected': 2.0, 'log_p': -8.35}}
    >>> counts = np.array([[0, 0], [2, 3]])
    >>> dask_cpapr.anomalies(counts, model, by=0, direction="low", fdr=0.05).index.tolist()
    [0]
    """
    k = None if k is None else whole_number("k", k)
    theta = fitted_dispersion(model) if dispersion is None else dispersion
    theta = check_dispersion("dispersion", theta)
    fdr = None if fdr is None else between_0_and_1("fdr", fdr)
    is_low = one_of("direction", direction, ("high", "low")) == "low"
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    problem = Problem.prepare(tensor, resources, model=model, missing=missing)
    tensor, model, executor = problem.tensor, as_model(model), problem.executor
    require_whole_counts(tensor, "anomalies")
    kept = None if by is None else _kept_modes(by, tensor.mode_names)
    if fdr is None and not is_low:
        listed = min(k or tensor.nnz, tensor.nnz)
        needed = listed * 8 * (tensor.ndim + 3) * (4 + 2 * executor.slots)
        require(needed, executor.driver_room, f"A list of {listed:,} cells", "Lower k")

    alignment = Matcher(tensor, model).align()
    counts_empty_cells = is_low or theta == "auto" or fdr is not None or kept is not None
    whole = ExpectedCounts.aligned(problem, model, alignment, with_empty_rows=counts_empty_cells)
    if not (skip_unrated or is_low) and (unknown := alignment.unknown_labels()):
        effect = "Their cells have no rate and come first" if kept is None else "Their events count"
        warn(
            f"The model lacks some of the tensor's labels ({unknown}). {effect}; leave them out "
            "with skip_unrated=True (--skip-unrated)."
        )
    if cells := whole.problem.missing:
        observed_pieces(tensor, cells, executor)  # for its warning
    left_out = alignment if skip_unrated else None
    with whole.summed(kept, left_out) if kept else nullcontext(whole) as expected:
        theta = estimated_dispersion(expected) if isinstance(theta, str) else theta
        found = unlikely_cells(expected, CountTest(theta, is_low, k, fdr, skip_unrated))
    if found.q is not None and k == _USUAL_K < len(found.q):
        warn(f"Only the first {k} of {len(found.q):,} discoveries are listed. Raise k (-k).")
    table = found.table(expected.model, len(kept or tensor.shape))
    table.attrs["dispersion"] = theta
    return table


def _kept_modes(by: Any, mode_names: Sequence[str]) -> list[int]:
    modes = [mode_number(mode, mode_names) for mode in as_list(by)]
    if not modes or len(set(modes)) < len(modes):
        raise InputError(f"by must name one mode or more, each of them once, not {brief(by)}.")
    return modes
