"""The pass over the rows: the binary part of the likelihood, with its gradient.

A segment holds one cell's rows of one kind, and adds Σ weight × link(w'c). The coefficients c are
conditional on y, (α − λδ, λ), for the even kinds and marginal, (β₁, 0), for the odd ones. The last column of
w is y's residual. Tiles hold only the design's stored columns: within a cell, the others add a constant to
the intercept.
"""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, padded, store, zero_tile
from blqq_pymc.compiler.structs import Integers, Matrices, Matrix, Struct, Vector
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.linear_algebra import (
    add_multiple,
    dot,
)
from blqq_pymc.steps.numerics.link import CERTAIN, apply_link, link_table
from blqq_pymc.steps.numerics.tiles import add_column_sums

BOTH_SEEN, ONLY_Z, SAMPLED_GIVEN_Y, SAMPLED_GIVEN_X = range(4)
CHUNK = 32  # tiles, so that a chunk's rows are still in cache for the gradient
CHUNK_ROWS = CHUNK * TILE


class Rows(Struct):
    tiles: Matrices  # (tile, column, row in tile); rows that have z are multiplied by 2z − 1
    kinds: Integers  # of each segment, like the next four
    cells: Integers
    firsts: Integers  # of its tiles
    stops: Integers
    counts: Integers  # of its rows
    positions: Integers  # of the tiles' columns in w; the last is also the last of w
    patterns: Matrix  # (cell, column of w)
    intercept: int  # among the tiles' columns, or −1 if there are no cells
    links: Matrices  # log Φ, and the log chance of being sampled
    has_marginal: bool  # whether any row depends on β₁ other than through θ
    rarer: int  # the rows in z's smaller class
    weights: Vector  # of the tiles' rows, end to end; or empty, if they are all 1


class Chunk(Struct):
    """Working space for some of a segment's rows, and for the coefficients of its tiles."""

    indices: Vector
    slopes: Vector
    coefficients: Vector
    gradient: Vector
    spare: Vector

    @classmethod
    def blank(cls, rows: Rows) -> "Chunk":
        return cls(*np.zeros((5, max(CHUNK_ROWS, padded(len(rows.positions))))))


def rows_of(problem: Problem, residual: np.ndarray) -> Rows:
    """Lay the rows out once, for every chain to share."""
    design, has_y, has_z = problem.design, problem.has_y, problem.has_z
    members = [has_z & has_y, has_z & ~has_y]
    if problem.sampling_rates is not None:
        members += [~has_z, np.ones_like(has_z)]
    cells = np.zeros(len(design), np.intp) if design.cells is None else design.cells.astype(np.intp)
    counts = np.array([np.bincount(cells[member], None, len(design.patterns)) for member in members])
    sizes = -(-counts // TILE)
    stops = sizes.cumsum().reshape(sizes.shape)
    columns = np.ascontiguousarray(design.stored.T)
    tiles = np.zeros((stops[-1, -1], len(columns) + 1, TILE))
    given = np.zeros(0) if problem.weighting.weights is None else problem.weights
    weights = np.zeros(TILE * len(tiles) if len(given) else 0)
    for kind, member in enumerate(members):
        signs = np.where(member, 2 * problem.z - 1 if kind <= ONLY_Z else 1.0, 0.0)
        fill_tiles(
            _Unsorted(columns, residual, signs, given, cells), TILE * (stops - sizes)[kind], tiles, weights
        )
    kinds, of_cells = np.array(counts.nonzero())
    firsts, stops, counts = (own[kinds, of_cells] for own in (stops - sizes, stops, counts))
    patterns, intercept = np.zeros((len(design.patterns), padded(design.width + 1))), -1
    if design.cells is not None:
        patterns[:, : design.width] = design.patterns
        intercept = next(j for j, column in enumerate(columns) if (column == 1).all())
    links = np.stack([link_table(), link_table(problem.sampling_rates)])
    has_offset = problem.joint and problem.coefficient_priors[0].means.any()
    has_marginal = bool((kinds >= ONLY_Z).any() or has_offset)
    positions = np.append(design.positions, design.width)
    rarer = min(problem.weighting.rows(problem.z == label) for label in (0, 1))
    return Rows(
        tiles,
        kinds,
        of_cells,
        firsts,
        stops,
        counts,
        positions,
        patterns,
        intercept,
        links,
        has_marginal,
        rarer,
        weights,
    )


class _Unsorted(Struct):
    columns: Matrix
    residual: Vector
    signs: Vector
    weights: Vector
    cells: Integers


@compiled_once
def fill_tiles(rows: _Unsorted, places: Integers, tiles: Matrices, weights: Vector) -> None:
    """Copy each row that has a sign to its cell's next place."""
    for i in range(len(rows.signs)):
        if rows.signs[i]:
            place = places[rows.cells[i]]
            places[rows.cells[i]] = place + 1
            for j in range(len(rows.columns)):
                tiles[place // TILE, j, place % TILE] = rows.signs[i] * rows.columns[j, i]
            tiles[place // TILE, len(rows.columns), place % TILE] = rows.signs[i] * rows.residual[i]
            if len(weights):
                weights[place] = rows.weights[i]


def put_doubtful_rows_first(rows: Rows, coefficients: np.ndarray) -> None:
    """Where many rows are near certain at these coefficients, gather them in tiles that a pass can skip."""
    for segment in np.flatnonzero((rows.kinds <= ONLY_Z) & (rows.counts > CHUNK_ROWS)):
        kind, count, tiles = rows.kinds[segment], rows.counts[segment], segment_tiles(rows, int(segment))
        own = coefficients[kind, rows.positions]
        own[rows.intercept] += rows.patterns[rows.cells[segment]] @ coefficients[kind]
        if np.mean(own @ tiles[:: 1 + len(tiles) // CHUNK] > CERTAIN / 2) > 0.2:
            order = np.r_[(own @ tiles).ravel()[:count].argsort(), count : len(tiles) * TILE]
            for column in range(tiles.shape[1]):
                tiles[:, column] = tiles[:, column].ravel()[order].reshape(-1, TILE)
            if len(weights := rows.weights[TILE * rows.firsts[segment] : TILE * rows.stops[segment]]):
                weights[:] = weights[order]


def segment_tiles(rows: Rows, segment: int) -> np.ndarray:
    return rows.tiles[rows.firsts[segment] : rows.stops[segment]]


@compiled_once
def fill_own_coefficients(rows: Rows, segment: int, coefficients: Matrix, own: Vector) -> None:
    """The coefficients of a segment's tiles, from the conditional and the marginal ones of w."""
    of_kind = coefficients[rows.kinds[segment] % 2]
    for j in range(len(rows.positions)):
        own[j] = of_kind[rows.positions[j]]
    if rows.intercept >= 0:
        own[rows.intercept] += dot(rows.patterns[rows.cells[segment]], of_kind)


@compiled_once
def segment_pass(rows: Rows, segment: int, chunk: Chunk, with_gradient: bool, floor: float) -> float:
    """One segment's log likelihood at the chunk's coefficients, and if asked its gradient.

    The sum stops short if it falls below `floor`.
    """
    gradient, columns = chunk.gradient, len(rows.positions)
    for j in range(columns):
        gradient[j] = 0.0
    value = 0.0
    for first in range(rows.firsts[segment], rows.stops[segment], CHUNK):
        stop = min(first + CHUNK, rows.stops[segment])
        value += chunk_pass(rows, segment, first, stop, chunk, with_gradient)
        if with_gradient:
            apply_weights(rows, first, stop, chunk.slopes)
            add_column_sums(rows.tiles, first, stop, chunk.slopes, columns, gradient)
        if value < floor:
            break
    return sign_of(rows, segment) * value


@helper
def add_own_gradient(rows: Rows, segment: int, own: np.ndarray, gradient: np.ndarray) -> None:
    sign = sign_of(rows, segment)
    for j in range(len(rows.positions)):
        gradient[rows.positions[j]] += sign * own[j]
    if rows.intercept >= 0:
        add_multiple(sign * own[rows.intercept], rows.patterns[rows.cells[segment]], gradient)


@helper
def sign_of(rows: Rows, segment: int) -> float:
    """The chance of being sampled given x divides the likelihood."""
    return -1.0 if rows.kinds[segment] == SAMPLED_GIVEN_X else 1.0


@compiled_once
def chunk_pass(rows: Rows, segment: int, first: int, stop: int, chunk: Chunk, with_slopes: bool) -> float:
    """The link's sum over some of a segment's tiles, leaving their indices and perhaps slopes."""
    tiles, columns, coefficients = rows.tiles, rows.tiles.shape[1], chunk.coefficients
    for tile in range(first, stop):
        index = zero_tile()
        for j in range(columns):
            index += coefficients[j] * load_tile(tiles, (tile * columns + j) * TILE)
        store(chunk.indices, (tile - first) * TILE, index)
    is_probit = rows.kinds[segment] <= ONLY_Z
    table, weights = rows.links[0 if is_probit else 1], rows.weights[first * TILE :]
    value = apply_link(
        table, is_probit, chunk.indices, weights, (stop - first) * TILE, chunk.slopes, with_slopes
    )
    if len(weights):  # which are 0 in the padding
        return value
    padding = (stop - rows.firsts[segment]) * TILE - rows.counts[segment]
    return value - max(padding, 0) * table[len(table) // 2, 0]  # such rows have index 0


@helper
def apply_weights(rows: Rows, first: int, stop: int, values: np.ndarray) -> None:
    """Multiply a value for each row of some tiles by its weight."""
    for at in range(0, (stop - first) * TILE if len(rows.weights) else 0, TILE):
        store(values, at, load_tile(values, at) * load_tile(rows.weights, first * TILE + at))
