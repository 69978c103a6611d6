"""A path or fsspec URL that means the same on every machine, and safe writes of files there."""

import errno
import glob
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import permutations
from typing import IO, Any

import fsspec

from dask_cpapr.errors import (
    CPAPRError,
    InputError,
    OutputExistsError,
    StoreError,
    import_extra,
    logger,
)
from dask_cpapr.utils.checks import StorageOptions, brief
from dask_cpapr.utils.system import (
    absolute_path,
    is_invalid_name,
    link_if_absent,
    replace_file,
    retry_while_in_use,
    sync_folder,
    sync_to_disk,
)

PARTIAL_SUFFIX = ".dask-cpapr-partial"
_NOT_FOUND = (FileNotFoundError, NotADirectoryError)
# A scheme has two letters or more, so that C://data is a path on a drive.
_PROTOCOL = re.compile(r"([a-zA-Z][a-zA-Z0-9+:]+)://")


@dataclass(frozen=True)
class Location:
    url: str  # a local path is absolute, and has forward slashes even on Windows
    options: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def parse(cls, path: Any, storage_options: StorageOptions = None) -> "Location":
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"Expected a path or a URL, not {brief(path)}.")
        text = os.fspath(path)
        if _PROTOCOL.match(text) and not text.startswith("file://"):
            return cls(text.rstrip("/"), dict(storage_options or {}))
        return cls(absolute_path(text))

    @classmethod
    def optional(cls, path: Any, storage_options: StorageOptions) -> "Location | None":
        return None if path is None else cls.parse(path, storage_options)

    def __str__(self) -> str:
        """The URL for messages, without a password or a signed query."""
        return self.url if self.is_local else re.sub(r"(?<=://)[^/]*@|\?.*", "", self.url)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url.rstrip('/')}/{name}", self.options)

    @property
    def is_local(self) -> bool:
        return not _PROTOCOL.match(self.url)

    @property
    def is_http(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def is_s3(self) -> bool:
        return self.url.startswith(("s3://", "s3a://"))

    @property
    def name(self) -> str:
        return posixpath.basename(self.url)

    @property
    def parent(self) -> "Location":
        """The folder above. The root of a disk, such as / or C:/, is its own parent."""
        return Location((os.path if self.is_local else posixpath).dirname(self.url), self.options)

    @property
    def enclosing_folder(self) -> "Location":
        """Where to put files beside this one: its parent, or itself if it is a whole bucket."""
        return self if not self.is_local and self.url.count("/") < 3 else self.parent

    def resolved(self) -> "Location":
        """This location with any symbolic links followed."""
        return Location(absolute_path(os.path.realpath(self.url))) if self.is_local else self

    def filesystem(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """The fsspec file system, and this location's path within it."""
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        if self.is_s3:
            import_extra("s3fs", "s3")
        try:
            fs, path = fsspec.core.url_to_fs(self.url, **self.options)
        except (ImportError, ValueError, TypeError) as error:
            raise InputError(f"Cannot open {self}: {error}") from error
        # Other processes write here too, so a remembered listing cannot be trusted.
        fs.invalidate_cache()
        return fs, path

    def file_type(self) -> str | None:
        """ "file", "directory" or "other"; None only if the storage answers "not found".

        fsspec's `exists`, `isfile` and `isdir` are never used, since they give False on any error.
        """
        with explained("reach", self):
            fs, path = self.filesystem()
            try:
                return str(fs.info(path)["type"])
            except _NOT_FOUND as error:
                # Over HTTP, fsspec reports every failure as "not found".
                cause = error.__cause__
                if self.is_http and cause and getattr(cause, "status", None) != 404:
                    raise cause from None
                return None
            except OSError as error:
                if self.is_local and is_invalid_name(error):
                    return None
                raise

    def exists(self) -> bool:
        return self.file_type() is not None

    def is_file(self) -> bool:
        return self.file_type() == "file"

    def entries(self) -> list[str]:
        """The names in this folder; none if it is not there."""
        fs, path = self.filesystem()
        try:
            found = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
        except _NOT_FOUND:
            return []
        return [posixpath.basename(entry) for entry in found if entry != path.rstrip("/")]

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        if self.is_local:
            with open(self.url, "rb", buffering=0 if start is None else -1) as file:
                file.seek(start or 0)
                return file.read(-1 if stop is None else stop - (start or 0))
        fs, path = self.filesystem()
        return fs.cat_file(path, start=start, end=stop)

    def read_if_present(self) -> bytes | None:
        """The whole file; None only if the storage answers that there is no such file."""
        with explained("read", self):
            try:
                return retry_while_in_use(self.read)
            except (*_NOT_FOUND, IsADirectoryError):
                return None

    def write(self, data: bytes | memoryview, *, durable: bool = False) -> None:
        """Write a whole file: a reader sees the old content or the new, never a part."""
        if not self.is_local:
            fs, path = self.filesystem()
            fs.pipe_file(path, bytes(data))
            return
        partial = f"{self.url}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}"
        try:
            with open(partial, "wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    sync_to_disk(file.fileno())
            replace_file(partial, self.url)
            if durable:
                sync_folder(self.parent.url, to_disk=True)
        finally:
            with suppress(FileNotFoundError):
                os.remove(partial)

    def etag(self) -> str | None:
        """On S3, a tag that changes with this file. None elsewhere, or if there is no file."""
        if self.is_s3:
            fs, path = self.filesystem()
            with suppress(FileNotFoundError):
                return fs.info(path, refresh=True).get("ETag")
        return None

    def write_if(self, data: bytes, etag: str | None) -> bool:
        """Write durably, unless the storage can tell that the file's `etag` has changed."""
        if self.is_s3:
            fs, path = self.filesystem()
            try:
                fs.pipe_file(path, data, **{"IfMatch": etag} if etag else {"IfNoneMatch": "*"})
                return True
            except OSError as error:
                # s3fs gives these answers the same errno as unrelated ones.
                response = getattr(error.__cause__, "response", None) or {}
                status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
                if status in (409, 412) or (status == 404 and etag):
                    return False
                if status != 501:  # a server without conditional writes
                    raise
        self.write(data, durable=True)
        return True

    def make_folder(self) -> None:
        if self.is_local:
            if not os.path.isdir(self.url):
                if self.parent != self and not os.path.exists(self.parent.url):
                    self.parent.make_folder()
                os.makedirs(self.url, exist_ok=True)
                sync_folder(self.parent.url)
            return
        fs, path = self.filesystem()
        # Object stores have no folders, and s3fs would make a bucket of a mistyped name.
        if not fs.async_impl:
            fs.makedirs(path, exist_ok=True)

    def flush(self) -> None:
        """Make this local folder and all below it survive a loss of power."""
        if not self.is_local:
            return
        with os.scandir(self.url) as entries:
            for entry in entries:
                if entry.is_dir():
                    (self / entry.name).flush()
                else:
                    (self / entry.name).flush_file()
        sync_folder(self.url)

    def flush_file(self) -> None:
        if self.is_local:
            with open(self.url, "rb+") as file:
                os.fsync(file.fileno())

    def remove(self) -> None:
        """Remove this file or folder, if it is there."""
        with explained("remove", self), suppress(*_NOT_FOUND):
            if not self.is_local:
                _remove_remote(*self.filesystem())
            elif os.path.isdir(self.url):
                shutil.rmtree(self.url, ignore_errors=True)
            else:
                os.remove(self.url)

    def discard(self) -> None:
        """Remove what is no longer needed. A failure is only logged, so that the result is kept."""
        try:
            self.remove()
        except StoreError as error:
            logger.warning("Files that are no longer needed were left behind. %s", error)


def _remove_remote(fs: fsspec.AbstractFileSystem, path: str) -> None:
    if not glob.has_magic(path):
        fs.rm(path, recursive=True)
        return
    # `rm` would take [, * and ? for a pattern, and remove whatever else matches it.
    for file in fs.find(path):
        fs.rm_file(file)
    if not fs.async_impl:  # object stores have no folders
        for folder in reversed(fs.find(path, withdirs=True)):
            fs.rmdir(folder)


def check_permission(location: Location) -> None:
    """Fail now if a local file could not be made here later."""
    if not location.is_local:
        return
    while location.parent != location and not os.path.exists(location.url):
        location = location.parent
    if not os.path.isdir(location.url) or not os.access(location.url, os.W_OK):
        raise PermissionError(f"{location} is not a writable folder")


def check_apart(outputs: dict[str, Location]) -> None:
    """Refuse outputs, given by name, of which one is or lies inside another."""
    for (name, place), (other_name, other) in permutations(outputs.items(), 2):
        if _folder_key(place).startswith(_folder_key(other)):
            raise InputError(f"{name} and {other_name} overlap. Give each a path of its own.")


def _folder_key(location: Location) -> str:
    """The URL with a slash at its end. On Windows, case does not tell two paths apart."""
    return os.path.normcase(f"{location.url}/") if location.is_local else f"{location.url}/"


def damaged(file: Location, problem: str) -> StoreError:
    return StoreError(
        f"The store is damaged: {file} {problem}. Restore it from a copy, or make it again."
    )


def storage_failure(verb: str, location: Location, error: BaseException) -> StoreError:
    remedy = "Check the path and your permissions."
    if not location.is_local:
        remedy = "Check the URL, the credentials and storage_options."
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "Free some space, or put the output or the scratch folder on a larger disk."
    return StoreError(f"Cannot {verb} {location}: {str(error).rstrip('.')}. {remedy}")


@contextmanager
def explained(verb: str, location: Location) -> Iterator[None]:
    """Turn a failure of the storage into a StoreError.

    Remote file systems raise their own libraries' exceptions, so there any kind counts.
    """
    try:
        yield
    except CPAPRError:
        raise
    except Exception as error:
        if location.is_local and not isinstance(error, OSError):
            raise
        raise storage_failure(verb, location, error) from error


def check_file_path(location: Location, overwrite: bool) -> None:
    """Refuse a place where a file cannot be written, or would destroy something."""
    if location.is_http:
        raise InputError(f"{location} can only be read. Give a path, or a URL such as s3://.")
    found = location.file_type()
    if found not in (None, "file"):
        raise OutputExistsError(
            f"{location} exists and is not a file, so it is never replaced. "
            "Give the path of a file."
        )
    if found and not overwrite:
        raise OutputExistsError(
            f"{location} already exists. Choose another path, or replace it with "
            "overwrite=True (--force)."
        )
    with explained("write", location):
        check_permission(location.parent)


@contextmanager
def whole_file(location: Location, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file to write, which takes its place at `location` only if the block succeeds."""
    check_file_path(location, overwrite)
    target = location.resolved()
    partial = target.parent / f"{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}"
    fs, path = partial.filesystem()
    try:
        with explained("write", location):
            target.parent.make_folder()
            with open(path, "wb") if target.is_local else fs.open(path, "wb") as file:
                yield file
                if target.is_local:
                    file.flush()
                    sync_to_disk(file.fileno())
            # Unlike a rename, a link never replaces the file of a run that ends at the same moment.
            if target.is_local and not overwrite and link_if_absent(path, target.url):
                sync_folder(target.parent.url)
                return
            check_file_path(location, overwrite)  # another run may have written it meanwhile
            if target.is_local:
                with suppress(FileNotFoundError):
                    shutil.copymode(target.url, path)  # a private file stays private
                replace_file(path, target.url)
                sync_folder(target.parent.url)
            else:
                fs.cp_file(path, target.filesystem()[1])
    finally:
        partial.discard()
