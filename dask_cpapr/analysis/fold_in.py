"""Fitting one mode's rows to new data, with the other modes fixed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from dask_cpapr.engine.passes import temporary_tensor
from dask_cpapr.errors import ConvergenceWarning, InputError, warn
from dask_cpapr.methods import PDNR
from dask_cpapr.model import KruskalModel, as_model, given_names, model_bytes, normalised
from dask_cpapr.options import Options, check_charge
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.result import fitted_charges, fitted_dispersion
from dask_cpapr.solvers.fit import fit_quietly
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.store.renumbering import Renumbered, RowMaps
from dask_cpapr.tensor import require_whole_counts, spans_for
from dask_cpapr.utils.checks import PathLike, StorageOptions, nonnegative, whole_number
from dask_cpapr.utils.display import count_text
from dask_cpapr.utils.labels import Matcher
from dask_cpapr.utils.memory import require

_ALL_UNKNOWN = (
    "Every event has a label that the model lacks. Fit a model to data with these labels."
)


def fold_in(
    tensor: Any,
    model: Any,
    mode: int | str,
    *,
    tol: float = 1e-6,
    max_iter: int = 1000,
    missing: Any = None,
    sparsity: float | str | None = None,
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
        The model whose patterns are kept. The new rows are fitted with a FitResult's dispersion.
    mode : str or int
        The mode with the new rows, by name or number.
    tol : float, default 1e-6
        The KKT violation to reach in that mode.
    max_iter : int, default 1000
        The most sweeps.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells that were not observed, as for `cp_apr`. The default is those of the FitResult.
    sparsity : float or "auto", optional
        The log-likelihood that each nonzero entry of the new rows must earn, as for `cp_apr`. The
        default is the FitResult's charge in that mode, or else 0.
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
    problem = Problem.prepare(tensor, resources, model=model, missing=missing, may_grow=True)
    tensor, model = problem.tensor, as_model(model)
    new_rows = FoldIn(problem, model, Matcher(tensor, model).model_mode(mode))
    charge = fitted_charges(problem.result).get(new_rows.mode, 0) if sparsity is None else sparsity
    charge = check_charge("sparsity", charge)
    with new_rows.matched() as matched, matched.observed() as observed:
        if unknown := new_rows.alignment.unknown_labels():
            left_out = tensor.total - matched.tensor.total
            warn(
                f"The model lacks some of the tensor's labels ({unknown}). Their events are left "
                f"out: {count_text(left_out)} of {count_text(tensor.total)}."
            )
        folded, has_converged = new_rows.fit(observed, tol, max_iter, charge)
    if not has_converged:
        warn(
            f"fold_in did not reach tol={tol:g} in {max_iter:,} sweeps. Raise tol or max_iter.",
            ConvergenceWarning,
        )
    return folded


class FoldIn:
    """The fit of a tensor with new rows in one of a model's modes."""

    def __init__(
        self, problem: Problem, model: KruskalModel, mode: int, *, allow_new_modes: bool = False
    ) -> None:
        tensor, rank = problem.tensor, model.rank
        self._problem, self.model, self.mode = problem, model, mode
        self.alignment = Matcher(tensor, model).align(skip=mode, allow_new_modes=allow_new_modes)
        self._theta = fitted_dispersion(problem.result)
        if self._theta:
            require_whole_counts(tensor, "A result with dispersion")
        self._own_mode = self.alignment.modes.index(mode)
        self._shape = self._replaced(model.shape, tensor.shape[self._own_mode])
        needed, room = 4 * model_bytes(self._shape, rank), problem.executor.driver_room
        require(needed, room, "The new model", "Fold in fewer rows at a time")
        sums = self._replaced([factor.sum(axis=0) for factor in model.factors], np.ones(rank))
        #: For each component, the product of its sums in the fixed modes.
        self._masses = np.prod(sums, axis=0)
        if not (self._masses * model.weights).any():
            raise InputError("The model's mean is 0 in every cell. Give a fitted model.")

    def without_events(self) -> KruskalModel:
        """The folded-in model of a tensor that is empty."""
        model, size = self.model, self._shape[self.mode]
        return KruskalModel(
            np.zeros(model.rank),
            self._replaced(model.factors, np.full((size, model.rank), 1 / size)),
            mode_names=model.mode_names,
            names=given_names(model),
            labels=self._replaced(model.labels, self._problem.tensor.labels[self._own_mode]),
        )

    @contextmanager
    def matched(self) -> Iterator[Problem]:
        """The problem in the model's modes and rows, without the events that the model lacks."""
        # Cutting the model down to the tensor's rows instead would forget that the others had
        # no events, and so overrate the components that lean on them.
        problem, tensor, modes = self._problem, self._problem.tensor, self.alignment.modes
        missing = problem.missing_in(self.without_events(), is_quiet=True)
        if modes == sorted(modes) and self.alignment.has_same_rows:
            yield problem.with_tensor(tensor, missing)
            return
        maps = RowMaps(self.alignment.rows)
        pieces = [Renumbered(span, maps, modes) for span in spans_for(tensor, problem.executor)]
        where = self._shape, problem.executor, problem.scratch
        with temporary_tensor(tensor, pieces, *where, if_empty=_ALL_UNKNOWN) as matched:
            yield problem.with_tensor(matched, missing)

    def fit(
        self, matched: Problem, tol: float, max_iter: int, charge: float | str = 0
    ) -> tuple[KruskalModel, bool]:
        """The folded-in model, and whether it converged."""
        folded = self.without_events()
        alive = np.flatnonzero(self._masses * self.model.weights)
        start = normalised(KruskalModel(np.ones(len(alive)), [f[:, alive] for f in folded.factors]))
        start.weights[:] = matched.tensor.total / len(alive)
        fixed = [other for other in range(len(self._shape)) if other != self.mode]
        options = Options(
            len(alive), PDNR.name, start, random_state=0, fixed=fixed, dispersion=self._theta
        )
        options = replace(options, max_inner=10, extrapolate=False, tol=tol, max_iter=max_iter)
        options = replace(options, sparsity={self.mode: charge} if charge else None)
        with engine_for(matched, options) as engine:
            fitted, _, stop_reason, _ = fit_quietly(engine, options)
        folded.weights[alive] = fitted.weights / self._masses[alive]
        folded.factors[self.mode][:, alive] = fitted.factors[self.mode]
        return folded, stop_reason == "converged"

    def _replaced(self, items: Sequence[Any], item: Any) -> list[Any]:
        return [*items[: self.mode], item, *items[self.mode + 1 :]]
