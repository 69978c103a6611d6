"""Detecting what a file holds, and opening it through any archive or compression."""

import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

from dask.task_spec import Task

from dask_cpapr.errors import CPAPRError, InputError
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.formats import FORMATS
from dask_cpapr.io.listing import is_hidden, versioned_table
from dask_cpapr.io.unpacking import COMPRESSIONS, Unpacked, check_growth
from dask_cpapr.runtime.executor import Executor, Placed, WorkersChanged, fresh_key
from dask_cpapr.store.location import Location, explained

_SIGNATURES = {name: format.signature for name, format in FORMATS.items() if format.signature}
_SIGNATURES |= {"zip": rb"PK(\x03\x04|\x05\x06)", **COMPRESSIONS}
_DEEPEST_NESTING = 3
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
        if self.ends is not None and self.ends != _checksum_of_ends(self):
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


def _pinned(file: SourceFile, head: bytes) -> SourceFile:
    """`file` as it is now, so that every pass over it sees the same bytes."""
    with explained("read", file.location):
        fs, path = file.location.filesystem()
        size = fs.size(path)
    if head and not size:  # some file systems do not know it
        return file
    file = replace(file, size=size)
    return replace(file, ends=_checksum_of_ends(file)) if file.location.is_local else file


def _checksum_of_ends(file: SourceFile) -> int:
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


def identify(location: Location, context: ReadContext) -> list[SourceFile]:
    """The files at `location`, with the kind of each detected from its content."""
    file = SourceFile(str(location), location)
    file = _copied_to_scratch(file, context) if is_stream(location) else file
    return list(_identify(file, context, 0, []))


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


def _identify(
    file: SourceFile, context: ReadContext, depth: int, zipped: list[int]
) -> Iterator[SourceFile]:
    """`zipped` gathers the sizes of what the zip archives within one source hold."""
    head = file.head(512)
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, head)), "text")
    if depth > _DEEPEST_NESTING:
        raise InputError(
            f"{file} lies more than {_DEEPEST_NESTING} archives deep. Unpack it first."
        )
    if kind == "text":
        yield _pinned(file, head) if file.member is None else file
    elif kind in COMPRESSIONS and file.compression is None:
        with (file := replace(file, compression=kind)).open() as stream:
            stream.check_start()
        yield from _identify(file, context, depth, zipped)
    elif not file.is_plain:  # binary formats are read out of order
        copy = replace(_copied_to_scratch(file, context), outer_size=_outer_size(file))
        yield from _identify(copy, context, depth + (kind in COMPRESSIONS), zipped)
    elif kind == "zip":
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            names = sorted(name for name in archive.namelist() if not name.endswith("/"))
            size, outer_size = sum(info.file_size for info in archive.infolist()), _outer_size(file)
        found = [kind for kind, f in FORMATS.items() if f.members and f.members(names)]
        if found != ["npz"]:  # a dense array is mostly zeros, and is checked against the memory
            zipped.append(size)
            check_growth(file, outer_size, sum(zipped))
        if any("_delta_log/" in name for name in names):
            raise versioned_table(file, "a Delta Lake")
        if found:
            yield replace(file, kind=found[0])
        elif not (members := [name for name in names if not is_hidden(name)]):
            raise InputError(f"{file} is an archive with no files in it. Check the path.")
        else:
            for name in members:
                member = replace(file, name=f"{file}/{name}", member=name, outer_size=outer_size)
                yield from _identify(member, context, depth + 1, zipped)
    else:
        yield replace(file, kind=kind)


def _outer_size(file: SourceFile) -> int:
    with explained("read", file.location):
        fs, path = file.location.filesystem()
        return file.outer_size or int(fs.size(path))


class NeedsScratch(Exception):
    """This source cannot be read without a scratch folder."""


def _copied_to_scratch(file: SourceFile, context: ReadContext) -> SourceFile:
    """A plain copy of `file` in the scratch folder."""
    if context.scratch is None:
        raise NeedsScratch
    copy = context.piece_writer(2).new_file()
    with file.open() as stream:
        fs, path = copy.filesystem()
        with explained("write", copy):
            target = fs.open(path, "wb")
        try:
            while data := stream.read(2**20):
                with explained("write", copy):
                    target.write(data)
        finally:
            with explained("write", copy):
                target.close()
    return SourceFile(file.name, copy)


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
