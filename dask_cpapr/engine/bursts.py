"""Counts as the bursts that are expected behind them, which is the E step under dispersion."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_cpapr.engine.objective import bursts_per_event
from dask_cpapr.engine.partitions import Partition, as_index
from dask_cpapr.engine.placement import Engine, Precision, Share, other_factors
from dask_cpapr.engine.tree import Partial
from dask_cpapr.kernels.bursts import bursts_in
from dask_cpapr.kernels.layout import Block
from dask_cpapr.runtime.worker_state import WorkerState


def share_to_fit(engine: Engine, mode: int, factors: Sequence[Any], weights: Any) -> Any:
    """`engine.share`, with the counts that the update of `mode` is to fit."""
    if not (theta := engine.objective.dispersion):
        return engine.share
    arguments = engine.share, mode, factors, weights, theta, engine.precision.double
    return engine.graph.keep(_as_bursts, *arguments, is_own=True)[0]


def total_bursts(engine: Engine, factors: Sequence[Any], weights: Any, theta: float) -> float:
    """The bursts that are expected behind all counts, times their mean size."""
    graph, mode = engine.graph, engine.job.modes[-1]
    model = [graph.resident(factor) for factor in factors], weights
    arguments = engine.share, mode, *model, theta, engine.precision.double
    return float(graph.run(graph.reduce(graph.send("sum-bursts", _total, *arguments)))[0].total)


def _as_bursts(
    state: WorkerState,
    share: Share,
    mode: int,
    factors: Sequence[np.ndarray],
    weights: np.ndarray,
    theta: float,
    precision: Precision,
) -> Share:
    others, size = other_factors(state, mode, factors, precision), 1 / bursts_per_event(theta)

    def convert(rows: np.ndarray, blocks: Iterator[Block]) -> Iterator[Block]:
        B = factors[mode][as_index(rows)] * (weights / theta)
        return (block._replace(counts=bursts_in(block, others, B, size)) for block in blocks)

    converted: Share = defaultdict(list)
    for key in (mode, "whole"), (mode, "split"):
        converted[key] = [replace(partition, convert=convert) for partition in share[key]]
    return converted


def _total(state: WorkerState, share: Share, mode: int, *model: Any) -> Partial:
    def total(partition: Partition) -> float:
        return math.fsum(block.counts.sum() for block in partition)

    bursts = _as_bursts(state, share, mode, *model)
    return Partial(total=math.fsum(state.map(total, bursts[mode, "whole"] + bursts[mode, "split"])))
