"""The upper tail of the Poisson distribution, in logarithms."""

import numpy as np
from scipy import special

_SMALLEST_DIRECT = 1e-280
_LARGE_COUNT = 1e4
_FAR = 4.0  # standard deviations, from which on the continued fraction is exact at this depth
_DEPTH = 64


def log_tail(counts: np.ndarray, means: np.ndarray, log_means: np.ndarray) -> np.ndarray:
    """log P(X >= count) for positive counts. `log_means` tells means too small for a float."""
    counts = counts.astype(np.float64)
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
