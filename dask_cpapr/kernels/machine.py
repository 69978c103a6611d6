"""Pointers, prefetching and the floating-point mode, for kernels."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils

from dask_cpapr.kernels.jit import intrinsic

#: In annotations, a pointer to numbers. It indexes with no test for a negative index.
Pointer = Any

INT32, _INT64 = ir.IntType(32), ir.IntType(64)
# Not platform.machine(), which can name the real CPU while Python runs on an emulated one.
_ARCHITECTURE = binding.get_process_triple().partition("-")[0]
_IS_X86, _IS_ARM = _ARCHITECTURE == "x86_64", _ARCHITECTURE in ("aarch64", "arm64")
# The bits of the control register that flush denormals: FTZ and DAZ on x86, and FZ on ARM.
_FLUSH_BITS = 0x8040 if _IS_X86 else 1 << 24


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
    """Prefetch the cache line at `where`. An invalid address does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(values[0], cgutils.voidptr_t)
        to_read, keep_close, is_data = INT32(0), INT32(3), INT32(1)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, to_read, keep_close, is_data)

    return types.void(where), emit


@intrinsic
def flush_denormals(typing: Any) -> Any:
    """Treat denormals as 0 on this thread, and return the mode for `restore_denormals`.

    Multiplicative updates make many such tiny numbers, on which x86 is up to 100 times slower.
    ARM flushes them too, so that the results agree.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        before = _read_control_register(builder)
        _write_control_register(builder, builder.or_(before, INT32(_FLUSH_BITS)))
        return before

    return types.uint32(), emit


@intrinsic
def restore_denormals(typing: Any, mode: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _write_control_register(builder, values[0])

    return types.void(types.uint32), emit


def _read_control_register(builder: Any) -> Any:
    if _IS_ARM:
        return builder.trunc(call(builder, "llvm.aarch64.get.fpcr", _INT64), INT32)
    return _mxcsr(builder, "stmxcsr", INT32(0)) if _IS_X86 else INT32(0)


def _write_control_register(builder: Any, value: Any) -> None:
    if _IS_ARM:
        call(builder, "llvm.aarch64.set.fpcr", ir.VoidType(), builder.zext(value, _INT64))
    elif _IS_X86:
        _mxcsr(builder, "ldmxcsr", value)


def _mxcsr(builder: Any, instruction: str, value: Any) -> Any:
    """Run one of the two x86 instructions that move the register through memory."""
    slot = cgutils.alloca_once_value(builder, value)
    address = builder.bitcast(slot, cgutils.voidptr_t)
    call(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), address)
    return builder.load(slot)
