"""The Zarr formats of a model, a result and a checkpoint."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from dask_cpapr.model import KruskalModel, binning_of, given_names, set_binning, with_values
from dask_cpapr.result import FitResult, Intervals, SweepRecord, binning_in
from dask_cpapr.state import FitState, Point, Start
from dask_cpapr.store.container import (
    Container,
    ContainerWriter,
    open_container,
    put_labels,
    read_labels,
)
from dask_cpapr.store.location import Location
from dask_cpapr.utils.bins import Binning
from dask_cpapr.utils.checks import PathLike, StorageOptions
from dask_cpapr.utils.labels import Labelled
from dask_cpapr.utils.missing import MissingCells

_BOUNDS = ("lower", "mean", "upper")
_POINTS = {"point": "", "previous": "previous-", "better": "better-"}
# Fields of a point, and the arrays that hold them unless they are 0 for all points.
_OF_POINTS = {"other_terms": "log-priors", "dispersion": "dispersions"}


def put_factors(
    writer: ContainerWriter, weights: np.ndarray, factors: Sequence[np.ndarray], prefix: str = ""
) -> None:
    writer.put(f"{prefix}weights", weights)
    for mode, factor in enumerate(factors):
        writer.put(f"{prefix}factor-{mode}", factor)


def read_factors(container: Container, prefix: str = "") -> tuple[np.ndarray, list[np.ndarray]]:
    modes = range(len(container.attributes["shape"]))
    factors = [container.read(f"{prefix}factor-{mode}") for mode in modes]
    return container.read(f"{prefix}weights"), factors


def put_model(writer: ContainerWriter, model: KruskalModel) -> dict[str, Any]:
    """Write a model's arrays, and return the attributes that go with them."""
    put_factors(writer, model.weights, model.factors)
    put_labels(writer, model.labels)
    names = {"names": list(given_names(model))} if any(given_names(model)) else {}
    binning = {"binning": own._asdict()} if (own := binning_of(model)) else {}
    facts = {"shape": list(model.shape), "rank": model.rank, "mode_names": list(model.mode_names)}
    return facts | names | binning


def read_model(container: Container) -> KruskalModel:
    """The model in a saved model, result or checkpoint."""
    prefix = _best_in_checkpoint(container) if container.kind == "checkpoint" else ""
    attributes = container.attributes
    named = {"mode_names": attributes["mode_names"], "labels": read_labels(container)}
    weights, factors = read_factors(container, prefix)
    names = attributes.get("names")
    names = names and names + [None] * (len(weights) - len(names))
    model = KruskalModel(weights, factors, names=names, **named)
    own = attributes.get("binning")
    set_binning(model, Binning(**own) if own else binning_in(attributes.get("reading")))
    return model


def _best_in_checkpoint(container: Container) -> str:
    """The prefix of the best model so far, which need not be the one being worked on."""
    run = ""
    if "leader-weights" in container:
        _, _, current, _, better = container.read("numbers")  # NaN if unknown
        objective = np.fmax(*([current, better] + _per_point(container, "log-priors")[[0, 2]]))
        has_rank = container.array("weights").shape[0] == container.attributes["rank"]
        if not (has_rank and objective > container.read("start-scores").max()):
            run = "leader-"
    return f"{run}better-" if f"{run}better-weights" in container else run


def save_model(
    model: KruskalModel, path: PathLike, overwrite: bool, options: StorageOptions
) -> None:
    with ContainerWriter(Location.parse(path, options), "model", overwrite=overwrite) as writer:
        writer.commit(put_model(writer, model))


def save_result(
    result: FitResult, path: PathLike, overwrite: bool, options: StorageOptions
) -> None:
    write_result(result, Location.parse(path, options), overwrite)


def write_result(result: FitResult, location: Location, overwrite: bool) -> None:
    with ContainerWriter(location, "result", overwrite=overwrite) as writer:
        put_history(writer, result.history)
        # A log-likelihood can be infinite, which JSON cannot hold.
        scores = [result.log_likelihood, result.kkt_violation, *result.start_scores]
        writer.put("scores", np.array(scores))
        outcome = {name: getattr(result, name) for name in ("converged", "stop_reason", "n_iter")}
        outcome |= _put_exploration(writer, result) | {"reading": result.reading}
        writer.commit(
            put_model(writer, result.model) | put_options(writer, result.options) | outcome
        )


def _put_exploration(writer: ContainerWriter, result: FitResult) -> dict[str, Any]:
    attributes: dict[str, Any] = {"notes": list(result.notes), "source": result.source}
    if result.stability is not None:
        writer.put("stability", result.stability)
    if (found := result.intervals) is not None:
        attributes["intervals"] = {"level": found.level, "draws": found.draws}
        for name in _BOUNDS:
            bound = getattr(found, name)
            put_factors(writer, bound.weights, bound.factors, f"{name}-")
    if result.ranks is not None:
        attributes["ranks"] = result.ranks.replace({math.nan: None}).to_dict("list")
        attributes["rank_reason"] = result.rank_reason
    if result.explore_options is not None:  # its missing cells are those of `options`
        plain = _put_by_mode(writer, result.explore_options, "catalogue")
        attributes["explore_options"] = plain | {"missing": None}
    return attributes


def _read_exploration(container: Container, model: KruskalModel, missing: Any) -> dict[str, Any]:
    attributes = container.attributes
    found = {"notes": tuple(attributes.get("notes", ())), "source": attributes.get("source")}
    if "stability" in container:
        found["stability"] = container.read("stability")
    if "intervals" in attributes:
        bounds = (with_values(model, *read_factors(container, f"{n}-")) for n in _BOUNDS)
        found["intervals"] = Intervals(
            next(bounds), next(bounds), next(bounds), **attributes["intervals"]
        )
    if "ranks" in attributes:
        import pandas as pd

        found["ranks"] = pd.DataFrame(attributes["ranks"], dtype=float).astype({"rank": int})
        found["rank_reason"] = attributes.get("rank_reason")
    if "explore_options" in attributes:
        given = _read_by_mode(container, attributes["explore_options"], "catalogue")
        found["explore_options"] = given | {"missing": missing}
    return found


def load_result(path: PathLike, *, storage_options: StorageOptions = None) -> FitResult:
    """Read a result that `FitResult.save` or a command wrote.

    Parameters
    ----------
    path : path or URL
        The saved result.
    storage_options : dict, optional
        Options for the file system behind a URL, such as credentials.

    Returns
    -------
    FitResult

    Examples
    --------
    >>> dask_cpapr.cp_apr(np.array([[4, 2], [2, 1]]), rank=1).save("result.zarr")
    >>> dask_cpapr.load_result("result.zarr").converged
    True
    """
    return read_result(open_container(Location.parse(path, storage_options), "result"))


def read_result(container: Container) -> FitResult:
    log_likelihood, kkt_violation, *start_scores = container.read("scores").tolist()
    model, options = read_model(container), read_options(container)
    return FitResult(
        model=model,
        converged=container.attributes["converged"],
        stop_reason=container.attributes["stop_reason"],
        n_iter=container.attributes["n_iter"],
        log_likelihood=log_likelihood,
        kkt_violation=kkt_violation,
        history=read_history(container),
        options=options,
        start_scores=start_scores,
        reading=container.attributes.get("reading"),
        **_read_exploration(container, model, options.get("missing")),
    )


def put_history(
    writer: ContainerWriter, history: Sequence[SweepRecord], name: str = "history"
) -> None:
    table = np.array([list(record.values()) for record in history], dtype=np.float64)
    writer.put(name, table.reshape(len(history), len(fields(SweepRecord))))


def read_history(container: Container, name: str = "history") -> list[SweepRecord]:
    return [
        SweepRecord(int(k), seconds, kkt, int(steps), int(moved), None if math.isnan(ll) else ll)
        for k, seconds, kkt, steps, moved, ll in container.read(name).tolist()
    ]


def put_options(writer: ContainerWriter, options: dict[str, Any]) -> dict[str, Any]:
    """Write the starting model and the missing cells, and return the rest as attributes."""
    plain = _put_by_mode(writer, options, "known")
    if isinstance(init := plain.get("init"), KruskalModel):
        put_factors(writer, init.weights, init.factors, "init-")
        del plain["init"]
    if (missing := plain.get("missing")) is not None:
        plain["missing"] = [list(modes) for modes in missing.tables]
        for number, table in enumerate(missing.tables.values()):
            writer.put(f"missing-{number}", table)
    return {"options": plain}


def _put_by_mode(writer: ContainerWriter, options: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Write the catalogues. JSON has no numbers as keys, so the options by mode become lists."""
    plain = dict(options)
    if tables := options.get("known"):
        plain["known"] = [[mode, list(table.columns)] for mode, table in tables.items()]
        for number, table in enumerate(tables.values()):
            writer.put(f"{prefix}-{number}", np.ascontiguousarray(table))
    if charges := options.get("sparsity"):
        plain["sparsity"] = [list(pair) for pair in charges.items()]
    return plain


def _read_by_mode(container: Container, plain: dict[str, Any], prefix: str) -> dict[str, Any]:
    options = dict(plain)
    if listed := plain.get("known"):
        import pandas as pd

        labels = dict(zip(container.attributes["mode_names"], read_labels(container), strict=True))
        options["known"] = {
            mode: pd.DataFrame(container.read(f"{prefix}-{number}"), labels[mode], names)
            for number, (mode, names) in enumerate(listed)
        }
    if charges := plain.get("sparsity"):
        options["sparsity"] = dict(charges)
    return options


def read_options(container: Container) -> dict[str, Any]:
    attributes = container.attributes
    options = {"init": None} | _read_by_mode(container, attributes["options"], "known")
    if "init-weights" in container:
        options["init"] = KruskalModel(*read_factors(container, "init-"))
    if listed := options.get("missing"):
        tables = {tuple(modes): container.read(f"missing-{n}") for n, modes in enumerate(listed)}
        names, labels = attributes["mode_names"], read_labels(container)
        options["missing"] = MissingCells(attributes["shape"], names, labels, tables)
    return options


def put_checkpoint(
    writer: ContainerWriter,
    tensor: Labelled,
    identity: dict[str, Any],
    options: dict[str, Any],
    state: FitState,
) -> dict[str, Any]:
    _put_start(writer, state.start, "")
    if state.best_start is not None:
        _put_start(writer, state.best_start, "leader-")
    writer.put("start-scores", np.array(state.start_scores, np.float64))
    put_labels(writer, tensor.labels)
    return put_options(writer, options) | {
        "shape": list(tensor.shape),
        "rank": options["rank"],
        "mode_names": list(tensor.mode_names),
        "tensor": identity,
        "n_iter": state.start.sweeps,
        "seconds": state.seconds,
        "stage": state.stage,
        "charges": [list(pair) for pair in state.charges.items()],
        "names": list(
            dict.fromkeys(n for table in (options["known"] or {}).values() for n in table)
        )
        or None,
    }


def read_state(container: Container) -> FitState:
    scores = tuple(container.read("start-scores").tolist())
    return FitState(
        _read_start(container, ""),
        scores,
        _read_start(container, "leader-") if "leader-weights" in container else None,
        container.attributes["seconds"],
        container.attributes.get("stage", len(scores)),  # in release 0.1, each stage had a score
        dict(container.attributes.get("charges", ())),
    )


def _put_start(writer: ContainerWriter, start: Start, prefix: str) -> None:
    numbers, points = [start.accepted_sweeps, start.gain], [getattr(start, n) for n in _POINTS]
    for point, infix in zip(points, _POINTS.values(), strict=True):
        if point is not None:
            put_factors(writer, point.weights, point.factors, prefix + infix)
        numbers.append(point and point.log_likelihood)
    for field, name in _OF_POINTS.items():
        if any(values := [getattr(point, field, 0.0) for point in points]):
            writer.put(prefix + name, np.array(values))
    for mode, mask in enumerate(start.phi_above_one):
        nowhere = np.zeros(start.point.factors[mode].shape, bool)
        writer.put(f"{prefix}phi-above-one-{mode}", nowhere if mask is None else mask)
    writer.put(f"{prefix}numbers", np.array(numbers, np.float64))  # None becomes NaN
    put_history(writer, start.history, f"{prefix}history")


def _per_point(container: Container, name: str) -> np.ndarray:
    return container.read(name) if name in container else np.zeros(len(_POINTS))


def _read_start(container: Container, prefix: str) -> Start:
    numbers = container.read(f"{prefix}numbers").tolist()
    accepted_sweeps, gain, *likelihoods = (
        None if math.isnan(number) else number for number in numbers
    )
    others = (_per_point(container, prefix + name).tolist() for name in _OF_POINTS.values())
    scores = zip(likelihoods, *others, strict=True)
    points: dict[str, Any] = {
        name: Point(*read_factors(container, prefix + infix), *own)
        for (name, infix), own in zip(_POINTS.items(), scores, strict=True)
        if f"{prefix}{infix}weights" in container
    }
    modes = range(len(container.attributes["shape"]))
    masks = [container.read(f"{prefix}phi-above-one-{mode}") for mode in modes]
    records = read_history(container, f"{prefix}history")
    return Start(
        phi_above_one=masks,
        sweeps=len(records),
        gain=gain,
        accepted_sweeps=int(accepted_sweeps or 0),
        records=records,
        **points,
    )
