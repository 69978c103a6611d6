import math
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import s3fs
import scipy.stats
from helpers import cli, random_counts
from report_helpers import index_of, result_of, shop, text_of, timetable, with_labels

import dask_cpapr
from dask_cpapr import InputError, KruskalModel, write_report
from dask_cpapr.tensor import tensor_in_memory
from dask_cpapr.utils.nonzeros import Nonzeros

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def page_of(tmp_path):
    def write(result, **options):
        write_report(result, tmp_path / "page.html", overwrite=True, **options)
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    return write


def test_it_opens_with_the_verdict_and_goes_on_by_weight(page_of):
    page = page_of(result_of(shop()))
    header = text_of(page, "header")
    assert "2 components was fitted to about 1,600 events. The tensor is 3 x 3 x 3." in header
    assert "The fit converged after 3 sweeps (0.75 s)" in header
    assert re.findall('<(?:section|article) id="(.*?)"', page) == [
        *["findings", "totals", "components", "component-1", "component-0"],
        *["convergence", "warnings", "options"],
    ]
    card = text_of(page, "component-0")
    assert card.startswith("Component 0: Ann, 2024-01 25% of events (400) person Ann 75% Joanna")
    assert "Peak at 2024-04 (75%)" in text_of(page, "component-1")
    assert text_of(page, "warnings").startswith("Warnings None")


def test_each_finding_is_named_and_described_in_a_sentence(page_of):
    assert text_of(page_of(result_of(shop())), "group-0") == (
        "2024-04, Zoë Group 0, component 1 75% of the events: person is Joanna or Zoë; aisle is 1 "
        "or 2; sent:month peaks at 2024-04."
    )
    alike = np.array([[1, 1, 0], [0, 0, 1]])
    page = page_of(result_of(KruskalModel([3, 2, 4], [alike, alike, np.eye(3)])))
    assert "Group 0, components 0, 1 56% of the events" in text_of(page, "group-0")


def departures_in(page, kind):
    table = re.search(f'class="{kind}">(.*?)</div>', page, re.DOTALL)[1]
    return [re.findall(r">([^<>\n]+)<", row) for row in re.findall("<tr><td>.*?</tr>", table)]


def test_drops_and_rises_are_listed_although_the_model_follows_them(page_of):
    result, tensor = timetable()
    page = page_of(result, tensor=tensor)
    assert departures_in(page, "drops") == [
        ["2024-02-06", "0", "0", "1,000", "−1,000"],
        ["2024-03-14", "500", "500", "1,000", "−500"],
    ]
    assert departures_in(page, "rises") == [["2024-02-20", "1,600", "1,600", "1,000", "+600"]]
    assert "taken 7 periods apart" in text_of(page, "totals")
    assert [row[0] for row in departures_in(page_of(result), "drops")] == [
        "2024-02-06",
        "2024-03-14",
    ]


@pytest.mark.filterwarnings("ignore:.*no observed cell")
def test_a_period_that_was_not_observed_is_no_drop(page_of):
    _, tensor = timetable()
    result = dask_cpapr.cp_apr(tensor, 1, missing=pd.DataFrame({"day": ["2024-02-06"]}))
    for given in (tensor, None):
        drops = departures_in(page_of(result, tensor=given), "drops")
        assert [row[0] for row in drops] == ["2024-03-14"]


def test_one_low_period_among_many_keeps_its_point_in_the_plot(page_of):
    minutes = (np.datetime64("2024-01-01T00:00") + np.arange(20_000)).astype(str)
    course = np.where(np.arange(20_000) == 12_345, 30, 900)[:, np.newaxis]
    page = page_of(result_of(KruskalModel([1], [course, [[1]]], labels=[minutes, None])))
    drawn = re.search('data-readings="model:(.*?);', page)[1].split(",")
    assert (len(drawn), drawn.count("30")) == (1000, 1)


@pytest.mark.slow
def test_100000_labels_at_rank_50_stay_under_5_mb(page_of):
    days = (np.datetime64("2024-01-01") + np.arange(366)).astype(str)
    users = [f"user{row:06}@example.org" for row in range(100_000)]
    page = page_of(result_of(random_model([users, users[:5000], days], 50)))
    assert len(page.encode()) < 5_000_000
    assert page.count("<article") == 50
    assert f"{len(index_of(page)['mode0']):,} of 100,000 in mode0" in text_of(page, "coverage")


@pytest.mark.parametrize(
    ("reason", "words"),
    [("max_iter", "Raise max_iter"), ("max_time", "out of time"), ("interrupted", "interrupted")],
)
def test_an_unfinished_fit_says_so_and_why(page_of, reason, words):
    header = text_of(page_of(result_of(shop(), converged=False, stop_reason=reason)), "header")
    assert "The fit did not converge" in header
    assert words in header


@pytest.mark.parametrize("violations", [[], [0], [np.inf, 0], np.geomspace(1, 1e-9, 100_000)])
@pytest.mark.parametrize("tol", [0, 1e-4])
def test_any_history_makes_a_small_sound_chart(page_of, violations, tol):
    page = page_of(result_of(shop(), violations, tol, log_likelihood=-math.inf))
    section = page[page.index('id="convergence"') : page.index('id="warnings"')]
    lines = re.findall('points="(.*?)"', section)
    points = np.array([point.split(",") for line in lines for point in line.split()], dtype=int)
    assert len(lines) == (2 if len(violations) else 0)
    assert len(points) < 1100
    assert ((points.reshape(-1, 2) >= 0) & (points.reshape(-1, 2) <= [1000, 200])).all()
    assert "minus infinity" in text_of(page, "warnings")


def test_dead_and_nearly_duplicate_components_are_named(page_of):
    factor = np.array([[1, 0, 0.98, 1, 0], [0, 1, 0.02, 0, 0]])
    model = KruskalModel([50, 40, 30, 1e-9, 5], [factor, factor])
    warnings = text_of(page_of(result_of(model)), "warnings")
    assert "Components 3 and 4 explain next to no events" in warnings
    assert "in every mode: 0 and 2. " in warnings


def test_thin_rows_are_exact_with_the_tensor_and_a_bound_without(page_of):
    counts = np.array([[9, 9], [9, 0], [1, 0], [0, 0]])
    result = result_of(KruskalModel([1, 1], [counts, np.eye(2)]))
    exact, bound = (text_of(page_of(result, tensor=t), "warnings") for t in (counts, None))
    assert "fewer nonzero cells than the model has components: 2 of 4 in mode0 and 1 of 2" in exact
    assert "fewer events than the model has components: 1 of 4 in mode0." in bound
    for warnings in (exact, bound):
        assert "have no events: 1 of 4 in mode0." in warnings


def test_anomalies_come_with_the_tensor_unless_it_holds_fractions(page_of):
    result = result_of(KruskalModel([2], [np.ones((2, 1))] * 2))
    counts = np.array([[2, 1], [400, 6]])
    power = round(scipy.stats.poisson.logpmf(400, 2) / math.log(10))
    expected = f"chance1 0 400 2 1e{power} 1 1 6 2 {scipy.stats.poisson.sf(5, 2):.2g} "
    found = text_of(page_of(result, tensor=counts), "anomalies")
    assert expected in found.replace("chance ", "chance")
    assert "need whole counts" in text_of(page_of(result, tensor=counts / 4), "anomalies")


def test_the_index_holds_each_labels_events_and_components(page_of):
    index = index_of(page_of(result_of(shop())))
    assert index["person"] == {
        "Ann": [300, 0, 100],
        "Joanna": [700, 1, 86, 0, 14],
        "Zoë": [600, 1, 100],
    }
    assert index["aisle"]["0"] == [400, 0, 100]


def random_model(labels, rank):
    rng = np.random.default_rng(0)
    factors = [rng.random((len(names), rank)) ** 8 for names in labels]
    return KruskalModel(np.ones(rank), [f / f.sum(axis=0) for f in factors], labels=labels)


def test_many_labels_stay_under_5_mb_and_the_page_says_what_is_searched(page_of):
    labels = [f"{row:é>60}" for row in range(50_000)]
    model = random_model([labels, list("abcdefghi")], 100)
    page = page_of(result_of(model))
    assert len(page.encode()) < 5_000_000
    assert page.count("<article") == 100
    found = index_of(page)["mode0"]
    assert f"{len(found):,} of 50,000 in mode0, all 9 in mode1." in text_of(page, "coverage")
    leading = [*model.factors[0].argmax(axis=0), *model.factors[0].sum(axis=1).argsort()[-20_000:]]
    assert {labels[row] for row in leading} <= set(found)


def test_many_modes_of_long_labels_stay_under_5_mb(page_of):
    page = page_of(result_of(random_model([[f"{row:&<900}" for row in range(9)]] * 32, 20)))
    assert len(page.encode()) < 5_000_000
    assert "Only the largest 10 of 20 components" in text_of(page, "components")


def test_past_200_components_the_rest_are_only_in_the_search(page_of):
    page = page_of(result_of(KruskalModel(np.arange(210, 0, -1), [np.eye(210)] * 2)))
    assert "Only the largest 200 of 210 components" in text_of(page, "components")
    assert index_of(page)["mode0"]["205"] == [5, 205, 100]


def test_control_characters_are_spelled_out(page_of):
    page = page_of(result_of(with_labels(["a\u202eb", "c\x00", "d\udc80"], "e\x1b")))
    assert r"e\x1b a\u202eb 44% c\x00 33% d\udc80 22%" in text_of(page, "component-0")


def test_the_printed_options_repeat_the_run(tmp_path, page_of):
    tensor, _ = dask_cpapr.generate((6, 5, 4), 2, 500, store=tmp_path / "x", random_state=1)
    result = dask_cpapr.cp_apr(tensor, 2, n_init=2, tol=0.01)
    page = page_of(result)
    again = eval(text_of(page, "python"), {"dask_cpapr": dask_cpapr, "tensor": tensor})
    assert again.log_likelihood == result.log_likelihood
    words = shlex.split(text_of(page, "command").replace("\\", ""))
    assert words[:3] == ["dask-cpapr", "fit", "STORE"]
    told = cli("fit", tmp_path / "x", *words[3:], "--json").json
    assert told["weights"] == result.model.weights.tolist()

    started = dask_cpapr.cp_apr(tensor, 2, init=result.model, tol=0.01)
    page = page_of(started)
    names = {"dask_cpapr": dask_cpapr, "tensor": tensor, "result": started}
    assert eval(text_of(page, "python"), names).log_likelihood == started.log_likelihood
    assert 'id="command"' not in page


def test_the_commands_write_the_same_page_and_replace_nothing_unasked(tmp_path):
    store, result, page = tmp_path / "x", tmp_path / "result", tmp_path / "a.html"
    dask_cpapr.ingest(random_counts((5, 4, 3)), store)
    assert cli("fit", store, "--rank", 1, "--out", result, "--report", page).status == 0
    by_fit = page.read_bytes()
    refused = cli("report", result, page)
    assert (refused.status, page.read_bytes()) == (1, by_fit)
    assert "--force" in refused.err
    page.write_text("old")
    told = cli("report", result, page, "--tensor", store, "--force", "--json").json
    assert (told, page.read_bytes()) == ({"path": page.as_posix()}, by_fit)
    assert "holds a tensor" in cli("report", store, tmp_path / "b.html").err


def test_wrong_arguments_are_refused_and_nothing_is_written(tmp_path):
    result, path = result_of(shop()), tmp_path / "page.html"
    cell = Nonzeros(np.zeros((3, 1), int), np.ones(1))
    other = tensor_in_memory(cell, (3, 3, 3), labels=[["Ann", "Bob", "Zoë"], None, None])
    with pytest.raises(InputError, match="Expected a FitResult"):
        write_report(shop(), path)
    with pytest.raises(InputError, match="shapes are 3 x 3 and 3 x 3 x 3"):
        write_report(result, path, tensor=np.ones((3, 3)))
    with pytest.raises(InputError, match="different labels"):
        write_report(result, path, tensor=other)
    with pytest.raises(InputError, match="is not a file"):
        write_report(result, tmp_path, overwrite=True)
    assert not list(tmp_path.iterdir())


def test_urls_and_a_cluster_give_the_same_page(page_of, s3, client):
    result, counts = result_of(shop()), random_counts((3, 3, 3))
    result.save("s3://bucket/reports/result", storage_options=s3)
    url = "s3://bucket/reports/page.html"
    write_report(
        "s3://bucket/reports/result", url, tensor=counts, storage_options=s3, client=client
    )
    assert s3fs.S3FileSystem(**s3).cat_file(url).decode() == page_of(result, tensor=counts)


def test_bursts_are_explained_and_allowed_for(page_of):
    model, counts = KruskalModel([2], [np.ones((2, 1))] * 2), np.array([[2, 1], [40, 2]])
    poisson = result_of(model)
    assert "burst" not in text_of(page_of(poisson, tensor=counts), "header")
    page = page_of(result_of(model, options=poisson.options | {"dispersion": 4.0}), tensor=counts)
    assert "A negative binomial model with 1 component" in text_of(page, "header")
    words = text_of(page, "bursts")
    assert "theta, is 4: the variance of a count is 5 times" in words
    assert f"a burst holds {scipy.stats.logser(4 / 5).mean():.3g} events on average" in words
    assert "weight" in words
    chance = scipy.stats.nbinom.sf(39, 2 / 4, 1 / 5)
    assert f"1 0 40 2 1e{round(math.log10(chance))} " in text_of(page, "anomalies")


def test_undirected_modes_are_shown_once(page_of, tmp_path):
    rows = [(1, "ann", "bo", 30), (1, "cy", "cy", 8), (2, "bo", "ann", 10), (2, "cy", "bo", 1)]
    events = pd.DataFrame(rows, columns=["room", "a", "b", "n"])
    tensor = dask_cpapr.ingest(events, tmp_path / "x", count="n", undirected=("a", "b"))
    a, b = [[1, 0], [0, 0.25], [0, 0.75]], [[0, 0], [1, 0.25], [0, 0.75]]
    names = {"mode_names": tensor.mode_names, "labels": tensor.labels}
    model = KruskalModel([80, 10], [np.full((2, 2), 0.5), a, b], **names)
    result = result_of(model, reading=dask_cpapr.cp_apr(tensor, 1).reading)
    page = page_of(result, tensor=tensor)
    assert "The modes a and b are undirected" in text_of(page, "header")
    assert list(index_of(page)) == ["room", "a and b"]
    assert 'id="coverage"' not in page
    assert text_of(page, "component-0").endswith(
        "a and b ann 50% bo 50% Mostly between two groups: one with ann, and one with bo."
    )
    assert text_of(page, "component-1").endswith("a and b cy 75% bo 25%")
    listed = text_of(page, "anomalies")
    assert "1 ann bo 30 20 " in listed
    assert "bo ann" not in listed
    figure = dask_cpapr.plot_components(result, modes=["b", "a"])
    assert [axes.get_title() for axes in figure.axes] == ["a and b", ""]
    result.save(tmp_path / "result")
    assert "  a and b  ann (50%), bo (50%)\n\n" in cli("top", tmp_path / "result").out
