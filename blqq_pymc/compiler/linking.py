"""Compiling a helper only as part of the kernels that call it.

Numba optimises every function, with all that it calls, and makes machine code of it. For helpers, which
Python never calls, that is a third of the time spent compiling. Numba has no public way to change
this. Should it stop calling the method overridden here, everything is just compiled as usual.
"""

from functools import cache
from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba.core import codegen, compiler

MOST_INLINED_BLOCKS = 8  # one huge function would be slow to compile


class HelperCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        return super().define_pipelines()


class KernelCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Whole(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class _ForLinking(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for_callers = self._final_module.clone()
        for copy, own in zip(for_callers.functions, self._final_module.functions, strict=True):
            if not own.is_declaration:
                copy.linkage = Linkage.linkonce_odr if own.linkage == Linkage.external else own.linkage
                own.linkage = Linkage.available_externally  # for which no code is made
        self._shared_module = for_callers


class _Whole(codegen.JITCodeLibrary):
    """Once its helpers are private, LLVM stops passing them the fields of a tuple that they never read."""

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and _can_forbid_inlining():
                function.linkage = Linkage.private  # other code would find an internal one by its name
                if sum(1 for _ in function.blocks) > MOST_INLINED_BLOCKS:
                    function.add_function_attribute("noinline")
        super()._optimize_final_module()


@cache
def _can_forbid_inlining() -> bool:
    """Some versions of llvmlite put a function's attribute on its return value."""
    module = parse_assembly("define i32 @probe() { ret i32 0 }")
    module.get_function("probe").add_function_attribute("noinline")
    try:
        module.verify()
    except RuntimeError:
        return False
    return True
