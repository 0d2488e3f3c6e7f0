"""Where chains start: scattered about a penalised fit."""

import math
from typing import NamedTuple

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.surrogate import Expansion, expand
from blqq_pymc.steps.collapsed.target import Target
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA, LOG_TAU2, LOGIT_R, SCALARS, draw_size

DISPERSION = 2.0  # in approximate posterior standard deviations


class Mode(NamedTuple):
    expansion: Expansion
    precision: np.ndarray


def find_mode(problem: Problem, target: Target) -> Mode:
    """Newton's method on the likelihood with a light penalty, which has a mode even under separation."""
    gaussian, p1, p2 = target.gaussian, problem.binary_size, problem.continuous_size
    spare_rows = max(gaussian.observed - p2, min(gaussian.observed, 5))
    sigma = math.sqrt((gaussian.squares + target.prior.sigma_scale) / spare_rows)
    centre = np.concatenate([np.zeros(p1), gaussian.anchor, [0]])
    penalty = np.zeros((len(centre), len(centre)))
    penalty[:p1, :p1] = problem.gram[:p1, :p1] / (10 * len(problem.x))
    penalty[p1:-1, p1:-1], penalty[-1, -1] = problem.continuous_gram / sigma**2, sigma**2 / 4
    penalty += np.diag(np.where(penalty.diagonal() > 0, 1e-10 * penalty.diagonal(), 1))

    def objective(at: Expansion) -> float:
        return at.value - 0.5 * (at.theta - centre) @ penalty @ (at.theta - centre)

    at = expand(target, centre, sigma)
    for _ in range(50):
        gradient = at.gradient - penalty @ (at.theta - centre)
        step = np.linalg.solve(at.curvature + penalty, gradient)
        if step @ gradient < 0.05:
            break
        for shortening in 0.5 ** np.arange(20):
            if objective(trial := expand(target, at.theta + shortening * step, sigma)) > objective(at):
                at = trial
                break
        else:
            break
    return Mode(at, at.curvature + penalty)


def dispersed_start(problem: Problem, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """A draw from around the penalised mode, more widely spread than the posterior."""
    # A unit ridge keeps directions that the data say nothing about from starting far out.
    units = np.ones(len(mode.precision))
    units[problem.binary_size : -1], units[-1] = mode.expansion.sigma**-2, 0
    precision = mode.precision * (1 + 1e-10 * np.eye(len(units))) + np.diag(units)
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=len(units)))
    theta = mode.expansion.theta + DISPERSION * noise
    draw = np.zeros(draw_size(problem))
    draw[LOG_SIGMA] = math.log(mode.expansion.sigma) + DISPERSION * rng.normal() / math.sqrt(
        2 * problem.has_y.sum()
    )
    draw[ATANH_RHO] = math.asinh(theta[-1] * math.exp(draw[LOG_SIGMA])) if problem.joint else 0
    draw[:-SCALARS] = theta[:-1]
    draw[: problem.binary_size] /= math.cosh(draw[ATANH_RHO])
    _disperse_hyperparameters(problem, draw, rng)
    return draw


def _disperse_hyperparameters(problem: Problem, draw: np.ndarray, rng: np.random.Generator) -> None:
    """Give a starting draw values of r and τ² that differ widely, yet suit its coefficients."""
    priors = problem.priors
    for response, beta in enumerate(np.split(draw[:-SCALARS], [problem.binary_size])):
        typical = (priors.nu * priors.delta2 + beta @ beta) / (priors.nu + len(beta))
        draw[LOG_TAU2 + response] = math.log(typical) + rng.normal()
        draw[LOGIT_R + response] = 2 * rng.normal()
