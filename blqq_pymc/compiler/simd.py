"""Short vectors of float64 for numba, lowered to LLVM's portable vector type.

Numba's auto-vectoriser gives up on table look-ups, and on loops of ten elements spends its time
in prologues. Arrays used here are C-contiguous, padded to whole vectors, and indexed flat.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4
TILE = 16  # four vectors at once, which hides the latency of a multiply-add
_CONTRACT = ("contract",)


def padded(size: int, multiple: int = LANES) -> int:
    return -(-size // multiple) * multiple


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float64x{width}")


@register_model(Vector)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.width))


def _lane(index: int) -> ir.Constant:
    return ir.Constant(ir.IntType(32), index)


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _as_vector(builder: Any, value: Any, width: int) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.Constant(ir.VectorType(ir.DoubleType(), width), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, value, _lane(0)), [0] * width)


def address_of(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def is_flat_doubles(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _define_arithmetic(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Callable[[Any, Any], Any]:
        def result(left: Any, right: Any) -> Any:
            vectors = {side for side in (left, right) if side != types.float64}
            return vectors.pop() if len(vectors) == 1 and isinstance(next(iter(vectors)), Vector) else None

        return result

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = (_as_vector(builder, value, signature.return_type.width) for value in values)
        return getattr(builder, instruction)(left, right, flags=_CONTRACT)

    for operands in ((Vector, Vector), (Vector, types.float64), (types.float64, Vector)):
        lower_builtin(operation, *operands)(lower)


for _operations, _instruction in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul,), "fmul"),
):
    for _operation in _operations:
        _define_arithmetic(_operation, _instruction)


def loader(width: int) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, offset: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = address_of(context, builder, array, *values)
            vector = ir.VectorType(ir.DoubleType(), width)
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=8)

        return (Vector(width)(array, types.intp), lower) if is_flat_doubles(array) else None

    return load


def _zero_maker(width: int) -> Any:
    @intrinsic
    def zeros(typing: Any) -> Any:
        return Vector(width)(), lambda *_: ir.Constant(ir.VectorType(ir.DoubleType(), width), [0.0] * width)

    return zeros


load, load_tile = loader(LANES), loader(TILE)
zeros, zero_tile = _zero_maker(LANES), _zero_maker(TILE)


@intrinsic
def _store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = address_of(context, builder, array, values[0], values[1])
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=8)
        return context.get_dummy_value()

    return (types.none(array, types.intp, vector), lower) if is_flat_doubles(array) else None


@intrinsic
def _total(typing: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, width = values[0], vector.width
        while width > 1:
            width //= 2
            halves = [_shuffle(builder, value, list(range(start, start + width))) for start in (0, width)]
            value = builder.fadd(*halves)
        return builder.extract_element(value, _lane(0))

    return types.float64(vector), lower


def _bounder(comparison: str) -> Any:
    @intrinsic
    def bounded(typing: Any, vector: Any, bound: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            limit = _as_vector(builder, values[1], vector.width)
            return builder.select(builder.fcmp_ordered(comparison, values[0], limit), values[0], limit)

        return vector(vector, types.float64), lower

    return bounded


@intrinsic
def _truncate(typing: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = builder.fptosi(values[0], ir.VectorType(ir.IntType(32), vector.width))
        return builder.sitofp(whole, values[0].type)

    return vector(vector), lower


@intrinsic
def _gather_columns(typing: Any, table: Any, offsets: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        starts = builder.fptosi(values[1], ir.VectorType(ir.IntType(32), LANES))
        first = address_of(context, builder, table, values[0], values[2])
        pair = ir.VectorType(ir.DoubleType(), 2).as_pointer()

        def merge(left: Any, right: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), 4), lanes))

        addresses = [builder.gep(first, [builder.extract_element(starts, _lane(i))]) for i in range(LANES)]
        pairs = [builder.load(builder.bitcast(address, pair), align=8) for address in addresses]
        even, odd = merge(pairs[0], pairs[2], [0, 1, 2, 3]), merge(pairs[1], pairs[3], [0, 1, 2, 3])
        columns = [merge(even, odd, [0, 4, 2, 6]), merge(even, odd, [1, 5, 3, 7])]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(offsets, 2)(table, offsets, types.intp), lower


# Called from compiled code without the typing context, which type checkers cannot know.
store: Any = _store  # store(array, offset, vector)
total: Any = _total  # the sum of a vector's lanes
at_least: Any = _bounder(">")  # NaN becomes the bound
at_most: Any = _bounder("<")
truncate: Any = _truncate  # toward zero
gather_pair: Any = _gather_columns  # table[offsets + column] and table[offsets + column + 1]
