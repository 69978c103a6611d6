"""A Zarr group of arrays and attributes that is replaced whole or not at all.

The arrays live in a subgroup with a fresh name, and the root's `zarr.json` says which one.
Writing that one file is the commit, on a disk and on an object store alike.
"""

import json
import os
import re
import uuid
import zlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from dask_cpapr._version import __version__
from dask_cpapr.errors import CPAPRError, InputError, OutputExistsError, StoreError, logger
from dask_cpapr.store.arrays import TEXT, StoredArray, damaged
from dask_cpapr.store.location import PARTIAL_SUFFIX, Location, check_permission, explained
from dask_cpapr.utils.checks import StorageOptions
from dask_cpapr.utils.labels import Labels

Result = TypeVar("Result")

FORMAT = "dask-cpapr"
FORMAT_VERSION = 1
_METADATA = "zarr.json"
_GENERATION = re.compile(r"data-[0-9a-f]{16}")
_CHUNK_BYTES = 2**23


@dataclass(frozen=True)
class Container:
    location: Location
    attributes: dict[str, Any]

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
        return StoredArray(self.data / name, tuple(entry["shape"]), entry["dtype"], entry["chunk"])

    def read(self, name: str) -> np.ndarray:
        return self.array(name).read()

    def verify_metadata(self) -> None:
        for name in self.attributes["arrays"]:
            self.array(name).verify_metadata()


def is_store(location: Location) -> bool:
    """Whether `location` claims to be a Zarr group, whole or not."""
    return (location / _METADATA).is_file()


def holds_commit(location: Location) -> bool:
    """Whether a write to `location` has ever finished."""
    attributes = _root_attributes(location)
    return attributes is not None and attributes.get("data", "") is not None


def open_container(location: Location, *kinds: str) -> Container:
    """Open a store of one of `kinds`, or of any kind."""
    wanted = " or ".join(kinds) or "store"
    if (attributes := _root_attributes(location)) is None:
        problem = "is not a dask-cpapr store" if location.exists() else "does not exist"
        raise StoreError(f"{location} {problem}. Give the path of a saved {wanted}.")
    if attributes.get("format") != FORMAT:
        raise StoreError(f"{location} is a Zarr store, but not one that dask-cpapr wrote.")
    version = attributes.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{location} has format version {version}, newer than version {FORMAT_VERSION} "
            "that this release reads. Upgrade dask-cpapr."
        )
    if attributes.pop("checksum", None) != _checksum(attributes):
        raise damaged(location / _METADATA, "fails its checksum")
    if attributes["data"] is None:
        raise StoreError(
            f"{location} is incomplete: its writer is still at work or was stopped. "
            "Wait for it, or run it again."
        )
    container = Container(location, attributes)
    if kinds and container.kind not in kinds:
        raise StoreError(f"{location} holds a {container.kind}. Give the path of a {wanted}.")
    return container


def check_writable(location: Location, kind: str, overwrite: bool) -> None:
    """Refuse a place whose content a new store of `kind` would destroy."""
    _refuse_cache(location)
    _check_replaceable(location, _root_attributes(location), kind, overwrite)


def _refuse_cache(location: Location) -> None:
    if found := re.match(r"(\w*cache|cached)::(.*)", str(location)):
        raise InputError(
            f"A store cannot be written through {found[1]}, which would go on showing an old "
            f"version of it. Write to {found[2]}."
        )


def _check_replaceable(
    location: Location, old: dict[str, Any] | None, kind: str, overwrite: bool
) -> None:
    if old is None and not location.is_file():
        with explained("write", location):
            if all(name.endswith(PARTIAL_SUFFIX) for name in location.entries()):
                check_permission(location)
                return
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

    Until its commit is known to have succeeded, a writer removes nothing that it did not write.
    """

    def __init__(self, location: Location, kind: str, *, overwrite: bool) -> None:
        _refuse_cache(location)
        old = _root_attributes(location)
        _check_replaceable(location, old, kind, overwrite)
        self.location = location
        self._kind = kind
        self._is_first = old is None
        self._replaced = _generation(old)
        self._data = location / f"data-{uuid.uuid4().hex[:16]}"
        self._arrays: dict[str, dict[str, Any]] = {}
        self._outdated: list[str] = []  # the old generation, and what killed writers left
        self._commit_was_sent = False
        self._flusher = ThreadPoolExecutor(thread_name_prefix="cpapr-flush")
        self._flushes: list[Future[None]] = []

    def __enter__(self) -> Self:
        try:
            with explained("write", self.location):
                self.location.make_folder()
                self._outdated = [
                    name
                    for name in self.location.entries()
                    if _GENERATION.fullmatch(name) or name.endswith(PARTIAL_SUFFIX)
                ]
                if self._is_first:
                    self._write_root({"data": None})
                self._data.make_folder()
                (self._data / _METADATA).write(_group({}))
        except BaseException:
            self.discard()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._flusher.shutdown(cancel_futures=True)
        if error is not None:
            self.discard()

    def read_old(self) -> Container | None:
        """The version that this write replaces, if any. The commit then replaces no other."""
        return None if self._replaced is None else open_container(self.location, self._kind)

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

    def start_flush(self, *arrays: StoredArray) -> None:
        """Send complete arrays to the disk now, so that the commit need not wait for them."""
        self._flushes += [self._flusher.submit(array.location.flush) for array in arrays]

    def commit(self, attributes: dict[str, Any]) -> Container:
        with explained("write", self.location):
            is_intact = (self._data / _METADATA).exists()
            if is_intact:
                for flush in self._flushes:
                    flush.result()  # the system may report a failed write only once
                self._data.flush()
            if not is_intact or _generation(_root_attributes(self.location)) != self._replaced:
                raise StoreError(
                    f"Another run has written to {self.location}. Give each run a path of its own."
                )
            self._commit_was_sent = True
            root = self._write_root({**attributes, "data": self._data.name, "arrays": self._arrays})
        for name in self._outdated:
            (self.location / name).discard()
        return Container(self.location, json.loads(json.dumps(root)))

    def _write_root(self, attributes: dict[str, Any]) -> dict[str, Any]:
        root = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": self._kind}
        root |= {"written_by": __version__, **attributes}
        (self.location / _METADATA).write(
            _group({**root, "checksum": _checksum(root)}), durable=True
        )
        return root

    def discard(self) -> None:
        # The failure that brought us here is the one to report; the next commit clears the rest.
        with suppress(CPAPRError), explained("clear", self.location):
            # A remote write that reported an error may have succeeded, or may still succeed.
            if self._commit_was_sent and (
                not self.location.is_local
                or _generation(_root_attributes(self.location)) == self._data.name
            ):
                return
            self._data.remove()
            is_empty = self._is_first and set(self.location.entries()) <= {_METADATA}
            if is_empty and _generation(_root_attributes(self.location)) is None:
                (self.location / _METADATA).remove()
                if self.location.is_local:
                    os.rmdir(self.location.url)


def _generation(root: dict[str, Any] | None) -> str | None:
    """The name of the subgroup that a root's attributes have committed."""
    return None if root is None else root.get("data")


def _group(attributes: dict[str, Any]) -> bytes:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(document, indent=1, allow_nan=False).encode()


def _checksum(attributes: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(attributes, sort_keys=True).encode())


def _root_attributes(location: Location) -> dict[str, Any] | None:
    """None if there is no Zarr group at `location`."""
    if (text := (location / _METADATA).read_if_present()) is None:
        return None
    try:
        return dict(json.loads(text).get("attributes", {}))
    except (ValueError, AttributeError, TypeError):
        raise damaged(location / _METADATA, "is not valid Zarr metadata") from None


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
