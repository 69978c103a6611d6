"""`match`: pairing the components of two models, or of a model and a catalogue."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment, nnls

from dask_cpapr.errors import InputError, logger
from dask_cpapr.io.catalogues import matched_catalogue, read_catalogue
from dask_cpapr.io.sources import is_frame
from dask_cpapr.known import cosines
from dask_cpapr.model import KruskalModel, as_model, given_names, is_absent
from dask_cpapr.utils.checks import StorageOptions, as_list, mode_number
from dask_cpapr.utils.labels import Matcher, in_common_rows

# A mix has at most this many parts, and at least this score. Each part after the first must leave
# at most this share of what the score lacked without it.
_MOST_PARTS, _LEAST_SCORE, _MOST_LEFT = 4, 0.95, 0.4
# Above this score a component is its partner, and what a mix adds is noise.
_SAME = 0.99
_MIXES_KEPT = 8


class _Components(NamedTuple):
    """The components of a model or a catalogue, in the rows of both sides."""

    keys: list[Any]  # numbers, or a catalogue's names
    titles: list[str]
    columns: dict[int, np.ndarray]  # by the mode of `a`


class Mix(NamedTuple):
    parts: list[int]
    shares: np.ndarray  # of the events
    score: float

    def text(self, titles: list[str]) -> str:
        pairs = sorted(zip(self.shares.tolist(), self.parts, strict=True), reverse=True)
        return " + ".join(f"{share:.0%} {titles[part]}" for share, part in pairs)


def match(
    a: Any, b: Any, *, modes: Any = None, storage_options: StorageOptions = None
) -> pd.DataFrame:
    """Pair the components of two models, or of a model and a catalogue.

    The score of a pair is the product of the cosines between its columns, so sizes do not count.
    The pairs are the one-to-one matching with the highest total score. Rows are matched by label,
    and a label that one side lacks counts as 0 there. Absent components are left out.

    Parameters
    ----------
    a : KruskalModel, FitResult or (weights, factors)
        A model. A pyttb or TensorLy model works too.
    b : model, dict, DataFrame or path
        Another model, of any rank, or a catalogue as for ``known`` in `cp_apr`. A table or its
        file alone is taken for the mode that has its labels.
    modes : str, int or list, optional
        The modes of `a` to compare. The default is all in which both sides share labels, so two
        fits of different months are compared in their other modes.
    storage_options : dict, optional
        Options for the file system behind a URL, such as credentials.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, best first, and then for each component without a partner. ``a`` and
        ``b`` are the components' numbers, or a catalogue's names. They are followed by ``score``
        and a cosine for each mode. Where a component of `a` is nearly a mix of a few of `b`,
        ``mix`` says which, and ``mix_score`` how near it is. ``a_name`` and, for a model,
        ``b_name`` are the components' names.

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([8.0], [[[0.5], [0.5], [0.0]], [[1.0]]])
    >>> catalogue = pd.DataFrame({"x": [0.6, 0.0, 0.0], "y": [0.0, 1.0, 0.0], "z": [0, 0, 1.0]})
    >>> dask_cpapr.match(model, {0: catalogue}).loc[0, ["a", "b", "mix"]].tolist()
    [np.int64(0), 'x', '50% y + 50% x']
    """
    model = as_model(a, "a")
    wanted = None if modes is None else [mode_number(m, model.mode_names) for m in as_list(modes)]
    if wanted == []:
        raise InputError("modes is empty, so there is nothing to compare. Leave it out for all.")
    is_catalogue = isinstance(b, Mapping | str | os.PathLike) and not hasattr(b, "factors")
    other = None if is_catalogue or is_frame(b) else as_model(b, "b")
    if other is None:
        ours, theirs = _with_catalogue(model, b, wanted, storage_options)
    else:
        ours, theirs = _with_model(model, other, wanted)
    table = _table(ours, theirs, model.mode_names)
    for side, names in (("a", model.names), ("b", other and other.names)):
        if names:
            own = [None if key is pd.NA else names[key] for key in table[side]]
            table[_unused(f"{side}_name", table)] = pd.array(own, "string")
    return table


def _side_of(model: KruskalModel, columns: dict[int, np.ndarray]) -> _Components:
    present = np.flatnonzero(~is_absent(model)).tolist()
    given, names = given_names(model), model.names
    titles = [given[r] or f"component {r} ({names[r]})" for r in present]
    return _Components(present, titles, {mode: own[:, present] for mode, own in columns.items()})


def _with_model(
    a: KruskalModel, b: KruskalModel, wanted: list[int] | None
) -> tuple[_Components, _Components]:
    matcher = Matcher(a, b, "the first model", "the second model")
    if len(a.shape) == len(b.shape):
        modes = dict(enumerate(matcher.modes()))
    else:
        modes = {n: b.mode_names.index(m) for n, m in enumerate(a.mode_names) if m in b.mode_names}
    ours, theirs, errors = {}, {}, []
    for mode in modes if wanted is None else wanted:
        try:
            if mode not in modes:
                raise InputError(f"The second model has no mode {a.mode_names[mode]!r}.")
            rows = matcher.shared_rows(mode, modes[mode])
            ours[mode], theirs[mode] = in_common_rows(a.factors[mode], b.factors[modes[mode]], rows)
        except InputError as error:
            if wanted is not None:
                raise
            logger.info("Mode %r is not compared, since its rows differ.", a.mode_names[mode])
            errors.append(error)
    if not ours:
        raise (
            errors[0]
            if errors
            else InputError(
                f"The models have no mode in common: {a.mode_names} and {b.mode_names}."
            )
        )
    return _side_of(a, ours), _side_of(b, theirs)


def _with_catalogue(
    model: KruskalModel, given: Any, wanted: list[int] | None, storage_options: StorageOptions
) -> tuple[_Components, _Components]:
    if not isinstance(given, Mapping):
        table = read_catalogue(given, storage_options)
        given = {_mode_with_labels_of(table, model, wanted): table}
    tables = {mode_number(mode, model.mode_names): table for mode, table in given.items()}
    if lacking := set(wanted or ()) - set(tables):
        raise InputError(f"The catalogue has no table for mode {model.mode_names[min(lacking)]!r}.")
    if not tables:
        raise InputError("b is empty. Give a catalogue, such as {'mutation': table}.")
    found = {
        mode: matched_catalogue(read_catalogue(tables[mode], storage_options), model, mode)
        for mode in wanted or tables
    }
    names = next(iter(found.values())).names
    ours, theirs = {}, {}
    for mode, catalogue in found.items():
        if sorted(catalogue.names) != sorted(names):
            raise InputError("The tables of b name different components. Choose one with modes.")
        values = catalogue.values[:, [catalogue.names.index(name) for name in names]]
        ours[mode], theirs[mode] = in_common_rows(model.factors[mode], values, catalogue.rows)
    return _side_of(model, ours), _Components(list(names), names, theirs)


def _mode_with_labels_of(table: pd.DataFrame, model: KruskalModel, wanted: list[int] | None) -> int:
    modes, shares = wanted or range(len(model.shape)), {}
    for mode in modes:
        with suppress(InputError):
            is_unused = matched_catalogue(table, model, mode).is_unused
            shares[mode] = (model.labels[mode] is not None, 1 - is_unused.mean())
    best = [mode for mode, share in shares.items() if share == max(shares.values())]
    if len(best) > 1:
        raise InputError(
            f"The catalogue suits the modes {[model.mode_names[mode] for mode in best]} alike. "
            "Choose one with modes (-m)."
        )
    return best[0] if best else modes[0]  # whose error then says what is wrong


def _table(ours: _Components, theirs: _Components, mode_names: tuple[str, ...]) -> pd.DataFrame:
    by_mode = {mode: cosines(own, theirs.columns[mode]) for mode, own in ours.columns.items()}
    scores = np.prod(list(by_mode.values()), axis=0)
    first, second = linear_sum_assignment(scores, maximize=True)
    order = np.argsort(-scores[first, second], kind="stable")
    first, second = first[order], second[order]
    lone, other_lone = (
        np.setdiff1d(np.arange(size), paired).tolist()
        for size, paired in zip(scores.shape, (first, second), strict=True)
    )
    rows = [*first, *lone, *[None] * len(other_lone)]
    partners = [*second, *[None] * len(lone), *other_lone]
    table = pd.DataFrame({"a": _keys(ours, rows), "b": _keys(theirs, partners)})
    table["score"] = pd.Series(scores[first, second])
    mixes = nearest_mixes(list(ours.columns.values()), [theirs.columns[n] for n in ours.columns])
    own = [None if row is None else mixes[row] for row in rows]
    table["mix"] = pd.array([mix and mix.text(theirs.titles) for mix in own], "string")
    table["mix_score"] = [mix.score if mix else np.nan for mix in own]
    for place, (mode, values) in enumerate(by_mode.items(), 3):
        table.insert(place, _unused(mode_names[mode], table), pd.Series(values[first, second]))
    return table


def _keys(side: _Components, places: list[Any]) -> Any:
    keys = [None if place is None else side.keys[place] for place in places]
    return pd.array(keys, "string" if isinstance(side.keys[0], str) else "Int64")


def _unused(name: str, table: pd.DataFrame) -> str:
    return _unused(f"{name}_", table) if name in table else name


def nearest_mixes(ours: list[np.ndarray], theirs: list[np.ndarray]) -> list[Mix | None]:
    """For each of our components, the few of theirs whose sum it nearly is, if there are such."""
    products = np.prod([cosines(a, b) for a, b in zip(ours, theirs, strict=True)], axis=0)
    gram = np.prod([cosines(b, b) for b in theirs], axis=0)
    lengths = [np.linalg.norm(b, axis=0).clip(min=1e-300) for b in theirs]
    events = np.prod([b.sum(axis=0) / own for b, own in zip(theirs, lengths, strict=True)], axis=0)
    return [_nearest_mix(own, gram, events) for own in products]


def _nearest_mix(products: np.ndarray, gram: np.ndarray, events: np.ndarray) -> Mix | None:
    """`products` are with components of length 1, which have these `events`."""

    def mix_of(parts: tuple[int, ...]) -> Mix:
        own = list(parts)
        lower = np.linalg.cholesky(gram[np.ix_(own, own)] + 1e-9 * np.eye(len(own)))
        amounts = nnls(lower.T, np.linalg.solve(lower, products[own]))[0]
        shares = amounts * events[own]
        return Mix(own, shares / (shares.sum() or 1), float(np.sqrt(amounts @ products[own])))

    if products.max() > _SAME:
        return None
    # Only the parts of the best mix of any size are tried, and the nearest single components.
    whole = mix_of(tuple(np.argsort(-products)[:200].tolist()))
    pool = {*np.array(whole.parts)[whole.shares > 0].tolist(), *np.argsort(-products)[:5].tolist()}
    level = [mix_of((part,)) for part in pool]
    found, best = None, max(mix.score for mix in level)
    for size in range(2, min(_MOST_PARTS, len(pool)) + 1):
        kept = sorted(level, key=lambda mix: -mix.score)[: len(pool) if size == 2 else _MIXES_KEPT]
        larger = {tuple(sorted({*mix.parts, part})) for mix in kept for part in pool}
        level = [mix_of(parts) for parts in sorted(larger) if len(parts) == size]
        mix = max(level, key=lambda mix: mix.score)
        if best <= 0.999 and 1 - mix.score < _MOST_LEFT * (1 - best) and mix.shares.all():
            found, best = mix, mix.score
    return found if best >= _LEAST_SCORE else None
