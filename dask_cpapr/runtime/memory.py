"""How much memory a job may take in a process."""

from typing import Any

import psutil
from dask.utils import format_bytes, parse_bytes

from dask_cpapr.checks import brief
from dask_cpapr.errors import InputError, MemoryLimitError

MIB = 2**20
# What a process holds once it has imported the libraries and compiled the kernels.
_LIBRARIES = 320 * MIB
_SLACK = 64 * MIB


def parse_limit(memory_limit: Any) -> int | None:
    if memory_limit is None:
        return None
    try:
        limit = 0 if isinstance(memory_limit, bool) else parse_bytes(memory_limit)
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit <= 0 or memory_limit == "":
        raise InputError(
            f"memory_limit must be a number of bytes or a size such as '4GiB', "
            f"not {brief(memory_limit)}."
        )
    return int(limit)


def room_under(limit: int, held: int) -> int:
    """Bytes left for a job in a process that holds `held` and must stay under `limit`.

    A process that is already near or over the limit, such as a notebook with other data in
    it, still gets a quarter of it: the job cannot give back memory that is not its own.
    """
    return max(limit - max(held + _SLACK, _LIBRARIES), limit // 4)


def room_here(limit: int | None) -> int:
    """Bytes left for a job in this process."""
    held = psutil.Process().memory_info().rss
    if limit is None:
        from distributed.system import MEMORY_LIMIT  # knows cgroups and rlimits

        limit = min(MEMORY_LIMIT, held + psutil.virtual_memory().available)
    return room_under(limit * 9 // 10, held)


def require(needed: int, room: int, what: str, remedy: str, *, where: str = "this process") -> None:
    """Refuse a job in which `what` needs more than there is room for."""
    if needed > room:
        raise MemoryLimitError(
            f"{what} needs {format_bytes(needed)}, but {where} has room for "
            f"{format_bytes(room)}. {remedy}, or allow more memory with memory_limit "
            "(--memory-limit) or a larger machine."
        )
