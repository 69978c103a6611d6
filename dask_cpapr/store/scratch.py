"""The folder into which a sort spills."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dask_cpapr.errors import CPAPRError
from dask_cpapr.store.location import Location, explained

MARKER = "in-use"


@contextmanager
def scratch_folder(store: Location, parent: Location | None) -> Iterator[Location]:
    """An empty folder under `parent`, or beside `store`, that is removed afterwards.

    Its name follows from the store's, so the next run finds what a killed one left.
    """
    digest = hashlib.sha256(store.url.encode()).hexdigest()[:12]
    if parent is None:
        is_bucket = not store.is_local and store.url.count("/") < 3
        parent = store if is_bucket else store.parent
    folder = parent / f"dask-cpapr-scratch-{digest}"
    try:
        with explained("write", folder):
            folder.remove()
            folder.make_folder()
            (folder / MARKER).write(b"Safe to delete when no ingest is running.\n")
        yield folder
    finally:
        with suppress(CPAPRError), explained("clear", folder):
            folder.remove()
