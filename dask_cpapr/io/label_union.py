"""The rows of a stored tensor and of new events together, as one ingest of both would have them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import Findings, ParsedTensor, ReadContext
from dask_cpapr.io.options import option
from dask_cpapr.io.periods import period_labels, warn_of_gap
from dask_cpapr.utils.bins import bin_named
from dask_cpapr.utils.checks import check_shape
from dask_cpapr.utils.labels import (
    Labels,
    check_labels,
    check_mode_names,
    comparable,
    rows_of_labels,
)
from dask_cpapr.utils.nonzeros import index_type


class JoinedRows(NamedTuple):
    shape: tuple[int, ...]
    labels: Labels
    # Per mode, each row's index among the joined rows; None if it keeps its index.
    old_rows: list[np.ndarray | None]
    new_rows: list[np.ndarray | None]


def joined_rows(
    old: ParsedTensor, new: ParsedTensor, findings: Findings, context: ReadContext
) -> JoinedRows:
    old_labels, new_labels = tuple(old.labels or ()), check_labels(new.labels, new.shape)
    sizes, labels = list(map(max, old.shape, new.shape)), list(old_labels)
    names = check_mode_names(old.mode_names, len(sizes))
    for modes in findings.label_sets or [[mode] for mode in range(len(sizes))]:
        name, own = names[modes[0]], old_labels[modes[0]]
        given = [found for mode in modes if (found := new_labels[mode]) is not None]
        if own is None and given:
            raise InputError(
                f"The source has labels in mode {name!r}, and the store has only indices. Give "
                "coordinates, or ingest all the events as a table."
            )
        if own is not None and not given and new.shape[modes[0]] > len(own):
            raise InputError(
                f"The store has {len(own):,} labels in mode {name!r}, but the source has "
                f"{new.shape[modes[0]]:,} rows there and no labels. Give its files of labels too."
            )
        if own is not None and given:
            bin = findings.bins and findings.bins[modes[0]]
            joined = _periods(own, given, name, bin, context) if bin else label_union(own, given)
            for mode in modes:
                sizes[mode], labels[mode] = len(joined), joined
    shape = check_shape(sizes)

    def rows_of(own: Labels) -> list[np.ndarray | None]:
        return [rows_among(part, whole) for part, whole in zip(own, labels, strict=True)]

    return JoinedRows(shape, tuple(labels), rows_of(old_labels), rows_of(new_labels))


def rows_among(labels: np.ndarray | None, joined: np.ndarray | None) -> np.ndarray | None:
    if (
        labels is None
        or joined is None
        or np.array_equal(*comparable(labels, joined[: len(labels)]))
    ):
        return None
    return rows_of_labels(joined, labels).astype(index_type([len(joined)]))


def label_union(old: np.ndarray, given: Sequence[np.ndarray]) -> np.ndarray:
    """Sorted labels stay sorted. Others, as from a file of labels, get the new ones at the end."""
    is_sorted = bool((old[1:] > old[:-1]).all())
    for new in given:
        old, new = comparable(old, new)
        old = np.concatenate([old, new[rows_of_labels(old, new, "The store") < 0]])
    if not is_sorted:
        return old
    # Python's sort makes use of the order that is there, and NumPy's does not for text.
    return np.array(sorted(old), dtype=object) if old.dtype == object else np.sort(old)


def _periods(
    old: np.ndarray, given: Sequence[np.ndarray], name: str, bin: str, context: ReadContext
) -> np.ndarray:
    if (own := bin_named(bin)).cycle:
        return label_union(old, given)
    if not all(map(own.has_periods, given)):
        raise InputError(
            f"The store bins {name!r} by {bin}, and the source does not. Give {option('modes')} "
            "as the store has them."
        )
    ends = np.concatenate([labels[[0, -1]] for labels in (old, *given) if len(labels)])
    periods = own.periods_of(ends)
    span = range(int(periods.min()), int(periods.max()) + 1)
    warn_of_gap(len(old) + len(given[0]), span, name, bin, context)
    return period_labels(span, name, bin, context)
