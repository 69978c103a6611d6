"""A model from any file or store that holds one."""

from dask_cpapr.model import KruskalModel, read_model
from dask_cpapr.store.container import open_container
from dask_cpapr.store.location import Location, PathLike, StorageOptions
from dask_cpapr.tensor import names_a_store


def load_model(path: PathLike, *, storage_options: StorageOptions = None) -> KruskalModel:
    """Read a saved model, the model in a result or checkpoint, or a ktensor text file."""
    location = Location.parse(path, storage_options)
    if not names_a_store(path, storage_options) and location.is_file():
        from dask_cpapr.interchange.ktensor import read_ktensor

        return read_ktensor(location)
    return read_model(open_container(location, "model", "result", "checkpoint"))
