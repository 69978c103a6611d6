"""The expected counts of the periods that follow a tensor."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.analysis.series.forecaster import Forecaster
from dask_cpapr.analysis.series.recent import Grouping, Recent
from dask_cpapr.errors import InputError, warn
from dask_cpapr.model import as_model
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.tensor import require_whole_counts
from dask_cpapr.utils.checks import StorageOptions, between_0_and_1, mode_number, whole_number
from dask_cpapr.utils.labels import Matcher
from dask_cpapr.utils.memory import require

_BYTES_PER_ROW = 160


def forecast(
    history: Any,
    model: Any,
    mode: int | str,
    *,
    periods: int = 1,
    by: int | str | Sequence[int | str] | None = None,
    level: float = 0.95,
    missing: Any = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Forecast the counts of the next periods, for the total, for labels or for cells.

    A busy series is forecast from its own last weeks, and a thin one leans on the model. Cycles
    follow from the bin of the dates. A past incident is left out, unless it has lasted a week.

    Parameters
    ----------
    history : CountTensor, path or array
        The events so far, as whole counts. With less than two cycles of them there is a warning.
    model : KruskalModel or FitResult
        A model of the history, or of an earlier part of it.
    mode : str or int
        The mode of the periods, by name or number.
    periods : int, default 1
        How many periods to forecast.
    by : mode or list of modes, optional
        The modes to keep, summing over the others. The default is all, and ``[]`` gives the total.
    level : float, default 0.95
        The probability that a count lies in its interval.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells of the history that were not observed, as for `cp_apr`. The default is those of the
        FitResult.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    pandas.DataFrame
        Indexed by the labels of the modes in `by`, and then by the period. It has the columns
        ``expected``, ``lower`` and ``upper``. An interval includes both of its ends.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", "2024-02-02")
    >>> log = pd.DataFrame({"shop": "a", "day": days, "n": np.where(days.weekday < 5, 100, 40)})
    >>> sales = dask_cpapr.ingest(log, "sales.zarr", modes=["shop", "day:day"], count="n")
    >>> found = dask_cpapr.forecast(sales, dask_cpapr.cp_apr(sales, 1), "day", periods=3, by=[])
    >>> found["expected"].round().to_dict()
    {'2024-02-03': 40.0, '2024-02-04': 40.0, '2024-02-05': 100.0}
    """
    periods, level = whole_number("periods", periods), between_0_and_1("level", level)
    resources = Resources(client, memory_limit, storage_options, progress)
    problem = Problem.prepare(history, resources, model=model, missing=missing, may_grow=True)
    tensor, model = problem.tensor, as_model(model)
    require_whole_counts(tensor, "forecast")
    matcher = Matcher(tensor, model, "the history")
    mode = matcher.modes().index(matcher.model_mode(mode))
    if mode in (problem.pair_in(tensor) or ()):
        name = tensor.mode_names[mode]
        raise InputError(f"{name!r} is an undirected mode. Give the mode of the periods.")
    matcher.align(skip=matcher.modes()[mode])  # refuses a model of other labels
    given = range(tensor.ndim) if by is None else [by] if isinstance(by, str | int) else by
    kept = [n for n in dict.fromkeys(mode_number(n, tensor.mode_names) for n in given) if n != mode]
    size = math.prod(tensor.shape[n] for n in kept) * periods
    require(
        size * _BYTES_PER_ROW,
        problem.executor.driver_room,
        f"A forecast of {size:,} counts",
        "Keep fewer modes with by (--by), ask for fewer periods",
    )

    forecaster = Forecaster(recent := Recent.read(problem, mode), model)
    if shortage := recent.timeline.shortage(recent.past.periods):
        warn(shortage)
    steps, grouping, parts = np.arange(periods), _every_series(recent, kept), []
    for block in forecaster.blocks(grouping, np.arange(grouping.size)):
        means, (lower, upper) = block.ahead(steps), forecaster.interval(block, steps, level)
        parts.append([means, np.minimum(lower, means), np.maximum(upper, means)])
    columns = np.concatenate(parts, axis=1).reshape(3, -1)
    levels = [
        np.arange(tensor.shape[n]) if (own := tensor.labels[n]) is None else own for n in kept
    ]
    levels.append(recent.timeline.labels_of(tensor.shape[mode] + steps))
    index = pd.MultiIndex.from_product(levels, names=[tensor.mode_names[n] for n in (*kept, mode)])
    table = dict(zip(("expected", "lower", "upper"), columns, strict=True))
    return pd.DataFrame(table, index if kept else index.get_level_values(0))


def _every_series(recent: Recent, modes: list[int]) -> Grouping:
    """A series for each combination of labels, with or without events."""
    if not modes:
        return recent.grouping(modes)
    sizes = [recent.axes.shape[mode] for mode in modes]
    of_cell = np.ravel_multi_index(tuple(recent.cells[modes]), sizes)
    if recent.pair and not set(recent.pair) & set(modes):
        of_cell = np.where(recent.is_counted(modes), of_cell, -1)
    return Grouping(tuple(modes), np.indices(sizes).reshape(len(modes), -1), of_cell)
