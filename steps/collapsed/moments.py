"""The binary log likelihood's derivatives, a segment at a time and for all the rows."""

import numpy as np

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.simd import TILE, load_tile, store, zero_tile
from blqq_pymc.compiler.structs import Integers, Matrices, Matrix, Struct, Vector
from blqq_pymc.steps.collapsed.rows import (
    CHUNK,
    SAMPLED_GIVEN_X,
    Chunk,
    Rows,
    apply_weights,
    chunk_pass,
    fill_own_coefficients,
)
from blqq_pymc.steps.numerics.tiles import add_column_sums


class Moments(Struct):
    """Sums over each of some segments, in its tiles' columns. Only entries whose indices descend are set."""

    centres: Matrix  # the coefficients at which they were taken
    values: Vector
    gradients: Matrix
    curvatures: Matrices  # minus the second derivatives
    cubics: Matrices  # the third derivatives, a matrix for each column
    leveraged: Matrices  # Σ ‖Ww‖² ww', for a given lower triangular W
    whiteners: Matrices  # W


def moments_of(
    rows: Rows, segments: np.ndarray, coefficients: np.ndarray, whiteners: np.ndarray | None = None
) -> Moments:
    """Of the link's sum, before any sign: for each set of coefficients, each segment in turn.

    The cubics and the leveraged sums are found only given a W for each.
    """
    count, m = len(coefficients) * len(segments), len(rows.positions)
    whiteners = np.zeros((0, m, m)) if whiteners is None else np.ascontiguousarray(whiteners)
    shapes = (count, m), (count,), (count, m), (count, m, m), (len(whiteners) * m, m, m), whiteners.shape
    moments = Moments(*[*(np.zeros(shape) for shape in shapes), whiteners])
    add_moments(rows, segments, np.ascontiguousarray(coefficients), Chunk.blank(rows), moments)
    return moments


def signs_of(rows: Rows, segments: np.ndarray) -> np.ndarray:
    return np.where(rows.kinds[segments] == SAMPLED_GIVEN_X, -1.0, 1.0)


def symmetric(lower: np.ndarray) -> np.ndarray:
    return lower + lower.mT - lower * np.eye(lower.shape[-1])


def derivatives(rows: Rows, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each set's value, and its gradient and curvature in the conditional and marginal coefficients."""
    segments, at, m = np.arange(len(rows.kinds)), rows.positions, rows.positions[-1] + 1
    moments, signs = moments_of(rows, segments, coefficients), signs_of(rows, segments)
    sets, j = (len(coefficients), len(segments)), rows.intercept
    weights = signs * (rows.kinds % 2 == [[0], [1]])
    slopes = moments.gradients.reshape(*sets, -1)
    own = symmetric(moments.curvatures).reshape(*sets, len(at), -1)
    gradients, curvatures = np.zeros((len(own), 2, m)), np.zeros((len(own), 2, m, m))
    if j >= 0:
        patterns = rows.patterns[rows.cells, :m]
        gradients = weights * slopes[:, None, :, j] @ patterns
        across = (weights[:, None] * patterns.T) @ own[:, None, :, j]
        for own_set, curvature in zip(own, curvatures, strict=True):
            curvature[:] = (weights * own_set[:, j, j])[:, None] * patterns.T @ patterns
        curvatures[..., at], curvatures[:, :, at] = across, across.mT
    gradients[..., at] = weights @ slopes
    curvatures[..., at[:, None], at] = (weights @ own.reshape(*sets, -1)).reshape(len(own), 2, len(at), -1)
    return moments.values.reshape(sets) @ signs, gradients, curvatures


@compiled_once
def add_moments(rows: Rows, segments: Integers, coefficients: Matrices, chunk: Chunk, out: Moments) -> None:
    """The same formulas in the index and the slope hold for both links."""
    m = len(rows.positions)
    for k in range(len(out.values)):
        segment, own = segments[k % len(segments)], coefficients[k // len(segments)]
        fill_own_coefficients(rows, segment, own, out.centres[k])
        fill_own_coefficients(rows, segment, own, chunk.coefficients)
        for first in range(rows.firsts[segment], rows.stops[segment], CHUNK):
            stop = min(first + CHUNK, rows.stops[segment])
            out.values[k] += chunk_pass(rows, segment, first, stop, chunk, True)
            firsts, seconds, thirds = chunk.spare, chunk.slopes, chunk.indices  # each row's derivatives
            for at in range(0, (stop - first) * TILE, TILE):
                index, slope = load_tile(chunk.indices, at), load_tile(chunk.slopes, at)
                curvature = slope * (index + slope)
                weight = (
                    load_tile(rows.weights, first * TILE + at) if len(rows.weights) else zero_tile() + 1.0
                )
                store(firsts, at, weight * slope)
                store(seconds, at, weight * curvature)
                store(thirds, at, weight * (curvature * (index + 2.0 * slope) - slope))
            add_column_sums(rows.tiles, first, stop, firsts, m, out.gradients[k])
            _add_gram(rows.tiles, first, stop, seconds, m, chunk.spare, out.curvatures[k])
            if len(out.whiteners):
                _add_higher_moments(rows, first, stop, chunk, out, k)


@compiled_once
def _add_higher_moments(rows: Rows, first: int, stop: int, chunk: Chunk, out: Moments, k: int) -> None:
    """The chunk's indices must hold the rows' third derivatives."""
    tiles, m, weights = rows.tiles, len(rows.positions), chunk.slopes
    for j in range(m):
        _weigh(tiles, first, stop, chunk.indices, j, weights)
        _add_gram(tiles, first, stop, weights, j + 1, chunk.spare, out.cubics[k * m + j])
    _fill_leverages(tiles, first, stop, out.whiteners[k], weights)
    apply_weights(rows, first, stop, weights)
    _add_gram(tiles, first, stop, weights, m, chunk.spare, out.leveraged[k])


@helper
def _weigh(
    tiles: np.ndarray, first: int, stop: int, weights: np.ndarray, column: int, out: np.ndarray
) -> None:
    for tile in range(first, stop):
        at = (tile - first) * TILE
        store(out, at, load_tile(weights, at) * load_tile(tiles, (tile * tiles.shape[1] + column) * TILE))


@compiled_once
def _add_gram(
    tiles: Matrices, first: int, stop: int, weights: Vector, columns: int, spare: Vector, lower: Matrix
) -> None:
    for j in range(columns):
        _weigh(tiles, first, stop, weights, j, spare)
        add_column_sums(tiles, first, stop, spare, j + 1, lower[j])


@helper
def _fill_leverages(tiles: np.ndarray, first: int, stop: int, whitener: np.ndarray, out: np.ndarray) -> None:
    for tile in range(first, stop):
        leverage = zero_tile()
        for j in range(len(whitener)):
            whitened = zero_tile()
            for k in range(j + 1):
                whitened += whitener[j, k] * load_tile(tiles, (tile * len(whitener) + k) * TILE)
            leverage += whitened * whitened
        store(out, (tile - first) * TILE, leverage)
