"""The binary log likelihood's derivatives, a segment at a time and for all the rows."""

from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.rows import (
    CELL,
    CHUNK,
    FIRST,
    INDICES,
    KIND,
    OWN_COEFFICIENTS,
    SAMPLED_GIVEN_X,
    SLOPES,
    SPARE,
    STOP,
    Rows,
    add_column_sums,
    apply_weights,
    blank_chunk,
    chunk_pass,
    fill_own_coefficients,
)
from blqq_pymc.steps.numerics.compilation import helper, kernel
from blqq_pymc.steps.numerics.simd import TILE, load_tile, store, zero_tile


class Moments(NamedTuple):
    """Sums over each of some segments, in its tiles' columns. Only entries whose indices descend are set."""

    centres: np.ndarray  # the coefficients at which they were taken
    values: np.ndarray
    gradients: np.ndarray
    curvatures: np.ndarray  # minus the second derivatives
    cubics: np.ndarray  # the third derivatives
    leveraged: np.ndarray  # Σ ‖Ww‖² ww', for a given lower triangular W


def moments_of(
    rows: Rows, segments: np.ndarray, coefficients: np.ndarray, whiteners: np.ndarray | None = None
) -> Moments:
    """Of the link's sum, before any sign: for each set of coefficients, each segment in turn.

    The last two are found only given a W for each.
    """
    count, m = len(coefficients) * len(segments), len(rows.positions)
    whiteners = np.zeros((0, m, m)) if whiteners is None else np.ascontiguousarray(whiteners)
    shapes = (count, m), (count,), (count, m), (count, m, m), (len(whiteners), m, m, m), whiteners.shape
    moments = Moments(*(np.zeros(shape) for shape in shapes))
    add_moments(rows, segments, coefficients, whiteners, blank_chunk(rows), *moments)
    return moments


def signs_of(rows: Rows, segments: np.ndarray) -> np.ndarray:
    return np.where(rows.segments[segments, KIND] == SAMPLED_GIVEN_X, -1.0, 1.0)


def symmetric(lower: np.ndarray) -> np.ndarray:
    return lower + lower.mT - lower * np.eye(lower.shape[-1])


def derivatives(rows: Rows, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each set's value, and its gradient and curvature in the conditional and marginal coefficients."""
    segments, at, m = np.arange(len(rows.segments)), rows.positions, rows.positions[-1] + 1
    moments, signs = moments_of(rows, segments, coefficients), signs_of(rows, segments)
    sets, j = (len(coefficients), len(segments)), rows.intercept
    weights = signs * (rows.segments[:, KIND] % 2 == [[0], [1]])
    slopes, own = (
        moments.gradients.reshape(*sets, -1),
        symmetric(moments.curvatures).reshape(*sets, len(at), -1),
    )
    gradients, curvatures = np.zeros((len(own), 2, m)), np.zeros((len(own), 2, m, m))
    if j >= 0:
        patterns = rows.patterns[rows.segments[:, CELL], :m]
        gradients = weights * slopes[:, None, :, j] @ patterns
        across = (weights[:, None] * patterns.T) @ own[:, None, :, j]
        for own_set, curvature in zip(own, curvatures, strict=True):
            curvature[:] = (weights * own_set[:, j, j])[:, None] * patterns.T @ patterns
        curvatures[..., at], curvatures[:, :, at] = across, across.mT
    gradients[..., at] = weights @ slopes
    curvatures[..., at[:, None], at] = (weights @ own.reshape(*sets, -1)).reshape(len(own), 2, len(at), -1)
    return moments.values.reshape(sets) @ signs, gradients, curvatures


@kernel
def add_moments(
    rows: Rows,
    segments: np.ndarray,
    coefficients: np.ndarray,
    whiteners: np.ndarray,
    scratch: np.ndarray,
    centres: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    curvatures: np.ndarray,
    cubics: np.ndarray,
    leveraged: np.ndarray,
) -> None:
    """Fill the fields of `Moments`. The same formulas in the index and the slope hold for both links."""
    tiles, m = rows.tiles, len(rows.positions)
    for k in range(len(values)):
        segment, own = segments[k % len(segments)], coefficients[k // len(segments)]
        fill_own_coefficients(rows, segment, own, centres[k])
        fill_own_coefficients(rows, segment, own, scratch[OWN_COEFFICIENTS])
        for first in range(rows.segments[segment, FIRST], rows.segments[segment, STOP], CHUNK):
            stop = min(first + CHUNK, rows.segments[segment, STOP])
            indices, weights, spare = scratch[INDICES], scratch[SLOPES], scratch[SPARE]
            values[k] += chunk_pass(rows, segment, first, stop, scratch, np.bool_(True))
            for at in range(0, (stop - first) * TILE, TILE):
                index, slope = load_tile(indices, at), load_tile(weights, at)
                curvature = slope * (index + slope)
                store(spare, at, slope)
                store(weights, at, curvature)
                store(indices, at, curvature * (index + 2.0 * slope) - slope)
            for line in (INDICES, SLOPES, SPARE):
                apply_weights(rows, first, stop, scratch[line])
            add_column_sums(tiles, first, stop, spare, m, gradients[k])
            _add_gram(tiles, first, stop, weights, m, spare, curvatures[k])
            if len(whiteners):
                for j in range(m):
                    _weigh(tiles, first, stop, indices, j, weights)
                    _add_gram(tiles, first, stop, weights, j + 1, spare, cubics[k, j])
                _fill_leverages(tiles, first, stop, whiteners[k], weights)
                apply_weights(rows, first, stop, weights)
                _add_gram(tiles, first, stop, weights, m, spare, leveraged[k])


@helper
def _weigh(
    tiles: np.ndarray, first: int, stop: int, weights: np.ndarray, column: int, out: np.ndarray
) -> None:
    for tile in range(first, stop):
        at = (tile - first) * TILE
        store(out, at, load_tile(weights, at) * load_tile(tiles, (tile * tiles.shape[1] + column) * TILE))


@helper
def _add_gram(
    tiles: np.ndarray,
    first: int,
    stop: int,
    weights: np.ndarray,
    columns: int,
    spare: np.ndarray,
    lower: np.ndarray,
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
