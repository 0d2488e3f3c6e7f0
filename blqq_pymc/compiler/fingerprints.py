"""A hash of all that goes into a kernel's machine code, which says whether a cached copy is still right.

Numba notices changes to a kernel's own file only. But it also builds in every helper that the kernel calls,
and freezes the value of every global that they read, whichever file that comes from.
"""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

_PACKAGE = __name__.partition(".")[0]
# This folder also tells Numba how to compile, and what + means for vectors. No function refers to that.
_COMPILER_SOURCE = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def fingerprint(function: Callable[..., Any]) -> str:
    digest = hashlib.sha256(_COMPILER_SOURCE)
    for part in _Inputs(function).of(function):
        digest.update(repr(part).encode())
    return digest.hexdigest()


def field_names(numba_type: Any) -> tuple[Any, ...]:
    """Of the named tuples in a signature. To Numba, one whose fields have changed places is the same type."""
    members = numba_type if isinstance(numba_type, tuple) else getattr(numba_type, "types", ())
    return getattr(numba_type, "fields", None), *map(field_names, members)


class _Inputs:
    """Describes a value, and all that it refers to, in terms that are the same in every process."""

    def __init__(self, kernel: Callable[..., Any]) -> None:
        self._packages = {_PACKAGE, kernel.__module__.partition(".")[0]}
        self._visited: dict[FunctionType, int] = {}

    def of(self, value: Any) -> Iterator[object]:
        yield type(value).__name__
        if isinstance(value, Dispatcher):
            yield from self.of(value.targetoptions)
            yield from self.of(value.py_func)
        elif hasattr(value, "_numba_type_"):  # called through a pointer, so only its signature is built in
            yield value._numba_type_.name
        elif isinstance(value, _Intrinsic):
            yield from self.of(value._defn)  # noqa: SLF001 (Numba has no public way)
        elif isinstance(value, FunctionType) and self._is_ours(value.__module__):
            yield from self._of_function(value)
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names, value.co_varnames
            yield from self.of(value.co_consts)
        elif isinstance(value, np.ndarray):
            yield value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
        elif isinstance(value, dict):
            yield from self.of(list(value.items()))
        elif isinstance(value, tuple | list | set | frozenset):
            yield getattr(value, "_fields", None), len(value)
            for member in value if isinstance(value, tuple | list) else sorted(value, key=repr):
                yield from self.of(member)
        elif isinstance(value, int | float | complex | str | bytes | range | slice | np.generic):
            yield value
        else:  # a class, a module, or a library's function
            yield getattr(value, "__name__", None), getattr(value, "_fields", None)

    def _of_function(self, function: FunctionType) -> Iterator[object]:
        if function in self._visited:
            yield self._visited[function]
            return
        self._visited[function] = len(self._visited)
        names = list(dict.fromkeys(names_in(function.__code__)))
        read = [function.__globals__[name] for name in names if name in function.__globals__]
        read += [cell.cell_contents for cell in function.__closure__ or ()]
        for module in [value for value in read if isinstance(value, ModuleType)]:
            if self._is_ours(module.__name__):
                read += [vars(module)[name] for name in names if name in vars(module)]
        yield from self.of([function.__code__, function.__defaults__, *read])

    def _is_ours(self, module: str | None) -> bool:
        return (module or "").partition(".")[0] in self._packages


def names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that some code reads, with those of the functions inside it."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from names_in(inner)
