"""Every call that takes a model, against everything that a result remembers.

A result must give another answer than its bare model, and the same as that model with the thing
spelled out. A new function, command, option or field fails the first test until it is placed here.
"""

import inspect
import re
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
from helpers import cli
from reference import dispersed_counts

import dask_cpapr as cp
from dask_cpapr.cli.main import COMMANDS
from dask_cpapr.options import ExploreOptions, Options

REMEMBERED = {"missing", "dispersion", "reading"}
#: These apply only where a model is fitted further, which their own tests cover.
OF_LATER_FITS = {"known", "sparsity"}
#: Options and fields that say how a model was found or how good it is, and nothing about the data.
ONLY_OF_THE_FIT = {
    *("rank", "max_rank", "method", "init", "n_init", "random_state", "search", "smoothing"),
    *("fixed", "max_iter", "max_inner", "max_time", "tol", "ftol", "kappa", "kappa_tol", "eps"),
    *("extrapolate", "dtype", "model", "converged", "stop_reason", "n_iter", "log_likelihood"),
    *("kkt_violation", "history", "options", "start_scores", "stability", "intervals", "ranks"),
    *("rank_reason", "notes", "explore_options", "source"),
}
#: Functions and commands that never put a model and a tensor together.
NO_MODEL_WITH_A_TENSOR = {
    *("ingest", "open_tensor", "generate", "explore", "select_rank", "select-rank", "export"),
    *("load_model", "load_result", "factor_match_score", "plot_components", "plot_convergence"),
    *("info", "top", "match", "watch", "assign"),
}
#: Where something is meant not to apply: the score is always Poisson, and a new fit has its own.
IGNORED = {(name, "dispersion") for name in ("log_likelihood", "cp_apr", "fit")}


def table(frame):
    return [str(frame.index.tolist()), frame.round(6).to_numpy().tolist()]


def rates(model):
    return (model.factors[2] * model.weights).round(4).tolist()


def monitored(tensor, model, **options):
    found = cp.monitor(tensor, model, 2, **options)
    return [table(found.alarms), rates(found.model), found.dispersion]


def listed_in_report(path):
    page = path.read_text(encoding="utf-8")
    page = page[page.index('id="anomalies"') :]
    return re.sub(' data-value=".*?"', "", page[page.index("<tbody>") : page.index("</tbody>")])


FUNCTIONS = {
    "log_likelihood": cp.log_likelihood,
    "anomalies": lambda *a, **k: table(cp.anomalies(*a, direction="low", k=5, **k)),
    "monitor": monitored,
    "forecast": None,  # It learns the spread from the history, so it has a test of its own.
    "fold_in": lambda *a, **k: rates(cp.fold_in(*a, 2, **k)),
    "intervals": lambda *a, **k: rates(cp.intervals(*a, draws=4, random_state=0, **k).upper),
    "cp_apr": lambda x, init, **k: rates(cp.cp_apr(x, 1, init=init, max_iter=2, **k).model),
    "write_report": None,  # It takes only a result, so it is compared with `anomalies`.
}
COMMAND_WORDS = {
    "anomalies": "anomalies {source} {model} --direction low -k 5",
    "monitor": "monitor {source} {model} --along 3",
    "fold-in": "fold-in {source} {model} --along 3 --out {out}",
    "fit": "fit {source} --rank 1 --max-iter 2 --seed 0 --init {model}",
    "report": None,
    "forecast": None,
}
pytestmark = pytest.mark.filterwarnings(
    "ignore::dask_cpapr.ConvergenceWarning", "ignore:The counts vary"
)


def test_everything_has_its_place():
    functions = {name for name in cp.__all__ if inspect.isfunction(getattr(cp, name))}
    assert functions | set(COMMANDS) == {*FUNCTIONS, *COMMAND_WORDS, *NO_MODEL_WITH_A_TENSOR}
    kept = {own.name for owner in (Options, ExploreOptions, cp.FitResult) for own in fields(owner)}
    assert kept == REMEMBERED | OF_LATER_FITS | ONLY_OF_THE_FIT


class Case:
    """Counts in a file and a store, and a result that remembers one thing about them."""

    def __init__(self, thing, folder):
        self.thing, self.folder = thing, folder
        random = np.random.default_rng(0)
        counts = dispersed_counts(np.full((4, 4, 3), 200.0), 30 * (thing == "dispersion"), random)
        self.keywords = {
            "missing": {"missing": "diagonal"},
            "dispersion": {"dispersion": 20.0},
            "reading": {"undirected": (0, 1)},
        }[thing]
        self.flags = {
            "missing": ["--missing", "diagonal"],
            "dispersion": ["--dispersion", 20],
            "reading": ["--undirected", "1,2"],
        }[thing]
        if thing == "missing":
            counts[range(4), range(4)] = 0
        cells = np.column_stack([np.argwhere(counts) + 1, counts[counts > 0]])
        np.savetxt(file := folder / "counts.tns", cells, "%d")
        is_read = thing == "reading"
        self.tensor = cp.ingest(file, folder / "store", **(self.keywords if is_read else {}))
        self.file = file
        self.result = cp.cp_apr(
            self.tensor, 1, random_state=0, **({} if is_read else self.keywords)
        )
        self.result.save(folder / "result"), self.result.model.save(folder / "model")

    def command(self, name, model, *flags):
        places = {"source": self.file, "model": self.folder / model, "out": self.folder / "out"}
        words = [word.format(**places) for word in COMMAND_WORDS[name].split()]
        force = ["--force"] * (name == "fold-in")
        return cli(*words, *flags, *force, "--json").json


@pytest.fixture(scope="module", params=sorted(REMEMBERED))
def case(request, tmp_path_factory):
    return Case(request.param, tmp_path_factory.mktemp(request.param))


@pytest.mark.parametrize("name", [name for name, call in FUNCTIONS.items() if call])
def test_a_function_applies_what_a_result_remembers(case, name):
    call, bare = FUNCTIONS[name], case.result.model
    found, forgotten = call(case.file, case.result), call(case.file, bare)
    if (name, case.thing) in IGNORED:
        assert found == forgotten
        return
    assert found != forgotten
    if case.thing == "reading":
        assert found == call(case.tensor, bare)
    elif case.thing == "missing":
        assert found == call(case.file, bare, missing="diagonal")
        assert forgotten == call(case.file, case.result, missing=[])
    elif name == "anomalies":
        assert found == call(case.file, bare, **case.keywords)
        assert forgotten == call(case.file, case.result, dispersion=0)
    elif name != "intervals":  # These fit a mode, as `cp_apr` does with the others fixed.
        fit = cp.cp_apr(case.file, 1, init=bare, fixed=[0, 1], tol=1e-9, **case.keywords).model
        np.testing.assert_allclose(found[1] if name == "monitor" else found, rates(fit), rtol=1e-5)
        assert name != "monitor" or found[2] == 20


@pytest.mark.parametrize("name", [name for name, words in COMMAND_WORDS.items() if words])
def test_a_command_applies_what_a_result_remembers(case, name):
    found, forgotten = case.command(name, "result"), case.command(name, "model")
    assert (found == forgotten) == ((name, case.thing) in IGNORED)
    if case.thing != "dispersion" or name == "anomalies":
        assert found == case.command(name, "model", *case.flags)
    if case.thing == "missing":
        assert forgotten == case.command(name, "result", "--missing", "none")


def test_the_report_applies_what_a_result_remembers(case, tmp_path):
    def listed(result):
        cp.write_report(result, tmp_path / "page.html", tensor=case.file, overwrite=True)
        return listed_in_report(tmp_path / "page.html")

    found = listed(case.result)
    first = cp.anomalies(case.tensor, case.result, k=1).iloc[0]
    assert f'"count">{first["count"]:,.0f}<' in found.split("</tr>")[0]
    chance = float(re.search('"chance">(.*?)<', found)[1])
    assert np.log10(chance) == pytest.approx(first.log_p / np.log(10), abs=0.5)
    words = [case.folder / "result", tmp_path / "command.html", "--tensor", case.file]
    assert cli("report", *words).status == 0
    assert listed_in_report(tmp_path / "command.html") == found

    options = case.result.options | {"missing": None, "dispersion": 0.0}
    if case.thing == "missing":  # Only a count in a missing cell could be listed as high.
        counts = case.tensor.to_coo().todense()
        counts[1, 1, 1] = 9999
        with pytest.warns(UserWarning, match="missing cells are ignored"):
            cp.anomalies(counts, case.result)
        cp.write_report(case.result, tmp_path / "diagonal.html", tensor=counts)
        assert listed_in_report(tmp_path / "diagonal.html") == found
    else:
        assert found != listed(replace(case.result, options=options, reading=None))


@pytest.mark.filterwarnings("ignore:The history has only")
def test_a_forecast_applies_what_a_result_remembers(case):
    found = cp.forecast(case.file, case.result, 2)
    missing = {"missing": "diagonal"} if case.thing == "missing" else {}
    pd.testing.assert_frame_equal(found, cp.forecast(case.tensor, case.result.model, 2, **missing))
    words = "forecast", case.file, case.folder / "result", "--along", 3, "--json"
    assert [row["upper"] for row in cli(*words).json["forecast"]] == found["upper"].tolist()
    if case.thing == "missing":
        counts = case.tensor.to_coo().todense()
        counts[1, 1] = 9999
        pd.testing.assert_frame_equal(found, cp.forecast(counts, case.result, 2))


def test_the_listed_faults_with_an_empty_diagonal():
    counts = (
        np.random.default_rng(0).poisson(200, (6, 6, 4)) * (1 - np.eye(6, dtype=int))[..., None]
    )
    result = cp.cp_apr(counts, 1, missing="diagonal")
    assert cp.log_likelihood(counts, result) == pytest.approx(result.log_likelihood, rel=1e-12)
    assert cp.anomalies(counts, result, direction="low", fdr=0.05).empty
    assert cp.monitor(counts[:, :, :2], result, 2, history=counts, dispersion=0).alarms.empty
    assert cp.fold_in(counts[:, :, :2], result, 2).predict([0, 1, 0]) == pytest.approx(
        200, rel=0.05
    )


@pytest.fixture
def log(tmp_path):
    """Events from 9 to 12 in India, a rare label, and some events of an earlier year."""
    rows = [
        (who, f"2024-03-{day:02}T{hour:02}:00:00+05:30", 5)
        for who in "ab"
        for day in range(1, 9)
        for hour in (9, 10, 11)
    ]
    rows += [("rare", rows[0][1], 1), ("a", "2020-01-01T03:00:00+05:30", 70)]
    pd.DataFrame(rows, columns=["who", "at", "n"]).to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


MODES = ["-m", "who", "-m", "at:hour-of-day"]
READING = [*MODES, "--count", "n", "--timezone", "Asia/Kolkata", "--mode-names", "person,hour"]


def test_commands_read_a_log_as_the_fit_did(log, tmp_path):
    result, store = tmp_path / "result", tmp_path / "store"
    flags = [*READING, "--min-count", 2, "--between", "at=2024-01,"]
    assert cli("fit", log, *flags, "--rank", 1, "--out", result).status == 0
    assert cli("ingest", log, store, *flags).status == 0
    wanted = cli("anomalies", store, result, "--json").json
    assert {cell["labels"][1] for cell in wanted["anomalies"]} == {9, 10, 11}
    assert cli("anomalies", log, result, "--json").json == wanted
    assert cli("anomalies", log, result, *MODES, "--json").json == wanted

    # What only chose among the fitted events does not apply to another file.
    later = log.rename(tmp_path / "later.csv")
    found = cli("anomalies", later, result, "--json").json["anomalies"]
    assert [cell["labels"] for cell in found[:2]] == [["a", 3], ["rare", 9]]
    # Other columns are described by their flags alone, but keep the zone.
    (tmp_path / "other.csv").write_text("user,time\na,2024-03-09T03:30:00Z\n")
    modes = ["-m", "user", "-m", "time:hour-of-day"]
    found = cli("anomalies", tmp_path / "other.csv", result, *modes, "--json").json["anomalies"]
    assert [cell["labels"] for cell in found] == [["a", 9]]
    # Coordinates are not read as a table.
    cp.export(cp.open_tensor(store).to_coo(), tmp_path / "x.tns")
    found = cli("anomalies", tmp_path / "x.tns", result, "--shape", "2,24", "--json").json
    assert [cell["count"] for cell in found["anomalies"]] == [40] * 6


def test_a_refit_records_the_reading_that_it_inherited(tmp_path):
    (log := tmp_path / "calls.csv").write_text("a,b,c,d\nx,y,u,v\ny,z,v,u\n")
    flags = ["-ma", "-mb", "-mc", "-md", "--undirected", "a,b", "--same-labels", "c,d"]
    assert cli("fit", log, *flags, "--rank", 1, "--out", tmp_path / "first").status == 0
    words = ["--rank", 1, "--init", tmp_path / "first", "--out", tmp_path / "second"]
    assert cli("fit", log, *words).status == 0
    reading = cp.load_result(tmp_path / "second").source["reading"]
    assert reading["same_labels"] == [["a", "b"], ["c", "d"]]
    assert (reading["modes"], reading["undirected"]) == (list("abcd"), ["a", "b"])


def test_a_tensor_that_was_ingested_in_another_zone_brings_a_warning(log, tmp_path):
    how = {"modes": ["who", "at:hour-of-day"], "count": "n"}
    result = cp.cp_apr(cp.ingest(log, tmp_path / "india", timezone="Asia/Kolkata", **how), 1)
    with pytest.warns(UserWarning, match="different timezone .*: UTC and Asia/Kolkata"):
        cp.anomalies(cp.ingest(log, tmp_path / "utc", **how), result)
