"""What a fit returns, and how it is saved."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dask_cpapr.display import counted, html_table
from dask_cpapr.model import KruskalModel, put_factors, put_model, read_factors, read_model
from dask_cpapr.store.container import Container, Draft, open_container
from dask_cpapr.store.location import Location, PathLike, StorageOptions


@dataclass(frozen=True, eq=False)
class SweepRecord(Mapping[str, Any]):
    """One sweep. Fields read as attributes or by name, so `pandas.DataFrame(history)` works."""

    iteration: int  # from 1
    seconds: float  # since the fit began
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
class FitResult:
    """A fitted model and the account of its fit.

    Attributes
    ----------
    model : KruskalModel, components by falling weight
    converged : whether the fit ended because `kkt_violation` is under `tol`
    stop_reason : "converged", "max_iter", "max_time", "ftol", "callback" or "interrupted"
    n_iter : sweeps of the start that was continued
    log_likelihood : the sum of x log m less the sum of m, for `model`
    kkt_violation : the largest abs(min(B, 1 - Phi)) over all modes, for `model`
    history : a record per sweep
    options : keywords with which `cp_apr(tensor, **options)` repeats the run
    start_scores : with `n_init` above 1, each start's log-likelihood after its trial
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

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the result to a path or fsspec URL, from which `load_result` reads it."""
        with Draft(Location.parse(path, storage_options), "result", overwrite=overwrite) as draft:
            put_history(draft, self.history)
            # JSON has no infinity, which a log-likelihood can be.
            scores = [self.log_likelihood, self.kkt_violation, *self.start_scores]
            draft.put("scores", np.array(scores))
            outcome = {name: getattr(self, name) for name in ("converged", "stop_reason", "n_iter")}
            draft.commit(put_model(draft, self.model) | put_options(draft, self.options) | outcome)

    def __repr__(self) -> str:
        return (
            f"<FitResult rank {self.model.rank}, {self._outcome()}, log-likelihood "
            f"{self.log_likelihood:.8g}, KKT violation {self.kkt_violation:.2g}>"
        )

    def _repr_html_(self) -> str:
        row = (self.options["method"], f"{self.log_likelihood:.8g}", f"{self.kkt_violation:.2g}")
        header = ("method", "log-likelihood", "KKT violation")
        return html_table(f"FitResult, {self._outcome()}", header, [row]) + self.model._repr_html_()

    def _outcome(self) -> str:
        ending = "converged" if self.converged else f"stopped by {self.stop_reason}"
        return f"{ending} after {counted(self.n_iter, 'sweep')}"


def load_result(path: PathLike, *, storage_options: StorageOptions = None) -> FitResult:
    """Read what `FitResult.save` wrote."""
    container = open_container(Location.parse(path, storage_options), "result")
    log_likelihood, kkt_violation, *start_scores = container.read("scores").tolist()
    return FitResult(
        model=read_model(container),
        converged=container.attributes["converged"],
        stop_reason=container.attributes["stop_reason"],
        n_iter=container.attributes["n_iter"],
        log_likelihood=log_likelihood,
        kkt_violation=kkt_violation,
        history=read_history(container),
        options=read_options(container),
        start_scores=start_scores,
    )


def put_history(draft: Draft, history: Sequence[SweepRecord], name: str = "history") -> None:
    table = np.array([list(record.values()) for record in history], dtype=np.float64)
    draft.put(name, table.reshape(len(history), len(fields(SweepRecord))))


def read_history(container: Container, name: str = "history") -> list[SweepRecord]:
    return [
        SweepRecord(int(k), seconds, kkt, int(steps), int(moved), None if math.isnan(ll) else ll)
        for k, seconds, kkt, steps, moved, ll in container.read(name).tolist()
    ]


def put_options(draft: Draft, options: dict[str, Any]) -> dict[str, Any]:
    """Write the starting model among `options`, and return the rest as attributes."""
    if (init := options.get("init")) is not None:
        put_factors(draft, init.weights, init.factors, "init-")
    return {"options": {name: value for name, value in options.items() if name != "init"}}


def read_options(container: Container) -> dict[str, Any]:
    has_init = "init-weights" in container
    init = KruskalModel(*read_factors(container, "init-")) if has_init else None
    return {**container.attributes["options"], "init": init}
