"""Finding the incidents of new periods, and listing them."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from dask_cpapr.analysis.incidents.candidates import LEAST_EVENTS
from dask_cpapr.analysis.incidents.deviations import DeviationTest, Lengths
from dask_cpapr.analysis.incidents.incident import Incident
from dask_cpapr.analysis.incidents.merging import DeviationCells, merged
from dask_cpapr.analysis.incidents.newcomers import newcomers
from dask_cpapr.analysis.incidents.runs import RISE, Deviation
from dask_cpapr.analysis.series.forecaster import Forecaster
from dask_cpapr.analysis.series.recent import Axes, Grouping, Recent
from dask_cpapr.model import KruskalModel, component_totals, given_names
from dask_cpapr.utils.labels import Matcher
from dask_cpapr.utils.names import component_names

_MOST = 0.8  # the share of an incident that must lie in a component or a label, to name that
_MOST_CREDIT = 200  # incidents


class IncidentSearch:
    def __init__(self, recent: Recent, model: KruskalModel) -> None:
        self.recent, self.forecaster, self._model = recent, Forecaster(recent, model), model
        self._cells = DeviationCells(recent)
        of_cell = np.where(recent.is_counted(()), self.forecaster.main_components, -1)
        self._components = Grouping((), np.zeros((0, model.rank), np.int64), of_cell)

    def run(
        self, fdr: float, periods: np.ndarray, lengths: Lengths
    ) -> list[tuple[Incident, Deviation]]:
        """The incidents, worst first. `periods` are the labels of the new periods."""
        recent, day = self.recent, self.recent.timeline.day
        groupings = [recent.grouping(modes) for modes in self._kept_modes()]
        groupings += [self._components] * (self._components.size > 1)
        labels = [grouping for grouping in groupings if len(grouping.modes) == 1]
        test = DeviationTest(
            self.forecaster, fdr * _MOST_CREDIT, len(groupings) + len(labels), lengths
        )
        tests = [t for g in groupings if len(rows := self._tested(g)) for t in test.run(g, rows)]
        tests += [own for grouping in labels for own in newcomers(test, grouping)]
        # Each incident that is found loosens the limit, as in the rule of Benjamini and Hochberg.
        credit, earlier = _MOST_CREDIT, None
        while credit != earlier:
            found = [d for own in tests for d in own.deviations(fdr * credit, day)]
            kept = sorted(merged(found, self._cells), key=lambda d: (d.by_chance, d.log_p))
            ranks = (rank for rank, d in enumerate(kept, 1) if d.by_chance <= fdr * rank)
            credit, earlier = min(credit, max(ranks, default=1)), credit
        shares = np.array([d.by_chance for d in kept]) / np.arange(1, len(kept) + 1)
        qs = np.minimum.accumulate(shares[::-1])[::-1].tolist()
        moved = [d for d in found if d.grouping is self._components]
        found_with = zip(kept, qs, strict=True)
        return [(self._incident(d, periods, q, moved), d) for d, q in found_with if q <= fdr]

    def _incident(
        self, deviation: Deviation, periods: np.ndarray, q: float, moved: Sequence[Deviation]
    ) -> Incident:
        is_component = deviation.grouping is self._components
        return Incident(
            kind=self._kind(deviation),
            labels=self._labels(deviation),
            first=periods.item(deviation.start),
            periods=len(deviation.periods),
            count=int(deviation.counts.sum()),
            expected=float(deviation.means.sum()),
            log_p=deviation.log_p,
            q=q,
            component=self._responsible(deviation, moved),
            component_name=self._names[deviation.series] if is_component else None,
            mostly=self._mostly(deviation),
        )

    @cached_property
    def _names(self) -> list[str]:
        """Of the components, without the dates on which they were busy."""
        model, matcher = self._model, Matcher(self.recent.axes, self._model, "the history")
        modes = [matcher.modes()[mode] for mode in self.recent.other_modes]
        owner = Axes(
            tuple(model.shape[n] for n in modes),
            tuple(model.mode_names[n] for n in modes),
            tuple(model.labels[n] for n in modes),
        )
        return component_names(
            owner, component_totals(model), [model.factors[n] for n in modes], given_names(model)
        )

    def _kind(self, deviation: Deviation) -> str:
        grouping = deviation.grouping
        rows = zip(grouping.modes, grouping.keys[:, deviation.series], strict=True)
        if not all(self.recent.earlier_events[mode][row] for mode, row in rows):
            return "new"
        return "rise" if deviation.sign == RISE else "drop"

    def _kept_modes(self) -> Iterator[tuple[int, ...]]:
        """The total, each label, each cell, and each cell summed over one mode."""
        modes, pair = self.recent.other_modes, self.recent.pair
        for size in sorted({0, 1, len(modes) - 1, len(modes)}):
            for kept in combinations(modes, size):
                if not (pair and pair[1] in kept and pair[0] not in kept):
                    yield kept

    def _tested(self, grouping: Grouping) -> np.ndarray:
        """The series with enough events for an incident, and without a new label."""
        recent = self.recent
        events = recent.past.counts.sum(axis=1) + recent.new.counts.sum(axis=1)
        is_tested = grouping.matrix() @ events >= LEAST_EVENTS
        for mode, rows in zip(grouping.modes, grouping.keys, strict=True):
            is_tested &= recent.earlier_events[mode][rows] > 0
        return np.flatnonzero(is_tested)

    def _labels(self, deviation: Deviation) -> dict[str, Any]:
        grouping = deviation.grouping
        return self._named(zip(grouping.modes, grouping.keys[:, deviation.series], strict=True))

    def _mostly(self, deviation: Deviation) -> dict[str, Any]:
        cells, excess = (
            self.recent.cells[:, self._cells.of(deviation)],
            self._cells.excess(deviation),
        )
        sums = {
            mode: np.bincount(cells[mode], excess / deviation.excess)
            for mode in self.recent.other_modes
            if mode not in deviation.grouping.modes and self.recent.axes.shape[mode] > 1
        }
        return self._named((mode, own.argmax()) for mode, own in sums.items() if own.max() >= _MOST)

    def _named(self, rows: Iterable[tuple[int, Any]]) -> dict[str, Any]:
        axes = self.recent.axes
        return {
            axes.mode_names[mode]: int(row) if (own := axes.labels[mode]) is None else own.item(row)
            for mode, row in rows
        }

    def _responsible(self, deviation: Deviation, moved: Sequence[Deviation]) -> int | None:
        """The component that has `moved` too, and in whose cells the deviation mostly lies."""
        for other in [deviation] if deviation.grouping is self._components else moved:
            if (
                self._cells.meets(deviation, other)
                and self._cells.share_in(deviation, [other]) >= _MOST
            ):
                return int(other.series)
        return None
