"""The flags that say where a command runs and how it reaches storage."""

import argparse
import json
import logging
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask_cpapr.errors import CPAPRError, InputError


def add_storage_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--storage-options",
        type=_json_object,
        metavar="JSON",
        help="options for the file system behind a URL, such as '{\"anon\": true}'",
    )


def add_force_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--force", action="store_true", help="replace an existing output")


def add_running_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run (default: threads in this process)")
    place = group.add_mutually_exclusive_group()
    place.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    place.add_argument("--scheduler", metavar="ADDRESS", help="join the cluster at this address")
    place.add_argument("--scheduler-file", metavar="FILE", help="join the cluster in this file")
    group.add_argument("--tls-ca-file", metavar="FILE", help="the cluster's certificate authority")
    group.add_argument("--tls-cert", metavar="FILE", help="this client's certificate")
    group.add_argument("--tls-key", metavar="FILE", help="this client's private key")
    group.add_argument("--memory-limit", metavar="SIZE", help="per worker process, such as 4GiB")
    add_storage_argument(group)
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress bars (default: on a terminal)",
    )


@contextmanager
def running(arguments: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The keywords `client`, `memory_limit`, `storage_options` and `progress` for a call."""
    with ExitStack() as stack:
        client = None
        if arguments.workers is not None:
            client = _start_local_cluster(arguments, stack)
        elif arguments.scheduler or arguments.scheduler_file:
            client = stack.enter_context(_connect(arguments))
        yield {
            "client": client,
            "memory_limit": arguments.memory_limit,
            "storage_options": arguments.storage_options,
            "progress": arguments.progress,
        }


def _start_local_cluster(arguments: argparse.Namespace, stack: ExitStack) -> Any:
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    from dask_cpapr.checks import whole_number
    from dask_cpapr.runtime.memory import parse_limit

    workers = whole_number("--workers", arguments.workers)
    limit = parse_limit(arguments.memory_limit)
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dask-cpapr-"))
    # Ctrl-C reaches the whole process group. Workers inherit deafness to it, and so are
    # still there to score the last complete model.
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, CPU_COUNT // workers),
            memory_limit=limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=folder,
            silence_logs=logging.CRITICAL,
        )
    finally:
        signal.signal(signal.SIGINT, before)
    return stack.enter_context(Client(stack.enter_context(cluster)))


def _connect(arguments: argparse.Namespace) -> Any:
    from distributed import Client, Security

    address = arguments.scheduler or _address_in(arguments.scheduler_file)
    files = {
        "tls_ca_file": arguments.tls_ca_file,
        "tls_client_cert": arguments.tls_cert,
        "tls_client_key": arguments.tls_key,
    }
    given = {name: path for name, path in files.items() if path}
    for path in given.values():
        if not os.path.isfile(path):
            raise InputError(f"The TLS file {path} does not exist. Check its path.")
    try:
        security = Security(require_encryption=True, **given) if given else None
        return Client(address, security=security, timeout=10)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise CPAPRError(
            f"Cannot join the scheduler at {address}: {error.__cause__ or error}. Check that it "
            "is running at that address and, if it uses TLS, that the address begins with "
            "tls:// and --tls-ca-file, --tls-cert and --tls-key are right."
        ) from error


def _address_in(path: str) -> str:
    # Client would wait for ever for a file that is not there.
    try:
        with open(path, encoding="utf-8") as file:
            return str(json.load(file)["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not the file of a running scheduler ({error}). Start one with "
            f"'dask scheduler --scheduler-file {path}'."
        ) from error


def _json_object(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError('expected a JSON object, such as {"anon": true}') from None
