"""`ingest`, and the opening of whatever else a caller passes as a tensor or a model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from numbers import Number
from typing import Any

from dask_cpapr.errors import InputError
from dask_cpapr.io.append import append_to
from dask_cpapr.io.arrays import is_dask_array, most_nonzeros, plain_array, read_array
from dask_cpapr.io.context import Findings, ParsedTensor, ReadContext, ReadSummary
from dask_cpapr.io.digests import digests_of, put_digests
from dask_cpapr.io.files import NeedsScratch, identify
from dask_cpapr.io.formats.tensor_toolbox import read_ktensor
from dask_cpapr.io.labelled_arrays import is_labelled_array
from dask_cpapr.io.listing import find_files
from dask_cpapr.io.options import ERROR, WARN, ReadOptions
from dask_cpapr.io.remembered import Reading
from dask_cpapr.io.sources import (
    Source,
    is_frame,
    paths_in,
    read_files,
    read_object,
    table_needs_ingest,
)
from dask_cpapr.model import KruskalModel
from dask_cpapr.result import FitResult
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.store.builder import TensorBuilder, building
from dask_cpapr.store.container import holds_commit, names_a_store, open_container
from dask_cpapr.store.location import Location
from dask_cpapr.store.models import read_model
from dask_cpapr.store.scratch import TemporaryStore, is_temporary, read_all
from dask_cpapr.tensor import (
    CountTensor,
    open_tensor,
    reading_of,
    reopened,
    set_reading,
    tensor_in,
    tensor_in_memory,
)
from dask_cpapr.utils.checks import PathLike, StorageOptions, brief
from dask_cpapr.utils.memory import MIB
from dask_cpapr.utils.nonzeros import NO_NONZEROS

# Past this much text, a store is as quick as memory.
_SMALL_FILE = 16 * MIB
# On a cluster, nonzeros in memory travel in the graph, through the scheduler.
_FEW_NONZEROS = 2**20


def ingest(
    source: Any,
    store: PathLike,
    *,
    modes: Sequence[str] | None = None,
    count: str | None = None,
    same_labels: Sequence[Sequence[str | int]] | None = None,
    shape: Sequence[int] | None = None,
    index_base: int | Sequence[int] | None = None,
    chunk_size: int | None = None,
    min_count: float | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    on_missing: str = WARN,
    on_bad_rows: str = ERROR,
    between: Mapping[str, Sequence[Any]] | None = None,
    split: Mapping[str, str] | None = None,
    keep_totals: bool | None = None,
    layout: str | None = None,
    variable: str | None = None,
    mode_names: Sequence[str] | None = None,
    append: bool = False,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> CountTensor:
    """Sort a table of events, a tensor's file or an array into a store.

    Duplicates are summed and zeros dropped. The source is read in blocks, so it may be far
    larger than memory. An account of the rows is logged at INFO.

    Parameters
    ----------
    source : a path, URL, glob or folder, or a list of them; a frame; an array; a CountTensor
        A file's format is told by its content.
    store : path or URL
        Where to write. What is there stays whole until the new store is complete.
    modes : list of str
        For tables, one column per mode. "column:bin" bins a date by year, quarter, month,
        week, day, hour, minute, month-of-year, day-of-week or hour-of-day. "1", "2", ... are
        positions, unless a column has that name.
    count : str
        The column that holds the count; without it each row is one event.
    same_labels : list of groups of modes
        Modes that share one set of labels, such as [("sender", "receiver")].
    shape, index_base
        For coordinate files. `index_base` is 0, 1 or one value per mode.
    chunk_size : int
        Nonzeros per Zarr chunk.
    min_count : number
        Leave out labels with fewer events, and the rows that have them.
    header, encoding, delimiter, decimal, date_format, sheet
        Detected unless given. `decimal` is "." or ","; `date_format` is a strptime pattern
        or a name such as "day-first" or "unix-ms".
    timezone : str
        The zone in which times with an offset, and Unix times, are binned; else UTC.
    on_missing : "warn" or "error"
        Whether a row with an empty cell is left out or refused.
    on_bad_rows : "error" or "warn"
        Whether a row whose date or count cannot be read is refused or left out.
    between : dict
        For a column of dates, the first and the last to keep, such as
        {"sent": ("2024-01", "2024-06-15")}. Both ends are included, and None leaves one open.
    split : dict
        For a mode whose cells are lists, the text between the items, such as {"authors": ";"}.
        Each item gets the row's count.
    keep_totals : bool
        Keep a row or column with a name such as Total although it is the sum of the others.
    layout : "coordinates" or "matrix"
        For text that could be either: indices and a count on each line, or a count in every
        cell. "matrix" also reads a pandas frame so.
    variable : str
        The array to read from a .mat or .npz file, an xarray Dataset, or AnnData's layers.
    mode_names : list of str
        Names for the modes, in place of the columns'.
    append : bool
        Add the events to the store, which then equals one ingest of all of them. The modes and
        the reading options default to the store's. A file that is already in it is refused.
        A store that does not exist yet is made only if `modes` is given.
    scratch : path or URL
        Where the sort spills; beside the store unless given. Workers must reach it.
    overwrite : bool
        Replace a tensor's store at `store`. Nothing else is ever replaced. With `append`, add
        a file although it is already in the store.

    Examples
    --------
    >>> import pandas as pd, tempfile
    >>> events = pd.DataFrame({"user": ["ann", "bo", "ann"], "page": ["home", "cart", "home"]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ingest(events, f"{folder}/visits.zarr", modes=["user", "page"])
    <CountTensor 2 x 2, 2 nonzeros, total 3; modes 'user', 'page'>
    """
    options = ReadOptions.among(locals())
    if paths_in(store) is None:
        raise InputError(
            f"The second argument is the path of the store, not a {type(store).__name__}. "
            "The source comes first."
        )
    tensor, _ = ingest_with_summary(
        source,
        Location.parse(store, storage_options),
        options,
        executor_for(client, memory_limit, progress),
        storage_options,
        scratch=Location.optional(scratch, storage_options),
        chunk_size=chunk_size,
        append=append,
        overwrite=overwrite,
    )
    return tensor


def ingest_with_summary(
    source: Any,
    store: Location,
    options: ReadOptions,
    executor: Executor,
    storage_options: StorageOptions,
    *,
    append: bool = False,
    overwrite: bool = False,
    findings: Findings | None = None,
    **how: Any,
) -> tuple[CountTensor, ReadSummary]:
    """`findings` come from earlier files. `how` holds the other keywords of `building`."""
    found = Source.of(source, storage_options)
    # Given its modes, the first of a series of appends makes the store.
    append = append and (options.modes is None or holds_commit(store))
    if append:
        open_container(store, "tensor")  # fails before anything is written
    with building(store, executor, overwrite=overwrite or append, **how) as builder:
        if append:
            # Opened again, since the commit checks only for changes made after `building` began.
            old = open_container(store, "tensor")
            tensor, summary = append_to(old, found, options, builder, executor, is_forced=overwrite)
        else:
            context = ReadContext(executor, builder.scratch, options, findings or Findings())
            tensor, summary = _create(found, context, builder)
    summary.log(tensor)
    return tensor, summary


def _create(
    source: Source, context: ReadContext, builder: TensorBuilder
) -> tuple[CountTensor, ReadSummary]:
    files = source.files(context)
    parsed = _named(source.read(files, context), context.options)
    context.summary.give_warnings()
    builder.attributes["reading"] = Reading.of(context.options, context.findings).stored()
    if isinstance(source.given, CountTensor):
        builder.attributes["reading"] = reading_of(source.given)
        put_digests(builder.writer, source.stored_digests())
    elif not is_temporary(builder.writer.location):
        filled = [file for file in files.data if file.name not in context.summary.empty_sources]
        put_digests(builder.writer, digests_of(filled, context.executor))
    return tensor_in(builder.build(*parsed)), context.summary


def _named(parsed: ParsedTensor, options: ReadOptions) -> ParsedTensor:
    return parsed._replace(mode_names=options.mode_names or parsed.mode_names)


def as_tensor(source: Any, executor: Executor, storage_options: StorageOptions) -> CountTensor:
    """A tensor from a CountTensor, the path of a store or a coordinate file, or an array."""
    if isinstance(source, CountTensor):
        return reopened(source, storage_options)
    if names_a_store(source, storage_options):
        return open_tensor(source, storage_options=storage_options)
    check_tensor_first(source)
    return read_tensor(source, executor, storage_options)


def check_tensor_first(source: Any) -> None:
    """Catch swapped arguments, before the other one is blamed."""
    if source is None or isinstance(source, Number | KruskalModel | FitResult):
        raise InputError(
            f"Expected a tensor, a path or an array, not {brief(source)}. "
            "The tensor is the first argument."
        )


def read_tensor(source: Any, executor: Executor, storage_options: StorageOptions) -> CountTensor:
    """An array or a tensor's file: in memory if it is small, else in a temporary store."""
    if is_frame(source):
        raise table_needs_ingest("The frame")
    read: Callable[[ReadContext], ParsedTensor]
    if paths := paths_in(source):
        locations = find_files(paths, storage_options)
        read = partial(read_files, locations, takes_tables=False)
        if small := read_if_small(locations, ReadOptions(), executor, takes_tables=False):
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
            return _in_memory(read, ReadContext(executor, None, ReadOptions()))
    place = TemporaryStore()
    try:
        with building(place.location, executor) as builder:
            parsed = read(context := ReadContext(executor, builder.scratch, ReadOptions()))
            context.summary.give_warnings()
            tensor = tensor_in(builder.build(*parsed))
    except BaseException:
        place.remove()
        raise
    place.keep_for(tensor)
    return tensor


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
            for file in identify(location, context):
                if file.kind != "text" or (room := room - len(file.head(room + 1))) < 0:
                    return None
        return _in_memory(partial(read_files, locations, takes_tables=takes_tables), context)
    return None


def _in_memory(read: Callable[[ReadContext], ParsedTensor], context: ReadContext) -> CountTensor:
    pieces, shape, mode_names, labels = _named(read(context), context.options)
    context.summary.give_warnings()
    if not pieces:
        raise InputError(NO_NONZEROS)
    tensor = tensor_in_memory(read_all(pieces), shape, mode_names, labels)
    set_reading(tensor, Reading.of(context.options, context.findings).stored())
    return tensor


def load_model(path: PathLike, *, storage_options: StorageOptions = None) -> KruskalModel:
    """Read a saved model, the model in a result or checkpoint, or a ktensor text file."""
    return load_model_and_reading(path, storage_options)[0]


def load_model_and_reading(
    path: PathLike, storage_options: StorageOptions
) -> tuple[KruskalModel, dict[str, Any] | None]:
    """A model, and how its tensor's source was read if a result records that."""
    location = Location.parse(path, storage_options)
    if not names_a_store(path, storage_options) and location.is_file():
        return read_ktensor(location), None
    container = open_container(location, "model", "result", "checkpoint")
    return read_model(container), container.attributes.get("reading")
