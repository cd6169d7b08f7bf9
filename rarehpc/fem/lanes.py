"""A numba type for several numbers in SIMD registers, which kernels add and multiply as if they were one.

LLVM's own vectoriser gives up on indexed and recurrent loops such as Gauss-Seidel sweeps; this type does not depend on
it. `load` and `store` take one number of each of LANES samples. Lanes never mix, so a sample's result is independent of
the others in its batch. runs.py has the same type for neighbouring numbers of one sample.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4
_CACHE_LINE = 64


class Vector(types.Type):
    def __init__(self, number: Any, count: int) -> None:
        self.number, self.count = number, count
        super().__init__(name=f"Vector({number}, {count})")

    @property
    def in_llvm(self) -> Any:
        return ir.VectorType(ir.DoubleType() if self.number == types.float64 else ir.FloatType(), self.count)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.in_llvm)


_lanes = Vector(types.float64, LANES)


def new_lanes(rows: int) -> np.ndarray:
    """For `load` and `store`. It starts on a cache line, so that no row straddles two."""
    padded = np.zeros(int(rows) * LANES + _CACHE_LINE // 8)
    start = -padded.ctypes.data % _CACHE_LINE // 8
    return padded[start : start + int(rows) * LANES].reshape(-1, LANES)


def is_numbers(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in (types.float32, types.float64) and array.layout == "C"


def read(context: Any, builder: Any, array_type: Any, array: Any, start: Any, count: int) -> Any:
    pointer, stored = _address(context, builder, array_type, array, start, count)
    return builder.load(pointer, align=4, typ=stored)


def write(context: Any, builder: Any, array_type: Any, array: Any, start: Any, value: Any) -> Any:
    pointer, stored = _address(context, builder, array_type, array, start, value.type.count)
    builder.store(converted(builder, value, stored), pointer, align=4)
    return context.get_dummy_value()


def converted(builder: Any, value: Any, wanted: Any) -> Any:
    return (builder.fpext if isinstance(wanted.element, ir.DoubleType) else builder.fptrunc)(value, wanted)


def repeated(builder: Any, number: Any, count: int) -> Any:
    vector = ir.Constant(ir.VectorType(number.type, count), None)
    for place in range(count):
        vector = builder.insert_element(vector, number, ir.IntType(32)(place))
    return vector


def _address(context: Any, builder: Any, array_type: Any, array: Any, start: Any, count: int) -> tuple[Any, Any]:
    data = context.make_array(array_type)(context, builder, array).data
    stored = Vector(array_type.dtype, count).in_llvm
    return builder.bitcast(builder.gep(data, [start]), stored.as_pointer()), stored


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Row `row` of a C-ordered array of shape (rows, LANES), in double precision. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.mul(arguments[1], context.get_constant(types.intp, LANES))
        return converted(builder, read(context, builder, array, arguments[0], start, LANES), _lanes.in_llvm)

    return (_lanes(array, types.intp), generate) if is_numbers(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.mul(arguments[1], context.get_constant(types.intp, LANES))
        return write(context, builder, array, arguments[0], start, arguments[2])

    return (types.none(array, types.intp, _lanes), generate) if is_numbers(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(types.float64), lambda _, builder, __, arguments: repeated(builder, arguments[0], LANES)


def _define(operations: list[Any], instruction: str) -> None:
    """Between two vectors of one type, or a number and a vector."""

    def typer(_: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            return right if isinstance(right, Vector) and (left == right or isinstance(left, types.Float)) else None

        return result

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (left, right), (left_type, vector) = arguments, signature.args
        if left_type != vector:
            left = repeated(builder, context.cast(builder, left, left_type, vector.number), vector.count)
        return getattr(builder, instruction)(left, right, flags=["contract"])  # allows fused multiply-add

    for operation in operations:
        type_callable(operation)(typer)
        lower_builtin(operation, Vector, Vector)(generate)
        lower_builtin(operation, types.Float, Vector)(generate)


_define([operator.add, operator.iadd], "fadd")
_define([operator.sub], "fsub")
_define([operator.mul], "fmul")
_define([operator.truediv], "fdiv")
