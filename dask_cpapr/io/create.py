"""Making a new store from the events of a source."""

from dask_cpapr.io.context import ReadContext, ReadSummary
from dask_cpapr.io.digests import KnownFiles, digests_of
from dask_cpapr.io.reading import Reading
from dask_cpapr.io.sources import Source
from dask_cpapr.io.unread import (
    Unread,
    as_read,
    warn_of_same_starts,
    with_rows_read,
    without_copies,
)
from dask_cpapr.store.builder import TensorBuilder
from dask_cpapr.store.scratch import is_temporary
from dask_cpapr.tensor import CountTensor, reading_of, set_nan_cells, tensor_in


def create_from(
    source: Source, context: ReadContext, builder: TensorBuilder
) -> tuple[CountTensor, ReadSummary]:
    files, is_kept = source.files(context), not is_temporary(builder.writer.location)
    digests = digests_of(files.data, context.executor) if is_kept or files.data[1:] else []
    parts = without_copies(list(map(Unread, files.data, digests)), context)
    files = files._replace(data=[part.file for part in parts] or files.data)
    parsed, read = source.read(files, context)
    parts = as_read(parts, read, context) if parts else []
    warn_of_same_starts(parts, KnownFiles(), context)
    known = with_rows_read(KnownFiles([part.digest for part in parts]), context)
    builder.attributes["reading"] = Reading.of(context.options, context.findings).stored()
    if isinstance(source.given, CountTensor):
        builder.attributes["reading"], known = reading_of(source.given), source.stored_files()
    if is_kept:
        known.put(builder.writer)
    elif known.times:
        known.times.put(builder.writer)
    context.summary.give_warnings()
    tensor = tensor_in(builder.build(*parsed.renamed(context.options.mode_names)))
    set_nan_cells(tensor, context.summary.nan_cells)
    return tensor, context.summary
