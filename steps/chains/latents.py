"""Drawing u given the parameters, for samplers that have integrated it out."""

import numpy as np
from scipy.special import log_ndtr

from blqq_pymc.compiler.pointers import compiled_once
from blqq_pymc.compiler.structs import Vector
from blqq_pymc.models.laws.extended import ExtendedLaw
from blqq_pymc.models.laws.row_law import Indices, RowLaw
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.numerics.variates import signed_normal


def draw_latents(
    problem: Problem, draw: np.ndarray, rng: np.random.Generator, effects: np.ndarray | None = None
) -> np.ndarray:
    """u in the rows that have z. The groups' `effects` are by (effect, group)."""
    offsets = 0.0 if effects is None or not problem.groupings else problem.in_rows(effects)[:, problem.has_z]
    (law, indices), y = problem.law_at(draw, offsets, problem.has_z), problem.y[problem.has_z]
    if not isinstance(law, ExtendedLaw):
        return _of_components(law, indices, 2 * problem.z[problem.has_z] - 1, y, rng)
    law, sign = law.censored(problem.censoring[problem.has_z]).in_level(problem.level[problem.has_z])
    return problem.event_threshold(draw) + indices.binary + law.draw_errors_of_u(indices, sign, y, rng)


def _of_components(
    law: RowLaw, indices: Indices, signs: np.ndarray, y: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    index, residual, has_y = indices.binary, y - indices.continuous, ~np.isnan(y)
    components = law.normal_components()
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
