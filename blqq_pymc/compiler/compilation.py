"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.types import unliteral

from blqq_pymc.compiler.caching import cache_for
from blqq_pymc.compiler.linking import HelperCompiler, KernelCompiler
from blqq_pymc.system.progress import remark

Function = TypeVar("Function", bound=Callable[..., Any])

# NaN and infinity must keep their meaning, since they are how a wild proposal gets rejected.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


COMPILING = "compiling, once after installing"


class _AnnouncedCompiler(KernelCompiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        with remark(lambda: COMPILING):
            return super().compile_extra(func)


def kernel(function: Function, allocates: bool = True) -> Function:
    """Compile a function that Python calls: cached on disk if possible, and run without the GIL."""
    compiled = numba.njit(nogil=True, _nrt=allocates, pipeline_class=_AnnouncedCompiler, **_OPTIONS)(function)
    compiled._cache = cache_for(function)  # noqa: SLF001 (Numba has no public way)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Compile a function that only compiled code may call. It cannot allocate.

    Reference counting is off, because threads would contend for the counts of the data they share.
    """
    decorator = numba.njit(no_cpython_wrapper=True, _nrt=False, pipeline_class=HelperCompiler, **_OPTIONS)
    return cast(Function, _without_literals(decorator(function)))


def inlined(function: Function) -> Function:
    """A helper that takes or gives vectors, which a call would pass through memory."""
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, _without_literals(numba.njit(forceinline=True, **options)(function)))


def _without_literals(dispatcher: Any) -> Any:
    """Numba would compile a helper afresh for each constant that it is passed."""
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda given, named: template_for(tuple(map(unliteral, given)), named)
    return dispatcher
