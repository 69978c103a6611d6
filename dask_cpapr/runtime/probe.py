"""Checking that a cluster's processes can take part in a job."""

from collections.abc import Callable, Sequence
from typing import Any

from dask_cpapr._version import __version__
from dask_cpapr.errors import CPAPRError, StoreError
from dask_cpapr.store.location import Location

_SECONDS_TO_SEE_A_FILE = 15


def make_probe(files: Sequence[Location]) -> Callable[..., Any]:
    """A function that reports on the process in which it runs.

    It is nested and takes plain values, so it is pickled whole and runs where this
    package is missing.
    """
    targets = [(file.url, file.options) for file in files]
    seconds = _SECONDS_TO_SEE_A_FILE

    async def probe(dask_worker: Any = None) -> dict[str, Any]:
        import asyncio

        import psutil

        report: dict[str, Any] = {"version": None, "unreadable": None}
        report["held"] = psutil.Process().memory_info().rss
        if hasattr(dask_worker, "memory_manager"):  # the scheduler passes itself
            report["limit"] = dask_worker.memory_manager.memory_limit
        try:
            from dask_cpapr._version import __version__ as version
            from dask_cpapr.store.location import Location as Place
        except ImportError:
            return report
        report["version"] = version
        for url, options in targets:
            try:
                await asyncio.wait_for(asyncio.to_thread(Place(url, options).read), seconds)
            except Exception as error:
                report["unreadable"] = (str(Place(url).parent), repr(error))
        return report

    return probe


def check_report(who: str, report: dict[str, Any]) -> None:
    if report["version"] != __version__:
        found = f"has version {report['version']}" if report["version"] else "does not have it"
        raise CPAPRError(
            f"The driver runs dask-cpapr {__version__}, but {who} {found}. Install the same "
            "version on the driver, the scheduler and every worker."
        )
    if report["unreadable"]:
        folder, cause = report["unreadable"]
        raise StoreError(
            f"{folder} cannot be read by {who}: {cause}. Put the store, the source and the "
            "scratch folder where every worker reaches them: a shared disk, or a URL with "
            "storage_options."
        )
