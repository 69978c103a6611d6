"""Pointers, prefetching and the floating-point mode, for kernels."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from dask_cpapr.kernels.jit import intrinsic

#: In annotations, a pointer to numbers. It indexes with no test for a negative index.
Pointer = Any

INT32 = ir.IntType(32)
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO, _DENORMALS_ARE_ZERO = 0x8000, 0x0040


def call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    """Emit a call of one of LLVM's own functions."""
    signature = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@intrinsic
def pointer(typing: Any, array: Any, offset: Any) -> Any:
    """A pointer `offset` elements into an array, or past another pointer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(array, types.Array):
            start = context.make_array(array)(context, builder, start).data
        return builder.gep(start, [context.cast(builder, values[1], offset, types.intp)])

    return types.CPointer(array.dtype)(array, offset), emit


@intrinsic
def pointers(typing: Any, arrays: Any) -> Any:
    """A pointer to each array of a tuple."""
    result = types.UniTuple(types.CPointer(arrays.dtype.dtype), arrays.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        members = cgutils.unpack_tuple(builder, values[0])
        starts = [context.make_array(arrays.dtype)(context, builder, m).data for m in members]
        return context.make_tuple(builder, result, starts)

    return result(arrays), emit


@intrinsic
def doubles_at(typing: Any, address: Any) -> Any:
    result = types.CPointer(types.float64)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(result))

    return result(address), emit


@intrinsic
def prefetch(typing: Any, where: Any) -> Any:
    """Ask for the cache line at `where`. No address is an error."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(values[0], cgutils.voidptr_t)
        to_read, keep_close, is_data = INT32(0), INT32(3), INT32(1)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, to_read, keep_close, is_data)

    return types.void(where), emit


@intrinsic
def flush_denormals(typing: Any) -> Any:
    """Treat denormals as 0 on this thread, and return the mode for `restore_denormals`.

    Multiplicative updates drive entries there, where x86 is up to a hundred times slower.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        before = _control_register(builder, "stmxcsr", INT32(0))
        flags = INT32(_FLUSH_TO_ZERO | _DENORMALS_ARE_ZERO)
        _control_register(builder, "ldmxcsr", builder.or_(before, flags))
        return before

    return types.uint32(), emit


@intrinsic
def restore_denormals(typing: Any, mode: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _control_register(builder, "ldmxcsr", values[0])

    return types.void(types.uint32), emit


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    if not _IS_X86:
        return value
    slot = cgutils.alloca_once_value(builder, value)
    address = builder.bitcast(slot, cgutils.voidptr_t)
    call(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), address)
    return builder.load(slot)
