"""Finding a model's rows for the labels and dates in a pandas frame."""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.errors import InputError, warn
from dask_cpapr.utils.bins import BINS, Binning, bin_named, bin_of
from dask_cpapr.utils.checks import brief
from dask_cpapr.utils.labels import UNKNOWN, Labelled, label_array, rows_of_labels

_DATE_TYPES = ("datetime64", "datetime", "date", "period")
# The length of the shortest date in ISO 8601 that names one period of each bin.
_LEAST_LETTERS = dict.fromkeys(BINS, 10) | {"year": 4, "hour": 13, "hour-of-day": 13, "minute": 16}
_LEAST_LETTERS |= dict.fromkeys(("quarter", "month", "month-of-year"), 7)


def rows_in_frame(
    frame: pd.DataFrame, owner: Labelled, binning: Binning | None
) -> dict[int, np.ndarray]:
    """For each mode that has a column or a level of the index, the row of each of its values."""
    levels = {name: frame.index.get_level_values(name) for name in frame.index.names if name}
    columns = levels | {str(name): values for name, values in frame.items()}
    found = {}
    for mode, (name, labels) in enumerate(zip(owner.mode_names, owner.labels, strict=True)):
        stem, _, tail = name.rpartition(":")
        bin = binning.bins[mode] if binning else tail if tail in BINS else bin_of(labels)
        # One column of dates may serve several modes, such as t:day-of-week and t:hour-of-day.
        column = stem if bin and name not in columns and stem not in owner.mode_names else name
        if column in columns:
            own = np.arange(owner.shape[mode]) if labels is None else labels
            zone = binning.timezone if binning else None
            found[mode] = _rows_of(columns[column], own, name, bin, zone)
    _check_columns([name for name in columns if name not in owner.mode_names], owner, found)
    return found


def _check_columns(others: Sequence[str], owner: Labelled, found: dict[int, np.ndarray]) -> None:
    if others and not found:
        raise InputError(
            f"No column of the frame is named as a mode. The modes are {list(owner.mode_names)}, "
            f"and the columns are {brief(list(others))}. Rename them."
        )
    for name in (name for mode, name in enumerate(owner.mode_names) if mode not in found):
        folded = {other.casefold(): other for other in others}
        if near := get_close_matches(name.casefold(), folded, 1, cutoff=0.85):
            warn(
                f"The frame has no column {name!r}, so that mode is summed over. If "
                f"{folded[near[0]]!r} holds its labels, rename it."
            )


def _rows_of(
    column: Any, labels: np.ndarray, name: str, bin: str | None, zone: str | None
) -> np.ndarray:
    codes, distinct = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(
            f"Row {int(codes.argmin())} of the frame has no value for the mode {name!r}. Fill it "
            "in, or drop the column to sum over that mode."
        )
    if not len(codes):
        return np.zeros(0, np.intp)
    values = pd.Index(distinct.tolist())  # without categories, and with the type of its objects
    rows = np.full(len(values), UNKNOWN)
    for spelling in _spellings(values, bin, zone):
        rows = np.where(rows == UNKNOWN, rows_of_labels(labels, spelling), rows)
    if (is_unknown := rows == UNKNOWN).any():
        more = f", nor {is_unknown.sum() - 1:,} more of the frame's" * bool(is_unknown.sum() > 1)
        ends = f"{brief(labels.item(0))} to {brief(labels.item(-1))}"
        raise InputError(
            f"The model has no label {brief(values[is_unknown].tolist()[0])} in the mode "
            f"{name!r}{more}. Its labels run from {ends}. Leave those rows out, or use "
            f"{'forecast for later periods' if bin else 'fold_in for new labels'}."
        )
    return np.asarray(rows[codes])


def _spellings(values: pd.Index, bin: str | None, zone: str | None) -> list[np.ndarray]:
    """The labels that `values` may stand for, the likeliest first."""
    is_dated = values.inferred_type in _DATE_TYPES
    texts = values.map(str)
    if values.dtype.kind == "b":
        return [label_array(texts.str.lower()), label_array(texts)]
    found = [label_array(texts if is_dated else values)]
    if bin and (binned := bin_named(bin)).width:
        numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan)
        found.append(binned.labels(binned.period(np.nan_to_num(numbers, nan=-9e15))))
    elif bin and values.dtype.kind not in "iuf":
        found.append(_period_labels(values, bin, zone))
    elif is_dated:  # in a mode whose labels are whole dates
        found.append(label_array(texts.str.removesuffix(" 00:00:00")))
    return [label_array(own) for own in found]


def _period_labels(values: pd.Index, bin: str, zone: str | None) -> np.ndarray:
    """Text must be in ISO 8601. A time with an offset goes to the zone that `ingest` used."""
    if isinstance(values, pd.PeriodIndex):
        values = values.to_timestamp()
    if isinstance(values, pd.DatetimeIndex):
        has_offset, is_exact = np.full(len(values), values.tz is not None), True
    else:
        values = values.map(str)
        has_offset = values.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[-+][\d:]+)$")
        is_exact = values.str.len() >= _LEAST_LETTERS[bin]  # a month does not stand for its 1st
    times = pd.to_datetime(values, format="ISO8601", errors="coerce", utc=True)
    local, written = (own.tz_localize(None) for own in (times.tz_convert(zone or "UTC"), times))
    seconds = np.where(has_offset, local, written).astype("M8[s]").view(np.int64)
    is_date = times.notna() & is_exact
    periods, places = np.unique(BINS[bin].period(seconds * is_date), return_inverse=True)
    return np.where(is_date, BINS[bin].labels(periods).astype(str)[places], "").astype(object)
