"""Short vectors for numba: one number for each of several blocks, worked on together.

An array whose records hold ``width`` floats loads and stores LLVM vectors of that width, so a
kernel reads like scalar code, and compiles to SIMD on any processor and for any width.

This is the only module that writes LLVM or extends numba. But for `empty_lanes`, its functions
can be called only from compiled code:

- types: `Lanes`, with ``+ - * /``, and `Records`;
- memory: `load`, `store`, `load_floats`, `load_lane`, `store_lane`, `floats_at`;
- lane by lane: `if_less`, `maximum`, `minimum`, `absolute`, `sqrt`, `log`, `inverse`,
  `from_integer_bits`;
- across the lanes: `broadcast`, `sum_lanes`.
"""

import inspect
import math
import operator
from collections.abc import Callable, Sequence
from ctypes import c_void_p
from functools import wraps
from typing import Concatenate, ParamSpec, Protocol, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager, models
from numba.core.typing import Signature
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Floats
from laspated_cvx._solvers.compile import Index, allocation_free, inner

TINY = 1e-300
_ALIGNMENT = 64

_P = ParamSpec("_P")
_R = TypeVar("_R")


class Lanes(Protocol):
    """One float for each block of a tile. Arithmetic is lane by lane, and spreads a number."""

    def __add__(self, other: "Operand", /) -> "Lanes": ...
    def __sub__(self, other: "Operand", /) -> "Lanes": ...
    def __mul__(self, other: "Operand", /) -> "Lanes": ...
    def __truediv__(self, other: "Operand", /) -> "Lanes": ...
    def __radd__(self, other: float, /) -> "Lanes": ...
    def __rsub__(self, other: float, /) -> "Lanes": ...
    def __rmul__(self, other: float, /) -> "Lanes": ...
    def __rtruediv__(self, other: float, /) -> "Lanes": ...


Operand = Lanes | float
# An array of Lanes, as `empty_lanes` makes it.
Records = NDArray[np.bytes_]


def empty_lanes(length: int, width: int) -> Records:
    """Return records, aligned so that no vector straddles two cache lines."""
    size = length * width * 8
    raw = np.empty(size + _ALIGNMENT, dtype=np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    # Not a structured dtype: numba names those by a counter in its symbols, so kernels of two
    # widths, cached by different processes, could get one name and call each other's code.
    return raw[skip : skip + size].view(f"S{8 * width}")


class _LanesType(types.Type):
    """What numba calls `Lanes` of one width."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


@extending.register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.width))


class _Code:
    """Writes the LLVM instructions of one call, on vectors of one width."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder, width: int) -> None:
        self.context, self.builder, self.width = context, builder, width
        self.vector = ir.VectorType(ir.DoubleType(), width)

    def argument(self, annotation: object, kind: types.Type, value: ir.Value) -> ir.Value:
        """Turn an array into its address, and a number into what the annotation asks for."""
        if isinstance(kind, _LanesType):
            return value
        if isinstance(kind, types.Array):
            return self.context.make_array(kind)(self.context, self.builder, value).data
        wanted = types.intp if annotation == Index else types.float64
        number = self.context.cast(self.builder, value, kind, wanted)
        if annotation != Operand:
            return number
        vector = ir.Constant(self.vector, ir.Undefined)
        for lane in range(self.width):
            vector = self.builder.insert_element(vector, number, ir.IntType(32)(lane))
        return vector

    def vector_at(self, array: ir.Value, index: ir.Value) -> ir.Value:
        return self.builder.bitcast(self.builder.gep(array, [index]), self.vector.as_pointer())

    def lane_at(self, array: ir.Value, index: ir.Value, lane: ir.Value) -> ir.Value:
        first = self.builder.bitcast(self.vector_at(array, index), ir.DoubleType().as_pointer())
        return self.builder.gep(first, [lane])

    def call(self, name: str, vector: ir.Value) -> ir.Value:
        signature = ir.FunctionType(self.vector, [self.vector])
        name = f"llvm.{name}.v{self.width}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, [vector])

    def integers(self, vector: ir.Value, *constants: int) -> list[ir.Value]:
        """Return the bits of a vector, and some constants, as vectors of integers."""
        kind = ir.VectorType(ir.IntType(64), self.width)
        return [self.builder.bitcast(vector, kind), *(kind([n] * self.width) for n in constants)]


def _width(kinds: Sequence[types.Type]) -> int:
    """Return the width of the first vector or records among a call's arguments."""
    for kind in kinds:
        if isinstance(kind, _LanesType):
            return kind.width
        if isinstance(kind, types.Array) and isinstance(kind.dtype, types.CharSeq):
            return kind.dtype.count // 8
    return 1


def _intrinsic(write: Callable[Concatenate[_Code, _P], _R]) -> Callable[_P, _R]:
    """Let kernels call a function whose body writes LLVM, without its first parameter.

    The annotations say what kernels pass and get. The body runs as they compile, on the LLVM
    values that stand for those.
    """
    declared = inspect.signature(write)
    annotations = [each.annotation for each in declared.parameters.values()][1:]

    @wraps(write)
    def typed(_: object, *kinds: types.Type) -> tuple[Signature, Callable[..., ir.Value]]:
        width = _width(kinds)

        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
        ) -> ir.Value:
            code = _Code(context, builder, width)
            arguments = map(code.argument, annotations, kinds, values)
            return cast(Callable[..., ir.Value], write)(code, *arguments)

        results = {
            Lanes: _LanesType(width),
            float: types.float64,
            None: types.none,
            c_void_p: types.voidptr,
        }
        return results[declared.return_annotation](*kinds), generate

    return cast(Callable[_P, _R], extending.intrinsic(typed))


@_intrinsic
def load(code: _Code, records: Records, index: Index) -> Lanes:
    """Read one record."""
    return code.builder.load(code.vector_at(records, index), align=8)


@_intrinsic
def store(code: _Code, array: Records | Floats, index: Index, value: Operand) -> None:
    """Write a vector to one record or to consecutive floats, or a number to a whole record."""
    code.builder.store(value, code.vector_at(array, index), align=8)


@_intrinsic
def load_floats(code: _Code, floats: Floats, start: Index, like: Records) -> Lanes:
    """Read consecutive floats, as many as a record has."""
    return code.builder.load(code.vector_at(floats, start), align=8)


@_intrinsic
def load_lane(code: _Code, records: Records, index: Index, lane: Index) -> float:
    """Read one float of a record."""
    return code.builder.load(code.lane_at(records, index, lane))


@_intrinsic
def store_lane(code: _Code, records: Records, index: Index, lane: Index, value: float) -> None:
    """Write one float of a record."""
    code.builder.store(value, code.lane_at(records, index, lane))


@_intrinsic
def _pointer(code: _Code, address: Index) -> c_void_p:
    return code.builder.inttoptr(address, cgutils.voidptr_t)


@inner
def floats_at(address: Index, size: int) -> Floats:
    """Return the floats of an array by their address. Its owner must keep it alive."""
    return numba.carray(_pointer(address), size, np.float64)


@_intrinsic
def broadcast(code: _Code, like: Records, value: Operand) -> Lanes:
    """Repeat a number across as many lanes as a record has."""
    return cast(Lanes, value)


@_intrinsic
def sum_lanes(code: _Code, vector: Lanes) -> float:
    """Add up the lanes."""
    result = ir.DoubleType()(0.0)
    for lane in range(code.width):
        entry = code.builder.extract_element(vector, ir.IntType(32)(lane))
        result = code.builder.fadd(result, entry)
    return result


@_intrinsic
def if_less(code: _Code, left: Operand, right: Operand, then: Operand, otherwise: Operand) -> Lanes:
    """Return ``then`` where left < right, and ``otherwise`` elsewhere, also for NaN."""
    return code.builder.select(code.builder.fcmp_ordered("<", left, right), then, otherwise)


@_intrinsic
def maximum(code: _Code, first: Operand, second: Operand) -> Lanes:
    """Return the larger, or the second if either is NaN."""
    return code.builder.select(code.builder.fcmp_ordered(">", first, second), first, second)


@_intrinsic
def minimum(code: _Code, first: Operand, second: Operand) -> Lanes:
    """Return the smaller, or the second if either is NaN."""
    return code.builder.select(code.builder.fcmp_ordered("<", first, second), first, second)


@_intrinsic
def sqrt(code: _Code, vector: Lanes) -> Lanes:
    """Return the square root."""
    return code.call("sqrt", vector)


@_intrinsic
def absolute(code: _Code, vector: Lanes) -> Lanes:
    """Return the absolute value."""
    return code.call("fabs", vector)


@_intrinsic
def from_integer_bits(code: _Code, vector: Lanes) -> Lanes:
    """Convert 64-bit integers that were loaded as if they were floats."""
    return code.builder.sitofp(code.integers(vector)[0], code.vector)


@_intrinsic
def _exponent(code: _Code, vector: Lanes) -> Lanes:
    bits, mantissa_bits, bias = code.integers(vector, 52, 1023)
    exponent = code.builder.sub(code.builder.lshr(bits, mantissa_bits), bias)
    return code.builder.sitofp(exponent, code.vector)


@_intrinsic
def _mantissa(code: _Code, vector: Lanes) -> Lanes:
    bits, mask, one = code.integers(vector, 2**52 - 1, 1023 << 52)
    return code.builder.bitcast(code.builder.or_(code.builder.and_(bits, mask), one), code.vector)


def _define_operator(symbol: Callable[..., object], instruction: str) -> None:
    @_intrinsic
    def apply(code: _Code, first: Operand, second: Operand) -> Lanes:
        return getattr(code.builder, instruction)(first, second, flags=("contract",))

    def operate(first: Operand, second: Operand) -> Lanes:
        return apply(first, second)

    operate.__qualname__ = f"lanes_{instruction}"  # a symbol of its own

    # numba demands the same parameters of both functions, annotations included.
    @extending.overload(symbol)
    def choose(first: Operand, second: Operand) -> Callable[..., Lanes] | None:
        return operate if isinstance(first, _LanesType) or isinstance(second, _LanesType) else None


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


@allocation_free
def inverse(vector: Lanes) -> Lanes:
    """Return the reciprocal, or zero where that would overflow."""
    return if_less(TINY, vector, 1.0 / vector, 0.0)


@allocation_free
def log(vector: Lanes) -> Lanes:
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
