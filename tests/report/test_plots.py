import io
import subprocess
import sys
from itertools import pairwise

import matplotlib
import numpy as np
import pandas as pd
import pytest
import reference
from matplotlib import font_manager
from report_helpers import MONTHS, result_of, shop, with_labels

from dask_cpapr import InputError, KruskalModel, cp_apr, plot_components, plot_convergence
from dask_cpapr.report import plots
from dask_cpapr.report.plots import plot_ranks

# A missing glyph or an empty log scale is a warning.
pytestmark = pytest.mark.filterwarnings("error")


def drawn(figure):
    figure.savefig(io.BytesIO(), format="raw")
    return figure.axes


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_a_row_per_component_and_a_panel_per_mode():
    people, months, aisles, smaller, *_ = panels = drawn(plot_components(result_of(shop())))
    assert len(panels) == 6
    assert [axes.get_title() for axes in panels[:3]] == ["person", "sent:month", "aisle"]
    assert people.get_ylabel() == "Component 1\n2024-04\nZoë\n75% of events"
    assert smaller.get_ylabel() == "Component 0\nAnn\n2024-01\n25% of events"
    assert texts(smaller.get_yticklabels()) == ["Ann", "Joanna"]
    assert [bar.get_width() for bar in smaller.patches] == [0.75, 0.25]
    (own,) = months.lines
    assert own.get_ydata().tolist() == [150, 150, 0, 900]  # March has no label, and no events
    assert aisles.lines[0].get_ydata().tolist() == [0, 600, 600]


def test_a_small_component_is_not_flattened_by_the_total():
    model = shop()
    model.weights[0] = 10
    (axes,) = drawn(plot_components(model, components=0, modes="sent:month"))
    (line,) = axes.lines
    assert axes.get_ylim()[1] == pytest.approx(1.04 * line.get_ydata().max())


@pytest.mark.parametrize(
    ("name", "labels", "points"),
    [
        ("t", ["2022", "2023", "2024"], 3),
        ("t", ["2023-Q4", "2024-Q2"], 3),
        ("t", ["2020-W52", "2021-W01"], 3),
        ("t", ["2024-02-28", "2024-03-01"], 3),
        ("t", ["2024-02-03T23", "2024-02-04T01"], 3),
        ("t", ["2024-02-03T14:59", "2024-02-03T15:01"], 3),
        ("sent:hour-of-day", list(range(24)), 24),
        ("Year", [1990, 1995], 6),
        ("t", ["2024-02"], None),
        ("season", ["2022-23", "2023-24"], None),
        ("postcode", ["1010", "8001"], None),
        ("code", ["0001", "0002"], None),
        ("t", ["2024-02", "2024-01"], None),
        ("t", ["2024-01", "unknown"], None),
        ("birthday", [1, 2], None),
    ],
)
def test_time_is_a_line_and_other_labels_are_bars(name, labels, points):
    axes = plot_components(with_labels(labels, name), modes=0).axes[0]
    assert (len(axes.lines[0].get_xdata()) if axes.lines else None) == points
    assert len(axes.patches) == (0 if points else len(labels))


def periods(start, count):
    return (np.datetime64(start) + np.arange(count)).astype(str)


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (MONTHS, ["2021", "2022"]),
        (MONTHS[3:], ["2022", "2023"]),
        (periods("2024-01-20", 100), ["2024-02", "2024-03"]),
        (periods("2024-01-20T05", 30), ["2024-01-20\n05:00"]),
        (periods("2024-01-20T05:00", 90), ["2024-01-20\n05:00"]),
        (periods("2024-01-20T05:00", 9000), ["2024-01-21"]),
    ],
)
def test_date_ticks_are_round_and_apart(labels, first):
    figure = plot_components(with_labels(labels), modes=0)
    ticks = drawn(figure)[0].get_xticklabels()
    assert len(ticks) >= 2
    assert texts(ticks)[: len(first)] == first
    boxes = [tick.get_window_extent() for tick in ticks]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    assert boxes[-1].x1 < figure.bbox.x1


def test_days_of_the_week_are_named():
    axes = plot_components(with_labels(range(1, 8), "sent:day-of-week")).axes[0]
    assert texts(axes.get_xticklabels()) == ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def test_a_million_rows_take_few_points_and_keep_their_spike():
    column = np.ones((10**6, 1))
    column[654_321] = 500
    axes = drawn(plot_components(([1.0], [column, [[1.0]]])))[0]
    places, events = axes.lines[0].get_data()
    assert len(places) <= 2000
    assert (events.max(), places[events.argmax()]) == (500, 654_000)


def test_labels_show_as_typed_and_stay_in_their_panel():
    typed = ["$x_{$", r"$\frac{a}{b}$", "<b>home</b>", "_under", "Île"]
    model = with_labels([*typed, "a\nb\x1b", "begins " + "W" * 5000 + " ends"], "$ \\ $")
    axes = drawn(plot_components(model, k=7))[0]
    *short, long = axes.get_yticklabels()
    assert texts(short) == [*typed, r"a\nb\x1b"]
    assert long.get_text().startswith("begins W")
    assert long.get_text().endswith("W ends")
    assert long.get_window_extent().x1 < axes.texts[-1].get_window_extent().x0
    assert axes.get_title() == "$ \\ $"


def test_a_letter_is_drawn_by_another_font_or_else_spelled_out(monkeypatch):
    # Of the fonts that come with Matplotlib, only STIX has the first letter and none the second.
    own = [f for f in font_manager.fontManager.ttflist if matplotlib.get_data_path() in f.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    axes = drawn(plot_components(with_labels(["ⓐ", "東"])))[0]
    assert texts(axes.get_yticklabels()) == ["ⓐ", "\\u6771"]


def test_a_model_of_zeros_can_be_drawn():
    model = shop()
    model.factors[1][:] = 0
    assert drawn(plot_components(model))[0].get_ylabel() == "Component 0\nAnn\nJoanna\n0% of events"


def test_too_many_components_are_cut_with_a_warning(monkeypatch):
    monkeypatch.setattr(plots, "_MOST_COMPONENTS", 2)
    with pytest.warns(UserWarning, match="2 largest of 3"):
        figure = plot_components(KruskalModel([1, 3, 2], [np.eye(3)] * 2), modes=[0])
    assert [axes.get_ylabel()[:11] for axes in figure.axes] == ["Component 1", "Component 2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": [2]}, "no component 2"),
        ({"components": -1}, "at least 0"),
        ({"components": []}, "nothing to plot"),
        ({"modes": "people"}, "'person'"),
        ({"k": 0}, "k must be"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        plot_components(shop(), **options)


def test_convergence_by_sweep_and_by_time():
    by_sweep, by_time = drawn(plot_convergence(result_of(shop())))
    assert by_sweep.lines[0].get_xydata().tolist() == [[1, 1], [2, 1e-2], [3, 1e-5]]
    assert by_time.lines[0].get_xdata().tolist() == [0.25, 0.5, 0.75]
    assert list(by_time.lines[1].get_ydata()) == [1e-4, 1e-4]
    assert by_time.get_yscale() == "log"
    with pytest.raises(InputError, match="Expected a FitResult"):
        plot_convergence(shop())


@pytest.mark.parametrize("tol", [0, 1e-4])
@pytest.mark.parametrize("violations", [[], [0], [np.inf, 1e300, 5e-324, 0]])
def test_every_sweep_lies_within_the_axes(violations, tol):
    axes = drawn(plot_convergence(result_of(shop(), violations, tol)))[0]
    low, high = axes.get_ylim()
    assert [low <= y <= high for y in axes.lines[0].get_ydata()] == [True] * len(violations)


@pytest.mark.parametrize(("stability", "panels"), [([1, 0.9, 0.4], 3), ([np.nan] * 3, 2)])
def test_ranks(stability, panels):
    table = pd.DataFrame({"rank": [2, 3, 4], "held_out_log_likelihood": [-9e6, -5e6, -6e6]})
    table = table.assign(train_log_likelihood=[-3, -2, -1], stability=stability)
    found = drawn(plot_ranks(table.assign(converged=[True, True, False]), 3))
    scores, unfinished, best = found[0].lines
    assert len(found) == panels
    assert scores.get_ydata().tolist() == [-9e6, -5e6, -6e6]
    assert (unfinished.get_xdata().tolist(), list(best.get_xdata())) == ([4], [3, 3])


def test_global_state_is_left_alone_and_notebooks_get_a_picture():
    script = """
import sys, matplotlib, dask_cpapr
before = list(dict.items(matplotlib.rcParams))  # by any other way, "backend" loads pyplot
figure = dask_cpapr.plot_components(([1.0], [[[1.0], [2.0]]] * 2))
assert figure._repr_png_().startswith(b"\\x89PNG")
assert list(dict.items(matplotlib.rcParams)) == before and "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_convergence_plot_has_the_likelihood_and_a_legend_clear_of_the_lines():
    result = cp_apr(reference.planted_counts(), 3, method="cd", random_state=0)
    _, by_time, likelihood = drawn(plot_convergence(result))

    scores = [record.log_likelihood for record in result.history]
    assert likelihood.lines[0].get_ydata().tolist() == scores
    assert by_time.get_legend().get_window_extent().y0 >= by_time.get_window_extent().y1 - 1
