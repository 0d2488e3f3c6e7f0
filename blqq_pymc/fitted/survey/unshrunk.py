"""What a survey's data alone say of the coefficients, with its design's standard errors."""

import numpy as np

from blqq_pymc.fitted.survey.information import information_at
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.chain import Estimates, Trace
from blqq_pymc.steps.choice import compiled_law


def under_design(problem: Problem, trace: Trace, alone: list[Estimates | None]) -> list[Estimates | None]:
    """The law is held at its posterior mean. Under separation z has no such errors, and keeps its own."""
    law, p1, named = compiled_law(problem), problem.binary_size, np.diag(problem.kept_precisions(trace.draws))
    point, p = law.points_of(trace.draws.mean(axis=(0, 1))), len(named)
    blocks = slice(p1), slice(p1, p1 + problem.continuous_size)
    found = [None if problem.is_separated else alone[0], alone[1]]
    for block, own in zip(blocks, found, strict=True):
        if own is not None:
            point[block] = own.values - law.means[block]
    information = information_at(law, point)
    precision = information.curvature[:p, :p] + named
    sizes = np.outer(*[np.sqrt(np.abs(precision.diagonal()) + 1e-100)] * 2)
    inverse = np.linalg.pinv(precision / sizes, hermitian=True) / sizes
    covariance = inverse @ (information.variance[:p, :p] + named) @ inverse
    return [
        given if own is None else own._replace(covariance=covariance[block, block])
        for block, own, given in zip(blocks, found, alone, strict=True)
    ]
