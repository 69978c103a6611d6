"""How much memory a job may take in a process."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import psutil
from dask.utils import format_bytes, parse_bytes

from dask_cpapr.errors import InputError, MemoryLimitError
from dask_cpapr.utils.checks import brief

MIB = 2**20
# What a process holds once it has imported the libraries and compiled the kernels.
_LIBRARIES = 320 * MIB
_SLACK = 64 * MIB
# By controller: version 2 of cgroups names none.
_CGROUP_FILES = {"": ("memory.max", "memory.high"), "memory": ("memory.limit_in_bytes",)}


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
        limit = min([held + psutil.virtual_memory().available, *cgroup_limits()])
    return room_under(limit * 9 // 10, held)


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The limits that a container or a batch system sets, on this group and those above it.

    `distributed.system` looks only at the topmost, and takes longer to import than a small fit.
    """
    for line in _text_of(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers in _CGROUP_FILES:
            group = Path(path.lstrip("/"))
            for folder, name in product([group, *group.parents], _CGROUP_FILES[controllers]):
                text = _text_of(root / "sys/fs/cgroup" / controllers / folder / name)
                if text.isdigit():  # else it is absent, or "max"
                    yield int(text)


def _text_of(file: Path) -> str:
    try:
        return file.read_text(errors="replace").strip()
    except OSError:
        return ""


def require(needed: int, room: int, what: str, remedy: str, *, where: str = "this process") -> None:
    """Refuse a job in which `what` needs more than there is room for."""
    if needed > room:
        raise MemoryLimitError(
            f"{what} needs {format_bytes(needed)}, but {where} has room for "
            f"{format_bytes(room)}. {remedy}, or allow more memory with memory_limit "
            "(--memory-limit) or a larger machine."
        )
