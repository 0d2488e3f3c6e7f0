"""What the data alone say of the coefficients, with the law as uncertain as the posterior has it."""

import numpy as np

from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.collapsed.penalised_fit import Estimates
from blqq_pymc.steps.general.surveyor import Surveyor, positive
from blqq_pymc.steps.general.target import points_of

DRAWS, NEWTON_STEPS = 32, 3


def unshrunk_given_law(problem: Problem, surveyor: Surveyor, draws: np.ndarray) -> list[Estimates]:
    """The likelihood's peak at each of some draws' laws, but for the priors that the user gave by name.

    Its maximum over the law too would be no guide, since that is often all but flat.
    """
    target, units = surveyor.target, surveyor.units
    flat, p1, p = draws.reshape(-1, draws.shape[-1]), problem.binary_size, len(target.columns)
    points = points_of(target, flat[np.linspace(0, len(flat) - 1, DRAWS).astype(int)])
    precisions = np.zeros(p)
    for start, named in zip((0, p1), problem.named, strict=True):
        for column, (_, sd) in named.items():
            precisions[start + column] = sd**-2
    curvature = positive(surveyor.curvature(points[:: DRAWS // 2], p), units)[:p, :p] + np.diag(precisions)
    sizes = np.outer(units[:p], units[:p])
    covariance = np.linalg.inv(curvature * sizes) * sizes
    for _ in range(NEWTON_STEPS):
        points[:, :p] += (surveyor(points)[1][:, :p] - precisions * points[:, :p]) @ covariance
    values, covariance = target.prior.means + points[:, :p].mean(0), covariance + np.cov(points[:, :p].T)
    return [Estimates(values[own], covariance[own, own]) for own in (slice(p1), slice(p1, p))]
