"""A numba type for one number of each of LANES samples, held in a SIMD register.

A kernel written with it reads like scalar code for one sample. LLVM's own vectoriser gives up on
strided and recurrent loops such as Gauss-Seidel sweeps; this type does not depend on it. Lanes never
mix, so a sample's result is independent of the others in its batch.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of a row, and its type in memory."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = builder.mul(arguments[1], context.get_constant(types.intp, LANES))
    stored = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    return builder.bitcast(builder.gep(data, [offset]), stored.as_pointer()), stored


def _is_rows(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in (types.float32, types.float64) and array.layout == "C"


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Row `row` of a C-ordered array of shape (rows, LANES), in double precision. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, stored = _row_pointer(context, builder, signature, arguments)
        return builder.fpext(builder.load(pointer, align=4, typ=stored), _VECTOR)

    return (_lanes(array, types.intp), generate) if _is_rows(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """The inverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, stored = _row_pointer(context, builder, signature, arguments)
        builder.store(builder.fptrunc(arguments[2], stored), pointer, align=4)
        return context.get_dummy_value()

    return (types.none(array, types.intp, _lanes), generate) if _is_rows(array) else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _lanes(types.float64), generate


def _define(operations: list[Any], instruction: str) -> None:
    def typer(_: Any) -> Any:
        return lambda left, right: _lanes if left == right == _lanes else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])  # allows fused multiply-add

    for operation in operations:
        type_callable(operation)(typer)
        lower_builtin(operation, LanesType, LanesType)(generate)


_define([operator.add, operator.iadd], "fadd")
_define([operator.sub], "fsub")
_define([operator.mul], "fmul")
_define([operator.truediv], "fdiv")
