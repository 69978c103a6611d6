"""The floating-point mode, which each architecture sets in its own way."""

import numpy as np

from dask_cpapr.kernels.phi import multiply


def test_a_kernel_flushes_denormals_and_then_restores_the_mode():
    B, Phi = np.array([[1e-300, 1e-300]]), np.array([[1e-10, 1e-5]])
    multiply(B, Phi)
    assert B.tolist() == [[0.0, 1e-300 * 1e-5]]
    assert (np.array([1e-300]) * 1e-10).view(np.int64)[0] > 0
