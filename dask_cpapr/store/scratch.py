"""Temporary folders, and the files of nonzeros that are spilled into them."""

import hashlib
import os
import re
import socket
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import psutil

from dask_cpapr.errors import StoreError
from dask_cpapr.store.location import Location, damaged, explained
from dask_cpapr.store.root import new_id
from dask_cpapr.utils.nonzeros import Nonzeros, concatenate

MARKER = "in-use"
_FOLDER = r"dask-cpapr-([0-9a-f]{8})-(\d{1,9})-([0-9a-f]{16})"  # its machine, process and id


@contextmanager
def scratch_folder(
    store: Location, parent: Location | None, write_id: str, has_ended: Callable[[str], bool]
) -> Iterator[Location]:
    """An empty folder under `parent`, or beside `store`, that is removed afterwards.

    All writes of one store keep their folders together, so that each can remove those of
    earlier ones, on whichever machine they were killed.
    """
    digest = hashlib.sha256(store.url.encode()).hexdigest()[:12]
    writes = (parent or store.enclosing_folder) / f"dask-cpapr-scratch-{digest}"
    folder = _new_folder(writes, write_id, has_ended)
    try:
        with explained("write", folder):
            (folder / MARKER).write(b"Safe to delete when no ingest is running.\n")
        yield folder
    finally:
        folder.discard()
        if writes.is_local:
            with suppress(OSError):  # another write's folder is still in it
                os.rmdir(writes.url)


def _new_folder(
    parent: Location, own_id: str, has_ended: Callable[[str], bool], permissions: int = 0o777
) -> Location:
    """Make a folder in `parent`. Remove those whose id `has_ended`, or whose process has."""
    machine = f"{zlib.crc32(_machine().encode()):08x}"
    folder = parent / f"dask-cpapr-{machine}-{os.getpid()}-{own_id}"
    with explained("write", parent):
        for found in filter(None, (re.fullmatch(_FOLDER, name) for name in parent.entries())):
            is_dead = found[1] == machine and not psutil.pid_exists(int(found[2]))
            if is_dead or has_ended(found[3]):
                with suppress(StoreError):  # another user's
                    (parent / found[0]).remove()
        while folder.is_local and not folder.exists():
            parent.make_folder()
            with suppress(FileNotFoundError):  # another write has just removed the empty parent
                os.mkdir(folder.url, permissions)
        folder.make_folder()
    return folder


def _machine() -> str:
    """What two processes share if a process id means the same to both."""
    with suppress(OSError):
        return socket.gethostname() + os.readlink("/proc/self/ns/pid")
    return socket.gethostname()


class TemporaryStore:
    """The place for a store that is removed when the last handle on it is dropped."""

    def __init__(self, parent: Location | None = None) -> None:
        parent = parent or Location.parse(tempfile.gettempdir())
        folder = _new_folder(parent, new_id(), lambda _: False, permissions=0o700)
        self.remove = weakref.finalize(self, folder.discard)
        self.location = folder / "tensor.zarr"

    def keep_for(self, owner: object) -> None:
        """Keep this store until `owner` is dropped."""
        weakref.finalize(owner, lambda: self.remove())  # the closure is what holds `self`


def is_temporary(store: Location) -> bool:
    """Whether this is the place of a `TemporaryStore`."""
    return bool(re.search(rf"/{_FOLDER}/tensor.zarr$", store.url))


class Piece(Protocol):
    """Nonzeros that a worker can get for itself; small to send, unless they are in memory."""

    @property
    def nnz(self) -> int:
        """How many there are at most."""

    def read(self) -> Nonzeros: ...


@dataclass(frozen=True)
class InMemory:
    """Nonzeros that stay in memory, in place of a file."""

    batch: Nonzeros

    @property
    def nnz(self) -> int:
        return self.batch.nnz

    @property
    def count_type(self) -> np.dtype:
        return self.batch.counts.dtype

    def between(self, start: int, stop: int) -> "InMemory":
        return InMemory(self.batch.between(start, stop))

    def read(self) -> Nonzeros:
        return self.batch


@dataclass(frozen=True)
class Spilled:
    """Nonzeros in a file, a fixed number of bytes each, so that any range is one read."""

    file: Location
    record: np.dtype
    nnz: int
    start: int = 0

    @property
    def count_type(self) -> np.dtype:
        return self.record["count"]

    def between(self, start: int, stop: int) -> "Spilled":
        return Spilled(self.file, self.record, min(stop, self.nnz) - start, self.start + start)

    def read(self) -> Nonzeros:
        size = self.record.itemsize
        with explained("read", self.file):
            first, last = self.start * size, (self.start + self.nnz) * size
            data = self.file.read(first, last) if self.nnz else b""
        if len(data) != self.nnz * size:
            raise damaged(self.file, "was cut short")
        records = np.frombuffer(data, self.record)
        coords = np.empty((self.record["coords"].shape[0], self.nnz), self.record["coords"].base)
        for mode, indices in enumerate(coords):
            indices[:] = records["coords"][:, mode]
        return Nonzeros(coords, records["count"].copy())


SortPiece = InMemory | Spilled


def spill(file: Location, batch: Nonzeros) -> Spilled:
    record = np.dtype(
        [("coords", batch.coords.dtype, (len(batch.coords),)), ("count", batch.counts.dtype)]
    )
    records = np.empty(batch.nnz, record)
    for mode, indices in enumerate(batch.coords):
        records["coords"][:, mode] = indices
    records["count"] = batch.counts
    with explained("write", file):
        file.write(records.view(np.uint8).data)
    return Spilled(file, record, batch.nnz)


def read_all(pieces: Sequence[Piece]) -> Nonzeros:
    return concatenate([piece.read() for piece in pieces])
