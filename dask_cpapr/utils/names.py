"""The names of components, from the labels that set them apart."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.utils.checks import as_list, brief
from dask_cpapr.utils.labels import Labelled, modes_share_rows
from dask_cpapr.utils.order import rounded, top_rows

_LEAST_LABELS, _MOST_LABELS, _LONGEST_LABEL = 2, 4, 30


def check_names(names: Any, rank: int) -> tuple[str | None, ...] | None:
    checked = tuple(None if name is None else str(name) for name in as_list(names))
    given = [name for name in checked if name is not None]
    if len(checked) != rank or len(set(given)) < len(given) or not all(given):
        raise InputError(f"names must hold {rank} different names or None, not {brief(names)}.")
    return checked if given else None


def shortened(text: str, letters: int = _LONGEST_LABEL) -> str:
    return text if len(text) <= letters else f"{text[: letters - 1]}…"


def usual_shares(factor: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Each row's share of all events, given those of each component."""
    totals = factor @ (events / np.einsum("ir->r", factor).clip(min=1e-300))
    return np.asarray(totals / (totals.sum() or 1))


def distinctiveness(column: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """How far each row sets a component apart: its term of the divergence from the whole model.

    That is its share of the component, times the log of how much larger that is than `usual`.
    """
    own = column / (column.sum() or 1)
    # Near 1, the log would magnify a rounding error of the ratio.
    ratios = rounded(own.clip(min=1e-300) / usual.clip(min=1e-300))
    # The small term ranks the rows of a lone component, which is like the whole model, by share.
    return np.asarray(own * (np.log(ratios) + 1e-6))


def distinctive_rows(column: np.ndarray, usual: np.ndarray, k: int) -> np.ndarray:
    """The `k` most distinctive rows. Those that the component lacks come last."""
    return _rows_by_score(column, distinctiveness(column, usual), k)


def _rows_by_score(column: np.ndarray, scores: np.ndarray, k: int) -> np.ndarray:
    return top_rows(np.where(column > 0, scores, -1e300), k)


def component_names(
    owner: Labelled, events: np.ndarray, factors: Sequence[np.ndarray], given: Sequence[str | None]
) -> list[str]:
    """The given names, and for the others as few labels as make them differ."""
    usual = [usual_shares(factor, events) for factor in factors]
    modes = range(len(factors))
    label_sets = [next(n for n in modes if _has_same_labels(owner, n, mode)) for mode in modes]
    labels = {
        r: _labels_for(owner, [factor[:, r] for factor in factors], usual, label_sets)
        for r, own in enumerate(given)
        if not own
    }
    names = [own or ", ".join(labels[r][:_LEAST_LABELS]) for r, own in enumerate(given)]
    for count in range(_LEAST_LABELS + 1, _MOST_LABELS + 1):
        for r in _repeated(names, given):
            names[r] = ", ".join(labels[r][:count])
    while repeated := _repeated(names, given):
        for r in repeated:
            names[r] += f" #{r}"
    return names


def _has_same_labels(owner: Labelled, first: int, second: int) -> bool:
    is_labelled = owner.labels[first] is not None
    return first == second or (is_labelled and modes_share_rows(owner, first, second))


def _repeated(names: Sequence[str], given: Sequence[str | None]) -> list[int]:
    times = Counter(names)
    return [r for r, name in enumerate(names) if times[name] > 1 and not given[r]]


def _labels_for(
    owner: Labelled, columns: list[np.ndarray], usual: list[np.ndarray], label_sets: list[int]
) -> list[str]:
    """The most distinctive first. Indices say little, so they follow all labels."""
    found = []
    for mode, (name, labels) in enumerate(zip(owner.mode_names, owner.labels, strict=True)):
        column = np.ascontiguousarray(columns[mode])
        scores = distinctiveness(column, usual[mode])
        rows = _rows_by_score(column, scores, _MOST_LABELS)
        for row, score in zip(rows.tolist(), rounded(scores[rows]).tolist(), strict=True):
            label = str(row if labels is None else labels[row])
            # A bare number needs its mode, or for a mode such as sent:hour-of-day its bin.
            is_text = labels is not None and labels.dtype == object
            text = shortened(label if is_text else f"{name.rpartition(':')[2]} {label}")
            order = score <= 0, labels is None, -score
            found.append((order, (label_sets[mode], row), text))
    by_row: dict[tuple[int, int], str] = {}
    for _, key, text in sorted(found):
        by_row.setdefault(key, text)
    return list(dict.fromkeys(by_row.values()))
