"""What a report learns from the tensor: the totals of its periods, and its surprising cells."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_cpapr.analysis.anomalies import anomalies
from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.observed import MissingCellsWarning
from dask_cpapr.report.departures import TotalsOverTime, timeline_of
from dask_cpapr.report.views import ModelView, ModeView
from dask_cpapr.result import FitResult
from dask_cpapr.tensor import CountTensor, has_whole_counts
from dask_cpapr.utils.labels import Matcher

_LISTED = {"high": 25, "low": 10}


class Anomaly(NamedTuple):
    labels: tuple[Any, ...]
    observed: int
    expected: float
    log_p: float

    @property
    def chance(self) -> str:
        """It may be too small for a float."""
        if self.log_p > math.log(0.001) or self.log_p == -math.inf:
            return f"{math.exp(self.log_p):.2g}"
        return f"1e{round(self.log_p / math.log(10))}"


class Evidence(NamedTuple):
    tensor: CountTensor | None
    timelines: list[TotalsOverTime]
    anomalies: dict[str, list[Anomaly]]  # by direction; empty without whole counts


def evidence_for(result: FitResult, view: ModelView, tensor: Any, resources: Resources) -> Evidence:
    times = [mode for mode in view.modes if mode.is_time and len(mode.numbers) == 1]
    if tensor is not None:
        tensor = Problem.prepare(tensor, resources, model=result).tensor
        _check_was_fitted(tensor, result.model)
    if tensor is None or not has_whole_counts(tensor):
        totals = [
            timeline_of(mode, _if_observed(mode.totals, mode, result), None) for mode in times
        ]
        return Evidence(tensor, totals, {})

    def scored(**options: Any) -> pd.DataFrame:
        return anomalies(tensor, result, **options, **vars(resources))

    def timeline(mode: ModeView) -> TotalsOverTime:
        own = Matcher(tensor, result.model).modes().index(mode.numbers[0])
        # Tests for low counts cover the empty periods, unless those expect no events either.
        table = pd.concat(scored(by=own, direction=way, k=None) for way in _LISTED)
        table.index = table.index.get_level_values(0)
        rows = range(mode.size) if tensor.labels[own] is None else mode.labels
        table = table[~table.index.duplicated()].reindex(rows, fill_value=0)
        columns = (table[name].to_numpy(np.float64) for name in ("expected", "count"))
        return timeline_of(mode, *(_if_observed(own, mode, result) for own in columns))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MissingCellsWarning)  # the fit has given it
        cells = {
            way: [Anomaly(*row) for row in scored(direction=way, k=k).itertuples(name=None)]
            for way, k in _LISTED.items()
        }
        return Evidence(tensor, [timeline(mode) for mode in times], cells)


def _if_observed(totals: np.ndarray, mode: ModeView, result: FitResult) -> np.ndarray:
    """`totals`, with NaN for the periods that the fit was told are missing."""
    totals, missing = totals.copy(), result.options.get("missing")
    if missing and (rows := missing.tables.get(tuple(mode.numbers))) is not None:
        totals[rows.ravel()] = np.nan
    return totals


def _check_was_fitted(tensor: CountTensor, model: KruskalModel) -> None:
    alignment = Matcher(tensor, model, model_name="the result").align(allow_new_modes=True)
    for mode, rows in enumerate(alignment.rows):
        is_reordered = rows is None or np.array_equal(
            np.sort(rows), np.arange(model.shape[alignment.modes[mode]])
        )
        if not is_reordered:
            raise InputError(
                f"The tensor and the result have different labels in mode "
                f"{tensor.mode_names[mode]!r}. Give the tensor that was fitted; to score new "
                "data, use anomalies."
            )
