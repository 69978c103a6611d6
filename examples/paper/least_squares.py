"""The two least-squares baselines of Table 1, for tensors with three modes."""

from functools import cache

import numba
import numpy as np
import pyttb

MAX_ITER = 200
TOL = 1e-8  # on the change in fit
_GUARD = 1e-12


@cache
def _mttkrp_for(rank):
    @numba.njit(fastmath=True)  # with the rank as a constant, its loop is unrolled
    def mttkrp(rows, second, third, values, second_factor, third_factor, product):
        for p in range(len(values)):
            i, j, k, value = rows[p], second[p], third[p], values[p]
            for r in range(rank):
                product[i, r] += value * second_factor[j, r] * third_factor[k, r]

    return mttkrp


class SparseTensor(pyttb.sptensor):
    """pyttb's sparse tensor with a compiled `mttkrp`, where nearly all of the time goes."""

    def __init__(self, tensor):
        coo = tensor.to_coo()
        super().__init__(coo.coords.T, coo.data.astype(float)[:, np.newaxis], coo.shape)
        self._coords = np.ascontiguousarray(coo.coords, np.uint32)

    def mttkrp(self, factors, mode):
        others = [other for other in range(3) if other != mode]
        indices = [self._coords[n] for n in (mode, *others)]
        matrices = [np.ascontiguousarray(factors[n]) for n in others]
        rank = matrices[0].shape[1]
        product = np.zeros((self.shape[mode], rank))
        _mttkrp_for(rank)(*indices, self.vals.ravel(), *matrices, product)
        return product


def cp_als(tensor, start):
    """pyttb's alternating least squares, whose factors may be negative."""
    weights, factors = start
    init = pyttb.ktensor([np.asfortranarray(factor) for factor in factors], weights)
    model, _, _ = pyttb.cp_als(
        tensor, len(weights), init=init, maxiters=MAX_ITER, stoptol=TOL, printitn=0
    )
    return model.weights, model.factor_matrices


def lee_seung(tensor, start, *, kappa=0.0, kappa_tol=1e-10):
    """Lee and Seung's multiplicative update for least squares.

    With `kappa` above 0, an entry that is under `kappa_tol` of its column's sum although the
    gradient would raise it is scooched by `kappa` of that sum, as in CP-APR.
    """
    weights, factors = start
    factors = [factors[0] * weights, *(factor.copy() for factor in factors[1:])]
    grams = [factor.T @ factor for factor in factors]
    norm, fit = tensor.norm(), 0.0
    for sweep in range(MAX_ITER):
        for mode, factor in enumerate(factors):
            data = tensor.mttkrp(factors, mode)
            gram = np.prod(grams[:mode] + grams[mode + 1 :], axis=0)
            if kappa and sweep:
                sums = factor.sum(axis=0)
                factor += kappa * sums * ((factor < kappa_tol * sums) & (data > factor @ gram))
            factor *= data / (factor @ gram + _GUARD)
            factor[factor < 1e-100] = 0  # or products of entries become denormal, and slow
            grams[mode] = factor.T @ factor
        residual = norm**2 - 2 * (data * factor).sum() + np.prod(grams, axis=0).sum()
        before, fit = fit, 1 - np.sqrt(abs(residual)) / norm
        if sweep and abs(fit - before) < TOL:
            break
    return np.ones(len(weights)), factors
