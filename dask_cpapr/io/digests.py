"""Recognising a file by its content, whatever its name or compression."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_cpapr.errors import InputError
from dask_cpapr.io.files import SourceFile, workers_can_read
from dask_cpapr.runtime import Executor
from dask_cpapr.store.container import Container, ContainerWriter
from dask_cpapr.store.location import explained

_ARRAY = "sources"
# A digest is made of the digests of blocks, so that tasks can share the work on a large file.
_BLOCK_BYTES = 2**26
_READ_BYTES = 2**20
# Two different files are unlikely to start with this many equal bytes.
_HEAD_BYTES = 2**12
_TO_FORCE = "To count its events again, give overwrite=True (--force)."


class FileDigest(NamedTuple):
    name: str
    size: int
    content: str
    head: str | None  # of the first bytes, if the file is that long


class _Range(NamedTuple):
    number: int
    file: SourceFile
    start: int
    stop: int | None


def digests_of(
    files: Sequence[SourceFile], executor: Executor, stop: int | None = None
) -> list[FileDigest]:
    """The digests of `files`, or of their first `stop` bytes."""
    here: list[_Range] = []
    there: list[_Range] = []
    for number, file in enumerate(files):
        (there if workers_can_read(file, executor) else here).extend(_ranges(number, file, stop))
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


def _ranges(number: int, file: SourceFile, stop: int | None) -> Iterator[_Range]:
    if not file.is_plain:
        yield _Range(number, file, 0, stop)
        return
    if stop is None:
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
            if not size and len(data) >= _HEAD_BYTES:
                head = hashlib.sha256(data[:_HEAD_BYTES]).hexdigest()
            if not size % _BLOCK_BYTES:
                blocks.append(hashlib.sha256())
            blocks[-1].update(data)
            size += len(data)
    return size, b"".join(block.digest() for block in blocks), head


def refuse_known(
    files: Sequence[SourceFile],
    digests: Sequence[FileDigest],
    known: Sequence[FileDigest],
    executor: Executor,
) -> None:
    """Fail if a file is one of the `known`, or is one of them with more lines at its end."""
    by_content = {digest.content: digest for digest in known}
    by_head = {
        digest.head: digest for digest in sorted(known, key=lambda d: -d.size) if digest.head
    }
    for file, digest in zip(files, digests, strict=True):
        if same := by_content.get(digest.content):
            under = "" if same.name == digest.name else f", under the name {same.name}"
            raise InputError(f"{file} is already in the store{under}. Leave it out. {_TO_FORCE}")
        earlier = by_head.get(digest.head or "")
        if earlier and digests_of([file], executor, earlier.size)[0].content == earlier.content:
            raise InputError(
                f"{file} begins with all of {earlier.name}, which is already in the store. Give "
                f"only what follows its first {earlier.size:,} bytes. {_TO_FORCE}"
            )


def refuse_copies(digests: Sequence[FileDigest]) -> None:
    first: dict[str, FileDigest] = {}
    for digest in digests:
        if (same := first.setdefault(digest.content, digest)) is not digest:
            raise InputError(f"{digest.name} is a copy of {same.name}. Leave it out. {_TO_FORCE}")


def put_digests(writer: ContainerWriter, digests: Sequence[FileDigest]) -> None:
    if digests:
        writer.put(_ARRAY, np.array([json.dumps(d._asdict()) for d in digests], dtype=object))


def read_digests(container: Container) -> list[FileDigest]:
    texts = container.read(_ARRAY) if _ARRAY in container else ()
    return [FileDigest(**json.loads(text)) for text in texts]
