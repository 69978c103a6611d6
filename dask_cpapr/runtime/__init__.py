"""Where tasks run: Dask's threads in this process, or a distributed cluster."""

import sys
from typing import Any

from dask_cpapr.errors import InputError
from dask_cpapr.runtime.executor import Executor, ThreadExecutor
from dask_cpapr.utils.checks import brief
from dask_cpapr.utils.memory import parse_limit


def executor_for(
    client: Any = None, memory_limit: int | str | None = None, progress: bool | None = None
) -> Executor:
    """The executor for `client`, else for the current client, else for threads."""
    limit = parse_limit(memory_limit)
    if client is None and "distributed" not in sys.modules:
        return ThreadExecutor(limit, progress)

    from distributed import Client

    from dask_cpapr.runtime.cluster import ClusterExecutor

    if client is None:
        try:
            client = Client.current()
        except ValueError:
            return ThreadExecutor(limit, progress)
    if not isinstance(client, Client):
        raise InputError(
            f"client must be a distributed.Client, not {brief(client)}. "
            "Pass Client(cluster) or Client(address)."
        )
    return ClusterExecutor(client, limit, progress)
