"""A Gaussian stand-in for the binary likelihood. It only ever shapes proposals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blqq_pymc.compiler.simd import LANES, padded
from blqq_pymc.compiler.structs import Matrix, Struct, Vector
from blqq_pymc.steps.collapsed.moments import derivatives
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.numerics.newton import positive_definite

LAMBDA = -2  # in a point, which is θ followed by log σ


class Surrogate(Struct):
    """With v = log(σ/sigma), the binary log likelihood is about

        −θ'Fθ/2 + θ'(h + vf) + sigma_slope v − sigma_curvature v²/2,

    and y's is exactly (−θ'Gθ/2 + θ'g)/σ², up to a term in σ. Only marginal rows and prior means
    depend on v.
    """

    of_binary: Matrix  # F and G, with spare columns so that any block can be loaded in vectors
    of_y: Matrix
    linear_of_binary: Vector  # h, g and f
    linear_of_y: Vector
    by_log_sigma: Vector
    across: Matrix  # the curvature in the conditional coefficients, of each column with each of z's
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
    conditional: np.ndarray  # the curvature in the conditional coefficients

    @property
    def sigma(self) -> float:
        return math.exp(self.point[-1])


def points_from_draws(target: Target, draws: np.ndarray) -> np.ndarray:
    means = target.prior.means
    atanh_rho = draws[:, target.prior.atanh_rho_at]
    log_sigma = draws[:, target.prior.log_sigma_at]
    points = np.column_stack(
        [draws[:, : len(means)] - means, np.sinh(atanh_rho) / np.exp(log_sigma), log_sigma]
    )
    points[:, : target.prior.binary_size] *= np.cosh(atanh_rho)[:, None]
    return points


def probit_coefficients(target: Target, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each point, the rows' conditional and marginal coefficients, padded, and their Jacobians."""
    p1, columns, last = target.prior.binary_size, target.regression.columns, target.rows.positions[-1]
    alpha = points[:, :p1]
    shift = points[:, p1:LAMBDA] - target.regression.anchor
    lam = points[:, LAMBDA, None]
    s, slope_of_s = _s_and_slope(points)
    values, means = np.zeros((len(points), 2, target.rows.patterns.shape[1])), target.prior.means[:p1]
    values[:, 0, :p1], values[:, 1, :p1], values[:, 0, last] = alpha + means / s, s * alpha + means, lam[:, 0]
    values[:, 0, columns] -= lam * shift
    jacobians, of_z = np.zeros((len(points), 2, last + 1, points.shape[1])), np.arange(p1)
    conditional, marginal = jacobians[:, 0], jacobians[:, 1]
    conditional[:, of_z, of_z], marginal[:, of_z, of_z] = 1, s
    conditional[:, columns, p1 + np.arange(len(columns))] = -lam
    if target.prior.joint:
        conditional[:, columns, LAMBDA], conditional[:, last, LAMBDA] = -shift, 1
        conditional[:, :p1, LAMBDA:] -= means[:, None] * (slope_of_s / s**2)[:, None]
        marginal[:, :p1, LAMBDA:] = alpha[:, :, None] * slope_of_s[:, None]
    return values, jacobians


def _s_and_slope(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """s = √(1 − ρ²) as a column, and its gradient in (λ, log σ)."""
    sigma = np.exp(points[:, -1:])
    kappa = points[:, LAMBDA, None] * sigma
    s = 1 / np.hypot(1, kappa)
    return s, -kappa * s**3 * np.hstack([sigma, kappa])


def expand(target: Target, points: np.ndarray) -> list[Expansion]:
    coefficients, jacobians = probit_coefficients(target, points)
    values, by_column, by_columns = derivatives(target.rows, coefficients)
    gradients = (by_column[:, :, None] @ jacobians).sum(axis=(1, 2))
    used = slice(1 + target.rows.has_marginal)
    curvatures = (jacobians[:, used].mT @ by_columns[:, used] @ jacobians[:, used]).sum(axis=1)
    if target.rows.has_marginal and target.prior.joint:
        curvatures -= [_bending(target, *own) for own in zip(points, by_column, strict=True)]
    return list(map(Expansion, points, values.tolist(), gradients, curvatures, by_columns[:, 0]))


def _bending(target: Target, point: np.ndarray, by_column: np.ndarray) -> np.ndarray:
    """The Hessian's part that Gauss–Newton omits. It is large when the segments pull against each other."""
    p1, sigma = target.prior.binary_size, math.exp(point[-1])
    kappa = point[LAMBDA] * sigma
    s, of_kappa = 1 / math.hypot(1, kappa), np.array([sigma, kappa])
    first, second = -kappa * s**3, 3 * kappa**2 * s**5 - s**3
    slope_of_s = first * of_kappa
    hessian_of_s = second * np.outer(of_kappa, of_kappa) + first * np.array([[0, sigma], [sigma, kappa]])
    bending = np.zeros((len(point), len(point)))
    bending[:p1, LAMBDA:] = by_column[1, :p1, None] * slope_of_s
    bending[p1:LAMBDA, LAMBDA] = -by_column[0, target.regression.columns]
    bending += bending.T.copy()
    bending[LAMBDA:, LAMBDA:] = by_column[1, :p1] @ point[:p1] * hessian_of_s
    hessian_of_inverse = (2 / s * np.outer(slope_of_s, slope_of_s) - hessian_of_s) / s**2
    bending[LAMBDA:, LAMBDA:] += by_column[0, :p1] @ target.prior.means[:p1] * hessian_of_inverse
    return bending


def y_curvature(target: Target, sigma: float) -> np.ndarray:
    """y's own information about a point."""
    p1, p = target.prior.binary_size, len(target.prior.orders)
    curvature = np.zeros((p + 2, p + 2))
    curvature[p1:p, p1:p] = target.regression.gram[: p - p1, : p - p1] / sigma**2
    curvature[-1, -1] = 2 * target.regression.observed
    return curvature


def positive_part(target: Target, curvature: np.ndarray) -> np.ndarray:
    """With marginal rows the log likelihood need not be concave, but a proposal's must be."""
    if not target.rows.has_marginal or not np.isfinite(curvature).all():
        return curvature
    return positive_definite(curvature, (np.abs(curvature.diagonal()) + 1e-100) ** -0.5)


def surrogate_from(target: Target, expansions: Sequence[Expansion]) -> Surrogate:
    """Average the curvature and the gradient over some points, as a variational fit would."""
    prior, regression = target.prior, target.regression
    p1, p = prior.binary_size, len(prior.orders)
    points, _, gradients, curvatures, conditionals = map(np.array, zip(*expansions, strict=True))
    centre, sigmas = points.mean(axis=0), np.exp(points[:, -1])
    sigma, kappas, own = math.exp(centre[-1]), points[:, LAMBDA] * sigmas, np.flatnonzero(prior.own_sds[:p1])
    for smooth in prior.smooths:  # whose sd follows its coefficients, so that they hardly pull on ρ
        own = own[(own < smooth.start) | (own >= smooth.stop)]
    # The curvature is steady in units of σ, even when σ itself is not.
    units = np.ones_like(points)
    units[:, p1:p], units[:, p] = sigmas[:, None] / sigma, sigma / sigmas
    curvature = np.einsum("kij,ki,kj->ij", curvatures, units, units) / len(points)
    gradient, each_s2 = (gradients * units).mean(axis=0), 1 / (1 + kappas**2)
    powers = prior.nu - 3 - len(own) + np.square(points[:, own] / prior.own_sds[own]).sum(axis=1) * each_s2
    curvature[p, p] += sigma**2 * (s2 := each_s2.mean())
    gradient[p] += sigma * (powers * kappas) @ each_s2 / len(points)
    if target.rows.has_marginal:
        curvature = positive_part(target, curvature + (of_y := y_curvature(target, sigma))) - of_y
    linear = curvature[:, :-1] @ centre[:-1] + gradient

    size = padded(p + 1) + LANES
    (of_binary, of_y) = np.zeros((2, size, size))
    (linear_of_binary, linear_of_y, by_log_sigma) = np.zeros((3, size))
    of_binary[: p + 1, : p + 1] = curvature[:-1, :-1]
    linear_of_binary[: p + 1] = linear[:-1]
    by_log_sigma[: p + 1] = -curvature[-1, :-1]
    gram = of_y[p1:p, p1:p] = regression.gram[: p - p1, : p - p1]
    linear_of_y[p1:p] = gram @ regression.anchor + regression.cross[: p - p1]
    across = np.zeros((conditionals.shape[1], padded(p1)))
    across[:, :p1] = conditionals[..., :p1].mean(axis=0)
    of_sigma = centre[-1], linear[-1], curvature[-1, -1]
    return Surrogate(of_binary, of_y, linear_of_binary, linear_of_y, by_log_sigma, across, *of_sigma, s2)
