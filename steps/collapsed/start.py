"""Where chains start: scattered about a penalised fit."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.surrogate import LAMBDA, Expansion, expand, positive_part, y_curvature
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.parameters import (
    ATANH_RHO,
    LOG_SIGMA,
    LOG_TAU2,
    LOGIT_R,
    coefficients_in,
    draw_size,
    local_scales_in,
)

DISPERSION = 2.0  # in approximate posterior standard deviations


class Mode(NamedTuple):
    expansion: Expansion
    precision: np.ndarray


def find_mode(problem: Problem, target: Target) -> Mode:
    """Newton's method on the likelihood with a light penalty, which has a mode even under separation."""
    gaussian, p1, p2 = target.gaussian, problem.binary_size, problem.continuous_size
    spare_rows = max(gaussian.observed - p2, min(gaussian.observed, 5))
    sigma = math.sqrt((gaussian.squares + target.prior.sigma_scale) / spare_rows)
    centre = np.concatenate([np.zeros(p1), gaussian.anchor, [0, math.log(sigma)]])
    penalty = np.zeros((len(centre), len(centre)))
    penalty[:p1, :p1], penalty[LAMBDA, LAMBDA] = problem.gram[:p1, :p1] / (10 * len(problem.x)), sigma**2 / 4
    of_y = y_curvature(target, sigma)
    diagonal = (penalty + of_y).diagonal()
    penalty += np.diag(np.where(diagonal > 0, 1e-10 * diagonal, 1))
    of_y[-1, -1] = 0
    own = np.zeros(len(centre))
    np.divide(1, target.prior.own_sds**2, out=own[:LAMBDA], where=target.prior.own_sds > 0)

    def objective(at: Expansion) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value, gradient and curvature."""
        shift = at.point - centre
        weight = math.exp(-2 * shift[-1])
        by_beta = weight * of_y @ shift
        squares = weight * gaussian.observed + shift @ by_beta
        penalties = shift @ penalty @ shift + own @ at.point**2
        value = at.value - 0.5 * (penalties + squares) - gaussian.observed * shift[-1]
        gradient = at.gradient - penalty @ shift - own * at.point - by_beta
        gradient[-1] += squares - gaussian.observed
        curvature = at.curvature + penalty + np.diag(own) + y_curvature(target, at.sigma)
        return value, gradient, positive_part(target, curvature)

    at = expand(target, centre)
    value, gradient, precision = objective(at)
    for _ in range(50):
        step = np.linalg.solve(precision, gradient)
        if step @ gradient < 0.05:
            break
        for shortening in 0.5 ** np.arange(20) / max(1, abs(step[-1])):
            trial = expand(target, at.point + shortening * step)
            if (tried := objective(trial))[0] > value:
                at, (value, gradient, precision) = trial, tried
                break
        else:
            break
    return Mode(at, precision)


def dispersed_start(problem: Problem, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """A draw from around the penalised mode, more widely spread than the posterior."""
    # A unit ridge keeps directions that the data say nothing about from starting far out.
    units = np.ones(len(mode.precision))
    units[problem.binary_size : LAMBDA], units[LAMBDA] = mode.expansion.sigma**-2, 0
    precision = mode.precision * (1 + 1e-10 * np.eye(len(units))) + np.diag(units)
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=len(units)))
    point = mode.expansion.point + DISPERSION * noise
    draw = np.zeros(draw_size(problem))
    draw[: len(point) - 2], draw[LOG_SIGMA] = point[:LAMBDA], point[-1]
    draw[ATANH_RHO] = math.asinh(point[LAMBDA] * math.exp(point[-1])) if problem.joint else 0
    draw[: problem.binary_size] /= math.cosh(draw[ATANH_RHO])
    if problem.priors.slopes != "weak":
        _disperse_hyperparameters(problem, draw, rng)
    for beta, own in zip(coefficients_in(problem, draw), problem.coefficient_priors, strict=True):
        beta += own.means
    return draw


def _disperse_hyperparameters(problem: Problem, draw: np.ndarray, rng: np.random.Generator) -> None:
    """Give a starting draw values of r and τ² that differ widely, yet suit its coefficients."""
    priors = problem.priors
    for response, beta in enumerate(coefficients_in(problem, draw)):
        beta = beta[problem.coefficient_priors[response].own_sds == 0]
        local_scales_in(problem, draw)[response][:] = 1
        typical = (priors.nu * priors.delta2 + beta @ beta) / (priors.nu + len(beta))
        draw[LOG_TAU2 + response] = math.log(typical) + rng.normal()
        draw[LOGIT_R + response] = 2 * rng.normal()
