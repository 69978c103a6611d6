"""Whatever a caller passes as a tensor, opened."""

from numbers import Number
from typing import Any

from dask_cpapr.checks import brief
from dask_cpapr.errors import InputError
from dask_cpapr.model import KruskalModel
from dask_cpapr.result import FitResult
from dask_cpapr.runtime import Executor
from dask_cpapr.store.location import StorageOptions
from dask_cpapr.tensor import CountTensor, names_a_store, open_tensor, reopened


def as_tensor(source: Any, executor: Executor, storage_options: StorageOptions) -> CountTensor:
    """A tensor from a CountTensor, the path of a store or a coordinate file, or an array."""
    if isinstance(source, CountTensor):
        return reopened(source, storage_options)
    if names_a_store(source, storage_options):
        return open_tensor(source, storage_options=storage_options)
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
