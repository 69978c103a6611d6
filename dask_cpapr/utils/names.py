"""The names of components."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.utils.checks import as_list, brief
from dask_cpapr.utils.labels import Labelled

_LEAST_LABELS, _MOST_LABELS, _LONGEST_LABEL = 2, 4, 24


def check_names(names: Any, rank: int) -> tuple[str | None, ...] | None:
    checked = tuple(None if name is None else str(name) for name in as_list(names))
    given = [name for name in checked if name is not None]
    if len(checked) != rank or len(set(given)) < len(given) or not all(given):
        raise InputError(f"names must hold {rank} different names or None, not {brief(names)}.")
    return checked if given else None


def distinctiveness(factor: np.ndarray, events: np.ndarray, component: int) -> np.ndarray:
    """How far each row sets a component apart: its term of the divergence from the whole model.

    That is its share of the component, times the log of how much larger that is than its share of
    all events.
    """
    sums = factor.sum(axis=0).clip(min=1e-300)
    own, usual = factor[:, component] / sums[component], factor @ (events / sums)
    usual /= usual.sum() or 1
    # The small term ranks the rows of a lone component, which is like the whole model, by share.
    return np.asarray(own * (np.log(own.clip(min=1e-300) / usual.clip(min=1e-300)) + 1e-6))


def component_names(
    owner: Labelled, events: np.ndarray, factors: Sequence[np.ndarray], given: Sequence[str | None]
) -> list[str]:
    """The given names, and for the others as few labels as make them differ."""
    labels = {r: _labels_for(owner, events, factors, r) for r, own in enumerate(given) if not own}
    names = [own or ", ".join(labels[r][:_LEAST_LABELS]) for r, own in enumerate(given)]
    for count in range(_LEAST_LABELS + 1, _MOST_LABELS + 1):
        for r in _repeated(names, given):
            names[r] = ", ".join(labels[r][:count])
    while repeated := _repeated(names, given):
        for r in repeated:
            names[r] += f" #{r}"
    return names


def _repeated(names: Sequence[str], given: Sequence[str | None]) -> list[int]:
    times = Counter(names)
    return [r for r, name in enumerate(names) if times[name] > 1 and not given[r]]


def _labels_for(
    owner: Labelled, events: np.ndarray, factors: Sequence[np.ndarray], component: int
) -> list[str]:
    found = []
    for factor, name, labels in zip(factors, owner.mode_names, owner.labels, strict=True):
        scores = distinctiveness(factor, events, component)
        count = min(_MOST_LABELS, len(scores))
        for row in np.argpartition(-scores, count - 1)[:count].tolist():
            is_text = labels is not None and labels.dtype == object
            label = row if labels is None else labels[row]
            text = str(label) if is_text else f"{name} {label}"
            text = text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}…"
            found.append((labels is None, -scores[row], text))
    return list(dict.fromkeys(text for _, _, text in sorted(found)))
