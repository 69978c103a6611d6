"""The report in headless Chromium. Every test also fails on a console message or a request."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright
from report_helpers import MONTHS, result_of, shop, timetable

import dask_cpapr
from dask_cpapr import KruskalModel, write_report
from dask_cpapr.result import Intervals

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]
SCRIPTS = ["</script><script>window.ran=1</script>", "<!--<script>", "<img src=x onerror=ran=1>"]


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("there is no chromium on PATH, so the report is not tested in a browser")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser, tmp_path):
    path, noise = tmp_path / "report.html", []

    def open_report(result, tensor=None, **options):
        write_report(result, path, tensor=tensor)
        page = browser.new_page(offline=True, **options)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda message: noise.append(message))
        page.on("request", lambda request: request.url == path.as_uri() or noise.append(request))
        page.goto(path.as_uri())
        return page

    yield open_report
    for context in browser.contexts:
        context.close()
    assert noise == []


def visible_components(page):
    return page.locator("article:visible").evaluate_all("cards => cards.map(card => card.id)")


def test_the_search_finds_labels_and_their_components(visit):
    page = visit(result_of(shop()))
    page.fill("#search", "ANN")
    assert [
        own.split("Expected")[0] for own in page.locator("#matches li").all_text_contents()
    ] == [
        "Ann in person, 300 events Component 0 (Ann, 2024-01): 100%",
        "Joanna in person, 700 events Component 1 (2024-04, Zoë): 86% "
        "Component 0 (Ann, 2024-01): 14%",
    ]
    page.fill("#search", " zoe ")
    assert visible_components(page) == ["component-1"]
    assert page.locator(".matched").all_text_contents() == ["Zoë"]
    page.click("#matches a")
    assert page.locator("article:target").get_attribute("id") == "component-1"
    page.fill("#search", ".*")
    assert (page.inner_text("#found"), visible_components(page)) == ("No label matches.", [])
    page.fill("#search", "")
    assert visible_components(page) == ["component-1", "component-0"]


def test_print_shows_every_component_whatever_was_searched(visit):
    page = visit(result_of(shop()))
    page.fill("#search", "zoe")
    page.emulate_media(media="print")
    assert visible_components(page) == ["component-1", "component-0"]
    assert not page.is_visible("#search")


def test_it_reads_without_scripts(visit):
    page = visit(result_of(shop()), java_script_enabled=False)
    assert "Joanna" in page.inner_text("#component-1")
    assert not page.is_visible("#search")
    assert "75% of the events" in page.inner_text("#findings")
    assert not page.is_visible("#command")
    page.emulate_media(media="print")
    assert page.locator("#command").evaluate("box => box.checkVisibility()")


def test_markup_in_labels_appears_as_typed_and_runs_nothing(visit, cases, tmp_path):
    rows = (cases / "markup-labels.csv").read_text().splitlines()
    rows += [f"{script},{{{{ 1 }}}} &amp;" for script in SCRIPTS]
    rows[0] = "</title><i>user,page"
    (tmp_path / "events.csv").write_text("\n".join(rows))
    modes = rows[0].split(",")
    tensor = dask_cpapr.ingest(tmp_path / "events.csv", tmp_path / "x", modes=modes)
    page = visit(dask_cpapr.cp_apr(tensor, 1, random_state=0), tensor)
    labels = {label for row in rows[1:] for label in row.split(",")}
    assert set(page.locator(".bars bdi").all_inner_texts()) == labels
    page.get_by_role("link", name="Anomalies").click()
    assert set(page.locator("#anomalies td bdi").all_inner_texts()) == labels
    assert page.inner_text("h1") == "</title><i>user × page"
    assert page.title().startswith("</title><i>user")
    for label in labels:
        page.fill("#search", label)
        assert page.locator("#matches bdi").first.inner_text() == label
    assert page.evaluate("window.ran") is None
    assert (page.locator("script").count(), page.locator("img, i, bdi *").count()) == (3, 0)


@pytest.mark.parametrize("width", [320, 768, 1280])
def test_nothing_is_cut_off_or_overlaps(visit, width):
    minutes = (np.datetime64("2024-02-03T14:00") + np.arange(40)).astype(str)
    labels = [["W" * 200, "many words " * 20], MONTHS, minutes, np.arange(24), None]
    shape = (2, len(MONTHS), len(minutes), 24, 12_345)
    factors = [np.random.default_rng(0).random((size, 2)) for size in shape]
    names = ["N" * 80, "month", "minute", "hour", "row"]
    model = KruskalModel([1, 0.01], factors, mode_names=names, labels=labels)
    tensor, _ = dask_cpapr.generate(shape, 1, 30, random_state=0)
    tensor.labels = model.labels
    page = visit(result_of(model), tensor, viewport={"width": width, "height": 800})
    page.fill("#search", "w")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")  # which opens every part
    assert page.evaluate("document.documentElement.scrollWidth") == width
    assert page.eval_on_selector(".high", "box => box.scrollWidth - box.clientWidth") == 0
    gaps = page.locator(".x span + span").evaluate_all(
        """ticks => ticks.map(tick => tick.getBoundingClientRect().left
                                    - tick.previousSibling.getBoundingClientRect().right)"""
    )
    assert len(gaps) > 10
    assert min(gaps) > 2


def explored(rank=30):
    """A result as `explore` gives it, in which every third component is unstable."""
    random = np.random.default_rng(0)
    labels = [[f"user{n}" for n in range(40)], [f"2024-{month:02}" for month in range(1, 13)]]
    factors = [random.dirichlet(np.ones(len(own)), rank).T for own in labels]
    model, lower, upper = (
        KruskalModel(np.arange(rank, 0, -1) * 100 * by, [f * by for f in factors], labels=labels)
        for by in (1, 0.5, 2)
    )
    stability = np.where(np.arange(rank) % 3, 0.95, 0.799)
    return replace(
        result_of(model), stability=stability, intervals=Intervals(lower, model, upper, 0.95, 300)
    )


def test_stable_components_come_first_with_bands_and_the_rest_say_that_they_are_not(visit):
    page = visit(explored())

    assert "20 of the 30 components are stable" in page.locator("header").inner_text()
    cards = page.locator("article").evaluate_all("cards => cards.map(card => card.id)")
    assert [int(card.split("-")[1]) for card in cards] == sorted(range(30), key=lambda r: not r % 3)
    first = page.locator("#component-1")
    assert "(2,900; likely 1,450 to 5,800) Stable (0.95)" in " ".join(first.inner_text().split())
    band, line = (first.locator(shape).bounding_box() for shape in ("polygon", "polyline"))
    assert band["y"] < line["y"] - 10
    assert not page.locator("#component-0").is_visible()
    page.get_by_text("10 unstable components").click()
    assert "Unstable: do not rely on it (0.79)" in page.locator("#component-0").inner_text()


def test_a_phone_gets_a_short_page_whose_links_unfold_it(visit):
    page = visit(explored(), viewport={"width": 390, "height": 844})

    assert page.evaluate("document.documentElement.scrollHeight") < 4000
    assert not page.locator("#command").is_visible()
    page.get_by_role("link", name="Repeat the run").click()
    assert page.locator("#command").is_visible()
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("#component-27 .bars").first.is_visible()


class Reader:
    """Works a page's controls with one kind of device."""

    def __init__(self, page, has_mouse):
        self.page, self.has_mouse = page, has_mouse

    def reach(self, control):
        for _ in range(400):
            if control.evaluate("own => own === document.activeElement"):
                return
            self.page.keyboard.press("Tab")
        pytest.fail("the Tab key does not reach this control")

    def use(self, control):
        if self.has_mouse:
            control.click()
        else:
            self.reach(control)
            self.page.keyboard.press("Enter")

    def read(self, chart, point, points):
        """What the page says of one point of a plot."""
        if self.has_mouse:
            box = chart.locator(".plot").bounding_box()
            x = min(max(box["width"] * point / (points - 1), 1), box["width"] - 1)
            chart.locator(".plot").hover(position={"x": x, "y": 20})
        else:
            self.reach(chart)
            for key in ["Home"] + ["PageDown"] * (point // 10) + ["ArrowRight"] * (point % 10):
                self.page.keyboard.press(key)
        return chart.evaluate("own => own.nextElementSibling.textContent")


@pytest.fixture(params=["mouse-1280", "mouse-390", "keyboard-1280", "keyboard-390"])
def reader_of(request, visit):
    device, width = request.param.split("-")
    size = {"width": int(width), "height": 800}
    return lambda *given: Reader(visit(*given, viewport=size), device == "mouse")


@pytest.mark.slow
def test_a_reader_reads_the_totals_sorts_the_drops_and_follows_a_label(reader_of):
    reader = reader_of(*timetable())
    page = reader.page
    reader.use(page.get_by_role("link", name="Rises and drops"))
    reading = reader.read(page.locator(".timeline .chart"), 73, 91)
    assert reading == "2024-03-14: observed 500, model 500, usual 1,000"

    days, by_count = (
        page.locator(".drops td bdi"),
        page.get_by_role("button", name="observed").first,
    )
    reader.use(by_count)
    assert days.all_inner_texts() == ["2024-03-14", "2024-02-06"]
    reader.use(by_count)
    assert days.all_inner_texts() == ["2024-02-06", "2024-03-14"]
    assert page.locator("[aria-sort=ascending]").inner_text() == "observed"

    reader.use(page.locator("#search"))
    page.keyboard.type("bb")
    assert reader.read(page.locator("#matches .chart"), 50, 91) == "2024-02-20: expected events 480"
    assert reader.read(page.locator("article .chart"), 6, 91) == "2024-01-07: events 200"


@pytest.mark.slow
def test_a_reader_goes_from_a_finding_to_its_component_and_to_more_labels(reader_of):
    reader = reader_of(explored(rank=6))
    page, card = reader.page, reader.page.locator("#component-3")
    assert not card.is_visible()  # it is unstable
    reader.use(page.locator("#findings a[href='#component-3']"))
    assert card.locator(".bars li:visible").count() == 8
    reader.use(card.locator(".more summary"))
    assert card.locator(".bars li:visible").count() > 30
    reader.use(page.get_by_role("link", name="Link to component 0"))
    assert page.url.endswith("#component-0")
    page.reload()
    assert page.locator("#component-0 .bars").first.is_visible()

    reader.use(page.get_by_text("The components as a table"))
    reader.use(page.locator("#overview").get_by_role("button", name="events"))
    assert page.locator("#overview td:first-child").all_inner_texts() == list("012345")
    reader.use(page.locator("#overview").get_by_role("button", name="stability"))
    assert page.locator("#overview td:first-child").all_inner_texts() == list("124503")
    reader.use(page.get_by_role("link", name="Convergence"))
    assert reader.read(page.locator("#convergence .chart").first, 2, 3).startswith(
        "sweep 3: violation 0.00001"
    )
