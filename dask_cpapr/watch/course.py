"""A series against its forecast, around the periods that were checked."""

from dataclasses import dataclass

import numpy as np

from dask_cpapr.analysis.incidents.runs import Deviation
from dask_cpapr.analysis.series.forecaster import Forecaster
from dask_cpapr.analysis.series.recent import Grouping

LEVEL = 0.95
_DAYS, _FINE_PERIODS = 35, 96  # shown before the new ones


@dataclass(frozen=True)
class Course:
    start: int  # the number of the first period
    counts: list[float | None]  # None if the period was not observed
    lower: list[float]
    upper: list[float]

    @classmethod
    def of(
        cls,
        forecaster: Forecaster,
        grouping: Grouping,
        series: int,
        first: int,
        around: Deviation | None = None,
    ) -> "Course":
        """`first` is the number of the period in row 0."""
        recent, rows = forecaster.recent, np.array([series])
        block, shown = (
            next(forecaster.blocks(grouping, rows)),
            _DAYS if recent.timeline.day == 1 else _FINE_PERIODS,
        )
        past = block.counts.ravel()[-recent.past.periods :]
        new = (grouping.matrix()[rows] @ recent.new.counts).toarray()[0]
        steps, counts = np.append(np.arange(-len(past), 0), recent.steps), np.append(past, new)
        run = around.periods if around else range(len(new) - 1, len(new))
        part = slice(
            max(0, len(past) + run.start - shown),
            len(past) + min(run.stop, run.start + shown) + shown // 4,
        )
        lower, upper = forecaster.usual_interval(block, steps[part], LEVEL)[:, 0]
        return cls(
            first + recent.past.first + recent.past.periods + int(steps[part][0]),
            [None if np.isnan(count) else round(count) for count in counts[part].tolist()],
            np.nan_to_num(lower).tolist(),
            np.nan_to_num(upper).tolist(),
        )
