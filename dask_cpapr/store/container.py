"""A Zarr group of arrays and attributes that is replaced whole or not at all.

Each version's arrays live in a subgroup with a fresh name, and the root's `zarr.json` says which
is current. Writing that one file is the commit, on a disk and on an object store alike.
"""

import json
import os
import re
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np

from dask_cpapr._version import __version__
from dask_cpapr.errors import CPAPRError, InputError, OutputExistsError, StoreError, logger
from dask_cpapr.store.arrays import TEXT, StoredArray
from dask_cpapr.store.location import PARTIAL_SUFFIX, Location, check_permission, damaged, explained
from dask_cpapr.store.locks import LOCK, Hold, hold_version, remove_unless_held, writer_lock
from dask_cpapr.store.root import (
    ABANDONED_SECONDS,
    METADATA,
    VERSION,
    Root,
    age,
    checksum,
    group_metadata,
    new_id,
    read_root,
    versions_in,
)
from dask_cpapr.store.scratch import is_temporary
from dask_cpapr.utils.checks import StorageOptions, whole_number
from dask_cpapr.utils.labels import Labels
from dask_cpapr.utils.settings import setting
from dask_cpapr.utils.system import IS_WINDOWS

Result = TypeVar("Result")

FORMAT = "dask-cpapr"
FORMAT_VERSION = 1
WATCH_STATE = "state.zarr"  # the store that marks the folder of a watch
_CHUNK_BYTES = 2**23
_OLD_VERSIONS = 3  # kept where readers cannot hold theirs
_LISTED_VERSIONS = 32  # in the root, where a writer that got no answer looks for its commit
_MOST_REFUSALS = 5


@dataclass(frozen=True)
class Container:
    """One version of a store."""

    location: Location
    attributes: dict[str, Any]
    hold: Hold | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return held, (self.location, self.attributes)

    @property
    def kind(self) -> str:
        return str(self.attributes["kind"])

    @property
    def data(self) -> Location:
        return self.location / self.attributes["data"]

    def __contains__(self, name: str) -> bool:
        return name in self.attributes["arrays"]

    def array(self, name: str) -> StoredArray:
        entry = self.attributes["arrays"][name]
        shape = tuple(entry["shape"])
        return StoredArray(self.data / name, shape, entry["dtype"], entry["chunk"], self.hold)

    def read(self, name: str) -> np.ndarray:
        return self.array(name).read()

    def verify_metadata(self) -> None:
        for name in self.attributes["arrays"]:
            self.array(name).verify_metadata()


def held(location: Location, attributes: dict[str, Any]) -> Container:
    """A version that writers keep while it is in use, if the file system has locks."""
    # A temporary store has one version, and NFS cannot remove a folder with an open file in it.
    hold = None if is_temporary(location) else hold_version(location / attributes["data"])
    return Container(location, attributes, hold)


def is_store(location: Location) -> bool:
    """Whether `location` claims to be a Zarr group, whole or not."""
    return (location / METADATA).is_file()


def holds_commit(location: Location) -> bool:
    """Whether a write to `location` has ever finished."""
    attributes = read_root(location)
    return attributes is not None and attributes.get("data", "") is not None


def open_container(location: Location, *kinds: str) -> Container:
    """Open a store of one of `kinds`, or of any kind."""
    while True:
        container = held(location, _checked(location, read_root(location), kinds))
        # A writer may have removed that version before it was held.
        is_settled = container.hold or not location.is_local
        if is_settled or versions_in(read_root(location))[:1] == [container.data.name]:
            return container


def _checked(location: Location, root: Root, kinds: tuple[str, ...]) -> dict[str, Any]:
    """The attributes in `root`, if they are those of a whole store of one of `kinds`."""
    wanted = " or ".join(kinds) or "store"
    if root is None:
        problem = "is not a dask-cpapr store" if location.exists() else "does not exist"
        raise StoreError(f"{location} {problem}. Give the path of a saved {wanted}.")
    attributes = dict(root)
    if attributes.get("format") != FORMAT:
        raise StoreError(f"{location} is a Zarr store, but not one that dask-cpapr wrote.")
    version = attributes.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{location} has format version {version}, newer than version {FORMAT_VERSION} "
            "that this release reads. Upgrade dask-cpapr."
        )
    if attributes.pop("checksum", None) != checksum(attributes):
        raise damaged(location / METADATA, "fails its checksum")
    if attributes["data"] is None:
        raise StoreError(
            f"{location} is incomplete: its writer is still at work or was stopped. "
            "Wait for it, or run it again."
        )
    if kinds and attributes["kind"] not in kinds:
        raise StoreError(f"{location} holds a {attributes['kind']}. Give the path of a {wanted}.")
    return attributes


def check_writable(location: Location, kind: str, overwrite: bool) -> Root:
    """Refuse a place whose content a new store of `kind` would destroy. Returns its root."""
    if found := re.match(r"(\w*cache|cached)::(.*)", str(location)):
        raise InputError(
            f"A store cannot be written through {found[1]}, which would go on showing an old "
            f"version of it. Write to {found[2]}."
        )
    if (old := read_root(location)) is None and not location.is_file():
        with explained("write", location):
            if all(name.endswith(PARTIAL_SUFFIX) for name in location.entries()):
                check_permission(location)
                return None
        old = read_root(location)  # another writer may have just begun
    _check_replaceable(location, old, kind, overwrite)
    return old


def _check_replaceable(location: Location, old: Root, kind: str, overwrite: bool) -> None:
    if old is None or old.get("format") != FORMAT:
        raise OutputExistsError(
            f"{location} exists and is not a dask-cpapr store, so it is never replaced. "
            "Choose another path."
        )
    if old.get("data") is None:
        return
    if old.get("kind") != kind and {old.get("kind"), kind} != {"model", "result"}:
        raise OutputExistsError(
            f"{location} exists and holds a {old.get('kind')}, which a {kind} never replaces. "
            "Choose another path."
        )
    if not overwrite:
        raise OutputExistsError(
            f"{location} already exists. Choose another path, or replace it with "
            "overwrite=True (--force)."
        )


class WriteConflict(StoreError):
    """Another writer committed first, so a write that built on the old version must be repeated."""


def retry_conflicts(write: Callable[[], Result]) -> Result:
    """Call `write` until it commits. Each conflict means that another writer has succeeded."""
    while True:
        try:
            return write()
        except WriteConflict as conflict:
            logger.warning("%s Starting again from its version.", conflict)


class ContainerWriter:
    """A store that is being written. Any older store at its path stays whole until `commit`.

    On a disk, writers wait for a lock. On S3 they work side by side and commit by a conditional
    write. Until its commit is known to have succeeded, a writer removes no other version.
    """

    def __init__(self, location: Location, kind: str, *, overwrite: bool) -> None:
        self.location, self._kind, self._overwrite = location, kind, overwrite
        self._arrays: dict[str, dict[str, Any]] = {}
        self._builds_on_old = self._commit_was_sent = False
        self._flusher = ThreadPoolExecutor(thread_name_prefix="cpapr-flush")
        self._flushes: list[Future[None]] = []

    def __enter__(self) -> Self:
        store = self.location
        self._old = check_writable(store, self._kind, self._overwrite)
        with ExitStack() as stack, explained("write", store):
            self._is_locked = stack.enter_context(writer_lock(store))
            if (kept := setting("old-versions")) is None:
                kept = 0 if self._is_locked and not IS_WINDOWS else _OLD_VERSIONS
            self._kept = whole_number("cpapr.old-versions", kept, least=0)
            if store.is_local:  # again, after the wait
                self._old = check_writable(store, self._kind, self._overwrite)
            self._earlier = store.entries() if self._is_locked else []
            self.id = new_id()
            self._data = store / f"data-{self.id}"
            stack.callback(self.discard)
            if self._old is None:
                (store / METADATA).write_if(self._root({"data": None}), None)
            self._data.make_folder()
            (self._data / METADATA).write(group_metadata({}))
            stack.callback(self._flusher.shutdown, cancel_futures=True)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._stack:
            # The version that this write was reading may have been removed by later ones.
            may_retry = self._builds_on_old and not self._commit_was_sent
            if isinstance(error, StoreError) and may_retry:
                root = self._old
                with suppress(StoreError):
                    root = read_root(self.location)
                if self._is_overtaken(root):
                    raise self._conflict() from error

    def read_old(self) -> Container | None:
        """The version that this write replaces, if any. The commit then replaces no other."""
        self._builds_on_old = True
        if not versions_in(self._old):
            return None
        return Container(self.location, _checked(self.location, self._old, (self._kind,)))

    def has_ended(self, write_id: str) -> bool:
        """Whether another write of this store is known to be over, or counts as abandoned."""
        return f"data-{write_id}" in self._earlier or age(write_id) > ABANDONED_SECONDS

    def create(self, name: str, shape: tuple[int, ...], dtype: str, chunk: int) -> StoredArray:
        """An empty array, for tasks to fill."""
        array = StoredArray(self._data / name, shape, dtype, max(1, min(chunk, shape[0])))
        array.create()
        self._arrays[name] = array.description()
        return array

    def put(self, name: str, values: np.ndarray) -> None:
        dtype = TEXT if values.dtype == object else values.dtype.name
        rows = _CHUNK_BYTES // max(32, values[:1].nbytes)
        array = self.create(name, values.shape, dtype, rows)
        for start in range(0, len(values), array.chunk):
            array.write(start, values[start : start + array.chunk])

    def start_flush(self, arrays: Iterable[StoredArray], start: int, stop: int) -> None:
        """Send these rows to the disk now, so that the commit need not wait for them."""
        self._flushes += [self._flusher.submit(array.flush, start, stop) for array in arrays]

    def commit(self, attributes: dict[str, Any]) -> Container:
        with explained("write", self.location):
            self._require_draft()
            for flush in self._flushes:
                flush.result()  # the system may report a failed write only once
            self._data.flush()
            attributes = attributes | {"data": self._data.name, "arrays": self._arrays}
            text, names = self._replace_root(attributes)
        root = _checked(self.location, json.loads(text)["attributes"], ())
        container = held(self.location, root)
        self._remove_old(names, versions_in(root))
        return container

    def _replace_root(self, attributes: dict[str, Any]) -> tuple[bytes, list[str]]:
        """The new root, and the store's entries before it: no later write may be cleared away."""
        file, refusals = self.location / METADATA, Counter[str | None]()
        text, names = b"", list[str]()
        while True:
            # The tag is read first, so that it cannot stand for a newer root than the one checked.
            etag, before, root = file.etag(), self.location.entries(), read_root(self.location)
            if self._data.name in versions_in(root):
                return text, names  # the client repeated a request that had succeeded
            if self._is_overtaken(root):
                self._follow(root)
            if refusals[etag] == _MOST_REFUSALS:
                raise OSError("the server refuses a conditional write although nothing has changed")
            time.sleep(0.1 * refusals[etag])
            replaced = versions_in(root)[: max(_LISTED_VERSIONS, self._kept)]
            text, names = self._root(attributes | {"replaced": replaced}), before
            self._commit_was_sent = True
            if file.write_if(text, etag):
                return text, names
            refusals[etag] += 1

    def _is_overtaken(self, root: Root) -> bool:
        return versions_in(root)[:1] != versions_in(self._old)[:1]

    def _follow(self, root: Root) -> None:
        """Prepare to replace the version that another writer has just committed, or refuse to."""
        self._commit_was_sent = False  # and any request that is still on its way will be refused
        # That writer may be removing an old draft, and its clock may differ from ours.
        if self._builds_on_old or not self.location.is_s3 or age(self.id) > ABANDONED_SECONDS / 2:
            raise self._conflict()
        self._require_draft()
        _check_replaceable(self.location, root, self._kind, self._overwrite)
        self._old = root

    def _require_draft(self) -> None:
        if not is_store(self._data):
            raise StoreError(f"{self.location} was cleared while it was written. Run this again.")

    def _conflict(self) -> StoreError:
        message = f"Another run has written to {self.location}, so this one changed nothing."
        if self.location.is_s3:
            return WriteConflict(message)
        return StoreError(f"{message} Writers cannot take turns there: run one at a time.")

    def _root(self, attributes: dict[str, Any]) -> bytes:
        root = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": self._kind}
        root |= {"written_by": __version__, **attributes}
        return group_metadata({**root, "checksum": checksum(root)})

    def _remove_old(self, names: list[str], versions: list[str]) -> None:
        """Remove the versions that need not be kept, and what killed writers left."""
        for name in set(names) - {LOCK, *versions[: 1 + self._kept]}:
            if VERSION.fullmatch(name) and (name in versions or self.has_ended(name[-16:])):
                remove_unless_held(self.location / name)
            elif name.endswith(PARTIAL_SUFFIX) and name in self._earlier:
                (self.location / name).discard()

    def discard(self) -> None:
        """Remove what this write made, unless it is or may become the store."""
        # The failure that brought us here is the one to report; a later commit clears the rest.
        with suppress(CPAPRError), explained("clear", self.location):
            # A remote write that reported an error may have succeeded, or may still succeed.
            if self._commit_was_sent and (
                not self.location.is_local
                or self._data.name in versions_in(read_root(self.location))
            ):
                return
            self._data.remove()
            # Without the lock, another writer could commit just before the root is removed.
            is_alone = self._is_locked and set(self.location.entries()) <= {METADATA, LOCK}
            if is_alone and not versions_in(read_root(self.location)):
                (self.location / METADATA).remove()


def put_labels(writer: ContainerWriter, labels: Labels) -> None:
    for mode, array in enumerate(labels):
        if array is not None:
            writer.put(f"labels-{mode}", array)


def read_labels(container: Container) -> Labels:
    names = (f"labels-{mode}" for mode in range(len(container.attributes["shape"])))
    return tuple(container.read(name) if name in container else None for name in names)


def names_a_store(source: Any, storage_options: StorageOptions) -> bool:
    """Whether `source` is the path of a store, or of one that should be there."""
    if not isinstance(source, str | os.PathLike):
        return False
    location = Location.parse(source, storage_options)
    if location.is_http:  # no folders to look into
        return location.name.endswith(".zarr")
    return is_store(location) or (location.name.endswith(".zarr") and not location.is_file())
