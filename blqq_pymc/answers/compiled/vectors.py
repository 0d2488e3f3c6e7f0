"""More operations on the vectors of `steps.numerics.simd`. A float operand stands for every lane."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from blqq_pymc.steps.numerics.simd import Vector

TILE = 32  # draws worked on at once: several registers, which hides the latency of a multiply-add
STRIP = 8  # one register, for searches
_PACKED = 4  # lanes that one table look-up reorders
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_CONTRACT = ("contract",)


def _lanes(builder: Any, value: Any, width: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, width), None))


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _bits(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, ir.VectorType(_INT64, vector.type.count))


def _call(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    signature = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _is_flat_doubles(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _operation(emit: Callable[..., Any], result: Any = None) -> Any:
    """From code for vectors of one width. It gives another such vector, or else the `result` type."""

    def typed(*operands: Any) -> Any:
        vector = next(operand for operand in operands if isinstance(operand, Vector))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *(_lanes(builder, value, vector.width) for value in values))

        return (result or vector)(*(one if one == vector else types.float64 for one in operands)), lower

    by_operands = {
        1: lambda typing, a: typed(a),
        2: lambda typing, a, b: typed(a, b),
        4: lambda typing, a, b, c, d: typed(a, b, c, d),
    }
    return intrinsic(by_operands[emit.__code__.co_argcount - 1])


def _function(name: str) -> Any:
    return _operation(lambda builder, a: _call(builder, f"llvm.{name}.v{a.type.count}f64", a.type, a))


def _where_less(builder: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), yes, no)


def _lesser(builder: Any, a: Any, b: Any) -> Any:
    return _where_less(builder, a, b, a, b)


def _greater(builder: Any, a: Any, b: Any) -> Any:
    return _where_less(builder, b, a, a, b)


def _across_lanes(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        while half := vector.type.count // 2:
            picks = (ir.Constant(ir.VectorType(_INT32, half), list(range(at, at + half))) for at in (0, half))
            vector = combine(builder, *(builder.shuffle_vector(vector, vector, pick) for pick in picks))
        return builder.extract_element(vector, _INT32(0))

    return _operation(emit, types.float64)


def _count(builder: Any, flags: Any) -> Any:
    return builder.ctpop(builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _INT64))


def _from_low_bits(builder: Any, vector: Any) -> Any:
    bits = _bits(builder, vector)
    return builder.bitcast(builder.shl(bits, _constant(bits, _MANTISSA_BITS)), vector.type)


def _binary_exponent(builder: Any, vector: Any) -> Any:
    bits = _bits(builder, vector)
    biased = builder.lshr(bits, _constant(bits, _MANTISSA_BITS))
    whole = builder.trunc(biased, ir.VectorType(_INT32, vector.type.count))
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


def _loader(width: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = ir.VectorType(ir.DoubleType(), width).as_pointer()
            return builder.load(builder.bitcast(_address(context, builder, array, *values), pointer), align=8)

        return (Vector(width)(array, types.intp), lower) if _is_flat_doubles(array) else None

    return load


def _filler(width: int) -> Any:
    @intrinsic
    def filled(typing: Any, value: Any) -> Any:
        return Vector(width)(types.float64), lambda _, builder, __, values: _lanes(builder, values[0], width)

    return filled


@intrinsic
def _load_picked(typing: Any, array: Any, picks: Any, offset: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, picks, values[1], values[2])
        vector = ir.Constant(ir.VectorType(ir.DoubleType(), TILE), ir.Undefined)
        for lane in map(_INT32, range(TILE)):
            address = _address(context, builder, array, values[0], builder.load(builder.gep(first, [lane])))
            vector = builder.insert_element(vector, builder.load(address), lane)
        return vector

    return (Vector(TILE)(array, picks, types.intp), lower) if _is_flat_doubles(array) else None


def _packed(context: Any, builder: Any, lanes: Any, flags: Any) -> Any:
    """The flagged lanes first, by a table of orders. On AVX2, LLVM's own way would branch on each lane."""
    order_type, halves_type = (ir.VectorType(kind, 2 * _PACKED) for kind in (_INT32, ir.FloatType()))
    orders = [
        sorted(range(2 * _PACKED), key=lambda half: not bits >> half // 2 & 1) for bits in range(2**_PACKED)
    ]
    table = ir.Constant.literal_array([ir.Constant(order_type, order) for order in orders])
    stored = context.insert_unique_const(builder.module, "packing_orders", table)
    bits = builder.zext(builder.bitcast(flags, ir.IntType(_PACKED)), _INT32)
    order, halves = builder.load(builder.gep(stored, [_INT32(0), bits])), builder.bitcast(lanes, halves_type)
    return _call(builder, "llvm.x86.avx2.permps", halves_type, halves, order)


@intrinsic
def _append_outside(typing: Any, array: Any, count: Any, vector: Any, low: Any, high: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (_, start, lanes, *bounds), width = values, vector.width
        least, most = (_lanes(builder, bound, width) for bound in bounds)
        kept = builder.or_(builder.fcmp_ordered("<=", lanes, least), builder.fcmp_ordered(">=", lanes, most))
        features = context.codegen().magic_tuple()[2].split(",")
        if "+avx2" not in features or "+avx512f" in features:
            address = _address(context, builder, array, values[0], start)
            _call(builder, f"llvm.masked.compressstore.v{width}f64", ir.VoidType(), lanes, address, kept)
            return builder.add(start, _count(builder, kept))
        for first in range(0, width, _PACKED):
            part = ir.Constant(ir.VectorType(_INT32, _PACKED), list(range(first, first + _PACKED)))
            flags = builder.shuffle_vector(kept, kept, part)
            packed = _packed(context, builder, builder.shuffle_vector(lanes, lanes, part), flags)
            address = _address(context, builder, array, values[0], start)
            builder.store(packed, builder.bitcast(address, packed.type.as_pointer()), align=8)
            start = builder.add(start, _count(builder, flags))
        return start

    signature = types.intp(array, types.intp, vector, types.float64, types.float64)
    return (signature, lower) if _is_flat_doubles(array) else None


load_tile, load_strip = _loader(TILE), _loader(STRIP)  # (array, flat offset)
load_picked: Any = _load_picked  # (array, picks, offset) is array[picks[offset:]], for one tile
tile_of, strip_of = _filler(TILE), _filler(STRIP)
absolute, square_root = _function("fabs"), _function("sqrt")
quotient = _operation(lambda builder, a, b: builder.fdiv(a, b))
where_less = _operation(_where_less)  # (a, b, yes, no)
count_less = _operation(lambda builder, a, b: _count(builder, builder.fcmp_ordered("<", a, b)), types.int64)
lesser, greater = _operation(_lesser), _operation(_greater)  # the second operand, if either is NaN
least_lane, greatest_lane = _across_lanes(_lesser), _across_lanes(_greater)
from_low_bits = _operation(_from_low_bits)  # the power of two whose biased exponent the lowest bits hold
binary_exponent = _operation(_binary_exponent)  # ⌊log₂ x⌋
# (array, count, vector, low, high) appends the lanes ≤ low or ≥ high, and gives the new count.
# It may overwrite a few places beyond that.
append_outside: Any = _append_outside
