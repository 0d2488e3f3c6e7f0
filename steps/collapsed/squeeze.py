"""Guaranteed bounds on the binary log likelihood, at a cost that does not grow with the rows.

A Metropolis–Hastings decision only asks which side of a threshold the likelihood lies on. When the
bounds are both on one side, the decision is the one that a pass over the rows would give.

The bounds are a cubic Taylor expansion about the mode, plus its Lagrange remainder Σ f⁗ dᵢ⁴ / 24
with dᵢ = wᵢ'Δ. For any positive definite A, Cauchy–Schwarz gives dᵢ² ≤ (wᵢ'A⁻¹wᵢ)(Δ'AΔ), and so
Σ dᵢ⁴ ≤ (Δ'AΔ)(Δ'MΔ), where M = Σ (wᵢ'A⁻¹wᵢ) wᵢwᵢ'. If the rows have weights, so does every sum.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import log_ndtr

from blqq_pymc.compiler.compilation import helper
from blqq_pymc.compiler.simd import LANES, TILE, load, padded, total, zeros
from blqq_pymc.compiler.structs import Integers, Matrices, Matrix, Struct, Vector
from blqq_pymc.steps.collapsed.moments import moments_of, signs_of, symmetric
from blqq_pymc.steps.collapsed.rows import ONLY_Z, Rows
from blqq_pymc.steps.numerics.link import LOG_ROOT_TWO_PI, REACH

# The fourth derivative of log Φ lies between these everywhere.
LEAST_FOURTH, GREATEST_FOURTH = -0.19, 0.125
ROUNDING_PER_ROW = 1e-11
RIDGE = 1e-6  # keeps A well conditioned when columns are collinear
MOST_COLUMNS = 64


class Squeeze(Struct):
    """An expansion for each segment that is large enough. With no entries, the squeeze is off."""

    centres: Matrix
    values: Vector
    gradients: Matrix
    curvatures: Matrices  # −Hessian, and next A and M, as weights of Δⱼ Δₖ for k ≤ j
    metrics: Matrices
    leveraged: Matrices
    fourths: Matrix  # the least and the greatest fourth derivative
    sizes: Vector  # the weight of the rows
    cubics: Matrices  # for each expansion and j, the weights of Δⱼ Δₖ Δₗ for l ≤ k ≤ j
    of_segments: Integers  # each one's expansion, or −1


def blank_squeeze(rows: Rows, expansions: int = 0) -> Squeeze:
    m = padded(len(rows.positions))
    arrays = [np.zeros((expansions, *shape)) for shape in ((m,), (), (m,), (m, m), (m, m), (m, m), (2,), ())]
    arrays += np.zeros((expansions * m, m, m)), np.full(len(rows.kinds), -1)
    return Squeeze(*arrays)


def is_worthwhile(rows: Rows) -> bool:
    """Whether the bounds would be tight enough to spare most passes."""
    count, columns = rows.counts[rows.kinds <= ONLY_Z].sum(), len(rows.positions)
    return bool(columns <= MOST_COLUMNS and count >= max(400, columns**3 // 2))


def squeeze_about(rows: Rows, centres: np.ndarray, rates: tuple[float, float] | None) -> Squeeze:
    """Expand about the conditional and marginal coefficients in `centres`."""
    m = len(rows.positions)
    segments = np.flatnonzero(rows.counts >= m * m / 2)  # a smaller one's pass is as quick
    squeeze, signs = blank_squeeze(rows, len(segments)), signs_of(rows, segments)
    if not len(segments):
        return squeeze
    metrics = _metrics(rows, segments, symmetric(moments_of(rows, segments, centres[None]).curvatures))
    sizes = np.sqrt(metrics.diagonal(axis1=1, axis2=2))[:, None]
    whiteners = np.linalg.inv(np.linalg.cholesky(metrics / sizes / sizes.mT)) / sizes
    moments = moments_of(rows, segments, centres[None], whiteners)

    squeeze.of_segments[segments], squeeze.sizes[:] = np.arange(len(segments)), rows.counts[segments]
    if len(rows.weights):
        squeeze.sizes[:] = np.add.reduceat(rows.weights, TILE * rows.firsts)[segments]
    squeeze.centres[:, :m], squeeze.values[:] = moments.centres, signs * moments.values
    squeeze.gradients[:, :m] = signs[:, None] * moments.gradients
    quadratics = signs[:, None, None] * moments.curvatures, metrics, moments.leveraged
    for weights, quadratic in zip(
        (squeeze.curvatures, squeeze.metrics, squeeze.leveraged), quadratics, strict=True
    ):
        weights[:, :m, :m] = quadratic * (2 * np.tri(m) - np.eye(m))
    first, second, third = np.ogrid[:m, :m, :m]
    orderings = np.where(first == third, 1, np.where((first == second) | (second == third), 3, 6))
    cubics = squeeze.cubics.reshape(len(segments), -1, *squeeze.cubics.shape[1:])
    cubics[:, :m, :m, :m] = signs[:, None, None, None] * moments.cubics.reshape(-1, m, m, m) * orderings
    is_probit = rows.kinds[segments, None] <= ONLY_Z
    fourths = np.where(is_probit, (LEAST_FOURTH, GREATEST_FOURTH), sampled_fourths(rates) if rates else 0)
    squeeze.fourths[:] = np.sort(signs[:, None] * fourths)
    return squeeze


def _metrics(rows: Rows, segments: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Each segment's A. The bounds are tightest if it knows which coefficients the other rows pin down."""
    sizes = np.sqrt(np.abs(curvatures.diagonal(axis1=1, axis2=2)) + 1e-100)[:, None]
    values, vectors = np.linalg.eigh(curvatures / sizes / sizes.mT)
    own = (vectors * (np.abs(values) + RIDGE)[:, None]) @ vectors.mT * sizes * sizes.mT
    shared, j = own, rows.intercept
    if j >= 0:  # each cell has its own intercept
        shared = own - own[:, j, :, None] * (own[:, j] / own[:, j, j, None])[:, None]
    metrics = own + shared[rows.kinds[segments] <= ONLY_Z].sum(axis=0) / own.shape[1]
    return metrics * (1 + RIDGE * np.eye(own.shape[1])) + 1e-100 * np.eye(own.shape[1])


@lru_cache(maxsize=8)
def sampled_fourths(rates: tuple[float, float]) -> tuple[float, float]:
    """The range of the fourth derivative of log[π₀ Φ(−t) + π₁ Φ(t)], with a margin for the grid's gaps."""
    t = np.linspace(-REACH, REACH, 4801)
    log_chance = np.logaddexp(math.log(rates[0]) + log_ndtr(-t), math.log(rates[1]) + log_ndtr(t))
    first = (rates[1] - rates[0]) * np.exp(-t * t / 2 - LOG_ROOT_TWO_PI - log_chance)
    second = -first * (t + first)
    third = -second * (t + 2 * first) - first
    fourth = -third * (t + 2 * first) - 2 * second * (1 + second)
    margin = np.abs(np.diff(fourth)).max()
    return float(fourth.min() - margin), float(fourth.max() + margin)


@helper
def segment_bounds(
    squeeze: Squeeze, expansion: int, coefficients: np.ndarray, step: np.ndarray
) -> tuple[float, float]:
    """A lower and an upper bound on one segment's log likelihood. `step` is scratch space."""
    m = squeeze.centres.shape[1]
    for j in range(m):
        step[j] = coefficients[j] - squeeze.centres[expansion, j]
    linear, cubic = 0.0, 0.0
    for j in range(m):
        if step[j] != 0:
            linear += step[j] * squeeze.gradients[expansion, j]
            cubic += step[j] * _lower_form(squeeze.cubics[expansion * m + j], step, j + 1)
    curvature = _lower_form(squeeze.curvatures[expansion], step, m)
    metric = _lower_form(squeeze.metrics[expansion], step, m)
    remainder = abs(metric * _lower_form(squeeze.leveraged[expansion], step, m)) / 24
    value = squeeze.values[expansion] + linear - curvature / 2 + cubic / 6
    rounding = ROUNDING_PER_ROW * (squeeze.sizes[expansion] + abs(value))
    least, greatest = squeeze.fourths[expansion, 0], squeeze.fourths[expansion, 1]
    return value + least * remainder - rounding, value + greatest * remainder + rounding


@helper
def _lower_form(weights: np.ndarray, step: np.ndarray, size: int) -> float:
    m = len(weights)
    sums = zeros()
    for column in range(0, size, LANES):
        weighted = zeros()
        for k in range(column, size):
            weighted += step[k] * load(weights, k * m + column)
        sums += weighted * load(step, column)
    return total(sums)
