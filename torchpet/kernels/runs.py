"""A numba type for a few neighbouring values of 16 chains, which stays in registers as a whole.

Offsets are flat, and no bounds are checked.
"""

from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

from torchpet.kernels.lanes import _LANES, WIDTH, _pointer

# Without AVX-512, a longer run would not fit into the registers.
LENGTH = 8 if "+avx512f" in (config.CPU_FEATURES or get_host_cpu_features()) else 4
#: The float32 values in a run.
SIZE = LENGTH * WIDTH
_FLOATS = ir.VectorType(ir.FloatType(), SIZE)
_FIRST = ir.VectorType(ir.IntType(32), SIZE)(None)


class Run(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Run")


@register_model(Run)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_RUN = Run()


@intrinsic
def zero_run(_: Any) -> Any:
    return _RUN(), lambda context, builder, signature, args: _FLOATS(None)


@intrinsic
def load_run(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, _FLOATS), align=4)

    return _RUN(array, offset), generate


@intrinsic
def store_run(_: Any, array: Any, offset: Any, run: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args, _FLOATS), align=4)
        return context.get_dummy_value()

    return types.void(array, offset, run), generate


@intrinsic
def add_scaled(_: Any, total: Any, weight: Any, run: Any) -> Any:
    """total + weight * run."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[1], signature.args[1], types.float32)
        one = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
        scaled = builder.fmul(builder.shuffle_vector(one, one, _FIRST), args[2], flags=["contract"])
        return builder.fadd(args[0], scaled, flags=["contract"])

    return _RUN(total, weight, run), generate


def _window(builder: Any, first: Any, second: Any, start: int, length: int = SIZE) -> Any:
    """Some of the values of two runs that are laid end to end."""
    places = ir.VectorType(ir.IntType(32), length)(list(range(start, start + length)))
    return builder.shuffle_vector(first, second, places)


@intrinsic
def advanced(_: Any, run: Any, following: Any) -> Any:
    """The run one place on: without its first value, and with the first of the ``following``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _window(builder, args[0], args[1], WIDTH)

    return _RUN(run, following), generate


@intrinsic
def delayed(_: Any, run: Any) -> Any:
    """Zero, and then all but the ``last`` value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _window(builder, _FLOATS(None), args[0], SIZE - WIDTH)

    return _RUN(run), generate


@intrinsic
def last(_: Any, run: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _window(builder, args[0], args[0], SIZE - WIDTH, WIDTH)

    return _LANES(run), generate
