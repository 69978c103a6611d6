"""Separating the learned columns of a matrix from the other components.

Adding t times column k to a learned column j, and taking t times column j from column k of the
other factor, changes no rate. So the likelihood cannot tell a new component from its mix with
known ones. Of those mixes, this takes the one with the most entries that are 0 within their noise.
"""

import numpy as np

from dask_cpapr.model import normalise_columns
from dask_cpapr.options import Options
from dask_cpapr.state import Point
from dask_cpapr.utils.order import top_rows

# An entry costs half the square of its size in standard errors, but a positive one at most this.
_MOST_COST = 5.0
# Among mixes that cost the same, the purest is best.
_COST_OF_MIXING = 1.0
_PASSES, _MOST_TRIED, _MOST_ROWS = 12, 24, 4000
_SETTLED, _LEAST_LEFT = 0.01, 1e-3


def standard_errors(A: np.ndarray, B: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those of A times the weights, under weighted least squares with the other factor B known."""
    weighted = B / (B @ weights).clip(min=1e-300)[:, np.newaxis]
    estimator = weighted @ np.linalg.pinv(B.T @ weighted, hermitian=True)
    return np.asarray(np.sqrt((A * weights) @ (B.T @ estimator**2)))


def unmixed(point: Point, options: Options) -> Point:
    """`point` with other learned columns in the mode of the catalogue."""
    mode, known = options.known.mode_of_matrix, len(options.known)
    live = np.flatnonzero(point.weights)
    W, H = point.factors[mode][:, live], point.factors[1 - mode][:, live] * point.weights[live]
    learned = np.flatnonzero(live >= known)
    for _ in range(_PASSES):
        if _unmix_once(W, H, learned.tolist(), point.dispersion) < _SETTLED:
            break
    weights, factors = point.weights.copy(), [factor.copy() for factor in point.factors]
    weights[live] = normalise_columns(H)
    factors[mode][:, live[learned]], factors[1 - mode][:, live] = W[:, learned], H
    return Point(weights, factors, dispersion=point.dispersion)


def _unmix_once(W: np.ndarray, H: np.ndarray, learned: list[int], theta: float) -> float:
    """Try each component's mixes, in place. Returns the largest amount that was moved."""
    events, spread, largest = H.sum(axis=0), np.sqrt(1 + theta), 0.0
    errors_of_W = (spread * standard_errors(W, H / events, events) / events).clip(min=1e-100)
    errors_of_H = (spread * standard_errors(H / events, W, events)).clip(min=1e-100)
    for k in np.argsort(-events).tolist():
        others = [j for j in learned if j != k]
        # It may be mixed into several learned columns, which must then move together.
        for J in [others] * (len(others) > 1) + [[j] for j in others]:
            shares = _lower_envelope(H[:, J], H[:, k], errors_of_H[:, k]) if J[1:] else np.ones(1)
            gained, lost = np.outer(W[:, k], shares), H[:, J] @ shares
            gaining = W[:, J].ravel(), gained.ravel(), errors_of_W[:, J].ravel()
            if t := _best_amount(gaining, (H[:, k], lost, errors_of_H[:, k])):
                # No entry becomes 0, so that no event loses its rate.
                W[:, J] = np.maximum(W[:, J] + t * gained, _LEAST_LEFT * W[:, J])
                H[:, k] = np.maximum(H[:, k] - t * lost, _LEAST_LEFT * H[:, k])
                sums = W[:, J].sum(axis=0)
                W[:, J], H[:, J] = W[:, J] / sums, H[:, J] * sums
                errors_of_W[:, J] /= sums
                largest = max(largest, abs(t))
    return largest


def _lower_envelope(columns: np.ndarray, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The direction of the sum of `columns` that fits `values` where those are lowest."""
    X, y, is_low = columns / errors[:, np.newaxis], values / errors, np.ones(len(values), bool)
    for _ in range(_PASSES):
        shares = np.linalg.lstsq(X[is_low], y[is_low], rcond=None)[0]
        is_low = y - X @ shares < np.sqrt(2 * _MOST_COST)
    return np.asarray(shares / (np.abs(shares).max() or 1))


_Side = tuple[np.ndarray, np.ndarray, np.ndarray]  # a column, its change, its standard errors


def _best_amount(gaining: _Side, losing: _Side) -> float:
    sides, amounts = [], [np.zeros(1)]
    for (values, change, errors), sign in ((gaining, 1), (losing, -1)):
        rows = top_rows(np.abs(change) / errors, _MOST_ROWS)
        z, step = values[rows] / errors[rows], change[rows] / errors[rows]
        sides.append((z, sign * step))
        if (moves := step > 1e-9 * np.abs(step).max()).any():
            # The amounts at which an entry reaches 0, before any is clearly below it.
            zeros = z[moves] / step[moves]
            zeros = zeros[zeros <= ((z[moves] + 4) / step[moves]).min()]
            amounts += (
                [-sign * np.quantile(zeros, np.linspace(0, 1, _MOST_TRIED))] if len(zeros) else []
            )
    t = np.concatenate(amounts)
    t = t[t > -0.99]
    costs = _COST_OF_MIXING * t / (1 + np.abs(t))
    for z, step in sides:
        moved = z + t[:, np.newaxis] * step
        costs += np.where(moved > 0, np.minimum(moved**2 / 2, _MOST_COST), moved**2 / 2).sum(axis=1)
    return float(t[costs.argmin()])
