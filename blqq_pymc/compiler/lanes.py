"""More operations on the vectors of `simd`, of any width. A float operand stands for every lane."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from blqq_pymc.compiler.simd import Vector

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_CONTRACT = ("contract",)


def as_lanes(builder: Any, value: Any, width: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(empty, value, INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INT32, width), None))


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _bits(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(_INT64, vector.type.count))


def call_llvm(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _operation(emit: Callable[..., Any], result: Any = None) -> Any:
    """From code for vectors of one width. It gives another such vector, or else the `result` type."""

    def typed(*operands: Any) -> Any:
        vector = next(operand for operand in operands if isinstance(operand, Vector))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *(as_lanes(builder, value, vector.width) for value in values))

        return (result or vector)(*(one if one == vector else types.float64 for one in operands)), lower

    by_operands = {
        1: lambda typing, a: typed(a),
        2: lambda typing, a, b: typed(a, b),
        4: lambda typing, a, b, c, d: typed(a, b, c, d),
    }
    return intrinsic(by_operands[emit.__code__.co_argcount - 1])


def _function(name: str) -> Any:
    return _operation(lambda builder, a: call_llvm(builder, f"llvm.{name}.v{a.type.count}f64", a.type, a))


def _where_less(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), yes, no)


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return _where_less(builder, a, b, a, b)


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return _where_less(builder, b, a, a, b)


def _across_lanes(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        while half := vector.type.count // 2:
            picks = (ir.Constant(ir.VectorType(INT32, half), list(range(at, at + half))) for at in (0, half))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, pick) for pick in picks))
        return builder.extract_element(vector, INT32(0))

    return _operation(emit, types.float64)


def count_flags(builder: Any, flags: Any) -> Any:
    return builder.ctpop(builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _INT64))


def _from_low_bits(builder: Any, vector: Any) -> Any:
    bits = _bits(builder, vector)
    return builder.bitcast(builder.shl(bits, _constant(bits, _MANTISSA_BITS)), vector.type)


def _binary_exponent(builder: Any, vector: Any) -> Any:
    bits = _bits(builder, vector)
    biased = builder.lshr(bits, _constant(bits, _MANTISSA_BITS))
    whole = builder.trunc(biased, ir.VectorType(INT32, vector.type.count))
    return builder.sitofp(builder.sub(whole, _constant(whole, _EXPONENT_BIAS)), vector.type)


def polynomial(coefficients: Sequence[float]) -> Any:
    """An operation that evaluates these coefficients, of which the constant is first."""

    def emit(builder: Any, x: Any) -> Any:
        def horner(terms: Sequence[Any], at: Any) -> Any:
            value = terms[-1]
            for term in terms[-2::-1]:
                value = builder.fadd(builder.fmul(value, at, flags=_CONTRACT), term, flags=_CONTRACT)
            return value

        # The even and the odd powers are two chains, which need not wait for each other.
        terms, square = [_constant(x, coefficient) for coefficient in coefficients], builder.fmul(x, x)
        return horner([horner(terms[::2], square), horner(terms[1::2], square)], x)

    return _operation(emit)


absolute, square_root = _function("fabs"), _function("sqrt")
quotient = _operation(lambda builder, a, b: builder.fdiv(a, b))
where_less = _operation(_where_less)  # (a, b, yes, no)
count_less = _operation(
    lambda builder, a, b: count_flags(builder, builder.fcmp_ordered("<", a, b)), types.int64
)
lesser, greater = _operation(_lesser), _operation(_greater)  # the second operand, if either is NaN
least_lane, greatest_lane = _across_lanes(_lesser), _across_lanes(_greater)
from_low_bits = _operation(_from_low_bits)  # the power of two whose biased exponent the lowest bits hold
binary_exponent = _operation(_binary_exponent)  # ⌊log₂ x⌋
