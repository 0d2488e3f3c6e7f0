"""Drawing u given the parameters, for samplers that have integrated it out."""

import math

import numpy as np
from scipy.special import log_ndtr

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.compilation import kernel
from blqq_pymc.steps.numerics.variates import signed_normal
from blqq_pymc.steps.parameters import (
    ATANH_RHO,
    ATANH_WIDER_RHO,
    BINARY_SHIFT,
    CONTINUOUS_SHIFT,
    LOG_LOG_RATIO,
    LOG_SIGMA,
    LOGIT_SHARE,
    coefficients_in,
)


def draw_latents(
    problem: Problem, draw: np.ndarray, rng: np.random.Generator, intercepts: np.ndarray | None = None
) -> np.ndarray:
    """u in the rows that have z. The groups' `intercepts` are by (response, group)."""
    beta1, beta2 = coefficients_in(problem, draw)
    of_u, of_y = (0, 0) if intercepts is None else problem.in_rows(intercepts)
    index = (problem.design.leading(len(beta1)).times(beta1) + of_u)[problem.has_z]
    residual = (problem.y - problem.continuous_mean(beta2) - of_y)[problem.has_z]
    signs = 2 * problem.z[problem.has_z] - 1
    main = _given_y(index, residual, draw[LOG_SIGMA], draw[ATANH_RHO])
    u, sds = main[:2]
    if problem.is_mixture:
        moved = index + draw[BINARY_SHIFT], residual - draw[CONTINUOUS_SHIFT]
        wider = _given_y(*moved, draw[LOG_SIGMA] + math.exp(draw[LOG_LOG_RATIO]), draw[ATANH_WIDER_RHO])
        of_main, of_wider = (density + log_ndtr(signs * mean / sd) for mean, sd, density in (main, wider))
        is_wider = rng.logistic(size=len(u)) < draw[LOGIT_SHARE] + of_wider - of_main
        u, sds = np.where(is_wider, wider[:2], main[:2])
    draw_signed_normals(u, sds, signs, rng)
    return u


def _given_y(
    index: np.ndarray, residual: np.ndarray, log_sigma: float, atanh_rho: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Under one normal law: U's mean and sd, and y's log density. A residual is NaN where y is missing."""
    has_y, score = ~np.isnan(residual), np.nan_to_num(residual) / math.exp(log_sigma)
    sd = np.where(has_y, 1 / math.cosh(atanh_rho), 1)
    return index + math.tanh(atanh_rho) * score, sd, -0.5 * score**2 - has_y * log_sigma


@kernel
def draw_signed_normals(
    means: np.ndarray, sds: np.ndarray, signs: np.ndarray, rng: np.random.Generator
) -> None:
    """Overwrite each mean with a normal draw that has the given sign."""
    for i in range(len(means)):
        means[i] = signed_normal(rng, means[i], sds[i], signs[i])
