"""`ingest`, and the reading of whatever else a fit is given."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from dask_cpapr.errors import InputError
from dask_cpapr.readers.account import Account
from dask_cpapr.readers.arrays import is_dask_array, most_nonzeros, plain_array, read_array
from dask_cpapr.readers.files import NeedsScratch, find_files, identify
from dask_cpapr.readers.job import Job, Parsed
from dask_cpapr.readers.options import Options
from dask_cpapr.readers.sources import (
    is_frame,
    paths_in,
    read_files,
    read_object,
    table_needs_ingest,
)
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.runtime.memory import MIB
from dask_cpapr.sorting.builder import TemporaryStore, building
from dask_cpapr.sorting.spill import read_all
from dask_cpapr.store.container import is_store
from dask_cpapr.store.location import Location, PathLike, StorageOptions
from dask_cpapr.tensor import (
    NO_NONZEROS,
    CountTensor,
    names_a_store,
    open_tensor,
    reopened,
    spans_for,
    tensor_in_memory,
)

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
    on_missing: str = "warn",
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
    scratch : path or URL
        Where the sort spills; beside the store unless given. Workers must reach it.
    overwrite : bool
        Replace a tensor's store at `store`. Nothing else is ever replaced.

    Examples
    --------
    >>> import pandas as pd, tempfile
    >>> events = pd.DataFrame({"user": ["ann", "bo", "ann"], "page": ["home", "cart", "home"]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ingest(events, f"{folder}/visits.zarr", modes=["user", "page"])
    <CountTensor 2 x 2, 2 nonzeros, total 3; modes 'user', 'page'>
    """
    options = Options(
        modes=modes,
        count=count,
        same_labels=same_labels,
        shape=shape,
        index_base=index_base,
        min_count=min_count,
        header=header,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_format=date_format,
        timezone=timezone,
        sheet=sheet,
        on_missing=on_missing,
    )
    if paths_in(store) is None:
        raise InputError(
            f"The second argument is the path of the store, not a {type(store).__name__}. "
            "The source comes first."
        )
    tensor, _ = ingest_with_account(
        source,
        Location.parse(store, storage_options),
        options,
        executor_for(client, memory_limit, progress),
        storage_options,
        scratch=None if scratch is None else Location.parse(scratch, storage_options),
        chunk_size=chunk_size,
        overwrite=overwrite,
    )
    return tensor


def ingest_with_account(
    source: Any,
    store: Location,
    options: Options,
    executor: Executor,
    storage_options: StorageOptions,
    **how: Any,
) -> tuple[CountTensor, Account]:
    """`how` holds the keywords of `building`."""
    paths = paths_in(source)
    only = paths[0] if paths and len(paths) == 1 else source
    read: Callable[[Job], Parsed]
    is_there = names_a_store(only, storage_options) and is_store(
        Location.parse(only, storage_options)
    )
    if is_there or isinstance(only, CountTensor):
        options.refuse(options.given(), "the source is already a store")
        stored = open_tensor(only, storage_options=storage_options) if is_there else only
        read = partial(_read_again, reopened(stored, storage_options))
    elif paths:
        read = partial(read_files, find_files(paths, storage_options))
    else:
        read = partial(read_object, source)
    tensor, account = _build(read, store, options, executor, **how)
    account.log(tensor)
    return tensor, account


def read_tensor(source: Any, executor: Executor, storage_options: StorageOptions) -> CountTensor:
    """An array or a tensor's file: in memory if it is small, else in a temporary store."""
    if is_frame(source):
        raise table_needs_ingest("The frame")
    read: Callable[[Job], Parsed]
    if paths := paths_in(source):
        locations = find_files(paths, storage_options)
        read = partial(read_files, locations, takes_tables=False)
        if small := read_if_small(locations, Options(), executor, takes_tables=False):
            return small
    elif is_dask_array(source):
        read = partial(read_object, source)
    else:
        array = plain_array(source)
        read = partial(read_array, array)
        nnz, ndim = most_nonzeros(array), len(array.shape)
        # A sorted copy per mode must leave most of the room to the fit.
        fits = nnz * (4 * ndim + 8) * (ndim + 4) <= executor.driver_room // 2
        if fits and (executor.in_process or nnz <= _FEW_NONZEROS):
            return _in_memory(read, Job(executor, None, Options()))
    place = TemporaryStore()
    try:
        return place.owned_by(_build(read, place.location, Options(), executor)[0])
    except BaseException:
        place.remove()
        raise


def read_if_small(
    locations: Sequence[Location], options: Options, executor: Executor, *, takes_tables: bool
) -> CountTensor | None:
    """The tensor in small coordinate files, without a store; None for any other source."""
    job = Job(executor, None, options)
    room = min(_SMALL_FILE, executor.driver_room // 64)
    with suppress(NeedsScratch):
        for location in locations:
            for file in identify(location, job):
                if file.kind != "text" or (room := room - len(file.head(room + 1))) < 0:
                    return None
        return _in_memory(partial(read_files, locations, takes_tables=takes_tables), job)
    return None


def _build(
    read: Callable[[Job], Parsed], store: Location, options: Options, executor: Executor, **how: Any
) -> tuple[CountTensor, Account]:
    with building(store, executor, **how) as builder:
        job = Job(executor, builder.scratch, options)
        parsed = read(job)
        job.account.give_warnings()
        return builder.build(*parsed), job.account


def _in_memory(read: Callable[[Job], Parsed], job: Job) -> CountTensor:
    pieces, shape, mode_names, labels = read(job)
    job.account.give_warnings()
    if not pieces:
        raise InputError(NO_NONZEROS)
    return tensor_in_memory(read_all(pieces), shape, mode_names, labels)


def _read_again(tensor: CountTensor, job: Job) -> Parsed:
    job.account.rows = tensor.nnz
    return Parsed(spans_for(tensor, job.executor), tensor.shape, tensor.mode_names, tensor.labels)
