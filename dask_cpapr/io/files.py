"""From paths, globs, folders, URLs and archives to files that can be opened."""

import bz2
import glob
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import IO, Any

from dask.task_spec import Task

from dask_cpapr.errors import CPAPRError, InputError
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.formats import FORMATS
from dask_cpapr.runtime.executor import Executor, Placed, WorkersChanged, fresh_key
from dask_cpapr.store.location import Location, explained
from dask_cpapr.utils.checks import StorageOptions

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_SIGNATURES = {name: format.signature for name, format in FORMATS.items() if format.signature}
_SIGNATURES |= {"zip": rb"PK(\x03\x04|\x05\x06)", **_COMPRESSIONS}
_DEEPEST_NESTING = 3
_BROKEN_STREAM = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class SourceFile:
    name: str  # for messages
    location: Location
    member: str | None = None  # of a zip archive
    compression: str | None = None
    kind: str = "text"

    def __str__(self) -> str:
        return self.name

    @property
    def is_plain(self) -> bool:
        """Whether the bytes at `location` are the content."""
        return self.member is None and self.compression is None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, decompressed."""
        try:
            with ExitStack() as stack:
                stream = stack.enter_context(_open_location(self.location))
                if self.member is not None:
                    stream = stack.enter_context(_open_member(self, stream))
                if self.compression is not None:
                    stream = stack.enter_context(_decompressed(stream, self.compression))
                yield stream
        except _BROKEN_STREAM as error:
            if self.is_plain and not isinstance(error, zipfile.BadZipFile):
                raise InputError(f"Cannot read {self}: {error}. Check the path.") from error
            raise unreadable(self, self.compression or "zip", error) from error

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)


def unreadable(file: SourceFile, form: str, error: BaseException) -> InputError:
    return InputError(
        f"{file} is a damaged {form} file, or was cut short ({str(error).strip().rstrip('.')}). "
        "Copy, download or write it again."
    )


def find_files(paths: Sequence[Any], storage_options: StorageOptions) -> list[Location]:
    """The files that `paths` name, each once."""
    found: dict[str, Location] = {}
    for path in paths:
        for location in _expand(Location.parse(path, storage_options)):
            if location.url in found:
                raise InputError(f"{location} is given twice, which would double its counts.")
            found[location.url] = location
    return list(found.values())


def is_stream(location: Location) -> bool:
    """Whether `location` may be read only once and from its start: a download or a pipe."""
    if location.is_local:
        return not os.path.isfile(location.url)
    return location.is_http


def identify(location: Location, context: ReadContext) -> list[SourceFile]:
    """What `location` holds, told by its content."""
    file = SourceFile(str(location), location)
    return list(
        _identify(_copied_to_scratch(file, context) if is_stream(location) else file, context, 0)
    )


def workers_can_read(file: SourceFile, executor: Executor) -> bool:
    """Whether every worker sees this same file, so that its bytes need not be sent."""
    if executor.in_process:
        return True
    tasks = [
        Placed(Task(fresh_key("find-source"), _size_and_tail, file.location), worker.address)
        for worker in executor.workers()
    ]
    try:
        stamps = executor.run(tasks, [placed.task.key for placed in tasks])
    except WorkersChanged:
        return False
    return None not in stamps and set(stamps) == {_size_and_tail(file.location)}


def _size_and_tail(location: Location) -> tuple[int, bytes] | None:
    try:
        with explained("read", location):
            fs, path = location.filesystem()
            size = fs.size(path)
            return size, location.read(max(0, size - 1024), size)
    except CPAPRError:
        return None


def _expand(location: Location) -> list[Location]:
    if location.is_http or (file_type := location.file_type()) not in (None, "directory"):
        return [location]
    with explained("read", location):
        fs, path = location.filesystem()
        if file_type == "directory":
            below = _matches(fs, path, ["**"], lambda found: _is_hidden(found[len(path) :]))
            paths, problem = set(below), "is a folder with no files in it"
        elif glob.has_magic(path):
            parts = path.split("/")
            first = next(at for at, part in enumerate(parts) if glob.has_magic(part))
            matches = _matches(fs, "/".join(parts[:first]), parts[first:], _is_dot_file)
            paths, problem = set(matches), "matches no file"
        else:
            paths, problem = set(), "does not exist"
    if not paths:
        raise InputError(f"{location} {problem}. Check the path.")
    if location.is_local:
        return [Location(found) for found in sorted(paths)]
    # The URL may hold a host or a login that the file system's own paths lack.
    if location.url.endswith(path):
        prefix = location.url.removesuffix(path)
        return [Location(prefix + found, location.options) for found in sorted(paths)]
    return [Location(fs.unstrip_protocol(found), location.options) for found in sorted(paths)]


def _matches(fs: Any, folder: str, parts: list[str], skip: Callable[[str], bool]) -> Iterator[str]:
    """The files below `folder` that match a pattern, given as its parts between slashes.

    fsspec's `find` and `glob` would pass over a folder that fails to list, and lose its events.
    """
    part, *rest = parts
    if rest and not glob.has_magic(part):
        yield from _matches(fs, f"{folder}/{part}", rest, skip)
        return
    if rest and part == "**":
        yield from _matches(fs, folder, rest, skip)
    try:
        entries = fs.ls(folder or fs.root_marker, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return
    for entry in entries:
        path = entry["name"].rstrip("/")
        if path == folder.rstrip("/") or not fnmatchcase(path.rpartition("/")[2], part):
            continue
        if entry["type"] != "directory":
            if not rest and not skip(path):
                yield path
        elif (rest or part == "**") and not skip(f"{path}/"):
            yield from _matches(fs, path, parts if part == "**" else rest, skip)


def _is_dot_file(path: str) -> bool:
    return path.rpartition("/")[2].startswith(".")


def _is_hidden(path: str) -> bool:
    """Whether this is a file such as _SUCCESS or __MACOSX/._events.csv, or one of our own."""
    return re.search(r"(^|/)([._][^/=]*(/|$)|dask-cpapr-[^/]*/)|\.zarr/", path) is not None


def _identify(file: SourceFile, context: ReadContext, depth: int) -> Iterator[SourceFile]:
    head = file.head(512)
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, head)), "text")
    if depth > _DEEPEST_NESTING:
        raise InputError(f"{file} is an archive within archives. Unpack it first.")
    if kind == "text":
        yield file
    elif kind in _COMPRESSIONS and file.compression is None:
        yield from _identify(replace(file, compression=kind), context, depth)
    elif not file.is_plain:  # binary formats are read out of order
        yield from _identify(_copied_to_scratch(file, context), context, depth + 1)
    elif kind == "zip":
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            names = sorted(name for name in archive.namelist() if not name.endswith("/"))
        if found := [kind for kind, f in FORMATS.items() if f.members and f.members(names)]:
            yield replace(file, kind=found[0])
        elif not (members := [name for name in names if not _is_hidden(name)]):
            raise InputError(f"{file} is an archive with no files in it. Check the path.")
        else:
            for name in members:
                member = replace(file, name=f"{file}/{name}", member=name)
                yield from _identify(member, context, depth + 1)
    else:
        yield replace(file, kind=kind)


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


def _decompressed(stream: IO[bytes], compression: str) -> Any:
    if compression == "zstd":
        import pyarrow as pa

        return pa.CompressedInputStream(stream, "zstd")
    openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    return openers[compression](stream)
