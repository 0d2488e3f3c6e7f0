import numba
import numpy as np
import pytest

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.linking import KernelCompiler, _can_forbid_inlining


@helper
def wiggles(unused, values, count):
    total = 0.0
    for i in range(count):
        for j in range(i):
            for k in range(j):
                total += np.sin(values[i]) if values[j] > values[k] else np.cos(values[k]) * values[j]
    return total


@pytest.mark.skipif(not _can_forbid_inlining(), reason="kernels then share their helpers unchanged")
def test_no_other_compiled_code_can_find_a_kernels_own_copy_of_a_helper():
    """That copy may have lost its unused arguments, so a call to it would return nonsense, or crash."""

    @numba.njit(pipeline_class=KernelCompiler)
    def twice(unused, values):
        return wiggles(unused, values, len(values)) + wiggles(unused, values, len(values) - 1)

    arguments = np.zeros(3), np.random.default_rng(0).normal(size=6)
    np.testing.assert_allclose(twice(*arguments), sum(wiggles.py_func(*arguments, count) for count in (6, 5)))
    (compiled,), (caller,) = wiggles.overloads.values(), twice.overloads.values()
    name = compiled.fndesc.mangled_name
    assert name in caller.library.get_llvm_str()
    assert caller.library.get_pointer_to_function(name) == 0
