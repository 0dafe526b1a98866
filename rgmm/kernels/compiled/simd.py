"""Vector registers for Numba, so that the kernel need not rely on auto-vectorization.

A vector holds float64 or float32, like the array that it came from. LLVM lowers the operations
to whatever the processor has. Indices count elements from the start of a C-contiguous array and
are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

Native: TypeAlias = Any  # the objects of Numba and llvmlite, which have no annotations

try:
    VECTOR_BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32
except RuntimeError:  # LLVM cannot tell on every platform
    VECTOR_BYTES = 32

_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, element: Native) -> None:
        self.bits, self.lanes = element.bitwidth, 8 * VECTOR_BYTES // element.bitwidth
        super().__init__(name=f"{element}x{self.lanes}")

    @property
    def native(self) -> Native:
        return ir.VectorType(ir.DoubleType() if self.bits == 64 else ir.FloatType(), self.lanes)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Native, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.native)


def _emit(signature: Native, build: Callable) -> Native:
    return signature, lambda context, builder, _, arguments: build(builder, *arguments)


def _element(context: Native, builder: Native, kind: Native, array: Native, at: Native) -> Native:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _address(context: Native, builder: Native, signature: Native, arguments: Native) -> Native:
    element = _element(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(element, _Vector(signature.args[0].dtype).native.as_pointer())


def _shuffle(builder: Native, a: Native, b: Native, picked: list[int]) -> Native:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(picked))(picked))


def _broadcast(builder: Native, kind: _Vector, number: Native) -> Native:
    vector = builder.insert_element(kind.native(None), number, _INDEX(0))
    return _shuffle(builder, vector, vector, [0] * kind.lanes)


def _call(builder: Native, name: str, kind: _Vector, *vectors: Native) -> Native:
    name = f"llvm.{name}.v{kind.lanes}f{kind.bits}"
    prototype = ir.FunctionType(kind.native, [kind.native] * len(vectors))
    function = builder.module.globals.get(name) or ir.Function(builder.module, prototype, name)
    return builder.call(function, vectors)


@intrinsic
def lanes(typing: Native, array: Native) -> Native:
    """How many of this array's elements fill a vector."""
    count = ir.IntType(types.intp.bitwidth)(_Vector(array.dtype).lanes)
    return _emit(types.intp(array), lambda builder, _: count)


@intrinsic
def load(typing: Native, array: Native, index: Native) -> Native:
    def generate(context: Native, builder: Native, signature: Native, arguments: Native) -> Native:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing: Native, array: Native, index: Native, vector: Native) -> Native:
    def generate(context: Native, builder: Native, signature: Native, arguments: Native) -> Native:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Vector(array.dtype)), generate


@intrinsic
def repeat(typing: Native, array: Native, index: Native) -> Native:
    """array[index] in every lane."""

    def generate(context: Native, builder: Native, signature: Native, arguments: Native) -> Native:
        number = builder.load(_element(context, builder, array, *arguments))
        return _broadcast(builder, signature.return_type, number)

    return _Vector(array.dtype)(array, types.intp), generate


@intrinsic
def constant(typing: Native, array: Native, value: Native) -> Native:
    """`value` in every lane, in the precision of `array`."""
    kind = _Vector(array.dtype)
    return _emit(kind(array, array.dtype), lambda builder, _, x: _broadcast(builder, kind, x))


@intrinsic
def fma(typing: Native, a: Native, b: Native, c: Native) -> Native:
    """a · b + c."""
    return _emit(a(a, b, c), lambda builder, *abc: _call(builder, "fmuladd", a, *abc))


@intrinsic
def sqrt(typing: Native, a: Native) -> Native:
    return _emit(a(a), lambda builder, vector: _call(builder, "sqrt", a, vector))


@intrinsic
def exp(typing: Native, a: Native) -> Native:
    """2ⁿ exp(x − n log 2), with the second factor from its series. x must not underflow."""
    mantissa, bias, degree = (52, 1023, 12) if a.bits == 64 else (23, 127, 6)
    rounder = 1.5 * 2**mantissa + bias  # adding it leaves the nearest integer in the low bits
    log_two = 0.693145751953125, 1.4286068203094173e-06  # the first part multiplies exactly

    def build(builder: Native, x: Native) -> Native:
        def every(value: float) -> Native:
            return a.native([value] * a.lanes)

        rounded = _call(builder, "fmuladd", a, x, every(1 / math.log(2)), every(rounder))
        n = builder.fsub(rounded, every(rounder))
        for part in log_two:
            x = _call(builder, "fmuladd", a, n, every(-part), x)
        series = every(1 / math.factorial(degree))
        for power in reversed(range(degree)):
            series = _call(builder, "fmuladd", a, series, x, every(1 / math.factorial(power)))
        integers = ir.VectorType(ir.IntType(a.bits), a.lanes)
        shifted = builder.shl(builder.bitcast(rounded, integers), integers([mantissa] * a.lanes))
        return builder.fmul(series, builder.bitcast(shifted, a.native))

    return _emit(a(a), build)


@intrinsic
def if_at_least(typing: Native, a: Native, b: Native, then: Native, otherwise: Native) -> Native:
    """`then` in the lanes where a ≥ b, and `otherwise` in the rest and where either is NaN."""

    def build(builder: Native, left: Native, right: Native, *choices: Native) -> Native:
        return builder.select(builder.fcmp_ordered(">=", left, right), *choices)

    return _emit(a(a, b, then, otherwise), build)


@intrinsic
def gather(typing: Native, array: Native, offset: Native, indices: Native, at: Native) -> Native:
    """array[offset + indices[at + lane]] in each lane."""
    kind = _Vector(array.dtype)

    def generate(context: Native, builder: Native, signature: Native, arguments: Native) -> Native:
        values, positions = (
            _element(context, builder, signature.args[i], *arguments[i : i + 2]) for i in (0, 2)
        )
        vector = kind.native(None)
        for lane in map(_INDEX, range(kind.lanes)):
            position = builder.load(builder.gep(positions, [lane]))
            value = builder.load(builder.gep(values, [position]), align=1)
            vector = builder.insert_element(vector, value, lane)
        return vector

    return kind(array, types.intp, indices, types.intp), generate


@intrinsic
def add_totals(typing: Native, array: Native, index: Native, a: Native, b: Native) -> Native:
    """Add the sum of a's lanes to the float64 array[index], and that of b's to the next."""

    def generate(context: Native, builder: Native, signature: Native, arguments: Native) -> Native:
        evens = [lane + side for lane in range(0, a.lanes, 2) for side in (0, a.lanes)]
        odds = [lane + 1 for lane in evens]
        left, right = arguments[2:]
        pairs = builder.fadd(*(_shuffle(builder, left, right, each) for each in (evens, odds)))
        while (half := pairs.type.count // 2) >= 2:
            halves = list(range(half)), list(range(half, 2 * half))
            pairs = builder.fadd(*(_shuffle(builder, pairs, pairs, each) for each in halves))
        if a.bits == 32:
            pairs = builder.fpext(pairs, ir.VectorType(ir.DoubleType(), 2))
        target = _element(context, builder, signature.args[0], *arguments[:2])
        target = builder.bitcast(target, pairs.type.as_pointer())
        builder.store(builder.fadd(builder.load(target, align=8), pairs), target, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, a, b), generate


def _define(operation: Callable, instruction: str) -> None:
    @intrinsic
    def apply(typing: Native, a: Native, b: Native) -> Native:
        return _emit(a(a, b), lambda builder, *ab: getattr(builder, instruction)(*ab))

    def implement(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        return (lambda a, b: apply(a, b)) if isinstance(a, _Vector) and a == b else None

    overload(operation)(implement)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
