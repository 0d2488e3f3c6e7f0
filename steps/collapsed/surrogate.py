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
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA, SCALARS
from blqq_pymc.steps.simd import LANES, padded


class Surrogate(NamedTuple):
    """The log likelihood is about −θ'(F + G/σ²)θ/2 + θ'(h + g/σ²), where the terms in σ are y's own."""

    curvatures: np.ndarray  # F and G, with spare columns so that any block can be loaded in vectors
    linears: np.ndarray  # h and g
    sigma: float  # at which F was measured


class Expansion(NamedTuple):
    """The binary log likelihood at one point, with its gradient and Gauss–Newton curvature in θ."""

    theta: np.ndarray
    sigma: float
    value: float
    gradient: np.ndarray
    curvature: np.ndarray


def theta_of(target: Target, draw: np.ndarray) -> tuple[np.ndarray, float]:
    """θ and σ."""
    theta, sigma = draw[: 1 - SCALARS].copy(), math.exp(draw[LOG_SIGMA])
    theta[: target.prior.binary_size] *= math.cosh(draw[ATANH_RHO])
    theta[-1] = math.sinh(draw[ATANH_RHO]) / sigma
    return theta, sigma


def probit_coefficients(target: Target, theta: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The conditional and the marginal coefficients of the tiles' columns, and their Jacobians in θ."""
    p1, columns = target.prior.binary_size, target.gaussian.columns
    alpha, shift, lam = theta[:p1], theta[p1:-1] - target.gaussian.anchor, theta[-1]
    s = 1 / math.hypot(1, lam * sigma)
    values = np.zeros((2, target.rows.tiles.shape[1]))
    values[0, :p1], values[1, :p1], values[0, -1] = alpha, s * alpha, lam
    values[0, columns] -= lam * shift
    jacobians = np.zeros((*values.shape, len(theta)))
    jacobians[:, np.arange(p1), np.arange(p1)] = [[1], [s]]
    jacobians[0, columns, p1 + np.arange(len(columns))] = -lam
    if target.prior.joint:
        jacobians[0, columns, -1], jacobians[0, -1, -1] = -shift, 1
        jacobians[1, :p1, -1] = -alpha * lam * sigma**2 * s**3
    return values, jacobians


def expand(target: Target, theta: np.ndarray, sigma: float) -> Expansion:
    coefficients, jacobians = probit_coefficients(target, theta, sigma)
    value, gradient, curvature = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
    for segment in range(SEGMENTS):
        if len(tiles := segment_tiles(target.rows, segment)):
            at, jacobian = (
                derivatives(target.rows, segment, coefficients[segment % 2]),
                jacobians[segment % 2],
            )
            sign = -1 if segment == SAMPLED_GIVEN_X else 1
            value += sign * at.value
            gradient += sign * at.gradient @ jacobian
            curvature += sign * jacobian.T @ weighted_gram(tiles, at.curvatures) @ jacobian
    if len(segment_tiles(target.rows, SAMPLED_GIVEN_X)):
        curvature = _positive_part(curvature)
    return Expansion(theta, sigma, value, gradient, curvature)


def _positive_part(curvature: np.ndarray) -> np.ndarray:
    """A case-control likelihood need not be concave."""
    sizes = np.sqrt(np.abs(curvature.diagonal()) + 1e-100)
    values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(sizes, sizes)


def surrogate_from(target: Target, expansions: Sequence[Expansion]) -> Surrogate:
    """Average the curvature and the gradient over some points, as a variational fit would."""
    prior, gaussian = target.prior, target.gaussian
    p1, p = prior.binary_size, len(prior.orders)
    sigma = math.exp(np.mean([math.log(at.sigma) for at in expansions]))
    curvature, gradient, centre = np.zeros((p + 1, p + 1)), np.zeros(p + 1), np.zeros(p + 1)
    for at in expansions:
        # The curvature is steady in units of σ, even when σ itself is not.
        units = np.concatenate([np.ones(p1), np.full(p - p1, at.sigma / sigma), [sigma / at.sigma]])
        curvature += at.curvature * np.outer(units, units)
        gradient += at.gradient * units
        centre += at.theta
        kappa = at.theta[-1] * at.sigma
        curvature[p, p] += sigma**2 / (1 + kappa**2)
        gradient[p] += (prior.nu - 3) * sigma * kappa / (1 + kappa**2)
    curvature, gradient, centre = (total / len(expansions) for total in (curvature, gradient, centre))
    size = padded(p + 1) + LANES
    curvatures, linears = np.zeros((2, size, size)), np.zeros((2, size))
    curvatures[0, : p + 1, : p + 1], linears[0, : p + 1] = curvature, curvature @ centre + gradient
    gram = curvatures[1, p1:p, p1:p] = gaussian.gram[: p - p1, : p - p1]
    linears[1, p1:p] = gram @ gaussian.anchor + gaussian.cross[: p - p1]
    return Surrogate(curvatures, linears, sigma)
