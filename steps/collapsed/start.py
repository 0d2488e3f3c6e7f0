"""Where chains start: scattered about a penalised fit."""

import math

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.penalised_fit import Mode
from blqq_pymc.steps.collapsed.surrogate import LAMBDA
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
    for beta, own in zip(coefficients_in(problem, draw), problem.coefficient_priors, strict=True):
        beta += own.means
    if problem.priors.slopes != "weak":
        disperse_hyperparameters(problem, draw, rng)
    return draw


def disperse_hyperparameters(problem: Problem, draw: np.ndarray, rng: np.random.Generator) -> None:
    """Give a starting draw values of r and τ² that differ widely, yet suit its coefficients."""
    priors = problem.priors
    for response, beta in enumerate(coefficients_in(problem, draw)):
        beta = beta[problem.coefficient_priors[response].own_sds == 0]
        local_scales_in(problem, draw)[response][:] = 1
        typical = (priors.nu * priors.delta2 + beta @ beta) / (priors.nu + len(beta))
        draw[LOG_TAU2 + response] = math.log(typical) + rng.normal()
        draw[LOGIT_R + response] = 2 * rng.normal()
