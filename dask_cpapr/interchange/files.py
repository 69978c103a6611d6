"""Single files, written whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from dask_cpapr.errors import InputError, OutputExistsError
from dask_cpapr.store.location import (
    PARTIAL_SUFFIX,
    Location,
    check_permission,
    explained,
    sync_folder,
)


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
    """A file to write, which takes its place at `location` only if the block ends well."""
    check_file_path(location, overwrite)
    target = Location(os.path.realpath(location.url)) if location.is_local else location
    partial = target.parent / f"{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}"
    fs, path = partial.filesystem()
    try:
        with explained("write", location):
            target.parent.make_folder()
            with open(path, "wb") if target.is_local else fs.open(path, "wb") as file:
                yield file
                if target.is_local:
                    file.flush()
                    os.fsync(file.fileno())
            check_file_path(location, overwrite)  # a long write gives others time to come first
            if target.is_local:
                with suppress(FileNotFoundError):
                    shutil.copymode(target.url, path)  # a private file stays private
                os.replace(path, target.url)
                sync_folder(target.parent.url)
            else:
                fs.cp_file(path, target.filesystem()[1])
    finally:
        partial.discard()
