"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from blqq_pymc.steps.numerics.caching import cache_for
from blqq_pymc.steps.numerics.linking import HelperCompiler, KernelCompiler
from blqq_pymc.system.garbage import without_collecting

Function = TypeVar("Function", bound=Callable[..., Any])
# Numba compiles a helper afresh for each literal it is passed, so constants are passed as NumPy scalars.
Index: TypeAlias = int | np.intp
Flag: TypeAlias = bool | np.bool_

# NaN and infinity must keep their meaning, since they are how a wild proposal gets rejected.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


_SOURCE_DIGEST = _source_digest()
_ENTRY_POINTS: dict[object, Callable[..., Any]] = {}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: cached on disk if possible, and run without the GIL."""
    # Numba's cache notices changes to the function's own file only, not to the helpers it calls.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    compiled = numba.njit(nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)(function)
    compiled._cache = cache_for(function)  # noqa: SLF001 (Numba has no public way)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code may call. It cannot allocate.

    Reference counting is off, because threads would contend for the counts of the data they share.
    """
    decorator = numba.njit(no_cpython_wrapper=True, _nrt=False, pipeline_class=HelperCompiler, **_OPTIONS)
    return cast(Function, decorator(function))


def inlined(function: Function) -> Function:
    """A helper that takes or gives vectors, which a call would pass through memory."""
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(forceinline=True, **options)(function))


def entry_point(compiled: Any, *example_arguments: Any) -> Callable[..., Any]:
    """The machine code for arguments of exactly these types, without the cost of typing each call."""
    key = compiled, _layout(example_arguments)
    if key not in _ENTRY_POINTS:
        with without_collecting():
            _ENTRY_POINTS[key] = compiled.compile(tuple(map(numba.typeof, example_arguments)))
    return _ENTRY_POINTS[key]


def _layout(value: Any) -> object:
    """All that Numba's type of a value depends on, which is far quicker to find than that type."""
    if isinstance(value, tuple):
        return type(value), *map(_layout, value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value)


@contextmanager
def on_first_compilation(callback: Callable[[], None]) -> Iterator[None]:
    """Call back once if a kernel has to be compiled, rather than loaded from the cache."""

    class Listener(event.Listener):
        called = False

        def on_start(self, started: Any) -> None:
            if not self.called and _SOURCE_DIGEST in started.data["dispatcher"].py_func.__qualname__:
                self.called = True
                callback()

        def on_end(self, ended: Any) -> None:
            """Required by the interface; only the start matters."""

    with event.install_listener("numba:compile", Listener()):
        yield
