"""The index behind the page's search box, cut to a number of bytes."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from jinja2.utils import htmlsafe_json_dumps
from markupsafe import Markup

from dask_cpapr.report.charts import Chart
from dask_cpapr.report.views import ModelView, ModeView
from dask_cpapr.utils.display import printable
from dask_cpapr.utils.names import shortened
from dask_cpapr.utils.order import falling_order, top_rows

LEAST_PART = 0.05  # of a label's events, for it to belong to a component that does not list it
_SMALLEST_ENTRY = 14  # bytes
_LONGEST_LABEL = 300


class SearchIndex(NamedTuple):
    #: Per mode its name and entries: [label, events, component, per cent, component, ...].
    json: Markup
    #: Per mode, how many of its labels are in the index.
    covered: list[int]


def label_text(label: str) -> str:
    """A label as the page shows it, in a list and in the index alike."""
    return shortened(printable(label), _LONGEST_LABEL)


def build_index(view: ModelView, listed: Sequence[dict[int, list[int]]], room: int) -> SearchIndex:
    """An index of about `room` bytes at most.

    `listed` gives, per mode, the rows on the page and the components that list each. Those
    come first, then the rows with most events, the modes taking turns so that a small one
    is covered whole.
    """
    most = max(1, room // _SMALLEST_ENTRY)
    queues = [_entries(mode, rows, most) for mode, rows in zip(view.modes, listed, strict=True)]
    kept: list[list[str]] = [[] for _ in queues]
    for turn in zip_longest(*queues):
        room -= sum(len(entry.encode(errors="backslashreplace")) + 1 for entry in turn if entry)
        if room < 0:
            break
        for entries, entry in zip(kept, turn, strict=True):
            if entry:
                entries.append(entry)
    modes = (
        f"[{_json(label_text(mode.name))},[{','.join(entries)}]]"
        for mode, entries in zip(view.modes, kept, strict=True)
    )
    return SearchIndex(Markup(f"[{','.join(modes)}]"), [len(entries) for entries in kept])


def build_axes(view: ModelView, charts: Sequence[Chart], cards: dict[int, list[Any]]) -> Markup:
    """The components' names, the names of the charts' points, and each component's course.

    A course has the component's share at each point of a mode of time.
    """
    courses = []
    for place, mode in enumerate(view.modes):
        if mode.is_time and cards:
            own = {r: panels[place].chart for r, panels in cards.items()}
            shares = {r: own[r].readings["events"] / (view.events[r] or 1) for r in own}
            rounded = {r: [float(f"{x:.4g}") if x > 1e-6 else 0 for x in shares[r]] for r in own}
            courses.append([next(iter(own.values())).axis, label_text(mode.name), rounded])
    points = {chart.axis: chart.point_names for chart in charts}
    names = [label_text(name) for name in view.names]
    return Markup(_json({"names": names, "points": points, "courses": courses}))


def _entries(mode: ModeView, listed: dict[int, list[int]], most: int) -> Iterator[str]:
    busiest = (row for row in top_rows(mode.totals, most).tolist() if row not in listed)
    for row in (*listed, *busiest):
        total = float(mode.totals[row])
        parts = mode.factor[row] * mode.scale / (total or 1)
        large = np.flatnonzero(parts >= min(LEAST_PART, parts.max())).tolist() if total else []
        homes = sorted({*large, *listed.get(row, ())})
        homes = [homes[place] for place in falling_order(parts[homes])]
        pairs = [number for c in homes for number in (c, round(100 * parts[c]))]
        events = round(total) if total >= 0.95 else float(f"{total:.1g}")
        yield _json([label_text(mode.label(row)), events, *pairs])


def _json(value: object) -> str:
    return str(htmlsafe_json_dumps(value, ensure_ascii=False, separators=(",", ":")))
