"""How labels lie in a container, whichever kind it is."""

from dask_cpapr.labels import Labels
from dask_cpapr.store.container import Container, Draft


def put_labels(draft: Draft, labels: Labels) -> None:
    for mode, array in enumerate(labels):
        if array is not None:
            draft.put(f"labels-{mode}", array)


def read_labels(container: Container) -> Labels:
    names = (f"labels-{mode}" for mode in range(len(container.attributes["shape"])))
    return tuple(container.read(name) if name in container else None for name in names)
