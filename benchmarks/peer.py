"""Fit with another program, at its defaults. This runs in that program's own environment.

python peer.py PROGRAM RANK SEED NONZEROS.npz MODEL.npz
"""

import os
import sys
import time

import numpy as np
from scipy import sparse


def sklearn(coords, counts, shape, rank, seed):
    from sklearn.decomposition import NMF

    X = sparse.csr_matrix((counts, tuple(coords)), shape)
    nmf = NMF(rank, solver="mu", beta_loss="kullback-leibler", random_state=seed)
    return lambda: (np.ones(rank), [nmf.fit_transform(X), nmf.components_.T])


def poismf(coords, counts, shape, rank, seed):
    from poismf import PoisMF

    X = sparse.coo_matrix((counts, tuple(coords)), shape)

    def fit():
        model = PoisMF(k=rank, random_state=seed + 1).fit(X)
        return np.ones(rank), [model.A, model.B]

    return fit


def pygenten(coords, counts, shape, rank, seed):
    import pygenten

    X = pygenten.Sptensor(shape, np.ascontiguousarray(coords.T), counts)

    def fit():
        options = {"loss_function_type": "poisson", "seed": seed + 1, "gcp_seed": seed + 1}
        model = pygenten.gcp_sgd(X, rank=rank, printitn=0, **options)[0]
        return np.array(model.weights), [np.array(factor) for factor in model.factor_matrices]

    return fit


def pyttb(coords, counts, shape, rank, seed):
    import pyttb

    X = pyttb.sptensor(coords.T, counts[:, np.newaxis], shape)
    random = np.random.default_rng(seed)
    start = pyttb.ktensor([random.random((size, rank)) for size in shape])

    def fit():
        model = pyttb.cp_apr(X, rank, algorithm="pdnr", init=start, printitn=0)[0]
        return model.weights, model.factor_matrices

    return fit


if __name__ == "__main__":
    program, rank, seed, source, target = sys.argv[1:]
    with np.load(source) as data:
        arrays = (
            data["coords"].astype(np.int64),
            data["counts"] * 1.0,
            tuple(data["shape"].tolist()),
        )
    prepare = {part.__name__: part for part in (sklearn, poismf, pygenten, pyttb)}[program]
    fit = prepare(*arrays, int(rank), int(seed))
    began = time.perf_counter()
    weights, factors = fit()
    np.savez(target, *factors, weights=weights, seconds=time.perf_counter() - began)
    os._exit(0)  # pygenten aborts if Python frees its arrays at exit
