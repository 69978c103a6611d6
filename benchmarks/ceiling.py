"""How far the Phi kernel is from this machine's limits, on one thread at rank 16.

    python benchmarks/ceiling.py

Two stripped kernels bound it. One fetches the same factor rows and only multiplies and adds
them: the limit of the caches. The other is the real kernel with every index 0, so that all
its rows are in the first-level cache: the limit of its arithmetic.
"""

import argparse
import timeit
from typing import Any

import numba
import numpy as np
from measuring import main, print_table
from workloads import Workloads

import dask_cpapr
from dask_cpapr.engine.partitions import row_groups
from dask_cpapr.kernels.layout import padded_factor
from dask_cpapr.kernels.machine import pointer, pointers
from dask_cpapr.kernels.phi import add_phi, fetch_ahead, fetch_limit, pi_at
from dask_cpapr.kernels.vectors import total, zeros
from dask_cpapr.tensor import sorted_copy

RANK = 16


@numba.njit
def fetch_only(others: Any, factors: Any) -> float:
    like, tables, indices = zeros(factors[0], RANK), pointers(factors), pointer(others, 0)
    even, odd, limit = like, like, fetch_limit(factors, len(others))
    for p in range(0, len(others) - 1, 2):
        if p < limit:
            fetch_ahead(like, tables, RANK, indices, p)
            fetch_ahead(like, tables, RANK, indices, p + 1)
        even = even + pi_at(like, tables, RANK, indices, p, 0)
        odd = odd + pi_at(like, tables, RANK, indices, p + 1, 0)
    return total(even + odd)


def ceiling(workloads: Workloads, arguments: argparse.Namespace) -> None:
    def row(name: str) -> tuple[Any, ...]:
        tensor = dask_cpapr.open_tensor(workloads.store(name))
        group = row_groups(sorted_copy(tensor, 0), tensor.nnz)["whole"]
        block = next(iter(group.partitions(1, 2**21)[0]))
        B, *rest = (np.random.default_rng(0).random((size, RANK)) for size in tensor.shape)
        factors, Phi = tuple(padded_factor(f, B.dtype) for f in rest), np.zeros_like(B)
        in_cache = block._replace(others=np.zeros_like(block.others)), tuple(f[:1] for f in factors)

        calls = (
            lambda: add_phi(block, factors, B, Phi, 0.0),
            lambda: fetch_only(block.others, factors),
            lambda: add_phi(*in_cache, B, Phi, 0.0),
        )
        turns = [[timeit.timeit(call, number=1) for call in calls] for _ in range(60)]
        real, caches, arithmetic = np.min(turns, axis=0) / len(block.counts) * 1e9
        binds = "caches" if caches > arithmetic else "arithmetic"
        return name, real, caches, arithmetic, binds, f"{max(caches, arithmetic) / real:.0%}"

    header = "workload", "kernel", "fetching alone", "arithmetic alone", "limit", "share reached"
    print_table("Nanoseconds per nonzero", header, map(row, ("paper", "large", "skew")))


if __name__ == "__main__":
    main(__doc__, {"ceiling": ceiling})
