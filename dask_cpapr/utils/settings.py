"""Tuning values, kept under `cpapr` in Dask's configuration."""

from typing import Any

import dask.config

_DEFAULTS = {
    "partitions": None,  # of each mode; None: several for each thread
    "fan-in": 16,  # partial results that one task of the tree joins
    "block-size": None,  # most nonzeros loaded or sorted at once; None: by memory
    "text-block-size": None,  # bytes of text that a task parses; None: by memory
    "cache-limit": None,  # most bytes of nonzeros that a worker keeps; None: by memory
    "heavy-row": None,  # nonzeros above which a row's Pi is not held; None: by rank
    "split-row": None,  # nonzeros above which a row is shared out; None: by the workers
    "any-rank": 10**6,  # nonzeros up to which compiling for each rank costs more than it saves
    "least-sample": None,  # nonzeros of the smallest part that is searched; None: by the rows
    "worker-wait": None,  # seconds to wait for a first worker; None: for ever
    "old-versions": None,  # replaced versions that a write keeps; None: by the file system
}
dask.config.update_defaults({"cpapr": _DEFAULTS})


def setting(name: str) -> Any:
    # If this module was imported inside `dask.config.set`, leaving that block removed the defaults.
    return dask.config.get(f"cpapr.{name}", _DEFAULTS[name])
