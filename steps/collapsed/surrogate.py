"""A Gaussian stand-in for the binary likelihood. It only ever shapes proposals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blqq_pymc.steps.collapsed.rows import (
    SAMPLED_GIVEN_X,
    SEGMENTS,
    derivatives,
    segment_tiles,
    weighted_gram,
)
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.numerics.simd import LANES, padded
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA

LAMBDA = -2  # in a point, which is θ followed by log σ
OF_BINARY, OF_Y, BY_LOG_SIGMA = range(3)


class Surrogate(NamedTuple):
    """With v = log(σ/sigma), the binary log likelihood is about

        −θ'Fθ/2 + θ'(h + vf) + sigma_slope v − sigma_curvature v²/2,

    and y's is exactly (−θ'Gθ/2 + θ'g)/σ², up to a term in σ. Only marginal rows and prior means
    depend on v.
    """

    curvatures: np.ndarray  # F and G, with spare columns so that any block can be loaded in vectors
    linears: np.ndarray  # h, g and f
    log_sigma: float
    sigma_slope: float
    sigma_curvature: float
    s2: float  # a typical 1 − ρ², for the prior of those of β₁ that have their own sd


class Expansion(NamedTuple):
    """The binary log likelihood at a point, with its gradient and curvature there."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    @property
    def sigma(self) -> float:
        return math.exp(self.point[-1])


def point_from_draw(target: Target, draw: np.ndarray) -> np.ndarray:
    means, lam = target.prior.means, math.sinh(draw[ATANH_RHO]) * math.exp(-draw[LOG_SIGMA])
    point = np.concatenate([draw[: len(means)] - means, [lam, draw[LOG_SIGMA]]])
    point[: target.prior.binary_size] *= math.cosh(draw[ATANH_RHO])
    return point


def probit_coefficients(target: Target, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The conditional and the marginal coefficients of the tiles' columns, and their Jacobians."""
    p1, columns = target.prior.binary_size, target.gaussian.columns
    alpha, shift, lam = point[:p1], point[p1:LAMBDA] - target.gaussian.anchor, point[LAMBDA]
    s, slope_of_s, _ = _derivatives_of_s(point)
    values = np.zeros((2, target.rows.tiles.shape[1]))
    means = target.prior.means[:p1]
    values[0, :p1], values[1, :p1], values[0, -1] = alpha + means / s, s * alpha + means, lam
    values[0, columns] -= lam * shift
    jacobians = np.zeros((*values.shape, len(point)))
    jacobians[:, np.arange(p1), np.arange(p1)] = [[1.0], [s]]
    jacobians[0, columns, p1 + np.arange(len(columns))] = -lam
    if target.prior.joint:
        jacobians[0, columns, LAMBDA], jacobians[0, -1, LAMBDA] = -shift, 1
        jacobians[0, :p1, LAMBDA:] -= means[:, None] / s**2 * slope_of_s
        jacobians[1, :p1, LAMBDA:] = alpha[:, None] * slope_of_s
    return values, jacobians


def _derivatives_of_s(point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """s = √(1 − ρ²), with its gradient and Hessian in (λ, log σ)."""
    sigma = math.exp(point[-1])
    kappa = point[LAMBDA] * sigma
    s = 1 / math.hypot(1, kappa)
    first, second = -kappa * s**3, 3 * kappa**2 * s**5 - s**3
    slope = np.array([sigma, kappa])
    return s, first * slope, second * slope[:, None] * slope + first * np.array([[0, sigma], [sigma, kappa]])


def expand(target: Target, point: np.ndarray) -> Expansion:
    coefficients, jacobians = probit_coefficients(target, point)
    value, by_column, curvature = 0.0, np.zeros_like(coefficients), np.zeros((len(point), len(point)))
    for segment in range(SEGMENTS):
        if len(tiles := segment_tiles(target.rows, segment)):
            at, jacobian = (
                derivatives(target.rows, segment, coefficients[segment % 2]),
                jacobians[segment % 2],
            )
            sign = -1 if segment == SAMPLED_GIVEN_X else 1
            value += sign * at.value
            by_column[segment % 2] += sign * at.gradient
            curvature += sign * jacobian.T @ weighted_gram(tiles, at.curvatures) @ jacobian
    if target.rows.has_marginal and target.prior.joint:
        curvature -= _bending(target, point, by_column)
    return Expansion(point, value, by_column[0] @ jacobians[0] + by_column[1] @ jacobians[1], curvature)


def _bending(target: Target, point: np.ndarray, by_column: np.ndarray) -> np.ndarray:
    """The Hessian's part that Gauss–Newton omits. It is large when the segments pull against each other."""
    p1 = target.prior.binary_size
    s, slope_of_s, hessian_of_s = _derivatives_of_s(point)
    bending = np.zeros((len(point), len(point)))
    bending[:p1, LAMBDA:] = by_column[1, :p1, None] * slope_of_s
    bending[p1:LAMBDA, LAMBDA] = -by_column[0, target.gaussian.columns]
    bending += bending.T.copy()
    bending[LAMBDA:, LAMBDA:] = by_column[1, :p1] @ point[:p1] * hessian_of_s
    hessian_of_inverse = (2 / s * np.outer(slope_of_s, slope_of_s) - hessian_of_s) / s**2
    bending[LAMBDA:, LAMBDA:] += by_column[0, :p1] @ target.prior.means[:p1] * hessian_of_inverse
    return bending


def y_curvature(target: Target, sigma: float) -> np.ndarray:
    """y's own information about a point."""
    p1, p = target.prior.binary_size, len(target.prior.orders)
    curvature = np.zeros((p + 2, p + 2))
    curvature[p1:p, p1:p] = target.gaussian.gram[: p - p1, : p - p1] / sigma**2
    curvature[-1, -1] = 2 * target.gaussian.observed
    return curvature


def positive_part(target: Target, curvature: np.ndarray) -> np.ndarray:
    """With marginal rows the log likelihood need not be concave, but a proposal's must be."""
    if not target.rows.has_marginal or not np.isfinite(curvature).all():
        return curvature
    sizes = np.sqrt(np.abs(curvature.diagonal()) + 1e-100)
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(sizes, sizes)


def surrogate_from(target: Target, expansions: Sequence[Expansion]) -> Surrogate:
    """Average the curvature and the gradient over some points, as a variational fit would."""
    prior, gaussian = target.prior, target.gaussian
    p1, p = prior.binary_size, len(prior.orders)
    centre = np.mean([at.point for at in expansions], axis=0)
    sigma = math.exp(centre[-1])
    curvature, gradient = np.zeros((p + 2, p + 2)), np.zeros(p + 2)
    own, s2 = np.flatnonzero(prior.own_sds[:p1]), 0.0
    for at in expansions:
        # The curvature is steady in units of σ, even when σ itself is not.
        units = np.ones(p + 2)
        units[p1:p], units[p] = at.sigma / sigma, sigma / at.sigma
        curvature += at.curvature * units[:, None] * units
        gradient += at.gradient * units
        kappa = at.point[LAMBDA] * at.sigma
        curvature[p, p] += sigma**2 / (1 + kappa**2)
        white = at.point[own] / prior.own_sds[own]
        power = prior.nu - 3 - len(own) + white @ white / (1 + kappa**2)
        gradient[p] += power * sigma * kappa / (1 + kappa**2)
        s2 += 1 / (1 + kappa**2) / len(expansions)
    curvature, gradient = curvature / len(expansions), gradient / len(expansions)
    if target.rows.has_marginal:
        curvature = positive_part(target, curvature + (of_y := y_curvature(target, sigma))) - of_y
    linear = curvature[:, :-1] @ centre[:-1] + gradient

    size = padded(p + 1) + LANES
    curvatures, linears = np.zeros((2, size, size)), np.zeros((3, size))
    curvatures[OF_BINARY, : p + 1, : p + 1] = curvature[:-1, :-1]
    linears[OF_BINARY, : p + 1], linears[BY_LOG_SIGMA, : p + 1] = linear[:-1], -curvature[-1, :-1]
    gram = curvatures[OF_Y, p1:p, p1:p] = gaussian.gram[: p - p1, : p - p1]
    linears[OF_Y, p1:p] = gram @ gaussian.anchor + gaussian.cross[: p - p1]
    return Surrogate(curvatures, linears, *map(float, (centre[-1], linear[-1], curvature[-1, -1], s2)))
