"""Tuning values, kept under `cpapr` in Dask's configuration."""

from typing import Any

import dask.config

_DEFAULTS = {
    "partitions": None,  # leaf tasks in a round; None: one per thread
    "fan-in": 16,  # partial results that one task of the tree joins
    "block-size": None,  # most nonzeros loaded or sorted at once; None: by memory
    "text-block-size": None,  # bytes of text that a task parses; None: by memory
    "cache-limit": None,  # most bytes of nonzeros that a worker keeps; None: by memory
    "heavy-row": None,  # nonzeros above which a row takes the tree; None: by rank
    "worker-wait": None,  # seconds to wait for a first worker; None: for ever
}
dask.config.update_defaults({"cpapr": _DEFAULTS})


def setting(name: str) -> Any:
    # If this module was imported inside `dask.config.set`, the defaults left with that block.
    return dask.config.get(f"cpapr.{name}", _DEFAULTS[name])
