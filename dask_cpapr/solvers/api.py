"""cp_apr: the layer that checks its arguments, over solvers that trust them."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from dask_cpapr.engine.placement import Engine, Precision
from dask_cpapr.engine.plan import Job
from dask_cpapr.errors import InputError
from dask_cpapr.io.ingest import as_tensor, check_tensor_first
from dask_cpapr.kernels.layout import WIDEST_VECTOR
from dask_cpapr.model import KruskalModel
from dask_cpapr.result import FitResult
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.solvers.checkpoint import Checkpoint
from dask_cpapr.solvers.fit import Callback, Fit, run_fit
from dask_cpapr.solvers.options import Options, check_options
from dask_cpapr.solvers.starts import matched_init, start_from
from dask_cpapr.state import FitState
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.checks import PathLike, StorageOptions, brief, nonnegative


def cp_apr(
    tensor: Any,
    rank: int,
    *,
    method: str = "mu",
    init: Any = None,
    n_init: int = 1,
    random_state: Any = None,
    max_iter: int = 1000,
    max_inner: int | None = None,
    tol: float = 1e-4,
    kappa: float = 0.01,
    kappa_tol: float = 1e-10,
    eps: float | None = None,
    ftol: float | None = None,
    max_time: float | None = None,
    extrapolate: bool | None = None,
    dtype: Any = "float64",
    client: Any = None,
    memory_limit: int | str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 60,
    callback: Callback | None = None,
    progress: bool | None = None,
    storage_options: StorageOptions = None,
) -> FitResult:
    """Fit a Poisson CP model to a tensor of counts.

    Parameters
    ----------
    tensor : a CountTensor, the path of a store or of a coordinate file, or an array
    rank : the number of components
    method : "mu", "rowmu", "cd" or "pdnr"
        "mu" is Algorithm 3 of Chi and Kolda. "rowmu" makes the same updates in a tenth of
        the rounds. "cd" and "pdnr" take Newton steps, and converge far sooner.
    init : a KruskalModel, (weights, factors), or a pyttb or TensorLy model, optional
        The first start. By default it is random. Its modes are matched by name and its rows by
        label, where it and the tensor both have them.
    n_init : starts to try for 10 sweeps each; the best is continued
    random_state : the seed of the random starts; `result.options` has the one that was used
    max_iter : the most sweeps, those before a resume included
    max_inner : steps per mode in a sweep; by default 10, and 2 for "cd" and "pdnr"
    tol : the KKT violation under which the fit has converged
    kappa, kappa_tol : the scooch adds `kappa` to entries under `kappa_tol` that should grow
    eps : the least rate to divide by; by default one that no positive rate reaches
    ftol : also stop once a sweep gains less than this fraction of the log-likelihood
    max_time : also stop at the end of the sweep in which this call passes so many seconds
    extrapolate : whether to go on along each sweep's change; by default for all but "mu"
    dtype : "float64", or "float32" for faster multiplicative updates
    client : a distributed.Client; by default the current one, or else threads
    memory_limit : bytes or a size such as "1GiB", for each worker process
    checkpoint : where to save the fit as it goes; one that is there already is resumed
    checkpoint_every : seconds between checkpoints, or 0 for every sweep
        On a cluster the driver also fetches the model this often, in case all workers are lost.
    callback : called with each sweep's record; a true return value stops the fit
    progress : whether to show a bar; by default on a terminal or in a notebook
    storage_options : for the file system behind a URL

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, after the checkpoint is written. Its `result` has the last complete model.

    Examples
    --------
    >>> result = cp_apr(np.array([[4, 2], [2, 1]]), 1)
    >>> result.converged, result.model.weights.round(6)
    (True, array([9.]))
    """
    return fit_since(time.monotonic(), dict(locals()))


def fit_since(began: float, keywords: dict[str, Any]) -> FitResult:
    """`cp_apr(**keywords)`, with `max_time` counted from the `time.monotonic()` value `began`."""
    given = (cp_apr.__kwdefaults__ or {}) | keywords
    callback, storage_options = given["callback"], given["storage_options"]
    check_tensor_first(given["tensor"])
    options = check_options(given)
    seconds_apart = nonnegative("checkpoint_every", given["checkpoint_every"])
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of a sweep's record, not {brief(callback)}.")
    saver, state = None, None
    if given["checkpoint"] is not None:
        saver = Checkpoint(Location.parse(given["checkpoint"], storage_options))
    executor = executor_for(given["client"], given["memory_limit"], given["progress"])
    tensor = as_tensor(given["tensor"], executor, storage_options)
    with Engine(job_for(tensor, options), executor, _precision(tensor, options)) as engine:
        _ = tensor.labels  # read now, since a failure to read them at the end would cost the fit
        if options.init is not None:
            options = replace(options, init=matched_init(tensor, options.init))
        if saver is not None:
            has_seed = given["random_state"] is not None
            options, state = saver.resume(tensor, options, has_seed=has_seed)
        fit = Fit(engine, options, state, called_at=began, backup_every=seconds_apart)
        del state  # or its models would stay in memory
        return run_fit(fit, saver, callback)


def check_arguments(rank: int, keywords: dict[str, Any]) -> Options:
    """The options that `cp_apr` would make of these arguments, before there is a tensor."""
    return check_options({**(cp_apr.__kwdefaults__ or {}), **keywords, "rank": rank})


def job_for(tensor: CountTensor, options: Options) -> Job:
    # The last complete model and the one in the making. Extrapolation adds the one before,
    # the extrapolated one and the best; trials add the best start's.
    models = 5 if options.extrapolate else 2
    models += (options.n_init > 1) * (3 if options.extrapolate else 1) + (options.init is not None)
    return Job(tensor, options.rank, range(tensor.ndim), options.method, models, options.max_inner)


def fit_one_mode(
    tensor: CountTensor,
    model: KruskalModel,
    mode: int,
    executor: Executor,
    *,
    tol: float,
    max_iter: int,
) -> tuple[KruskalModel, bool]:
    """Fit the rows of `mode` from `model`, with the other factors fixed. Says if it converged."""
    options = Options(model.rank, "pdnr", tol=tol, max_iter=max_iter)
    with Engine(Job(tensor, model.rank, [mode], options.method, models=3), executor) as engine:
        fit = Fit(engine, options, FitState(start_from(model)))
        stop_reason = fit.run(lambda _: False)
        point = fit.back_up().start.point
    fitted = KruskalModel(
        point.weights, point.factors, mode_names=model.mode_names, labels=model.labels
    )
    return fitted, stop_reason == "converged"


def _precision(tensor: CountTensor, options: Options) -> Precision:
    if options.dtype == "float64" or options.rank > WIDEST_VECTOR:
        return Precision()
    if not 1e-10 * tensor.nnz <= tensor.total <= 1e13:
        raise InputError(
            f"Counts that sum to {tensor.total:g} would leave the range of float32. "
            "Use dtype='float64'."
        )
    # Rescaled rows hide the true rates, which only a given `eps` needs.
    return Precision(np.dtype(np.float32), rescale=not options.eps)
