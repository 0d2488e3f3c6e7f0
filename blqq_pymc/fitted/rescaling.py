"""Giving a survey's draws the covariance that its design implies (Williams and Savitsky, 2021).

The weighted posterior has about the covariance A⁻¹, where A = H + P adds the prior's precision to the
likelihood's. Its draws are stretched about their mean to A⁻¹(J + P)A⁻¹. That is the sandwich H⁻¹JH⁻¹ where
the data decide, and changes nothing where the prior does. It is an approximation.

A mixture's posterior lies along curved ridges, which a linear map would leave. So its draws are stretched in
the sampler's tied coordinates, where the ridges are straight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blqq_pymc.fitted.information import information_at
from blqq_pymc.models.laws.mixture import LOG_RATIO_SD, SHARE_SHAPES, SHIFT_SD
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.general import mixture
from blqq_pymc.steps.general.peaks import units_of
from blqq_pymc.steps.general.surveyor import positive
from blqq_pymc.steps.general.target import Target, points_of, put_point, target_of
from blqq_pymc.steps.general.ties import fitted_ties, tied, untied
from blqq_pymc.steps.latents import draw_latents
from blqq_pymc.steps.parameters import prior_sds
from blqq_pymc.steps.runner import Trace

# A mixture's curvature varies over its posterior, so it is averaged over some draws.
SURVEYED_ROWS, FEWEST_DRAWS, MOST_DRAWS = 150_000, 2, 32
NUDGE = 1e-2  # in about a coordinate's standard error, given the others
RIDGE = 1e-10  # keeps collinear columns' precision invertible
Map = Callable[[np.ndarray], np.ndarray]


class Sandwich(NamedTuple):
    """In the coordinates that are stretched, of which the fixed ones are left out."""

    curvature: np.ndarray
    variance: np.ndarray
    jacobians: np.ndarray  # of the untied coordinates in these, at each point surveyed
    precisions: np.ndarray  # the prior's, in the untied coordinates

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """W such that WAW' = I, and W(J + P)W'."""
        prior = np.mean(self.jacobians.mT * self.precisions @ self.jacobians, axis=0)
        diagonal = self.curvature.diagonal() + prior.diagonal()
        units = np.where(diagonal > 0, diagonal, 1) ** -0.5
        prior += np.diag(RIDGE / units**2)
        precision = (positive(self.curvature, units) + prior) * np.outer(units, units)
        whitener = _power(precision, -0.5) * units
        return whitener, whitener @ (self.variance + prior) @ whitener.T

    def without_prior(self, is_freed: np.ndarray) -> np.ndarray:
        """The covariance of the untied coefficients, were the prior of some of them flat."""
        precisions, jacobian = self.precisions.copy(), self.jacobians.mean(axis=0)[: len(is_freed)]
        precisions[np.flatnonzero(is_freed)] = 0
        whitener, effects = self._replace(precisions=precisions).parts()
        return (root := jacobian @ whitener.T) @ effects @ root.T


def rescaled(problem: Problem, trace: Trace, seed: int) -> tuple[Trace, Sandwich]:
    """The prior's scales stay as they are."""
    target, draws = target_of(problem), trace.draws.reshape(-1, trace.draws.shape[-1]).copy()
    points, moving = points_of(target, draws), np.flatnonzero(target.free)
    precisions = _prior_precisions(target, draws)[moving]
    untie: Map = np.asarray
    if problem.is_mixture:
        points, untie, sandwich = _tied_sandwich(problem, target, points, precisions)
    else:
        found, kept = information_at(problem, target, points.mean(axis=0)), np.ix_(moving, moving)
        sandwich = Sandwich(
            found.curvature[kept], found.variance[kept], np.eye(len(moving))[None], precisions
        )
    centre = points[:, moving].mean(axis=0)
    points[:, moving] = centre + _stretched(points[:, moving] - centre, sandwich)
    put_point(target, untie(points), draws)
    latents = None
    if trace.latents is not None:
        rng = np.random.default_rng(seed)
        latents = np.reshape([draw_latents(problem, draw, rng) for draw in draws], trace.latents.shape)
    return trace._replace(draws=draws.reshape(trace.draws.shape), latents=latents), sandwich


def _stretched(deviations: np.ndarray, sandwich: Sandwich) -> np.ndarray:
    """Where the draws are wider or narrower than A⁻¹, as along a ridge, they keep that proportion."""
    whitener, effects = sandwich.parts()
    whites, (count, size) = deviations @ np.linalg.inv(whitener), deviations.shape
    spread = (whites.T @ whites + size * np.eye(size)) / (count + size)  # which few draws leave invertible
    stretch = _power(spread, 0.5) @ _power(effects, 0.5) @ _power(spread, -0.5)
    return whites @ stretch.T @ whitener


def _tied_sandwich(
    problem: Problem, target: Target, points: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, Map, Sandwich]:
    """A mixture's points as tied ones, the way back, and the sandwich in them."""
    p, p1, moving = len(target.columns), problem.binary_size, np.flatnonzero(target.free)
    sd = np.sqrt(problem.residual_squares / problem.size_with_y) or 1.0
    start = mixture.no_ties(sd, np.tanh(points[:, p + mixture.RHO].mean()))
    ties = fitted_ties(target, start, points, problem.gram[:p1, :p1])
    points, steps = tied(target, ties, points), NUDGE * units_of(problem, target, sd)[moving]
    nudges, kept = np.eye(len(target.free))[moving] * steps[:, None], np.ix_(moving, moving)

    def jacobian_at(point: np.ndarray) -> np.ndarray:
        ahead, behind = (untied(target, ties, point + sign * nudges)[:, moving] for sign in (1, -1))
        return (ahead - behind).T / (2 * steps)

    count, parts = np.clip(SURVEYED_ROWS // len(problem.y), FEWEST_DRAWS, MOST_DRAWS), []
    for point in points[np.linspace(0, len(points) - 1, count).astype(int)]:
        found, jacobian = (
            information_at(problem, target, untied(target, ties, point[None])[0]),
            jacobian_at(point),
        )
        bending = np.zeros_like(jacobian)  # the ties' own second derivatives, which all involve the law
        for j in range(p, len(moving)):
            change = found.gradient[moving] @ (jacobian_at(point + nudges[j]) - jacobian)
            bending[j] = bending[:, j] = change / steps[j]
        curvature, variance = (jacobian.T @ own[kept] @ jacobian for own in found[1:])
        parts.append((curvature - bending, variance, jacobian))
    curvatures, variances, jacobians = map(np.array, zip(*parts, strict=True))
    sandwich = Sandwich(curvatures.mean(axis=0), variances.mean(axis=0), jacobians, precisions)
    return points, lambda own: untied(target, ties, own), sandwich


def _prior_precisions(target: Target, draws: np.ndarray) -> np.ndarray:
    """Roughly, since they only say how far the data decide: the inverse of each coordinate's variance."""
    of_coefficients = 1 / np.square(prior_sds(target.prior, draws)).mean(axis=0).clip(1e-200)
    of_law, (a, b) = np.zeros(mixture.COORDINATES), SHARE_SHAPES
    of_law[mixture.SIGMA], of_law[mixture.SHARE] = 2 * target.prior.sigma_nu, a * b / (a + b + 1)
    of_law[[mixture.RHO, mixture.WIDER_RHO]] = 12 / np.pi**2
    of_law[[mixture.SHIFT_U, mixture.SHIFT_Y]] = SHIFT_SD**-2
    of_law[mixture.SPREAD] = LOG_RATIO_SD**-2 / (1 - 2 / np.pi)
    return np.r_[of_coefficients, of_law]


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Of a symmetric matrix whose only negative eigenvalues are rounding error."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-300) ** power @ vectors.T
