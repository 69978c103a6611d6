"""The log-likelihood of any model on any tensor."""

from typing import Any

from dask_cpapr.alignment import Matcher
from dask_cpapr.engine.plan import Job
from dask_cpapr.engine.rounds import Engine
from dask_cpapr.errors import warn
from dask_cpapr.loading import as_tensor, check_tensor_first
from dask_cpapr.model import KruskalModel, as_model, component_totals, normalised
from dask_cpapr.runtime import executor_for
from dask_cpapr.solvers.scoring import log_likelihood_of
from dask_cpapr.solvers.state import Point
from dask_cpapr.store.location import StorageOptions


def log_likelihood(
    tensor: Any,
    model: Any,
    *,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> float:
    """The sum of x log m over the nonzeros, less the sum of m over all cells.

    This is what pyttb and Tensor Toolbox report: the constant sum of log x! is left out. It is
    minus infinity if the model gives a nonzero no rate.

    Modes are matched by name and rows by label, where both sides have them, and otherwise by
    position. A label that only the model has counts as a row without events.

    Parameters
    ----------
    tensor : whatever `cp_apr` takes
    model : a KruskalModel, a FitResult, (weights, factors), or a pyttb or TensorLy model
    client, memory_limit, storage_options, progress : as for `cp_apr`

    Examples
    --------
    >>> import numpy as np
    >>> log_likelihood(np.array([[3, 0]]), ([1.0], [[[1.0]], [[1.0], [2.0]]]))
    -3.0
    """
    check_tensor_first(tensor)
    model, executor = as_model(model), executor_for(client, memory_limit, progress)
    tensor = as_tensor(tensor, executor, storage_options)
    alignment = Matcher(tensor, model).align()
    if unknown := alignment.unknown_labels():
        warn(
            f"The model lacks some of the tensor's labels ({unknown}). It gives their cells no "
            "rate, so any event there makes the log-likelihood minus infinity. Fit those rows "
            "with fold_in, or leave them out of the tensor."
        )
    # Each worker needs the other factors whole, but only its own rows of this one.
    longest = tensor.shape.index(max(tensor.shape))
    with Engine(Job(tensor, model.rank, [longest], models=1, is_one_pass=True), executor) as engine:
        aligned = normalised(KruskalModel(model.weights, alignment.take(model.factors)))
        found = log_likelihood_of(engine, Point(aligned.weights, aligned.factors))
    if alignment.has_same_rows:
        return found
    return found + float(aligned.weights.sum() - component_totals(model).sum())
