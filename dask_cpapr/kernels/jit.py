"""How kernels are compiled, and kept on disk for the next process."""

import gc
import hashlib
import pickle
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import locket
import numba
import numba.extending
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from dask_cpapr.errors import logger

# Not "nnan" or "ninf": a log-likelihood can be infinite. Not parallel: Dask owns the threads.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "nsz"},
    "no_cfunc_wrapper": True,
}
# Python never calls a part of a kernel, and an entry point for that takes time to compile.
_PART_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_LOCK_SECONDS = 60
_DURATIONS: list[float] = []
# Each is called before the next kernel that is not in the cache, and is then forgotten.
_LISTENERS: list[Callable[[], object]] = [
    lambda: logger.info(
        "Compiling for this CPU. That takes some seconds, and is kept for later runs."
    )
]


def inlined(function: Callable[..., Any]) -> Any:
    """A part of kernels, compiled into each one that calls it."""
    return numba.njit(forceinline=True, **_PART_OPTIONS)(function)


def shared(function: Callable[..., Any]) -> Any:
    """A part of kernels that is too long to copy into its callers."""
    return numba.njit(**_PART_OPTIONS)(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """A function that writes LLVM code. It sees a constant argument's value in its type."""
    return numba.extending.intrinsic(prefer_literal=True)(function)


# Numba takes this lock too late to protect two threads that compile functions of the same name.
@global_compiler_lock
def kernel(function: Any, *arguments: Any, variant: object = None) -> Any:
    """`function` compiled for these types of arguments and for this CPU, without the GIL.

    Numba's cache notices edits only to the function's own file. So each compilation gets files
    of its own, named for everything that it depends on.
    """
    identity = repr((arguments, variant, _surroundings())).encode()
    function.__qualname__ = f"{function.__name__}_{hashlib.sha256(identity).hexdigest()[:16]}"
    began = time.monotonic()
    try:
        with _compiling_alone(function):
            return _from_cache(function, arguments) or numba.njit(
                [arguments], nogil=True, cache=True, **_OPTIONS
            )(function)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError):
        # There is no writable folder for the cache, or its file is damaged.
        return numba.njit([arguments], nogil=True, **_OPTIONS)(function)
    finally:
        _DURATIONS.append(time.monotonic() - began)


class _TargetForLoading:
    """Numba's target. Its own `refresh` imports all that it could compile, which takes 0.5 s."""

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.target_context, name)

    def refresh(self) -> None:
        rtsys.initialize(cpu_target.target_context)


def _from_cache(function: Any, arguments: tuple[Any, ...]) -> Any:
    if (found := FunctionCache(function).load_overload(arguments, _TargetForLoading())) is None:
        return None
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher.add_overload(found)
    dispatcher.disable_compile()
    return dispatcher


@contextmanager
def _compiling_alone(function: Any) -> Iterator[None]:
    """Let one process compile `function`, while any others wait and then load it from the cache.

    LLVM does not always produce the same code, so two compilations could round differently.
    """
    folder, name = Path(FunctionCache(function).cache_path), function.__qualname__
    with ExitStack() as stack:
        if gc.isenabled():  # Numba makes so many objects that collecting takes a tenth of its time
            stack.callback(gc.enable)
            gc.disable()
        if not any(folder.glob(f"*.{name}-*.nbc")):
            while _LISTENERS:
                _LISTENERS.pop()()
            with suppress(OSError, locket.LockError):  # some network disks have no locks
                stack.enter_context(
                    locket.lock_file(folder / f"{name}.lock", timeout=_LOCK_SECONDS)
                )
        yield


@contextmanager
def on_first_compile(listener: Callable[[], object]) -> Iterator[None]:
    """Within this block, call `listener` if a kernel turns out not to be in the cache."""
    _LISTENERS.append(listener)
    try:
        yield
    finally:
        with suppress(ValueError):
            _LISTENERS.remove(listener)


def compile_seconds() -> float:
    """How long this process has spent compiling kernels, or loading them from the cache."""
    return sum(_DURATIONS)


def reads(dtype: Any, ndim: int) -> Any:
    """The type of an array that a kernel only reads: what Dask sends may be read-only."""
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C", readonly=True)


def writes(dtype: Any, ndim: int) -> Any:
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C")


def block_types(access: Callable[..., Any], index: Any, count: Any) -> list[Any]:
    """The types of a Block's arrays; `access` is `reads` or `writes`."""
    return [access(index, 2), access(count, 1), access(np.uint32, 1), access(np.uint32, 1)]


@cache
def _surroundings() -> tuple[str, ...]:
    sources = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    cpu = llvmlite.binding.get_host_cpu_name(), numba.core.codegen.get_host_cpu_features()
    settings = numba.__version__, numba.config.CPU_NAME, numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return hashlib.sha256(sources).hexdigest(), *cpu, repr(settings)
