"""`cp_apr`, which checks its arguments so that the solvers need not."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dask_cpapr.engine.plan import require_room_for_model
from dask_cpapr.errors import InputError
from dask_cpapr.io.catalogues import read_catalogues
from dask_cpapr.io.opening import check_tensor_first
from dask_cpapr.model import KruskalModel
from dask_cpapr.options import CHECKPOINT_SECONDS, Options
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.known import known_of, matched_options, without_unexplained
from dask_cpapr.problem.observed import warn_of_unobserved_rows
from dask_cpapr.result import FitResult
from dask_cpapr.solvers.checkpoint import KIND, Checkpoint
from dask_cpapr.solvers.fit import Fit
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.run import Callback, run_fit
from dask_cpapr.solvers.sample import sampled_state
from dask_cpapr.solvers.smoothing import chosen_smoothing
from dask_cpapr.solvers.starts import matched_init
from dask_cpapr.solvers.warm_start import with_rates
from dask_cpapr.store.container import check_writable
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import require_whole_counts
from dask_cpapr.utils.checks import PathLike, StorageOptions, brief, nonnegative


def cp_apr(
    tensor: Any,
    rank: int,
    *,
    method: str = Options.method,
    init: Any = None,
    n_init: int = Options.n_init,
    random_state: Any = None,
    search: int = Options.search,
    smoothing: float | str = Options.smoothing,
    missing: Any = None,
    fixed: Any = None,
    dispersion: float | str = Options.dispersion,
    known: Mapping[Any, Any] | None = None,
    sparsity: Mapping[Any, float | str] | None = None,
    max_iter: int = Options.max_iter,
    max_inner: int | None = None,
    tol: float = Options.tol,
    kappa: float = Options.kappa,
    kappa_tol: float = Options.kappa_tol,
    eps: float | None = None,
    ftol: float | None = None,
    max_time: float | None = None,
    extrapolate: bool | None = None,
    dtype: Any = Options.dtype,
    client: Any = None,
    memory_limit: int | str | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    callback: Callback | None = None,
    progress: bool | None = None,
    scratch: PathLike | None = None,
    storage_options: StorageOptions = None,
) -> FitResult:
    """Fit a Poisson CP model with a given number of components to a tensor of counts.

    Parameters
    ----------
    tensor : CountTensor, path or array
        The counts. A path may name a store or a file of coordinates. A table of events must go
        through `ingest` first.
    rank : int
        The number of components.
    method : {"mu", "rowmu", "cd", "pdnr"}, default "mu"
        "mu" is Algorithm 3 of Chi and Kolda. "rowmu" makes the same updates one row at a time, and
        sends far less data on a cluster. "cd" and "pdnr" take Newton steps and converge much
        sooner; "cd" is the best choice for most data.
    init : KruskalModel, FitResult, (weights, factors), "svd" or "sample", optional
        The model to start from; by default it is random. A pyttb or TensorLy model works too. Modes
        are matched by name and rows by label, so an earlier result can start the fit of a tensor
        that has grown. "svd" starts from the leading singular vectors, which suits matrices.
        "sample" makes the starts and the search on a part of the events, which suits large tensors.
    n_init : int, default 1
        How many starts to try for 10 sweeps each. The best one is continued.
    random_state : int or NumPy generator, optional
        The seed of the random starts. ``result.options`` has the seed that was used.
    search : int, default 0
        Rounds of adding components and merging the most similar ones, to reach a higher likelihood.
    smoothing : float or "auto", default 0
        Events added to every entry of the factors, so that no cell has a rate of 0. "auto" chooses
        the amount on held-out events, and ``result.options`` has its choice.
    missing : DataFrame, path, "diagonal" or list, optional
        The cells that were not observed, which add nothing to the likelihood. Each column of the
        table names a mode, and each row stands for all cells with those labels (or indices from 0).
        "diagonal" stands for the cells where modes with the same labels agree. If `init` is a
        FitResult, the default is its missing cells.
    fixed : list of str or int, optional
        The modes, by name or number, whose factors stay as they are in `init`.
    dispersion : float or "auto", default 0
        For events that come in bursts: theta, where a count's variance is 1 + theta times its mean.
        The counts are then negative binomial, so one large burst weighs little more than a small
        one. "auto" fits theta too, and ``result.options`` has its value. Counts must be whole.
    known : dict, optional
        For a mode, by name or number, a catalogue: a DataFrame or a table's file, with a row for
        each label and a column for each named component. Those columns stay as they are, and the
        rest of the model is fitted. `rank` counts the known components too. If `init` is a
        FitResult, the default is its catalogue.
    sparsity : dict, optional
        For a mode, the log-likelihood that each nonzero entry of its factor must earn, such as 5.
        The other entries are exactly 0. "auto" chooses the charge, and ``result.options`` has it.
    max_iter : int, default 1000
        The most sweeps, counting those made before a checkpoint was resumed. A sweep updates each
        mode once.
    max_inner : int, optional
        The most steps for each mode in a sweep. The default is 10, or 2 for "cd" and "pdnr".
    tol : float, default 1e-4
        The fit has converged once the KKT violation, which is 0 at an optimum, is below this.
    kappa : float, default 0.01
        What the scooch adds to a factor entry that is stuck at 0 but should grow.
    kappa_tol : float, default 1e-10
        Entries below this count as 0 for the scooch.
    eps : float, optional
        The smallest rate that a count is divided by. The default is too small to affect any real
        rate.
    ftol : float, optional
        Also stop once a sweep improves the log-likelihood by less than this fraction.
    max_time : float, optional
        Also stop after the sweep that ends this many seconds or more after the call.
    extrapolate : bool, optional
        Whether each sweep starts a little further along the last sweep's change. The default is
        True for every method except "mu".
    dtype : {"float64", "float32"}, default "float64"
        The precision of multiplicative updates. "float32" is faster at high ranks.
    client : distributed.Client, optional
        The cluster to run on. The default is the current client or, without one, threads in this
        process.
    memory_limit : int or str, optional
        The memory that each worker process may use, in bytes or as a size such as "1GiB". The
        default is the memory that is free.
    checkpoint : path or URL, optional
        Where to save the fit as it goes. If a checkpoint is already there, the fit resumes from it.
    checkpoint_every : float, default 60
        Seconds between checkpoints, or 0 for every sweep. On a cluster the driver also fetches the
        model this often, in case all workers are lost.
    callback : callable, optional
        Called with the record of each sweep. If it returns a true value, the fit stops.
    progress : bool, optional
        Whether to show a progress bar. By default there is one in a terminal or a notebook.
    scratch : path or URL, optional
        A folder for temporary copies of a large tensor. Every worker must reach it. By default it
        is beside the store.
    storage_options : dict, optional
        Options for the file system behind a URL, such as credentials.

    Returns
    -------
    FitResult
        The model, with its largest component first, and how the fit went.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, after the checkpoint is written. Its ``result`` has the last complete model.

    Examples
    --------
    >>> counts = np.array([[4, 2], [2, 1]])
    >>> result = dask_cpapr.cp_apr(counts, rank=1)
    >>> result.converged, result.model.weights.round(6)
    (True, array([9.]))
    """
    began = time.monotonic()
    check_tensor_first(tensor)
    options = Options(
        rank=rank,
        method=method,
        init=init,
        n_init=n_init,
        random_state=random_state,
        max_iter=max_iter,
        max_inner=max_inner,
        tol=tol,
        kappa=kappa,
        kappa_tol=kappa_tol,
        eps=eps,
        ftol=ftol,
        max_time=max_time,
        extrapolate=extrapolate,
        dtype=dtype,
        search=search,
        smoothing=smoothing,
        dispersion=dispersion,
        missing=missing,
        fixed=fixed,
        known=known,
        sparsity=sparsity,
    )
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    return fit_since(began, tensor, options, resources, checkpoint, checkpoint_every, callback)


def fit_since(
    began: float,
    tensor: Any,
    given: Options,
    resources: Resources,
    checkpoint: PathLike | None,
    checkpoint_every: float,
    callback: Callback | None = None,
) -> FitResult:
    """`cp_apr`, with `max_time` counted from the `time.monotonic()` value `began`."""
    options, seconds_apart = given.checked(), nonnegative("checkpoint_every", checkpoint_every)
    check_callback(callback)
    if (place := Location.optional(checkpoint, resources.storage_options)) is not None:
        check_writable(place, KIND, overwrite=True)
    tables = options.known and read_catalogues(options.known, resources.storage_options)
    problem = Problem.prepare(
        tensor, resources, model=given.init, missing=given.missing, may_grow=True
    )
    tensor = problem.tensor
    if options.dispersion:
        require_whole_counts(tensor, "dispersion")
    if options.init == "sample":
        require_whole_counts(tensor, "init='sample'")
    if given.missing is not None:  # which takes work before the fit is planned
        require_room_for_model(tensor, options.rank, problem.executor)
    options = matched_options(options, tensor, known_of(problem, tables))
    problem = without_unexplained(problem, options.known, options.rank)
    options = replace(options, missing=problem.missing)
    with problem.observed() as observed, engine_for(observed, options) as engine:
        _ = tensor.labels  # read now, since a failure to read them at the end would lose the fit
        warn_of_unobserved_rows(problem.missing, engine.job.modes, bool(options.smoothing))
        matched, saver, state = None, None, None
        if isinstance(init := options.init, KruskalModel):
            start = matched = matched_init(observed.tensor, init, options.fixed or ())
            if options.known:
                start = matched = options.known.in_front(matched)
            # Multiplicative updates from bare factors are Algorithm 3 as the paper has it.
            if options.solver.is_newton or any(own is not None for own in init.labels):
                start = with_rates(observed.tensor, matched, options.fixed or (), problem.executor)
            options = replace(options, init=start)
        if place is not None:
            saver = Checkpoint(place, tensor, is_auto=options.smoothing == "auto")
            has_seed = given.random_state is not None
            options, state = saver.resume(options, has_seed=has_seed, bare_init=matched)
        if options.smoothing == "auto":
            options = replace(options, smoothing=chosen_smoothing(observed, options, began))
        if options.init == "sample" and state is None:
            state = sampled_state(observed, options, began)
        fit = Fit(engine, options, state, called_at=began, backup_every=seconds_apart)
        del state, matched  # or its models would stay in memory
        return run_fit(fit, saver, callback)


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of a sweep's record, not {brief(callback)}.")
