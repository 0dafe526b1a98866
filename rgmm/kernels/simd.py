"""A vector-register type for Numba, so that the kernel need not rely on auto-vectorization.

LLVM lowers these operations to whatever the processor has. Indices count elements from the
start of a C-contiguous array and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

try:
    LANES = 8 if binding.get_host_cpu_features().get("avx512f") else 4
except RuntimeError:  # LLVM cannot tell on every platform
    LANES = 4

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float64x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector_type: Any) -> None:
        super().__init__(manager, vector_type, _DOUBLES)


_VECTOR = _VectorType()


def _emit(signature: Any, build: Callable) -> tuple[Any, Callable]:
    return signature, lambda context, builder, _, arguments: build(builder, *arguments)


def _element(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    element = _element(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(element, _DOUBLES.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(lanes))(lanes))


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    name = f"llvm.{name}.v{LANES}f64"
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(vectors))
    function = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(function, vectors)


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _VECTOR(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _VECTOR), generate


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """The same number in every lane."""

    def build(builder: Any, number: Any) -> Any:
        vector = builder.insert_element(_DOUBLES(None), number, _INDEX(0))
        return _shuffle(builder, vector, vector, [0] * LANES)

    return _emit(_VECTOR(types.float64), build)


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""
    return _emit(_VECTOR(a, b, c), lambda builder, *abc: _call(builder, "fmuladd", *abc))


@intrinsic
def sqrt(typing_context: Any, a: Any) -> Any:
    return _emit(_VECTOR(a), lambda builder, vector: _call(builder, "sqrt", vector))


@intrinsic
def if_greater(typing_context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b, and `otherwise` in the rest and where either is NaN."""

    def build(builder: Any, left: Any, right: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return _emit(_VECTOR(a, b, then, otherwise), build)


@intrinsic
def gather(typing_context: Any, array: Any, offset: Any, indices: Any, first: Any) -> Any:
    """array[offset + indices[first + lane]] in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, positions = (
            _element(context, builder, signature.args[at], *arguments[at : at + 2]) for at in (0, 2)
        )
        vector = _DOUBLES(None)
        for lane in map(_INDEX, range(LANES)):
            position = builder.load(builder.gep(positions, [lane]))
            value = builder.load(builder.gep(values, [position]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return _VECTOR(array, types.intp, indices, types.intp), generate


@intrinsic
def add_totals(typing_context: Any, array: Any, index: Any, a: Any, b: Any) -> Any:
    """Add the sum of a's lanes to array[index], and that of b's to the next element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        evens = [lane + side for lane in range(0, LANES, 2) for side in (0, LANES)]
        odds = [lane + 1 for lane in evens]
        left, right = arguments[2:]
        pairs = builder.fadd(*(_shuffle(builder, left, right, lanes) for lanes in (evens, odds)))
        while (half := pairs.type.count // 2) >= 2:
            halves = list(range(half)), list(range(half, 2 * half))
            pairs = builder.fadd(*(_shuffle(builder, pairs, pairs, lanes) for lanes in halves))
        target = _element(context, builder, signature.args[0], *arguments[:2])
        target = builder.bitcast(target, pairs.type.as_pointer())
        builder.store(builder.fadd(builder.load(target, align=8), pairs), target, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, a, b), generate


@intrinsic
def low_bits_to_exponent(typing_context: Any, a: Any) -> Any:
    """Move each lane's lowest bits into its exponent field."""

    def build(builder: Any, vector: Any) -> Any:
        shifted = builder.shl(builder.bitcast(vector, _INTEGERS), _INTEGERS([52] * LANES))
        return builder.bitcast(shifted, _DOUBLES)

    return _emit(_VECTOR(a), build)


def _define(operation: Callable, instruction: str) -> None:
    @intrinsic
    def apply(typing_context: Any, a: Any, b: Any) -> Any:
        return _emit(_VECTOR(a, b), lambda builder, *ab: getattr(builder, instruction)(*ab))

    def implement(a, b):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        return (lambda a, b: apply(a, b)) if a == b == _VECTOR else None

    overload(operation)(implement)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
