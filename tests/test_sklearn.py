import subprocess
import sys

import numpy as np
import pytest
from reference import dispersed_counts
from scipy import sparse
from sklearn.decomposition import NMF
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from dask_cpapr import InputError
from dask_cpapr.sklearn import PoissonNMF


@pytest.mark.slow
def test_scikit_learns_own_checks():
    check_estimator(PoissonNMF(2))


def test_topics_of_texts():
    texts = ["cat dog cat", "dog dog cat pet", "tax bank tax", "bank loan tax", "pet cat"]
    pipeline = make_pipeline(CountVectorizer(), PoissonNMF(2, random_state=0))
    W = pipeline.fit_transform(texts)
    np.testing.assert_allclose(W, [[3, 0], [4, 0], [0, 3], [0, 3], [2, 0]], atol=1e-3)
    np.testing.assert_allclose(
        pipeline.transform(["loan cat cat", "new"]), [[2, 1], [0, 0]], atol=1e-3
    )
    assert pipeline.transform(["new"]).tolist() == [[0, 0]]
    assert pipeline.get_feature_names_out().tolist() == ["poissonnmf0", "poissonnmf1"]


def test_the_fit_is_as_likely_as_scikit_learns_and_ignores_unseen_features():
    random = np.random.default_rng(0)
    X = dispersed_counts(random.gamma(0.5, 2, (60, 3)) @ random.gamma(0.5, 2, (3, 40)), 0, random)
    X[:, 7] = 0
    ours, theirs = PoissonNMF(3, random_state=0), NMF(3, solver="mu", beta_loss="kullback-leibler")

    def likelihood(estimator):
        means = estimator.inverse_transform(estimator.fit_transform(sparse.csr_matrix(X)))
        return X[X > 0] @ np.log(means[X > 0]) - means.sum()

    assert 0 <= likelihood(ours) - ours.log_likelihood_ < 0.1  # transform solves for W again
    assert ours.log_likelihood_ >= likelihood(theirs)
    np.testing.assert_allclose(ours.transform(X + 5 * np.eye(40)[7]), ours.transform(X))


@pytest.mark.parametrize("options", [{"n_components": 0}, {"init": "nndsvd"}, {"method": "x"}])
def test_bad_parameters_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        PoissonNMF(**options).fit(np.ones((3, 3)))


def test_the_package_loads_scikit_learn_only_when_asked():
    code = (
        "import sys, dask_cpapr; from dask_cpapr import *; assert 'sklearn' not in sys.modules; "
        "print(dask_cpapr.sklearn.PoissonNMF(3))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed == "PoissonNMF(n_components=3)\n"
