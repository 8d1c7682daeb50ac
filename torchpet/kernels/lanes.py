"""A numba type that holds one float32 for each of 16 chains, with its arithmetic.

It is an LLVM vector, so it becomes one AVX-512 register, two of AVX2 or four of NEON. The
kernels put chains on the innermost axis and treat a pixel of all 16 as one number.
``load`` and ``store`` take a flat offset into a contiguous array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTS = ir.VectorType(ir.IntType(32), WIDTH)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_LANES = Lanes()


def _vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """Pass lanes through; copy a scalar to every lane."""
    if numba_type == _LANES:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _lanewise(emit: Callable[..., Any]) -> Any:
    """Make an intrinsic of ``emit(builder, *vectors)``. Its arguments may be scalars."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    typers: dict[int, Callable[..., Any]] = {
        1: lambda _, a: (_LANES(a), generate),
        2: lambda _, a, b: (_LANES(a, b), generate),
        4: lambda _, a, b, c, d: (_LANES(a, b, c, d), generate),
    }
    return intrinsic(typers[emit.__code__.co_argcount - 1])


def _llvm(name: str) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
        return builder.call(function, [x])

    return _lanewise(emit)


def _arithmetic(instruction: str, *symbols: Any) -> None:
    apply = _lanewise(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))
    for symbol in symbols:
        overload(symbol, jit_options={"forceinline": True})(
            lambda x, y: (lambda x, y: apply(x, y)) if _LANES in (x, y) else None
        )


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)

spread = _lanewise(lambda b, x: x)
sqrt, absolute, floor = _llvm("sqrt"), _llvm("fabs"), _llvm("floor")
#: ``if_less(x, y, a, b)`` is a where x < y, and b elsewhere, NaN included.
if_less = _lanewise(lambda b, x, y, yes, no: b.select(b.fcmp_ordered("<", x, y), yes, no))
#: 2 ** n, for whole n from -126 to 127.
power_of_two = _lanewise(
    lambda b, n: b.bitcast(b.shl(b.add(b.fptosi(n, _INTS), _INTS(127)), _INTS(23)), _FLOATS)
)
#: floor(log2(x)), for positive normal x.
exponent = _lanewise(
    lambda b, x: b.sitofp(b.sub(b.lshr(b.bitcast(x, _INTS), _INTS(23)), _INTS(127)), _FLOATS)
)


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset], inbounds=True), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, _FLOATS), align=4)

    return _LANES(array, offset), generate


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """One element, without the test for a negative index that ``array[offset]`` makes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_data_type(signature.return_type)
        return builder.load(_pointer(context, builder, signature, args, element))

    return array.dtype(array, offset), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write to a float32 array, or truncated to an int32 one."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = args[2] if array.dtype == types.float32 else builder.fptosi(args[2], _INTS)
        builder.store(lanes, _pointer(context, builder, signature, args, lanes.type), align=4)
        return context.get_dummy_value()

    return types.void(array, offset, value), generate


@intrinsic
def accumulate(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Add to a float64 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args, _DOUBLES)
        total = builder.fadd(builder.load(pointer, align=8), builder.fpext(args[2], _DOUBLES))
        builder.store(total, pointer, align=8)
        return context.get_dummy_value()

    return types.void(array, offset, value), generate


@intrinsic
def load_like(_: Any, array: Any, offset: Any, like: Any) -> Any:
    """``load`` if ``like`` is lanes and ``item`` if it is a number, so one loop serves both."""
    kind, vector = (_LANES, _FLOATS) if like == _LANES else (types.float32, ir.FloatType())

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, vector), align=4)

    return kind(array, offset, like), generate


@intrinsic
def put(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write lanes, or one float32, to a float32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args, args[2].type), align=4)
        return context.get_dummy_value()

    return (types.void(array, offset, value), generate) if value in (_LANES, array.dtype) else None


@intrinsic
def store_index(_: Any, array: Any, offset: Any, indices: Any, strides: Any) -> Any:
    """Write the sum of whole lanes times their strides in int32: float32 is exact only to 2**24."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = _INTS(None)
        for i, kind in enumerate(strides):
            stride = context.cast(builder, builder.extract_value(args[3], i), kind, types.int32)
            first = builder.insert_element(_INTS(ir.Undefined), stride, ir.IntType(32)(0))
            index = builder.fptosi(builder.extract_value(args[2], i), _INTS)
            term = builder.mul(index, builder.shuffle_vector(first, first, _INTS(None)))
            total = builder.add(total, term)
        builder.store(total, _pointer(context, builder, signature, args, _INTS), align=4)
        return context.get_dummy_value()

    return types.void(array, offset, indices, strides), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring an element into the cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, word = _pointer(context, builder, signature, args, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, word(0), word(3), word(1)])  # read, keep near, data
        return context.get_dummy_value()

    return types.void(array, offset), generate
