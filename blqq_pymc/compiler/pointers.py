"""Functions that are compiled once, when first needed, and called through a pointer.

Numba copies a helper into every kernel that calls it, and compiles every branch whether or not it will run.
A function marked `compiled_once` is compiled alone, for the types of its annotations. Compiled code that
calls it looks its address up. If there is none yet, Python is asked to compile it or load it from the cache.
"""

import ctypes
import threading
from collections.abc import Callable
from functools import update_wrapper
from typing import Any, ClassVar, Self, cast, get_type_hints

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, lower_builtin, models, register_model

from blqq_pymc.compiler.compilation import Function, kernel
from blqq_pymc.compiler.structs import WORD, Struct, StructType, fixed_word, is_of_type, numba_type
from blqq_pymc.system.garbage import without_collecting

FUNCTIONS: dict[int, "CompiledOnce"] = {}  # by the address of the word that holds each one's own
ON_COMPILING: list[Callable[["CompiledOnce"], None]] = []  # told of each that was saved afresh
_failure = threading.local()


class _NotCompiledError(Exception):
    """Carries a failure, or Ctrl-C, back through compiled code to the Python that called it."""


class _FunctionType(types.Callable, types.Dummy):
    def __init__(self, symbol: str, signature: Any) -> None:
        self.symbol, self.signature = symbol, signature
        super().__init__(f"{symbol}{signature}")

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return context.resolve_overload(self, [self.signature], arguments, keywords)

    def get_call_signatures(self) -> tuple[list[Any], bool]:
        return [self.signature], False

    def get_impl_key(self, signature: Any) -> str:
        return self.symbol


register_model(_FunctionType)(models.OpaqueModel)


class CompiledOnce:
    """Python and compiled code call it alike. It cannot allocate."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        *arguments, result = map(numba_type, get_type_hints(function, include_extras=True).values())
        self.name, self.signature = function.__name__, result(*arguments)
        self.dispatcher: Any = kernel(function, allocates=False)
        self.entry = np.zeros(1, np.int64)  # the machine code's address, once there is one
        FUNCTIONS[self.entry.ctypes.data] = self
        symbol = f"{function.__module__}.{function.__qualname__}"
        self._numba_type_ = _FunctionType(symbol, self.signature)
        llvm.add_symbol(symbol, self.entry.ctypes.data)

        @lower_builtin(symbol, types.VarArg(types.Any))
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            entry = builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, WORD, symbol)
            return _emit_call(context, builder, entry, signature, values)

    @global_compiler_lock
    def compile(self) -> None:
        """Or load it from the cache."""
        if self.entry[0]:
            return
        with without_collecting():
            self.dispatcher.compile(self.signature)
        self.dispatcher.disable_compile()
        result = self.dispatcher.overloads[self.signature.args]
        self.entry[0] = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
        if self.dispatcher.stats.cache_misses and self.dispatcher.stats.cache_path:
            for notify in ON_COMPILING:
                notify(self)

    def __call__(self, *arguments: Any) -> Any:
        if not self.entry[0]:
            self.compile()
        try:
            return self.dispatcher(*arguments)
        except _NotCompiledError:
            # Ctrl-C can come before `_compile` is ready to catch it.
            raise vars(_failure).pop("error", KeyboardInterrupt()) from None

    def __reduce__(self) -> str:
        return self.name


def compiled_once(function: Function) -> Function:
    return cast(Function, CompiledOnce(function))


class Callback(Struct):
    """A function that is chosen at run time, with a struct of its own. With it, one part plugs into another.

    A subclass names the struct that the caller passes. The function takes its own struct and that one, and
    returns a float.
    """

    entry: int
    own: Struct
    TAKES: ClassVar[dict[str, StructType]] = {}

    def __init_subclass__(cls, takes: type[Struct]) -> None:
        super().__init_subclass__()
        Callback.TAKES[numba_type(cls).name] = numba_type(takes)

    @classmethod
    def of(cls, function: Any, own: Struct | None = None) -> Self:
        own, (of_own, taken) = own or Struct(), function.signature.args
        fits = is_of_type(own, of_own) and taken == Callback.TAKES[numba_type(cls).name]
        if not fits or function.signature.return_type != types.float64:
            raise TypeError(f"{function.name} cannot be a {cls.__name__} with a {type(own).__name__}.")
        return cls(function.entry.ctypes.data, own)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).of, (FUNCTIONS[self.entry], self.own)


@intrinsic
def _call(typing: Any, callback: Any, argument: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry, own = (fixed_word(builder, values[0], WORD(place), WORD.as_pointer()) for place in range(2))
        return _emit_call(context, builder, entry, signature, [own, values[1]])

    return types.float64(callback, Callback.TAKES[callback.name]), lower


call: Any = _call  # call(callback, argument), in compiled code


def _emit_call(context: Any, builder: Any, entry: Any, signature: Any, values: Any) -> Any:
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(entry))):
        ask = cgutils.get_or_insert_function(builder.module, ir.FunctionType(WORD, [WORD]), "blqq_compile")
        with cgutils.if_unlikely(
            builder, cgutils.is_null(builder, builder.call(ask, [builder.ptrtoint(entry, WORD)]))
        ):
            context.call_conv.return_user_exc(builder, _NotCompiledError)
    kind = context.call_conv.get_function_type(signature.return_type, signature.args)
    function = builder.inttoptr(builder.load(entry), kind.as_pointer())
    status, result = context.call_conv.call_function(
        builder, function, signature.return_type, signature.args, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
def _compile(entry: int) -> int:
    try:
        FUNCTIONS[entry].compile()
    except BaseException as error:
        _failure.error = error
        return 0
    return 1


llvm.add_symbol("blqq_compile", ctypes.cast(_compile, ctypes.c_void_p).value)
