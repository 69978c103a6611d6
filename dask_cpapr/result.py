"""What fits and analyses return."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dask_cpapr.model import KruskalModel
from dask_cpapr.utils.checks import PathLike, StorageOptions
from dask_cpapr.utils.display import counted, html_table

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from matplotlib.figure import Figure

#: A component whose stability is under this counts as unstable.
STABLE = 0.8


@dataclass(frozen=True, eq=False)
class SweepRecord(Mapping[str, Any]):
    """One sweep. Fields read as attributes or by name, so `pandas.DataFrame(history)` works."""

    iteration: int  # from 1
    seconds: float  # since the fit began, without the time of compiling
    kkt_violation: float  # the largest that any mode had before its update
    inner_steps: int  # evaluations of Phi, over all modes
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
    """What `intervals` found.

    Attributes
    ----------
    lower, mean, upper : KruskalModel
        For each weight and factor entry, the ends of its range and its mean over the draws.
        Only `mean` is a model of the data.
    level : the chance that a range holds the true value
    draws : how many draws were counted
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
    """A fitted model and the account of its fit.

    Attributes
    ----------
    model : KruskalModel, components by falling weight
    converged : whether the fit ended because `kkt_violation` is under `tol`
    stop_reason : "converged", "max_iter", "max_time", "ftol", "callback" or "interrupted"
    n_iter : sweeps of the start that was continued
    log_likelihood : the sum of x log m less the sum of m, over the observed cells, for `model`
    kkt_violation : the largest abs(min(B, gradient)) over the fitted modes, for `model`
        The gradient is that of the objective: 1 - Phi, without smoothing or missing cells.
    history : a record per sweep
    options : keywords with which `cp_apr(tensor, **options)` repeats the run
    start_scores : with `n_init` or `search`, the objective after each trial and each round
        That is the log-likelihood, plus the log-prior under smoothing.

    The next five come from `explore`, unless `max_time` left them out. Otherwise they are empty.

    stability : for each component, from 0 to 1, how well independent fits find it again
    intervals : a range for each weight and factor entry
    ranks : a DataFrame of the ranks that were tried, with their held-out log-likelihood
    notes : sentences on what limited the exploration
    explore_options : keywords with which `explore(tensor, **explore_options)` repeats it
    source : if a command made this result, the files that it was given and how it read them
    reading : how the tensor's events were ingested, so that commands can read later files alike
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

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the result to a path or fsspec URL, from which `load_result` reads it."""
        from dask_cpapr.store.models import save_result

        save_result(self, path, overwrite, storage_options)

    def __repr__(self) -> str:
        stable = "" if self.stability is None else f" ({(self.stability >= STABLE).sum()} stable)"
        return (
            f"<FitResult rank {self.model.rank}{stable}, {self._outcome()}, log-likelihood "
            f"{self.log_likelihood:.8g}, KKT violation {self.kkt_violation:.2g}>"
        )

    def _repr_html_(self) -> str:
        row = (self.options["method"], f"{self.log_likelihood:.8g}", f"{self.kkt_violation:.2g}")
        header = ("method", "log-likelihood", "KKT violation")
        return html_table(f"FitResult, {self._outcome()}", header, [row]) + self.model._repr_html_()

    def _outcome(self) -> str:
        ending = "converged" if self.converged else f"stopped by {self.stop_reason}"
        return f"{ending} after {counted(self.n_iter, 'sweep')}"


@dataclass(frozen=True, eq=False, repr=False)
class MonitorResult:
    """What `monitor` found.

    Attributes
    ----------
    alarms : DataFrame
        The cells with too many events, most surprising first, as from `anomalies` with `fdr`.
        `expected` is a little above the model's mean, most of all for rarely seen labels.
    new_labels : DataFrame
        The `mode`, `label` and `count` of each label that the model lacks, largest first.
    model : KruskalModel
        The known patterns with the new periods' rows. Its weights leave out the alarms' excess.
    dispersion : the theta with which counts were tested
    untested_events : how many events had a new label. They are in no alarm.
    """

    alarms: "pd.DataFrame"
    new_labels: "pd.DataFrame"
    model: KruskalModel
    dispersion: float
    untested_events: int

    def __repr__(self) -> str:
        return f"<MonitorResult {self._summary()}>"

    def _repr_html_(self) -> str:
        tables = (table.to_html(max_rows=20) for table in (self.alarms, self.new_labels))
        return f"<p><b>{self._summary()}</b></p>{''.join(tables)}"

    def _summary(self) -> str:
        return f"{counted(len(self.alarms), 'alarm')}, {counted(len(self.new_labels), 'new label')}"


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection:
    """What `select_rank` found.

    Attributes
    ----------
    best_rank : the rank with the highest held-out log-likelihood
    table : DataFrame
        A row per rank. `held_out_log_likelihood`, `train_log_likelihood`, `converged` and `n_iter`
        belong to the start that fitted the training events best. `stability` is the mean factor
        match score between that start and the others, and NaN with one start. `converged` says
        whether `tol` or `ftol` ended the fit. Smoothed fits add a column `smoothing`.
    random_state : the seed that repeats the split and the starts
    """

    best_rank: int
    table: "pd.DataFrame"
    random_state: int

    def plot(self) -> "Figure":
        """The held-out log-likelihood and the stability against the rank."""
        from dask_cpapr.report.plots import plot_ranks

        return plot_ranks(self.table, self.best_rank)

    def __repr__(self) -> str:
        return f"Best rank: {self.best_rank}\n{self.table.to_string(index=False)}"

    def _repr_html_(self) -> str:
        return f"<p><b>Best rank: {self.best_rank}</b></p>{self.table.to_html(index=False)}"
