import numpy as np
import pandas as pd
import pytest
from helpers import cli, labelled
from reference import dispersed_counts

from dask_cpapr import InputError, KruskalModel, cp_apr, fold_in, ingest, load_model, monitor
from dask_cpapr.analysis.generator import random_model

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")


def planted(seed, theta):
    """Earlier counts, later ones, and an unsmoothed fit to the earlier."""
    truth = random_model((40, 30, 25), 3, 4000, seed)
    means = np.einsum("r,ir,jr,kr->ijk", truth.weights, *truth.factors)
    old, new = np.split(dispersed_counts(means, theta, np.random.default_rng(seed)), [20], axis=2)
    return (
        old,
        new,
        cp_apr(
            old,
            3,
            method="cd",
            init=(truth.weights, [*truth.factors[:2], truth.factors[2][:20]]),
            max_iter=25,
        ),
    )


@pytest.mark.parametrize("theta", [0, 2])
def test_data_with_nothing_in_it_seldom_raises_an_alarm(theta):
    runs = []
    for seed in range(30):
        old, new, fit = planted(seed, theta)
        runs.append(monitor(new, fit, 2, history=old if seed % 2 else None))
    assert np.mean([len(found.alarms) > 0 for found in runs]) <= 0.1
    assert np.median([found.dispersion for found in runs]) == pytest.approx(theta, abs=0.25)


@pytest.mark.parametrize("theta", [0, 2])
@pytest.mark.parametrize("has_history", [False, True])
def test_a_huge_burst_hides_neither_itself_nor_others(theta, has_history):
    old, new, fit = planted(0, theta)
    busiest = tuple(int(factor[:, 0].argmax()) for factor in fit.model.factors[:2])
    bursts = {(*busiest, 1): 100_000, (3, 4, 1): 50, (20, 9, 3): 50}
    quiet = monitor(new, fit, 2)
    for cell, events in bursts.items():
        new[cell] += events
    found = monitor(new, fit, 2, history=old if has_history else None)
    assert set(found.alarms.index) == set(bursts)
    assert list(found.alarms) == ["count", "expected", "log_p", "q"]
    assert found.dispersion == pytest.approx(theta, abs=0.6)
    np.testing.assert_allclose(found.model.weights, quiet.model.weights, rtol=0.1, atol=5)


@pytest.mark.parametrize("share", [0.9, 1.0])
def test_a_burst_in_a_pattern_of_nearly_one_cell(share):
    pairs = np.array([[share, 0], [1 - share, 0], [0, 0.5], [0, 0.5]])
    model = KruskalModel([1000.0, 1000.0], [pairs, np.full((20, 2), 0.05)])
    today = np.array([[50 * share], [50 * (1 - share)], [25], [25]]).round()
    assert monitor(today * 3, model, 1, dispersion=0).alarms.empty  # just a busy day
    today[0] += 1000
    assert fold_in(today, model, 1).predict([[0], [0]])[0] > 900
    assert monitor(today, model, 1, dispersion=0).alarms.index.tolist() == [(0, 0)]


PORTS = KruskalModel(
    [600.0, 400.0],
    [np.eye(2), np.eye(2), [[1.0, 1.0]]],
    mode_names=["host", "port", "day"],
    labels=[["a", "b"], [22, 80], ["2024-01-01"]],
)


def test_a_rate_of_zero_is_no_alarm_and_new_labels_are_listed(client):
    counts = np.array([[[50, 1, 7], [0, 30, 0], [2, 0, 3]]])
    today = labelled(counts, day=["2024-01-02"], host=["a", "b", "<i>"], port=[22, 80, 443])
    found = monitor(today, PORTS, "day", dispersion=0, client=client)
    assert found.alarms.empty
    assert found.alarms.index.names == ["day", "host", "port"]
    assert found.new_labels.to_numpy().tolist() == [["port", 443, 10], ["host", "<i>", 5]]
    assert (found.untested_events, repr(found)) == (12, "<MonitorResult 0 alarms, 2 new labels>")
    assert "<i>" not in found._repr_html_()
    assert found.model.weights.sum() == pytest.approx(81)
    assert found.model.labels[2].tolist() == ["2024-01-02"]
    np.testing.assert_array_equal(found.model.factors[0], PORTS.factors[0])
    counts[0, 1, 0] = 9
    today = labelled(counts, day=["2024-01-02"], host=["a", "b", "c"], port=[22, 80, 443])
    assert monitor(today, PORTS, "day", dispersion=0).alarms.index.tolist() == [
        ("2024-01-02", "b", 22)
    ]


def test_a_day_of_new_labels_only():
    found = monitor(labelled([[[4]]], host=["z"], port=[22], day=["2024-01-02"]), PORTS, "day")
    assert (len(found.alarms), found.untested_events, found.model.weights.sum()) == (0, 4, 0)


def test_missing_cells_are_neither_fitted_nor_tested():
    model = KruskalModel([1.0], [np.full((3, 1), 1e3), np.ones((3, 1)), np.ones((4, 1))])
    today = 900 * (1 - np.eye(3))[:, :, np.newaxis]
    assert len(monitor(today, model, 2, dispersion=0).alarms) == 6
    diagonal = pd.DataFrame({"mode0": range(3), "mode1": range(3)})
    assert monitor(today, model, 2, dispersion=0, missing=diagonal).alarms.empty


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (0.5, {}, "needs whole counts"),
        (1, {"fdr": 5}, "fdr must"),
        (1, {"mode": "x"}, "no mode 'x'"),
    ],
)
def test_bad_arguments(counts, options, message):
    with pytest.raises(InputError, match=message):
        monitor(np.full((2, 2, 1), counts), PORTS, **{"mode": 2} | options)


@pytest.mark.parametrize("name", ["enron", "icews"])
@pytest.mark.slow
def test_few_alarms_on_real_logs(shared_data, tmp_path, name):
    file, modes, (last, first) = {
        "enron": ("enron/messages.csv", ["1", "2", "3:week"], ("2001-09-30", "2001-10-01")),
        "icews": ("icews/events.tsv.gz", ["1", "2", "3", "4:month"], ("2013-09", "2013-10")),
    }[name]
    old, new = (
        ingest(shared_data / file, tmp_path / str(n), modes=modes, between={modes[-1]: ends})
        for n, ends in enumerate([(None, last), (first, None)])
    )
    found = monitor(new, cp_apr(old, 20, method="cd", random_state=0, ftol=1e-5), -1, history=old)
    assert len(found.alarms) <= 0.01 * new.nnz
    assert found.untested_events / new.total == pytest.approx(0.18 * (name == "icews"), abs=0.02)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A store, a result fitted in Python, its bare model, and a later file with a burst."""
    folder = tmp_path_factory.mktemp("monitor")

    def rows(days):
        return "".join(f"{h};{p};{d}/01/2024;20\n" for d in days for h in "abc" for p in (22, 80))

    (folder / "old.csv").write_text("host;port;at;n\n" + rows(range(10, 20)))
    today = rows([2]).replace("/01/", "/02/").replace("2/02", "1/02")  # ambiguous alone
    (folder / "today.csv").write_text(
        f"host;port;at;n\n{today}b;80;1/02/2024;300\nz;22;1/02/2024;2\n"
    )
    (folder / "quiet.csv").write_text(f"host;port;at;n\n{today}")
    how = {"modes": ["host", "port", "at:day"], "count": "n", "between": {"at": (None, "2024-01")}}
    result = cp_apr(ingest(folder / "old.csv", folder / "store", **how), 1)
    result.save(folder / "result"), result.model.save(folder / "model")
    return folder


def test_the_command_reads_the_new_file_as_the_old_one_was_read(saved):
    words = ["monitor", saved / "today.csv", saved / "result", "--history", saved / "store"]
    facts = cli(*words, "--json").json
    assert [(a["labels"], a["count"]) for a in facts["alarms"]] == [(["b", 80, "2024-02-01"], 320)]
    assert facts["new_labels"] == [{"mode": "host", "label": "z", "count": 2}]
    assert (facts["mode"], facts["events"], facts["untested_events"]) == ("at", 422, 2)
    shown = cli(*words, "--exit-code")
    assert shown.status == 3
    assert "1 alarm in 420 events" in shown.out
    assert "Not tested: 2 events under 1 label" in shown.out
    assert cli("monitor", saved / "quiet.csv", saved / "result", "--exit-code").status == 0


def test_the_command_with_a_model_that_records_no_reading(saved):
    words = ["monitor", saved / "today.csv", saved / "model", "--json", "--dispersion", 0]
    assert "If one holds counts" in cli(*words).err
    assert len(cli(*words, "--count", "n", "--date-format", "day-first").json["alarms"]) == 1
    assert len(cli(*words, "--history", saved / "store").json["alarms"]) == 1


def test_the_fold_in_command(saved, tmp_path):
    words = ["fold-in", saved / "quiet.csv", saved / "result", "--out", tmp_path / "m"]
    assert cli(*words, "--json").json["weights"] == pytest.approx([120])
    assert load_model(tmp_path / "m").labels[2].tolist() == ["2024-02-01"]
    assert "already exists" in cli(*words).err
    ingest(np.ones((2, 2, 1)), tmp_path / "x")
    KruskalModel(PORTS.weights, PORTS.factors).save(tmp_path / "bare")
    words = ["fold-in", tmp_path / "x", tmp_path / "bare", "--out", tmp_path / "n", "--json"]
    assert "Name it with --along" in cli(*words).err
    assert cli(*words, "--along", 3).json["mode"] == "mode2"
