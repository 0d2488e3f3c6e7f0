"""How this folder's functions are compiled and cached."""

import hashlib
from pathlib import Path

from blqq_pymc.steps.numerics import compilation
from blqq_pymc.steps.numerics.compilation import Function

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_SOURCE_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """As a sampler's kernel, whose cache notices changes under `steps/` but not here."""
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    return compilation.kernel(function)
