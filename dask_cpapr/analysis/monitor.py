"""Checking new periods against the patterns of earlier ones."""

import warnings
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_cpapr.analysis.fold_in import FoldIn
from dask_cpapr.analysis.incidents.incident import incident_table
from dask_cpapr.analysis.incidents.new_periods import NewPeriods
from dask_cpapr.analysis.scoring.capped_means import CappedMeans
from dask_cpapr.analysis.scoring.discoveries import CountTest, UnlikelyCells, unlikely_cells
from dask_cpapr.analysis.scoring.dispersion import estimated_dispersion
from dask_cpapr.analysis.scoring.expected import ExpectedCounts
from dask_cpapr.analysis.scoring.tails import zero_exponent
from dask_cpapr.analysis.series.unseen import ignored_in, read_ignore
from dask_cpapr.errors import InputError, MemoryLimitError, NoEventsError, logger
from dask_cpapr.model import KruskalModel, as_model, normalised, raise_entries
from dask_cpapr.options import check_dispersion
from dask_cpapr.problem import Problem, Resources
from dask_cpapr.problem.observed import MissingCellsWarning, ObservedPiece, events_in, observed_in
from dask_cpapr.result import MonitorResult, fitted_dispersion
from dask_cpapr.store.scratch import InMemory
from dask_cpapr.tensor import CountTensor, margin, require_whole_counts, spans_for
from dask_cpapr.utils.checks import PathLike, StorageOptions, between_0_and_1
from dask_cpapr.utils.labels import UNKNOWN, Alignment, Matcher
from dask_cpapr.utils.missing import CellSet, Pair, cells_at
from dask_cpapr.utils.nonzeros import NO_NONZEROS, Nonzeros, concatenate, other_order

# The new periods are fitted as if each row had had at least this many events in each component.
_LEAST_EVENTS = 0.03
# A row with few earlier events may have a higher rate than they suggest. So counts are tested as
# if it had had this many more, or clusters of events. With fewer, too many alarms are false.
_EXTRA_EVENTS = 0.5
_MOST_FITS = 8
_TOL, _MAX_ITER = 1e-6, 200


def monitor(
    tensor: Any,
    model: Any,
    mode: int | str,
    *,
    history: Any = None,
    fdr: float = 0.05,
    dispersion: float | str = "auto",
    ignore: Any = None,
    missing: Any = None,
    scratch: PathLike | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> MonitorResult:
    """Check new periods for incidents, and for cells that do not fit a model's patterns.

    An incident is a rise or a drop against the `forecast`, in the total, a component, a label or a
    cell. An alarm is a cell with more events than any mix of the patterns explains, however busy
    each may be. Labels that the model has never seen are listed separately.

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
        The earlier events, such as the tensor that the model was fitted to. Incidents need it. It
        also shows how much counts usually vary, so give it if the new tensor is small.
    fdr : float, default 0.05
        The share of the alarms that may be false, on average. If nothing is wrong, it is the
        probability of any alarm. The same holds for the incidents.
    dispersion : float or "auto", default "auto"
        The alarms' theta, for counts whose variance is 1 + theta times their mean. "auto" estimates
        it from `history`. Without that, it takes the FitResult's theta if that is above 0, and
        otherwise estimates it from the new events.
    ignore : DataFrame, path or list, optional
        Known events, such as holidays, in the form of `missing`. Their cells are not tested, and
        the forecast does not learn from them. A date stands for all the periods of its day.
    missing : DataFrame, path, "diagonal" or list, optional
        Cells that were not observed, as for `cp_apr`. They are neither fitted nor tested. The
        default is those of the FitResult.
    scratch : path or URL, optional
        A folder for temporary copies of a large tensor. Every worker must reach it. By default it
        is beside the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    MonitorResult
        With ``incidents``, ``alarms``, ``new_labels`` and the ``model`` of the new periods.

    Examples
    --------
    >>> model = dask_cpapr.KruskalModel([400.0], [np.ones((4, 1)), np.ones((10, 1))])
    >>> today = np.array([[11], [9], [70], [10]])
    >>> dask_cpapr.monitor(today, model, mode=1, dispersion=0).alarms["count"].to_dict()
    {(2, 0): 70}
    """
    fdr, theta = between_0_and_1("fdr", fdr), check_dispersion("dispersion", dispersion)
    if theta == "auto" and history is None:
        theta = fitted_dispersion(model) or theta
    resources = Resources(client, memory_limit, storage_options, progress, scratch)
    problem = Problem.prepare(tensor, resources, model=model, missing=missing, may_grow=True)
    tensor, model = problem.tensor, normalised(as_model(model))
    require_whole_counts(tensor, "monitor")
    mode, pair = Matcher(tensor, model).model_mode(mode), problem.pair_in(model)
    if mode in (pair or ()):
        name = model.mode_names[mode]
        raise InputError(f"{name!r} is an undirected mode. Give the mode of the periods.")
    own_mode, earlier = Matcher(tensor, model).modes().index(mode), None
    if history is not None:
        earlier = Problem.prepare(history, resources, model=problem.result)
        earlier = replace(earlier, missing_items=problem.missing_items)
    ignored = ignored_in(read_ignore(ignore, storage_options), tensor, own_mode)
    new = NewPeriods(problem, own_mode, model, earlier, ignored)
    if earlier is not None and not new.has_past:
        logger.warning("Incidents were not looked for, since the history has no earlier periods.")
    periods = FoldIn(new.seen, _smoothed(model, mode), mode, allow_new_modes=True)
    if theta == "auto" and earlier is not None:
        theta = _dispersion_of(earlier, periods.model)

    tested = 0
    with ExitStack() as stack:
        if new.seen.ignored:  # their counts are left out on purpose
            stack.enter_context(
                warnings.catch_warnings(action="ignore", category=MissingCellsWarning)
            )
        try:
            matched = stack.enter_context(periods.matched())
            tested = _events(matched, pair)
            observed = stack.enter_context(matched.observed())
        except NoEventsError:
            folded, found = periods.without_events(), UnlikelyCells.none(tensor.ndim)
            theta = 0.0 if isinstance(theta, str) else theta
        else:
            folded, theta, found = _AlarmSearch(periods, observed, pair, fdr, theta).run()
    table = found.table(folded, tensor.ndim).reorder_levels(periods.alignment.modes)
    table.index.names = list(tensor.mode_names)
    for other in set(range(tensor.ndim)) - {mode}:
        folded.factors[other] = model.factors[other]
    own_pair = pair and problem.pair_in(tensor)
    new_labels = _new_labels(tensor, periods.alignment, own_pair)
    untested = _events(problem, own_pair) - tested
    return MonitorResult(table, new_labels, folded, theta, untested, tested, *_incidents(new, fdr))


def _incidents(new: NewPeriods, fdr: float) -> tuple[pd.DataFrame | None, tuple[str, ...]]:
    """Their table, in the modes of the new tensor, and their sentences."""
    if not new.has_past:
        return None, ()
    try:
        search = new.search
    except MemoryLimitError as error:  # the alarms need far less
        logger.warning("Incidents were not looked for. %s", error)
        return None, ()
    if shortage := search.recent.timeline.shortage(search.recent.past.periods):
        logger.warning("%s", shortage)
    found = [incident for incident, _ in search.run(fdr, new.labels, new.lengths())]
    tensor, axes = new.seen.tensor, search.recent.axes
    table = incident_table(found, axes.mode_names, new.history_mode)
    table = table.reorder_levels(Matcher(tensor, axes).modes()).rename_axis(tensor.mode_names)
    return table, tuple(incident.sentence(new.timeline.bin) for incident in found)


@dataclass(frozen=True)
class _AlarmSearch:
    periods: FoldIn
    problem: Problem  # in the model's rows
    pair: Pair | None
    fdr: float
    theta: float | str  # "auto": estimate it from this tensor

    def run(self) -> tuple[KruskalModel, float, UnlikelyCells]:
        """The folded-in model, theta and the alarms.

        Alarms distort the fit and inflate theta, which can hide others. So both are fitted again
        with the alarms' counts lowered to their means, until no new alarm appears.
        """
        earlier, mode = self.periods.model, self.periods.mode
        busiest = earlier.weights * earlier.factors[mode].max(axis=0)
        lowered = Nonzeros(np.zeros((len(earlier.shape), 0), np.int64), np.zeros(0))
        for _ in range(_MOST_FITS):
            with self._with_counts(lowered) as problem:
                model, _ = self.periods.fit(problem, _TOL, _MAX_ITER)
                fitted = ExpectedCounts.of(problem, model, self.pair)
                theta = estimated_dispersion(fitted) if isinstance(self.theta, str) else self.theta
                shares = fitted.tested_shares(mode)[:, : model.rank]
                events = model.factors[mode] * model.weights
                capped = CappedMeans(mode, events * shares, busiest * shares, theta)
                alarms = Nonzeros(*self._alarms(problem, model, theta, capped).cells[:2])
            # One event stays, so that the cell keeps a rate.
            usual = replace(capped, chance_above=0.5).at(fitted.model, alarms).round().clip(1)
            if (usual >= alarms.counts).all():
                break
            others = observed_in(lowered, cells_at(alarms.coords))
            lowered = concatenate([others, Nonzeros(alarms.coords, usual)])
        return model, theta, self._alarms(self.problem, model, theta)

    def _alarms(
        self, problem: Problem, model: KruskalModel, theta: float, capped: CappedMeans | None = None
    ) -> UnlikelyCells:
        extra_share = _EXTRA_EVENTS / zero_exponent(theta) / self.periods.model.weights.clip(1)
        factors = [
            factor if mode == self.periods.mode else np.minimum(factor + extra_share, 1)
            for mode, factor in enumerate(model.factors)
        ]
        expected = ExpectedCounts.of(problem, KruskalModel(model.weights, factors), self.pair)
        return unlikely_cells(expected, CountTest(theta, fdr=self.fdr, capped_means=capped))

    def _with_counts(self, changes: Nonzeros) -> AbstractContextManager[Problem]:
        if not changes.nnz:
            return nullcontext(self.problem)
        if self.pair is not None:
            changes = concatenate([changes, other_order(changes, self.pair)])
        spans = spans_for(self.problem.tensor, self.problem.executor)
        cells = cells_at(changes.coords)
        rest = [ObservedPiece(span, cells) for span in spans]
        return self.problem.with_nonzeros([*rest, InMemory(changes)], if_empty=NO_NONZEROS)


def _smoothed(model: KruskalModel, mode: int) -> KruskalModel:
    """`model` with no entry, outside `mode`, below what a smoothed fit would give it."""
    model = normalised(model)
    for other, factor in enumerate(model.factors):
        if other != mode:
            raise_entries(factor, _LEAST_EVENTS / (model.weights + _LEAST_EVENTS * len(factor)))
    return model


def _dispersion_of(history: Problem, model: KruskalModel) -> float:
    require_whole_counts(history.tensor, "monitor")
    alignment = Matcher(history.tensor, model, "the history").align()
    return estimated_dispersion(
        ExpectedCounts.aligned(history, model, alignment, with_empty_rows=True, is_quiet=True)
    )


def _events(problem: Problem, pair: Pair | None) -> int:
    """The tensor's events. Its total counts those of a `pair` in both orders."""
    repeated = events_in(problem.tensor, CellSet({}, pair), problem.executor) if pair else 0
    return int(problem.tensor.total - repeated)


def _new_labels(tensor: CountTensor, alignment: Alignment, pair: Pair | None) -> pd.DataFrame:
    found: list[tuple[str, Any, int]] = []
    for mode, (rows, labels) in enumerate(zip(alignment.rows, tensor.labels, strict=True)):
        if rows is not None and labels is not None and not (pair and mode == pair[1]):
            counts = margin(tensor, mode).astype(np.int64)
            new = np.flatnonzero((rows == UNKNOWN) & (counts > 0))
            pairs = zip(labels[new].tolist(), counts[new].tolist(), strict=True)
            found += ((tensor.mode_names[mode], label, count) for label, count in pairs)
    found.sort(key=lambda row: -row[2])
    table = pd.DataFrame(found, columns=["mode", "label", "count"], dtype=object)
    return table.astype({"mode": str, "count": np.int64})
