"""FROSTT's .tns, bare or with the header of ParTI or MLIR, and its files of labels."""

import re
from collections.abc import Sequence

import numpy as np

from dask_cpapr.errors import InputError, StoreError
from dask_cpapr.readers.files import SourceFile, identify, is_stream
from dask_cpapr.readers.job import Job, Parsed
from dask_cpapr.readers.layout import Header, Layout
from dask_cpapr.readers.number_lines import is_number
from dask_cpapr.readers.options import option
from dask_cpapr.readers.text import TextFile
from dask_cpapr.store.location import explained

_MAP_NAME = re.compile(r"(?:.*/)?mode-([1-9]\d?)-([^/]+)\.map(\.(gz|bz2|xz|zst))?")
PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,18}"


def read_layout(header: Header) -> Layout:
    first = header.cells()
    if header.options.header or not any(map(is_number, first)):
        names = tuple(header.take("the names of the columns")[:-1])
        header.checked([1] * len(names))
        return Layout(header.line + 1, len(names), header.spelling(), mode_names=names)
    is_order = is_number(first[0]) and float(first[0]) == len(header.cells(1))
    if len(first) == 1 or (len(first) == 2 and is_order and len(header.cells(2)) != 2):
        ndim, *entries = header.integers(len(first), "the number of modes")
        shape = header.shape(ndim)
        declared = entries[0] if entries else None
        return Layout(header.line + 1, ndim, header.spelling(), shape, declared)
    spelling = header.spelling()
    header.take("the first nonzero")
    if len(first) == 2:
        raise header.fault(
            "2 numbers, but a nonzero has at least two indices and a count. If each line is "
            f"one event, name its columns with {option('modes')}: -m 1 -m 2."
        )
    header.checked([1] * (len(first) - 1))
    return Layout(header.line, len(first) - 1, spelling)


def is_map(file: SourceFile) -> bool:
    return _MAP_NAME.fullmatch(file.name) is not None


def maps_beside(file: SourceFile, job: Job) -> list[SourceFile]:
    if file.name != str(file.location) or is_stream(file.location):
        return []
    folder = file.location.parent
    try:
        with explained("read", folder):
            names = sorted(filter(_MAP_NAME.fullmatch, folder.entries()))
    except StoreError as error:
        if not isinstance(error.__cause__, PermissionError):
            raise
        # One may be allowed to read a file but not to list its folder.
        job.account.warnings.append(
            f"{folder} may not be listed, so no labels were taken from .map files beside "
            f"{file.location.name}. If there are any, give them as sources too."
        )
        return []
    return [found for name in names for found in identify(folder / name, job)]


def with_labels(parsed: Parsed, maps: Sequence[SourceFile], job: Job, *, may_grow: bool) -> Parsed:
    """`parsed` with the names and labels in `maps`. Labels keep the order of the indices."""
    shape = list(parsed.shape)
    names = list(parsed.mode_names or (f"mode{mode}" for mode in range(len(shape))))
    labels: list[np.ndarray | None] = [None] * len(shape)
    for file in maps:
        match = _MAP_NAME.fullmatch(file.name)
        assert match is not None
        mode = int(match[1]) - 1
        if mode >= len(shape) or labels[mode] is not None:
            problem = "has no such mode" if mode >= len(shape) else "has other labels for it"
            raise MapMismatch(f"{file} labels mode {mode + 1}, but the tensor {problem}.")
        lines = [line.strip() for _, line in TextFile(file, job, has_labels=True).lines()]
        while len(lines) > shape[mode] and not lines[-1]:
            lines.pop()
        if len(lines) < shape[mode] or (len(lines) > shape[mode] and not may_grow):
            raise MapMismatch(
                f"{file} has {len(lines):,} labels, but its mode has {shape[mode]:,} indices."
            )
        shape[mode], labels[mode] = len(lines), _typed(lines)
        names[mode] = f"{match[2]}-{match[1]}" if match[2] in names else match[2]
    job.account.notes.extend(f"Took labels from {file}." for file in maps)
    return Parsed(parsed.pieces, shape, names, labels)


class MapMismatch(InputError):
    """Files of labels that cannot be this tensor's."""


def _typed(lines: list[str]) -> np.ndarray:
    plain = re.compile(PLAIN_INTEGER)
    if all(plain.fullmatch(line) and abs(int(line)) < 2**63 for line in lines):
        return np.array(lines, dtype=np.int64)
    return np.array(lines, dtype=object)
