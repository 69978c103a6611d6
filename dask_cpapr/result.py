"""What fits and analyses return."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dask_cpapr.groups import component_groups
from dask_cpapr.model import KruskalModel, set_binning
from dask_cpapr.utils.bins import Binning
from dask_cpapr.utils.checks import PathLike, StorageOptions
from dask_cpapr.utils.display import counted

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from matplotlib.figure import Figure

#: A component whose stability is under this counts as unstable.
STABLE = 0.8


@dataclass(frozen=True, eq=False)
class SweepRecord(Mapping[str, Any]):
    """What happened in one sweep of a fit.

    The fields can be read as attributes or by name, so ``pandas.DataFrame(result.history)`` makes a
    table.

    Attributes
    ----------
    iteration : int
        The number of the sweep, from 1.
    seconds : float
        The time since the fit began, without the time spent compiling.
    kkt_violation : float
        The largest violation that any mode had before its update.
    inner_steps : int
        The steps taken over all modes. A row method counts those of each mode's slowest row.
    scooches : int
        The number of entries that the scooch moved.
    log_likelihood : float or None
        That of the model kept after the sweep. It is computed only with ``extrapolate`` or
        ``ftol``.
    """

    iteration: int
    seconds: float
    kkt_violation: float
    inner_steps: int
    scooches: int
    log_likelihood: float | None

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """A range for every weight and factor entry of a model, from `intervals`.

    Attributes
    ----------
    lower, upper : KruskalModel
        The two ends of each range. They are not themselves models of the data.
    mean : KruskalModel
        The mean of each value over the draws.
    level : float
        The probability that a range holds the true value.
    draws : int
        The number of draws that were counted.
    """

    lower: KruskalModel
    mean: KruskalModel
    upper: KruskalModel
    level: float
    draws: int

    def __repr__(self) -> str:
        return f"<Intervals at level {self.level:g}, from {counted(self.draws, 'draw')}>"


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """A fitted model and how its fit went. Get one from `cp_apr`, `explore` or `load_result`.

    Attributes
    ----------
    model : KruskalModel
        The model, with its largest component first.
    converged : bool
        Whether the fit ended because the KKT violation was below ``tol``.
    stop_reason : str
        "converged", "max_iter", "max_time", "ftol", "callback" or "interrupted".
    n_iter : int
        The number of sweeps of the start that was continued.
    log_likelihood : float
        The model's log-likelihood over the observed cells. Higher is better.
    kkt_violation : float
        How far the model is from an optimum: the largest abs(min(B, gradient)) over the fitted
        modes.
    history : list of SweepRecord
        One record for each sweep.
    options : dict
        The keywords with which ``cp_apr(tensor, **options)`` repeats the fit.
    start_scores : list of float
        With ``n_init`` or ``search``, the log-likelihood after each start and each round. With
        smoothing it includes the log-prior.
    stability : numpy.ndarray or None
        From `explore`: for each component, a score from 0 to 1 for how well independent fits find
        it again. Below 0.8 it counts as unstable.
    intervals : Intervals or None
        From `explore`: a range for each weight and factor entry.
    ranks : pandas.DataFrame or None
        From `explore`: the ranks that were tried, with their ``held_out_log_likelihood``. Where it
        was measured, ``stable`` is the share of the components that were found again.
    rank_reason : str or None
        From `explore`: what decided the rank, in a sentence.
    notes : tuple of str
        From `explore`: anything that limited the answer.
    explore_options : dict or None
        The keywords with which ``explore(tensor, **explore_options)`` repeats the run.
    source : dict or None
        If a command made this result, the files that it was given and how it read them.
    reading : dict or None
        How the tensor's events were ingested, so that commands can read later files the same way.

    Examples
    --------
    >>> result = dask_cpapr.cp_apr(np.array([[4, 2], [2, 1]]), rank=1)
    >>> result.stop_reason, result.model
    ('converged', <KruskalModel rank 1, 2 x 2>)
    """

    model: KruskalModel
    converged: bool
    stop_reason: str
    n_iter: int
    log_likelihood: float
    kkt_violation: float
    history: list[SweepRecord]
    options: dict[str, Any]
    start_scores: list[float]
    stability: "np.ndarray | None" = None
    intervals: Intervals | None = None
    ranks: "pd.DataFrame | None" = None
    notes: tuple[str, ...] = ()
    explore_options: dict[str, Any] | None = None
    source: dict[str, Any] | None = None
    reading: dict[str, Any] | None = None
    rank_reason: str | None = None

    def __post_init__(self) -> None:
        if binning := binning_in(self.reading):
            set_binning(self.model, binning)

    @property
    def groups(self) -> "np.ndarray":
        """For each component, the number of the larger pattern that it is part of.

        Components are in one group if they are alike in all modes but one. The groups are numbered
        from 0 by falling weight.
        """
        return component_groups(self.model, undirected_in(self.reading))

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Save the result, so that `load_result` can read it.

        Parameters
        ----------
        path : path or URL
            Where to write.
        overwrite : bool, default False
            Whether to replace a model or a result that is already there.
        storage_options : dict, optional
            Options for the file system behind a URL, such as credentials.

        Examples
        --------
        >>> dask_cpapr.cp_apr(np.array([[4, 2], [2, 1]]), rank=1).save("result.zarr")
        """
        from dask_cpapr.store.models import save_result

        save_result(self, path, overwrite, storage_options)

    def __repr__(self) -> str:
        notes = [] if self.stability is None else [f"{(self.stability >= STABLE).sum()} stable"]
        notes += [f"{len(self.model.absent)} absent"] if self.model.absent else []
        stable = f" ({', '.join(notes)})" if notes else ""
        return (
            f"<FitResult rank {self.model.rank}{stable}, {self._outcome()}, log-likelihood "
            f"{self.log_likelihood:.8g}, KKT violation {self.kkt_violation:.2g}>"
        )

    def _repr_html_(self) -> str:
        from dask_cpapr.report.notebook import result_html

        return result_html(self, self._outcome())

    def _outcome(self) -> str:
        ending = "converged" if self.converged else f"stopped by {self.stop_reason}"
        return f"{ending} after {counted(self.n_iter, 'sweep')}"


def undirected_in(reading: dict[str, Any] | None) -> tuple[int, int] | None:
    """The two modes, ascending, in which a tensor's or a result's events count for both orders."""
    pair = reading["options"].get("undirected") if reading else None
    return None if pair is None else (pair[0], pair[1])


def binning_in(reading: dict[str, Any] | None) -> Binning | None:
    if reading and (bins := reading["findings"]["bins"]):
        return Binning(bins, reading["options"].get("timezone"))
    return None


def known_tables(model: object) -> dict[str, "pd.DataFrame"]:
    """By the name of the mode, the catalogue that a result was given."""
    if not isinstance(model, FitResult):
        return {}
    return (model.explore_options or model.options).get("known") or {}


def fitted_charges(model: object) -> dict[int, float | str]:
    """By the number of each sparse mode, a result's charge."""
    return (model.options.get("sparsity") or {}) if isinstance(model, FitResult) else {}


def fitted_dispersion(model: object) -> float:
    """The theta of a result. It is 0 for a bare model, and for a result that records none."""
    return float(model.options.get("dispersion", 0)) if isinstance(model, FitResult) else 0.0


@dataclass(frozen=True, eq=False, repr=False)
class MonitorResult:
    """The incidents, the alarms and the new labels that `monitor` found.

    Attributes
    ----------
    alarms : pandas.DataFrame
        The cells with too many events, most surprising first, with the columns that `anomalies`
        gives. ``expected`` is a little above the model's mean, most of all for rare labels.
    new_labels : pandas.DataFrame
        The ``mode``, ``label`` and ``count`` of each label that the model has never seen, largest
        first. An event with two new labels counts under both.
    model : KruskalModel
        The known patterns, with rows for the new periods. Its weights leave out the excess events
        of the alarms.
    dispersion : float
        The theta with which the counts were tested.
    untested_events : int
        The number of events with a new label. They cannot be tested, so they are in no alarm.
    tested_events : int
        The number of other events. Both numbers count an undirected event once.
    incidents : pandas.DataFrame or None
        The rises and drops against the forecast, worst first, or None without a `history`. The
        index has a missing value for each mode that is summed over, and the first period. ``kind``
        is "rise", "drop", or "new" for a new label. ``count`` and ``expected`` are sums over its
        ``periods``. ``log_p`` is that of its least likely period or day, and ``q`` allows for the
        number of tests. ``component`` is the one that is responsible, if any.
    descriptions : tuple of str
        A sentence for each incident, in the same order.
    """

    alarms: "pd.DataFrame"
    new_labels: "pd.DataFrame"
    model: KruskalModel
    dispersion: float
    untested_events: int
    tested_events: int | None = None  # release 0.2 pickled none
    incidents: "pd.DataFrame | None" = None
    descriptions: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<MonitorResult {self._summary()}>"

    def _repr_html_(self) -> str:
        lists = self.incidents, self.alarms, self.new_labels
        tables = (table.to_html(max_rows=20) for table in lists if table is not None)
        return f"<p><b>{self._summary()}</b></p>{''.join(tables)}"

    def _summary(self) -> str:
        lists = {"incident": self.incidents, "alarm": self.alarms, "new label": self.new_labels}
        return ", ".join(counted(len(t), noun) for noun, t in lists.items() if t is not None)


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """The scores of the ranks that `select_rank` compared.

    Attributes
    ----------
    best_rank : int
        The rank with the highest held-out log-likelihood.
    table : pandas.DataFrame
        A row for each rank. ``held_out_log_likelihood``, ``train_log_likelihood``, ``converged``
        and ``n_iter`` belong to the start that fitted the training data best. ``stability`` is
        the mean factor match score between that start and the others. Smoothed fits add a column
        ``smoothing``, and fits with dispersion a column ``dispersion``.
    random_state : int
        The seed that repeats the split and the starts.
    """

    best_rank: int
    table: "pd.DataFrame"
    random_state: int

    def plot(self) -> "Figure":
        """Plot the log-likelihoods and the stability against the rank.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> counts = np.array([[40, 20], [30, 10]])
        >>> dask_cpapr.select_rank(counts, [1, 2], random_state=0).plot().savefig("ranks.png")
        """
        from dask_cpapr.report.plots import plot_ranks

        return plot_ranks(self.table, self.best_rank)

    def __repr__(self) -> str:
        return f"Best rank: {self.best_rank}\n{self.table.to_string(index=False)}"

    def _repr_html_(self) -> str:
        return f"<p><b>Best rank: {self.best_rank}</b></p>{self.table.to_html(index=False)}"
