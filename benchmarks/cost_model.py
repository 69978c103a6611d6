"""What a sweep costs on a cluster. docs/scaling.md explains it; scale_out.py finds the costs."""

from collections.abc import Sequence
from typing import NamedTuple

INNER_STEPS = 10


class Costs(NamedTuple):
    """A worker's CPU seconds for each, at rank 16."""

    nonzero: float  # in one mode, for all inner steps, with the factors in the cache
    row: float  # for all inner steps, beside its nonzeros
    entry: float  # of the model, which every worker assembles and extrapolates
    byte: float  # that it receives, and as many that it sends


class Central(NamedTuple):
    """CPU seconds of the driver and the scheduler, for one number of workers."""

    exchange: float  # of one mode's rows
    tree: float  # with a leaf on every worker


class Site(NamedTuple):
    """A cluster with a machine for each worker."""

    threads: int = 16
    link_speed: float = 10e9 / 8  # bytes a second
    memory_speed: float = 4e9  # the same for one core, when all of them read


class Sweep(NamedTuple):
    """Seconds of one sweep, by cause. They are added up, although some overlap."""

    nonzeros: float
    model: float
    network: float
    scheduler: float


def project(
    costs: Costs,
    central: Central,
    site: Site,
    shape: Sequence[int],
    nnz: int,
    split_modes: int,
    method: str,
    workers: int,
) -> Sweep:
    """One sweep of "mu" or "rowmu" at rank 16, for factors that are large and have no zeros."""
    modes, entries, row_bytes = len(shape), 16 * sum(shape), 16 * 8
    # Such factors outgrow the cache, so a pass fetches each nonzero's other rows from memory.
    fetching = (modes - 1) * row_bytes / site.memory_speed
    # The link and the thread that feeds it work at the same time.
    seconds_per_model = 8 * entries * max(1 / site.link_speed, costs.byte)
    models, trees = (workers - 1) / workers, 1 + INNER_STEPS * split_modes
    if method == "mu":
        # A large Phi is computed one step at a time. It goes to the tree's root, the scheduler
        # and the driver in turn, and the new factor comes back by the scheduler.
        fetching, models = INNER_STEPS * fetching, (1 + INNER_STEPS) * (2 + models)
        trees = INNER_STEPS * (modes + split_modes)
    solving = modes * nnz * (costs.nonzero + fetching) + sum(shape) * costs.row
    return Sweep(
        nonzeros=solving / (workers * site.threads),
        model=entries * costs.entry / (site.threads if method == "rowmu" else 1),
        network=models * seconds_per_model,
        scheduler=modes * central.exchange + trees * central.tree,
    )
