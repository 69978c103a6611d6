"""A model from any file or store that holds one."""

from dask_cpapr.model import KruskalModel, read_model
from dask_cpapr.store.container import open_container
from dask_cpapr.store.location import Location, PathLike, StorageOptions, explained


def load_model(path: PathLike, *, storage_options: StorageOptions = None) -> KruskalModel:
    """Read a saved model, the model in a result or checkpoint, or a ktensor text file."""
    location = Location.parse(path, storage_options)
    with explained("read", location):
        is_file = location.is_file()
    if is_file:
        from dask_cpapr.interchange.ktensor import read_ktensor

        return read_ktensor(location)
    return read_model(open_container(location, "model", "result", "checkpoint"))
