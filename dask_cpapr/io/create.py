"""Making a new store from the events of a source."""

from dask_cpapr.io.context import ReadContext, ReadSummary
from dask_cpapr.io.digests import KnownFiles, digests_of
from dask_cpapr.io.reading import Reading
from dask_cpapr.io.sources import Source
from dask_cpapr.io.unread import Unread, warn_of_same_starts
from dask_cpapr.store.builder import TensorBuilder
from dask_cpapr.store.scratch import is_temporary
from dask_cpapr.tensor import CountTensor, reading_of, tensor_in


def create_from(
    source: Source, context: ReadContext, builder: TensorBuilder
) -> tuple[CountTensor, ReadSummary]:
    parsed, files = source.read(source.files(context), context)
    parsed = parsed.renamed(context.options.mode_names)
    builder.attributes["reading"] = Reading.of(context.options, context.findings).stored()
    if isinstance(source.given, CountTensor):
        builder.attributes["reading"] = reading_of(source.given)
        source.stored_files().put(builder.writer)
    elif not is_temporary(builder.writer.location):
        filled = [file for file in files if file.name not in context.summary.empty_sources]
        digests = digests_of(filled, context.executor)
        warn_of_same_starts(list(map(Unread, filled, digests)), KnownFiles(), context)
        KnownFiles(digests).put(builder.writer)
    context.summary.give_warnings()
    return tensor_in(builder.build(*parsed)), context.summary
