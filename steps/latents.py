"""Drawing u given the parameters, for samplers that have integrated it out."""

import math

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.compilation import kernel
from blqq_pymc.steps.numerics.variates import signed_normal
from blqq_pymc.steps.parameters import ATANH_RHO, LOG_SIGMA, coefficients_in


def draw_latents(problem: Problem, draw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """u in the rows that have z."""
    beta1, beta2 = coefficients_in(problem, draw)
    residual = np.nan_to_num(problem.y - problem.continuous_mean(beta2)) / math.exp(draw[LOG_SIGMA])
    mean = problem.design.leading(len(beta1)).times(beta1) + math.tanh(draw[ATANH_RHO]) * residual
    sd = np.where(problem.has_y, 1 / math.cosh(draw[ATANH_RHO]), 1)
    u = mean[problem.has_z]
    draw_signed_normals(u, sd[problem.has_z], 2 * problem.z[problem.has_z] - 1, rng)
    return u


@kernel
def draw_signed_normals(
    means: np.ndarray, sds: np.ndarray, signs: np.ndarray, rng: np.random.Generator
) -> None:
    """Overwrite each mean with a normal draw that has the given sign."""
    for i in range(len(means)):
        means[i] = signed_normal(rng, means[i], sds[i], signs[i])
