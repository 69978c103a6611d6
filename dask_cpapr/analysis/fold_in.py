"""Fitting one mode's rows to new data, with the other modes fixed."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_cpapr.engine.passes import temporary_tensor
from dask_cpapr.errors import ConvergenceWarning, InputError, warn
from dask_cpapr.methods import PDNR
from dask_cpapr.model import KruskalModel, as_model, model_bytes, normalised
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.runtime import Executor
from dask_cpapr.solvers.fit import fit_quietly
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.store.location import Location
from dask_cpapr.store.renumbering import Renumbered, RowMaps
from dask_cpapr.tensor import CountTensor, spans_for
from dask_cpapr.utils.checks import PathLike, StorageOptions, mode_number, nonnegative, whole_number
from dask_cpapr.utils.display import count_text
from dask_cpapr.utils.labels import Alignment, Matcher
from dask_cpapr.utils.memory import require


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
    """Fit new rows of one mode, such as a later month or new users, to a model's patterns.

    The other modes keep their factors, and are matched by label. A label that only the model has
    counts as a row without events. Events with a label that only the tensor has are left out, with
    a warning.

    Parameters
    ----------
    tensor : CountTensor, path or array
        The new counts.
    model : KruskalModel or FitResult
        The model whose patterns are kept.
    mode : str or int
        The mode with the new rows, by name or number.
    tol : float, default 1e-6
        The KKT violation to reach in that mode.
    max_iter : int, default 1000
        The most sweeps.
    scratch : path or URL, optional
        A folder for a temporary copy of a large tensor. Every worker must reach it. By default it
        is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    KruskalModel
        It has the tensor's rows in `mode`, and the model's own factors and labels in the other
        modes. Components keep their order, and their weights count the new events.

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([5.0, 5.0], [np.eye(2), [[1.0, 1.0]]])
    >>> dask_cpapr.fold_in(np.array([[3, 1], [0, 8]]), model, mode=1).weights.round(3)
    array([4., 8.])
    """
    tol, max_iter = nonnegative("tol", tol), whole_number("max_iter", max_iter)
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    problem = Problem.prepare(tensor, resources, model=model)
    tensor = problem.tensor
    folding = Folding.of(tensor, as_model(model), mode, problem.executor)
    cells = problem.missing_in(folding.without_events(), is_quiet=True)
    with (
        folding.matched(problem.scratch) as matched,
        problem.with_tensor(matched, cells).observed() as observed,
    ):
        if unknown := folding.alignment.unknown_labels():
            warn(
                f"The model lacks some of the tensor's labels ({unknown}). Their events are left "
                f"out: {count_text(tensor.total - matched.total)} of {count_text(tensor.total)}."
            )
        folded, has_converged = folding.fit(observed, tol, max_iter)
    if not has_converged:
        warn(
            f"fold_in did not reach tol={tol:g} in {max_iter:,} sweeps. Raise tol or max_iter.",
            ConvergenceWarning,
        )
    return folded


@dataclass(frozen=True)
class Folding:
    """A tensor with new rows in one of a model's modes."""

    tensor: CountTensor
    model: KruskalModel
    mode: int  # the model's
    alignment: Alignment
    executor: Executor

    @classmethod
    def of(
        cls,
        tensor: CountTensor,
        model: KruskalModel,
        mode: int | str,
        executor: Executor,
        *,
        allow_new_modes: bool = False,
    ) -> "Folding":
        matcher = Matcher(tensor, model)
        if isinstance(mode, str) and mode in tensor.mode_names:
            mode = matcher.modes()[mode_number(mode, tensor.mode_names)]
        mode = mode_number(mode, model.mode_names)
        alignment = matcher.align(skip=mode, allow_new_modes=allow_new_modes)
        folding = cls(tensor, model, mode, alignment, executor)
        needed = 4 * model_bytes(folding.shape, model.rank)
        require(needed, executor.driver_room, "The new model", "Fold in fewer rows at a time")
        if not (folding.masses * model.weights).any():
            raise InputError("The model's mean is 0 in every cell. Give a fitted model.")
        return folding

    @property
    def shape(self) -> list[int]:
        own = self.alignment.modes.index(self.mode)
        return self._replaced(self.model.shape, self.tensor.shape[own])

    @property
    def masses(self) -> np.ndarray:
        """For each component, the product of its sums in the fixed modes."""
        sums = [factor.sum(axis=0) for factor in self.model.factors]
        return np.asarray(np.prod(self._replaced(sums, np.ones(self.model.rank)), axis=0))

    def matched(self, scratch: Location | None) -> AbstractContextManager[CountTensor]:
        """The tensor in the model's modes and rows, without the events that the model lacks."""
        # Cutting the model down to the tensor's rows instead would forget that the others had
        # no events, and so overrate the components that lean on them.
        tensor, modes, maps = self.tensor, self.alignment.modes, RowMaps(self.alignment.rows)
        if modes == sorted(modes) and self.alignment.has_same_rows:
            return nullcontext(tensor)
        pieces = [Renumbered(span, maps, modes) for span in spans_for(tensor, self.executor)]
        empty = (
            "Every event has a label that the model lacks. Fit a model to data with these labels."
        )
        return temporary_tensor(tensor, pieces, self.shape, self.executor, scratch, if_empty=empty)

    def without_events(self) -> KruskalModel:
        """The folded-in model of a tensor that is empty."""
        size, own = self.shape[self.mode], self.alignment.modes.index(self.mode)
        return KruskalModel(
            np.zeros(self.model.rank),
            self._replaced(self.model.factors, np.full((size, self.model.rank), 1 / size)),
            mode_names=self.model.mode_names,
            labels=self._replaced(self.model.labels, self.tensor.labels[own]),
        )

    def fit(self, problem: Problem, tol: float, max_iter: int) -> tuple[KruskalModel, bool]:
        """The folded-in model, and whether it converged."""
        matched, folded, masses = problem.tensor, self.without_events(), self.masses
        alive = np.flatnonzero(masses * self.model.weights)
        start = normalised(KruskalModel(np.ones(len(alive)), [f[:, alive] for f in folded.factors]))
        start.weights[:] = matched.total / len(alive)
        fixed = [other for other in range(matched.ndim) if other != self.mode]
        options = Options(len(alive), PDNR.name, start, random_state=0, fixed=fixed)
        options = replace(options, max_inner=10, extrapolate=False, tol=tol, max_iter=max_iter)
        with engine_for(problem, options) as engine:
            fitted, stop_reason = fit_quietly(engine, options)
        folded.weights[alive] = fitted.weights / masses[alive]
        folded.factors[self.mode][:, alive] = fitted.factors[self.mode]
        return folded, stop_reason == "converged"

    def _replaced(self, items: Sequence[Any], item: Any) -> list[Any]:
        return [*items[: self.mode], item, *items[self.mode + 1 :]]
