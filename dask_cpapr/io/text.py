"""A text file as blocks of whole records, in UTF-8 and with "\\n" line ends.

The driver reads the file once, in order, since only so can it know each block's line number,
its encoding and whether a line end lies within quotes. Parsing is left to tasks.
"""

import codecs
import re
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from dask_cpapr.errors import AbsurdSizeError, InputError
from dask_cpapr.io.context import Guess, ReadContext
from dask_cpapr.io.files import SourceFile, workers_can_read
from dask_cpapr.io.options import option
from dask_cpapr.store.location import explained

NEWLINE, QUOTE = ord("\n"), ord('"')
LONGEST_RECORD = 2**24
_SAMPLE_BYTES = 2**16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_LINE_END = re.compile(rb"[\r\n]")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
# Western European text has few accented letters in a row, and none of UTF-8's usual sequences.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|(?:[\x80-\x9f][@-~]?){4}"
    rb"|[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]"
)

#: Takes whole lines, and whether they are the last. Returns the records that are complete, tidied,
#: and the text left over.
RecordSplitter = Callable[[bytes, bool], tuple[bytes, bytes]]


@dataclass(frozen=True)
class TextBlock:
    file: SourceFile
    first_line: int
    lines: int
    content: bytes | range  # a range of the file's own bytes, if a worker can read those

    def read(self) -> bytes:
        if isinstance(self.content, bytes):
            return self.content
        with explained("read", self.file.location):
            data = self.file.location.read(self.content.start, self.content.stop)
        if len(data) != len(self.content):
            raise self.file.changed()
        return data


class UnclosedQuote(InputError):
    """A file ends within a quoted cell."""

    lines = sys.maxsize  # that its last record spans


def line_error(source: object, line: int, problem: str) -> InputError:
    return InputError(f"{source}, line {line}: {problem}")


def above_limit(place: object, excess: str, remedy: str) -> AbsurdSizeError:
    return AbsurdSizeError(f"{place}: {excess}, which is above the limit. {remedy}")


def quoted(text: str) -> str:
    return repr(text if len(text) <= 50 else f"{text[:47]}...")


class TextFile:
    def __init__(self, file: SourceFile, context: ReadContext, *, has_labels: bool) -> None:
        """Without labels, only comments can be other than ASCII, so any encoding will do."""
        self.file = file
        self._context = context
        self._has_labels = has_labels
        self._encoding = context.options.encoding or _evident_encoding(file.head(4096))
        self.lacks_line_end = False  # known once the file has been read to its end
        self._is_assumed = False
        self._is_wide = not "a\n".encode(self._encoding or "ascii").endswith(b"a\n")
        self._is_verbatim = file.is_plain and not self._is_wide

    def lines(self, *, skips_blanks: bool = False) -> Iterator[tuple[int, str]]:
        """Each line with its number; for headers, since Python is slow at this."""
        for first_line, data in self._whole_lines(_SAMPLE_BYTES):
            text = "" if skips_blanks and data.isspace() else data.decode(errors="replace")
            yield from enumerate(text.split("\n")[:-1], first_line)

    def line_at(self, number: int) -> tuple[int, bytes]:
        """The line of that number, or the last if there are fewer, with its number."""
        first, data = 1, b"\n"
        for run in self._whole_lines(self._context.block_bytes):
            if run[0] > number:
                break
            first, data = run
        lines = data.split(b"\n")[:-1][: number - first + 1]
        return first + len(lines) - 1, lines[-1]

    def size_without(self, lines: int) -> int:
        """The size of a plain file without what follows its last line end, and `lines` more."""
        size, codec = self.file.size or 0, str(self._encoding) if self._is_wide else "latin-1"
        if codec in ("utf-16", "utf-32"):
            codec += "-le" if self.file.head(2) == codecs.BOM_UTF16_LE else "-be"
        unit = len("\n".encode(codec))
        for span in (_SAMPLE_BYTES, 4 * LONGEST_RECORD):
            start = max(0, size - span) // unit * unit
            with self.file.open() as stream:
                stream.seek(start)
                text = stream.read((size - start) // unit * unit).decode(codec, "surrogatepass")
            ends = [0] * (not start) + [end.end() for end in re.finditer("\r\n?|\n", text)]
            if len(ends) > lines:
                return start + len(text[: ends[-1 - lines]].encode(codec, "surrogatepass"))
        return size

    def blocks(
        self, first_line: int, splitter: RecordSplitter | None = None
    ) -> Iterator[TextBlock]:
        """The text from `first_line` on, as far as it is among the file's `lines`."""
        executor = self._context.executor
        by_range = self._is_verbatim and not executor.in_process
        by_range = by_range and workers_can_read(self.file, executor)
        position, rest, enough = 0, b"", 0
        line = first_line
        for number, data in self._whole_lines(self._context.block_bytes):
            position += len(data)
            if number < first_line:
                data = b"".join(data.split(b"\n", first_line - number)[first_line - number :])
            rest += data
            if not rest or len(rest) < enough:
                continue
            raw = rest
            data, rest = splitter(raw, False) if splitter else (raw, b"")
            if splitter:
                self._check_records(data, line)
            self._is_verbatim &= raw.endswith(rest)
            enough = 2 * len(rest)  # a long record is not scanned again for every block
            if data:
                start = position - len(raw)
                is_there = by_range and self._is_verbatim and raw.startswith(data)
                lines = count_lines(data)
                yield from self._wanted(data, line, lines, start if is_there else None, splitter)
                line += lines
            if len(rest) > LONGEST_RECORD:
                break
        if rest and splitter:
            data, rest = splitter(rest, True)
            self._check_records(data, line)
            yield from self._wanted(data, line, count_lines(data), None, splitter)
            if len(rest) > LONGEST_RECORD:
                raise self._long_record(line + count_lines(data))
            if rest:
                error = UnclosedQuote(
                    f"{self.file}, line {line + count_lines(data)}: a quote opens a cell and is "
                    "not closed at the end of one. Close it, or write the cell in quotes with "
                    'each of its own doubled: """like"" this".'
                )
                error.lines = count_lines(rest)
                raise error

    def _check_records(self, data: bytes, line: int) -> None:
        if len(data) > LONGEST_RECORD and b'"' in data:
            starts = np.concatenate([[0], record_ends(data) + 1])
            for start in starts[:-1][np.diff(starts) > LONGEST_RECORD + 1]:
                raise self._long_record(line + count_lines(data[:start]))

    def _long_record(self, line: int) -> InputError:
        return above_limit(
            f"{self.file}, line {line}",
            "a quote opens a cell and is not closed before the record is 16 MiB long",
            "Close the quote, or shorten the cell.",
        )

    def _wanted(
        self, data: bytes, line: int, lines: int, start: int | None, splitter: RecordSplitter | None
    ) -> Iterator[TextBlock]:
        """A block of the records in `data` that end in the file's `lines`, if there are any."""

        def cut(before: int) -> int:
            if not 0 < before < lines:
                return len(data) if before > 0 else 0
            at = len(data) - len(data.split(b"\n", before)[-1])
            while splitter and data.count(b'"', 0, at) % 2:  # within a quoted cell
                at = data.rfind(b"\n", 0, at - 1) + 1
            return at

        low, high = cut(self.file.lines.start - line), cut(self.file.lines.stop - line)
        if low < high:
            if high - low < len(data):
                line, lines = line + count_lines(data[:low]), count_lines(data[low:high])
            content = data[low:high] if start is None else range(start + low, start + high)
            yield TextBlock(self.file, line, lines, content)

    def _whole_lines(self, size: int) -> Iterator[tuple[int, bytes]]:
        """Runs of lines, each with the number of its first."""
        line, length = 1, 0
        pending: list[bytes] = []  # joined only once their line ends, which may take many chunks
        with closing(self._chunks(min(size, LONGEST_RECORD // 4))) as chunks:
            for chunk in chunks:
                first_end = _LINE_END.search(chunk)
                length += first_end.start() if first_end else len(chunk)
                if length > LONGEST_RECORD:
                    place = f"{self.file}, line {line}"
                    raise above_limit(place, "it is over 16 MiB long", "Is this a text file?")
                pending.append(chunk)
                if chunk and not first_end:
                    continue
                data = b"".join(pending)
                if not chunk and data.endswith(b"\x1a"):  # the end of a file in DOS
                    data = data[:-1]
                if not chunk and data:
                    self.lacks_line_end = not data.endswith(b"\r")
                    data, self._is_verbatim = data + b"\n", False
                # A "\r" at the very end may be half of a "\r\n".
                end = data.rfind(b"\n") + 1
                end = max(end, data.rfind(b"\r", end, -1) + 1)
                data, rest = data[:end], data[end:]
                if data:
                    data = self._normalised(data, line)
                    yield line, data
                    line += count_lines(data)
                pending, length = [rest], 0 if rest.endswith(b"\r") else len(rest)

    def _chunks(self, size: int) -> Generator[bytes, None, None]:
        """The file's bytes, with an empty chunk last. Wide encodings are made UTF-8 here."""
        # A fault becomes a byte that is no UTF-8, and is reported once its line is known.
        decoder = codecs.getincrementaldecoder(self._encoding or "utf-8")(_MARK_FAULT)
        with self.file.open() as stream:
            while True:
                raw = stream.read(size)
                try:
                    text = decoder.decode(raw, not raw) if self._is_wide else None
                except UnicodeError:
                    raise self._not_encoded(1) from None
                if chunk := raw if text is None else text.encode(errors="surrogateescape"):
                    yield chunk
                if not raw:
                    break
        yield b""

    def _normalised(self, raw: bytes, line: int) -> bytes:
        data = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw
        if (nul := data.find(b"\0")) >= 0:
            raise line_error(
                self.file,
                line + data.count(b"\n", 0, nul),
                "a NUL byte: the file is damaged, or in no format that dask-cpapr reads. "
                f"If it is UTF-16 text, say so with {option('encoding')}.",
            )
        if not data.isascii():
            # Files that were concatenated keep their byte-order marks.
            data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
            data = self._as_utf8(data, line)
        self._is_verbatim &= data is raw or data == raw
        return data

    def _as_utf8(self, data: bytes, line: int) -> bytes:
        first = _NOT_ASCII.search(data)
        if first is None:
            return data
        if self._encoding is None and not self._has_labels:
            return data.decode(errors="replace").encode()
        if self._encoding is None:
            self._choose_encoding(data, first.start(), line)
        if self._is_assumed and (odd := _NOT_WESTERN.search(data)):
            raise self._not_encoded(line + data.count(b"\n", 0, odd.start()))
        encoding = "utf-8" if self._is_wide else str(self._encoding)
        try:
            text = data.decode(encoding)
            return data if encoding == "utf-8" else text.encode()
        except UnicodeError as error:
            at = getattr(error, "start", 0)
            raise self._not_encoded(line + data.count(b"\n", 0, at)) from None

    def _choose_encoding(self, data: bytes, at: int, line: int) -> None:
        """The first line that is not ASCII chooses; any later one that disagrees is an error."""
        sample = data[at : data.index(b"\n", at)]
        try:
            sample.decode()
            self._encoding = "utf-8"
        except UnicodeDecodeError:
            self._encoding, self._is_assumed = "cp1252", True
            whole = data[data.rfind(b"\n", 0, at) + 1 : at][-20:] + sample
            line += data.count(b"\n", 0, at)
            example = quoted(whole.decode("cp1252", "replace"))
            evidence = f"{self.file} is not UTF-8, so it was read as Windows-1252: line {line} has"
            guess = Guess("cp1252", f"{evidence} {example}.", "encoding")
            self._context.guess("encoding", guess, "warning")

    def _not_encoded(self, line: int) -> InputError:
        expected = "UTF-8 or Windows-1252 throughout" if self._is_assumed else self._encoding
        return line_error(
            self.file,
            line,
            f"the text is not {expected}. Correct the line, or name the file's "
            f"{option('encoding')}, such as cp1252, cp1251, gbk or shift_jis.",
        )


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == NEWLINE))


def record_ends(data: bytes) -> np.ndarray:
    """The line ends outside quotes, in text whose quotes are standard."""
    text = np.frombuffer(data, np.uint8)
    newlines = np.flatnonzero(text == NEWLINE)
    return newlines[np.flatnonzero(text == QUOTE).searchsorted(newlines) % 2 == 0]


def _evident_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


_MARK_FAULT = "dask-cpapr-mark"
codecs.register_error(_MARK_FAULT, lambda error: ("\udcff", getattr(error, "end", 0)))
