"""Checking new periods against the patterns of earlier ones."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.analysis.bursts import BoundedMeans
from dask_cpapr.analysis.comparison import Comparison, model_for
from dask_cpapr.analysis.dispersion import check_dispersion, estimated_dispersion
from dask_cpapr.analysis.fold_in import Folding
from dask_cpapr.analysis.surprises import CountTest, ScoredCells, Surprises, find_surprises
from dask_cpapr.analysis.tails import zero_exponent
from dask_cpapr.engine.passes import temporary_tensor
from dask_cpapr.errors import NoEventsError
from dask_cpapr.io.opening import as_tensor
from dask_cpapr.model import KruskalModel, as_model, normalised, raise_entries
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.observed import ObservedPiece, observed_in
from dask_cpapr.result import MonitorResult
from dask_cpapr.store.location import Location
from dask_cpapr.store.scratch import InMemory, Piece
from dask_cpapr.tensor import CountTensor, margin, require_whole_counts, spans_for
from dask_cpapr.utils.checks import PathLike, StorageOptions, between_0_and_1
from dask_cpapr.utils.labels import UNKNOWN, Alignment, Matcher
from dask_cpapr.utils.missing import MissingCells, cells_at
from dask_cpapr.utils.nonzeros import NO_NONZEROS, Nonzeros, concatenate

# The new periods are fitted as if each row had had at least this many events in each component.
_LEAST_EVENTS = 0.03
# A row with few earlier events may have a higher rate than they suggest. So counts are tested as
# if it had had this many more, or clusters of events. With fewer, too many alarms are false.
_EVENTS_IN_DOUBT = 0.5
_MOST_FITS = 8
_FIT = 1e-6, 200


def monitor(
    tensor: Any,
    model: Any,
    mode: int | str,
    *,
    history: Any = None,
    fdr: float = 0.05,
    dispersion: float | str = "auto",
    missing: Any = None,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> MonitorResult:
    """Fit new periods to a model's patterns, and list the cells that do not fit them.

    Each pattern may be busier or quieter than before. An alarm is a cell with more events than any
    mix of the patterns explains. Labels that the model has never seen are listed separately.

    Parameters
    ----------
    tensor : CountTensor, path or array
        The new events, as whole counts. Its other modes are matched to the model's by label.
    model : KruskalModel or FitResult
        The model of the earlier events. It need not be smoothed. Its weights must be numbers of
        events, as they are after a fit, since they show how well each rate is known.
    mode : str or int
        The mode of the periods, by name or number.
    history : CountTensor, path or array, optional
        The tensor that the model was fitted to. It shows how much counts usually vary, so give it
        if the new tensor is small.
    fdr : float, default 0.05
        The share of the alarms that may be false, on average. If nothing is wrong, it is the
        probability of any alarm.
    dispersion : float or "auto", default "auto"
        Theta, for counts whose variance is 1 + theta times their mean. "auto" estimates it from
        `history`, or else from the new events.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells that were not observed, as for `cp_apr`. They are neither fitted nor tested.
    scratch : path or URL, optional
        A folder for temporary copies of a large tensor. Every worker must reach it. By default it
        is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    MonitorResult
        With ``alarms``, ``new_labels`` and the ``model`` of the new periods.

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([400.0], [np.ones((4, 1)), np.ones((10, 1))])
    >>> today = np.array([[11], [9], [70], [10]])
    >>> dask_cpapr.monitor(today, model, mode=1, dispersion=0).alarms["count"].to_dict()
    {(2, 0): 70}
    """
    fdr, theta = between_0_and_1("fdr", fdr), check_dispersion(dispersion)
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    problem = Problem.prepare(tensor, resources, model=model, missing=missing)
    tensor, model, executor, folder = (
        problem.tensor,
        as_model(model),
        problem.executor,
        problem.scratch,
    )
    require_whole_counts(tensor, "monitor")
    folding = Folding.of(tensor, model, mode, executor, allow_new_modes=True)
    model = normalised(model)
    folding = replace(folding, model=_smoothed(model, folding.mode))
    if history is not None and theta is None:
        history = as_tensor(history, executor, storage_options)
        theta = _dispersion_of(history, folding.model, problem)

    folded = folding.without_events()
    cells = problem.missing_in(folded, is_quiet=True)
    found, tested = _no_alarms(tensor.ndim), 0
    with ExitStack() as stack:
        try:
            matched = stack.enter_context(folding.matched(folder))
            tested = int(matched.total)
            observed = stack.enter_context(problem.with_tensor(matched, cells).observed())
        except NoEventsError:
            theta = theta or 0.0
        else:
            folded, theta, found = _AlarmSearch(
                folding, observed.tensor, cells, folder, fdr, theta
            ).run()
    table = found.table(folded, tensor.ndim).reorder_levels(folding.alignment.modes)
    table.index.names = list(tensor.mode_names)
    for other in set(range(tensor.ndim)) - {folding.mode}:
        folded.factors[other] = model.factors[other]
    new_labels = _new_labels(tensor, folding.alignment)
    return MonitorResult(table, new_labels, folded, theta, int(tensor.total) - tested)


@dataclass(frozen=True)
class _AlarmSearch:
    folding: Folding
    tensor: CountTensor  # in the model's rows
    missing: MissingCells | None
    scratch: Location | None
    fdr: float
    theta: float | None  # None: estimate it from this tensor

    def run(self) -> tuple[KruskalModel, float, Surprises]:
        """The folded-in model, theta and the alarms.

        Alarms distort the fit and inflate theta, which can hide others. So both are fitted again
        with the alarms' counts lowered to their means, until no new alarm appears.
        """
        earlier, mode = self.folding.model, self.folding.mode
        busiest = earlier.weights * earlier.factors[mode].max(axis=0)
        lowered = Nonzeros(np.zeros((self.tensor.ndim, 0), np.int64), np.zeros(0))
        for _ in range(_MOST_FITS):
            with self._with_counts(lowered) as tensor:
                model, theta = self._fitted(tensor)
                bounded = BoundedMeans(mode, busiest, theta)
                coords, counts, *_ = self._tested(tensor, model, theta, bounded).cells
            # One event stays, so that the cell keeps a rate.
            usual = replace(bounded, doubt=0.5)(model, Nonzeros(coords, counts)).round().clip(1)
            if (usual >= counts).all():
                break
            lowered = concatenate([observed_in(lowered, cells_at(coords)), Nonzeros(coords, usual)])
        return model, theta, self._tested(self.tensor, model, theta)

    def _fitted(self, tensor: CountTensor) -> tuple[KruskalModel, float]:
        model, _ = self.folding.fit(
            Problem(tensor, self.folding.executor).with_tensor(tensor, self.missing), *_FIT
        )
        if self.theta is not None:
            return model, self.theta
        comparison = Comparison(tensor, model, self.missing)
        return model, estimated_dispersion(comparison, self.folding.executor)

    def _tested(
        self,
        tensor: CountTensor,
        model: KruskalModel,
        theta: float,
        means: BoundedMeans | None = None,
    ) -> Surprises:
        test = CountTest(theta, fdr=self.fdr, means_of=means)
        doubt = _EVENTS_IN_DOUBT / zero_exponent(theta) / self.folding.model.weights.clip(1)
        factors = [
            factor if mode == self.folding.mode else np.minimum(factor + doubt, 1)
            for mode, factor in enumerate(model.factors)
        ]
        comparison = Comparison(tensor, KruskalModel(model.weights, factors), self.missing)
        return find_surprises(comparison, test, self.folding.executor)

    def _with_counts(self, changes: Nonzeros) -> AbstractContextManager[CountTensor]:
        tensor, executor = self.tensor, self.folding.executor
        if not changes.nnz:
            return nullcontext(tensor)
        cells = cells_at(changes.coords)
        pieces: list[Piece] = [ObservedPiece(span, cells) for span in spans_for(tensor, executor)]
        pieces.append(InMemory(changes))
        return temporary_tensor(
            tensor, pieces, tensor.shape, executor, self.scratch, if_empty=NO_NONZEROS
        )


def _smoothed(model: KruskalModel, mode: int) -> KruskalModel:
    """`model` with no entry, outside `mode`, below what a smoothed fit would give it."""
    model = normalised(model)
    for other, factor in enumerate(model.factors):
        if other != mode:
            raise_entries(factor, _LEAST_EVENTS / (model.weights + _LEAST_EVENTS * len(factor)))
    return model


def _dispersion_of(history: CountTensor, model: KruskalModel, problem: Problem) -> float:
    executor = problem.executor
    require_whole_counts(history, "monitor")
    alignment = Matcher(history, model, "the history").align()
    aligned = model_for(model, alignment, executor, with_empty_rows=True)
    cells = problem.missing_in(aligned, is_quiet=True)
    return estimated_dispersion(Comparison(history, aligned, cells), executor)


def _no_alarms(ndim: int) -> Surprises:
    nothing = np.zeros(0)
    coords = np.zeros((ndim, 0), np.int64)
    return Surprises(ScoredCells(coords, nothing.astype(np.int64), nothing, nothing), nothing)


def _new_labels(tensor: CountTensor, alignment: Alignment) -> pd.DataFrame:
    found: list[tuple[str, Any, int]] = []
    for mode, (rows, labels) in enumerate(zip(alignment.rows, tensor.labels, strict=True)):
        if rows is not None and labels is not None:
            counts = margin(tensor, mode).astype(np.int64)
            new = np.flatnonzero((rows == UNKNOWN) & (counts > 0))
            pairs = zip(labels[new].tolist(), counts[new].tolist(), strict=True)
            found += ((tensor.mode_names[mode], label, count) for label, count in pairs)
    found.sort(key=lambda row: -row[2])
    table = pd.DataFrame(found, columns=["mode", "label", "count"], dtype=object)
    return table.astype({"mode": str, "count": np.int64})
