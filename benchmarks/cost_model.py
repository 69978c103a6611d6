"""What a round costs: its tasks and bytes, and the time that they take. See docs/clusters.md."""

import math
from collections.abc import Sequence
from typing import NamedTuple

INNER_STEPS = 10
FAN_IN = 16  # the Dask setting cpapr.fan-in
FAN_OUT = 4  # workers that fetch a factor from one worker


class Costs(NamedTuple):
    """Seconds for each."""

    round: float
    task: float
    byte: float  # sent from one process to another
    number: float  # of nonzeros x modes x rank, on one core


class Site(NamedTuple):
    """A cluster with a machine for each worker."""

    costs: Costs  # a task's is only what the driver and the scheduler spend on it
    threads: int = 16
    link_speed: float = 10e9 / 8  # bytes a second
    memory_speed: float = 4e9  # the same for one core, when all of them read


def tasks_in_round(threads: int) -> int:
    """A leaf for each thread, and the tasks of the tree above them."""
    tasks = level = threads
    while level > 1:
        tasks += level // FAN_IN + (level % FAN_IN > 1)
        level = math.ceil(level / FAN_IN)
    return tasks


def factor_bytes(rows: float, rank: int) -> float:
    """The size of a factor, and so of its B and its Phi."""
    return 8 * rows * rank


def copies_in_series(workers: int) -> int:
    """How many copies of a factor are sent, one after another, until every worker has it."""
    copies, reached, level = 2, 1, 1  # to the scheduler, then to the first worker
    while reached < workers:
        copies += min(FAN_OUT, workers - reached)
        level *= FAN_OUT
        reached += level
    return copies


class Sweep(NamedTuple):
    """Seconds of one sweep, by cause."""

    compute: float
    steps: float  # moving B and Phi
    factors: float
    latency: float


def project(
    site: Site, shape: Sequence[int], nnz: int, rank: int, method: str, workers: int
) -> Sweep:
    """One sweep of "mu" or "rowmu", for a tensor with large factors."""
    costs, modes, cores = site.costs, len(shape), workers * site.threads
    # Such factors outgrow the cache, so each nonzero fetches its other modes' rows from memory.
    uncached = max(costs.number, 8 * (modes - 1) / modes / site.memory_speed)
    if method == "mu":
        number, moves, rounds = INNER_STEPS * uncached, INNER_STEPS, INNER_STEPS
    else:  # one round for the light rows, whose Pi stays in the cache, and more for the few heavy
        number = uncached + (INNER_STEPS - 1) * costs.number
        moves, rounds = 1, 1 + INNER_STEPS
    model_seconds = factor_bytes(sum(shape), rank) * (costs.byte + 1 / site.link_speed)
    # B goes by the scheduler to the workers, and Phi by the tree's root and the scheduler back.
    hops = 5 - 1 / workers
    tasks = rounds * tasks_in_round(cores) + workers
    return Sweep(
        compute=modes * number * nnz * modes * rank / cores,
        steps=moves * hops * model_seconds,
        factors=copies_in_series(workers) * model_seconds,
        latency=modes * (rounds * costs.round + tasks * costs.task),
    )
