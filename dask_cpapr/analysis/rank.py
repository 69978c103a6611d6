"""Choosing the rank by the likelihood of held-out events."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.analysis.scores import factor_match_score
from dask_cpapr.engine.components import merged_model
from dask_cpapr.errors import ConvergenceWarning, InputError, logger, warn
from dask_cpapr.io.opening import check_tensor_first
from dask_cpapr.methods import CD
from dask_cpapr.model import KruskalModel, model_bytes
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.held_out import held_out_score, split_events
from dask_cpapr.problem.observed import warn_of_unobserved_rows
from dask_cpapr.result import FitResult, RankSelection
from dask_cpapr.runtime.executor import progress_bar
from dask_cpapr.solvers.api import check_callback
from dask_cpapr.solvers.fit import Fit
from dask_cpapr.solvers.jobs import engine_for
from dask_cpapr.solvers.run import Callback, run_fit
from dask_cpapr.solvers.smoothing import best_smoothing
from dask_cpapr.tensor import require_whole_counts
from dask_cpapr.utils.checks import (
    MAX_RANK,
    PathLike,
    StorageOptions,
    between_0_and_1,
    brief,
    check_rank,
    whole_number,
)
from dask_cpapr.utils.memory import require

# A rank above the true one converges slowly, long after its score has stopped changing.
_FIT_DEFAULTS: dict[str, Any] = {"method": CD.name, "ftol": 1e-7}
_FOR_ONE_FIT = ("rank", "init", "fixed", "checkpoint", "checkpoint_every")
#: Fits this rank from this start, or from a random one. Gives the model and its held-out score.
Trial = Callable[[int, KruskalModel | None], tuple[KruskalModel, float]]
_FIRST_GROWTH = 4
# What a component must add to the held-out log-likelihood. One that fits noise can add a little.
_LEAST_GAIN = 5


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
    callback = fit_options.pop("callback", None)
    ranks, options = check_selection(ranks, held_out, fit_options | {"random_state": random_state})
    n_init, seed = whole_number("n_init", n_init), options.random_state
    check_callback(callback)
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    problem = Problem.prepare(tensor, resources, missing=options.missing)
    require_whole_counts(problem.tensor, "select_rank")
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
        split_events(observed, held_out, seed) as (training, held),
        progress_bar(problem.executor.progress, "ranks", len(ranks), unit=" ranks") as bar,
    ):
        for rank in ranks:
            own = replace(options, rank=rank)
            if own.smoothing == "auto":
                own = replace(own, smoothing=best_smoothing(training, held, own))
            best, stability = _best_start(training, own, n_init, callback)
            score = held_out_score(best.model, training, held, is_smoothed=bool(own.smoothing))
            rows.append(
                {
                    "rank": rank,
                    "held_out_log_likelihood": score,
                    "train_log_likelihood": best.log_likelihood,
                    "stability": stability,
                    "converged": best.stop_reason in ("converged", "ftol"),
                    "n_iter": best.n_iter,
                    **({"smoothing": own.smoothing} if own.smoothing else {}),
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
    ranks: Any, held_out: Any, options: dict[str, Any]
) -> tuple[list[int], Options]:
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
        if name not in (*_FOR_ONE_FIT, *(option.name for option in fields(Options))):
            raise InputError(f"Neither select_rank nor cp_apr has an option {name!r}.")
    given = {name: value for name, value in options.items() if name not in _FOR_ONE_FIT}
    return checked, Options(checked[-1], **_FIT_DEFAULTS | given).checked()


class RankSearch:
    """Finds the rank that scores best, without trying every rank.

    The rank is doubled, with random starts, until that no longer gains. Then the range around the
    best is halved again and again. Those ranks start from the next larger model, merged down, which
    seldom ends at a poor optimum. Merging can lose a small component, so last the rank above the
    best is tried once more, merged in a way that spares small ones.
    """

    def __init__(self, trial: Trial, max_rank: int) -> None:
        self._trial, self._max_rank = trial, max_rank
        self.scores: dict[int, float] = {}
        self.models: dict[int, KruskalModel] = {}
        self._merges: set[tuple[int, int]] = set()  # from which rank to which
        self._has_one_more: set[int] = set()
        self._from_random: dict[int, KruskalModel] = {}

    @property
    def best_rank(self) -> int:
        return max(self.scores, key=lambda rank: self.scores[rank] - _LEAST_GAIN * rank)

    def run(self, is_late: Callable[[], bool]) -> bool:
        """Search, and say whether that ended before `is_late`."""
        self._try(1, None)
        while (next_trial := self._next_trial() or self._one_more()) is not None:
            if is_late():
                return False
            self._try(*next_trial)
        return True

    def _try(self, rank: int, start: KruskalModel | None) -> None:
        model, score = self._trial(rank, start)
        if not score <= self.scores.get(rank, np.nan):
            self.models[rank], self.scores[rank] = model, score
        if start is None:
            self._from_random[rank] = model
        below = self._neighbours()[0]
        self.models = {rank: model for rank, model in self.models.items() if rank >= below}

    def _neighbours(self) -> tuple[int, int]:
        """The ranks tried next to the best, or the best itself where there is none."""
        best = self.best_rank
        below = max((rank for rank in self.scores if rank < best), default=best)
        return below, min((rank for rank in self.scores if rank > best), default=best)

    def _next_trial(self) -> tuple[int, KruskalModel | None] | None:
        best, (below, above), widest = self.best_rank, self._neighbours(), max(self.scores)
        if best == widest < self._max_rank:
            return min(max(2 * best, _FIRST_GROWTH), self._max_rank), None
        if best == self._max_rank and best - below <= best // 10:
            return None  # the score still rises, and its last steps are mostly noise
        if max(best - below, above - best) < 2:
            # The rank below may have lost only by a poor optimum, so it starts again from the best.
            source, rank = best, below
        elif best - below >= above - best:
            source, rank = above, (below + best) // 2
        else:
            source, rank = above, (best + above + 1) // 2
        if source == rank or (source, rank) in self._merges:
            return None
        self._merges.add((source, rank))
        # A rank that won by keeping a small component must not lose it on the way down.
        is_per_event = source == best and best in self._has_one_more
        return rank, merged_model(self.models[source], rank, is_per_event=is_per_event)

    def _one_more(self) -> tuple[int, KruskalModel] | None:
        rank = self.best_rank + 1
        wider = [own for own in self._from_random if own > rank]
        if not wider or rank in self._has_one_more:
            return None
        self._has_one_more.add(rank)
        return rank, merged_model(self._from_random[min(wider)], rank, is_per_event=True)
