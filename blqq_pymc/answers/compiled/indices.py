"""The linear indices of a few rows at every draw."""

from typing import Any

import numpy as np

from blqq_pymc.answers.compiled.layout import Regression
from blqq_pymc.answers.compiled.vectors import TILE, load_tile, tile_of
from blqq_pymc.compiler.compilation import helper, inlined
from blqq_pymc.compiler.simd import store


@inlined
def index_at(regression: Regression, row: int, first: int) -> Any:
    """At the tile of draws that begins with `first`."""
    x, beta = regression
    index, start = tile_of(0.0), first * beta.shape[1]
    # Unsigned, so that there is no test for a negative index.
    for entry in range(np.uintp(x.starts[row]), np.uintp(x.starts[row + 1])):
        index += x.values[entry] * load_tile(beta, start + x.columns[entry] * TILE)
    return index


@helper
def fill_indices(regression: Regression, top: int, out: np.ndarray) -> int:
    """For as many rows from `top` as there are, and `out` has room for. They share each tile's loads."""
    rows = min(len(out), len(regression.x.starts) - 1 - top)
    for first in range(0, len(regression.beta) * TILE, TILE):
        for i in range(rows):
            store(out[i], first, index_at(regression, top + i, first))
    return rows
