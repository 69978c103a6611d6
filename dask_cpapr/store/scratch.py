"""Temporary folders, and the files of nonzeros that are spilled into them."""

import hashlib
import os
import re
import secrets
import socket
import tempfile
import weakref
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import psutil

from dask_cpapr.errors import StoreError
from dask_cpapr.store.arrays import damaged
from dask_cpapr.store.location import Location, explained
from dask_cpapr.utils.nonzeros import Nonzeros, concatenate

MARKER = "in-use"


@contextmanager
def scratch_folder(store: Location, parent: Location | None) -> Iterator[Location]:
    """An empty folder under `parent`, or beside `store`, that is removed afterwards.

    All runs that write one store keep their folders together, so that the first to succeed
    can remove those of earlier runs, on whichever machine they were killed.
    """
    digest = hashlib.sha256(store.url.encode()).hexdigest()[:12]
    runs = (parent or store.enclosing_folder) / f"dask-cpapr-scratch-{digest}"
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


class TemporaryStore:
    """The place for a store that is removed when the last handle on it is dropped."""

    def __init__(self, parent: Location | None = None) -> None:
        folder = new_folder(parent or Location.parse(tempfile.gettempdir()), permissions=0o700)
        self.remove = weakref.finalize(self, folder.discard)
        self.location = folder / "tensor.zarr"

    def keep_for(self, owner: object) -> None:
        """Keep this store until `owner` is dropped."""
        weakref.finalize(owner, lambda: self.remove())  # the closure is what holds `self`


def is_temporary(store: Location) -> bool:
    """Whether this is the place of a `TemporaryStore`."""
    return bool(re.search(r"/dask-cpapr-[0-9a-f]{8}-\d+-[0-9a-f]{16}/tensor.zarr$", store.url))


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
