"""Whatever NumPy or PyMC users pass as a seed, as one whole number that can be recorded."""

import secrets
from typing import TypeAlias

import numpy as np

from blqq_pymc.errors import require_count

Seed: TypeAlias = (
    int | np.random.Generator | np.random.RandomState | np.random.BitGenerator | np.random.SeedSequence | None
)


def whole_seed(seed: Seed) -> int:
    """A generator gives up one number, and so moves on."""
    if seed is None:
        return secrets.randbits(31)
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31 - 1))
    if isinstance(seed, np.random.Generator | np.random.BitGenerator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**31))
    require_count("seed", seed, 0)
    return int(seed)
