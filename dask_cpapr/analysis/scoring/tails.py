"""The logarithm of the chance of a count as high, or as low, as the one that was seen.

With `theta` 0 a count is Poisson. Otherwise it is negative binomial, with a variance of
1 + theta times its mean. SciPy's tails underflow, and continued fractions take over there.
"""

import numpy as np
from scipy import special

_SMALLEST_DIRECT = 1e-280
_SMALLEST_SIZE = 1e-30
_LARGE_COUNT = 1e4
_FAR = 4.0  # standard deviations, from which on the continued fraction is exact at this depth
_DEPTH = 64


def log_upper_tail(
    counts: np.ndarray, means: np.ndarray, log_means: np.ndarray, theta: float = 0.0
) -> np.ndarray:
    """log P(X >= count) for positive counts. `log_means` is for means too small for a float."""
    counts = counts.astype(np.float64)
    if not theta:
        return _log_poisson_upper_tail(counts, means, log_means)
    # For a tiny mean, the tail is in proportion to it.
    sizes = np.maximum(means / theta, _SMALLEST_SIZE)
    scales = np.minimum(log_means - np.log(theta * _SMALLEST_SIZE), 0)
    return _log_beta(counts, sizes, theta) + scales


def log_lower_tail(counts: np.ndarray, means: np.ndarray, theta: float = 0.0) -> np.ndarray:
    """log P(X <= count)."""
    logs = -means * zero_exponent(theta)
    filled = np.flatnonzero((counts > 0) & (means > 0))
    counts, means = counts[filled].astype(np.float64), means[filled]
    if theta:
        logs[filled] = _log_beta(means / theta, counts + 1, 1 / theta)
        return logs
    with np.errstate(divide="ignore"):
        found = np.log(tails := special.gammaincc(counts + 1, means))
    far = np.flatnonzero(tails < _SMALLEST_DIRECT)
    counts, means = counts[far], means[far]
    # P(X <= x) / P(X = x) = m / (m - x + x / (m - x + 2 + 2(x - 1) / (m - x + 4 + ...))).
    fraction = means - counts + 2 * _DEPTH
    for level in range(_DEPTH, 0, -1):
        fraction = (
            means - counts + 2 * (level - 1) + level * (counts + 1 - level).clip(0) / fraction
        )
    found[far] = _log_mass(counts, means, np.log(means)) + np.log(means / fraction)
    logs[filled] = found
    return logs


def zero_exponent(theta: float) -> float:
    """The c for which the chance of a count of 0 is exp(-c times the mean)."""
    return float(np.log1p(theta) / theta) if theta else 1.0


def _log_beta(a: np.ndarray, b: np.ndarray, odds: float) -> np.ndarray:
    """The logarithm of the regularised incomplete beta function at odds / (1 + odds)."""
    x = odds / (1 + odds)
    with np.errstate(divide="ignore"):
        # The smaller of x and 1 - x has all its digits.
        values = special.betainc(a, b, x) if odds < 1 else special.betaincc(b, a, 1 / (1 + odds))
        logs = np.log(values)
    far = np.flatnonzero(values < _SMALLEST_DIRECT)
    a, b, fraction = a[far], b[far], 1.0
    for m in range(_DEPTH // 2, -1, -1):  # DLMF 8.17.22
        fraction = 1 - (a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1) * fraction)
        if m:
            fraction = 1 + m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m) * fraction)
    powers = -a * np.log1p(1 / odds) - b * np.log1p(odds)
    logs[far] = powers - special.betaln(a, b) - np.log(a * fraction)
    return logs


def _log_poisson_upper_tail(
    counts: np.ndarray, means: np.ndarray, log_means: np.ndarray
) -> np.ndarray:
    tails = special.gammainc(counts, means)
    with np.errstate(divide="ignore"):
        logs = np.log(tails)
    near_one = np.flatnonzero(tails > 0.99)
    logs[near_one] = np.log1p(-special.gammaincc(counts[near_one], means[near_one]))
    # SciPy's value underflows, and for large counts its series is cut short before that.
    is_far = (counts > _LARGE_COUNT) & (counts - means > _FAR * np.sqrt(counts))
    far = np.flatnonzero(is_far | (tails < _SMALLEST_DIRECT))
    counts, means = counts[far], means[far]
    logs[far] = _log_mass(counts, means, log_means[far]) + np.log(_tail_over_mass(counts, means))
    return logs


def _log_mass(counts: np.ndarray, means: np.ndarray, log_means: np.ndarray) -> np.ndarray:
    """log P(X = count)."""
    logs = counts * log_means - means - special.gammaln(counts + 1)
    # Near a large count those terms cancel; with Stirling's series the large parts never form.
    close = np.flatnonzero((counts > _LARGE_COUNT) & (means > counts / 2))
    count = counts[close]
    gap = means[close] - count
    logs[close] = count * np.log1p(gap / count) - gap
    logs[close] -= np.log(2 * np.pi * count) / 2 + 1 / (12 * count)
    return logs


def _tail_over_mass(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """P(X >= x) / P(X = x) = x / (x - m + m / (x - m + 1 + 2m / (x - m + 2 + ...)))."""
    excess = counts - means
    fraction = excess + _DEPTH
    for level in range(_DEPTH, 0, -1):
        fraction = excess + (level - 1) + level * means / fraction
    return counts / fraction
