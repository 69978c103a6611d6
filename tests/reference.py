"""CP-APR in plain NumPy on dense arrays, written from the paper and sharing no code with ours."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Fitted(NamedTuple):
    weights: np.ndarray
    factors: list
    converged: bool
    n_iter: int
    inner_steps: list
    scooches: list
    is_tied: bool  # whether rounding decided a scooch or a stop


def unfolded(X, mode):
    return np.moveaxis(X, mode, 0).reshape(X.shape[mode], -1)


def pi(factors, mode):
    """The Khatri-Rao product of the other factors, with rows in the order of `unfolded`."""
    others = [factor for n, factor in enumerate(factors) if n != mode]
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), others)


def phi(X, B, Pi, mode, eps=1e-280):
    return unfolded(X, mode) / np.maximum(B @ Pi.T, eps) @ Pi


def normalised(B):
    sums = B.sum(axis=0)
    return sums, np.where(sums > 0, B / np.where(sums > 0, sums, 1), 1 / len(B))


def algorithm_3(
    X, init, *, max_iter=1000, max_inner=10, tol=1e-4, kappa=0.01, kappa_tol=1e-10, eps=1e-280
):
    sums, A = map(list, zip(*map(normalised, init[1]), strict=True))
    weights = init[0] * np.prod(sums, axis=0)
    Phi = [np.zeros_like(factor) for factor in A]
    steps, scooches, is_tied = [], [], False
    for sweep in range(1, max_iter + 1):  # noqa: B007
        converged = True
        steps.append(0)
        scooches.append(0)
        for n in range(X.ndim):
            is_small = A[n] < kappa_tol
            S = kappa * (is_small & (Phi[n] > 1))
            is_tied |= bool(kappa and (is_small & (abs(Phi[n] - 1) < 1e-9)).any())
            scooches[-1] += np.count_nonzero(S)
            B, Pi = (A[n] + S) * weights, pi(A, n)
            for _ in range(max_inner):
                Phi[n] = phi(X, B, Pi, n, eps)
                steps[-1] += 1
                violation = abs(np.minimum(B, 1 - Phi[n])).max()
                is_tied |= bool(tol and abs(violation - tol) < 1e-12)
                if violation < tol:
                    break
                converged = False
                B = B * Phi[n]
            weights, A[n] = normalised(B)
        if converged:
            break
    return Fitted(weights, A, converged, sweep, steps, scooches, is_tied)


def means(model):
    shape = [len(factor) for factor in model.factors]
    return ((model.factors[0] * model.weights) @ pi(model.factors, 0).T).reshape(shape)


def log_likelihood(X, model):
    M = means(model)
    with np.errstate(divide="ignore"):
        return (X[X > 0] * np.log(M[X > 0])).sum() - M.sum()


def kkt_violation(X, model):
    """For a model whose columns sum to 1."""
    Bs = [factor * model.weights for factor in model.factors]
    Phis = [phi(X, B, pi(model.factors, n), n) for n, B in enumerate(Bs)]
    return max(abs(np.minimum(B, 1 - Phi)).max() for B, Phi in zip(Bs, Phis, strict=True))


def objective(X, model, observed=True, alpha=0.0, fixed=()):
    """The log-likelihood of the `observed` cells, plus alpha times the sum of log A."""
    M, is_counted = means(model), (X > 0) & observed
    logs = sum(np.log(A).sum() for n, A in enumerate(model.factors) if alpha and n not in fixed)
    return (X[is_counted] * np.log(M[is_counted])).sum() - (M * observed).sum() + alpha * logs


def objective_violation(X, model, observed=True, alpha=0.0, fixed=()):
    """The KKT violation of `objective`, in B = A x weights for each mode that is not fixed."""
    observed, worst = np.broadcast_to(observed, X.shape), 0.0
    for n in set(range(X.ndim)) - set(fixed):
        B, Pi = model.factors[n] * model.weights, pi(model.factors, n)
        gradient = unfolded(observed, n) @ Pi - phi(X * observed, B, Pi, n)
        if alpha:
            gradient += alpha * (len(B) / model.weights - 1 / B)
        worst = max(worst, abs(np.minimum(B, gradient)).max())
    return worst


def observed_cells(shape, tables):
    """True for the cells that no row of `tables` matches. Their columns are mode0, mode1, ..."""
    observed = np.ones(shape, bool)
    for table in tables:
        for row in table.to_dict("records"):
            observed[tuple(row.get(f"mode{n}", slice(None)) for n in range(len(shape)))] = False
    return observed


def assert_same_model(found, expected, tolerance=1e-9):
    """Equal weights and factors. Components of equal weight may come in either order."""
    left = list(range(len(expected.weights)))
    scale = max(1, expected.weights.sum())

    def distance(r, s):
        columns = zip(found.factors, expected.factors, strict=True)
        gaps = [abs(a[:, r] - b[:, s]).max() for a, b in columns]
        return max(abs(found.weights[r] - expected.weights[s]) / scale, *gaps)

    assert len(found.weights) == len(left)
    for r in range(len(left)):
        nearest = min(left, key=lambda s, r=r: distance(r, s))
        assert distance(r, nearest) <= tolerance, (r, distance(r, nearest))
        left.remove(nearest)


def random_start(shape, rank, seed=0):
    random = np.random.default_rng(seed)
    return random.random(rank) + 0.5, [random.random((size, rank)) + 0.01 for size in shape]


def planted_counts(shape=(12, 10, 8), rank=3, events=4000, seed=0):
    """Counts with real components in them, on which every method converges soon."""
    random = np.random.default_rng(seed)
    factors = [normalised(random.random((size, rank)) ** 5)[1] for size in shape]
    rates = (factors[0] @ pi(factors, 0).T).reshape(shape)
    return random.poisson(rates * events / rank)


def dispersed_counts(means, theta, random):
    """Negative binomial counts with a variance of 1 + theta times the means."""
    return random.poisson(random.gamma(means / theta, theta) if theta else means)


def dispersed_objective(X, model, theta, observed=True, alpha=0.0, fixed=()):
    """`objective` with SciPy's negative binomial in place of the Poisson."""
    M, observed = means(model), np.broadcast_to(observed, X.shape)
    is_counted = observed & ((M > 0) | (X > 0))
    logs = sum(np.log(A).sum() for n, A in enumerate(model.factors) if alpha and n not in fixed)
    x, m = X[is_counted], M[is_counted]
    terms = stats.nbinom.logpmf(x, m / theta, 1 / (1 + theta)) + special.gammaln(x + 1)
    return terms.sum() + alpha * logs


def dispersed_slopes(X, M, theta):
    """The derivative of each cell's log-likelihood by its mean."""
    r = np.where(X > 0, M / theta, 1)
    return (special.digamma(X + r) - special.digamma(r) - np.log1p(theta)) / theta


def dispersed_violation(X, model, theta, observed=True, alpha=0.0, fixed=()):
    slopes, worst = dispersed_slopes(X * observed, means(model), theta) * observed, 0.0
    for n in set(range(X.ndim)) - set(fixed):
        B = model.factors[n] * model.weights
        gradient = -unfolded(slopes, n) @ pi(model.factors, n)
        if alpha:
            gradient += alpha * (len(B) / model.weights - 1 / B)
        worst = max(worst, abs(np.minimum(B, gradient)).max())
    return worst


def in_bursts(bursts, sizes):
    """Counts of events, given counts of bursts and a function that draws so many sizes."""
    cells = np.repeat(np.arange(bursts.size), bursts.ravel())
    return np.bincount(cells, sizes(len(cells)), bursts.size).reshape(bursts.shape).astype(int)


def coverage(found, truth, model):
    """The shares of all true entries, and of the large ones, that lie inside their intervals."""
    true, fitted = np.vstack(truth.factors), np.vstack(model.factors)
    cosines = (true / np.linalg.norm(true, axis=0)).T @ (fitted / np.linalg.norm(fitted, axis=0))
    order = optimize.linear_sum_assignment(cosines, maximize=True)[1]
    lower, upper = (np.vstack(bound.factors)[:, order] for bound in (found.lower, found.upper))
    is_held = (lower <= true) & (true <= upper)
    return is_held.mean(), is_held[np.vstack([f > 1 / len(f) for f in truth.factors])].mean()
