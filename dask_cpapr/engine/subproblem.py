"""One mode's subproblem, as the solvers see it: the paper's Pi, which is never formed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_cpapr.engine import jobs
from dask_cpapr.engine.partitions import RowGroup
from dask_cpapr.engine.rounds import Engine, Work
from dask_cpapr.engine.tree import Partial
from dask_cpapr.kernels.rowmu import RowOptions


@dataclass(frozen=True)
class Subproblem:
    """The nonzeros seen from `mode`, with the factors of the other modes held fixed."""

    engine: Engine
    mode: int
    factors: Sequence[np.ndarray]
    eps: float = 0.0

    def phi(self, B: np.ndarray, *, exact: bool = False) -> np.ndarray:
        """Phi at B; with `exact`, in float64 whatever the fit's precision."""
        work, Phi = self._phi_work(exact), np.zeros(B.shape)
        for group in self._groups.values():
            _spread(self._round(work, group, group.take(B)), group, Phi)
        return Phi

    def log_rate_sum(self, B: np.ndarray) -> float:
        """The sum of count x log(rate) over the nonzeros."""
        work = Work(jobs.partial_log_rates, None)
        return sum(self._round(work, group, group.take(B)).total for group in self._groups.values())

    def solve_light_rows(
        self, B: np.ndarray, method: str, max_inner: int, tol: float
    ) -> tuple[np.ndarray, np.ndarray, float, int]:
        """Take all inner steps of every light row, in one round.

        Returns the new B with zeros in all other rows, where the last Phi > 1, the largest
        violation that a row had at first, and the most steps that one took.
        """
        solved, phi_above_one = np.zeros(B.shape), np.zeros(B.shape, bool)
        if (group := self._groups.get("light")) is None:
            return solved, phi_above_one, 0.0, 0
        if method == "rowmu":
            options = RowOptions(max_inner, tol, self._eps)
            work = Work(jobs.multiplicative_rows, options, self.engine.precision)
        else:
            work = Work(jobs.newton_rows, (method, RowOptions(max_inner, tol, self._newton_eps)))
        result = self._round(work, group, group.take(B))
        _spread(result, group, solved, phi_above_one)
        return solved, phi_above_one, result.peaks[0], int(result.peaks[1])

    @property
    def heavy_rows(self) -> np.ndarray | None:
        return self._groups["heavy"].rows if "heavy" in self._groups else None

    def heavy_phi(self, B: np.ndarray) -> np.ndarray:
        """Phi of the heavy rows, given theirs of B."""
        return _stacked(self._round(self._phi_work(False), self._groups["heavy"], B))[0]

    def heavy_derivatives(self, B: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """As `heavy_phi`, with the rows' Hessians and the smallest count in them."""
        work = Work(jobs.partial_derivatives, self._newton_eps)
        result = self._round(work, self._groups["heavy"], B)
        Phi, Hessians = _stacked(result)
        return Phi, Hessians, 1 / result.peaks[0]

    @property
    def _groups(self) -> dict[str, RowGroup]:
        return self.engine.groups[self.mode]

    @property
    def _eps(self) -> float:
        """Where a rate is 0, the least divisor that keeps Phi finite."""
        return max(self.eps, 1e-290 * max(self.engine.job.tensor.total, 1))

    @property
    def _newton_eps(self) -> float:
        """The same for the Hessian, which divides by the square of the rate."""
        return max(self.eps, 1e-150 * max(self.engine.job.tensor.total, 1) ** 0.5)

    def _phi_work(self, exact: bool) -> Work:
        work = Work(jobs.partial_phi, self._eps)
        return work if exact else work._replace(precision=self.engine.precision)

    def _round(self, work: Work, group: RowGroup, B: np.ndarray) -> Partial:
        return self.engine.round(work, self.mode, group, self.factors, B)


def _spread(result: Partial, group: RowGroup, *matrices: np.ndarray) -> None:
    for first, parts in result.ranges:
        for part, matrix in zip(parts, matrices, strict=False):
            group.put(first, part, matrix)


def _stacked(result: Partial) -> list[np.ndarray]:
    columns = zip(*(parts for _, parts in result.ranges), strict=True)
    return [np.concatenate(column) for column in columns]
