"""Compiling the kernels that `explore` needs last, so that another process finds them in the cache.

python -m dask_cpapr.kernels.ahead MODES INDEX_TYPE COUNT_TYPE
"""

import sys

import numpy as np

from dask_cpapr.kernels.gibbs import add_split
from dask_cpapr.kernels.layout import NARROW_PANEL, Block
from dask_cpapr.kernels.newton_rows import newton_rows
from dask_cpapr.kernels.phi import AnyRank, add_phi, log_rate_sum
from dask_cpapr.kernels.rowmu import RowOptions
from dask_cpapr.methods import CD


def compile_ahead(modes: int, index: str, count: str) -> None:
    """Run each on one nonzero, in the order in which they are needed."""
    starts, B = np.arange(2, dtype=np.uint32), np.ones((1, NARROW_PANEL))
    block = Block(np.zeros((1, modes - 1), index), np.ones(1, count), starts[:1], starts)
    factors = AnyRank([B] * (modes - 1))
    log_rate_sum(block, factors, B)
    newton_rows(CD, block, factors, B.copy(), 1, RowOptions(1, 0.0, 1.0))
    add_phi(block, factors, B, B.copy(), 1.0)
    add_split(block, factors, B, block.rows, 0, B.copy())


if __name__ == "__main__":
    compile_ahead(int(sys.argv[1]), *sys.argv[2:])
