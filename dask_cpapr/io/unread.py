"""Which lines of an append's files are not yet in the store."""

import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from dask_cpapr.errors import InputError, NoEventsError
from dask_cpapr.io import overlaps
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.digests import (
    HEAD_BYTES,
    TO_FORCE,
    FileDigest,
    KnownFiles,
    cannot_grow,
    digests_of,
    longest_start,
)
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.options import split_bin
from dask_cpapr.io.period_times import PeriodTimes
from dask_cpapr.io.text import TextFile

_PACKED = re.compile(r"\.(gz|bz2|xz|zst|zip/.*)$")


class AlreadyStored(InputError):
    """Every file of an append is in the store."""


class Unread(NamedTuple):
    file: SourceFile  # with the `lines` that are new
    digest: FileDigest
    start: FileDigest | None = None  # what the store holds of it
    ends_half_line: bool = False  # whether its first new line was read before it was whole


def unread_parts(
    files: Sequence[SourceFile], known: KnownFiles, context: ReadContext
) -> list[Unread]:
    """Leave out the files that are `known`, and the lines of a log that are."""
    by_content = {digest.content: digest for digest in known.digests}
    grown_to = {start: by_content[content] for content, start in known.starts.items()}
    parts: list[Unread] = []
    repeats = []
    for file, digest in zip(files, digests_of(files, context.executor), strict=True):
        if same := by_content.get(digest.content):
            under = "" if same.name == digest.name else f", under the name {same.name}"
            repeats.append((same, f"{file} is already in the store{under}."))
        elif (start := longest_start(file, digest, known)) is None or digest.content in {
            part.digest.content for part in parts
        }:
            parts.append(Unread(file, digest))
        elif file.kind != "text":
            raise cannot_grow(file)
        elif (longer := grown_to.get(start.content)) is None:
            grown_to[start.content] = digest
            parts.append(_after(start, file, digest, context))
        elif digest.size < longer.size and longer.content in by_content:
            context.summary.warnings.append(
                f"{file} was left out: it begins as {longer.name} does and is shorter, so it "
                f"seems to be an older copy. {TO_FORCE}"
            )
        else:
            raise InputError(
                f"{file} and {longer.name} both begin with the first {start.size:,} bytes of a log "
                f"in the store, so it is not known which lines are new. Leave one out. {TO_FORCE}"
            )
    # A log that is being followed may have a quiet hour. Any other repeat is a mistake.
    if (
        files
        and len(repeats) == len(files)
        and all(d.content not in known.starts for d, _ in repeats)
    ):
        raise AlreadyStored(f"{repeats[0][1]} Leave it out. {TO_FORCE}")
    if files and not parts:
        raise NoEventsError(f"{files[0]} has no new lines.")
    context.summary.notes.extend(note for _, note in repeats)
    return parts


def _after(start: FileDigest, file: SourceFile, digest: FileDigest, context: ReadContext) -> Unread:
    before = TextFile(replace(file, stop=start.size), context, has_labels=False)
    last, text = before.line_at(sys.maxsize)
    is_half = before.lacks_line_end and (
        text != TextFile(file, context, has_labels=False).line_at(last)[1]
    )
    first = last if is_half else last + 1
    remark = f"{file} begins with all of {start.name}, so it was read from line {first:,}."
    if start.head or digest.name.startswith(start.stem):
        context.summary.notes.append(remark)
    else:  # a few lines may be equal by chance
        context.summary.warnings.append(remark)
    return Unread(replace(file, lines=range(first, sys.maxsize)), digest, start, is_half)


def as_read(
    parts: Sequence[Unread], files: Sequence[SourceFile], context: ReadContext
) -> list[Unread]:
    """The `parts` that added rows, with the digests of as much of their `files` as was read."""
    read = [
        part._replace(file=file, digest=digests_of([file], context.executor)[0])
        if file != part.file
        else part
        for part, file in zip(parts, files, strict=True)
        if file.name not in context.summary.empty_sources
    ]
    return [part for part in read if part.digest.size > (part.start.size if part.start else 0)]


def without_copies(
    parts: Sequence[Unread], context: ReadContext, *, is_strict: bool = False
) -> list[Unread]:
    """Leave out a file that is a copy of an earlier one, as a log is while it is compressed.

    Without dates, files of other names may hold the same rows by chance, so they both count. With
    `is_strict`, a copy under another name is refused.
    """
    first: dict[tuple[str, ...], Unread] = {}
    kept, has_dates = [], any(split_bin(str(spec))[1] for spec in context.options.modes or ())
    for part in parts:
        # A partition's folders hold cells of its rows.
        folders = re.findall(r"[^/]+=[^/]*/", part.file.name) if part.file.kind == "parquet" else []
        same = first.setdefault((part.digest.content, *folders), part)
        if same is part or _is_one_line(part.file):
            kept.append(part)
            continue
        is_packed = len({_PACKED.sub("", own.file.name) for own in (part, same)}) == 1
        if is_strict and not is_packed:
            raise InputError(
                f"{part.digest.name} is a copy of {same.digest.name}. Leave it out. {TO_FORCE}"
            )
        outcome = "It was left out" if has_dates or is_packed else "Both were counted"
        context.summary.warnings.append(f"{part.file} is a copy of {same.file}. {outcome}.")
        kept += [] if has_dates or is_packed else [part]
    return kept


def _is_one_line(file: SourceFile) -> bool:
    """The files of quiet days hold the same header."""
    head = file.head(HEAD_BYTES)
    return file.kind == "text" and len(head) < HEAD_BYTES and len(head.strip().splitlines()) < 2


def with_rows_read(
    known: KnownFiles, context: ReadContext, *, is_quiet: bool = False
) -> KnownFiles:
    """`known` with the checksums and times of the tables just read. Repeats bring a warning."""
    sums = known.checksums
    for name, own in context.summary.checksums:
        if not is_quiet and (warning := overlaps.repeats(name, own, sums)):
            context.summary.warnings.append(warning)
        sums = overlaps.summed([sums, own])
    times = PeriodTimes.joined([known.times, context.summary.times])
    return replace(known, checksums=sums, times=times)


def warn_of_same_starts(parts: Sequence[Unread], known: KnownFiles, context: ReadContext) -> None:
    """Warn of whole files that may be copies of one log, taken at different times."""
    names = {digest.head: digest.name for digest in known.digests}
    for file, digest, *_ in parts:
        if digest.head is None or file.kind != "text":
            continue
        # The header of a wide table can fill the head by itself.
        if digest.head in names and file.head(HEAD_BYTES).count(b"\n") > 2:
            context.summary.warnings.append(
                f"{file} begins with the same {HEAD_BYTES:,} bytes as {names[digest.head]}. If "
                "they are copies of one log, the events that they share were counted twice."
            )
        names.setdefault(digest.head, digest.name)


def check_shared_files(source: KnownFiles, known: KnownFiles, context: ReadContext) -> None:
    """Fail if a store to be appended holds a file that is `known`, or another length of it.

    Only digests are left of both files. Where those cannot tell, there is a warning.
    """
    contents = {digest.content for digest in known.digests}
    logs = {(digest.head, digest.stem) for digest in known.digests if digest.head}
    heads = {head for head, _ in logs}
    stems = {digest.stem for digest in known.digests}
    short_stems = {digest.stem for digest in known.digests if digest.head is None}
    for digest in source.digests:
        if digest.content in contents or (digest.head, digest.stem) in logs:
            raise InputError(
                f"The source holds the events of {digest.name}, which is already in the store. "
                f"Append the source's files instead, to add only what is new. {TO_FORCE}"
            )
        if digest.head in heads or digest.stem in (short_stems if digest.head else stems):
            context.summary.warnings.append(
                f"The source holds the events of {digest.name}, and the store those of a file with "
                "the same name or start. If that is the same log at another length, the events "
                "that they share were counted twice."
            )
