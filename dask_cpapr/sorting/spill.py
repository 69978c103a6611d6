"""Files of nonzeros in the scratch folder."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dask_cpapr.nonzeros import Nonzeros, concatenate
from dask_cpapr.store.arrays import damaged
from dask_cpapr.store.location import Location, explained


class Piece(Protocol):
    """Nonzeros that a worker can get for itself; small to send, unless they are in memory."""

    @property
    def nnz(self) -> int:
        """How many there are at most."""

    def read(self) -> Nonzeros: ...


@dataclass(frozen=True)
class Held:
    """Nonzeros that stay in memory, in place of a file."""

    batch: Nonzeros

    @property
    def nnz(self) -> int:
        return self.batch.nnz

    @property
    def count_type(self) -> np.dtype:
        return self.batch.counts.dtype

    def between(self, start: int, stop: int) -> "Held":
        return Held(self.batch.between(start, stop))

    def read(self) -> Nonzeros:
        return self.batch


@dataclass(frozen=True)
class Spilled:
    """Nonzeros in a file, a fixed number of bytes each, so that any range is one read."""

    file: Location
    record: np.dtype
    nnz: int
    start: int = 0

    @property
    def count_type(self) -> np.dtype:
        return self.record["count"]

    def between(self, start: int, stop: int) -> "Spilled":
        return Spilled(self.file, self.record, min(stop, self.nnz) - start, self.start + start)

    def read(self) -> Nonzeros:
        size = self.record.itemsize
        with explained("read", self.file):
            first, last = self.start * size, (self.start + self.nnz) * size
            data = self.file.read(first, last) if self.nnz else b""
        if len(data) != self.nnz * size:
            raise damaged(self.file, "was cut short")
        records = np.frombuffer(data, self.record)
        coords = np.empty((self.record["coords"].shape[0], self.nnz), self.record["coords"].base)
        for mode, indices in enumerate(coords):
            indices[:] = records["coords"][:, mode]
        return Nonzeros(coords, records["count"].copy())


Kept = Held | Spilled


def spill(file: Location, batch: Nonzeros) -> Spilled:
    record = np.dtype(
        [("coords", batch.coords.dtype, (len(batch.coords),)), ("count", batch.counts.dtype)]
    )
    records = np.empty(batch.nnz, record)
    for mode, indices in enumerate(batch.coords):
        records["coords"][:, mode] = indices
    records["count"] = batch.counts
    with explained("write", file):
        file.write(records.view(np.uint8).data)
    return Spilled(file, record, batch.nnz)


def read_all(pieces: Sequence[Piece]) -> Nonzeros:
    return concatenate([piece.read() for piece in pieces])
