"""JSON Lines: an object per line. A nested key is a column with a dotted name."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from dask_cpapr.errors import InputError
from dask_cpapr.io.context import ReadContext
from dask_cpapr.io.files import SourceFile
from dask_cpapr.io.tables.columns import Selection, check_width, select
from dask_cpapr.io.tables.counts import without_mark
from dask_cpapr.io.tables.table import Cells, Table, text_cells
from dask_cpapr.io.text import (
    LONGEST_RECORD,
    NEWLINE,
    TextBlock,
    TextFile,
    above_limit,
    line_error,
    quoted,
)

_SAMPLE_LINES = 1000
_DEEPEST = 500  # within Python's limit on recursion
_ESCAPE = re.compile(rb"\\.")


class _JsonNumber(str):
    """A number, kept as it was written."""

    __slots__ = ()


# A long list of short numbers would otherwise take a hundred times its size.
_json_number = lru_cache(2**14)(_JsonNumber)


def read(file: SourceFile, context: ReadContext) -> Table:
    text = TextFile(file, context, has_labels=True)
    examples: dict[str, Any] = {}
    letters = 0
    for line, content in islice(text.lines(), _SAMPLE_LINES):
        _check_depth(file, line, f"{content}\n".encode())
        for key, value in _record(text.file, line, content).items():
            letters += 0 if key in examples else len(key)
            examples[key] = value if examples.get(key) is None else examples[key]
        check_width(len(examples), file)
        if letters > LONGEST_RECORD:
            raise _long_keys(file, line)
    keys = tuple(examples)
    selection = select(keys, context.options, text.file)
    types = [_arrow_type(keys[at], examples[keys[at]]) for at in selection.wanted]
    fields = zip((keys[at] for at in selection.wanted), types, strict=True)
    reader = _JsonReader(keys, selection, None if None in types else pa.schema(fields))
    parts = (partial(reader.read, block) for block in text.blocks(1))
    return Table(str(text.file), selection, parts)


def _arrow_type(key: str, example: Any) -> pa.DataType | None:
    """The type in which Arrow keeps such values as written, if there is one."""
    if "." in key or not isinstance(example, str):
        return None
    if isinstance(example, _JsonNumber):
        return pa.int64() if example.lstrip("-").isdigit() else None
    return pa.string()


def _check_depth(file: SourceFile, first_line: int, data: bytes) -> None:
    """Before any parser, since each has its own limit or none."""
    if len(data) <= _DEEPEST:
        return
    text = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(text == NEWLINE)
    if (np.diff(ends, prepend=0) < _DEEPEST).all():
        return
    opened = np.flatnonzero((text == ord("{")) | (text == ord("["))).searchsorted(ends)
    for at in np.flatnonzero(np.diff(opened, prepend=0) > _DEEPEST):
        line = _ESCAPE.sub(b"", data[ends[at - 1] if at else 0 : ends[at]])
        marks = np.frombuffer(b"".join(line.split(b'"')[::2]), np.uint8)
        steps = np.isin(marks, list(b"{[")).astype(np.int8) - np.isin(marks, list(b"}]"))
        if steps.cumsum(dtype=np.int32).max(initial=0) > _DEEPEST:
            excess = f"it is nested too deeply, by more than {_DEEPEST} levels"
            raise above_limit(f"{file}, line {first_line + at}", excess, "Write flatter objects.")


def _long_keys(file: SourceFile, line: int) -> InputError:
    excess = "the dotted names of the keys take over 16 MiB"
    return above_limit(f"{file}, line {line}", excess, "Write flatter objects.")


def _record(file: SourceFile, line: int, content: str) -> dict[str, Any]:
    if not content.strip():
        return {}
    try:
        record = json.loads(
            content, parse_int=_json_number, parse_float=_json_number, parse_constant=_JsonNumber
        )
        if isinstance(record, dict):
            flat, letters = {}, 0
            for key, value in _flattened(record, ""):
                flat[key], letters = value, letters + len(key)
                if letters > LONGEST_RECORD:
                    raise _long_keys(file, line)
            return flat
        problem = "not an object"
    except (json.JSONDecodeError, RecursionError) as error:
        problem = f"not valid JSON ({getattr(error, 'msg', 'nested too deeply')})"
    raise line_error(file, line, f"{problem}. JSON Lines has one whole object on each line.")


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict) and value:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield _whole_text(prefix + key), value


def _whole_text(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot hold."""
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()


@dataclass(frozen=True)
class _JsonReader:
    keys: tuple[str, ...]
    selection: Selection
    schema: pa.Schema | None

    def read(self, block: TextBlock) -> Iterator[Cells]:
        data = block.read()
        _check_depth(block.file, block.first_line, data)
        yield self._by_arrow(block, data) or self._line_by_line(block, data)

    def _by_arrow(self, block: TextBlock, data: bytes) -> Cells | None:
        # Arrow would also take objects that share or span lines, and crashes on a bare null.
        if self.schema is None or data[:1] != b"{" or data.count(b"}\n{") != block.lines - 1:
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                pyarrow.json.ParseOptions(self.schema, unexpected_field_behavior="ignore"),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        if table.num_rows != block.lines or any(column.null_count for column in table.columns):
            return None
        columns = dict(zip(self.selection.wanted, table.columns, strict=True))
        return Cells(columns, f"{block.file}, line", block.first_line + np.arange(block.lines))

    def _line_by_line(self, block: TextBlock, data: bytes) -> Cells:
        rows, numbers = [], []
        keys = [self.keys[at] for at in self.selection.wanted]
        unused = set(keys) - {self.keys[at] for at in self.selection.used}
        count: Any = None if self.selection.count is None else self.keys[self.selection.count]
        for line, content in enumerate(data.decode().split("\n"), block.first_line):
            if content.strip():
                record = _record(block.file, line, content)
                if isinstance(number := record.get(count), _JsonNumber):
                    record[count] = without_mark(number)
                record |= {key: _as_json(record[key]) for key in unused if key in record}
                rows.append([_cell(block.file, line, key, record.get(key)) for key in keys])
                numbers.append(line)
        columns = text_cells(rows, self.selection.wanted)
        return Cells(columns, f"{block.file}, line", np.array(numbers))


def _as_json(value: Any) -> Any:
    """A list as text, for a column that is only passed on."""
    return _json_text(value) if isinstance(value, list | dict) else value


def _json_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_json_text, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_json_text(k)}: {_json_text(v)}' for k, v in value.items())}}}"
    return value if isinstance(value, _JsonNumber) else json.dumps(value, ensure_ascii=False)


def _cell(file: SourceFile, line: int, key: str, value: Any) -> str | None:
    if isinstance(value, list | dict):
        raise line_error(
            file, line, f"{quoted(key)} holds several values. Give each a line of its own."
        )
    if isinstance(value, bool):
        return json.dumps(value)
    return value and _whole_text(value)
