"""The calls that differ between Linux, macOS and Windows."""

import ctypes
import errno
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, TypeVar

Result = TypeVar("Result")

IS_WINDOWS = sys.platform == "win32"
# About five seconds in all, which is longer than a reader or a virus scanner holds a file.
_RETRY_SECONDS = tuple(0.01 * 2**attempt for attempt in range(9))


def absolute_path(path: str) -> str:
    """A local path or a file:// URL as an absolute path, with forward slashes on every system."""
    if path.startswith("file://"):
        path = path.removeprefix("file://")
        if os.path.splitdrive(path[1:])[0].endswith(":"):  # file:///C:/data
            path = path[1:]
    return os.path.abspath(os.path.expanduser(path)).replace(os.path.sep, "/")


def retry_while_in_use(action: Callable[[], Result]) -> Result:
    """Run `action`, and on Windows wait for any other process that has its file open.

    Windows refuses to replace a file that is open, and to open one that is being replaced.
    """
    for seconds in _RETRY_SECONDS if IS_WINDOWS else ():
        with suppress(PermissionError):
            return action()
        time.sleep(seconds)
    return action()


def replace_file(source: str, target: str) -> None:
    retry_while_in_use(lambda: os.replace(source, target))


def link_if_absent(source: str, target: str) -> bool:
    """Give a file a second name. False if that is taken, or if the disk has no hard links."""
    with suppress(OSError):
        os.link(source, target)
        return True
    return False


def try_lock(file: IO[bytes], *, shared: bool = False) -> bool | None:
    """Lock `file` until it is closed. False if another has it; None on a disk without locks."""
    try:
        if sys.platform == "win32":  # which has no shared locks
            import msvcrt

            file.seek(2**20)  # others cannot read a locked byte, so take one past the content
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            # Unlike lockf, flock also keeps the threads of one process apart.
            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        # On NFS, ESTALE means that the last holder has just removed the file.
        return False if error.errno in (errno.EAGAIN, errno.EACCES, errno.ESTALE) else None
    return True


def sync_to_disk(descriptor: int) -> None:
    """Make this file, and all files synced before it, survive a loss of power."""
    os.fsync(descriptor)
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's own cache
        import fcntl

        with suppress(OSError):  # network disks do not offer it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def sync_folder(path: str, *, to_disk: bool = False) -> None:
    """Make the names in a local folder survive a loss of power, where the system can."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:  # Windows cannot open a folder
        return
    try:
        (sync_to_disk if to_disk else os.fsync)(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network disks cannot do it
            raise
    finally:
        os.close(descriptor)


def is_invalid_name(error: OSError) -> bool:
    """Whether Windows refused a name that no file can have, such as a glob."""
    return getattr(error, "winerror", None) == 123  # ERROR_INVALID_NAME


def is_closed_pipe(error: OSError) -> bool:
    """Whether a write failed because the reader has gone. Windows reports that as EINVAL."""
    return isinstance(error, BrokenPipeError) or (IS_WINDOWS and error.errno == errno.EINVAL)


@contextmanager
def stop_signals_as_interrupts() -> Iterator[None]:
    """Treat SIGTERM, and Ctrl-Break on Windows, as Ctrl-C, unless the program handles them."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():  # only it may set a handler
        numbers = []
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def give_back_freed_memory() -> None:
    """glibc keeps what each thread has freed, so a job on other threads would take as much anew."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
