"""`assign`: the component that each row of a table of events most likely belongs to."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.errors import InputError, warn
from dask_cpapr.io.annotate import annotated_frame
from dask_cpapr.io.sources import as_pandas, is_frame
from dask_cpapr.io.tables.model_rows import RowCells
from dask_cpapr.model import KruskalModel, as_model, component_means, points_per_batch
from dask_cpapr.result import FitResult, undirected_in
from dask_cpapr.utils.checks import brief
from dask_cpapr.utils.missing import Pair


def assign(events: Any, result: Any) -> pd.DataFrame:
    """Find the component that each event most likely belongs to.

    Dates and labels are read as `ingest` read them for the fit. For a file that is larger than
    memory, use the command ``dask-cpapr assign``.

    Parameters
    ----------
    events : DataFrame
        A row for each event, with the columns that the fit's modes were made from. If the fit did
        not come from a table, the columns are named as the modes.
    result : FitResult or KruskalModel
        The fit.

    Returns
    -------
    pandas.DataFrame
        `events` with its index, order and columns, and three more. ``component`` is the one that
        expects most events in the row's cell, ``probability`` is its share of them, and
        ``expected`` is the model's count for the cell. A row that holds lists sums over the cells
        of its known items. All three are missing for a row with an unknown label or an empty cell,
        and for one that the fit's ``where`` or ``exclude`` leaves out.

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([6.0, 2.0], [[[1.0, 0.5], [0.0, 0.5]], [[1.0, 1.0]]])
    >>> dask_cpapr.assign(pd.DataFrame({"mode0": [1, 0], "mode1": 0}), model).round(2)
       mode0  mode1  component  probability  expected
    0      1      0          1         1.00       1.0
    1      0      0          0         0.86       7.0
    """
    if not is_frame(events):
        raise InputError(
            f"events must be a DataFrame, not {brief(events)}. Read a file with pandas, or use the "
            "command dask-cpapr assign."
        )
    assigner = Assigner.of(result)
    table = annotated_frame(as_pandas(events), assigner.model, assigner.reading, assigner)
    assigner.warn_if_none_is_known()
    return table


@dataclass
class Assigner:
    """Computes the new columns for batches of rows, and counts the rows."""

    model: KruskalModel
    reading: dict[str, Any] | None
    rows: int = 0
    assigned: int = 0

    @classmethod
    def of(cls, result: Any) -> "Assigner":
        reading = result.reading if isinstance(result, FitResult) else None
        return cls(as_model(result, "result"), reading)

    def __call__(self, cells: RowCells, size: int) -> pd.DataFrame:
        component, largest, expected = np.zeros(size, int), np.zeros(size), np.full(size, np.nan)
        step, pair = points_per_batch(self.model), undirected_in(self.reading)
        while len(cells.rows):
            batch, cells = cells.split_before(cells.rows[:step][-1] + 1)
            rows, starts = np.unique(batch.rows, return_index=True)
            means = np.add.reduceat(cell_means(self.model, batch.coords, pair), starts)
            component[rows], largest[rows] = means.argmax(axis=1), means.max(axis=1)
            expected[rows] = means.sum(axis=1)
        has_rate = expected > 0
        self.rows, self.assigned = self.rows + size, self.assigned + int(has_rate.sum())
        return pd.DataFrame(
            {
                "component": pd.arrays.IntegerArray(component, ~has_rate),
                "probability": largest / np.where(has_rate, expected, np.nan),
                "expected": expected,
            }
        )

    def warn_if_none_is_known(self) -> None:
        if self.rows > 1 and not self.assigned:
            pairs = zip(self.model.mode_names, self.model.labels, strict=True)
            known = (f"{brief(0 if own is None else own.item(0))} in {n!r}" for n, own in pairs)
            warn(
                f"None of the {self.rows:,} rows is in a cell of the model, whose labels are like "
                f"{', '.join(known)}. For events of later periods, give the model from fold_in."
            )


def cell_means(model: KruskalModel, coords: np.ndarray, pair: Pair | None) -> np.ndarray:
    """`component_means`, in which an undirected pair has the mean of its two orders."""
    if pair is None:
        return component_means(model, coords)
    swapped = coords.copy()
    swapped[list(pair)] = coords[[pair[1], pair[0]]]
    return np.asarray((component_means(model, coords) + component_means(model, swapped)) / 2)
