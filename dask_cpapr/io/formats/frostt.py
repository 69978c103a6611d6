"""FROSTT's .tns, bare or with the header of ParTI or MLIR, and its files of labels."""

import re
from collections.abc import Sequence
from typing import IO

import numpy as np

from dask_cpapr.errors import AbsurdSizeError, InputError, StoreError
from dask_cpapr.io.context import ParsedTensor, ReadContext
from dask_cpapr.io.coordinate_checks import SAMPLE_LINES, check_coordinates, could_be_misread
from dask_cpapr.io.files import SourceFile, is_stream
from dask_cpapr.io.identify import identify
from dask_cpapr.io.number_lines import HeaderLines, NumberText, TextLayout, is_number
from dask_cpapr.io.options import TENSOR_OPTIONS, option
from dask_cpapr.io.text import TextFile
from dask_cpapr.io.writing import tensor_blocks, write_lines, write_nonzeros
from dask_cpapr.runtime import Executor
from dask_cpapr.store.location import explained
from dask_cpapr.tensor import CountTensor
from dask_cpapr.utils.checks import MAX_MODES
from dask_cpapr.utils.labels import typed_labels

_MAP_NAME = re.compile(r"(?:.*/)?mode-([1-9]\d?)-([^/]+)\.map(\.(gz|bz2|xz|zst))?")
_BANNER = "# Each line has indices from 1, and a count."


def read(file: SourceFile, context: ReadContext) -> NumberText:
    return NumberText.of(file, context, _layout)


def _layout(header: HeaderLines) -> TextLayout:
    first = header.cells()
    if header.options.header or not any(map(is_number, first)):
        names = tuple(header.take("the names of the columns")[:-1])
        header.checked([1] * len(names))
        return TextLayout(header.line + 1, len(names), header.number_format(), mode_names=names)
    is_order = is_number(first[0]) and float(first[0]) == len(header.cells(1))
    if len(first) == 1 or (len(first) == 2 and is_order and len(header.cells(2)) != 2):
        ndim, *entries = header.integers(len(first), "the number of modes")
        shape = header.shape(ndim)
        declared = entries[0] if entries else None
        return TextLayout(header.line + 1, ndim, header.number_format(), shape, declared)
    number_format = header.number_format()
    if len(first) > MAX_MODES + 1:
        raise AbsurdSizeError(
            f"{header.file}: {len(first) - 1:,} modes are above the limit of "
            f"{MAX_MODES}. If each number is a count, give {option('layout')} as matrix."
        )
    is_in_doubt = (
        not set(TENSOR_OPTIONS) & set(header.options.given()) and header.banner[1] != _BANNER
    )
    doubt = check_coordinates(header) if is_in_doubt and len(first) > 2 else None
    header.take("the first nonzero")
    if len(first) == 2:
        raise header.line_error(
            "2 numbers, but a nonzero has at least two indices and a count. If each line is "
            f"one event, name its columns with {option('modes')}: -m 1 -m 2."
        )
    may_be_sizes = is_in_doubt and len(first) == 3 and all(map(is_number, first))
    sizes = tuple(map(float, first)) if may_be_sizes else None
    return TextLayout(header.line, len(first) - 1, number_format, first_numbers=sizes, doubt=doubt)


def is_map(file: SourceFile) -> bool:
    return _MAP_NAME.fullmatch(file.name) is not None


def maps_beside(file: SourceFile, context: ReadContext) -> list[SourceFile]:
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
        context.summary.warnings.append(
            f"{folder} may not be listed, so no labels were taken from .map files beside "
            f"{file.location.name}. If there are any, give them as sources too."
        )
        return []
    return [found for name in names for found in identify(folder / name, context, {})]


def with_labels(
    parsed: ParsedTensor, maps: Sequence[SourceFile], context: ReadContext, *, may_grow: bool
) -> ParsedTensor:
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
        lines = [line.strip() for _, line in TextFile(file, context, has_labels=True).lines()]
        while len(lines) > shape[mode] and not lines[-1]:
            lines.pop()
        if len(lines) < shape[mode] or (len(lines) > shape[mode] and not may_grow):
            raise MapMismatch(
                f"{file} has {len(lines):,} labels, but its mode has {shape[mode]:,} indices."
            )
        shape[mode], labels[mode] = len(lines), typed_labels(lines)
        names[mode] = f"{match[2]}-{match[1]}" if match[2] in names else match[2]
    context.summary.notes.extend(f"Took labels from {file}." for file in maps)
    return ParsedTensor(parsed.pieces, shape, names, labels)


class MapMismatch(InputError):
    """Files of labels that cannot be this tensor's."""


def write_tensor(file: IO[bytes], tensor: CountTensor, executor: Executor) -> None:
    first = next(tensor_blocks(tensor, executor)).between(0, SAMPLE_LINES)
    if could_be_misread(np.column_stack([first.coords.T + 1, first.counts]), tensor.shape):
        write_lines(file, [_BANNER])  # only then, since some programs take no comments
    reached = write_nonzeros(file, tensor, executor)
    # Plain FROSTT takes its shape from the largest indices. A zero in the last cell keeps
    # empty rows at the end, and unlike a header it is accepted by every reader.
    if reached != tensor.shape:
        write_lines(file, [*tensor.shape, 0])
