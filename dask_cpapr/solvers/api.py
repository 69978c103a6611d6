"""cp_apr: the layer that checks its arguments, over solvers that trust them."""

import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from dask_cpapr.engine.plan import require_room_for_model
from dask_cpapr.errors import InputError
from dask_cpapr.io.ingest import as_tensor, check_tensor_first
from dask_cpapr.io.missing import missing_cells, read_missing
from dask_cpapr.model import KruskalModel
from dask_cpapr.result import FitResult
from dask_cpapr.runtime import executor_for
from dask_cpapr.solvers.checkpoint import Checkpoint
from dask_cpapr.solvers.fit import Fit
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.observed import observed_part, warn_of_unobserved_rows
from dask_cpapr.solvers.options import Options, check_options
from dask_cpapr.solvers.run import Callback, run_fit
from dask_cpapr.solvers.smoothing import chosen_smoothing
from dask_cpapr.solvers.starts import matched_init
from dask_cpapr.solvers.warm_start import with_rates
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.checks import PathLike, StorageOptions, brief, mode_number, nonnegative


def cp_apr(
    tensor: Any,
    rank: int,
    *,
    method: str = "mu",
    init: Any = None,
    n_init: int = 1,
    random_state: Any = None,
    search: int = 0,
    smoothing: float | str = 0.0,
    missing: Any = None,
    fixed: Any = None,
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
    scratch: PathLike | None = None,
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
    init : a KruskalModel, (weights, factors), a pyttb or TensorLy model, or "svd", optional
        The first start. By default it is random. A model's modes are matched by name and its rows
        by label, where it and the tensor both have them. So an earlier result is a warm start for
        a tensor that has grown. "svd" starts from the leading singular vectors, which suits
        matrices.
    n_init : starts to try for 10 sweeps each; the best is continued
    random_state : the seed of the random starts; `result.options` has the one that was used
    search : rounds of adding components and merging the most alike, to reach a better optimum
    smoothing : events added to every entry of the factors, so that no rate is 0; or "auto"
        "auto" chooses the amount on held-out events, and `result.options` has it.
    missing : a DataFrame or a table's file, "diagonal", or a list of these
        The cells that were not observed. Each column is a mode, and each row stands for all cells
        with those labels, or coordinates from 0. They add nothing to the likelihood.
    fixed : the modes, by name or number, whose factors stay as `init` gives them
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
    scratch : where a large tensor's observed or training events are stored; beside it unless given
    storage_options : for the file system behind a URL

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, after the checkpoint is written. Its `result` has the last complete model.

    Examples
    --------
    >>> import numpy as np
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
    scratch = Location.optional(given["scratch"], storage_options)
    missing = read_missing(options.missing, storage_options)
    executor = executor_for(given["client"], given["memory_limit"], given["progress"])
    tensor = as_tensor(given["tensor"], executor, storage_options)
    if missing:  # which takes work before the fit is planned
        require_room_for_model(tensor, options.rank, executor)
    options = replace(
        options, missing=missing_cells(missing, tensor), fixed=_fixed(tensor, options)
    )
    with ExitStack() as stack:
        observed = stack.enter_context(observed_part(tensor, options.missing, executor, scratch))
        engine = stack.enter_context(engine_for(observed, options, executor))
        _ = tensor.labels  # read now, since a failure to read them at the end would cost the fit
        if options.missing is not None:
            warn_of_unobserved_rows(options.missing, engine.job.modes, bool(options.smoothing))
        matched = None
        if isinstance(init := options.init, KruskalModel):
            start = matched = matched_init(observed, init, options.fixed or ())
            # Multiplicative updates from bare factors are Algorithm 3 as the paper has it.
            if options.method in ("cd", "pdnr") or any(own is not None for own in init.labels):
                start = with_rates(observed, matched, options.fixed or (), executor)
            options = replace(options, init=start)
        if saver is not None:
            has_seed = given["random_state"] is not None
            options, state = saver.resume(tensor, options, has_seed=has_seed, bare_init=matched)
        if options.smoothing == "auto":
            alpha = chosen_smoothing(observed, options, executor, scratch, began)
            options = replace(options, smoothing=alpha)
        fit = Fit(engine, options, state, called_at=began, backup_every=seconds_apart)
        del state, matched  # or its models would stay in memory
        return run_fit(fit, saver, callback)


def _fixed(tensor: CountTensor, options: Options) -> list[int] | None:
    modes = sorted({mode_number(mode, tensor.mode_names) for mode in options.fixed or ()})
    if len(modes) == tensor.ndim:
        raise InputError(
            "Every mode is fixed, so nothing is left to fit. Leave one out of fixed (--fixed), or "
            "score the model with log_likelihood."
        )
    return modes or None


def check_arguments(rank: int, keywords: dict[str, Any]) -> Options:
    """The options that `cp_apr` would make of these arguments, before there is a tensor."""
    return check_options({**(cp_apr.__kwdefaults__ or {}), **keywords, "rank": rank})
