"""Guaranteed bounds on the probit log likelihood, at a cost that does not grow with the rows.

A Metropolis–Hastings decision only asks which side of a threshold the likelihood lies on. When the
bounds are both on one side, the decision is the one that a pass over the rows would give.

The bounds are a cubic Taylor expansion about the mode, plus its Lagrange remainder Σ f⁗ dᵢ⁴ / 24
with dᵢ = wᵢ'Δ. For any positive definite A, Cauchy–Schwarz gives dᵢ² ≤ (wᵢ'A⁻¹wᵢ)(Δ'AΔ), and so
Σ dᵢ⁴ ≤ (Δ'AΔ)(Δ'MΔ), where M = Σ (wᵢ'A⁻¹wᵢ) wᵢwᵢ'.
"""

from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.rows import (
    BOTH_SEEN,
    ONLY_Z,
    SAMPLED_GIVEN_Y,
    Rows,
    derivatives,
    segment_tiles,
    weighted_gram,
)
from blqq_pymc.steps.numerics.compilation import helper
from blqq_pymc.steps.numerics.simd import LANES, TILE, load, padded, total, zeros

# The fourth derivative of log Φ lies between these everywhere.
LEAST_FOURTH, GREATEST_FOURTH = -0.19, 0.125
ROUNDING_PER_ROW = 1e-11
RIDGE = 1e-6  # keeps A well conditioned when columns are collinear
MOST_COLUMNS = 64
CURVATURE, METRIC, FOURTH = range(3)


class Squeeze(NamedTuple):
    """One expansion for each of the two probit segments. With no entries, the squeeze is off."""

    centres: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    quadratics: np.ndarray  # (segment, [−Hessian, A, M], column, column), as weights of Δⱼ Δₖ for k ≤ j
    cubics: np.ndarray  # weights of Δⱼ Δₖ Δₗ for l ≤ k ≤ j


def blank_squeeze(columns: int, segments: int = 0) -> Squeeze:
    m = padded(columns)
    shapes = [(m,), (), (m,), (3, m, m), (m, m, m)]
    return Squeeze(*(np.zeros((segments, *shape)) for shape in shapes))


def is_worthwhile(rows: Rows) -> bool:
    """Whether the bounds would be tight enough to spare most passes. They are proved for log Φ only."""
    count, columns = rows.tiles.shape[0] * TILE, rows.tiles.shape[1]
    only_probit = rows.segments[SAMPLED_GIVEN_Y, 0] == len(rows.tiles)
    return bool(only_probit and columns <= MOST_COLUMNS and count >= max(400, columns**3 // 2))


def squeeze_about(rows: Rows, centres: np.ndarray) -> Squeeze:
    """Expand about the conditional and marginal coefficients in `centres`."""
    m = rows.tiles.shape[1]
    squeeze = blank_squeeze(m, segments=2)
    squeeze.centres[:, :m] = centres
    for segment in (BOTH_SEEN, ONLY_Z):
        tiles = segment_tiles(rows, segment)
        if not len(tiles):
            continue
        at = derivatives(rows, segment, squeeze.centres[segment])
        curvatures = at.curvatures
        curvature = weighted_gram(tiles, curvatures)
        metric = curvature + np.diag(RIDGE * curvature.diagonal() + 1e-100)
        fourth = weighted_gram(tiles, _leverages(tiles, metric))
        squeeze.values[segment], squeeze.gradients[segment, :m] = at.value, at.gradient
        squeeze.quadratics[segment, :, :m, :m] = np.stack([curvature, metric, fourth]) * _pair_counts(m)
        thirds = (curvatures * (at.indices + 2 * at.slopes) - at.slopes).reshape(-1, TILE)
        for j in range(m):
            orderings = 3 * _pair_counts(j + 1)
            orderings[j] = [3] * j + [1]
            moments = weighted_gram(tiles, (thirds * tiles[:, j]).ravel(), j + 1)
            squeeze.cubics[segment, j, : j + 1, : j + 1] = moments * orderings
    return squeeze


def _pair_counts(size: int) -> np.ndarray:
    return 2 * np.tri(size) - np.eye(size)


def _leverages(tiles: np.ndarray, metric: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(metric.diagonal())
    whitener = np.linalg.inv(np.linalg.cholesky(metric / np.outer(sizes, sizes))) / sizes
    leverages = np.empty((len(tiles), TILE))
    for first in range(0, len(tiles), 256):
        whitened = whitener @ tiles[first : first + 256]
        np.einsum("tji,tji->ti", whitened, whitened, out=leverages[first : first + 256])
    return leverages.ravel()


@helper
def segment_bounds(
    squeeze: Squeeze, segment: int, rows: int, coefficients: np.ndarray, step: np.ndarray
) -> tuple[float, float]:
    """A lower and an upper bound on one segment's log likelihood. `step` is scratch space."""
    m = len(step)
    for j in range(m):
        step[j] = coefficients[j] - squeeze.centres[segment, j]
    linear, cubic = 0.0, 0.0
    for j in range(m):
        if step[j] != 0:
            linear += step[j] * squeeze.gradients[segment, j]
            cubic += step[j] * _lower_form(squeeze.cubics[segment, j], step, j + 1)
    curvature = _lower_form(squeeze.quadratics[segment, CURVATURE], step, m)
    metric = _lower_form(squeeze.quadratics[segment, METRIC], step, m)
    remainder = abs(metric * _lower_form(squeeze.quadratics[segment, FOURTH], step, m)) / 24
    value = squeeze.values[segment] + linear - curvature / 2 + cubic / 6
    rounding = ROUNDING_PER_ROW * (rows + abs(value))
    return value + LEAST_FOURTH * remainder - rounding, value + GREATEST_FOURTH * remainder + rounding


@helper
def _lower_form(weights: np.ndarray, step: np.ndarray, size: int) -> float:
    m = len(step)
    sums = zeros()
    for column in range(0, size, LANES):
        weighted = zeros()
        for k in range(column, size):
            weighted += step[k] * load(weights, k * m + column)
        sums += weighted * load(step, column)
    return total(sums)
