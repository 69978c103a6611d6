"""Zarr arrays that are chunked along their first axis, compressed and checksummed."""

import math
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import VLenUTF8, blosc

from dask_cpapr.store.location import Location, damaged, explained
from dask_cpapr.store.locks import Hold
from dask_cpapr.store.root import require_current

TEXT = "string"
_LEVEL = 5
# The CRC32C of any data followed by its own CRC32C.
_CRC_RESIDUE = 0x48674BC7


@dataclass(frozen=True)
class StoredArray:
    location: Location
    shape: tuple[int, ...]
    dtype: str
    chunk: int
    hold: Hold | None = field(default=None, compare=False)  # an array may outlive its tensor

    def description(self) -> dict[str, Any]:
        return {"shape": list(self.shape), "dtype": self.dtype, "chunk": self.chunk}

    @property
    def _chunk_shape(self) -> tuple[int, ...]:
        return (self.chunk, *self.shape[1:])

    @property
    def _memory_type(self) -> np.dtype:
        return np.dtype(object) if self.dtype == TEXT else np.dtype(self.dtype).newbyteorder("<")

    @property
    def _typesize(self) -> int:
        """Shuffling by whole rows of indices puts each mode's high bytes side by side."""
        itemsize = 1 if self.dtype == TEXT else self._memory_type.itemsize
        row_bytes = itemsize * math.prod(self.shape[1:])
        return row_bytes if row_bytes < 256 else itemsize

    def create(self) -> None:
        import zarr
        from zarr.codecs import BloscCodec, Crc32cCodec

        codec = BloscCodec(cname="lz4", clevel=_LEVEL, shuffle="shuffle", typesize=self._typesize)
        with explained("write", self.location):
            zarr.create_array(
                self._zarr_store(),
                shape=self.shape,
                chunks=self._chunk_shape,
                dtype=self.dtype,
                compressors=[codec, Crc32cCodec()],
                chunk_key_encoding={"name": "default", "separator": "."},
                zarr_format=3,
            )

    def write(self, start: int, values: np.ndarray) -> None:
        """Write whole chunks from row `start`; no two writers may share a chunk.

        Zarr would send all threads' chunks through one event loop, which makes an append twice
        as slow. So this encodes them itself, as `create` has declared.
        """
        for first in range(0, len(values), self.chunk):
            chunk = np.ascontiguousarray(values[first : first + self.chunk], self._memory_type)
            if len(chunk) < self.chunk:
                filling = "" if self.dtype == TEXT else 0
                rest = np.full((self.chunk - len(chunk), *self.shape[1:]), filling, chunk.dtype)
                chunk = np.concatenate([chunk, rest], dtype=chunk.dtype)
            raw = VLenUTF8().encode(chunk) if self.dtype == TEXT else chunk.view(np.uint8)
            data = blosc.compress(raw, b"lz4", _LEVEL, blosc.SHUFFLE, typesize=self._typesize)
            with explained("write", self.location):
                checksum = google_crc32c.value(data).to_bytes(4, "little")
                self._file((start + first) // self.chunk).write(data + checksum)

    def flush(self, start: int, stop: int) -> None:
        """Make the chunks of these rows survive a loss of power."""
        for number in range(start // self.chunk, -(-stop // self.chunk)):
            self._file(number).flush_file()

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Rows `start` to `stop`.

        Zarr would read a missing chunk as zeros, would not name a damaged one, and
        takes longer than the kernel that uses the data. So this decodes the chunks itself.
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
        import zarr

        with explained("read", self.location):
            try:
                array = zarr.open_array(self._zarr_store(), mode="r", zarr_format=3)
                is_right = (array.shape, array.chunks) == (self.shape, self._chunk_shape)
                is_right &= self.dtype == TEXT or array.dtype == np.dtype(self.dtype)
            except (ValueError, KeyError, TypeError, FileNotFoundError):
                is_right = False
        if not is_right:
            require_current(self.location.parent)
            raise damaged(self.location / "zarr.json", "is missing or does not describe its array")

    def _file(self, number: int) -> Location:
        return self.location / f"c.{number}{'.0' * (len(self.shape) - 1)}"

    def _decode(self, number: int, into: np.ndarray) -> None:
        file = self._file(number)
        if (data := file.read_if_present()) is None:
            require_current(self.location.parent)
            raise damaged(file, "is missing")
        if len(data) < 20 or google_crc32c.value(data) != _CRC_RESIDUE:
            raise damaged(file, "fails its checksum: it was cut short or changed")
        compressed = memoryview(data)[:-4]
        if self.dtype == TEXT:
            into[:] = VLenUTF8().decode(blosc.decompress(compressed))
        elif int.from_bytes(data[4:8], "little") == into.nbytes:  # Blosc's decoded size
            blosc.decompress(compressed, into)
        else:
            raise damaged(file, "has the wrong size")

    def _zarr_store(self) -> Any:
        from zarr.storage import FsspecStore, LocalStore

        if self.location.is_local:
            return LocalStore(self.location.url)
        return FsspecStore.from_url(self.location.url, dict(self.location.options))
