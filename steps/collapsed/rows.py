"""The pass over the rows: the binary part of the likelihood, with its gradient.

A segment holds one cell's rows of one kind, and adds Σ weight × link(w'c). The coefficients c are
conditional on y, (α − λδ, λ), for the even kinds and marginal, (β₁, 0), for the odd ones. The last column of
w is y's residual. Tiles hold only the design's stored columns: within a cell, the others add a constant to
the intercept.
"""

from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.compilation import Flag, helper, kernel
from blqq_pymc.steps.numerics.linear_algebra import add_multiple, dot
from blqq_pymc.steps.numerics.link import CERTAIN, apply_link, link_table
from blqq_pymc.steps.numerics.simd import TILE, load_tile, padded, store, total, zero_tile

BOTH_SEEN, ONLY_Z, SAMPLED_GIVEN_Y, SAMPLED_GIVEN_X = range(4)
KIND, CELL, FIRST, STOP, COUNT = range(5)  # a segment's tiles are FIRST:STOP, and it has COUNT rows
CHUNK = 32  # tiles, so that a chunk's rows are still in cache for the gradient
CHUNK_ROWS = CHUNK * TILE
INDICES, SLOPES, OWN_COEFFICIENTS, OWN_GRADIENT, SPARE = range(5)  # the rows of scratch space


class Rows(NamedTuple):
    tiles: np.ndarray  # (tile, column, row in tile); rows that have z are multiplied by 2z − 1
    segments: np.ndarray
    positions: np.ndarray  # of the tiles' columns in w; the last is also the last of w
    patterns: np.ndarray  # (cell, column of w)
    intercept: int  # among the tiles' columns, or −1 if there are no cells
    links: np.ndarray  # log Φ, and the log chance of being sampled
    has_marginal: bool  # whether any row depends on β₁ other than through θ
    rarer: int  # the rows in z's smaller class
    weights: np.ndarray  # of the tiles' rows, end to end; or empty, if they are all 1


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
    columns.flags.writeable = False  # so that one compiled kernel serves every design
    tiles = np.zeros((stops[-1, -1], len(columns) + 1, TILE))
    given = np.zeros(0) if problem.weighting.weights is None else problem.weights
    weights = np.zeros(TILE * len(tiles) if len(given) else 0)
    for kind, member in enumerate(members):
        signs = np.where(member, 2 * problem.z - 1 if kind <= ONLY_Z else 1.0, 0.0)
        fill_tiles(columns, residual, signs, given, cells, TILE * (stops - sizes)[kind], tiles, weights)
    segments = np.column_stack([*counts.nonzero(), *(a[counts > 0] for a in (stops - sizes, stops, counts))])
    patterns, intercept = np.zeros((len(design.patterns), padded(design.width + 1))), -1
    if design.cells is not None:
        patterns[:, : design.width] = design.patterns
        intercept = next(j for j, column in enumerate(columns) if (column == 1).all())
    links = np.stack([link_table(), link_table(problem.sampling_rates)])
    has_offset = problem.joint and problem.coefficient_priors[0].means.any()
    has_marginal = bool(counts[ONLY_Z:].any() or has_offset)
    positions = np.append(design.positions, design.width)
    rarer = min(problem.weighting.rows(problem.z == label) for label in (0, 1))
    return Rows(tiles, segments, positions, patterns, intercept, links, has_marginal, rarer, weights)


@kernel
def fill_tiles(
    columns: np.ndarray,
    residual: np.ndarray,
    signs: np.ndarray,
    weights: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    tiles: np.ndarray,
    placed_weights: np.ndarray,
) -> None:
    """Copy each row that has a sign to its cell's next place."""
    for i in range(len(signs)):
        if signs[i]:
            place = places[cells[i]]
            places[cells[i]] = place + 1
            for j in range(len(columns)):
                tiles[place // TILE, j, place % TILE] = signs[i] * columns[j, i]
            tiles[place // TILE, len(columns), place % TILE] = signs[i] * residual[i]
            if len(weights):
                placed_weights[place] = weights[i]


def put_doubtful_rows_first(rows: Rows, coefficients: np.ndarray) -> None:
    """Where many rows are near certain at these coefficients, gather them in tiles that a pass can skip."""
    for segment in np.flatnonzero(
        (rows.segments[:, KIND] <= ONLY_Z) & (rows.segments[:, COUNT] > CHUNK_ROWS)
    ):
        (kind, cell, first, stop, count), tiles = rows.segments[segment], segment_tiles(rows, int(segment))
        own = coefficients[kind, rows.positions]
        own[rows.intercept] += rows.patterns[cell] @ coefficients[kind]
        if np.mean(own @ tiles[:: 1 + len(tiles) // CHUNK] > CERTAIN / 2) > 0.2:
            order = np.r_[(own @ tiles).ravel()[:count].argsort(), count : len(tiles) * TILE]
            for column in range(tiles.shape[1]):
                tiles[:, column] = tiles[:, column].ravel()[order].reshape(-1, TILE)
            if len(weights := rows.weights[TILE * first : TILE * stop]):
                weights[:] = weights[order]


def blank_chunk(rows: Rows) -> np.ndarray:
    return np.zeros((SPARE + 1, max(CHUNK_ROWS, padded(len(rows.positions)))))


def segment_tiles(rows: Rows, segment: int) -> np.ndarray:
    return rows.tiles[rows.segments[segment, FIRST] : rows.segments[segment, STOP]]


@helper
def fill_own_coefficients(rows: Rows, segment: int, coefficients: np.ndarray, own: np.ndarray) -> None:
    """The coefficients of a segment's tiles, from the conditional and the marginal ones of w."""
    of_kind = coefficients[rows.segments[segment, KIND] % 2]
    for j in range(len(rows.positions)):
        own[j] = of_kind[rows.positions[j]]
    if rows.intercept >= 0:
        own[rows.intercept] += dot(rows.patterns[rows.segments[segment, CELL]], of_kind)


@helper
def segment_pass(rows: Rows, segment: int, scratch: np.ndarray, with_gradient: Flag, floor: float) -> float:
    """One segment's log likelihood at the scratch's OWN_COEFFICIENTS, and if asked its OWN_GRADIENT.

    The sum stops short if it falls below `floor`.
    """
    gradient, columns = scratch[OWN_GRADIENT], len(rows.positions)
    for j in range(columns):
        gradient[j] = 0.0
    value = 0.0
    for first in range(rows.segments[segment, FIRST], rows.segments[segment, STOP], CHUNK):
        stop = min(first + CHUNK, rows.segments[segment, STOP])
        value += chunk_pass(rows, segment, first, stop, scratch, with_gradient)
        if with_gradient:
            apply_weights(rows, first, stop, scratch[SLOPES])
            add_column_sums(rows.tiles, first, stop, scratch[SLOPES], columns, gradient)
        if value < floor:
            break
    return sign_of(rows, segment) * value


@helper
def add_own_gradient(rows: Rows, segment: int, own: np.ndarray, gradient: np.ndarray) -> None:
    sign = sign_of(rows, segment)
    for j in range(len(rows.positions)):
        gradient[rows.positions[j]] += sign * own[j]
    if rows.intercept >= 0:
        add_multiple(sign * own[rows.intercept], rows.patterns[rows.segments[segment, CELL]], gradient)


@helper
def sign_of(rows: Rows, segment: int) -> float:
    """The chance of being sampled given x divides the likelihood."""
    return -1.0 if rows.segments[segment, KIND] == SAMPLED_GIVEN_X else 1.0


@helper
def chunk_pass(
    rows: Rows, segment: int, first: int, stop: int, scratch: np.ndarray, with_slopes: Flag
) -> float:
    """The link's sum over some of a segment's tiles, leaving their INDICES and perhaps SLOPES."""
    tiles, columns, coefficients = rows.tiles, rows.tiles.shape[1], scratch[OWN_COEFFICIENTS]
    for tile in range(first, stop):
        index = zero_tile()
        for j in range(columns):
            index += coefficients[j] * load_tile(tiles, (tile * columns + j) * TILE)
        store(scratch, (tile - first) * TILE, index)
    is_probit = rows.segments[segment, KIND] <= ONLY_Z
    table, weights = rows.links[0 if is_probit else 1], rows.weights[first * TILE :]
    value = apply_link(
        table, is_probit, scratch[INDICES], weights, (stop - first) * TILE, scratch[SLOPES], with_slopes
    )
    if len(weights):  # which are 0 in the padding
        return value
    padding = (stop - rows.segments[segment, FIRST]) * TILE - rows.segments[segment, COUNT]
    return value - max(padding, 0) * table[len(table) // 2, 0]  # such rows have index 0


@helper
def apply_weights(rows: Rows, first: int, stop: int, values: np.ndarray) -> None:
    """Multiply a value for each row of some tiles by its weight."""
    for at in range(0, (stop - first) * TILE if len(rows.weights) else 0, TILE):
        store(values, at, load_tile(values, at) * load_tile(rows.weights, first * TILE + at))


@helper
def add_column_sums(
    tiles: np.ndarray, first: int, stop: int, weights: np.ndarray, columns: int, out: np.ndarray
) -> None:
    """Add Σ weight w, for the leading columns. Taking two at once spares loading the weights."""
    stride = tiles.shape[1] * TILE
    for j in range(0, columns, 2):
        k = min(j + 1, columns - 1)
        sums, next_sums = zero_tile(), zero_tile()
        for tile in range(first, stop):
            weight = load_tile(weights, (tile - first) * TILE)
            sums += weight * load_tile(tiles, tile * stride + j * TILE)
            next_sums += weight * load_tile(tiles, tile * stride + k * TILE)
        out[j] += total(sums)
        if k > j:
            out[k] += total(next_sums)
