"""Reading catalogues: tables with a row for each label and a column for each named component."""

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.sources import as_pandas, is_frame, read_frame
from dask_cpapr.utils.checks import StorageOptions, brief
from dask_cpapr.utils.labels import UNKNOWN, Labelled, joined_labels, rows_of_labels, spellings

if TYPE_CHECKING:
    import pandas as pd


class Catalogue(NamedTuple):
    """A catalogue beside one mode of a tensor or a model."""

    names: list[str]
    values: np.ndarray  # in the catalogue's own rows
    labels: np.ndarray
    rows: np.ndarray  # for each row of the mode, the catalogue's or UNKNOWN

    @property
    def is_unused(self) -> np.ndarray:
        """For each of the catalogue's rows, whether the mode lacks its label."""
        return ~np.isin(np.arange(len(self.labels)), self.rows)

    def in_mode(self) -> np.ndarray:
        return np.where(self.rows[:, np.newaxis] == UNKNOWN, 0.0, self.values[self.rows])


def read_catalogues(
    given: Mapping[Any, Any], storage_options: StorageOptions
) -> dict[Any, "pd.DataFrame"]:
    return {mode: read_catalogue(table, storage_options) for mode, table in given.items()}


def read_catalogue(given: Any, storage_options: StorageOptions) -> "pd.DataFrame":
    if isinstance(given, str | os.PathLike):
        table = read_frame(given, storage_options, "The catalogue")
    elif is_frame(given):
        table = as_pandas(given)
    else:
        raise InputError(
            "A catalogue must be a DataFrame or a table's file, with a row for each label and a "
            f"column for each component, not {brief(given)}."
        )
    # Spreadsheets leave empty rows and columns at the edges.
    table = table.dropna(how="all").dropna(how="all", axis=1)
    if table.empty:
        raise InputError("The catalogue is empty. It needs a column for each component.")
    return table


def matched_catalogue(table: "pd.DataFrame", target: Labelled, mode: int) -> Catalogue:
    """The reading of `table` that shares most labels with the mode."""
    name, size, labels = target.mode_names[mode], target.shape[mode], target.labels[mode]
    readings = list(_readings(table))
    if labels is None:
        own, numbers = next((r for r in readings if len(r[0]) == size), readings[0])
        numbers = numbers.loc[:, numbers.columns != ""]  # pandas saves its index without a name
        if len(own) != size:
            raise InputError(
                f"Mode {name!r} has no labels, so its {size:,} rows are matched by position, but "
                f"the catalogue has {len(own):,}. Ingest the counts with their labels, or give "
                "the catalogue the same rows."
            )
        return _checked(numbers, own, np.arange(size))
    shared = [int((rows_of_labels(labels, own) != UNKNOWN).sum()) for own, _ in readings]
    own, numbers = readings[shared.index(max(shared))]
    if not max(shared):
        raise InputError(
            f"The catalogue has none of the labels of mode {name!r}: it has {brief(own.item(0))}, "
            f"for example, where the mode has {brief(labels.item(0))}. Check the mode, and write "
            "the labels alike."
        )
    return _checked(numbers, own, rows_of_labels(own, labels, "The catalogue"))


def _readings(table: "pd.DataFrame") -> Iterator[tuple[np.ndarray, "pd.DataFrame"]]:
    """The labels that the table may have, each with the columns of numbers beside them."""
    import pandas as pd

    is_text = np.array([_numbers(column).isna().mean() > 0.5 for _, column in table.items()])
    has_index = table.index.dtype.kind not in "iu" or any(table.index.names)
    choices = [is_text] if is_text.any() or has_index else []
    # Labels may be numbers, so the columns after the texts may hold labels too.
    last = np.flatnonzero(is_text).max(initial=-1)
    choices += [
        np.arange(len(is_text)) <= at
        for at in range(max(last, 0), min(last + 3, len(is_text) - 1))
        if not has_index
    ]
    if not is_text.any():
        yield from ((own, table) for own in spellings(table.index.to_flat_index()))
    for is_label in choices:
        keys = table.loc[:, is_label] if is_label.any() else table.index.to_frame()
        columns, numbers = [own for _, own in keys.items()], table.loc[:, ~is_label]
        if len(columns) > 1:
            yield joined_labels(columns), numbers
        for column in columns if is_label is is_text else columns[-1:]:
            yield from ((own, numbers) for own in spellings(pd.Index(column)))
    turned = table.loc[:, ~is_text].T
    turned.columns = table.iloc[:, is_text.argmax()] if is_text.sum() == 1 else table.index
    yield from ((own, turned) for own in spellings(turned.index))


def _numbers(column: "pd.Series") -> "pd.Series":
    import pandas as pd

    if column.dtype.kind in "iufb":
        return column.astype(float)
    return pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")


def _checked(table: "pd.DataFrame", labels: np.ndarray, rows: np.ndarray) -> Catalogue:
    names = [str(name) for name in table.columns]
    if not names:
        raise InputError("The catalogue has no column of numbers. It needs one for each component.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"The catalogue has two components named {twice!r}. Rename one.")
    values = np.column_stack([_numbers(column).to_numpy() for _, column in table.items()])
    if not (is_valid := (values >= 0) & (values < np.inf)).all():
        row, column = np.argwhere(~is_valid)[0]
        raise InputError(
            f"The catalogue has {brief(table.iloc[[row], column].tolist()[0])} for "
            f"{brief(labels.item(row))} in {names[column]!r}. Each entry must be a number of at "
            "least 0, so write 0 where a label has no share."
        )
    if not (is_used := values.any(axis=0)).all():
        raise InputError(f"{names[is_used.argmin()]!r} is 0 in the whole catalogue. Leave it out.")
    return Catalogue(names, values, labels, rows)
