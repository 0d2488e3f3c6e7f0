"""What a survey's data alone say of the coefficients, with its design's standard errors."""

import numpy as np

from blqq_pymc.fitted.survey.information import information_at
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.runner import Trace
from blqq_pymc.steps.collapsed.penalised_fit import Estimates
from blqq_pymc.steps.general.target import points_of, target_of


def under_design(problem: Problem, trace: Trace, alone: list[Estimates | None]) -> list[Estimates | None]:
    """The law is held at its posterior mean. Under separation z has no such errors, and keeps its own."""
    target, p1, named = target_of(problem), problem.binary_size, np.diag(problem.named_precisions())
    point, p = points_of(target, trace.draws.mean(axis=(0, 1))[None])[0], len(named)
    blocks = slice(p1), slice(p1, p)
    found = [None if problem.is_separated else alone[0], alone[1]]
    for block, own in zip(blocks, found, strict=True):
        if own is not None:
            point[block] = own.values - target.prior.means[block]
    information = information_at(problem, target, point)
    precision = information.curvature[:p, :p] + named
    sizes = np.outer(*[np.sqrt(np.abs(precision.diagonal()) + 1e-100)] * 2)
    inverse = np.linalg.pinv(precision / sizes, hermitian=True) / sizes
    covariance = inverse @ (information.variance[:p, :p] + named) @ inverse
    return [
        given if own is None else own._replace(covariance=covariance[block, block])
        for block, own, given in zip(blocks, found, alone, strict=True)
    ]
