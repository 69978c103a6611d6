"""Reading a result: the names of components, their distinctive labels, and their groups."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st

import dask_cpapr
from dask_cpapr import InputError, KruskalModel
from dask_cpapr.groups import component_groups


def with_a_hub():
    """The hub heads both components, and sets neither apart."""
    hosts = [[0.6, 0.6], [0.3, 0], [0.1, 0.1], [0, 0.3]]
    labels = [["hub", "mail", "shared", "web"], [25, 443]]
    return KruskalModel([70, 30], [hosts, np.eye(2)], mode_names=["host", "port"], labels=labels)


def test_names_and_distinctive_labels_pass_over_the_busiest_label():
    model = with_a_hub()
    assert model.names == ["port 25, mail", "port 443, web"]
    assert model.top(1).query("mode == 'host'")["label"].tolist() == ["hub", "hub"]
    top = model.top(1, by="distinctive").query("mode == 'host'")
    assert top[["label", "share", "name"]].to_numpy().tolist() == [
        ["mail", pytest.approx(0.3), "port 25, mail"],
        ["web", pytest.approx(0.3), "port 443, web"],
    ]
    with pytest.raises(InputError, match="distinctive"):
        model.top(by="lift")


def test_the_command_shows_names_and_distinctive_labels(tmp_path):
    with_a_hub().save(tmp_path / "model")
    shown = cli("top", tmp_path / "model", "-k", 1, "--by", "distinctive").out
    assert "Component 1 (port 443, web): 30 events (30.0%)\n  host  web (30%)" in shown
    assert cli("top", tmp_path / "model", "--json").json["names"] == with_a_hub().names


@given(st.integers(1, 8), st.integers(1, 4), st.integers(0, 99))
def test_any_model_has_distinct_names_whole_memberships_and_numbered_groups(rank, size, seed):
    random = np.random.default_rng(seed)
    factors = [random.integers(0, 2, (size, rank)) for _ in range(3)]  # with repeats and zeros
    model = KruskalModel(random.integers(0, 3, rank), factors)
    assert len(set(model.names)) == rank
    np.testing.assert_allclose(model.memberships(1).sum(axis=1), 1)
    groups = component_groups(model, None)
    assert set(groups) == set(range(groups.max() + 1))


def classes(random, parts, modes):
    """A column for each class, repeated with a little noise for each of its parts."""
    of_class = np.repeat(np.arange(len(parts)), parts)
    columns = [random.dirichlet(np.full(40, 0.2), len(parts)).T[:, of_class] for _ in range(modes)]
    return of_class, [own * random.uniform(0.8, 1.2, own.shape) for own in columns]


@pytest.mark.parametrize("seed", range(5))
def test_components_that_differ_in_one_mode_are_one_group(seed):
    random = np.random.default_rng(seed)
    of_class, alike = classes(random, [4, 3, 2, 1], modes=2)
    hours = random.dirichlet(np.full(24, 0.2), 10).T
    model = KruskalModel(np.ones(10), [alike[0], hours, alike[1]])
    assert component_groups(model, None).tolist() == of_class.tolist()
    # With a second mode that differs, they are patterns of their own.
    apart = KruskalModel(np.ones(10), [*alike, np.eye(10), np.eye(10)])
    assert len(set(component_groups(apart, None))) == 10


def test_a_mode_in_which_all_are_alike_joins_none():
    random = np.random.default_rng(0)
    days = np.tile([5, 5, 5, 5, 5, 1, 1], 8)[:, np.newaxis] * random.uniform(0.9, 1.1, (56, 6))
    model = KruskalModel(np.arange(6, 0, -1), [np.eye(6), days])
    assert component_groups(model, None).tolist() == list(range(6))


def test_known_components_stay_apart():
    _, alike = classes(np.random.default_rng(0), [2, 2], modes=2)
    model = KruskalModel(np.ones(4), [*alike, np.eye(4)], names=["a", "b", None, None])
    groups = component_groups(model, None)
    assert groups[0] != groups[1]
    assert groups[2] == groups[3]


def test_the_groups_of_a_contact_log_are_its_classes(tmp_path):
    random, rows = np.random.default_rng(0), []
    for number in range(3):
        # Other pupils lead in the morning than in the afternoon, so a class takes two components.
        for hours, shares in ((range(6), np.arange(1, 13)), (range(6, 12), np.arange(12, 0, -1))):
            pairs = 12 * number + random.choice(12, (4000, 2), p=shares / 78)
            rows.append(np.column_stack([pairs, random.choice(hours, 4000)]))
    events = pd.DataFrame(np.vstack(rows), columns=["a", "b", "hour"])
    tensor = dask_cpapr.ingest(events, tmp_path / "x", modes=list(events), undirected=("a", "b"))
    result = dask_cpapr.cp_apr(tensor, 6, method="cd", search=2, ftol=1e-7, random_state=0)
    shares = result.model.memberships("a").T.groupby(result.groups).sum().T
    assert shares.shape == (36, 3)
    assert (shares.idxmax(axis=1).groupby(shares.index // 12).nunique() == 1).all()
    assert (shares.max(axis=1) > 0.99).all()
    result.save(tmp_path / "result")
    assert dask_cpapr.load_result(tmp_path / "result").groups.tolist() == result.groups.tolist()
    assert cli("top", tmp_path / "result").out.count("are one pattern, group") == 3


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_equal_shares_are_listed_alike_for_every_seed(method):
    """Rows 0 and 2 of each mode have 7 events."""
    X = np.array([[1, 2, 4], [3, 0, 0], [3, 1, 3]])
    for seed in range(20):
        model = dask_cpapr.cp_apr(X, 1, method=method, random_state=seed).model
        assert model.names == ["mode0 0, mode0 2"]
        for by in ("share", "distinctive"):
            assert model.top(3, by=by)["label"].tolist() == [0, 2, 1, 0, 2, 1]


def test_equal_components_keep_their_order():
    model = KruskalModel([0.3, 0.1 + 0.2], [np.eye(2)] * 3)
    assert component_groups(model, None).tolist() == [0, 1]
