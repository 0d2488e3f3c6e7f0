"""Sums over rows that are stored in tiles, by (tile, column, row in tile), so that vectors can load them."""

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, total, zero_tile
from blqq_pymc.compiler.structs import Matrices, Vector


@compiled_once
def add_column_sums(
    tiles: Matrices, first: int, stop: int, weights: Vector, columns: int, out: Vector
) -> None:
    """Add X'w over some tiles, for the leading columns. Taking two at once spares loading the weights."""
    stride = tiles.shape[1] * TILE
    for j in range(0, columns, 2):
        k = j + 1 if j + 1 < columns else j
        sums, next_sums = zero_tile(), zero_tile()
        for tile in range(first, stop):
            weight = load_tile(weights, (tile - first) * TILE)
            sums += weight * load_tile(tiles, tile * stride + j * TILE)
            next_sums += weight * load_tile(tiles, tile * stride + k * TILE)
        out[j] += total(sums)
        if k > j:
            out[k] += total(next_sums)
