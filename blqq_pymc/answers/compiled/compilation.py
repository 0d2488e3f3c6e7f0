"""How this folder's functions are compiled and cached."""

import hashlib
from pathlib import Path
from typing import cast

import numba

from blqq_pymc.steps.numerics import compilation
from blqq_pymc.steps.numerics.compilation import Function

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """As a sampler's kernel, whose cache notices changes under `steps/` but not here."""
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    return compilation.kernel(function)


def inlined(function: Function) -> Function:
    """A helper that takes or gives vectors, which a call would pass through memory."""
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(forceinline=True, **options)(function))
