"""Giving the rows of a tensor's nonzeros new indices as they are read."""

import io
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_cpapr.store.location import Location, explained
from dask_cpapr.store.scratch import Piece
from dask_cpapr.utils.labels import UNKNOWN
from dask_cpapr.utils.nonzeros import Nonzeros


class RowMaps:
    """For each mode, the new index of each row; None if the rows keep their indices.

    Given a folder, the maps wait there in a file, so that they are not sent with every task.
    """

    def __init__(self, maps: Sequence[np.ndarray | None], folder: Location | None = None) -> None:
        self._maps, self.file = list(maps), None
        arrays = {str(mode): rows for mode, rows in enumerate(maps) if rows is not None}
        if folder is not None and arrays:
            self._maps, self.file = [None] * len(maps), folder / f"row-maps-{uuid.uuid4().hex}"
            np.savez(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
            with explained("write", self.file):
                self.file.write(buffer.getbuffer())

    def read(self) -> list[np.ndarray | None]:
        if self.file is None:
            return self._maps
        with explained("read", self.file), np.load(io.BytesIO(self.file.read())) as arrays:
            return [arrays.get(str(mode)) for mode in range(len(self._maps))]


def mapped(rows: np.ndarray | None, indices: np.ndarray) -> np.ndarray:
    return indices if rows is None else rows.take(indices)


@dataclass(frozen=True)
class Renumbered:
    """A piece in other rows, without those that map to UNKNOWN. Its mode n becomes `modes[n]`."""

    piece: Piece
    maps: RowMaps
    modes: Sequence[int] | None = None

    @property
    def nnz(self) -> int:
        return self.piece.nnz

    def read(self) -> Nonzeros:
        old, counts = self.piece.read()
        coords = np.empty(old.shape, np.int64)
        modes = self.modes or range(len(old))
        for indices, mode, rows in zip(old, modes, self.maps.read(), strict=True):
            coords[mode] = mapped(rows, indices)
        batch, is_known = Nonzeros(coords, counts), (coords != UNKNOWN).all(axis=0)
        return batch if is_known.all() else batch.take(np.flatnonzero(is_known))
