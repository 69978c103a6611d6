"""Decompressing, with a limit on how much a small file may grow."""

import bz2
import gzip
import lzma
import sys
from typing import IO, Any, Self

from dask_cpapr.errors import AbsurdSizeError
from dask_cpapr.utils.memory import MIB

COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
# Above this size, unpacking may enlarge a file only this many times. Real logs stay under 100.
_ANY_GROWTH_UP_TO, _MOST_GROWTH = 64 * MIB, 500


def check_growth(source: object, packed: int, unpacked: int) -> None:
    if unpacked > max(_ANY_GROWTH_UP_TO, _MOST_GROWTH * packed):
        raise AbsurdSizeError(
            f"{source} unpacks to more than {_MOST_GROWTH} times its size, which is above the "
            "limit. If you trust it and have the room, unpack it first."
        )


class Unpacked:
    """The content of a compressed stream, to be read from its start."""

    def __init__(
        self, packed: IO[bytes], compression: str, source: object, outer_size: int | None
    ) -> None:
        """`outer_size` is that of the outermost file, if the stream was itself unpacked."""
        self._packed, self._source, self._size = packed, source, 0
        self._outer_size = outer_size or sys.maxsize
        if compression == "zstd":
            import pyarrow as pa

            self._stream = pa.CompressedInputStream(packed, "zstd")
        else:
            openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
            self._stream = openers[compression](packed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stream.close()

    def read(self, size: int) -> bytes:
        data: bytes = self._stream.read(size)
        self._size += len(data)
        check_growth(self._source, min(self._packed.tell(), self._outer_size), self._size)
        return data

    def check_start(self) -> None:
        """Read on while the file grows too fast, so that it is refused before it is parsed."""
        while self.read(MIB) and self._size > _MOST_GROWTH * max(0, self._packed.tell() - MIB // 4):
            pass
