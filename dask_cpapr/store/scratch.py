"""Temporary folders, named so that a later run can tell whether their owner is gone."""

import hashlib
import os
import re
import secrets
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from dask_cpapr.errors import StoreError
from dask_cpapr.store.location import Location, explained

MARKER = "in-use"


@contextmanager
def scratch_folder(store: Location, parent: Location | None) -> Iterator[Location]:
    """An empty folder under `parent`, or beside `store`, that is removed afterwards.

    All runs that write one store keep their folders together, so that the first to succeed
    can remove those of earlier runs, on whichever machine they were killed.
    """
    digest = hashlib.sha256(store.url.encode()).hexdigest()[:12]
    if parent is None:
        is_bucket = not store.is_local and store.url.count("/") < 3
        parent = store if is_bucket else store.parent
    runs = parent / f"dask-cpapr-scratch-{digest}"
    folder = new_folder(runs)
    unneeded = [folder]
    try:
        with explained("write", folder):
            earlier = [runs / name for name in runs.entries() if name != folder.name]
            (folder / MARKER).write(b"Safe to delete when no ingest is running.\n")
        yield folder
        unneeded += earlier
    finally:
        for location in unneeded:
            location.discard()
        if runs.is_local:
            with suppress(OSError):  # another run's folder is still in it
                os.rmdir(runs.url)


def new_folder(parent: Location, permissions: int = 0o777) -> Location:
    """Make a folder in `parent`, and remove those of dead processes of this machine."""
    prefix = f"dask-cpapr-{zlib.crc32(_machine().encode()):08x}-"
    folder = parent / f"{prefix}{os.getpid()}-{secrets.token_hex(8)}"
    with explained("write", parent):
        parent.make_folder()
        for name in parent.entries():
            found = re.fullmatch(rf"{prefix}(\d{{1,9}})-[0-9a-f]{{16}}", name)
            if found and not psutil.pid_exists(int(found[1])):
                with suppress(StoreError):  # another user's
                    (parent / name).remove()
        if folder.is_local:
            os.mkdir(folder.url, permissions)
        else:
            folder.make_folder()
    return folder


def _machine() -> str:
    """What two processes share if a process id means the same to both."""
    with suppress(OSError):
        return socket.gethostname() + os.readlink("/proc/self/ns/pid")
    return socket.gethostname()
