"""Reading the whole lines of files that another program is still writing.

A last line without a line end is read as a finished file's last row, unless the file has grown
since, or it is appended and that line cannot be read.
"""

import os
import re
import time
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace

from dask_cpapr.errors import InputError, MemoryLimitError, NoEventsError
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.text import TextFile, UnclosedQuote

# A quote that has been open for more lines is a fault, not a record that is being written.
_MOST_OPEN_LINES = 100
# How long after its last write a file may still prove to be growing, before it is refused.
_PATIENCE_SECONDS = 1.0


def read_whole_lines(
    read: Callable[[list[SourceFile]], ParsedTensor], files: list[SourceFile], context: ReadContext
) -> tuple[ParsedTensor, list[SourceFile]]:
    """What `read` makes of `files`, and those files with the sizes that were read."""
    state, current = deepcopy((context.summary, context.findings)), files
    while True:
        try:
            parsed, error = read(current), None
        except (InputError, MemoryLimitError) as caught:
            error = caught
        for file in files:
            file.check_unchanged()
        summary, findings = state
        shorter = [_without_half_line(f, error, files, context, summary.warnings) for f in current]
        if shorter == current:
            if error:
                raise error
            return parsed, current
        current = shorter
        vars(context.summary).update(vars(deepcopy(summary)))
        vars(context.findings).update(vars(deepcopy(findings)))


def _without_half_line(
    file: SourceFile,
    error: Exception | None,
    files: Sequence[SourceFile],
    context: ReadContext,
    warnings: list[str],
) -> SourceFile:
    if not file.size or not file.is_plain or isinstance(error, NoEventsError):
        return file
    is_blamed = error is not None and (
        len(files) == 1 or re.search(f"{re.escape(file.name)}[,: ]", str(error)) is not None
    )
    if not is_blamed and not _has_grown(file):
        return file
    text = TextFile(file, context, has_labels=False)
    size = text.size_without(0)
    if is_blamed and isinstance(error, UnclosedQuote) and error.lines <= _MOST_OPEN_LINES:
        if size < file.size or file not in files or _has_grown(file):
            size = text.size_without(error.lines - (size < file.size))
    elif size == file.size or _has_grown(file):
        return replace(file, size=size)
    if size == file.size or not (
        (context.is_append and size) or _has_grown(file, patience=_PATIENCE_SECONDS)
    ):
        return file
    warnings.append(
        f"The end of {file} was left out, since it may still be being written. A later append "
        f"reads it. {error}"
    )
    return replace(file, size=size)


def _has_grown(file: SourceFile, patience: float = 0) -> bool:
    if not file.location.is_local:
        return False
    deadline = time.monotonic() + patience
    try:
        while (status := os.stat(file.location.url)).st_size == file.size:
            if time.monotonic() >= deadline or time.time() > status.st_mtime + patience:
                return False
            time.sleep(0.02)
    except FileNotFoundError:
        raise file.changed() from None
    return True
