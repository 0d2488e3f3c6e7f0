import numba
import numpy as np

from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.linking import KernelCompiler


def test_other_compiled_code_never_calls_a_kernels_own_copy_of_a_helper():
    """That copy has lost its unused arguments, so a call to it would return nonsense, or crash."""

    @helper
    def wiggles(unused, values, count):
        total = 0.0
        for i in range(count):
            for j in range(i):
                for k in range(j):
                    total += np.sin(values[i]) if values[j] > values[k] else np.cos(values[k]) * values[j]
        for i in range(count):
            for j in range(i):
                total += np.sin(values[i] * total) if total > j else np.cos(values[j] - total)
        return total

    def twice(unused, values):
        return wiggles(unused, values, len(values)) + wiggles(unused, values, len(values) - 1)

    arguments = np.zeros(3), np.random.default_rng(0).normal(size=6)
    expected = sum(wiggles.py_func(*arguments, count) for count in (6, 5))
    for options in ({"pipeline_class": KernelCompiler}, {}):
        np.testing.assert_allclose(numba.njit(**options)(twice)(*arguments), expected, rtol=1e-9)
