"""Records with named fields, which Python and compiled code share.

Numba passes a named tuple by value, so each call copies the description of every array in it, and compiling
those copies is slow. A struct is passed as one pointer. Its fields lie in an array of 8-byte words.
Compiled code may set a number, or write in an array. Only Python may replace an array or another struct.
"""

import array
import operator
import zlib
from itertools import zip_longest
from typing import Annotated, Any, ClassVar, Self, TypeAlias, dataclass_transform, get_args, get_origin
from typing import get_type_hints as hints_of

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils, typeconv
from numba.core.typing import templates
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
    unbox,
)
from numba.np.arrayobj import populate_array

Vector: TypeAlias = Annotated[np.ndarray, types.float64[::1]]
Matrix: TypeAlias = Annotated[np.ndarray, types.float64[:, ::1]]
Matrices: TypeAlias = Annotated[np.ndarray, types.float64[:, :, ::1]]
Integers: TypeAlias = Annotated[np.ndarray, types.int64[::1]]
Positions: TypeAlias = Annotated[np.ndarray, types.uint32[:, ::1]]  # which need no test for a negative index
WORD = ir.IntType(64)
_GENERATOR = types.NumPyRandomGeneratorType("NumPyRandomGeneratorType")
_BIT_GENERATOR = types.NumPyRandomBitGeneratorType("NumPyRandomBitGeneratorType")
_GENERATOR_WORDS = ("state_address", "state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double")
_ABSENT: Any = object()
_SIMPLE = {float: types.float64, int: types.int64, bool: types.boolean, np.random.Generator: _GENERATOR}


class StructType(types.Type):
    """Its name changes with its layout, so that code cached for another layout is never run."""

    def __init__(self, name: str, members: dict[str, tuple[int, Any]], ancestors: tuple[str, ...]) -> None:
        self.members, self.ancestors = members, ancestors
        super().__init__(f"{name}_{zlib.crc32(repr(members).encode()):x}")

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return typeconv.Conversion.safe if other.name in self.ancestors else None


class StructsType(types.Type):
    """A tuple of structs, as a pointer to their number and their addresses."""

    def __init__(self, member: StructType) -> None:
        self.member = member
        super().__init__(f"tuple_of_{member}")


def numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is tuple:
        return StructsType(numba_type(get_args(annotation)[0]))
    return types.none if annotation is type(None) else _SIMPLE.get(annotation) or annotation._numba_type_


@dataclass_transform()
class Struct:
    """Declare fields as in a dataclass: numbers, the arrays above, generators, structs and their tuples."""

    _numba_type_: ClassVar[Any] = StructType("Struct", {}, ())
    _size: ClassVar[int] = 0
    _fields: ClassVar[tuple[Any, ...]] = ()

    def __init_subclass__(cls) -> None:
        parent = cls._numba_type_
        members = dict(parent.members)
        for name, annotation in hints_of(cls, include_extras=True).items():
            if get_origin(annotation) is not ClassVar and name not in members:
                members[name] = cls._size, (kind := numba_type(annotation))
                cls._fields += (_Field(name, cls._size, kind, vars(cls).get(name)),)
                setattr(cls, name, cls._fields[-1])
                cls._size += len(_GENERATOR_WORDS) if kind == _GENERATOR else 1 + getattr(kind, "ndim", 0)
        cls._numba_type_ = StructType(cls.__name__, members, (parent.name, *parent.ancestors))

    def __init__(self, *values: Any, **named: Any) -> None:
        words = array.array("q", bytes(8 * self._size + 8))
        self.__dict__.update(
            words=words, floats=memoryview(words).cast("B").cast("d"), address=words.buffer_info()[0]
        )
        for field, value in zip_longest(self._fields, values, fillvalue=_ABSENT):
            field.__set__(self, named.pop(field.name, field.default) if value is _ABSENT else value)
        if named:
            raise TypeError(f"{type(self).__name__} has no further field {next(iter(named))!r}.")

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. It shares the others' arrays."""
        return type(self)(**{name: getattr(self, name) for name in self._numba_type_.members} | changes)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, name) for name in self._numba_type_.members)


class _Field:
    """One field as Python sees it. Whatever the words point at is kept alive in the struct's dictionary."""

    def __init__(self, name: str, offset: int, kind: Any, default: Any) -> None:
        self.name, self.offset, self.kind, self.default = name, offset, kind, default
        self.number = {types.float64: float, types.int64: int, types.boolean: bool}.get(kind)
        self.layout = (np.dtype(kind.dtype.name), kind.ndim, True) if isinstance(kind, types.Array) else None

    def __get__(self, struct: Any, owner: Any = None) -> Any:
        if self.number is None:
            return struct.__dict__[self.name][0]
        return self.number((struct.floats if self.number is float else struct.words)[self.offset])

    def __set__(self, struct: Any, value: Any) -> None:
        if self.number is float:
            struct.floats[self.offset] = float(value)
        elif self.number is not None:
            struct.words[self.offset] = bool(value) if self.number is bool else operator.index(value)
        else:
            words, kept = self._words_of(value)
            struct.words[self.offset : self.offset + len(words)] = array.array("q", words)
            struct.__dict__[self.name] = value, kept

    def _words_of(self, value: Any) -> tuple[list[int], Any]:
        """With anything else that they point at."""
        if self.layout and self.layout == (value.dtype, value.ndim, value.flags.c_contiguous):
            return [value.ctypes.data, *value.shape], None
        if isinstance(self.kind, StructType) and is_of_type(value, self.kind):
            return [value.address], None
        if isinstance(self.kind, StructsType) and all(is_of_type(own, self.kind.member) for own in value):
            addresses = array.array("q", [len(value), *(own.address for own in value)])
            return [addresses.buffer_info()[0]], addresses
        if self.kind == _GENERATOR:
            bits = value.bit_generator.ctypes
            return [
                bits.state_address,
                bits.state.value,
                *array.array("q", b"".join(map(bytes, bits[2:5]))),
            ], None
        raise TypeError(f"The field {self.name!r} must be {self.kind}.")


class Numbers(Struct):
    """A struct of floats, which can also be looped over."""

    numbers: Vector

    @classmethod
    def blank(cls) -> Self:
        made = cls(np.zeros(0), *[0.0] * (len(cls._fields) - 1))
        made.numbers = np.frombuffer(made.__dict__["words"])[Numbers._size : cls._size]
        return made


def is_of_type(struct: Any, kind: StructType) -> bool:
    return kind.name in (struct._numba_type_.name, *struct._numba_type_.ancestors)


@register_model(StructType)
@register_model(StructsType)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@unbox(StructType)
def _unbox(kind: Any, struct: Any, python: Any) -> Any:
    address = python.pyapi.object_getattr_string(struct, "address")
    pointer = python.builder.bitcast(python.pyapi.long_as_voidptr(address), WORD.as_pointer())
    python.pyapi.decref(address)
    return NativeValue(pointer)


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.members[name][1] if name in struct.members else None


def fixed_word(builder: Any, pointer: Any, offset: Any, kind: Any = WORD) -> Any:
    """A word that compiled code never changes. Saying so lets LLVM read it once for a whole loop."""
    word = builder.load(builder.bitcast(builder.gep(pointer, [offset]), kind.as_pointer()))
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


@imputils.lower_getattr_generic(StructType)
def _read(context: Any, builder: Any, struct: StructType, pointer: Any, name: str) -> Any:
    offset, kind = struct.members[name]
    if isinstance(kind, types.Array):
        made = context.make_array(kind)(context, builder)
        shape = [fixed_word(builder, pointer, WORD(offset + 1 + axis)) for axis in range(kind.ndim)]
        strides = [WORD(kind.dtype.bitwidth // 8)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        data = fixed_word(builder, pointer, WORD(offset), made.data.type)
        return populate_array(made, data, shape, strides, strides[-1], None)._getvalue()
    if kind == _GENERATOR:
        bits, generator = (context.make_helper(builder, own) for own in (_BIT_GENERATOR, kind))
        for place, member in enumerate(_GENERATOR_WORDS, offset):
            setattr(bits, member, fixed_word(builder, pointer, WORD(place)))
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()
    if isinstance(kind, StructType | StructsType):
        return fixed_word(builder, pointer, WORD(offset), WORD.as_pointer())
    word = builder.load(builder.gep(pointer, [WORD(offset)]))
    if kind == types.boolean:
        return cgutils.is_not_null(builder, word)
    return builder.bitcast(word, context.get_value_type(kind))


@imputils.lower_setattr_generic(StructType)
def _write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    offset, kind = signature.args[0].members[name]
    if kind not in (types.float64, types.int64, types.boolean):
        raise TypeError(f"Compiled code cannot replace the field {name!r}.")
    value = context.cast(builder, values[1], signature.args[1], kind)
    word = builder.zext(value, WORD) if kind == types.boolean else builder.bitcast(value, WORD)
    builder.store(word, builder.gep(values[0], [WORD(offset)]))


lower_cast(StructType, StructType)(lambda context, builder, child, parent, pointer: pointer)
type_callable(len)(lambda context: lambda structs: types.intp if isinstance(structs, StructsType) else None)
type_callable(operator.getitem)(
    lambda context: lambda structs, index: structs.member if isinstance(structs, StructsType) else None
)
lower_builtin(len, StructsType)(lambda context, builder, _, values: fixed_word(builder, values[0], WORD(0)))


@lower_builtin(operator.getitem, StructsType, types.Integer)
def _member(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return fixed_word(builder, values[0], builder.add(values[1], WORD(1)), WORD.as_pointer())
