"""Where tasks run: Dask's threads in this process, or a distributed cluster."""

import sys
from typing import Any

from dask_cpapr.runtime.executor import Executor, ThreadExecutor
from dask_cpapr.utils.memory import parse_limit


def executor_for(
    client: Any = None, memory_limit: int | str | None = None, progress: bool | None = None
) -> Executor:
    """The executor for `client`, else for the current client outside a task, else for threads."""
    limit = parse_limit(memory_limit)
    if client is None and "distributed" not in sys.modules:
        return ThreadExecutor(limit, progress)

    from dask_cpapr.runtime.cluster import ClusterExecutor, default_executor

    if client is None:
        return default_executor(limit, progress)
    return ClusterExecutor(client, limit, progress)
