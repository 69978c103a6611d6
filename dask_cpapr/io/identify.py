"""Finding the files in an archive or under compression, and the kind of each."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import replace

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import NeedsScratch, ReadContext
from dask_cpapr.io.files import SourceFile, checksum_of_ends, is_stream
from dask_cpapr.io.format import Format
from dask_cpapr.io.listing import is_hidden, versioned_table
from dask_cpapr.io.unpacking import COMPRESSIONS, check_growth
from dask_cpapr.store.location import Location, explained

_ARCHIVES = {"zip": rb"PK(\x03\x04|\x05\x06)", **COMPRESSIONS}
_DEEPEST_NESTING = 3


def _pinned(file: SourceFile, head: bytes) -> SourceFile:
    """`file` as it is now, so that every pass over it sees the same bytes."""
    with explained("read", file.location):
        fs, path = file.location.filesystem()
        size = fs.size(path)
    if head and not size:  # some file systems do not know it
        return file
    file = replace(file, size=size)
    return replace(file, ends=checksum_of_ends(file)) if file.location.is_local else file


def identify(
    location: Location, context: ReadContext, formats: Mapping[str, Format]
) -> list[SourceFile]:
    """The files at `location`, each with its kind: one of the binary `formats`, or text."""
    file = SourceFile(str(location), location)
    file = _copied_to_scratch(file, context) if is_stream(location) else file
    return list(_identify(file, context, formats, 0, []))


def _identify(
    file: SourceFile,
    context: ReadContext,
    formats: Mapping[str, Format],
    depth: int,
    zipped: list[int],
) -> Iterator[SourceFile]:
    """`zipped` gathers the sizes of what the zip archives within one source hold."""
    head = file.head(512)
    marks = {name: own.signature for name, own in formats.items() if own.signature} | _ARCHIVES
    kind = next((kind for kind, mark in marks.items() if re.match(mark, head)), "text")
    if depth > _DEEPEST_NESTING:
        raise InputError(
            f"{file} lies more than {_DEEPEST_NESTING} archives deep. Unpack it first."
        )
    if kind == "text":
        yield _pinned(file, head) if file.member is None else file
    elif kind in COMPRESSIONS and file.compression is None:
        with (file := replace(file, compression=kind)).open() as stream:
            stream.check_start()
        yield from _identify(file, context, formats, depth, zipped)
    elif not file.is_plain:  # binary formats are read out of order
        copy = replace(_copied_to_scratch(file, context), outer_size=_outer_size(file))
        yield from _identify(copy, context, formats, depth + (kind in COMPRESSIONS), zipped)
    elif kind == "zip":
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            names = sorted(name for name in archive.namelist() if not name.endswith("/"))
            size, outer_size = sum(info.file_size for info in archive.infolist()), _outer_size(file)
        found = [kind for kind, f in formats.items() if f.members and f.members(names)]
        if found != ["npz"]:  # a dense array is mostly zeros, and is checked against the memory
            zipped.append(size)
            check_growth(file, outer_size, sum(zipped))
        if any("_delta_log/" in name for name in names):
            raise versioned_table(file, "a Delta Lake")
        if found:
            yield replace(file, kind=found[0])
        elif not (members := [name for name in names if not is_hidden(name)]):
            raise InputError(f"{file} is an archive with no files in it. Check the path.")
        else:
            for name in members:
                member = replace(file, name=f"{file}/{name}", member=name, outer_size=outer_size)
                yield from _identify(member, context, formats, depth + 1, zipped)
    else:
        yield replace(file, kind=kind)


def _outer_size(file: SourceFile) -> int:
    with explained("read", file.location):
        fs, path = file.location.filesystem()
        return file.outer_size or int(fs.size(path))


def _copied_to_scratch(file: SourceFile, context: ReadContext) -> SourceFile:
    """A plain copy of `file` in the scratch folder."""
    if context.scratch is None:
        raise NeedsScratch
    copy = context.piece_writer(2).new_file()
    with file.open() as stream:
        fs, path = copy.filesystem()
        with explained("write", copy):
            target = fs.open(path, "wb")
        try:
            while data := stream.read(2**20):
                with explained("write", copy):
                    target.write(data)
        finally:
            with explained("write", copy):
                target.close()
    return SourceFile(file.name, copy)
