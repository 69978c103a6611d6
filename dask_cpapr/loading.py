"""Whatever a caller passes as a tensor or names as a model, opened."""

import os
from numbers import Number
from typing import Any

from dask_cpapr.checks import brief
from dask_cpapr.display import shape_text
from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel, read_model
from dask_cpapr.result import FitResult
from dask_cpapr.runtime import Executor
from dask_cpapr.store.container import is_store, open_container
from dask_cpapr.store.location import Location, PathLike, StorageOptions, explained
from dask_cpapr.tensor import CountTensor, reopened, tensor_in


def load_model(path: PathLike, *, storage_options: StorageOptions = None) -> KruskalModel:
    """Read a saved model, the model in a result or checkpoint, or a ktensor text file."""
    location = Location.parse(path, storage_options)
    with explained("read", location):
        is_file = location.is_file()
    if is_file:
        from dask_cpapr.interchange.ktensor import read_ktensor

        return read_ktensor(location)
    return read_model(open_container(location, "model", "result", "checkpoint"))


def names_a_store(source: Any, storage_options: StorageOptions) -> bool:
    """Whether `source` is the path of a store, or of one that should be there."""
    if not isinstance(source, str | os.PathLike):
        return False
    location = Location.parse(source, storage_options)
    if location.url.startswith(("http://", "https://")):  # no folders to look into
        return location.name.endswith(".zarr")
    with explained("read", location):
        return is_store(location) or (location.name.endswith(".zarr") and not location.is_file())


def as_tensor(source: Any, executor: Executor, storage_options: StorageOptions) -> CountTensor:
    """A tensor from a CountTensor, the path of a store or a coordinate file, or an array."""
    if isinstance(source, CountTensor):
        return reopened(source, storage_options)
    if names_a_store(source, storage_options):
        return tensor_in(open_container(Location.parse(source, storage_options), "tensor"))
    check_tensor_first(source)
    from dask_cpapr.readers.api import read_tensor  # Arrow loads only when it is needed

    return read_tensor(source, executor, storage_options)


def check_tensor_first(source: Any) -> None:
    """Catch swapped arguments, before the other one is blamed."""
    if source is None or isinstance(source, Number | KruskalModel | FitResult):
        raise InputError(
            f"Expected a tensor, a path or an array, not {brief(source)}. "
            "The tensor is the first argument."
        )


def check_same_shape(tensor: CountTensor, model: KruskalModel, name: str = "The model") -> None:
    if model.shape != tensor.shape:
        raise InputError(
            f"{name} has shape {shape_text(model.shape)}, but the tensor has shape "
            f"{shape_text(tensor.shape)}. Each factor needs a row per index of its mode."
        )
