"""Locks on a local store. The operating system ends them with the process that holds them."""

import io
import os
import socket
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from dask_cpapr.errors import logger
from dask_cpapr.store.location import PARTIAL_SUFFIX, Location
from dask_cpapr.store.root import METADATA
from dask_cpapr.utils.system import IS_WINDOWS, retry_while_in_use, try_lock

LOCK = f"lock{PARTIAL_SUFFIX}"
_POLL_SECONDS = 0.02
_FIRST_MESSAGE_SECONDS, _MESSAGE_SECONDS = 3.0, 300.0
_MOST_HOLDS = 100  # each is an open file, of which macOS allows a process 256
_writing: set[tuple[int, Location]] = set()  # each thread of this process, with the store it locked


@contextmanager
def writer_lock(store: Location) -> Iterator[bool]:
    """Wait for any other writer of `store`. Yields False if no lock can be had there."""
    key, path = (threading.get_ident(), store.resolved()), (store / LOCK).url
    if not store.is_local or key in _writing:  # a thread would wait for itself for ever
        store.make_folder()
        yield False
        return
    file, is_locked = _wait_for_lock(store)
    try:
        _writing.add(key)
        with suppress(OSError):  # neither is needed to write
            os.chmod(path, 0o666)  # if this process is killed, any user may take the file over
            file.truncate(0)
            file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield is_locked
    finally:
        _writing.remove(key)
        with suppress(OSError), file:
            if _is_at(file, path):
                if IS_WINDOWS:  # which removes a file only if nobody has it open
                    file.close()
                os.remove(path)
        with suppress(OSError):  # it is empty only if a first write failed
            os.rmdir(store.url)


def _wait_for_lock(store: Location) -> tuple[IO[bytes], bool]:
    """The open lock file, and whether the file system has locked it."""
    path, next_message = (store / LOCK).url, time.monotonic() + _FIRST_MESSAGE_SECONDS
    while True:
        store.make_folder()
        # A writer removes the file as it leaves, so each attempt opens it anew.
        with suppress(FileNotFoundError), ExitStack() as stack:
            file = stack.enter_context(retry_while_in_use(lambda: io.FileIO(path, "a+")))
            if (is_locked := try_lock(file)) is not False and _is_at(file, path):
                stack.pop_all()
                return file, bool(is_locked)
            if time.monotonic() > next_message:
                next_message += _MESSAGE_SECONDS
                file.seek(0)
                writer = file.read(200).decode(errors="replace") or "another process"
                logger.warning("Waiting for %s to finish writing %s.", writer, store)
        time.sleep(_POLL_SECONDS)


def _is_at(file: IO[bytes], path: str) -> bool:
    with suppress(OSError), open(path, "rb") as found:  # NFS may answer a stat from its cache
        return os.path.sameopenfile(file.fileno(), found.fileno())
    return False


class Hold:
    """A reader's shared lock on a version, which writers keep until this object is dropped."""

    def __init__(self, file: IO[bytes]) -> None:
        weakref.finalize(self, file.close)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # the driver holds a version for its workers


_holds: weakref.WeakValueDictionary[tuple[int, int], Hold] = weakref.WeakValueDictionary()


def hold_version(version: Location) -> Hold | None:
    """None if `version` is being removed, or cannot be held."""
    if not version.is_local or IS_WINDOWS:  # where an open file would stop a user deleting a store
        return None
    path = (version / METADATA).url
    with suppress(OSError), ExitStack() as stack:
        file = stack.enter_context(open(path, "rb", buffering=0))
        status = os.fstat(file.fileno())
        if hold := _holds.get(key := (status.st_dev, status.st_ino)):
            return hold
        if len(_holds) < _MOST_HOLDS and try_lock(file, shared=True) and _is_at(file, path):
            stack.pop_all()
            return _holds.setdefault(key, Hold(file))
    return None


def remove_unless_held(version: Location) -> None:
    if version.is_local and not IS_WINDOWS:
        path = (version / METADATA).url
        try:
            with open(path, "r+b") as file:  # NFS locks only a file that is open for writing
                if try_lock(file) is False:
                    return
                os.remove(path)  # so that no reader takes hold of what is left
        except OSError:  # a draft may lack the file; the removal reports any other failure
            pass
    version.discard()
