"""The flags that say where a command runs and how it reaches storage."""

import argparse
import json
import logging
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypedDict

from dask_cpapr.errors import InputError

if TYPE_CHECKING:
    from dask_cpapr.runtime import Executor
    from dask_cpapr.store.location import Location


class RunKeywords(TypedDict):
    """What every call that reads or writes a tensor takes."""

    client: Any
    memory_limit: str | None
    storage_options: dict[str, Any] | None
    progress: bool | None


def add_storage_argument(add_argument: Callable[..., Any]) -> None:
    add_argument(
        "--storage-options",
        type=_json_object,
        metavar="JSON",
        help="options for the file system behind a URL, such as '{\"anon\": true}'",
    )


def add_force_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace an existing output")


def add_execution_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("where to run (default: threads in this process)")
    place = group.add_mutually_exclusive_group()
    place.add_argument("--workers", type=int, metavar="N", help="start N local worker processes")
    place.add_argument("--scheduler", metavar="ADDRESS", help="join the cluster at this address")
    place.add_argument("--scheduler-file", metavar="FILE", help="join the cluster in this file")
    group.add_argument(
        "--min-workers", type=int, metavar="N", help="wait until that cluster has N workers"
    )
    group.add_argument("--tls-ca-file", metavar="FILE", help="the cluster's certificate authority")
    group.add_argument("--tls-cert", metavar="FILE", help="this client's certificate")
    group.add_argument("--tls-key", metavar="FILE", help="this client's private key")
    group.add_argument(
        "--memory-limit", metavar="SIZE", help="memory for each worker process, such as 4GiB"
    )
    add_storage_argument(group.add_argument)
    group.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show progress bars (default: on a terminal)",
    )


@contextmanager
def execution_options(arguments: argparse.Namespace) -> Iterator[RunKeywords]:
    with ExitStack() as stack:
        client = None
        if arguments.scheduler is not None or arguments.scheduler_file is not None:
            from dask_cpapr.cli.scheduler import connected_client

            client = stack.enter_context(connected_client(arguments))
        else:
            _refuse_joining_flags(arguments)
        if arguments.workers is not None:
            client = _start_local_cluster(arguments, stack)
        yield {
            "client": client,
            "memory_limit": arguments.memory_limit,
            "storage_options": arguments.storage_options,
            "progress": arguments.progress,
        }


def location(arguments: argparse.Namespace, path: str) -> "Location":
    from dask_cpapr.store.location import Location

    return Location.parse(path, arguments.storage_options)


def executor_of(where: RunKeywords) -> "Executor":
    from dask_cpapr.runtime import executor_for

    return executor_for(where["client"], where["memory_limit"], where["progress"])


def _start_local_cluster(arguments: argparse.Namespace, stack: ExitStack) -> Any:
    from dask.system import CPU_COUNT
    from distributed import Client, LocalCluster

    from dask_cpapr.utils.checks import whole_number
    from dask_cpapr.utils.memory import parse_limit

    workers = whole_number("--workers", arguments.workers)
    limit = parse_limit(arguments.memory_limit)
    # On Windows a worker that is still exiting keeps its files from being removed.
    temporary = tempfile.TemporaryDirectory(prefix="dask-cpapr-", ignore_cleanup_errors=True)
    folder = stack.enter_context(temporary)
    # Ctrl-C reaches the whole process group. Workers inherit that it is ignored, and so are
    # still there to hand over and score the last complete model.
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


def _refuse_joining_flags(arguments: argparse.Namespace) -> None:
    for name in ("min_workers", "tls_ca_file", "tls_cert", "tls_key"):
        if getattr(arguments, name) is not None:
            raise InputError(
                f"--{name.replace('_', '-')} is for joining a cluster. Add --scheduler or "
                "--scheduler-file, or leave it out."
            )


def _json_object(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError('expected a JSON object, such as {"anon": true}') from None
