"""Opening whatever a caller passes as a tensor or a model."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Number
from typing import Any, TypeVar

from dask_cpapr.errors import InputError
from dask_cpapr.io.arrays import is_dask_array, most_nonzeros, plain_array, read_array
from dask_cpapr.io.context import Findings, NeedsScratch, ParsedTensor, ReadContext
from dask_cpapr.io.formats.tensor_toolbox import read_ktensor
from dask_cpapr.io.identify import identify
from dask_cpapr.io.known_formats import FORMATS
from dask_cpapr.io.labelled_arrays import is_labelled_array
from dask_cpapr.io.listing import find_files
from dask_cpapr.io.options import ReadOptions
from dask_cpapr.io.reading import Reading
from dask_cpapr.io.sources import is_frame, paths_in, read_files, read_object, table_needs_ingest
from dask_cpapr.model import KruskalModel
from dask_cpapr.result import FitResult
from dask_cpapr.runtime import Executor
from dask_cpapr.store.builder import building
from dask_cpapr.store.container import Container, names_a_store, open_container
from dask_cpapr.store.location import Location
from dask_cpapr.store.models import read_model, read_result
from dask_cpapr.store.scratch import TemporaryStore, read_all
from dask_cpapr.tensor import (
    CountTensor,
    open_tensor,
    reopened,
    set_nan_cells,
    set_reading,
    tensor_in,
    tensor_in_memory,
)
from dask_cpapr.utils.checks import PathLike, StorageOptions, brief
from dask_cpapr.utils.memory import MIB
from dask_cpapr.utils.nonzeros import NO_NONZEROS

# For more text than this, writing a store takes no longer than reading into memory.
_SMALL_FILE = 16 * MIB
# On a cluster, nonzeros in memory travel in the graph, through the scheduler.
_FEW_NONZEROS = 2**20

Saved = TypeVar("Saved")


def as_tensor(
    source: Any,
    executor: Executor,
    storage_options: StorageOptions,
    earlier: Reading | None = None,
    *,
    allows_nan: bool = False,
) -> CountTensor:
    """A tensor from a CountTensor, the path of a store or a coordinate file, or an array.

    A coordinate file is read as an `earlier` one was.
    """
    if isinstance(source, CountTensor):
        return reopened(source, storage_options)
    if names_a_store(source, storage_options):
        return open_tensor(source, storage_options=storage_options)
    check_tensor_first(source)
    return read_tensor(source, executor, storage_options, earlier, allows_nan)


def check_tensor_first(source: Any) -> None:
    """Catch swapped arguments, before the other one is blamed."""
    if source is None or isinstance(source, Number | KruskalModel | FitResult):
        raise InputError(
            f"Expected a tensor, a path or an array, not {brief(source)}. "
            "The tensor is the first argument."
        )


def read_tensor(
    source: Any,
    executor: Executor,
    storage_options: StorageOptions,
    earlier: Reading | None = None,
    allows_nan: bool = False,
) -> CountTensor:
    """An array or a tensor's file: in memory if it is small, else in a temporary store."""
    if is_frame(source):
        raise table_needs_ingest("The frame")
    read: Callable[[ReadContext], ParsedTensor]
    options, findings = ReadOptions(), Findings()
    if paths := paths_in(source):
        if earlier is not None and earlier.findings.bins is None:  # not that of a table
            options, findings = earlier.completed(options), earlier.findings
        locations = find_files(paths, storage_options)
        read = partial(read_files, locations, takes_tables=False)
        if small := read_if_small(
            locations, options, executor, takes_tables=False, findings=findings
        ):
            return small
    elif is_dask_array(source) or is_labelled_array(source):
        read = partial(read_object, source)
    else:
        array = plain_array(source)
        read = partial(read_array, array)
        nnz, ndim = most_nonzeros(array), len(array.shape)
        # A sorted copy per mode must leave most of the room to the fit.
        fits = nnz * (4 * ndim + 8) * (ndim + 4) <= executor.driver_room // 2
        if fits and (executor.in_process or nnz <= _FEW_NONZEROS):
            return _in_memory(
                read, ReadContext(executor, None, ReadOptions(), allows_nan=allows_nan)
            )
    place = TemporaryStore()
    try:
        with building(place.location, executor) as builder:
            context = ReadContext(
                executor, builder.scratch, options, findings, allows_nan=allows_nan
            )
            parsed = _with_a_count(read, context)
            context.summary.give_warnings()
            tensor = tensor_in(builder.build(*parsed))
    except BaseException:
        place.remove()
        raise
    place.keep_for(tensor)
    return _with_reading(tensor, context)


def read_if_small(
    locations: Sequence[Location],
    options: ReadOptions,
    executor: Executor,
    *,
    takes_tables: bool,
    findings: Findings | None = None,
) -> CountTensor | None:
    """The tensor in small coordinate files, without a store; None for any other source."""
    context = ReadContext(executor, None, options, findings or Findings())
    room = min(_SMALL_FILE, executor.driver_room // 64)
    with suppress(NeedsScratch):
        for location in locations:
            for file in identify(location, context, FORMATS):
                if file.kind != "text" or (room := room - len(file.head(room + 1))) < 0:
                    return None
        return _in_memory(partial(read_files, locations, takes_tables=takes_tables), context)
    return None


def _with_a_count(
    read: Callable[[ReadContext], ParsedTensor], context: ReadContext
) -> ParsedTensor:
    parsed = read(context)
    if context.summary.nan_cells and not any(piece.nnz for piece in parsed.pieces):
        raise InputError("Every count is nan, masked or 0. A fit needs some finite counts above 0.")
    return parsed


def _in_memory(read: Callable[[ReadContext], ParsedTensor], context: ReadContext) -> CountTensor:
    pieces, shape, mode_names, labels = _with_a_count(read, context).renamed(
        context.options.mode_names
    )
    context.summary.give_warnings()
    if not pieces:
        raise InputError(NO_NONZEROS)
    return _with_reading(tensor_in_memory(read_all(pieces), shape, mode_names, labels), context)


def _with_reading(tensor: CountTensor, context: ReadContext) -> CountTensor:
    set_nan_cells(tensor, context.summary.nan_cells)
    set_reading(tensor, Reading.of(context.options, context.findings).stored())
    return tensor


def load_model(path: PathLike, *, storage_options: StorageOptions = None) -> KruskalModel:
    """Read a saved model, the model in a result or a checkpoint, or a ktensor text file.

    Parameters
    ----------
    path : path or URL
        What to read. For a checkpoint, the result is the best model so far.
    storage_options : dict, optional
        Options for the file system behind a URL, such as credentials.

    Returns
    -------
    KruskalModel

    Examples
    --------
    >>> dask_cpapr.cp_apr(np.array([[4, 2], [2, 1]]), rank=1).save("result.zarr")
    >>> dask_cpapr.load_model("result.zarr")
    <KruskalModel rank 1, 2 x 2>
    """
    return _load(path, storage_options, read_model)


def load_result_or_model(
    path: PathLike, storage_options: StorageOptions
) -> FitResult | KruskalModel:
    """As `load_model`, but a result stays whole, so that what it remembers applies."""

    def read(container: Container) -> FitResult | KruskalModel:
        return read_result(container) if container.kind == "result" else read_model(container)

    return _load(path, storage_options, read)


def _load(
    path: PathLike, storage_options: StorageOptions, read: Callable[[Container], Saved]
) -> Saved | KruskalModel:
    location = Location.parse(path, storage_options)
    if not names_a_store(path, storage_options) and location.is_file():
        return read_ktensor(location)
    return read(open_container(location, "model", "result", "checkpoint"))
