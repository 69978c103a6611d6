"""A Numba type for explicit vectors of any width, since LLVM will not vectorise over the rank.

LLVM cuts each vector into the registers that the CPU has. Functions that make a vector take
one called `like`, whose only job is to carry the width and the precision in its type.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from dask_cpapr.kernels.jit import intrinsic
from dask_cpapr.kernels.machine import INT32, call

#: In annotations, a value of type `VectorType`.
Vector = Any

_FLAGS = ("contract", "nsz")


class VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Vector({dtype}x{width})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.width))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _splat(builder: Any, scalar: Any, width: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, INT32(0))
    return _shuffle(builder, single, single, [0] * width)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FLAGS)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, vector: Any, width: int, combine: Callable[..., Any]) -> Any:
    """Combine the lanes of `vector`, always in one order, until `width` are left."""
    while (count := vector.type.count) > width:
        size = min(math.gcd(count, 16), count // 2)
        starts = range(0, count, size)
        parts = [_shuffle(builder, vector, vector, range(at, at + size)) for at in starts]
        while len(parts) > 1:
            parts = [*parts[2:], combine(builder, *parts[:2])]
        vector = parts[0]
    return vector


def _elementwise(function: Any, emit: Callable[..., Any]) -> None:
    """Define `function` for a vector with another, or with a number."""

    @type_callable(function)
    def infer(context: Any) -> Any:
        def typer(a, b):  # type: ignore[no-untyped-def]  # Numba reads this signature
            fits = isinstance(a, VectorType) and (a == b or isinstance(b, types.Number))
            return a if fits else None

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector, other), (a, b) = signature.args, values
        if other != vector:
            b = _splat(builder, context.cast(builder, b, other, vector.dtype), vector.width)
        return emit(builder, a, b)

    lower_builtin(function, VectorType, VectorType)(lower)
    lower_builtin(function, VectorType, types.Number)(lower)


def maximum(a: Vector, b: Vector) -> Vector:
    raise TypeError("maximum() exists only inside kernels")


def minimum(a: Vector, b: Vector) -> Vector:
    raise TypeError("minimum() exists only inside kernels")


_elementwise(operator.add, _add)
_elementwise(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS))
_elementwise(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
_elementwise(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_elementwise(maximum, _larger)
_elementwise(minimum, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def zeros(typing: Any, source: Any, width: Any) -> Any:
    """A vector of zeros, with the precision of an array, a pointer or a vector."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    result = VectorType(source.dtype, width.literal_value)
    return result(source, width), lambda context, *_: context.get_value_type(result)(None)


@intrinsic
def width_of(typing: Any, like: Any) -> Any:
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.width)


@intrinsic
def is_single(typing: Any, like: Any) -> Any:
    answer = like.dtype == types.float32
    return types.boolean(like), lambda context, *_: context.get_constant(types.boolean, answer)


def _converted(builder: Any, vector: Any, target: Any) -> Any:
    if isinstance(vector.type.element, ir.IntType):
        return builder.uitofp(vector, target)
    if vector.type == target:
        return vector
    widens = isinstance(target.element, ir.DoubleType)
    return (builder.fpext if widens else builder.fptrunc)(vector, target)


@intrinsic
def convert(typing: Any, like: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _converted(builder, values[1], values[0].type)

    return like(like, vector), emit


def _address(context: Any, builder: Any, where: Any, value: Any, width: int) -> Any:
    return builder.bitcast(
        value, ir.VectorType(context.get_data_type(where.dtype), width).as_pointer()
    )


@intrinsic
def load(typing: Any, like: Any, where: Any) -> Any:
    """The numbers at the pointer `where`, which may be of another type than the vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, where, values[1], like.width), align=1)
        return _converted(builder, loaded, values[0].type)

    return like(like, where), emit


@intrinsic
def store(typing: Any, vector: Any, where: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[0], builder.bitcast(values[1], values[0].type.as_pointer()), align=1)

    return (types.void(vector, where), emit) if vector.dtype == where.dtype else None


def _first_lanes(builder: Any, count: Any, width: int) -> Any:
    lanes = ir.Constant(ir.VectorType(INT32, width), list(range(width)))
    return builder.icmp_signed("<", lanes, _splat(builder, builder.trunc(count, INT32), width))


@intrinsic
def load_first(typing: Any, like: Any, where: Any, count: Any) -> Any:
    """At most `count` doubles at `where`, then zeros: a vector of doubles as wide as `like`."""
    result = VectorType(types.float64, like.width)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, mask = context.get_value_type(result), _first_lanes(builder, values[2], like.width)
        address = _address(context, builder, where, values[1], like.width)
        name = f"llvm.masked.load.v{like.width}f64.p0"
        return call(builder, name, vector, address, INT32(1), mask, vector(None))

    return result(like, where, types.intp), emit


@intrinsic
def store_first(typing: Any, vector: Any, where: Any, count: Any) -> Any:
    """Store at most `count` lanes of a vector of doubles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        mask = _first_lanes(builder, values[2], vector.width)
        address = _address(context, builder, where, values[1], vector.width)
        name = f"llvm.masked.store.v{vector.width}f64.p0"
        call(builder, name, ir.VoidType(), values[0], address, INT32(1), mask)

    return types.void(vector, where, types.intp), emit


@intrinsic
def lane(typing: Any, vector: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return vector.dtype(vector, types.intp), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold(builder, values[0], 1, _add), INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold(builder, values[0], 1, _larger), INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def four_totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The totals of four vectors as one vector, in half the shuffles that they take apart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def pair(x: Any, y: Any, left: list[int], right: list[int]) -> Any:
            return _add(builder, _shuffle(builder, x, y, left), _shuffle(builder, x, y, right))

        w, x, y, z = (_fold(builder, value, 4, _add) for value in values)
        neighbours, halves = ([0, 4, 2, 6], [1, 5, 3, 7]), ([0, 1, 4, 5], [2, 3, 6, 7])
        return pair(pair(w, x, *neighbours), pair(y, z, *neighbours), *halves)

    return VectorType(a.dtype, 4)(a, b, c, d), emit
