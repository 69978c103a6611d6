"""A source file, and opening it through any archive or compression."""

import io
import lzma
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

from dask.task_spec import Task

from dask_cpapr.errors import CPAPRError, InputError
from dask_cpapr.io.unpacking import Unpacked
from dask_cpapr.runtime.executor import Executor, Placed, WorkersChanged, fresh_key
from dask_cpapr.store.location import Location, explained

_END_BYTES = 2**12
ALL_LINES = range(1, sys.maxsize)
_BROKEN_STREAM = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class SourceFile:
    name: str  # for messages
    location: Location
    member: str | None = None  # of a zip archive
    compression: str | None = None
    kind: str = "text"
    size: int | None = None  # the bytes at `location` to read; a log may have gained more since
    ends: int | None = None  # a checksum of the first and the last of them
    outer_size: int | None = None  # of the file that was given, if this was unpacked from it
    stop: int | None = None  # the bytes of the content to read
    lines: range = ALL_LINES  # only the records that end in these count

    def __str__(self) -> str:
        return self.name

    @property
    def is_plain(self) -> bool:
        """Whether the bytes at `location` are the content."""
        return self.member is None and self.compression is None

    @contextmanager
    def open(self) -> Iterator[Any]:
        """The content, decompressed."""
        try:
            with ExitStack() as stack:
                stream: Any = stack.enter_context(_open_location(self.location))
                if self.size is not None:
                    stream = _FirstBytes(stream, self.size, self)
                if self.member is not None:
                    stream = stack.enter_context(_open_member(self, stream))
                if self.compression is not None:
                    unpacked = Unpacked(stream, self.compression, self, self.outer_size)
                    stream = stack.enter_context(unpacked)
                yield stream if self.stop is None else _FirstBytes(stream, self.stop, self)
        except _BROKEN_STREAM as error:
            if isinstance(error, FileNotFoundError) and self.ends is not None:
                raise self.changed() from error
            if self.is_plain and not isinstance(error, zipfile.BadZipFile):
                raise InputError(f"Cannot read {self}: {error}. Check the path.") from error
            raise unreadable(self, self.compression or "zip", error) from error

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def check_unchanged(self) -> None:
        """Each pass opens the file by its name, which after a rotation is another file's."""
        if self.ends is not None and self.ends != checksum_of_ends(self):
            raise self.changed()

    def changed(self) -> InputError:
        return InputError(f"{self} changed while it was read, as by a rotation. Run this again.")


class _FirstBytes(io.BufferedIOBase):
    """The first `size` bytes of a stream."""

    def __init__(self, stream: IO[bytes], size: int, file: SourceFile) -> None:
        self._stream, self._size, self._file, self._position = stream, size, file, 0

    def readable(self) -> bool:
        return True

    def read(self, size: int | None = -1) -> bytes:
        left = self._size - self._position
        wanted = left if size is None or size < 0 else min(size, left)
        if not (data := self._stream.read(wanted)) and wanted:
            raise self._file.changed()
        self._position += len(data)
        return data

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = self._stream.seek(offset, whence)
        return self._position


def checksum_of_ends(file: SourceFile) -> int:
    with replace(file, compression=None, stop=None).open() as stream:
        first = stream.read(_END_BYTES)
        stream.seek(max(0, (file.size or 0) - _END_BYTES))
        return zlib.crc32(first + stream.read(_END_BYTES))


def unreadable(file: SourceFile, form: str, error: BaseException) -> InputError:
    return InputError(
        f"{file} is a damaged {form} file, or was cut short ({str(error).strip().rstrip('.')}). "
        "Copy, download or write it again."
    )


def is_stream(location: Location) -> bool:
    """Whether `location` may be read only once and from its start: a download or a pipe."""
    if location.is_local:
        return not os.path.isfile(location.url)
    return location.is_http


def workers_can_read(file: SourceFile, executor: Executor) -> bool:
    """Whether every worker sees this same file, so that its bytes need not be sent."""
    if executor.in_process:
        return True
    tasks = [
        Placed(Task(fresh_key("find-source"), _size_and_tail, file), worker.address)
        for worker in executor.workers()
    ]
    try:
        stamps = executor.run(tasks, [placed.task.key for placed in tasks])
    except WorkersChanged:
        return False
    return None not in stamps and set(stamps) == {_size_and_tail(file)}


def _size_and_tail(file: SourceFile) -> tuple[int, bytes] | None:
    location = file.location
    try:
        with explained("read", location):
            fs, path = location.filesystem()
            size = file.size or fs.size(path)
            return size, location.read(max(0, size - 1024), size)
    except CPAPRError:
        return None


@contextmanager
def _open_location(location: Location) -> Iterator[IO[bytes]]:
    if location.is_local:
        with open(location.url, "rb") as file:
            yield file
    elif is_stream(location):
        from http.client import HTTPException
        from urllib.request import Request, urlopen

        try:
            request = Request(location.url, headers=location.options.get("headers", {}))
            with urlopen(request, timeout=60) as response:
                yield response
                if response.length:
                    raise OSError("the download was cut short")
        except HTTPException as error:
            raise OSError(f"the download failed with {type(error).__name__}") from error
    else:
        with explained("read", location):
            fs, path = location.filesystem()
            remote = fs.open(path, "rb", block_size=2**22)
        with remote:
            yield remote


def _open_member(file: SourceFile, stream: IO[bytes]) -> IO[bytes]:
    try:
        return zipfile.ZipFile(stream).open(str(file.member))
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise InputError(f"Cannot unpack {file}: {error}. Unpack it first.") from error
