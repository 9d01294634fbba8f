"""Short vectors for numba: one number for each of several blocks, worked on together.

An array whose records hold ``width`` floats loads and stores LLVM vectors of that width, so a
kernel reads like scalar code, and compiles to SIMD on any processor and for any width.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from laspated_cvx._solvers.compile import allocation_free

TINY = 1e-300
_ALIGNMENT = 64
# Kernels call these without their first parameter, which a type checker cannot know.
intrinsic: Callable[..., Any] = extending.intrinsic


class Lanes(types.Type):
    """The numba type of a vector of floats."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


def empty_lanes(length: int, width: int) -> Any:
    """Return records, aligned so that no vector straddles two cache lines."""
    size = length * width * 8
    raw = np.empty(size + _ALIGNMENT, dtype=np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    # Not a structured dtype: numba names those by a counter in its symbols, so kernels of two
    # widths, cached by different processes, could get one name and call each other's code.
    return raw[skip : skip + size].view(f"S{8 * width}")


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Lanes) -> Any:
    """Point at the vector that begins at array[index], given as the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(kind).as_pointer())


def _lane_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    record = _address(context, builder, signature, arguments, Lanes(1))
    return builder.gep(builder.bitcast(record, ir.DoubleType().as_pointer()), [arguments[2]])


def _read(kind: Lanes, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments, kind), align=8)


def _vectors(context: Any, builder: Any, kind: Lanes, kinds: Any, values: Any) -> list[Any]:
    """Repeat any plain numbers among the arguments across the lanes."""
    vectors = []
    for given, value in zip(kinds, values, strict=True):
        if not isinstance(given, Lanes):
            number = context.cast(builder, value, given, types.float64)
            value = ir.Constant(context.get_value_type(kind), ir.Undefined)
            for lane in range(kind.width):
                value = builder.insert_element(value, number, ir.IntType(32)(lane))
        vectors.append(value)
    return vectors


def _lanewise(build: Callable[..., Any], *kinds: Any) -> Any:
    kind = next(each for each in kinds if isinstance(each, Lanes))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(builder, *_vectors(context, builder, kind, signature.args, arguments))

    return kind(*kinds), generate


def _call(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(value.type, [value.type])
    name = f"llvm.{name}.v{value.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [value])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read one record."""
    kind = Lanes(array.dtype.count // 8)
    return kind(array, index), partial(_read, kind)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector to one record or to consecutive floats, or a number to a whole record."""
    kind = value if isinstance(value, Lanes) else Lanes(array.dtype.count // 8)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = _vectors(context, builder, kind, signature.args[2:], arguments[2:])
        builder.store(vector, _address(context, builder, signature, arguments, kind), align=8)

    return types.none(array, index, value), generate


@intrinsic
def load_run(_: Any, floats: Any, start: Any, records: Any) -> Any:
    """Read consecutive floats, as many as a record has."""
    kind = Lanes(records.dtype.count // 8)
    return kind(floats, start, records), partial(_read, kind)


@intrinsic
def floats_at(_: Any, address: Any) -> Any:
    """Point at the floats of an array, whose owner must keep it alive."""
    kind = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(kind))

    return kind(address), generate


@intrinsic
def read_lane(_: Any, array: Any, index: Any, lane: Any) -> Any:
    """Read one float of a record."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_lane_address(context, builder, signature, arguments))

    return types.float64(array, index, types.intp), generate


@intrinsic
def write_lane(_: Any, array: Any, index: Any, lane: Any, value: Any) -> Any:
    """Write one float of a record."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _lane_address(context, builder, signature, arguments))

    return types.none(array, index, types.intp, types.float64), generate


@intrinsic
def splat(_: Any, array: Any, value: Any) -> Any:
    """Repeat a number across as many lanes as the array's records have."""
    kind = Lanes(array.dtype.count // 8)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _vectors(context, builder, kind, signature.args[1:], arguments[1:])[0]

    return kind(array, value), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Add up the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = ir.DoubleType()(0.0)
        for lane in range(vector.width):
            entry = builder.extract_element(arguments[0], ir.IntType(32)(lane))
            result = builder.fadd(result, entry)
        return result

    return types.float64(vector), generate


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return ``then`` where left < right, and ``otherwise`` elsewhere, also for NaN."""

    def build(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    return _lanewise(build, left, right, then, otherwise)


@intrinsic
def larger(_: Any, first: Any, second: Any) -> Any:
    """Return the maximum, or the second if either is NaN."""
    return _lanewise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), first, second)


@intrinsic
def smaller(_: Any, first: Any, second: Any) -> Any:
    """Return the minimum, or the second if either is NaN."""
    return _lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), first, second)


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    """Return the square root."""
    return _lanewise(lambda builder, value: _call(builder, "sqrt", value), vector)


@intrinsic
def absolute(_: Any, vector: Any) -> Any:
    """Return the absolute value."""
    return _lanewise(lambda builder, value: _call(builder, "fabs", value), vector)


def _integers(builder: Any, vector: Any, *constants: int) -> list[Any]:
    kind = ir.VectorType(ir.IntType(64), vector.type.count)
    return [builder.bitcast(vector, kind), *(kind([each] * kind.count) for each in constants)]


@intrinsic
def from_integer_bits(_: Any, vector: Any) -> Any:
    """Convert 64-bit integers that were loaded as if they were floats."""
    return _lanewise(lambda b, value: b.sitofp(_integers(b, value)[0], value.type), vector)


@intrinsic
def _exponent(_: Any, vector: Any) -> Any:
    def build(builder: Any, value: Any) -> Any:
        bits, mantissa_bits, bias = _integers(builder, value, 52, 1023)
        return builder.sitofp(builder.sub(builder.lshr(bits, mantissa_bits), bias), value.type)

    return _lanewise(build, vector)


@intrinsic
def _mantissa(_: Any, vector: Any) -> Any:
    def build(builder: Any, value: Any) -> Any:
        bits, mask, one = _integers(builder, value, 2**52 - 1, 1023 << 52)
        return builder.bitcast(builder.or_(builder.and_(bits, mask), one), value.type)

    return _lanewise(build, vector)


def _define(symbol: Any, instruction: str) -> None:
    def build(builder: Any, first: Any, second: Any) -> Any:
        return getattr(builder, instruction)(first, second, flags=("contract",))

    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        return _lanewise(build, first, second)

    @overload(symbol)
    def choose(first, second):  # type: ignore[no-untyped-def]  # numba compares the signatures
        if isinstance(first, Lanes) or isinstance(second, Lanes):

            def operate(first, second):  # type: ignore[no-untyped-def]
                return apply(first, second)

            operate.__qualname__ = f"lanes_{instruction}"  # a symbol of its own
            return operate
        return None


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


@allocation_free
def inverse(vector: Any) -> Any:
    """Return the reciprocal, or zero where that would overflow."""
    return if_less(TINY, vector, 1.0 / vector, 0.0)


@allocation_free
def log(vector: Any) -> Any:
    """Return the logarithm of positive normal numbers, to within two units in the last place."""
    mantissa, exponent = _mantissa(vector), _exponent(vector)
    exponent = if_less(mantissa, math.sqrt(2.0), exponent, exponent + 1.0)
    mantissa = if_less(mantissa, math.sqrt(2.0), mantissa, mantissa * 0.5)
    # log m = 2 artanh s, and |s| < 0.172 leaves the series' remainder below 1e-18.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    series = square * (2.0 / 21.0)
    for odd in range(19, 1, -2):
        series = (series + 2.0 / odd) * square
    return exponent * math.log(2.0) + (s * series + s * 2.0)
