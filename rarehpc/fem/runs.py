"""A *run* is RUN neighbouring numbers of a flat array, in the array's own precision. Bounds are not checked.

LLVM splits a run over as many registers as the processor needs: one of AVX-512 holds it in single precision, and two of
AVX2. So kernels use the widest vectors there are, and add up in the same order everywhere.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rarehpc.fem.lanes import Vector, converted, is_numbers, read, repeated, write

RUN = 16
_doubles = Vector(types.float64, RUN)


def _picked(builder: Any, first: Any, second: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places))


@intrinsic
def get(_: Any, array: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return read(context, builder, array, arguments[0], arguments[1], RUN)

    return (Vector(array.dtype, RUN)(array, types.intp), generate) if is_numbers(array) else None


@intrinsic
def get_alternate(_: Any, array: Any, start: Any) -> Any:
    """Every second number from `start` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = read(context, builder, array, arguments[0], arguments[1], 2 * RUN)
        return _picked(builder, both, both, list(range(0, 2 * RUN, 2)))

    return (Vector(array.dtype, RUN)(array, types.intp), generate) if is_numbers(array) else None


@intrinsic
def put(_: Any, array: Any, start: Any, run: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return write(context, builder, array, *arguments)

    return (types.none(array, types.intp, run), generate) if is_numbers(array) else None


@intrinsic
def put_interleaved(_: Any, array: Any, start: Any, evens: Any, odds: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = _picked(
            builder, arguments[2], arguments[3], [place // 2 + RUN * (place % 2) for place in range(2 * RUN)]
        )
        return write(context, builder, array, arguments[0], arguments[1], both)

    return (types.none(array, types.intp, evens, odds), generate) if is_numbers(array) and evens == odds else None


@intrinsic
def double(_: Any, run: Any) -> Any:
    return _doubles(run), lambda _, builder, __, arguments: converted(builder, arguments[0], _doubles.in_llvm)


@intrinsic
def filled(_: Any, value: Any) -> Any:
    return _doubles(types.float64), lambda _, builder, __, arguments: repeated(builder, arguments[0], RUN)


@intrinsic
def total(_: Any, run: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while (half := vector.type.count // 2) >= 1:
            parts = (_picked(builder, vector, vector, list(range(start, start + half))) for start in (0, half))
            vector = builder.fadd(*parts)
        return builder.extract_element(vector, ir.IntType(32)(0))

    return run.number(run), generate


@intrinsic
def inverse_or_zero(_: Any, run: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero, one = (ir.Constant(run.in_llvm, [number] * RUN) for number in (0.0, 1.0))
        return builder.select(builder.fcmp_ordered("==", arguments[0], zero), zero, builder.fdiv(one, arguments[0]))

    return run(run), generate


@intrinsic
def exp(_: Any, run: Any) -> Any:
    """To two units in the last place, for sizes up to 700. The C library takes one number at a time."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def constant(value: float) -> Any:
            return ir.Constant(_doubles.in_llvm, [value] * RUN)

        def times_plus(first: Any, second: Any, third: Any) -> Any:
            return builder.fadd(builder.fmul(first, second, flags=["contract"]), third, flags=["contract"])

        # x = k log 2 + rest. Adding the shift rounds k to a whole number, and leaves 1023 + k in the lowest bits.
        shift = constant(1.5 * 2**52 + 1023)
        shifted = times_plus(arguments[0], constant(1 / math.log(2)), shift)
        k = builder.fsub(shifted, shift)
        rest = times_plus(k, constant(-_LOG_TWO_REST), times_plus(k, constant(-_LOG_TWO_LEAD), arguments[0]))
        series = constant(1 / math.factorial(_TERMS))
        for power in reversed(range(_TERMS)):
            series = times_plus(series, rest, constant(1 / math.factorial(power)))
        integers = ir.VectorType(ir.IntType(64), RUN)
        two_to_k = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [52] * RUN))
        return builder.fmul(series, builder.bitcast(two_to_k, _doubles.in_llvm))

    return _doubles(_doubles), generate


_LOG_TWO_LEAD, _LOG_TWO_REST = 0.6931471803691238, 1.9082149292705877e-10  # the lead times k is exact
_TERMS = 12
