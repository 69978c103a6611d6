"""Zarr arrays that are chunked along their first axis, compressed and checksummed."""

import math
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from dask_cpapr.errors import StoreError
from dask_cpapr.store.location import Location, explained

TEXT = "string"
# The CRC32C of any data followed by its own CRC32C.
_CRC_RESIDUE = 0x48674BC7


@dataclass(frozen=True)
class StoredArray:
    location: Location
    shape: tuple[int, ...]
    dtype: str
    chunk: int

    def description(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "dtype": self.dtype, "chunk": self.chunk}

    @property
    def _chunk_shape(self) -> tuple[int, ...]:
        return (self.chunk, *self.shape[1:])

    @property
    def _memory_type(self) -> np.dtype:
        return np.dtype(object) if self.dtype == TEXT else np.dtype(self.dtype).newbyteorder("<")

    def create(self) -> None:
        import zarr
        from zarr.codecs import BloscCodec, Crc32cCodec

        # Shuffling by whole rows of indices puts each mode's high bytes side by side.
        itemsize = 1 if self.dtype == TEXT else self._memory_type.itemsize
        row_bytes = itemsize * math.prod(self.shape[1:])
        typesize = row_bytes if row_bytes < 256 else itemsize
        with explained("write", self.location):
            zarr.create_array(
                self._zarr_store(),
                shape=self.shape,
                chunks=self._chunk_shape,
                dtype=self.dtype,
                compressors=[
                    BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=typesize),
                    Crc32cCodec(),
                ],
                chunk_key_encoding={"name": "default", "separator": "."},
                zarr_format=3,
            )

    def write(self, start: int, values: np.ndarray) -> None:
        """Write whole chunks from row `start`; no two writers may share a chunk."""
        with explained("write", self.location):
            # A chunk of zeros is written too, so that a missing chunk always means damage.
            array = self._open("r+").with_config({"write_empty_chunks": True})
            array[start : start + len(values)] = values

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows `start` to `stop`.

        Zarr would pass a missing chunk off as zeros, would not name a damaged one, and
        takes longer than the kernel that it feeds. So this decodes the chunks itself.
        """
        stop = self.shape[0] if stop is None else stop
        values = np.empty((stop - start, *self.shape[1:]), self._memory_type)
        for number in range(start // self.chunk, -(-stop // self.chunk)):
            first = number * self.chunk
            low, high = max(first, start), min(first + self.chunk, stop)
            wanted = values[low - start : high - start]
            if len(wanted) == self.chunk:
                self._decode(number, wanted)
            else:
                whole = np.empty(self._chunk_shape, self._memory_type)
                self._decode(number, whole)
                wanted[:] = whole[low - first : high - first]
        return values

    def verify_metadata(self) -> None:
        """Check the file by which other Zarr readers know this array."""
        with explained("read", self.location):
            try:
                array = self._open("r")
                is_right = (array.shape, array.chunks) == (self.shape, self._chunk_shape)
                is_right &= self.dtype == TEXT or array.dtype == np.dtype(self.dtype)
            except (ValueError, KeyError, TypeError, FileNotFoundError):
                is_right = False
        if not is_right:
            raise damaged(self.location / "zarr.json", "is missing or does not describe its array")

    def _decode(self, number: int, into: np.ndarray) -> None:
        file = self.location / f"c.{number}{'.0' * (len(self.shape) - 1)}"
        if (data := file.read_if_present()) is None:
            raise damaged(file, "is missing, or the store was replaced while in use")
        if len(data) < 20 or google_crc32c.value(data) != _CRC_RESIDUE:
            raise damaged(file, "fails its checksum: it was cut short or changed")
        compressed = memoryview(data)[:-4]
        if self.dtype == TEXT:
            into[:] = VLenUTF8().decode(blosc.decompress(compressed))
        elif int.from_bytes(data[4:8], "little") == into.nbytes:  # Blosc's decoded size
            blosc.decompress(compressed, into)
        else:
            raise damaged(file, "has the wrong size")

    def _open(self, mode: Any) -> Any:
        import zarr

        return zarr.open_array(self._zarr_store(), mode=mode, zarr_format=3)

    def _zarr_store(self) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.location.is_local:
            return LocalStore(self.location.url)
        return FsspecStore.from_url(self.location.url, dict(self.location.options))


def damaged(file: Location, problem: str) -> StoreError:
    return StoreError(
        f"The store is damaged: {file} {problem}. Restore it from a copy, or make it again."
    )
