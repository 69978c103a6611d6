"""Known components, against a NumPy reference and planted catalogues."""

import numpy as np
import pandas as pd
import pytest
import reference
from catalogues import cosine, planted_catalogue
from helpers import labelled
from hypothesis import given
from hypothesis import strategies as st

import dask_cpapr as cp

METHODS = ("mu", "rowmu", "cd", "pdnr")
pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")


def columns_of(model, mode, names):
    return model.factors[mode][:, [model.names.index(name) for name in names]]


def free_violation(X, model, mode, names):
    """The KKT violation over all entries but the known ones."""
    worst = 0
    for n, factor in enumerate(model.factors):
        B = factor * model.weights
        found = np.abs(np.minimum(B, 1 - reference.phi(X, B, reference.pi(model.factors, n), n)))
        worst = max(worst, found[:, [n != mode or own not in names for own in model.names]].max())
    return worst


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("heavy", [None, 20])
def test_known_columns_stay_and_the_rest_is_optimal(method, heavy):
    import dask

    X = reference.planted_counts()
    X[3] = 0  # the known columns keep a row without events
    table = pd.DataFrame(np.random.default_rng(0).random((12, 2)) * 7, columns=["p", "q"])
    with dask.config.set({"cpapr.heavy-row": heavy}):
        result = cp.cp_apr(X, 4, method=method, known={0: table}, random_state=0, max_iter=5000)
    model = result.model
    np.testing.assert_allclose(columns_of(model, 0, "pq"), table / table.sum(), rtol=1e-12)
    assert result.converged
    assert result.kkt_violation == pytest.approx(free_violation(X, model, 0, "pq"), abs=1e-9)
    assert result.log_likelihood == pytest.approx(reference.log_likelihood(X, model), rel=1e-12)
    assert (np.diff(model.weights) <= 0).all()


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_mu_takes_the_steps_of_a_reference(seed, known):
    random = np.random.default_rng(seed)
    X = random.poisson(3, (6, 5, 4)) + 1
    factors = [random.dirichlet(np.ones(size), 3).T for size in X.shape]
    table, weights = pd.DataFrame(factors[1][:, :known]).add_prefix("c"), np.full(3, 100.0)
    how = {"max_iter": 2, "max_inner": 1, "tol": 0, "kappa": 0}
    found = cp.cp_apr(X, 3, init=(weights, factors), known={1: table}, **how).model
    for _ in range(2):
        for n in range(3):
            B = factors[n] * weights
            Phi = reference.phi(X, B, reference.pi(factors, n), n)
            Phi[:, : known * (n == 1)] = 1
            weights = (B * Phi).sum(axis=0)
            factors[n] = B * Phi / weights
    np.testing.assert_allclose(
        reference.means(found), reference.means(cp.KruskalModel(weights, factors))
    )


@pytest.mark.parametrize(
    "options",
    [
        {"search": 2},
        {"search": 1, "method": "mu"},
        {"init": "svd"},
        {"n_init": 3, "dtype": "float32", "method": "rowmu"},
        {"smoothing": 0.1, "dispersion": "auto", "search": 1},
        {"smoothing": "auto"},
        {"sparsity": {"sample": 5}, "smoothing": 0.01},
        {"missing": pd.DataFrame({"kind": ["k01"], "sample": ["s002"]})},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*missing cells are ignored")
def test_two_signatures_that_were_left_out_are_found(options):
    data = planted_catalogue(decoys=0)
    table, new = data.catalogue.iloc[::-1, 2:], data.catalogue.iloc[:, :2]
    how = {"method": "cd", "random_state": 0} | options
    model = cp.cp_apr(data.tensor, 6, known={"kind": table}, **how).model
    np.testing.assert_allclose(columns_of(model, 0, table), table.sort_index(), rtol=1e-9)
    assert cosine(new.to_numpy(), model.factors[0]).max(axis=1).min() > 0.98


def test_a_new_column_is_separated_from_one_that_every_sample_has():
    data = planted_catalogue(decoys=0, events=20_000)
    counts = data.counts + np.random.default_rng(1).poisson(
        np.outer(data.catalogue["S5"], 8 * data.exposures.sum(axis=1))
    )
    how = {"method": "cd", "random_state": 0, "sparsity": {1: 5}}
    model = cp.cp_apr(counts, 6, known={0: data.catalogue.iloc[:, 2:]}, **how).model
    assert cosine(data.catalogue.to_numpy()[:, :2], model.factors[0]).max(axis=1).min() > 0.99


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_a_component_that_is_not_needed_is_absent(method, smoothing):
    tensor = labelled(np.array([[30, 60], [10, 20], [0, 0]]), kind=list("abc"), sample=[1, 2])
    table = pd.DataFrame(
        {"used": [3, 1, 0, 0], "elsewhere": [0, 0, 1, 0], "unheard": [0, 0, 0, 1]}, list("abcd")
    )
    with pytest.warns(UserWarning, match="lacks 1 label of the catalogue, such as 'd'.*'unheard'"):
        result = cp.cp_apr(tensor, 3, method=method, known={"kind": table}, smoothing=smoothing)
    assert sorted(result.model.absent) == ["elsewhere", "unheard"]
    assert result.model.weights.tolist() == [pytest.approx(120, rel=1e-4), 0, 0]
    assert set(result.model.top(1)["name"]) == {"used"}
    assert "2 absent" in repr(result)


def test_a_label_that_the_catalogue_lacks_leaves_no_event_without_a_rate():
    tensor = labelled(np.array([[30, 60], [10, 20], [7, 1]]), kind=list("abc"), sample=[1, 2])
    known = {"kind": pd.DataFrame({"used": [1, 3]}, list("ba"))}
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        alone, more = (cp.cp_apr(tensor, rank, method="cd", known=known) for rank in (1, 2))
    assert "lacks 1 label of mode 'kind', such as 'c'" in str(caught[0].message)
    assert "8 of 128" in str(caught[0].message)
    assert alone.model.weights == pytest.approx([120])
    assert np.isfinite(alone.log_likelihood)
    assert more.model.predict([2, 0]) == pytest.approx(7, rel=1e-3)


def test_catalogues_for_two_modes_share_components_by_name():
    X = reference.planted_counts()
    first = pd.DataFrame({"p": np.arange(12) + 1.0, "q": np.ones(12)})
    second = pd.DataFrame({"r": np.arange(10) + 1.0, "q": np.arange(10)[::-1] + 1.0})
    model = cp.cp_apr(X, 4, method="cd", known={0: first, 1: second}, random_state=0).model
    np.testing.assert_allclose(columns_of(model, 0, "pq"), first / first.sum())
    np.testing.assert_allclose(columns_of(model, 1, "rq"), second / second.sum())


def test_a_result_repeats_saves_and_resumes(tmp_path):
    data = planted_catalogue(decoys=3)
    how = {"known": {"kind": data.catalogue.iloc[:, 1:]}, "sparsity": {"sample": "auto"}}
    how |= {"method": "cd", "random_state": 0}
    whole = cp.cp_apr(data.tensor, 9, **how)
    whole.save(tmp_path / "result")
    saved = cp.load_result(tmp_path / "result")
    assert (saved.model.names, saved.model.absent) == (whole.model.names, whole.model.absent)
    reference.assert_same_model(cp.cp_apr(data.tensor, **saved.options).model, whole.model)

    for stop in (2, whole.n_iter - 2):
        place = tmp_path / f"checkpoint-{stop}"
        cp.cp_apr(
            data.tensor, 9, checkpoint=place, callback=lambda r, n=stop: r.iteration == n, **how
        )
        assert cp.load_model(place).names[:8] == list(how["known"]["kind"])
        resumed = cp.cp_apr(data.tensor, 9, checkpoint=place, **how)
        reference.assert_same_model(resumed.model, whole.model)
        assert resumed.options["sparsity"] == whole.options["sparsity"]
    with pytest.raises(cp.InputError, match="another catalogue"):
        cp.cp_apr(data.tensor, 9, checkpoint=place, **how | {"known": {0: data.catalogue}})


def test_an_earlier_result_brings_its_catalogue_unless_that_is_turned_off():
    data = planted_catalogue(decoys=0)
    first = cp.cp_apr(data.tensor, 6, method="cd", known={0: data.catalogue.iloc[:, 1:]})
    again = cp.cp_apr(data.tensor, 6, method="cd", init=first, fixed=["kind"])
    assert again.model.names == first.model.names
    assert "S1" not in cp.cp_apr(data.tensor, 6, init=first, known={}, max_iter=1).model.names


@pytest.mark.parametrize("method", ["mu", "cd"])
def test_a_cluster_gives_the_same_model(client, method):
    data = planted_catalogue(decoys=2)
    how = {"known": {0: data.catalogue.iloc[:, 1:]}, "sparsity": {1: "auto"}, "method": method}
    how |= {"max_iter": 12, "random_state": 0}
    here, there = (cp.cp_apr(data.tensor, 8, client=own, **how) for own in (None, client))
    np.testing.assert_allclose(reference.means(there.model), reference.means(here.model), 1e-6)


GOOD = pd.DataFrame({"p": [1.0, 2.0]}, list("ab"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": GOOD}, "must be a dict by mode"),
        ({"known": {"kind": np.ones((2, 1))}}, "must be a DataFrame"),
        ({"known": {"nope": GOOD}}, "no mode 'nope'"),
        ({"known": {"kind": GOOD, 0: GOOD}}, "one mode twice"),
        ({"known": {"sample": GOOD}}, "it has 'a', for example, where the mode has 'x'"),
        ({"known": {0: -GOOD}}, "has -1.0 for 'a' in 'p'"),
        ({"known": {0: GOOD.assign(q=[1, None])}}, "has nan for 'b' in 'q'"),
        ({"known": {0: GOOD.assign(q=0)}}, "'q' is 0 in the whole catalogue"),
        ({"known": {0: GOOD[["p", "p"]]}}, "two components named 'p'"),
        ({"known": {0: GOOD.set_axis(["a", "a"])}}, "label 'a' twice"),
        ({"known": {0: GOOD.assign(q=1, r=2)}}, "counts the 3 known components"),
        ({"known": {0: GOOD, 1: GOOD.set_axis(["x", "y"])}}, "known or fixed in every mode"),
        (
            {"known": {0: GOOD.assign(q=1)}, "sparsity": {0: 5}},
            "Name a mode that is fitted: 'sample'",
        ),
        ({"sparsity": 5}, "must be a dict by mode"),
        ({"sparsity": {0: -1}}, "must earn"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_catalogues_and_charges_are_refused(options, message):
    tensor = labelled(np.array([[3, 1], [2, 5]]), kind=list("ab"), sample=list("xy"))
    with pytest.raises(cp.InputError, match=message):
        cp.cp_apr(tensor, 2, **options)
