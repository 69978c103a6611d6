"""Choosing the rank by the likelihood of held-out events."""

import math
import warnings
from collections.abc import Iterable
from inspect import signature
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.analysis.scores import factor_match_score, objective_of
from dask_cpapr.errors import ConvergenceWarning, InputError, logger, warn
from dask_cpapr.io.missing import missing_cells, read_missing
from dask_cpapr.io.opening import as_tensor, check_tensor_first
from dask_cpapr.model import model_bytes
from dask_cpapr.result import FitResult, RankSelection
from dask_cpapr.runtime import executor_for
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.api import check_arguments, cp_apr
from dask_cpapr.solvers.held_out import held_out_score, split_events
from dask_cpapr.solvers.observed import MissingCellsWarning, observed_part, warn_of_unobserved_rows
from dask_cpapr.solvers.smoothing import best_smoothing
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor, require_whole_counts
from dask_cpapr.utils.checks import (
    MAX_RANK,
    PathLike,
    StorageOptions,
    between_0_and_1,
    brief,
    check_rank,
    check_seed,
    whole_number,
)
from dask_cpapr.utils.memory import require

# A rank above the true one converges slowly, long after its score has stopped changing.
_FIT_DEFAULTS = {"method": "cd", "ftol": 1e-7}
_FOR_ONE_FIT = ("rank", "init", "fixed", "checkpoint", "checkpoint_every")


def select_rank(
    tensor: Any,
    ranks: Iterable[int],
    *,
    random_state: Any = None,
    held_out: float = 0.2,
    n_init: int = 3,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> RankSelection:
    """Fit each rank to a random part of the events, and compare the fits on the rest.

    Parameters
    ----------
    tensor : CountTensor, path or array
        Whole counts.
    ranks : iterable of int
        The ranks to compare, such as ``range(2, 13)``.
    random_state : int or NumPy generator, optional
        The seed. It gives the same split and the same starts on any machine.
    held_out : float, default 0.2
        The share of the events that is kept out of the fits.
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
    ranks, options = check_selection(ranks, held_out, fit_options)
    n_init, seed = whole_number("n_init", n_init), check_seed(random_state)
    options |= {"client": client, "memory_limit": memory_limit, "progress": progress}
    folder = Location.optional(scratch, storage_options)
    items = read_missing(options.get("missing"), storage_options)
    executor = executor_for(client, memory_limit, progress)
    tensor = as_tensor(tensor, executor, storage_options)
    require_whole_counts(tensor, "select_rank")
    require(
        (n_init + 2) * model_bytes(tensor.shape, ranks[-1]),
        executor.driver_room,
        f"Comparing {n_init} starts at rank {ranks[-1]:,}",
        "Try lower ranks or fewer starts",
    )

    missing = options["missing"] = missing_cells(items, tensor)
    if missing is not None:
        warn_of_unobserved_rows(missing, range(tensor.ndim), bool(options.get("smoothing")))
    rows, unfinished = [], []
    with (
        observed_part(tensor, missing, executor, folder) as observed,
        split_events(observed, held_out, seed, executor, folder) as (training, held),
        progress_bar(executor.progress, "ranks", len(ranks), unit=" ranks") as bar,
    ):
        for rank in ranks:
            checked = check_arguments(rank, options | {"random_state": seed})
            if (alpha := checked.smoothing) == "auto":
                alpha = best_smoothing(training, held, checked, executor)
            own = options | {"smoothing": alpha}
            best, stability = _best_start(training, rank, n_init, seed, own)
            score = held_out_score(
                best.model, training, held, executor, is_smoothed=alpha > 0, missing=missing
            )
            rows.append(
                {
                    "rank": rank,
                    "held_out_log_likelihood": score,
                    "train_log_likelihood": best.log_likelihood,
                    "stability": stability,
                    "converged": best.stop_reason in ("converged", "ftol"),
                    "n_iter": best.n_iter,
                    **({"smoothing": alpha} if alpha else {}),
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
    training: CountTensor, rank: int, n_init: int, seed: int, options: dict[str, Any]
) -> tuple[FitResult, float]:
    """The best of `n_init` fits, and how well the others agree with it."""
    results = []
    for start in np.random.SeedSequence(seed, spawn_key=(2, rank)).generate_state(n_init).tolist():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", MissingCellsWarning)  # it was given once
            results.append(cp_apr(training, rank, random_state=start, **options))
    best = max(results, key=objective_of)
    scores = [factor_match_score(best, other) for other in results if other is not best]
    return best, sum(scores) / len(scores) if scores else math.nan


def check_selection(
    ranks: Any, held_out: Any, options: dict[str, Any]
) -> tuple[list[int], dict[str, Any]]:
    """The ranks in rising order and the options of the fits, checked before any data is read."""
    is_sequence = isinstance(ranks, Iterable) and not isinstance(ranks, str | bytes)
    checked = sorted({check_rank(r) for r in islice(ranks, MAX_RANK + 1)}) if is_sequence else []
    if not checked:
        raise InputError(
            f"ranks must hold the ranks to compare, such as range(2, 13), not {brief(ranks)}."
        )
    between_0_and_1("held_out", held_out, 0.2)
    for name, value in options.items():
        if name in _FOR_ONE_FIT and value is not None:
            raise InputError(f"{name} belongs to one fit, and select_rank runs many. Leave it out.")
        if name not in signature(cp_apr).parameters:
            raise InputError(f"Neither select_rank nor cp_apr has an option {name!r}.")
    options = _FIT_DEFAULTS | options
    check_arguments(checked[-1], options)
    return checked, options
