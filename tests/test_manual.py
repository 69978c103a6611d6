"""The manual's code runs, its links lead somewhere, and it names all that is public."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import random_counts

import dask_cpapr
from dask_cpapr.cli.main import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "deploy" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(dask_cpapr, name) for name in dask_cpapr.__all__ if name != "__version__"}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def follow(page):
    """Run a page's Python and its dask-cpapr commands in order, in the current folder."""
    names, path = {}, os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text_of(page), re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "sh" and code.startswith("dask-cpapr"):
            subprocess.run(["bash", "-ec", code], check=True, env=os.environ | {"PATH": path})
    return names


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_readme_runs(folder):
    rows = (f"u{n % 7},u{n % 11},2024-{1 + n % 12:02}-15\n" for n in range(0, 900, 1))
    (folder / "mail.csv").write_text("sender,receiver,sent\n" + "".join(rows))
    assert follow("README.md")["result"].converged
    assert len(list(folder.glob("*.html"))) == 2


@pytest.mark.slow
def test_the_tutorial_runs(folder):
    assert follow("docs/tutorial.md")["tensor"].total == 336_776
    assert dask_cpapr.load_result(folder / "long.zarr").converged


@pytest.mark.filterwarnings("ignore:Counts in missing cells")
@pytest.mark.parametrize("page", ["docs/explore.md", "docs/methods.md"])
@pytest.mark.slow
def test_the_guides_run(folder, page):
    assert follow(page)["result"].converged


def test_the_scikit_learn_page_runs(folder):
    assert follow("docs/scikit-learn.md")["W"].round().tolist() == [[3, 0], [4, 0], [0, 3], [0, 3]]


def test_plain_zarr_reads_a_store_as_the_page_says(folder):
    X = random_counts((6, 5, 4))
    dask_cpapr.ingest(X, folder / "events.zarr")
    names = follow("docs/formats.md")
    np.testing.assert_array_equal(names["coords"], X.nonzero())
    np.testing.assert_array_equal(names["counts"], X[X > 0])


@pytest.mark.parametrize(
    "script", [pytest.param("flights.py", marks=pytest.mark.slow), "flights_on_cluster.py"]
)
def test_the_examples_find_the_airlines_hubs(folder, script):
    command = [sys.executable, ROOT / "examples" / script]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "16 x 3 x 105 x 12 x 20, 16,914 nonzeros" in printed
    assert re.search(r"carrier +B6 .*\n +origin +JFK", printed)
    assert "converged after" in printed
    assert (folder / "demo-output" / "flights.html").exists() == (script == "flights.py")
    shutil.rmtree(folder / "demo-output")


def test_the_watched_log_shows_what_was_planted_and_nothing_else(folder):
    command = [sys.executable, ROOT / "examples" / "watch_a_log.py"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    days = printed.split("connections")[1:]
    titles = [re.findall(r"^(\w+):$", day, re.MULTILINE) for day in days]
    assert titles == [[], ["Alarms"], ["New"], ["Silent"]]
    assert re.search(r"desk-07 +mail +2024-03-30T14", days[1])
    assert ("laptop" in days[2], "db-0" in days[3]) == (True, True)


@pytest.mark.parametrize("name", [n for n, thing in PUBLIC.items() if ">>>" in thing.__doc__])
def test_the_docstrings_examples_run(folder, name):
    names = vars(inspect.getmodule(PUBLIC[name])) | PUBLIC
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert not any(line.options.get(doctest.SKIP) for line in example.examples)
    assert (outcome.failed, outcome.attempted) == (0, len(example.examples))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((\S+?)\)", text_of(page))
    ):
        if "://" not in target:
            file = page.parent / target if target else page
            assert file.exists(), target
            if anchor:
                headings = re.findall(r"^#+ (.*)", text_of(file), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
                ]
    assert page.name == "README.md" or f"docs/{page.name}" in text_of("README.md")


def test_the_reference_names_all_that_is_public():
    page = text_of("docs/reference.md")
    names = [*PUBLIC, *inspect.signature(dask_cpapr.cp_apr).parameters]
    assert [name for name in names if not re.search(rf"`{name}\b", page)] == []
    assert re.findall(r"^dask-cpapr (\S+)", page, re.MULTILINE) == list(COMMANDS)
