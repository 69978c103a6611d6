"""Checking that a cluster's processes can take part in a job."""

import asyncio
import socket
import time
from collections.abc import Sequence
from typing import Any

import psutil
from distributed.comm import get_address_host

from dask_cpapr._version import __version__
from dask_cpapr.errors import CPAPRError, StoreError
from dask_cpapr.store.location import Location

_SECONDS_TO_SEE_A_FILE = 15
_SECONDS_TO_NOTICE_A_DEATH = 1
_SECONDS_TO_ANSWER = 1
_INSTALL = "Install the same version on the driver, the scheduler and every worker."


def check_scheduler(client: Any) -> None:
    try:
        report = client.run_on_scheduler(probe, [])
    except ImportError as error:
        report = error
    _check("the scheduler", report)


def check_workers(
    client: Any, addresses: Sequence[str], files: Sequence[Location]
) -> dict[str, dict[str, Any]]:
    """The report of each worker that is still there, or an error naming one that is unfit."""
    targets = [(file.url, file.options) for file in files]
    reports = client.run(probe, targets, workers=list(addresses), on_error="return")
    if any(isinstance(report, OSError) for report in reports.values()):
        time.sleep(_SECONDS_TO_NOTICE_A_DEATH)
        present = client.nthreads()
        reports = {address: report for address, report in reports.items() if address in present}
    for address, report in reports.items():
        _check(f"the worker at {address}", report)
    return dict(reports)


async def is_local(client: Any, address: str, report: dict[str, Any]) -> bool:
    """Whether the worker of this `report` answers the driver on the loopback interface.

    Its address does not tell: behind a forwarded port, 127.0.0.1 is another machine's.
    """
    if not get_address_host(address).startswith("127.") or report["host"] != socket.gethostname():
        return False
    try:  # a container can have the host's name, but a network of its own
        identity = await asyncio.wait_for(client.rpc(address).identity(), _SECONDS_TO_ANSWER)
        return bool(identity["id"] == report["id"])
    except Exception:  # any program may be listening there
        return False


async def probe(
    targets: Sequence[tuple[str, dict[str, Any]]], dask_worker: Any = None
) -> dict[str, Any]:
    """Report on this process, and on whether it can read files, given as (URL, options).

    Drivers of other versions call this, so its name and its plain arguments must stay.
    """
    report: dict[str, Any] = {"version": __version__, "unreadable": None}
    report["held"] = psutil.Process().memory_info().rss
    if hasattr(dask_worker, "memory_manager"):  # the scheduler passes itself
        report["limit"] = dask_worker.memory_manager.memory_limit
        report |= {"host": socket.gethostname(), "id": dask_worker.id}
    for url, options in targets:
        file = Location(url, options)
        try:
            await asyncio.wait_for(asyncio.to_thread(file.read), _SECONDS_TO_SEE_A_FILE)
        except Exception as error:
            cause = str(error) or f"no answer in {_SECONDS_TO_SEE_A_FILE} s"
            report["unreadable"] = (str(file.parent), cause.rstrip("."))
            break
    return report


def _check(who: str, report: dict[str, Any] | BaseException) -> None:
    ours = f"The driver runs dask-cpapr {__version__}, but {who}"
    if isinstance(report, OSError):
        raise CPAPRError(
            f"The scheduler cannot connect to {who}: {report}. Open that port in the firewall "
            "(dask worker --worker-port fixes it), or give the worker another --interface."
        )
    if isinstance(report, BaseException):
        raise CPAPRError(f"{ours} cannot import it ({report}). {_INSTALL}")
    if report["version"] != __version__:
        raise CPAPRError(f"{ours} has version {report['version']}. {_INSTALL}")
    if report["unreadable"]:
        folder, cause = report["unreadable"]
        raise StoreError(
            f"{folder} cannot be read by {who}: {cause}. Put the store, the source and the "
            "scratch folder where every worker reaches them: a shared disk, or a URL with "
            "storage_options."
        )
