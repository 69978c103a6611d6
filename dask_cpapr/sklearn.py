"""Poisson matrix factorization as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy import sparse

from dask_cpapr.analysis.fold_in import fold_in
from dask_cpapr.errors import InputError, import_extra
from dask_cpapr.model import KruskalModel
from dask_cpapr.result import fitted_charges
from dask_cpapr.solvers.api import cp_apr
from dask_cpapr.utils.checks import check_rank

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["PoissonNMF"]

_FORMATS = ("csr", "csc", "coo")


class PoissonNMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Factorize a matrix of counts X as W @ H, by Poisson likelihood.

    The loss is that of scikit-learn's ``NMF(beta_loss="kullback-leibler")``. Each row of H sums to
    1, so W holds each sample's events in each component.

    Parameters
    ----------
    n_components : int, optional
        The rank. By default it is the number of features, as for ``NMF``.
    init : {"svd", "random"}, default "svd"
        "svd" starts from the leading singular vectors, as ``NMF`` does.
    method : {"cd", "pdnr", "rowmu", "mu"}, default "cd"
        The solver. See `dask_cpapr.cp_apr`.
    tol : float, default 1e-4
        Stop once the KKT violation is below this.
    ftol : float or None, default 1e-6
        Also stop once a sweep improves the log-likelihood by less than this fraction.
    max_iter : int, default 1000
        The most sweeps.
    n_init : int, default 1
        How many starts to try. All except the first are random.
    search : int, default 0
        Rounds of adding and merging components, to reach a higher likelihood.
    smoothing : float, default 0
        Events added to every entry of W and H during the fit, so that H has no zeros.
    sparsity : float or "auto", default 0
        The log-likelihood that each nonzero entry of W must earn. The others are exactly 0.
    random_state : int or RandomState, optional
        The seed of the SVD and of random starts.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        H, with the largest component first.
    n_components_ : int
        The rank.
    n_features_in_ : int
        The number of columns of X.
    n_iter_ : int
        The number of sweeps.
    log_likelihood_ : float
        The log-likelihood of the training data.
    sparsity_ : float
        The charge that was used, which `transform` applies too.

    Examples
    --------
    >>> from dask_cpapr.sklearn import PoissonNMF
    >>> X = np.array([[4, 2, 0], [8, 4, 0], [0, 0, 5]])
    >>> PoissonNMF(2, random_state=0).fit_transform(X).round(2).tolist()
    [[6.0, 0.0], [12.0, 0.0], [0.0, 5.0]]
    """

    sparsity: Any = 0.0  # older pickles have neither
    sparsity_ = 0.0

    def __init__(
        self,
        n_components: int | None = None,
        *,
        init: str = "svd",
        method: str = "cd",
        tol: float = 1e-4,
        ftol: float | None = 1e-6,
        max_iter: int = 1000,
        n_init: int = 1,
        search: int = 0,
        smoothing: float = 0.0,
        sparsity: float | str = 0.0,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.method = method
        self.tol = tol
        self.ftol = ftol
        self.max_iter = max_iter
        self.n_init = n_init
        self.search = search
        self.smoothing = smoothing
        self.sparsity = sparsity
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the components, and return the estimator.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_samples, n_features)
            The counts.
        y : None
            Ignored.

        Examples
        --------
        >>> from dask_cpapr.sklearn import PoissonNMF
        >>> X = np.array([[4, 2, 0], [8, 4, 0], [0, 0, 5]])
        >>> PoissonNMF(2, random_state=0).fit(X).components_.round(2).tolist()
        [[0.67, 0.33, 0.0], [0.0, 0.0, 1.0]]
        """
        self._fit(self._counts(X, reset=True))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Find W, the events of each sample in each component.

        Parameters
        ----------
        X : array or sparse matrix of shape (n_samples, n_features)
            The counts. Features that never occurred in the fit are ignored.

        Examples
        --------
        >>> from dask_cpapr.sklearn import PoissonNMF
        >>> X = np.array([[4, 2, 0], [8, 4, 0], [0, 0, 5]])
        >>> PoissonNMF(2, random_state=0).fit(X).transform([[2, 1, 4]]).round(2).tolist()
        [[3.0, 4.0]]
        """
        check_is_fitted(self)
        return self._weights(self._counts(X, reset=False))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Compute the expected counts, W @ H.

        Parameters
        ----------
        X : array of shape (n_samples, n_components)
            W, as `transform` returns it.

        Examples
        --------
        >>> from dask_cpapr.sklearn import PoissonNMF
        >>> X = np.array([[4, 2, 0], [8, 4, 0], [0, 0, 5]])
        >>> PoissonNMF(2, random_state=0).fit(X).inverse_transform([[3, 4]]).round(2).tolist()
        [[2.0, 1.0, 4.0]]
        """
        check_is_fitted(self)
        return np.asarray(check_array(X, accept_sparse=True) @ self.components_)

    def _counts(self, X: Any, *, reset: bool) -> sparse.csr_array:
        how = {"accept_sparse": _FORMATS, "dtype": np.float64, "ensure_non_negative": True}
        return sparse.csr_array(validate_data(self, X, reset=reset, **how))

    def _fit(self, counts: sparse.csr_array) -> None:
        if self.init not in ("svd", "random"):
            raise InputError(f"init must be 'svd' or 'random', not {self.init!r}.")
        given = counts.shape[1] if self.n_components is None else self.n_components
        rank, options = check_rank(given, "n_components"), self.get_params()
        del options["n_components"]
        if not isinstance(self.sparsity, Mapping):
            options["sparsity"] = {0: self.sparsity or 0}
        result = cp_apr(counts, rank, **options | {"init": "svd" if self.init == "svd" else None})
        self.components_ = np.ascontiguousarray(result.model.factors[1].T)
        self.n_components_, self.n_iter_ = rank, result.n_iter
        self.log_likelihood_ = result.log_likelihood
        self.sparsity_ = float(fitted_charges(result).get(0, 0))

    def _weights(self, counts: sparse.csr_array) -> np.ndarray:
        """The likeliest W for the components. Each sample's row depends on that sample alone."""
        columns, rank = self.components_.T, self.n_components_
        counts = counts.multiply(columns.any(axis=1)).tocsr()
        if not counts.count_nonzero():
            return np.zeros((counts.shape[0], rank))
        model = KruskalModel(np.ones(rank), [np.ones((1, rank)), columns])
        folded = fold_in(counts, model, 0, tol=min(self.tol, 1e-6), sparsity=self.sparsity_)
        return np.asarray(folded.factors[0] * folded.weights)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.sparse = True
        return tags
