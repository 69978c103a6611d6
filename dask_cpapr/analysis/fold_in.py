"""Fitting one mode's rows to new data, with the other modes fixed."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_cpapr.engine.passes import temporary_tensor
from dask_cpapr.errors import ConvergenceWarning, InputError, warn
from dask_cpapr.io.ingest import as_tensor, check_tensor_first
from dask_cpapr.model import KruskalModel, as_model, model_bytes, normalised
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.solvers.fit import fit_quietly
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.options import Options
from dask_cpapr.store.copies import Span
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor, spans_for
from dask_cpapr.utils.checks import PathLike, StorageOptions, mode_number, nonnegative, whole_number
from dask_cpapr.utils.display import count_text
from dask_cpapr.utils.labels import UNKNOWN, Alignment, Matcher
from dask_cpapr.utils.memory import require
from dask_cpapr.utils.nonzeros import Nonzeros


def fold_in(
    tensor: Any,
    model: Any,
    mode: int | str,
    *,
    tol: float = 1e-6,
    max_iter: int = 1000,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> KruskalModel:
    """Fit the rows of one mode, such as a later month or new users, and keep the other modes.

    The other modes are matched by label. A label that only the model has counts as a row
    without events. Events under a label that only the tensor has are left out, with a warning.

    Parameters
    ----------
    tensor : whatever `cp_apr` takes
    model : KruskalModel or FitResult
    mode : the model's mode to fit, by name or number
    tol, max_iter : the KKT violation to reach in that mode, and the most sweeps to spend on it
    scratch : where a large tensor is sorted anew if its labels differ; beside it unless given
    client, memory_limit, storage_options, progress : as for `cp_apr`

    Returns
    -------
    KruskalModel
        It has the tensor's rows in `mode`, and the model's own factors and labels in the other
        modes. Components keep their order, and their weights are their shares of the new events.

    Examples
    --------
    >>> model = KruskalModel([5.0, 5.0], [np.eye(2), [[1.0, 1.0]]])
    >>> fold_in(np.array([[3, 1], [0, 8]]), model, 1).weights.round(3)
    array([4., 8.])
    """
    check_tensor_first(tensor)
    tol, max_iter = nonnegative("tol", tol), whole_number("max_iter", max_iter)
    folder = Location.optional(scratch, storage_options)
    executor = executor_for(client, memory_limit, progress)
    tensor, model = as_tensor(tensor, executor, storage_options), as_model(model)
    matcher = Matcher(tensor, model)
    modes = matcher.modes()
    if isinstance(mode, str) and mode in tensor.mode_names:
        mode = modes[mode_number(mode, tensor.mode_names)]
    mode = mode_number(mode, model.mode_names)
    own = modes.index(mode)
    alignment = matcher.align(skip=mode)
    shape = _replaced(model.shape, mode, tensor.shape[own])
    needed = 4 * model_bytes(shape, model.rank)
    require(needed, executor.driver_room, "The new model", "Fold in fewer rows at a time")

    masses = np.prod([f.sum(axis=0) for m, f in enumerate(model.factors) if m != mode], axis=0)
    alive = np.flatnonzero((masses > 0) & (model.weights > 0))
    if not len(alive):
        raise InputError("The model's mean is 0 in every cell. Give a fitted model.")
    with _in_model_rows(tensor, alignment, shape, executor, folder) as matched:
        if unknown := alignment.unknown_labels():
            warn(
                f"The model lacks some of the tensor's labels ({unknown}). Their events are left "
                f"out: {count_text(tensor.total - matched.total)} of {count_text(tensor.total)}."
            )
        factors = _replaced(model.factors, mode, np.ones((shape[mode], model.rank)))
        start = normalised(KruskalModel(np.ones(len(alive)), [f[:, alive] for f in factors]))
        start.weights[:] = matched.total / len(alive)
        fixed = [other for other in range(len(shape)) if other != mode]
        options = Options(len(alive), "pdnr", start, tol=tol, max_iter=max_iter, fixed=fixed)
        with engine_for(matched, options, executor) as engine:
            fitted, stop_reason = fit_quietly(engine, options)
    if stop_reason != "converged":
        warn(
            f"fold_in did not reach tol={tol:g} in max_iter={max_iter:,} sweeps. Raise either.",
            ConvergenceWarning,
        )
    weights = np.zeros(model.rank)
    weights[alive] = fitted.weights / masses[alive]
    factors[mode] /= shape[mode]
    factors[mode][:, alive] = fitted.factors[mode]
    labels = _replaced(model.labels, mode, tensor.labels[own])
    return KruskalModel(weights, factors, mode_names=model.mode_names, labels=labels)


@dataclass(frozen=True)
class _Renumbered:
    """A span's nonzeros in the model's modes and rows, less those that the model lacks."""

    span: Span
    modes: Sequence[int]
    rows: Sequence[np.ndarray | None]

    @property
    def nnz(self) -> int:
        return self.span.nnz

    def read(self) -> Nonzeros:
        old, counts = self.span.read()
        coords = np.empty(old.shape, np.int64)
        for indices, mode, rows in zip(old, self.modes, self.rows, strict=True):
            coords[mode] = indices if rows is None else rows[indices]
        return Nonzeros(coords, counts).take(np.flatnonzero((coords != UNKNOWN).all(axis=0)))


def _in_model_rows(
    tensor: CountTensor,
    alignment: Alignment,
    shape: Sequence[int],
    executor: Executor,
    scratch: Location | None,
) -> AbstractContextManager[CountTensor]:
    # Cutting the model down to the tensor's rows instead would forget that the others had
    # no events, and so overrate the components that lean on them.
    modes, rows = alignment.modes, alignment.rows
    if modes == sorted(modes) and alignment.has_same_rows:
        return nullcontext(tensor)
    pieces = [_Renumbered(span, modes, rows) for span in spans_for(tensor, executor)]
    empty = "Every event has a label that the model lacks. Fit a model to data with these labels."
    return temporary_tensor(tensor, pieces, shape, executor, scratch, if_empty=empty)


def _replaced(items: Sequence[Any], position: int, item: Any) -> list[Any]:
    return [*items[:position], item, *items[position + 1 :]]
