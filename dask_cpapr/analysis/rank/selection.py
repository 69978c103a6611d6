"""`select_rank`: comparing the ranks that the user names."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import fields, replace
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.analysis.scores import factor_match_score
from dask_cpapr.errors import ConvergenceWarning, InputError, logger, warn
from dask_cpapr.io.catalogues import read_catalogues
from dask_cpapr.io.opening import check_tensor_first
from dask_cpapr.methods import CD
from dask_cpapr.model import model_bytes
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.known import known_of, matched_options, without_unexplained
from dask_cpapr.problem.observed import warn_of_unobserved_rows
from dask_cpapr.problem.splits import SPLITS, usual_split
from dask_cpapr.result import FitResult, RankSelection
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.api import check_callback
from dask_cpapr.solvers.fit import Fit
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.run import Callback, run_fit
from dask_cpapr.solvers.smoothing import best_smoothing
from dask_cpapr.tensor import require_whole_counts, undirected_modes
from dask_cpapr.utils.checks import (
    MAX_RANK,
    PathLike,
    StorageOptions,
    between_0_and_1,
    brief,
    check_rank,
    one_of,
    whole_number,
)
from dask_cpapr.utils.memory import require

# A rank above the true one converges slowly, long after its score has stopped changing.
_FIT_DEFAULTS: dict[str, Any] = {"method": CD.name, "ftol": 1e-7}
_FOR_ONE_FIT = ("rank", "init", "fixed", "checkpoint", "checkpoint_every")


def select_rank(
    tensor: Any,
    ranks: Iterable[int],
    *,
    random_state: Any = None,
    held_out: float = 0.2,
    split_by: str | None = None,
    n_init: int = 3,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> RankSelection:
    """Fit each rank to a random part of the data, and compare the fits on the rest.

    Parameters
    ----------
    tensor : CountTensor, path or array
        Whole counts.
    ranks : iterable of int
        The ranks to compare, such as ``range(2, 13)``.
    random_state : int or NumPy generator, optional
        The seed. It gives the same split and the same starts on any machine.
    held_out : float, default 0.2
        The share of the data that is kept out of the fits. Of cells, it is rounded to 1/2, 1/3, ...
    split_by : {"events", "cells"}, optional
        What is held out. Events suit Poisson counts. Where events come in bursts, they favour too
        high a rank, so hold out whole cells. The default is "events", or "cells" with
        ``dispersion`` and for an undirected tensor.
    n_init : int, default 3
        The starts for each rank. Unlike in `cp_apr`, each one is fitted to its end.
    scratch : path or URL, optional
        A folder for the training events of a large tensor. Every worker must reach it. By default
        it is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.
    **fit_options
        Other keywords of `cp_apr`, except ``init``, ``fixed`` and ``checkpoint``. Here ``method``
        defaults to "cd" and ``ftol`` to 1e-7. With ``smoothing="auto"``, the amount is chosen for
        each rank on the same held-out events.

    Returns
    -------
    RankSelection
        With ``best_rank``, ``table`` and ``plot()``.

    Examples
    --------
    >>> tensor, _ = dask_cpapr.generate((30, 25, 20), rank=3, events=10_000, random_state=0)
    >>> dask_cpapr.select_rank(tensor, range(1, 5), random_state=0).best_rank
    3
    """
    check_tensor_first(tensor)
    callback = fit_options.pop("callback", None)
    ranks, options = check_selection(
        ranks, held_out, split_by, fit_options | {"random_state": random_state}
    )
    n_init, seed = whole_number("n_init", n_init), options.random_state
    check_callback(callback)
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    tables = options.known and read_catalogues(options.known, storage_options)
    problem = Problem.prepare(tensor, resources, missing=options.missing)
    require_whole_counts(problem.tensor, "select_rank")
    known = known_of(problem, tables)
    options = matched_options(replace(options, rank=ranks[0]), problem.tensor, known)
    problem = without_unexplained(problem, known, ranks[0])  # for all ranks, so that they compare
    if split_by == "events" and undirected_modes(problem.tensor):
        raise InputError(
            "An undirected tensor counts each event twice, so split events would lie on both "
            "sides. Use split_by='cells' (--split-by cells)."
        )
    require(
        (n_init + 2) * model_bytes(problem.tensor.shape, ranks[-1]),
        problem.executor.driver_room,
        f"Comparing {n_init} starts at rank {ranks[-1]:,}",
        "Try lower ranks or fewer starts",
    )
    warn_of_unobserved_rows(problem.missing, range(problem.tensor.ndim), bool(options.smoothing))
    rows, unfinished = [], []
    with (
        problem.observed() as observed,
        SPLITS[split_by or usual_split(problem, options)](observed, held_out, seed) as split,
        progress_bar(problem.executor.progress, "ranks", len(ranks), unit=" ranks") as bar,
    ):
        for rank in ranks:
            own = replace(options, rank=rank)
            if own.smoothing == "auto":
                own = replace(own, smoothing=best_smoothing(split, own))
            best, stability = _best_start(split.training, own, n_init, callback)
            theta = best.options["dispersion"]
            score = split.score(
                best.model, theta, is_smoothed=bool(own.smoothing and not own.sparsity)
            )
            rows.append(
                {
                    "rank": rank,
                    "held_out_log_likelihood": score,
                    "train_log_likelihood": best.log_likelihood,
                    "stability": stability,
                    "converged": best.stop_reason in ("converged", "ftol"),
                    "n_iter": best.n_iter,
                    **({"smoothing": own.smoothing} if own.smoothing else {}),
                    **({"dispersion": theta} if own.dispersion else {}),
                }
            )
            if best.stop_reason in ("max_iter", "max_time"):
                unfinished.append(str(rank))
            del best
            bar.update()
    if unfinished:
        warn(
            f"The fits at rank {', '.join(unfinished)} ran out of sweeps or time, so their scores "
            "may be off. Raise max_iter (--max-iter) or max_time (--max-time).",
            ConvergenceWarning,
        )
    table = pd.DataFrame(rows)
    best_rank = ranks[int(table["held_out_log_likelihood"].argmax())]
    if len(ranks) > 1 and best_rank == ranks[-1]:
        logger.info("The highest rank tried scored best; a higher one may score better still.")
    return RankSelection(best_rank, table, seed)


def _best_start(
    training: Problem, options: Options, n_init: int, callback: Callback | None
) -> tuple[FitResult, float]:
    """The best of `n_init` fits, and how well the others agree with it."""
    results, stream = [], np.random.SeedSequence(options.random_state, spawn_key=(2, options.rank))
    with engine_for(training, options) as engine, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # one warning names all such ranks
        for seed in stream.generate_state(n_init).tolist():
            fit = Fit(engine, replace(options, random_state=seed))
            results.append((run_fit(fit, None, callback), fit.objective_reached()))
    best = max(results, key=itemgetter(1))[0]
    scores = [factor_match_score(best, other) for other, _ in results if other is not best]
    return best, sum(scores) / len(scores) if scores else math.nan


def check_selection(
    ranks: Any, held_out: Any, split_by: Any, options: dict[str, Any]
) -> tuple[list[int], Options]:
    """The ranks in rising order and the options of the fits, checked before any data is read."""
    is_sequence = isinstance(ranks, Iterable) and not isinstance(ranks, str | bytes)
    checked = sorted({check_rank(r) for r in islice(ranks, MAX_RANK + 1)}) if is_sequence else []
    if not checked:
        raise InputError(
            f"ranks must hold the ranks to compare, such as range(2, 13), not {brief(ranks)}."
        )
    between_0_and_1("held_out", held_out, 0.2)
    if split_by is not None:
        one_of("split_by", split_by, tuple(SPLITS))
    for name, value in options.items():
        if name in _FOR_ONE_FIT and value is not None:
            raise InputError(f"{name} belongs to one fit, and select_rank runs many. Leave it out.")
        if name not in (*_FOR_ONE_FIT, *(option.name for option in fields(Options))):
            raise InputError(f"Neither select_rank nor cp_apr has an option {name!r}.")
    given = {name: value for name, value in options.items() if name not in _FOR_ONE_FIT}
    return checked, Options(checked[-1], **_FIT_DEFAULTS | given).checked()
