"""Explicit SIMD vectors for Numba.

The automatic vectoriser leaves scalar tails on short rows and gives up on sums down columns.
With these, one loop serves rows and columns, and LLVM maps it to the machine's registers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16  # more would spill the registers of AVX2
_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        entry = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(entry, LANES))


def _repeat(builder: Any, value: Any) -> Any:
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, value, _INT(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(_INT, LANES)(None))


def _llvm(builder: Any, name: str, vector: Any, result: Any, *values: Any, tail: str = "") -> Any:
    bits = 32 if isinstance(vector.element, ir.FloatType) else 64
    kind = ir.FunctionType(result, [value.type for value in values])
    name = f"llvm.{name}.v{LANES}f{bits}{tail}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _access(builder: Any, vector: Any, array: Any, index: Any, count: Any) -> tuple[Any, Any, Any]:
    """The address of a vector, whether all its lanes are wanted, and the mask of those that are."""
    place = builder.bitcast(builder.gep(array, [index]), vector.as_pointer())
    lanes = ir.VectorType(_INT, LANES)(list(range(LANES)))
    mask = builder.icmp_signed("<", lanes, _repeat(builder, builder.trunc(count, _INT)))
    return place, builder.icmp_signed(">=", count, count.type(LANES)), mask


@intrinsic
def load(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Up to `count` entries from `array[index:]`, padded with zeros."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        place, full, mask = _access(builder, vector, *values)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(full, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(place, align=4, typ=vector), result)
            with part:
                masked = (place, _INT(4), mask, vector(None))
                loaded = _llvm(builder, "masked.load", vector, vector, *masked, tail=".p0")
                builder.store(loaded, result)
        return builder.load(result)

    return Vector(array.dtype)(array, types.int64, types.int64), build


@intrinsic
def store(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Write up to `count` lanes to `array[index:]`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *target, vector = values
        place, full, mask = _access(builder, vector.type, *target)
        with builder.if_else(full, likely=True) as (whole, part):
            with whole:
                builder.store(vector, place, align=4)
            with part:
                masked = (vector, place, _INT(4), mask)
                _llvm(builder, "masked.store", vector.type, ir.VoidType(), *masked, tail=".p0")
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64, value), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading a vector into the second-level cache. Harmless past the end of the array.

    In the first level it would evict rows in use, which share their sets when 4 KB apart.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, LANES * array.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(place, [_INT(line)]), _INT(0), _INT(2), _INT(1)])
        return context.get_dummy_value()

    return types.none(array, types.int64), build


@intrinsic
def splat(_: Any, value: Any, array: Any) -> Any:
    """`value` in every lane, rounded to the type of the entries of `array`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeat(builder, context.cast(builder, values[0], value, array.dtype))

    return Vector(array.dtype)(value, array), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, width = values[0], LANES
        while width > 1:
            width //= 2
            halves = [ir.VectorType(_INT, width)(list(range(i, i + width))) for i in (0, width)]
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
        return builder.extract_element(value, _INT(0))

    return vector.dtype(vector), build


def _lanewise(name: Any, build: Callable[..., Any], arity: int) -> Any:
    """Make `name` callable on vectors in a kernel; `build` emits its instructions."""

    def same(*kinds: Any) -> Any:
        return kinds[0] if isinstance(kinds[0], Vector) and len(set(kinds)) == 1 else None

    # Numba reads the number of arguments from the signature.
    typer = {
        1: lambda a: same(a),
        2: lambda a, b: same(a, b),
        4: lambda a, b, c, d: same(a, b, c, d),
    }[arity]
    type_callable(name)(lambda context: typer)
    lower_builtin(name, *[Vector] * arity)(lambda _, builder, __, values: build(builder, *values))
    return name


def _named(build: Callable[..., Any]) -> Any:
    return _lanewise(build, build, build.__code__.co_argcount - 1)


_FUSE = ("contract",)
_lanewise(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE), 2)
_lanewise(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE), 2)
_lanewise(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE), 2)
_lanewise(operator.truediv, lambda builder, a, b: builder.fdiv(a, b), 2)


@_named
def magnitude(builder: Any, a: Any) -> Any:
    return _llvm(builder, "fabs", a.type, a.type, a)


@_named
def root(builder: Any, a: Any) -> Any:
    return _llvm(builder, "sqrt", a.type, a.type, a)


@_named
def larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_named
def smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_named
def if_equal(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("==", a, b), then, otherwise)
