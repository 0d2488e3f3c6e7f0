"""The widths of vector that the answers use, and ways to load and store them."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from blqq_pymc.compiler.lanes import INT32, as_lanes, call_llvm, count_flags
from blqq_pymc.compiler.simd import Vector, address_of, is_flat_doubles, loader

TILE = 32  # draws worked on at once: several registers, which hides the latency of a multiply-add
STRIP = 8  # one register, for searches
_PACKED = 4  # lanes that one table look-up reorders


def _filler(width: int) -> Any:
    @intrinsic
    def filled(typing: Any, value: Any) -> Any:
        return Vector(width)(types.float64), lambda _, builder, __, values: as_lanes(
            builder, values[0], width
        )

    return filled


@intrinsic
def _load_picked(typing: Any, array: Any, picks: Any, offset: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = address_of(context, builder, picks, values[1], values[2])
        vector = ir.Constant(ir.VectorType(ir.DoubleType(), TILE), ir.Undefined)
        for lane in map(INT32, range(TILE)):
            address = address_of(context, builder, array, values[0], builder.load(builder.gep(first, [lane])))
            vector = builder.insert_element(vector, builder.load(address), lane)
        return vector

    return (Vector(TILE)(array, picks, types.intp), lower) if is_flat_doubles(array) else None


def _packed(context: Any, builder: Any, lanes: Any, flags: Any) -> Any:
    """The flagged lanes first, by a table of orders. On AVX2, LLVM's own way would branch on each lane."""
    order_type, halves_type = (ir.VectorType(kind, 2 * _PACKED) for kind in (INT32, ir.FloatType()))
    orders = [
        sorted(range(2 * _PACKED), key=lambda half: not bits >> half // 2 & 1) for bits in range(2**_PACKED)
    ]
    table = ir.Constant.literal_array([ir.Constant(order_type, order) for order in orders])
    stored = context.insert_unique_const(builder.module, "packing_orders", table)
    bits = builder.zext(builder.bitcast(flags, ir.IntType(_PACKED)), INT32)
    order, halves = builder.load(builder.gep(stored, [INT32(0), bits])), builder.bitcast(lanes, halves_type)
    return call_llvm(builder, "llvm.x86.avx2.permps", halves_type, halves, order)


@intrinsic
def _append_outside(typing: Any, array: Any, count: Any, vector: Any, low: Any, high: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (_, start, lanes, *bounds), width = values, vector.width
        least, most = (as_lanes(builder, bound, width) for bound in bounds)
        kept = builder.or_(builder.fcmp_ordered("<=", lanes, least), builder.fcmp_ordered(">=", lanes, most))
        features = context.codegen().magic_tuple()[2].split(",")
        if "+avx2" not in features or "+avx512f" in features:
            address = address_of(context, builder, array, values[0], start)
            call_llvm(builder, f"llvm.masked.compressstore.v{width}f64", ir.VoidType(), lanes, address, kept)
            return builder.add(start, count_flags(builder, kept))
        for first in range(0, width, _PACKED):
            part = ir.Constant(ir.VectorType(INT32, _PACKED), list(range(first, first + _PACKED)))
            flags = builder.shuffle_vector(kept, kept, part)
            packed = _packed(context, builder, builder.shuffle_vector(lanes, lanes, part), flags)
            address = address_of(context, builder, array, values[0], start)
            builder.store(packed, builder.bitcast(address, packed.type.as_pointer()), align=8)
            start = builder.add(start, count_flags(builder, flags))
        return start

    signature = types.intp(array, types.intp, vector, types.float64, types.float64)
    return (signature, lower) if is_flat_doubles(array) else None


load_tile, load_strip = loader(TILE), loader(STRIP)  # (array, flat offset)
load_picked: Any = _load_picked  # (array, picks, offset) is array[picks[offset:]], for one tile
tile_of, strip_of = _filler(TILE), _filler(STRIP)
# (array, count, vector, low, high) appends the lanes ≤ low or ≥ high, and gives the new count.
# It may overwrite a few places beyond that.
append_outside: Any = _append_outside
