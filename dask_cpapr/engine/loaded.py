"""A partition on its worker: the blocks that it keeps, and those that it reads every round."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dask.sizeof import sizeof

from dask_cpapr.engine.partitions import Partition
from dask_cpapr.kernels.layout import Block, kernel_count_type, kernel_index_type, tiled
from dask_cpapr.runtime.executor import read_ahead
from dask_cpapr.store.copies import Span


@dataclass(frozen=True)
class Loaded:
    first: int
    kept: list[Block]
    streamed: list[list[Span]]

    def __iter__(self) -> Iterator[Block]:
        yield from self.kept
        if self.streamed:
            yield from read_ahead(map(read_block, self.streamed))


@sizeof.register(Loaded)
def _bytes_held(loaded: Loaded) -> int:
    spans = (span for block in loaded.streamed for span in block)
    kept = sum(array.nbytes for block in loaded.kept for array in block)
    return kept + sum(span.rows.nbytes + span.starts.nbytes for span in spans)


def load(partition: Partition, keep: int, tiles: tuple[Sequence[int], int] | None) -> Loaded:
    """Read the first `keep` blocks, in tiles if the arguments of `tiled` are given."""
    blocks = map(read_block, partition.blocks[:keep])
    kept = [block if tiles is None else tiled(block, *tiles) for block in blocks]
    return Loaded(partition.first, kept, partition.blocks[keep:])


def read_block(spans: Sequence[Span]) -> Block:
    others, counts = zip(*(span.read_compressed() for span in spans), strict=True)
    ends = np.cumsum([0, *(span.nnz for span in spans)], dtype=np.uint32)
    starts = [span.starts[:-1] + start for span, start in zip(spans, ends, strict=False)]
    return Block(
        _joined(others, kernel_index_type(others[0].dtype)),
        _joined(counts, kernel_count_type(counts[0].dtype)),
        np.concatenate([span.rows for span in spans]),
        np.concatenate([*starts, ends[-1:]]),
    )


def _joined(parts: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
    if len(parts) == 1:
        return np.ascontiguousarray(parts[0], dtype)
    return np.concatenate(parts, dtype=dtype, casting="unsafe")
