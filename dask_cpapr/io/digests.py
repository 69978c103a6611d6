"""Recognising a file by its content, whatever its name or compression."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.files import SourceFile, workers_can_read
from dask_cpapr.io.overlaps import NO_CHECKSUMS, summed
from dask_cpapr.io.period_times import PeriodTimes
from dask_cpapr.runtime import Executor
from dask_cpapr.store.container import Container, ContainerWriter
from dask_cpapr.store.location import explained

_DIGESTS, _STARTS, _CHECKSUMS = "sources", "source-starts", "row-checksums"
# A digest is made of the digests of blocks, so that tasks can share the work on a large file.
_BLOCK_BYTES = 2**26
_READ_BYTES = 2**20
# Two different files are unlikely to start with this many equal bytes.
HEAD_BYTES = 2**12
TO_FORCE = "To count its events again, give overwrite=True (--force)."


class FileDigest(NamedTuple):
    name: str
    size: int
    content: str
    head: str | None  # of the first bytes, if the file is that long

    @property
    def stem(self) -> str:
        """The part of the name that rotation and compression leave alone."""
        return self.name.partition(".")[0]


@dataclass(frozen=True)
class KnownFiles:
    """The files whose events a store holds. A log has a digest for each length that was read."""

    digests: list[FileDigest] = field(default_factory=list)
    #: From the `content` of a log to that of the shorter one that it continued. This is kept
    #: apart because older releases refuse a digest with another field.
    starts: dict[str, str] = field(default_factory=dict)
    checksums: np.ndarray = field(default_factory=lambda: NO_CHECKSUMS)  # of the rows, by day
    times: PeriodTimes | None = None

    @classmethod
    def of(cls, container: Container | None) -> "KnownFiles":
        digests, starts, sums = (
            container.read(name) if container is not None and name in container else ()
            for name in (_DIGESTS, _STARTS, _CHECKSUMS)
        )
        files = [FileDigest(**json.loads(text)) for text in digests]
        checksums = np.array(sums, np.int64).reshape(-1, 3)
        return cls(files, dict(map(json.loads, starts)), checksums, PeriodTimes.read(container))

    def __add__(self, other: "KnownFiles") -> "KnownFiles":
        sums = summed([self.checksums, other.checksums])
        times = PeriodTimes.joined([self.times, other.times])
        return KnownFiles(self.digests + other.digests, self.starts | other.starts, sums, times)

    def put(self, writer: ContainerWriter) -> None:
        digests = [json.dumps(digest._asdict()) for digest in self.digests]
        starts = list(map(json.dumps, self.starts.items()))
        for name, texts in ((_DIGESTS, digests), (_STARTS, starts)):
            if texts:
                writer.put(name, np.array(texts, dtype=object))
        if len(self.checksums):
            writer.put(_CHECKSUMS, self.checksums)
        if self.times:
            self.times.put(writer)


class _Range(NamedTuple):
    number: int
    file: SourceFile
    start: int
    stop: int | None


def digests_of(files: Sequence[SourceFile], executor: Executor) -> list[FileDigest]:
    here: list[_Range] = []
    there: list[_Range] = []
    for number, file in enumerate(files):
        (there if workers_can_read(file, executor) else here).extend(_ranges(number, file))
    results = [*map(_hashed, here), *executor.map("hash-files", _hashed, there)]
    sizes, hashes = [0] * len(files), [hashlib.sha256() for _ in files]
    heads: dict[int, str | None] = {}
    for part, (size, blocks, head) in zip(here + there, results, strict=True):
        sizes[part.number] += size
        hashes[part.number].update(blocks)
        heads.setdefault(part.number, head)
    return [
        FileDigest(file.name.rpartition("/")[2], sizes[n], hashes[n].hexdigest(), heads[n])
        for n, file in enumerate(files)
    ]


def _ranges(number: int, file: SourceFile) -> Iterator[_Range]:
    if not file.is_plain:
        yield _Range(number, file, 0, None)
        return
    if (stop := file.size) is None:
        with explained("read", file.location):
            fs, path = file.location.filesystem()
            stop = int(fs.size(path))
    for start in range(0, max(1, stop), _BLOCK_BYTES):
        yield _Range(number, file, start, min(start + _BLOCK_BYTES, stop))


def _hashed(part: _Range) -> tuple[int, bytes, str | None]:
    """The number of bytes in a range, the digests of its blocks, and that of its first bytes."""
    size, blocks, head = 0, [], None
    limit = np.inf if part.stop is None else part.stop - part.start
    with part.file.open() as stream:
        if part.start:
            stream.seek(part.start)
        while data := stream.read(
            int(min(_READ_BYTES, limit - size, _BLOCK_BYTES - size % _BLOCK_BYTES))
        ):
            if not size and len(data) >= HEAD_BYTES:
                head = hashlib.sha256(data[:HEAD_BYTES]).hexdigest()
            if not size % _BLOCK_BYTES:
                blocks.append(hashlib.sha256())
            blocks[-1].update(data)
            size += len(data)
    return size, b"".join(block.digest() for block in blocks), head


def cannot_grow(file: SourceFile) -> InputError:
    return InputError(
        f"{file} begins with all of a file that is already in the store, and its format cannot "
        f"gain lines. Give only the new events. {TO_FORCE}"
    )


def longest_start(file: SourceFile, digest: FileDigest, known: KnownFiles) -> FileDigest | None:
    """The longest known file with which `file` begins. One pass tries them all."""
    shorter = [d for d in known.digests if d.head in (digest.head, None) and d.size < digest.size]
    if not shorter:
        return None
    found, size, blocks, block = None, 0, b"", hashlib.sha256()
    with file.open() as stream:
        for other in sorted(shorter, key=lambda d: d.size):
            while size < other.size:
                if size and not size % _BLOCK_BYTES:
                    blocks, block = blocks + block.digest(), hashlib.sha256()
                room = min(_READ_BYTES, other.size - size, _BLOCK_BYTES - size % _BLOCK_BYTES)
                if not (data := stream.read(room)):
                    raise file.changed()
                block.update(data)
                size += len(data)
            if hashlib.sha256(blocks + block.digest()).hexdigest() == other.content:
                found = other
    return found
