"""Rescaling a survey's draws, on coordinates that have no bounds. The prior's scales stay as they are."""

import numpy as np

from blqq_pymc.fitted.survey.information import information_at, some_points
from blqq_pymc.fitted.survey.mixtures import stretched_mixture
from blqq_pymc.fitted.survey.sandwich import stretched
from blqq_pymc.models.problem import Problem
from blqq_pymc.steps.chains.chain import Trace
from blqq_pymc.steps.chains.latents import draw_latents
from blqq_pymc.steps.choice import compiled_law
from blqq_pymc.steps.engine.law import CompiledLaw
from blqq_pymc.steps.scales.blocks import Prior

VAGUE = 0.3  # the sd of log σ or atanh ρ beyond which the posterior may be curved


def rescaled(problem: Problem, trace: Trace, seed: int) -> Trace:
    """Any draws of u are made afresh, to suit the new parameters."""
    law, draws = compiled_law(problem), trace.draws.reshape(-1, trace.draws.shape[-1]).copy()
    points, moving = law.points_of(draws), np.flatnonzero(law.free)
    precisions = _prior_precisions(problem, draws)[moving]
    if problem.is_mixture:
        points = stretched_mixture(law, points, precisions)
    else:
        parts = _mean_information(law, points)[:, moving[:, None], moving]
        points[:, moving] = stretched(points[:, moving], parts[0], parts[1], np.diag(precisions))
    law.put_points(points, draws)
    latents = None
    if trace.latents is not None:
        rng = np.random.default_rng(seed)
        latents = np.reshape([draw_latents(problem, draw, rng) for draw in draws], trace.latents.shape)
    return trace._replace(draws=draws.reshape(trace.draws.shape), latents=latents)


def _mean_information(law: CompiledLaw, points: np.ndarray) -> np.ndarray:
    """H and J for normal errors: at the posterior's mean, unless that may lie off a curved ridge."""
    is_curved = points[:, law.p :].std(axis=0).max() > VAGUE
    some = some_points(law.problem, points) if is_curved else points.mean(axis=0)[None]
    total = np.zeros((2, law.size, law.size))
    for found in (information_at(law, point) for point in some):
        total += found.curvature, found.variance
    return total / len(some)


def _prior_precisions(problem: Problem, draws: np.ndarray) -> np.ndarray:
    """Roughly, since they only say how far the data decide: the inverse of each coordinate's variance."""
    of_coefficients = 1 / np.square(Prior.of(problem).sds(draws)).mean(axis=0).clip(1e-200)
    return np.r_[
        of_coefficients, [prior.precision for prior in problem.parameters.priors[problem.parameters.law]]
    ]
