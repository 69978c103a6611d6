"""`ingest`: from a source to a new store, or into an existing one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dask_cpapr.errors import InputError, StoreError
from dask_cpapr.io.append import append_to
from dask_cpapr.io.context import Findings, ReadContext, ReadSummary
from dask_cpapr.io.create import create_from
from dask_cpapr.io.files import is_stream
from dask_cpapr.io.options import ERROR, WARN, ReadOptions
from dask_cpapr.io.sources import Source, paths_in
from dask_cpapr.runtime import Executor, executor_for
from dask_cpapr.store.builder import building
from dask_cpapr.store.container import (
    WriteConflict,
    held,
    holds_commit,
    is_store,
    open_container,
    retry_conflicts,
)
from dask_cpapr.store.location import Location
from dask_cpapr.tensor import CountTensor, container_of, tensor_in
from dask_cpapr.utils.checks import PathLike, StorageOptions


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
    undirected: Sequence[str | int] | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: Mapping[str, Any] | None = None,
    pattern: str | None = None,
    year: int | None = None,
    label_columns: Sequence[str] | None = None,
    skip_columns: Sequence[str] | None = None,
    append: bool = False,
    scratch: PathLike | None = None,
    overwrite: bool = False,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> CountTensor:
    """Count the events in a table, or read a tensor, and write the counts to a store.

    Counts of the same cell are summed, and zeros are dropped. The source is read in blocks, so it
    may be far larger than memory. A summary of the rows is logged at the level INFO.

    Parameters
    ----------
    source : path, URL, glob, folder, DataFrame, array, CountTensor, or list
        What to read. A file's format is detected from its content, not from its name. The sources
        in a list are added together.
    store : path or URL
        Where to write. An older store there stays whole until the new one is complete.
        Programs that write one store at the same time take turns.
    modes : list of str, optional
        For a table, the column for each mode. "column:bin" groups a column of dates by year,
        quarter, month, week, day, hour, minute, month-of-year, day-of-week or hour-of-day.
        "column:300" groups numbers by that width, and "Date+Time:hour" first joins two columns.
        "1", "2" and so on are positions, unless a column has that name.
    count : str, optional
        The column that holds each row's count. Without it, each row is one event.
    same_labels : list of groups of modes, optional
        Modes that share one set of labels, such as ``[("sender", "receiver")]``.
    shape : sequence of int, optional
        For a file of coordinates, the size of each mode.
    index_base : 0, 1 or one of these per mode, optional
        For a file of coordinates, the first index. By default it is detected.
    chunk_size : int, optional
        The number of nonzeros in each Zarr chunk.
    min_count : float, optional
        Leave out labels with fewer events than this, and the rows that have them.
    header : bool, optional
        Whether a row of the file names the columns. By default it is detected.
    encoding : str, optional
        The encoding of a text file, such as "cp1252". By default it is detected.
    delimiter : str, optional
        One character, "::", "tab" or "space". By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected.
    date_format : str, optional
        A strptime pattern, or a name such as "day-first" or "unix-ms". By default it is detected.
    timezone : str, default "UTC"
        The zone in which Unix times, and times with an offset, are grouped.
    sheet : str, optional
        The sheet of a workbook, if more than one could be meant.
    on_missing : {"warn", "error"}, default "warn"
        Whether a row with an empty cell is left out or refused.
    on_bad_rows : {"error", "warn"}, default "error"
        Whether a row whose date or count cannot be read is refused or left out.
    between : dict, optional
        For a column of dates, the first and the last to keep, such as ``{"sent": ("2024-01",
        "2024-06-15")}``. Both ends are included, and None leaves an end open.
    split : dict, optional
        For a mode whose cells are lists, the text between the items, such as ``{"authors": ";"}``.
        Each item gets the row's count.
    keep_totals : bool, optional
        Keep a row or column with a name such as Total, even though it is the sum of the others.
    layout : {"coordinates", "matrix"}, optional
        For text that could be either: indices and a count on each line, or a count in every cell.
        "matrix" also reads a pandas frame as a matrix.
    variable : str, optional
        The array to read from a .mat or .npz file, an xarray Dataset, or AnnData, such as
        "raw/X". For a folder from 10x Genomics, the type of feature to read.
    mode_names : list of str, optional
        Names for the modes, in place of the names of the columns.
    undirected : pair of modes, optional
        Two modes whose order means nothing, such as ``("a", "b")`` for contacts. They share their
        labels, and each event counts for both orders, or once if both labels are the same.
    where, exclude : dict, optional
        For any column, the values of the rows to keep, or to leave out, such as ``{"status": [200,
        304]}``. None stands for an empty cell. A row must pass for every column.
    pattern : str, optional
        For a raw log, a regular expression whose named groups are the columns, or "apache",
        "nginx" or "syslog". Lines that do not match follow `on_bad_rows`.
    year : int, optional
        For dates without a year, that of the first. It goes up by one at each New Year.
    label_columns, skip_columns : list of str, optional
        For a matrix with a count in every cell, the columns that name a row, and those to ignore.
    append : bool, default False
        Add the events to the store, with the same result as ingesting everything at once. The modes
        and the reading options default to those of the store. A file that is already in the store
        is not counted again, and of a log that has grown only the new lines are added. If the store
        does not exist yet, it is made only if `modes` is given.
    scratch : path or URL, optional
        A folder for the temporary files of the sort. Every worker must reach it. By default it is
        beside the store.
    overwrite : bool, default False
        Replace a tensor's store at `store`; nothing else is ever replaced. With `append`, add a
        file even though it is already in the store.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    CountTensor
        The tensor in the new store.

    Examples
    --------
    >>> events = pd.DataFrame({"user": ["ann", "bo", "ann"], "page": ["home", "cart", "home"]})
    >>> dask_cpapr.ingest(events, "visits.zarr", modes=["user", "page"])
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
    allows_nan: bool = False,
    **how: Any,
) -> tuple[CountTensor, ReadSummary]:
    """`findings` come from earlier files. `how` holds the other keywords of `building`."""
    found = Source.of(source, storage_options)
    # Given its modes, the first of a series of appends makes the store.
    must_exist = append and options.modes is None
    if (append and holds_commit(store)) or (must_exist and not is_store(store)):
        open_container(store, "tensor")  # fails before anything is written

    def write() -> tuple[CountTensor, ReadSummary]:
        with building(store, executor, overwrite=overwrite or append, **how) as builder:
            old = builder.writer.read_old() if append else None
            if old is None and must_exist:
                old = open_container(store, "tensor")
            if old is None:
                context = ReadContext(executor, builder.scratch, options, findings or Findings())
                context = replace(context, is_append=append, allows_nan=allows_nan)
                return create_from(found, context, builder)
            tensor, summary = append_to(old, found, options, builder, executor, is_forced=overwrite)
            if container_of(tensor) is old:  # nothing was added
                tensor = tensor_in(held(store, old.attributes))
            return tensor, summary

    try:
        tensor, summary = write() if _is_read_once(found) else retry_conflicts(write)
    except WriteConflict as conflict:
        raise StoreError(
            f"{conflict} The source is a stream, which cannot be read a second time. Send it "
            "again, or save it to a file and give that."
        ) from None
    summary.log(tensor)
    return tensor, summary


def _is_read_once(source: Source) -> bool:
    """Whether reading uses the source up, as it does a pipe or a reader of Arrow batches."""
    given = source.given if isinstance(source.given, list | tuple) else [source.given]
    return any(place.is_local and is_stream(place) for place in source.locations) or any(
        hasattr(item, "__arrow_c_stream__") and not hasattr(item, "__len__") for item in given
    )
