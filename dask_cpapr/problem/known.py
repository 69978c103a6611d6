"""Matching `known=` and `sparsity=` to a tensor's modes and rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dask_cpapr.errors import InputError, warn
from dask_cpapr.io.catalogues import Catalogue, matched_catalogue
from dask_cpapr.known import Known
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem
from dask_cpapr.result import known_tables
from dask_cpapr.tensor import CountTensor, margin, undirected_modes
from dask_cpapr.utils.checks import brief, mode_number
from dask_cpapr.utils.display import count_text, counted
from dask_cpapr.utils.labels import UNKNOWN, Matcher


def known_of(problem: Problem, tables: Mapping[Any, Any] | None) -> Known | None:
    """The catalogues in the tensor's rows. None stands for those of the problem's result."""
    tensor, result = problem.tensor, problem.result
    if tables is None and result is not None:
        modes = Matcher(tensor, result.model).modes()
        tables = {
            modes.index(result.model.mode_names.index(name)): table
            for name, table in known_tables(result).items()
        }
    if not tables:
        return None
    import pandas as pd

    matched = {}
    for mode, table in by_mode_number("known", tables, tensor).items():
        catalogue = matched_catalogue(table, tensor, mode)
        _warn_of_other_labels(catalogue, tensor, mode)
        matched[mode] = pd.DataFrame(catalogue.in_mode(), tensor.labels[mode], catalogue.names)
    return Known(matched, tensor.mode_names)


def by_mode_number(name: str, given: Mapping[Any, Any], tensor: CountTensor) -> dict[int, Any]:
    """What is given for one of two undirected modes holds for the other too."""
    found = {mode_number(mode, tensor.mode_names): value for mode, value in given.items()}
    if len(found) < len(given):
        raise InputError(f"{name} names one mode twice. Give each mode once.")
    pair = undirected_modes(tensor)
    if pair and (name == "sparsity" or tensor.ndim > 2):
        found = {b: found[a] for a, b in (pair, pair[::-1]) if a in found} | found
    return dict(sorted(found.items()))


def _warn_of_other_labels(catalogue: Catalogue, tensor: CountTensor, mode: int) -> None:
    name, labels = tensor.mode_names[mode], tensor.labels[mode]
    if (is_unused := catalogue.is_unused).any():
        lost = catalogue.values[is_unused].sum(axis=0) / catalogue.values.sum(axis=0)
        warn(
            f"Mode {name!r} lacks {counted(int(is_unused.sum()), 'label')} of the catalogue, such "
            f"as {brief(catalogue.labels[is_unused].item(0))}. They are left out, which takes up "
            f"to {lost.max():.1%} of a component ({catalogue.names[lost.argmax()]!r})."
        )
    if labels is not None and (is_new := catalogue.rows == UNKNOWN).any():
        warn(
            f"The catalogue lacks {counted(int(is_new.sum()), 'label')} of mode {name!r}, such as "
            f"{brief(labels[is_new].item(0))}. Only a learned component can explain their events, "
            f"which are {count_text(margin(tensor, mode)[is_new].sum())} of "
            f"{count_text(tensor.total)}."
        )


def unexplained_rows(known: Known, tensor: CountTensor) -> dict[int, np.ndarray]:
    """By mode, the rows with events where every known component is 0."""
    found = {
        mode: np.flatnonzero(
            ~known.tables[mode].to_numpy().any(axis=1) & (margin(tensor, mode) > 0)
        )
        for mode in known.whole_modes(len(known))
    }
    return {mode: rows for mode, rows in found.items() if len(rows)}


def without_unexplained(problem: Problem, known: Known | None, rank: int) -> Problem:
    """Where no component is learned, those rows are missing, or their events would have no rate."""
    tensor = problem.tensor
    if known is None or rank > len(known) or not (found := unexplained_rows(known, tensor)):
        return problem
    tables = [
        known.tables[mode].index[rows].to_frame(name=tensor.mode_names[mode])
        for mode, rows in found.items()
    ]
    return replace(problem, missing_items=[*filter(None, [problem.missing]), *tables])


def matched_options(options: Options, tensor: CountTensor, known: Known | None) -> Options:
    """`options` with modes as numbers, once it is clear that they leave something to fit."""
    fixed = sorted({mode_number(mode, tensor.mode_names) for mode in options.fixed or ()})
    if len(fixed) == tensor.ndim:
        raise InputError(
            "Every mode is fixed, so nothing is left to fit. Leave one out of fixed (--fixed), or "
            "score the model with log_likelihood."
        )
    sparsity = options.sparsity and by_mode_number("sparsity", options.sparsity, tensor)
    options = replace(options, fixed=fixed or None, known=known, sparsity=sparsity)
    if known is not None:
        _check_known(known, options, tensor)
    if odd := set(sparsity or ()) & set(options.unfitted_modes):
        free = (n for mode, n in enumerate(tensor.mode_names) if mode not in options.unfitted_modes)
        raise InputError(
            f"sparsity (--sparsity) names {tensor.mode_names[min(odd)]!r}, whose columns are all "
            f"known or fixed. Name a mode that is fitted: {', '.join(map(repr, free))}."
        )
    return options


def _check_known(known: Known, options: Options, tensor: CountTensor) -> None:
    if options.learned < 0:
        raise InputError(
            f"The rank counts the {len(known):,} known components too, so it cannot be "
            f"{options.rank:,}. Give {len(known):,} to fit them alone, or more to learn new ones."
        )
    fitted = [mode for mode in range(tensor.ndim) if mode not in (options.fixed or ())]
    if whole := set.intersection(*(set(known.components.get(mode, ())) for mode in fitted)):
        raise InputError(
            f"{known.names[min(whole)]!r} is known or fixed in every mode, so its weight cannot be "
            "fitted. Leave one mode out of known (--known) or fixed (--fixed)."
        )
