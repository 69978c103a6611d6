"""Reading `missing=`: tables that name unobserved cells by their labels."""

import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_cpapr.errors import InputError, warn
from dask_cpapr.io.sources import as_pandas, is_frame, read_frame
from dask_cpapr.utils.checks import StorageOptions, brief
from dask_cpapr.utils.display import counted
from dask_cpapr.utils.labels import (
    UNKNOWN,
    Labelled,
    Matcher,
    modes_share_rows,
    rows_of_labels,
    spellings,
)
from dask_cpapr.utils.missing import MissingCells, diagonal, simplest_tables

if TYPE_CHECKING:
    import pandas as pd

_Table = tuple[list[int], np.ndarray]


def read_missing(given: Any, storage_options: StorageOptions) -> list[Any]:
    """The items of `missing=`, with each file and frame as a pandas frame."""
    items = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    return [_checked(item, storage_options) for item in items]


def missing_cells(
    items: Sequence[Any], target: Labelled, *, is_quiet: bool = False
) -> MissingCells | None:
    """The cells of `target` that the result of `read_missing` names; None if there are none."""
    found: list[_Table] = []
    for item in items:
        if isinstance(item, str):
            found += _diagonals(target)
        elif isinstance(item, MissingCells):
            found += _renumbered(item, target)
        else:
            found.append(_table(item, target, is_quiet))
    return _cells_of(found, target)


def carried_over(cells: MissingCells, target: Labelled) -> MissingCells | None:
    """The missing cells of a fit, in a `target` that may have new rows.

    A whole diagonal takes in the new labels. A table says nothing of new rows that have no labels.
    """
    theirs, found, kept = Matcher(cells, target, "missing", "the tensor").modes(), [], {}
    for modes, table in cells.tables.items():
        own = [theirs[mode] for mode in modes]
        is_diagonal = len(table) == cells.shape[modes[0]] and (table == table[:, :1]).all()
        if is_diagonal and len(own) > 1 and all(modes_share_rows(target, own[0], n) for n in own):
            found.append(diagonal(target.shape, own))
        elif all(
            cells.shape[a] == target.shape[b]
            or not (cells.labels[a] is None or target.labels[b] is None)
            for a, b in zip(modes, own, strict=True)
        ):
            kept[modes] = table
    found += _renumbered(MissingCells(cells.shape, cells.mode_names, cells.labels, kept), target)
    return _cells_of(found, target)


def _cells_of(found: list[_Table], target: Labelled) -> MissingCells | None:
    if not (tables := simplest_tables(found)):
        return None
    return MissingCells(target.shape, target.mode_names, target.labels, tables)


def _checked(item: Any, storage_options: StorageOptions) -> Any:
    if isinstance(item, MissingCells) or (isinstance(item, str) and item == "diagonal"):
        return item
    if isinstance(item, str | os.PathLike):
        table = read_frame(item, storage_options, "The table of missing cells")
        return table.loc[:, table.columns != ""]  # pandas saves its index without a name
    if not is_frame(item):
        raise InputError(
            "missing must be a DataFrame or a table's file whose columns are some of the modes, "
            f"'diagonal', or a list of these, not {brief(item)}."
        )
    return as_pandas(item)


def _table(frame: "pd.DataFrame", target: Labelled, is_quiet: bool) -> _Table:
    from dask_cpapr.io.tables.columns import folded_name

    known = {folded_name(name): name for name in target.mode_names}
    names = [
        name if name in target.mode_names else known.get(folded_name(name), name)
        for name in map(str, frame.columns)
    ]
    if not names or len(set(names) & set(target.mode_names)) < len(names):
        raise InputError(
            f"The columns of missing are {names}, but each must name a different mode: "
            f"{', '.join(map(repr, target.mode_names))}. Rename them, or leave the others out."
        )
    modes = [target.mode_names.index(name) for name in names]
    table = np.column_stack([_rows(frame.iloc[:, at], target, n) for at, n in enumerate(modes)])
    is_known = (table != UNKNOWN).all(axis=1)
    if not is_quiet and not is_known.all():
        row = int(is_known.argmin())
        at = int((table[row] == UNKNOWN).argmax())
        labels = target.labels[modes[at]]
        assert labels is not None
        example = (
            f"such as {brief(frame.iloc[row : row + 1, at].tolist()[0])} in {names[at]!r}, whose "
            f"labels look like {brief(labels.item(0))}"
        )
        if not is_known.any():
            raise InputError(
                f"Every row of missing has a label that the tensor lacks, {example}. Write the "
                "labels as the tensor has them."
            )
        left_out = counted(int((~is_known).sum()), "row")
        warn(f"Left out {left_out} of missing for a label that the tensor lacks, {example}.")
    return modes, table[is_known]


def _rows(column: "pd.Series", target: Labelled, mode: int) -> np.ndarray:
    import pandas as pd

    name, size, labels = target.mode_names[mode], target.shape[mode], target.labels[mode]
    codes, values = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(
            f"The column {name!r} of missing has an empty cell. To leave a mode open, give those "
            "rows as a second table without that column: missing=[first, second]."
        )
    if not len(codes):
        return np.zeros(0, np.int64)
    if labels is not None:
        tries = (rows_of_labels(labels, wanted) for wanted in spellings(values))
        return np.asarray(max(tries, key=lambda rows: (rows != UNKNOWN).sum())[codes])
    numbers = np.asarray(pd.to_numeric(np.asarray(values, object), errors="coerce"), np.float64)
    if not (is_row := (numbers >= 0) & (numbers < size) & (numbers % 1 == 0)).all():
        raise InputError(
            f"Mode {name!r} has no labels, so missing must give its rows as numbers from 0 to "
            f"{size - 1}, not {brief(values.tolist()[is_row.argmin()])}."
        )
    return np.asarray(numbers.astype(np.int64)[codes])


def _renumbered(cells: MissingCells, target: Labelled) -> Iterator[_Table]:
    """The tables of `cells`, which may have been made for another tensor, in `target`'s rows."""
    matcher = Matcher(cells, target, "missing", "the tensor")
    theirs = matcher.modes()
    for modes, table in cells.tables.items():
        found = [matcher.rows(mode, theirs[mode]) for mode in modes]
        pairs = zip(table.T, found, strict=True)
        moved = np.column_stack([own if rows is None else rows[own] for own, rows in pairs])
        yield [theirs[mode] for mode in modes], moved[(moved != UNKNOWN).all(axis=1)]


def _diagonals(target: Labelled) -> list[_Table]:
    """For each group of modes with the same labels, the cells where all of them agree."""
    groups: list[list[int]] = []
    for mode in range(len(target.shape)):
        group = next((group for group in groups if modes_share_rows(target, mode, group[0])), None)
        if group is None:
            groups.append([mode])
        else:
            group.append(mode)
    groups = [group for group in groups if len(group) > 1]
    if any(target.labels[group[0]] is not None for group in groups):
        groups = [group for group in groups if target.labels[group[0]] is not None]
    elif not groups or len(groups) > 1 or len(groups[0]) > 2:
        cause = "Without labels, it is unclear which" if groups else "No two"
        raise InputError(
            f"missing='diagonal' needs modes that share their labels. {cause} modes do. Ingest "
            "with same_labels (--same-labels), or give the cells as a table."
        )
    return [diagonal(target.shape, group) for group in groups]
