"""A Numba type for explicit vectors of any width, since LLVM will not vectorise over the rank.

LLVM cuts a vector into the registers that the CPU has, but only if its width is a power of
two: any other it takes apart lane by lane in loops. So a value here is a row of such pieces,
12 lanes being 8 and 4. Functions that make a vector take one called `like`, whose only job is
to carry the width and the precision in its type.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from dask_cpapr.kernels.jit import intrinsic
from dask_cpapr.kernels.machine import INT32, call

#: In annotations, a value of type `VectorType`.
Vector = Any

_FLAGS = ("contract", "nsz")
# The two steps of shuffles that transpose four vectors of four lanes.
_NEIGHBOURS, _HALVES = ([0, 4, 2, 6], [1, 5, 3, 7]), ([0, 1, 4, 5], [2, 3, 6, 7])


class VectorType(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        self.sizes = [1 << bit for bit in reversed(range(width.bit_length())) if width >> bit & 1]
        super().__init__(name=f"Vector({dtype}x{width})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        pieces = ir.LiteralStructType([ir.VectorType(lane, size) for size in vector.sizes])
        super().__init__(manager, vector, pieces)


def _pieces(builder: Any, vector: Any) -> list[Any]:
    return list(cgutils.unpack_tuple(builder, vector))


def _whole(builder: Any, pieces: Iterable[Any]) -> Any:
    return cgutils.pack_struct(builder, list(pieces))


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, mask)


def _splat(builder: Any, scalar: Any, size: int) -> Any:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, INT32(0))
    return _shuffle(builder, single, single, [0] * size)


def _add(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b, flags=_FLAGS)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, vector: Any, size: int, combine: Callable[..., Any]) -> Any:
    """Combine the lanes of `vector`, always in one order, into one piece of `size`."""

    def halved_to(piece: Any, size: int) -> Any:
        while (half := piece.type.count // 2) >= size:
            low, high = (_shuffle(builder, piece, piece, range(at, at + half)) for at in (0, half))
            piece = combine(builder, low, high)
        return piece

    folded, *rest = _pieces(builder, vector)
    for piece in rest:
        folded = combine(builder, halved_to(folded, piece.type.count), piece)
    return halved_to(folded, size)


def _elementwise(function: Any, emit: Callable[..., Any]) -> None:
    """Define `function` for a vector with another, or with a number."""

    @type_callable(function)
    def infer(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            fits = isinstance(a, VectorType) and (a == b or isinstance(b, types.Number))
            return a if fits else None

        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector, other), (a, b) = signature.args, values
        if other == vector:
            rights = _pieces(builder, b)
        else:
            number = context.cast(builder, b, other, vector.dtype)
            rights = [_splat(builder, number, size) for size in vector.sizes]
        pairs = zip(_pieces(builder, a), rights, strict=True)
        return _whole(builder, (emit(builder, left, right) for left, right in pairs))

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


def _converted(builder: Any, pieces: Iterable[Any], like: Any) -> Any:
    def one(piece: Any, target: Any) -> Any:
        if isinstance(piece.type.element, ir.IntType):
            return builder.uitofp(piece, target)
        if piece.type == target:
            return piece
        widens = isinstance(target.element, ir.DoubleType)
        return (builder.fpext if widens else builder.fptrunc)(piece, target)

    return _whole(builder, map(one, pieces, like.type.elements))


@intrinsic
def convert(typing: Any, like: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _converted(builder, _pieces(builder, values[1]), values[0])

    return like(like, vector), emit


def _addresses(context: Any, builder: Any, vector: Any, where: Any, start: Any) -> Iterator[Any]:
    """Where each piece of `vector` lies, from the pointer `start` whose Numba type is `where`."""
    lane, offset = context.get_data_type(where.dtype), 0
    for size in vector.sizes:
        piece = ir.VectorType(lane, size)
        yield builder.bitcast(builder.gep(start, [INT32(offset)]), piece.as_pointer())
        offset += size


def _masks(builder: Any, vector: Any, count: Any) -> Iterator[Any]:
    """For each piece of `vector`, which of its lanes are among the first `count`."""
    count, offset = builder.trunc(count, INT32), 0
    for size in vector.sizes:
        lanes = ir.Constant(ir.VectorType(INT32, size), list(range(offset, offset + size)))
        yield builder.icmp_signed("<", lanes, _splat(builder, count, size))
        offset += size


@intrinsic
def load(typing: Any, like: Any, where: Any) -> Any:
    """The numbers at the pointer `where`, which may be of another type than the vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, like, where, values[1])
        return _converted(builder, (builder.load(at, align=1) for at in addresses), values[0])

    return like(like, where), emit


@intrinsic
def store(typing: Any, vector: Any, where: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, vector, where, values[1])
        for piece, address in zip(_pieces(builder, values[0]), addresses, strict=True):
            builder.store(piece, address, align=1)

    return (types.void(vector, where), emit) if vector.dtype == where.dtype else None


@intrinsic
def load_first(typing: Any, like: Any, where: Any, count: Any) -> Any:
    """At most `count` doubles at `where`, then zeros: a vector of doubles as wide as `like`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def masked(address: Any, mask: Any) -> Any:
            piece = ir.VectorType(ir.DoubleType(), mask.type.count)
            name = f"llvm.masked.load.v{piece.count}f64.p0"
            return call(builder, name, piece, address, INT32(1), mask, piece(None))

        addresses = _addresses(context, builder, like, where, values[1])
        return _whole(builder, map(masked, addresses, _masks(builder, like, values[2])))

    return VectorType(types.float64, like.width)(like, where, types.intp), emit


@intrinsic
def store_first(typing: Any, vector: Any, where: Any, count: Any) -> Any:
    """Store at most `count` lanes of a vector of doubles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        addresses = _addresses(context, builder, vector, where, values[1])
        parts = _pieces(builder, values[0]), addresses, _masks(builder, vector, values[2])
        for piece, address, mask in zip(*parts, strict=True):
            name = f"llvm.masked.store.v{piece.type.count}f64.p0"
            call(builder, name, ir.VoidType(), piece, address, INT32(1), mask)

    return types.void(vector, where, types.intp), emit


@intrinsic
def lane(typing: Any, vector: Any, number: Any) -> Any:
    """One lane of a vector whose width is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (piece,) = _pieces(builder, values[0])
        return builder.extract_element(piece, values[1])

    return vector.dtype(vector, types.intp), emit


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold(builder, values[0], 1, _add), INT32(0))

    return vector.dtype(vector), emit


@intrinsic
def folded(typing: Any, vector: Any) -> Any:
    """A vector of four lanes with the same total."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _whole(builder, [_fold(builder, values[0], 4, _add)])

    return VectorType(vector.dtype, 4)(vector), emit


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
        return _whole(builder, [pair(pair(w, x, *_NEIGHBOURS), pair(y, z, *_NEIGHBOURS), *_HALVES)])

    return VectorType(a.dtype, 4)(a, b, c, d), emit


@intrinsic
def transposed(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The columns of the matrix whose rows are four vectors of four lanes."""
    result = types.UniTuple(a, 4)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        w, x, y, z = (_pieces(builder, value)[0] for value in values)
        pairs = [(_shuffle(builder, w, x, n), _shuffle(builder, y, z, n)) for n in _NEIGHBOURS]
        columns = [_shuffle(builder, *pair, half) for half in _HALVES for pair in pairs]
        return context.make_tuple(builder, result, [_whole(builder, [c]) for c in columns])

    return result(a, b, c, d), emit
