"""The pass over the rows: the binary part of the likelihood, with its derivatives.

Each segment of rows adds Σ link(w'c). The coefficients c are conditional on y, (α − λδ, λ), in the
even segments and marginal, (β₁, 0), in the odd ones. The last column of w is y's residual.
"""

from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.compilation import Flag, helper, kernel
from blqq_pymc.steps.numerics.link import apply_link, link_table
from blqq_pymc.steps.numerics.simd import TILE, load_tile, padded, store, total, zero_tile

BOTH_SEEN, ONLY_Z, SAMPLED_GIVEN_Y, SAMPLED_GIVEN_X = range(4)
SEGMENTS = 4
CHUNK = 32  # tiles, so that a chunk's rows are still in cache for the gradient
CHUNK_ROWS = CHUNK * TILE


class Rows(NamedTuple):
    tiles: np.ndarray  # (tile, column, row in tile); rows that have z are multiplied by 2z − 1
    segments: np.ndarray  # (segment, [first tile, tile after last, rows of padding])
    links: np.ndarray  # log Φ, and the log chance of being sampled
    has_marginal: bool  # whether any row depends on β₁ other than through θ


def rows_of(problem: Problem, residual: np.ndarray) -> Rows:
    """Lay the rows out once, for every chain to share."""
    has_y, has_z = problem.has_y, problem.has_z
    members = [has_z & has_y, has_z & ~has_y]
    if problem.sampling_rates is not None:
        members += [~has_z, np.ones_like(has_z)]
    counts = np.zeros(SEGMENTS, np.int64)
    counts[: len(members)] = [np.count_nonzero(member) for member in members]
    sizes = -(-counts // TILE)
    stops = np.cumsum(sizes)
    tiles = np.zeros((stops[-1], problem.x.shape[1] + 1, TILE))
    for segment, member in enumerate(members):
        signs = 2 * problem.z - 1 if segment <= ONLY_Z else np.ones(len(member))
        own = tiles[stops[segment] - sizes[segment] : stops[segment]]
        _fill_tiles(own, problem.x.T, residual, np.flatnonzero(member), signs)
    segments = np.column_stack([stops - sizes, stops, sizes * TILE - counts])
    links = np.stack([link_table(), link_table(problem.sampling_rates)])
    has_offset = problem.joint and problem.coefficient_priors[0].means.any()
    return Rows(tiles, segments, links, bool(counts[ONLY_Z:].any() or has_offset))


def _fill_tiles(
    tiles: np.ndarray, columns: np.ndarray, residual: np.ndarray, chosen: np.ndarray, signs: np.ndarray
) -> None:
    step = 256 * TILE
    for start in range(0, len(chosen), step):
        rows = chosen[start : start + step]
        block = np.zeros((tiles.shape[1], padded(len(rows), TILE)))
        taken = slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows
        np.multiply(columns[:, taken], signs[taken], out=block[:-1, : len(rows)])
        np.multiply(residual[taken], signs[taken], out=block[-1, : len(rows)])
        tiles[start // TILE : (start + step) // TILE] = block.reshape(len(block), -1, TILE).transpose(1, 0, 2)


@helper
def segment_pass(
    rows: Rows,
    segment: int,
    coefficients: np.ndarray,
    gradient: np.ndarray,
    with_gradient: Flag,
    scratch: np.ndarray,
) -> float:
    """One segment's log likelihood. If asked, its gradient is added to `gradient`."""
    is_probit = segment <= ONLY_Z
    table = rows.links[0 if is_probit else 1]
    sign = -1.0 if segment == SAMPLED_GIVEN_X else 1.0
    indices, slopes = scratch[0], scratch[1]
    value = -rows.segments[segment, 2] * table[len(table) // 2, 0]  # padding rows have index 0
    for first in range(rows.segments[segment, 0], rows.segments[segment, 1], CHUNK):
        stop = min(first + CHUNK, rows.segments[segment, 1])
        _fill_indices(rows.tiles, first, stop, coefficients, indices)
        value += apply_link(table, is_probit, indices, (stop - first) * TILE, slopes, with_gradient)
        if with_gradient:
            _add_column_sums(rows.tiles, first, stop, slopes, sign, rows.tiles.shape[1], gradient)
    return sign * value


@helper
def _fill_indices(
    tiles: np.ndarray, first: int, stop: int, coefficients: np.ndarray, out: np.ndarray
) -> None:
    columns = tiles.shape[1]
    for tile in range(first, stop):
        index = zero_tile()
        for j in range(columns):
            index += coefficients[j] * load_tile(tiles, (tile * columns + j) * TILE)
        store(out, (tile - first) * TILE, index)


@helper
def _add_column_sums(
    tiles: np.ndarray, first: int, stop: int, weights: np.ndarray, sign: float, columns: int, out: np.ndarray
) -> None:
    stride = tiles.shape[1] * TILE
    for j in range(columns):
        sums = zero_tile()
        for tile in range(first, stop):
            sums += load_tile(weights, (tile - first) * TILE) * load_tile(tiles, tile * stride + j * TILE)
        out[j] += sign * total(sums)


@kernel
def row_derivatives(
    tiles: np.ndarray,
    table: np.ndarray,
    is_probit: bool,
    coefficients: np.ndarray,
    indices: np.ndarray,
    slopes: np.ndarray,
    gradient: np.ndarray,
) -> float:
    """Write each row's index and the link's slope there, add up the gradient, and return the link's sum."""
    value = 0.0
    for first in range(0, len(tiles), CHUNK):
        stop = min(first + CHUNK, len(tiles))
        own_indices, own_slopes = indices[first * TILE :], slopes[first * TILE :]
        _fill_indices(tiles, first, stop, coefficients, own_indices)
        value += apply_link(table, is_probit, own_indices, (stop - first) * TILE, own_slopes, len(slopes) > 0)
        _add_column_sums(tiles, first, stop, own_slopes, np.float64(1), tiles.shape[1], gradient)
    return value


@kernel
def add_weighted_gram(tiles: np.ndarray, weights: np.ndarray, scratch: np.ndarray, lower: np.ndarray) -> None:
    """Add Σ weight w w' to the lower triangle, over as many leading columns as `lower` has."""
    for first in range(0, len(tiles), CHUNK):
        stop = min(first + CHUNK, len(tiles))
        for j in range(len(lower)):
            for tile in range(first, stop):
                column = load_tile(tiles, (tile * tiles.shape[1] + j) * TILE)
                store(scratch, (tile - first) * TILE, column * load_tile(weights, tile * TILE))
            _add_column_sums(tiles, first, stop, scratch, np.float64(1), j + 1, lower[j])


class Derivatives(NamedTuple):
    value: float
    gradient: np.ndarray
    indices: np.ndarray
    slopes: np.ndarray

    @property
    def curvatures(self) -> np.ndarray:
        """Minus the link's second derivative in each row; the same formula holds for both links."""
        return self.slopes * (self.indices + self.slopes)


def segment_tiles(rows: Rows, segment: int) -> np.ndarray:
    return rows.tiles[rows.segments[segment, 0] : rows.segments[segment, 1]]


def derivatives(rows: Rows, segment: int, coefficients: np.ndarray) -> Derivatives:
    """Of one segment's sum, before any sign."""
    tiles, is_probit = segment_tiles(rows, segment), segment <= ONLY_Z
    table = rows.links[0 if is_probit else 1]
    indices, slopes, gradient = (
        np.empty(len(tiles) * TILE),
        np.empty(len(tiles) * TILE),
        np.zeros(tiles.shape[1]),
    )
    value = row_derivatives(tiles, table, is_probit, coefficients, indices, slopes, gradient)
    return Derivatives(
        value - rows.segments[segment, 2] * table[len(table) // 2, 0], gradient, indices, slopes
    )


def weighted_gram(tiles: np.ndarray, weights: np.ndarray, columns: int | None = None) -> np.ndarray:
    size = tiles.shape[1] if columns is None else columns
    lower = np.zeros((size, size))
    add_weighted_gram(tiles, weights, np.empty(CHUNK_ROWS), lower)
    gram = lower + lower.T
    gram.flat[:: size + 1] = lower.diagonal()
    return gram
