"""The page of a watch: its latest incidents, each with its series against the forecast."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from dask_cpapr._version import __version__
from dask_cpapr.analysis.incidents.incident import period_text
from dask_cpapr.report.charts import Chart, course_chart
from dask_cpapr.report.templates import asset, template_named
from dask_cpapr.store.location import whole_file
from dask_cpapr.watch.course import LEVEL, Course
from dask_cpapr.watch.folder import WatchFolder, WatchState
from dask_cpapr.watch.periods import WatchedPeriods
from dask_cpapr.watch.tracking import Finding

_MOST_INCIDENTS = 200


class _PageEntry(NamedTuple):
    sentence: str
    is_withdrawn: bool
    chart: Chart | None


def write_page(
    folder: WatchFolder, state: WatchState, periods: WatchedPeriods, shortage: str | None
) -> None:
    timeline = periods.timeline

    def chart(course: Course | None, marked: Finding | None = None) -> Chart | None:
        if course is None:
            return None
        numbers = course.start + np.arange(len(course.counts))
        names = [
            period_text(own, timeline.bin) for own in timeline.labels_of(numbers - periods.first)
        ]
        is_marked = np.isin(numbers, range(marked.start, marked.stop) if marked else ())
        return course_chart(
            np.array(course.counts, float), np.array([course.lower, course.upper]), is_marked, names
        )

    ends = timeline.labels_of(np.array([0, len(periods.totals) - 1]))
    first, last = (period_text(label, timeline.bin) for label in ends)
    text = template_named("watch.html").render(
        title=folder.location.resolved().name,
        events=int(state.totals.sum()),
        first=first,
        last=last,
        checked_at=f"{datetime.fromtimestamp(state.checked_at, UTC):%Y-%m-%d %H:%M} UTC",
        current=sum(
            not own.is_withdrawn and own.whole.stop > state.stop - timeline.day
            for own in state.incidents
        ),
        unit="24 hours" if timeline.day > 1 else timeline.bin or "period",
        shortage=shortage,
        level=f"{LEVEL:.0%}",
        total=chart(state.total_course),
        entries=[
            _PageEntry(own.sentence(timeline.bin), own.is_withdrawn, chart(own.course, own.whole))
            for own in state.incidents[::-1][:_MOST_INCIDENTS]
        ],
        left_out=max(0, len(state.incidents) - _MOST_INCIDENTS),
        style=Markup(asset("page.css")),
        version=__version__,
    )
    with whole_file(folder.page, overwrite=True) as file:
        file.write(text.encode(errors="backslashreplace"))
