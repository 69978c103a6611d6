"""export: a tensor or a model as one file in another program's format."""

import bz2
import gzip
import lzma
import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from dask_cpapr.errors import InputError, logger
from dask_cpapr.io.formats.tensor_toolbox import is_ktensor
from dask_cpapr.io.known_formats import FORMATS
from dask_cpapr.io.opening import as_tensor, load_model
from dask_cpapr.model import as_model
from dask_cpapr.options import WRITTEN_FORMATS
from dask_cpapr.runtime import executor_for
from dask_cpapr.store.container import names_a_store, open_container
from dask_cpapr.store.location import Location, check_file_path, whole_file
from dask_cpapr.utils.checks import PathLike, StorageOptions, one_of

COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    # Without a name or a time in the header, equal tensors give equal files.
    ".gz": lambda file: gzip.GzipFile("", "wb", 4, file, mtime=0),
    ".bz2": lambda file: bz2.open(file, "wb"),  # noqa: SIM115
    ".xz": lambda file: lzma.open(file, "wb", preset=3),  # noqa: SIM115
}


def export(
    source: Any,
    path: PathLike,
    *,
    format: str | None = None,
    overwrite: bool = False,
    client: Any = None,
    memory_limit: int | str | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> str:
    """Write a tensor or a model as one file that other programs can read.

    Parameters
    ----------
    source : CountTensor, array, KruskalModel, FitResult or path
        What to write. A path may name a store, a tensor file, a result, a model or a checkpoint.
    path : path or URL
        The file to write. Text is compressed if the name ends in .gz, .bz2 or .xz.
    format : str, optional
        "tns" or "sptensor" for a tensor, "ktensor" for a model, and "csv", "parquet", "npz" or
        "mat" for either. By default the suffix of `path` decides.
    overwrite : bool, default False
        Whether to replace a file at `path`. That happens only once the new file is complete.
    client, memory_limit, storage_options, progress : optional
        Where the work runs, how much memory it may use, how URLs are reached, and whether to show a
        progress bar. See `cp_apr`.

    Returns
    -------
    str
        The name of the format that was written.

    Examples
    --------
    >>> dask_cpapr.export(np.array([[4, 2], [0, 1]]), "counts.tns.gz")
    'tns'
    """
    location = Location.parse(path, storage_options)
    executor = executor_for(client, memory_limit, progress)
    is_model = _is_model(source, storage_options)
    format, compress = _choose_format(location.name, format, is_model)
    check_file_path(location, overwrite)
    content: Any
    if not is_model:
        content = as_tensor(source, executor, storage_options)
    elif isinstance(source, str | os.PathLike):
        content = load_model(source, storage_options=storage_options)
    else:
        content = as_model(source, "source")
    with whole_file(location, overwrite) as raw, compress(raw) as file:
        if (own := FORMATS[format]).model_writer and is_model:
            own.model_writer().write_model(file, content)
        elif own.tensor_writer:
            own.tensor_writer().write_tensor(file, content, executor)
    if not own.has_labels and any(labels is not None for labels in content.labels):
        logger.info(f"The {format} format has no labels. csv, parquet, npz and mat keep them.")
    return format


def _is_model(source: Any, storage_options: StorageOptions) -> bool:
    if not isinstance(source, str | os.PathLike):
        is_pair = isinstance(source, tuple) and len(source) == 2
        return is_pair or any(hasattr(source, a) for a in ("model", "factors", "factor_matrices"))
    location = Location.parse(source, storage_options)
    if names_a_store(source, storage_options):
        return open_container(location).kind != "tensor"
    return is_ktensor(location)


def _choose_format(name: str, format: str | None, is_model: bool) -> tuple[str, Callable[..., Any]]:
    """The format to write, and what wraps the file to compress it."""
    kind = "model" if is_model else "tensor"
    offered = [
        n for n, own in FORMATS.items() if (own.model_writer if is_model else own.tensor_writer)
    ]
    stem, suffix = os.path.splitext(name.lower())
    if suffix in (".zip", ".zst", ".zstd"):
        raise InputError(f"Cannot write {suffix} files. End the name in .gz, .bz2 or .xz instead.")
    compress = COMPRESSORS.get(suffix)
    if format is None:
        known = {f".{each}": each for each in WRITTEN_FORMATS}
        known |= {other: each for each in offered for other in FORMATS[each].suffixes}
        format = known.get(os.path.splitext(stem)[1] if compress else suffix)
    if format is None:
        raise InputError(
            f"The name {name!r} does not say which format to write. Give format (--format), "
            f"or end the name in one of {', '.join(f'.{each}' for each in offered)}."
        )
    if one_of("format", format, WRITTEN_FORMATS) not in offered:
        raise InputError(
            f"The source is a {kind}, which the {format} format cannot hold. "
            f"Choose one of {', '.join(offered)}."
        )
    if compress and not FORMATS[format].is_text:
        raise InputError(f"A {format} file is compressed already. Take {suffix} off the name.")
    return format, compress or nullcontext
