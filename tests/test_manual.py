"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import cli, random_counts

import dask_cpapr
from dask_cpapr.cli.main import build_parser

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
# These have tests of their own, which check what they find.
CHECKED = ["README.md"] + [
    f"docs/{name}.md"
    for name in ("formats", "from-pyttb", "monitoring", "scikit-learn", "tutorial")
]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks_of(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def commands_in(code, prompt=""):
    lines = re.findall(rf"^{prompt}dask-cpapr (.*)", code.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def is_run(language, code):
    return language in ("python", "pycon") or (language == "sh" and code.startswith("dask-cpapr"))


def follow(page):
    """Run a page's code in order. Returns its names, with what the commands printed."""
    names = {"__name__": "__main__", "printed": ""}
    for language, code in blocks_of(page):
        if language == "python":
            exec(code, names)
        elif language == "pycon":
            example = doctest.DocTestParser().get_doctest(code, names, page, None, None)
            runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
            assert runner.run(example, clear_globs=False).failed == 0
            names = example.globs
        elif is_run(language, code):
            for words in commands_in(code):
                outcome = cli(*words)
                assert outcome.status in ((0, 3) if words[0] == "watch" else (0,)), outcome.err
                names["printed"] += outcome.out
    return names


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, with the sample logs in it and in examples/."""
    (tmp_path / "examples").mkdir()
    for sample in (ROOT / "examples").glob("*.csv"):
        shutil.copy(sample, tmp_path)
        shutil.copy(sample, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_readme_runs(folder):
    names = follow("README.md")
    assert "Stable components: 3 of 3" in names["printed"]
    assert names["result"].model.top(1).query("mode == 'receiver'")["label"].tolist() == [
        "sales-1",
        "audit-1",
        "board-1",
    ]
    assert "audit-1" in (folder / "mail.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_tutorial_finds_what_it_says(folder):
    names = follow("docs/tutorial.md")  # which compares the answers with those that it shows
    assert names["flown"]["US, CLT"] < 0.2
    page = (folder / "flights.html").read_text(encoding="utf-8")
    drops = re.findall(r"2013-\d\d-\d\d", page[page.index("The largest drops") :])
    assert sorted(drops[:2]) == ["2013-02-08", "2013-02-09"]


def test_the_monitoring_guide_prints_what_it_shows(folder):
    watched, monitored = (code for kind, code in blocks_of("docs/monitoring.md") if kind == "text")
    printed = follow("docs/monitoring.md")["printed"]
    assert (printed.count(watched), printed.count(monitored)) == (2, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Counts in missing cells")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if p not in CHECKED and any(is_run(*b) for b in blocks_of(p))]
)
def test_the_other_pages_run(folder, page):
    names = follow(page)
    assert names["printed"] or "dask_cpapr" in names
    assert "result" not in names or names["result"].converged


def test_the_commands_that_are_only_shown_have_valid_flags():
    blocks = [code for page in PAGES for language, code in blocks_of(page) if language == "console"]
    commands = [words for code in blocks for words in commands_in(code, r"\$ ")]
    assert len(commands) > 10
    for words in commands:
        assert build_parser().parse_args(words).command == words[0]


def test_the_scikit_learn_page_runs(folder):
    assert follow("docs/scikit-learn.md")["W"].round().tolist() == [[3, 0], [4, 0], [0, 3], [0, 3]]


def test_plain_zarr_reads_a_store_as_the_page_says(folder):
    X = random_counts((6, 5, 4))
    dask_cpapr.ingest(X, folder / "events.zarr")
    names = follow("docs/formats.md")
    np.testing.assert_array_equal(names["coords"], X.nonzero())
    np.testing.assert_array_equal(names["counts"], X[X > 0])


@pytest.mark.slow
@pytest.mark.parametrize("script", ["flights.py", "flights_on_cluster.py"])
def test_the_examples_find_the_airlines_hubs(folder, script):
    command = [sys.executable, ROOT / "examples" / script]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "16 x 3 x 105 x 12 x 20, 16,914 nonzeros" in printed
    assert re.search(r"carrier +B6 .*\n +origin +JFK", printed)
    assert "converged after" in printed
    assert (folder / "demo-output" / "flights.html").exists() == (script == "flights.py")
    shutil.rmtree(folder / "demo-output")


@pytest.mark.slow
def test_the_watched_log_shows_what_was_planted_and_nothing_else(folder):
    command = [sys.executable, ROOT / "examples" / "watch_a_log.py"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    days = printed.split("connections")[1:]
    assert [re.findall(r"^(\w+: .*?) had", day, re.MULTILINE) for day in days] == [
        [],
        ["Rise: source 'desk-07' with target 'mail'"],
        ["New: source 'laptop'"],
        ["Drop: source 'db-0' with target 'backup'"],
    ]


@pytest.mark.parametrize("page", [*PAGES, "deploy/README.md"])
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((\S+?)\)", text_of(page))
    ):
        if "://" not in target and not anchor.startswith("dask_cpapr."):  # Sphinx checks those
            file = (ROOT / page).parent / target if target else ROOT / page
            assert file.exists(), target
            if anchor:
                headings = re.findall(r"^#+ (.*)", text_of(file), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ]


def test_the_reference_has_all_that_is_public():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)", text_of("docs/reference.md"), re.MULTILINE)
    assert set(dask_cpapr.__all__) - set(listed) == {"__version__"}


def test_every_flag_has_help():
    (commands,) = (action.choices for action in build_parser()._actions if action.choices)
    actions = [(name, action) for name, parser in commands.items() for action in parser._actions]
    assert len(actions) > 300
    assert [(name, action.dest) for name, action in actions if not action.help] == []
