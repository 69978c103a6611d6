"""The log-likelihood of any model on any tensor of its shape."""

from typing import Any

from dask_cpapr.engine.plan import Job
from dask_cpapr.engine.rounds import Engine
from dask_cpapr.loading import as_tensor, check_same_shape, check_tensor_first
from dask_cpapr.model import as_model, normalised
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
    minus infinity if the model gives a nonzero no rate. Rows are matched by position.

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
    check_same_shape(tensor, model)
    # Each worker needs the other factors whole, but only its own rows of this one.
    longest = tensor.shape.index(max(tensor.shape))
    with Engine(Job(tensor, model.rank, [longest], models=1, is_one_pass=True), executor) as engine:
        model = normalised(model)
        return log_likelihood_of(engine, Point(model.weights, model.factors))
