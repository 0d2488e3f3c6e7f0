"""Drawing u given the parameters, for samplers that have integrated it out."""

import numpy as np
from scipy.special import log_ndtr

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Vector
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.variates import signed_normal


def draw_latents(
    problem: Problem, draw: np.ndarray, rng: np.random.Generator, effects: np.ndarray | None = None
) -> np.ndarray:
    """u in the rows that have z. The groups' `effects` are by (effect, group)."""
    predictors = problem.linear_predictors(draw)
    if effects is not None and problem.groupings:
        predictors += problem.in_rows(effects)
    index, residual = predictors[0, problem.has_z], (problem.y - predictors[1])[problem.has_z]
    signs, has_y = 2 * problem.z[problem.has_z] - 1, problem.has_y[problem.has_z]
    components = problem.law.of(problem.parameters.law_values(draw)).normal_components()
    assert components is not None
    share, of_u, of_y, sigma, rho = (part[:, None] for part in components)
    scores = np.where(has_y, residual - of_y, 0) / sigma
    means = index + of_u + rho * scores
    sds = np.where(has_y, np.sqrt(np.maximum((1 - rho) * (1 + rho), 1e-300)), 1)
    if len(share) > 1:  # the greatest of the log chances plus Gumbel noise picks each row's component
        logs = np.log(share) - has_y * np.log(sigma) - scores**2 / 2 + log_ndtr(signs * means / sds)
        chosen = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)[None]
        means, sds = (np.take_along_axis(part, chosen, axis=0) for part in (means, sds))
    draw_signed_normals(means[0], sds[0], signs, rng)
    return means[0]


@compiled_once
def draw_signed_normals(means: Vector, sds: Vector, signs: Vector, rng: np.random.Generator) -> None:
    """Overwrite each mean with a normal draw that has the given sign."""
    for i in range(len(means)):
        means[i] = signed_normal(rng, means[i], sds[i], signs[i])
