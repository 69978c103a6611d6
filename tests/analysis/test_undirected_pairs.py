"""In an undirected tensor a pair is one observation, whichever order the model prefers."""

import numpy as np
import pandas as pd
import pytest
from reference import dispersed_counts
from scipy import optimize, stats

from dask_cpapr import InputError, KruskalModel, anomalies, cp_apr, ingest, monitor

PEOPLE = 7
ONE_ORDER = np.triu(np.ones((PEOPLE, PEOPLE), bool))[:, :, np.newaxis]


def contacts(folder, theta=0.0, periods=4):
    """A tensor, its counts and means in one order, and a model that is not symmetric."""
    random = np.random.default_rng(0)
    factors = [random.gamma(2, 1, (size, 2)) for size in (PEOPLE, PEOPLE, periods)]
    means = np.einsum("ir,jr,kr->ijk", *factors)
    means = (means + means.transpose(1, 0, 2)) / 2 * ONE_ORDER
    counts = dispersed_counts(means + 1e-12, theta, random)
    counts[1, 4, 2] += 60
    counts[2, 5] = 0
    tensor = ingest(counts, folder / "contacts", undirected=(0, 1))
    return tensor, counts, means, KruskalModel([1, 1], factors)


@pytest.mark.filterwarnings("ignore:Counts in missing cells")
@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("direction", ["high", "low"])
@pytest.mark.parametrize("by", [None, "k", "ij", "ji", "jk"])
def test_each_pair_is_tested_once(tmp_path, by, direction, has_missing):
    tensor, counts, means, model = contacts(tmp_path)
    tested, missing = np.broadcast_to(ONE_ORDER, counts.shape).copy(), None
    if has_missing:  # each is named in one order only
        missing = [pd.DataFrame({"mode0": [3], "mode1": [0]}), pd.DataFrame({"mode1": [6]})]
        tested[0, 3] = tested[:, 6] = False
    arrays = [counts * tested, means * tested, 1 * tested]
    if by == "jk":  # a person's events, at either end
        arrays = [np.maximum(array, array.transpose(1, 0, 2)) for array in arrays]
    sums = "ij" if by == "ji" else by or "ijk"
    counts, means, cells = (np.einsum(f"ijk->{sums}", array) for array in arrays)
    x, m = counts[cells > 0], means[cells > 0]
    p = stats.poisson.sf(x - 1, m) if direction == "high" else stats.poisson.cdf(x, m)
    q = stats.false_discovery_control(p)
    order = np.argsort(p)[: (q <= 0.9).sum()]

    how = {"by": by and ["ijk".index(mode) for mode in by], "direction": direction}
    found = anomalies(tensor, model, fdr=0.9, k=None, missing=missing, **how)
    assert len(order) > 0
    wanted = np.column_stack([x, m, np.log(p), q])[order]
    np.testing.assert_allclose(found, wanted, rtol=1e-7)
    assert found.index.to_frame().to_numpy().tolist() == np.argwhere(cells > 0)[order].tolist()


def test_theta_is_the_likeliest_for_the_pairs(tmp_path):
    tensor, counts, means, model = contacts(tmp_path, theta=3, periods=20)

    def cost(theta):
        sizes = means[means > 0] / theta
        return -stats.nbinom.logpmf(counts[means > 0], sizes, 1 / (1 + theta)).sum()

    found = anomalies(tensor, model, dispersion="auto").attrs["dispersion"]
    assert found == pytest.approx(optimize.minimize_scalar(cost, bounds=(0.1, 30)).x, rel=0.01)


def calls(folder, name, rows):
    events = pd.DataFrame(rows, columns=["day", "a", "b", "n"])
    modes = ["day:day", "a", "b"]
    return ingest(events, folder / name, modes=modes, count="n", undirected=("a", "b"))


def usual(day):
    """A couple that only calls each other, and a group of four."""
    group = [(day, a, b, 20) for a in "cdef" for b in "cdef" if a < b]
    return [(day, "x", "y", 50), *group]


def test_monitor_lists_a_pair_and_a_new_label_once(tmp_path):
    history = calls(tmp_path, "old", [row for d in range(1, 9) for row in usual(f"2024-01-0{d}")])
    result = cp_apr(history, 2, method="cd", missing="diagonal", n_init=4, random_state=0)
    day = "2024-01-09"
    quiet = monitor(calls(tmp_path, "quiet", usual(day)), result, "day", history=history)
    assert (len(quiet.alarms), quiet.tested_events) == (0, 170)

    # The other order of the couple's calls must not pass for evidence of a busy day.
    extra = [(day, "y", "x", 5000), (day, "e", "c", 100), (day, "new", "d", 3)]
    today = calls(tmp_path, "today", usual(day) + extra)
    found = monitor(today, result, "day", history=history)
    assert found.alarms["count"].to_dict() == {(day, "x", "y"): 5050, (day, "c", "e"): 120}
    assert found.new_labels.to_numpy().tolist() == [["a", "new", 3]]
    assert (found.untested_events, found.tested_events) == (3, 5270)
    with pytest.raises(InputError, match="'b' is an undirected mode"):
        monitor(today, result, "b")
