"""Sparse factors. Each row's support is checked by solving its neighbours with SciPy."""

import dask
import numpy as np
import pandas as pd
import pytest
import reference
from catalogues import planted_catalogue
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import gammaln

import dask_cpapr as cp
from dask_cpapr.sklearn import PoissonNMF

pytestmark = pytest.mark.filterwarnings("ignore::dask_cpapr.ConvergenceWarning")


def row_loss(x, W, support, theta):
    """The least loss of one row on this support."""
    W = W[:, support]

    def loss(logs):
        m = (W @ np.exp(logs)).clip(min=1e-300)
        if not theta:
            return m.sum() - x @ np.log(m)
        return (m * np.log1p(theta) / theta - gammaln(x + m / theta) + gammaln(m / theta)).sum()

    return minimize(loss, np.full(W.shape[1], np.log(x.sum() / W.shape[1])), jac="3-point").fun


def precision_and_recall(model, data):
    found = pd.DataFrame(model.factors[1] * model.weights > 0, columns=model.names)
    found, true = found[data.catalogue.columns].to_numpy(), data.exposures > 0
    return (found & true).sum() / found.sum(), (found & true).sum() / true.sum()


@pytest.mark.parametrize("theta", [0, 6])
def test_each_entry_earns_its_charge_and_no_zero_would(theta):
    data = planted_catalogue(decoys=2, samples=12, events=250, theta=theta)
    how = {"known": {0: data.catalogue}, "sparsity": {1: 3}, "dispersion": theta}
    model = cp.cp_apr(data.counts, 8, method="pdnr", random_state=0, **how).model
    gains = {True: [], False: []}
    for x, support in zip(data.counts.T, model.factors[1] * model.weights > 0, strict=True):
        own = row_loss(x, model.factors[0], support, theta)
        for other in support ^ np.eye(8, dtype=bool):
            if other.any():
                is_kept = bool(other.sum() < support.sum())
                gains[is_kept].append(abs(row_loss(x, model.factors[0], other, theta) - own))
    assert 3 - 1e-3 < min(gains[True]) < 6
    assert 1 < max(gains[False]) < 3 + 1e-3


@pytest.mark.parametrize("method", ["mu", "rowmu", "cd", "pdnr"])
@pytest.mark.parametrize("charge", [5, "auto"])
def test_the_signatures_of_each_sample_are_found(method, charge):
    data = planted_catalogue()
    how = {"known": {"kind": data.catalogue}, "method": method, "random_state": 0}
    result = cp.cp_apr(data.tensor, 16, sparsity={"sample": charge}, **how)
    assert min(precision_and_recall(result.model, data)) > 0.97
    assert precision_and_recall(cp.cp_apr(data.tensor, 16, max_iter=50, **how).model, data)[0] < 0.5
    assert result.converged
    B = result.model.factors[1] * result.model.weights
    Phi = reference.phi(data.counts, B, reference.pi(result.model.factors, 1), 1)
    assert result.kkt_violation == pytest.approx(
        np.abs(np.minimum(B, 1 - Phi))[B > 0].max(), abs=1e-9
    )


@pytest.mark.parametrize("dispersion", [0, "auto"])
def test_auto_allows_for_the_dispersion(dispersion):
    data = planted_catalogue(events=20_000, theta=10)
    how = {"known": {0: data.catalogue}, "method": "cd", "random_state": 0}
    auto = cp.cp_apr(data.counts, 16, sparsity={1: "auto"}, dispersion=dispersion, **how)
    assert min(precision_and_recall(auto.model, data)) > 0.95
    assert (
        precision_and_recall(cp.cp_apr(data.counts, 16, sparsity={1: 5}, **how).model, data)[0]
        < 0.8
    )


def groups(seed=0):
    """People x places x days, where each person is in one or two of four groups."""
    random = np.random.default_rng(seed)
    is_member = np.eye(4, dtype=bool)[np.arange(40) % 4] | (random.random((40, 4)) < 0.1)
    others = [random.dirichlet(np.ones(size), 4).T for size in (15, 12)]
    return random.poisson(np.einsum("ir,jr,kr->ijk", 300.0 * is_member, *others)), is_member


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"cpapr.heavy-row": 50},
        {"cpapr.split-row": 10**6, "cpapr.heavy-row": 50},
        {"cpapr.cache-limit": 0},
    ],
    ids=["light", "split", "heavy", "streamed"],
)
@pytest.mark.parametrize("method", ["rowmu", "cd"])
def test_people_are_in_few_learned_groups(settings, method):
    counts, is_member = groups()
    with dask.config.set(settings):
        model = cp.cp_apr(counts, 4, method=method, search=1, sparsity={0: 8}, random_state=0).model
    assert sorted(map(tuple, (model.factors[0] > 0).T)) == sorted(map(tuple, is_member.T))


@pytest.mark.slow
def test_split_rows_on_a_cluster(client):
    counts, _ = groups()
    how = {"method": "cd", "sparsity": {0: 8, 1: 2}, "random_state": 0, "max_iter": 8}
    with dask.config.set({"cpapr.heavy-row": 100}):
        here, there = (cp.cp_apr(counts, 4, client=own, **how) for own in (None, client))
    reference.assert_same_model(there.model, here.model, 1e-6)


@given(
    st.integers(0, 10**6),
    st.sampled_from([0.5, 5, 1e9]),
    st.sampled_from([(0,), (1,), (0, 2), (0, 1, 2)]),
    st.sampled_from(
        [{}, {"method": "cd"}, {"method": "pdnr", "smoothing": 0.1}, {"dispersion": 2}]
    ),
)
def test_no_event_is_left_without_a_rate(seed, charge, modes, options):
    counts = np.random.default_rng(seed).poisson(0.4, (6, 5, 4))
    how = {"sparsity": dict.fromkeys(modes, charge), "random_state": seed, "max_iter": 30}
    result = cp.cp_apr(counts, 3, **how, **options)
    assert reference.means(result.model)[counts > 0].min() > 1e-12
    assert result.log_likelihood == pytest.approx(reference.log_likelihood(counts, result.model))


def test_the_objective_never_falls_once_the_charges_apply():
    counts, _ = groups(1)

    def objective(sweeps):
        how = {"sparsity": {0: 2}, "random_state": 0, "callback": lambda r: r.iteration == sweeps}
        result = cp.cp_apr(counts, 5, method="cd", tol=0, **how)
        entries = np.count_nonzero(result.model.factors[0] * result.model.weights)
        return result.log_likelihood - 2 * entries

    assert (np.diff([objective(sweeps) for sweeps in (61, 64, 65, 66, 70, 80)]) > -1e-8).all()


@pytest.mark.parametrize("limit", [{"max_time": 0}, {"max_iter": 1}, {"max_time": 0, "search": 1}])
def test_a_fit_that_is_cut_short_still_has_its_zeros(limit):
    result = cp.cp_apr(groups()[0], 4, sparsity={0: "auto"}, random_state=0, **limit)
    assert (result.model.factors[0] == 0).mean() > 0.3
    assert result.options["sparsity"][0] > 0


def test_fold_in_and_intervals_keep_the_zeros_and_the_catalogue():
    data = planted_catalogue(samples=100)
    how = {"known": {0: data.catalogue}, "sparsity": {1: 8}, "method": "cd", "random_state": 0}
    result = cp.cp_apr(data.counts, 16, **how)
    model, events = result.model, result.model.factors[1] * result.model.weights
    folded = cp.fold_in(data.counts[:, :9], result, 1)
    assert folded.names == model.names
    np.testing.assert_allclose(folded.factors[1] * folded.weights, events[:9], rtol=1e-3)
    plain = cp.fold_in(data.counts[:, :9], result, 1, sparsity=0)
    assert np.count_nonzero(plain.factors[1] * plain.weights) > np.count_nonzero(events[:9])

    found = cp.intervals(data.counts, result, random_state=0)
    for bound in (found.lower, found.mean, found.upper):
        np.testing.assert_allclose(bound.factors[0], model.factors[0], rtol=1e-12)
        assert ((bound.factors[1] * bound.weights > 0) == (events > 0)).all()
    true = pd.DataFrame(data.exposures, columns=data.catalogue.columns)[model.names[:6]]
    true = (true / true.sum()).to_numpy()
    is_held = (found.lower.factors[1][:, :6] <= true) & (true <= found.upper.factors[1][:, :6])
    assert 0.9 < is_held[true > 0].mean() < 0.99


def test_the_estimator_gives_sparse_samples():
    data = planted_catalogue(decoys=0)
    estimator = PoissonNMF(6, sparsity="auto", search=1, random_state=0).fit(data.counts.T)
    W = estimator.transform(data.counts.T)
    assert np.count_nonzero(W) == pytest.approx(np.count_nonzero(data.exposures), rel=0.15)
    np.testing.assert_allclose(estimator.transform(data.counts.T[:3]), W[:3], rtol=1e-4)
